"""Fitting a rich model, and then dropping every part of it that the shots do not support."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qcodes_qreadout.calibration.form import Form, Key, Theta
from qcodes_qreadout.calibration.intake import Shots
from qcodes_qreadout.calibration.likelihood import Fit, Problem, maximise
from qcodes_qreadout.calibration.noise import Noise
from qcodes_qreadout.calibration.starts import with_nodes, without_sideways_offsets
from qcodes_qreadout.calibration.uncertainty import bounds, inner_keys, parameter_intervals
from qcodes_qreadout.detection.interval import Interval

_SUPPORT = 8.0  # The chi-squared that a part needs to stay, and 3 more for a second number.
_WORK = 5e8  # Samples times parameters times offsets, in one set of derivatives.
_SKETCH = 1500


class Model(NamedTuple):
    """A finished fit."""

    problem: Problem
    fit: Fit
    parameters: dict[str, Interval]

    def refit(self, shots: Shots) -> Theta:
        """Return the best parameters of the same form for other shots."""
        problem = pose(self.problem.form, shots, len(self.fit.keys), self.problem.tick)
        return maximise(problem, self.fit.theta, set(self.fit.theta) - set(self.fit.keys)).theta


def pose(form: Form, shots: Shots, parameters: int, tick: Callable[[], object]) -> Problem:
    """Return the problem for as many of the shots as can be fitted in reasonable time."""
    work = form.samples * parameters * len(form.nodes) * len(form.channels) ** 2 / 4
    used = shots[: max(400, int(_WORK / work))]
    return Problem(replace(form, shots=len(used)), without_sideways_offsets(form, used), tick)


def select(
    form: Form, shots: Shots, starts: list[Theta], noise: Noise, tick: Callable[[], object]
) -> Model:
    """Return the simplest model that describes the shots as well as the richest does."""
    form = with_nodes(form, starts[0], noise)
    sketch = pose(form, shots[: max(_SKETCH, 100_000 // form.samples)], 4 * len(starts[0]), tick)
    trials = [maximise(sketch, start, iterations=25) for start in starts]
    theta = max(trials, key=lambda fit: fit.log_likelihood).theta

    problem = pose(with_nodes(form, theta, noise), shots, len(theta), tick)
    fit = maximise(problem, theta)
    while len(theta := _pruned(problem, fit)) < len(fit.theta):
        form = problem.form if ("offsets",) in theta else replace(form, nodes=np.zeros(1))
        problem = pose(form, shots, len(theta), tick)
        fit = maximise(problem, theta)
    parameters = parameter_intervals(problem, fit)

    # Failed preparations that the shots do not prove are counted as jumps. The intervals still
    # span both accounts.
    shares = [key for key in fit.keys if key[0] == "share" and form.labelled]
    unproven = [key for key in shares if bounds(problem, fit, [key])[0] == 0]
    if unproven:
        fit = maximise(problem, fit.theta | dict.fromkeys(unproven, 0.0), held=unproven)
        for name, (value, low, high) in parameter_intervals(problem, fit).items():
            both = parameters[name]
            parameters[name] = Interval(value, min(low, both.low), max(high, both.high))
    return Model(problem, fit, parameters)


def _optional_parts(keys: list[Key], form: Form) -> list[list[Key]]:
    """Return the groups of parameters that could be dropped next."""
    parts: dict[Key, list[Key]] = {}
    for key in keys:
        if key[0] == "level" and key[2] > 0:
            parts.setdefault(key[:3], []).append(key)
        elif key[0] in ("first", "kick", "ellipse") or (key[0] == "noise" and len(key) > 1):
            parts.setdefault(key[:1], []).append(key)
        elif key[0] == "offsets" and not form.baseline:
            parts[key] = [key]
    lags = [key for key in keys if key[0] == "memory"]
    return [*parts.values(), *([[max(lags)]] if lags else [])]


def _pruned(problem: Problem, fit: Fit) -> Theta:
    """Drop the least significant part again and again, letting the others make up for it."""
    form, theta, keys = problem.form, dict(fit.theta), inner_keys(problem.form, fit)
    if ("offsets",) in theta and ("offsets",) not in keys and not form.baseline:
        del theta["offsets",]
    covariance = fit.covariance(keys)
    values, left = np.array([theta[key] for key in keys]), list(keys)
    while parts := _optional_parts(left, form):
        places = [[keys.index(key) for key in part] for part in parts]
        solved = [np.linalg.solve(covariance[np.ix_(at, at)], values[at]) for at in places]
        margins = [
            values[at] @ weights
            - (4.0 if part[0][0] == "offsets" else _SUPPORT + 3 * (len(at) - 1))
            for part, at, weights in zip(parts, places, solved, strict=True)
        ]
        weakest = int(np.argmin(margins))
        if margins[weakest] >= 0:
            break
        at = places[weakest]
        values = values - covariance[:, at] @ solved[weakest]
        covariance = covariance - covariance[:, at] @ np.linalg.solve(
            covariance[np.ix_(at, at)], covariance[at]
        )
        left = [key for key in left if key not in parts[weakest]]
    plain = {key: value for key, value in theta.items() if key in left or key not in keys}
    adjusted = dict(plain)
    for key in left:
        knob = form.knob(key, theta[key])
        low = max(knob.low, theta[key] / 10) if form.is_positive(key) else knob.low
        adjusted[key] = float(np.clip(values[keys.index(key)], low, knob.high))
    return max(adjusted, plain, key=problem.total) if len(left) < len(keys) else plain

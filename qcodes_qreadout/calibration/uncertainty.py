"""The fitted numbers by name, with 95 % intervals."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter

import numpy as np

from qcodes_qreadout.calibration.form import Form, Key, Theta
from qcodes_qreadout.calibration.likelihood import Fit, Problem
from qcodes_qreadout.detection.engines.means import log_jumps
from qcodes_qreadout.detection.interval import Z95, Interval, binomial
from qcodes_qreadout.model.hypothesis import initial_probabilities

Link = Callable[[float], float]

_PLENTY = 5.0  # Standard errors above zero from which a positive number's logarithm is normal.


def inner_keys(form: Form, fit: Fit) -> list[Key]:
    """Return the free parameters that do not rest on their floor."""
    floors = {key: form.knob(key, fit.theta[key]).low for key in fit.keys if form.is_positive(key)}
    return [key for key in fit.keys if key not in floors or fit.theta[key] > 1.001 * floors[key]]


def standard_error(form: Form, fit: Fit, function: Callable[[Theta], float]) -> float:
    """Return the standard error of a smooth function of the parameters."""
    keys, here = inner_keys(form, fit), function(fit.theta)
    steps = [form.knob(key, fit.theta[key]).step for key in keys]
    slope = np.array(
        [
            (function(fit.theta | {k: fit.theta[k] + h}) - here) / h
            for k, h in zip(keys, steps, strict=True)
        ]
    )
    return math.sqrt(slope @ fit.covariance(keys) @ slope)


def bounds(problem: Problem, fit: Fit, summed: list[Key]) -> tuple[float, float]:
    """Return the interval of a sum of positive parameters.

    Near zero, where few events were seen, it follows the likelihood itself along the direction
    in which the other parameters best make up for a change.
    """
    form, value = problem.form, sum(fit.theta[key] for key in summed)
    if not set(summed) & set(fit.keys):
        return value, value
    keys = [key for key in fit.keys if key in summed or key in inner_keys(form, fit)]
    picked = np.array([key in summed for key in keys], float)
    direction = fit.covariance(keys) @ picked
    error = math.sqrt(direction @ picked)
    if value > _PLENTY * error:
        return value * math.exp(-Z95 * error / value), value * math.exp(Z95 * error / value)
    start = np.array([fit.theta[key] for key in keys])
    low, high = np.array([form.knob(key, fit.theta[key])[2:4] for key in keys]).T
    low[picked > 0] /= 1e3

    def deviation(change: float) -> float:
        point = np.clip(start + direction * change / error**2, low, high)
        moved = fit.theta | dict(zip(keys, point.tolist(), strict=True))
        alone = fit.theta | {key: moved[key] for key in summed if key in keys}
        best = max(problem.total(moved), problem.total(alone))
        return math.sqrt(2 * min(max(fit.log_likelihood - best, 0), 1e6))

    def end(change: float, limit: float) -> float:
        inside, outside = (0.0, 0.0), None
        for _ in range(8):
            change = math.copysign(min(abs(change), abs(limit)), limit)
            found = deviation(change)
            if abs(found - Z95) < 0.1 or (found < Z95 and change == limit):
                break
            inside, outside = (
                ((change, found), outside) if found < Z95 else (inside, (change, found))
            )
            if outside is None:
                change *= min(4, Z95 / max(found, 1e-9) * 1.1)
            else:
                change = inside[0] + (outside[0] - inside[0]) * (Z95 - inside[1]) / (
                    outside[1] - inside[1]
                )
        return value + change

    resting = not set(summed) & set(inner_keys(form, fit))
    upper = end(Z95 * error, max(_ceiling(form, fit, summed) - value, 1e-9 * value))
    return 0.0 if resting else max(0.0, end(-Z95 * error, -value)), upper


def _ceiling(form: Form, fit: Fit, summed: list[Key]) -> float:
    return sum(form.knob(key, fit.theta[key]).high for key in summed)


def _normal(
    problem: Problem,
    fit: Fit,
    function: Callable[[Theta], float],
    link: Link = float,
    extra: float = 0,
) -> Interval:
    """Return the interval of `link(function(theta))`. `extra` adds to the function's variance."""
    value = function(fit.theta)
    half = Z95 * math.sqrt(standard_error(problem.form, fit, function) ** 2 + extra)
    return Interval(link(value), link(value - half), link(value + half))


def _positive(problem: Problem, fit: Fit, keys: list[Key], link: Link = float) -> Interval:
    low, high = bounds(problem, fit, keys)
    return Interval(link(sum(fit.theta[key] for key in keys)), link(low), link(high))


def _exp(value: float) -> float:
    return math.exp(min(value, 700))


def _log_noise(channel: int, theta: Theta) -> float:
    return theta["noise",] + theta.get(("noise", channel), 0)


def _population(form: Form, outcome: int, theta: Theta) -> float:
    return float(form.outcome_shares(theta)[0, outcome])


def _of_the_signal(problem: Problem, fit: Fit) -> Iterator[tuple[str, Interval]]:
    form, theta, states = problem.form, fit.theta, _channel_names(problem.form)
    if form.photons:
        for channel, state in enumerate(states):
            yield f"intensity_{state}", _positive(problem, fit, [("level", channel, 0, 0)])
        return
    # Offsets across the line of the levels were taken out of the shots, but blur them no less.
    sideways = theta["offsets",] * len(states) / form.shots if form.offsets_on_a_line else 0
    for channel, state in enumerate(states):
        for part, suffix in enumerate(("_i", "_q") if form.iq else ("",)):
            level = itemgetter(("level", channel, 0, part))
            yield f"level_{state}{suffix}", _normal(problem, fit, level, extra=sideways)
    for channel, state in enumerate(states if ("noise", 1) in theta else [""]):
        name = f"noise_power_{state}".rstrip("_")
        yield name, _normal(problem, fit, partial(_log_noise, channel), _exp)
    if ("memory", 1) in theta:
        yield "noise_correlation", _normal(problem, fit, itemgetter(("memory", 1)), math.tanh)
    if ("offsets",) in theta:
        yield "offset_spread", _positive(problem, fit, [("offsets",)], math.sqrt)


def parameter_intervals(problem: Problem, fit: Fit) -> dict[str, Interval]:
    """Return what `Calibration.parameters` holds."""
    form, found = problem.form, dict(_of_the_signal(problem, fit))
    for key, _ in form.jumps.values():
        variant = f"_{key[3] + 1}" if key[3] else ""
        found[f"rate_{key[1]}_to_{key[2]}{variant}"] = _positive(problem, fit, [key])
    for index, outcome in enumerate(form.detector.outcomes):
        if not form.labelled:
            value, low, high = _normal(problem, fit, partial(_population, form, index))
            counted = binomial(value, form.shots)  # No share is known better than by counting.
            ends = max(0.0, min(low, counted.low)), min(1.0, max(high, counted.high))
            found[f"population_{outcome}"] = Interval(value, *ends)
            continue
        failures = [key for key in fit.theta if key[:2] == ("share", index)]
        found[f"failed_preparation_{outcome}"] = (
            _positive(problem, fit, failures, lambda odds: odds / (1 + odds))
            if failures
            else Interval(0.0, 0.0, _left_by_mid_shot(form, fit.theta, index))
        )
    return found


def _channel_names(form: Form) -> list[str]:
    """Name each channel after the first state that has it."""
    names: dict[int, str] = {}
    for hypothesis in form.skeleton:
        for state, channel in enumerate(form.channels_of(hypothesis)):
            name = str(state) if str(state) not in names.values() else f"{state}_{hypothesis.name}"
            names.setdefault(channel, name)
    return [names[channel] for channel in range(len(form.channels))]


def _left_by_mid_shot(form: Form, theta: Theta, outcome: int) -> float:
    """Return the most that can have failed in single points: all that are found in other states."""
    hypothesis = form.hypotheses(theta)[form.detector.pooling.outcome_of.tolist().index(outcome)]
    initial, span = initial_probabilities(hypothesis), np.array([0, form.duration])
    stays = np.exp(np.diag(log_jumps(hypothesis.rates, len(initial), span, form.duration / 2)[0]))
    left = float(1 - initial @ stays)
    count = form.shots / len(form.detector.outcomes)
    return min(1.0, left + Z95 * math.sqrt(left / count) + 3 / count)

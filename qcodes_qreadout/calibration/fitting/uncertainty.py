"""The fitted numbers by name, with 95 % intervals."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from operator import mul
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.interval import Z95, Interval, binomial
from qcodes_qreadout.calibration.fitting.form import Form, Share, Stray
from qcodes_qreadout.calibration.fitting.likelihood import Fit, maximise
from qcodes_qreadout.model.hypothesis import initial_probabilities, jumps_of
from qcodes_qreadout.signals.fitting.family import LevelTerm
from qcodes_qreadout.signals.fitting.shapes import ramp
from qcodes_qreadout.signals.fitting.terms import Number, Term, Values

_PLENTY = 5.0  # Standard errors above zero from which a positive number's logarithm is normal.
_CAUTION = 10  # The most jumps, in all of the shots, by which a bank's rate is raised.


class Finished(NamedTuple):
    """A fit with its intervals."""

    fit: Fit
    parameters: dict[str, Interval]
    skews: Values  # Of each rate: how far its mean lies above its likeliest value.

    def allowing_for(self, other: Fit) -> "Finished":
        """Return it with intervals that also span the rates of a fuller account, and its noise."""
        parameters, levels = dict(self.parameters), self.fit.form.levels[0]
        if other.form.levels[0][: len(levels)] == levels:  # Its states mean the same.
            rates = (rate for rate in _rates(other) if rate.name in parameters)
            _widen(parameters, {rate.name: _interval(other, rate, quick=False) for rate in rates})
        numbers = other.form.family.numbers(other.values, other.form.level_names())
        slow = [n for n in numbers if n.name in ("noise_correlation", "offset_spread")]
        seen = {number.name: _interval(other, number, quick=True) for number in slow}
        added = {name: interval for name, interval in seen.items() if name not in parameters}
        return self._replace(parameters=parameters | added)

    def cautious(self, values: Values) -> Values:
        """Return the values with rates raised from their likeliest values towards their means.

        A rate that rests on a few jumps is more likely too low than too high, and a low rate
        makes a bank overconfident. The rise is worth a few jumps at most.
        """
        scales = self.fit.form.scales
        most = _CAUTION / (scales.shots * scales.duration)
        return values | {t: values[t] + min(max(skew, 0), most) for t, skew in self.skews.items()}


def finish(fit: Fit) -> Finished:
    """Give a fit its intervals, and drop the failed preparations that the shots do not prove."""
    parameters = dict(_intervals(fit, quick=False))
    _widen(parameters, _levels_with_freer_ends(fit))
    shares = [term for term in fit.terms if isinstance(term, Share) and fit.form.labelled]
    unproven = [term for term in shares if not _Profile(fit, [term]).leaves_out_zero()]
    if unproven:  # They count as jumps. The intervals still span both accounts.
        fit = maximise(fit.problem, fit.values | dict.fromkeys(unproven, 0.0), held=unproven)
        both, parameters = parameters, dict(_intervals(fit, quick=True))
        _widen(parameters, both)
    skews: Values = {}
    for term, _ in fit.form.rates.values() if fit.form.labelled else ():
        value, low, high = parameters[term.name] / fit.form.jump_weight(term, fit.values)
        if high * fit.form.scales.duration < 1:  # Else the shots say nothing about it.
            skews[term] = (low + high - 2 * value) / 3  # As for a triangular distribution.
    return Finished(fit, parameters, skews)


def _widen(parameters: dict[str, Interval], others: dict[str, Interval]) -> None:
    for name, other in others.items():
        value, low, high = parameters[name]
        parameters[name] = Interval(value, min(low, other.low), max(high, other.high))


def _levels_with_freer_ends(fit: Fit) -> dict[str, Interval]:
    """Return the final levels when those that vary may also slope late in the shot.

    A final level depends on which shapes were chosen, and its interval must allow for that.
    """
    scales = fit.form.scales
    varying = {term.level for term in fit.terms if isinstance(term, LevelTerm) and term.group()}
    ramps = [ramp(end, scales.dt) for end in (scales.samples, scales.samples // 2 or 1)]
    extra: Values = {
        LevelTerm(level, shape, bool(part)): 0.0
        for level in sorted(varying)
        for shape in ramps
        for part in range(1 + scales.iq)
    }
    if not extra:
        return {}
    freer = maximise(fit.problem, extra | fit.values, iterations=1)
    numbers = fit.form.family.numbers(freer.values, fit.form.level_names())
    return {
        n.name: _interval(freer, n, quick=True)
        for n in numbers
        if n.name.startswith(("level", "intensity"))
    }


def standard_error(fit: Fit, function: Callable[[Values], float]) -> float:
    """Return the standard error of a smooth function of the values."""
    terms, values, here = fit.inner_terms(), fit.values, function(fit.values)
    steps = {term: fit.form.limits(term, values).step for term in terms}
    slope = np.array([(function(values | {t: values[t] + h}) - here) / h for t, h in steps.items()])
    return math.sqrt(max(slope @ fit.covariance(terms) @ slope, 0))


class _Profile:
    """The likelihood as a sum of positive terms changes, and the others make up for it."""

    def __init__(self, fit: Fit, summed: Sequence[Term]) -> None:
        inner, self._fit, self._summed = fit.inner_terms(), fit, summed
        self._terms = [term for term in fit.terms if term in summed or term in inner]
        picked = np.array([term in summed for term in self._terms])
        direction = fit.covariance(self._terms) @ picked
        self._direction = direction / (direction @ picked)
        limits = [fit.form.limits(term, fit.values) for term in self._terms]
        self._low, self._high = np.array([(own.low, own.high) for own in limits]).T
        self._low[picked] /= 1e3  # An interval may reach zero, which a fit may not.
        self.value = sum(fit.values[term] for term in summed)
        self.error = math.sqrt(direction @ picked)
        self.ceiling = float(self._high[picked].sum())
        self.on_floor = not set(summed) & set(inner)

    def deviation(self, change: float) -> float:
        """Return how many standard deviations the shots put between the fit and this change."""
        values = self._fit.values
        point = np.array([values[term] for term in self._terms]) + change * self._direction
        moved = dict(zip(self._terms, point.clip(self._low, self._high).tolist(), strict=True))
        # The others' making up for it may overshoot.
        alone = {term: moved[term] for term in self._summed}
        best = max(self._log_likelihood(moved), self._log_likelihood(alone))
        return math.sqrt(2 * min(max(self._log_likelihood({}) - best, 0), 1e6))

    def _log_likelihood(self, changed: Values) -> float:
        """Return the log-likelihood up to a constant, without a pass through the shots.

        Each shot's likelihood is linear in a rare rate or share, and nearly so in whatever is
        known well.
        """
        near, values = self._fit.near, self._fit.values | changed
        step = np.array([values[term] for term in near.terms]) - near.at
        ratios = np.maximum(1 + step @ near.scores, 1e-9)
        return float(np.log(ratios).sum() + (near.prior_slope + near.penalty) @ step)

    def leaves_out_zero(self) -> bool:
        """Return whether the 95 % interval does."""
        return not self.on_floor and self.deviation(-self.value) > Z95

    def end(self, limit: float) -> float:
        """Return the end of the 95 % interval that lies towards `limit`."""
        room, sign = abs(limit - self.value), math.copysign(1, limit - self.value)
        distance = Z95 * self.error
        inside, outside = (0.0, 0.0), None  # Each a distance with its deviation, around the end.
        for _ in range(8):
            distance = min(distance, room)
            found = self.deviation(sign * distance)
            if abs(found - Z95) < 0.1 or (found < Z95 and distance == room):
                break
            if found < Z95:
                inside = distance, found
            else:
                outside = distance, found
            if outside is None:
                distance *= min(4, Z95 / max(found, 1e-9) * 1.1)
            else:
                distance = float(np.interp(Z95, [inside[1], outside[1]], [inside[0], outside[0]]))
        return self.value + sign * min(distance, room)


def _interval(fit: Fit, number: Number, quick: bool) -> Interval:
    """Return a number's interval. Near zero it follows the likelihood itself, unless `quick`."""
    if callable(number.source):
        value = number.source(fit.values)
        half = Z95 * math.sqrt(standard_error(fit, number.source) ** 2 + number.variance)
        return Interval(*map(number.link, (value, value - half, value + half)))
    value = low = high = sum(fit.values[term] for term in number.source)
    if set(number.source) & set(fit.terms):
        profile = _Profile(fit, number.source)
        if value > _PLENTY * profile.error:
            low, high = (value * math.exp(side * profile.error / value) for side in (-Z95, Z95))
        elif not quick:
            low, high = 0.0 if profile.on_floor else profile.end(0.0), profile.end(profile.ceiling)
    return Interval(*map(number.link, (value, low, high)))


def _share(odds: float) -> float:
    return odds / (1 + odds)


def _population(form: Form, outcome: int, values: Values) -> float:
    return float(form.outcome_shares(values)[0, outcome])


def _rates(fit: Fit) -> Iterator[Number]:
    for term, _ in fit.form.rates.values():
        yield Number(term.name, [term], partial(mul, fit.form.jump_weight(term, fit.values)))


def _intervals(fit: Fit, quick: bool) -> Iterator[tuple[str, Interval]]:
    """Yield what `Calibration.parameters` holds."""
    form = fit.form
    strays = [
        Number(f"leaked_at_start_{form.skeleton[term.hypothesis].name}", [term], _share)
        for term in fit.values
        if isinstance(term, Stray) and term.state >= len(form.skeleton)
    ]
    for number in [*form.family.numbers(fit.values, form.level_names()), *_rates(fit), *strays]:
        yield number.name, _interval(fit, number, quick)
    for index, outcome in enumerate(form.detector.outcomes):
        failures = [term for term in fit.values if isinstance(term, Share) and term.label == index]
        if not form.labelled:
            value, low, high = _interval(fit, Number("", partial(_population, form, index)), quick)
            counted = binomial(value, form.scales.shots)  # No share is known better than that.
            ends = max(0.0, min(low, counted.low)), min(1.0, max(high, counted.high))
            yield f"population_{outcome}", Interval(value, *ends)
        elif failures:
            share = Number(f"failed_preparation_{outcome}", failures, _share)
            yield share.name, _interval(fit, share, quick)
        else:
            yield f"failed_preparation_{outcome}", Interval(0.0, 0.0, _left_by_mid_shot(fit, index))


def _left_by_mid_shot(fit: Fit, outcome: int) -> float:
    """Return the most that can have failed in single points: all that are found in other states."""
    form, duration = fit.form, fit.form.scales.duration
    index = form.first_hypotheses[outcome]
    hypothesis = form.hypotheses(fit.values)[index]
    stays = np.diag(jumps_of(hypothesis).log_transitions(np.array([0, duration]), duration / 2)[0])
    meant = initial_probabilities(form.skeleton[index]) > 0
    left = max(0.0, float(1 - (initial_probabilities(hypothesis) * meant) @ np.exp(stays)))
    count = form.scales.shots / len(form.detector.outcomes)
    # Where none is seen, three is the 95 % bound on their number.
    return min(1.0, left + Z95 * math.sqrt(left / count) + 3 / count)

"""The terms of light's effects, what in the shots calls for each, and where to start them."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.special import exprel, pdtrc

from qcodes_qreadout._util.arrays import Array, Floats, Integers
from qcodes_qreadout._util.curve import averages
from qcodes_qreadout.records import TimeTags
from qcodes_qreadout.signals.fitting.evidence import Evidence, Proposal
from qcodes_qreadout.signals.fitting.family import LevelTerm, extended
from qcodes_qreadout.signals.fitting.terms import Named, Number, Term, Values
from qcodes_qreadout.signals.light.signal import Bursts, Light
from qcodes_qreadout.signals.poisson.family import PoissonFamily

_BRIGHTEST = 400  # With more counts in a bin, a sum over gains would take minutes to fit.
_SETTLING = 8  # Dead times after which a detector's count rate is surely steady.
_REACH = 3.8  # The standard deviations of the gain that its nodes span, on each side.

GAIN = Named("spread of the log gain", low=1e-3, high=1.5, optional=True)
SKEW = Named("skew of the log gain", low=-1.5, high=0.3, reach=0.5, optional=True)
BURSTS = Named("rate of bursts")  # Its limits depend on the shots, and come with the proposal.
BURST_SIZE = Named("counts in a burst", low=0.5, high=1e6)


def steadiness(level: int) -> Term:
    """Return the share of the gain's logarithm that a dim level does not follow."""
    return Named("steadiness", level, low=0, high=1, optional=True)


@dataclass(frozen=True)
class LightFamily(PoissonFamily):
    """A Poisson family with effects. Each is there if its terms are, or else its field."""

    gains: int = 0  # How many nodes the gain has on each side of the middle one.
    dead_time: float = 0.0  # In s.
    burst_intensity: float = 0.0  # In 1/s, while one lasts; 0 if there are none.

    def _gains(self, values: Values) -> tuple[tuple[float, ...], ...]:
        """Return `Light.gains`: skewed log-normal factors whose mean is 1."""
        if GAIN not in values:
            return ()
        z = np.linspace(-_REACH, _REACH, 2 * self.gains + 1)
        weights = np.exp(-(z**2) / 2)
        logs = np.clip(values[GAIN] * z * exprel(values.get(SKEW, 0) * z), -12, 3)
        follows = [1 - values.get(steadiness(level), 0) for level in range(self.levels)]
        factors = np.exp(np.outer(logs, follows))
        factors /= weights @ factors / weights.sum()
        return tuple(map(tuple, np.column_stack([weights, factors]).tolist()))

    def signal(self, values: Values) -> Light:
        bursts = None
        if BURSTS in values:
            size = values[BURST_SIZE]
            bursts = Bursts(values[BURSTS], size, size / self.burst_intensity)
        plain = super().signal(values)
        return Light(plain.intensities, self._gains(values), bursts, self.dead_time)

    def jump_weight(self, values: Values, source: int, target: int) -> float:
        """A photon's credit for its dead time is that of the state which sent it.

        If the state jumps with a time s of it left, the credit is exp((before − after) s) times
        too large, and the fitted rate makes up for the mean of that.
        """
        whole = np.array([0, self.scales.duration])
        levels = [self.level(values, level) for level in (source, target)]
        before, after = averages(levels, whole)[:, 0] * self.dead_time
        return float((1 + before * exprel(before - after)) / (1 + before))

    def passes(self) -> int:
        return 1 + self.gains // 3

    def respaced(self, values: Values) -> Self:
        """Space the gains finely enough that their sum is an integral."""
        if GAIN not in values:
            return replace(self, gains=0)
        levels, whole = super().signal(values).means, np.array([0, self.scales.duration])
        photons = averages(levels, whole).max() * self.scales.duration
        count = _REACH * math.sqrt(1 + photons * values[GAIN] ** 2) / 1.2
        return replace(self, gains=min(math.ceil(count), 12))

    def samples_to_fit(self, samples: Array, despiked: Array, labels: Integers) -> Array:
        counts = samples if self.burst_intensity else despiked
        return _steady_from_the_start(counts, self.dead_time / self.scales.dt)

    def numbers(self, values: Values, names: Sequence[str]) -> Iterator[Number]:
        yield from super().numbers(values, names)
        named = {"gain_spread": GAIN, "burst_rate": BURSTS, "burst_size": BURST_SIZE}
        for name, term in named.items():
            if term in values:
                yield Number(name, [term])
        if self.dead_time:
            yield Number("dead_time", lambda _: self.dead_time)


def _steady_from_the_start(counts: Array, dead: float) -> Array:
    """Delay some shots as if their detector had still been dead, for up to `dead` bins.

    The law takes a dead time's loss to come at once. That is right on average once the count
    rate is steady, but a detector that starts alive counts more at first. The fit would take
    that for brighter light, or for light that fades.
    """
    if not dead:
        return counts
    chance, left, rounding = np.random.default_rng(0).random((len(counts), 3)).T
    dead_share = counts[:, : math.ceil(_SETTLING * dead)].mean(axis=1) * dead
    delays = (chance < dead_share) * (left * dead + rounding).astype(int)
    bins = np.arange(counts.shape[1]) - delays[:, np.newaxis]
    return np.where(bins < 0, 0, np.take_along_axis(counts, bins.clip(0), axis=1))


def _gaps(tags: TimeTags) -> Floats:
    """Return the times between successive photons of a shot, in rising order."""
    shot = np.repeat(np.arange(len(tags)), np.diff(tags.offsets))
    return np.sort(np.diff(tags.times)[np.diff(shot) == 0])


def _dead_time(evidence: Evidence) -> Proposal | None:
    """Read a dead time from the shortest gaps. A few may be glitches."""
    if evidence.tags is None or len(gaps := _gaps(evidence.tags)) < 200:
        return None
    # Extend the line through two low quantiles to where the gaps begin.
    one, two = np.quantile(gaps, [0.002, 0.004])
    dead, dt = max(2 * one - two, gaps[0]), evidence.family.scales.dt
    dead_share = dead * evidence.levels.max() / dt  # Of the time, in the brightest state.
    if not 0.02 < dead_share < 0.95:
        return None
    start: Values = {
        term: value / (1 - value * dead)
        for term, value in evidence.values.items()
        if isinstance(term, LevelTerm) and term.positive
    }

    def slow(term: Term) -> bool:
        """A detector that starts a shot alive counts more at first. That is no change of light."""
        return not (
            isinstance(term, LevelTerm) and term.shape and term.shape(_SETTLING * dead) < 0.5
        )

    return Proposal(extended(LightFamily, evidence.family, dead_time=float(dead)), [start], slow)


def _shot_gain(evidence: Evidence) -> Proposal | None:
    """Try a slight spread of the gain, and all that the bulk of the brightest shots allows."""
    family, totals = evidence.family, evidence.levels.sum(axis=1)
    if not isinstance(family, PoissonFamily) or totals.max() < 2:
        return None
    if evidence.levels.max() > _BRIGHTEST:
        return None
    counts = evidence.despiked.sum(axis=1)
    if evidence.first_levels is not None and totals.argmax() in evidence.first_levels:
        counts = counts[evidence.first_levels == totals.argmax()]
    # Jumps only dim those shots, so their upper half shows the variance beyond shot noise.
    middle, high = np.quantile(counts, [0.5, 0.95])  # These are 1.645 deviations apart.
    excess = ((high - middle) / 1.645) ** 2 / max(middle, 1) - 1
    shape = {SKEW: -1e-3} | {steadiness(k): 1e-3 for k in np.argsort(totals)[:-1].tolist()}
    spreads = 0.5 / math.sqrt(totals.max()), math.sqrt(max(excess, 0) / max(middle, 1))
    starts = [shape | {GAIN: min(spread, 0.5)} for spread in spreads if spread]
    family = extended(LightFamily, family)
    # A dead time past the end of a shot flatters any spread a little.
    handicap = len(evidence.samples) // 10 if family.dead_time else 0
    return Proposal(family, starts, extra_numbers=handicap)


def _bursts(evidence: Evidence) -> Proposal | None:
    """Look for bins with more counts than the brightest state would give in all of the shots."""
    family, counts = evidence.family, evidence.samples
    if not isinstance(family, PoissonFamily):
        return None
    family = extended(LightFamily, family)
    scales, brightest = family.scales, evidence.levels.max(axis=0)
    brightest = brightest * math.exp(3 * evidence.values.get(GAIN, 0))
    large = np.argwhere(counts > brightest + 2 * np.sqrt(brightest) + 1)
    tails = pdtrc(counts[*large.T] - 1, brightest[large[:, 1]])
    shot, sample = large[tails < 0.05 / counts.size].T  # Chance gives one in 1 of 20 batches.
    if not len(shot) or BURSTS in evidence.values:
        return None
    size = float(np.median(counts[shot, sample] - brightest[sample])) * 0.7
    intensity = 20 * size / scales.dt  # Far shorter than a bin, unless time tags say otherwise.
    if evidence.tags is not None:
        closest = _gaps(evidence.tags[np.unique(shot)])[: counts[shot, sample].sum() - len(shot)]
        intensity = 1 / max(closest.mean(), 1e-6 / intensity) if len(closest) else intensity
    rate = replace(BURSTS, low=scales.least_rate, high=0.1 / scales.dt)
    start: Values = {rate: 3 * len(shot) / (counts.size * scales.dt), BURST_SIZE: size}
    return Proposal(replace(family, burst_intensity=float(intensity)), [start])


def _gross_bursts(evidence: Evidence) -> Proposal | None:
    """These come first, as they would swamp any comparison of other models."""
    return _bursts(evidence) if evidence.spiked else None


PROPOSERS = [
    ("dead_time", _dead_time),
    ("outliers", _gross_bursts),
    ("shot_gain", _shot_gain),
    ("outliers", _bursts),
]

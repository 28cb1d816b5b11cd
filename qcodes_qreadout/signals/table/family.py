"""Fitting a table. Its log density is linear between *knots*: every reading, if they are few."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats, Integers
from qcodes_qreadout.signals.fitting.evidence import Evidence, Proposal
from qcodes_qreadout.signals.fitting.family import Family
from qcodes_qreadout.signals.fitting.terms import Limits, Number, Scales, Term, Values
from qcodes_qreadout.signals.table.signal import Table

_MOST_READINGS, _MOST_KNOTS = 200, 24
_PSEUDO = 1.0  # Samples that each state is taken to have had besides, spread over all readings.


@dataclass(frozen=True)
class Height(Term):
    """A level's log density at a knot, up to a constant."""

    level: int
    knot: int

    def limits(self, value: float, scales: Scales) -> Limits:
        return Limits(1e-6, 2.0, -60, 60)


@dataclass(frozen=True)
class TableFamily(Family):
    """Tables over fixed readings."""

    readings: tuple[float, ...]
    knots: tuple[float, ...]

    @cached_property
    def _tents(self) -> Floats:
        """The weight of each knot in the log density at each reading, shape (knots, readings)."""
        return np.array(
            [np.interp(self.readings, self.knots, row) for row in np.eye(len(self.knots))]
        )

    def _chances(self, heights: Floats) -> Floats:
        """Turn heights, shape (levels, knots), into chances, shape (levels, readings)."""
        weights = np.exp(heights @ self._tents) * np.gradient(self.readings)
        return np.asarray(weights / weights.sum(axis=1, keepdims=True))

    def _heights(self, values: Values) -> Floats:
        return np.array(
            [[values[Height(k, n)] for n in range(len(self.knots))] for k in range(self.levels)]
        )

    def signal(self, values: Values) -> Table:
        """No reading is rarer in one state than in another by more than the samples can show."""
        chances = self._chances(self._heights(values))
        doubt = min(0.7 * self.levels**2 / (self.scales.shots * self.scales.samples), 0.5)
        chances += doubt * (chances.mean(axis=0) - chances)
        return Table(self.scales.dt, self.scales.photons, self.readings, chances.tolist())

    def log_prior(self, values: Values) -> float:
        return _PSEUDO * float(np.log(self._chances(self._heights(values))).mean(axis=1).sum())

    def log_sharpness(self) -> float:
        """Samples that take only certain values are denser at those than a table can say."""
        if self.scales.photons:
            return math.log(math.gcd(*np.diff(self.readings).astype(int).tolist()))
        return 1.0 if len(self.readings) <= 4 else 0.0

    def samples_to_fit(self, samples: Array, despiked: Array, labels: Integers) -> Array:
        return samples

    def numbers(self, values: Values, names: Sequence[str]) -> Iterator[Number]:
        def read(attribute: str, level: int | slice, values: Values) -> float:
            return float(np.mean(getattr(self.signal(values), attribute)[level]))

        quantity = "intensity" if self.scales.photons else "level"
        for level, name in enumerate(names):
            yield Number(f"{quantity}_{name}", partial(read, "means", level))
        if not self.scales.photons:
            yield Number("noise_power", partial(read, "noise_power", slice(None)))

    def matching(self, samples: Array, weights: Floats) -> Values:
        """Return the values that fit samples with these weights for each level, on a last axis."""
        edges = np.convolve(self.readings, [0.5, 0.5], "valid")
        cells = np.searchsorted(edges, samples.ravel(), "right")
        columns = np.broadcast_to(weights, (*samples.shape, self.levels)).reshape(-1, self.levels).T
        counts = np.array([np.bincount(cells, own, len(self.readings)) for own in columns])
        seen = (counts + _PSEUDO / len(self.readings)) @ self._tents.T
        seen /= seen.sum(axis=1, keepdims=True)
        heights = np.zeros(seen.shape)
        for _ in range(100):  # Iterative scaling.
            heights += np.log(seen / (self._chances(heights) @ self._tents.T))
        return {Height(*place): float(height) for place, height in np.ndenumerate(heights)}


def _spaced(ordered: Floats, count: int) -> Floats:
    """Return points over the samples' range: half of them evenly, and half where samples lie."""
    points = np.union1d(ordered[:: 1 + len(ordered) // 2000], ordered[-1:])
    ranks = np.searchsorted(ordered, points) / len(ordered) + (points - points[0]) / np.ptp(points)
    return np.asarray(np.interp(np.linspace(0, ranks[-1], count), ranks, points))


def _normal(evidence: Evidence) -> bool:
    """Return whether what the fit leaves of the samples has the skew and tails of a normal law."""
    left = (evidence.samples - evidence.expected).ravel()
    squares = left * left / (left.var() or 1)
    skew = squares @ left / len(left) / (left.std() or 1)
    return bool(abs(skew) < 0.05 and abs(squares @ squares / len(left) - 3) < 0.1)


def _propose(evidence: Evidence) -> Proposal | None:
    samples, scales, first_levels = evidence.samples, evidence.family.scales, evidence.first_levels
    if scales.iq or evidence.tags is not None or (first_levels is None and scales.samples < 4):
        return None
    if not scales.photons and scales.samples > 8 and not scales.resolution and _normal(evidence):
        return None
    ordered = np.sort(samples, axis=None).astype(float)
    # The last reading stands for all beyond it, where too few samples lie to tell states apart.
    ordered = ordered.clip(*ordered[[2, -3]])
    readings = np.unique(ordered)
    if len(readings) < 2:
        return None
    if len(readings) > _MOST_READINGS:
        spaced = _spaced(ordered, _MOST_READINGS)
        readings = np.unique(np.rint(spaced) if scales.photons else spaced)
    knots, most = readings, int(np.clip(len(ordered) ** 0.4 / 1.5, 4, _MOST_KNOTS))
    if len(readings) > most:
        places = readings.searchsorted(_spaced(ordered, most)).clip(max=len(readings) - 1)
        knots = readings[np.unique(places)]
    levels = evidence.family.levels
    family = TableFamily(levels, scales, tuple(readings.tolist()), tuple(knots.tolist()))
    # Share the samples out among the levels as the fit so far does, or as if nothing jumped.
    starts = [family.matching(samples, evidence.chances)]
    if first_levels is not None and len(np.unique(first_levels)) == levels:
        starts.append(family.matching(samples, np.eye(levels)[first_levels, np.newaxis]))
    # The starts were fitted to the very shots on which they are judged.
    return Proposal(family, starts, keeps=lambda _: False, extra_numbers=len(starts[0]) + 20)


FALLBACKS = [("learnt", _propose)]

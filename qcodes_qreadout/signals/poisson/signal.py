"""A rate of photons for each state: section IV A of the paper."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats, Integers
from qcodes_qreadout._util.curve import (
    Integral,
    Level,
    Quantity,
    as_quantity,
    averages,
    combined,
    extremes,
    scaled,
)
from qcodes_qreadout.kernels.matrices.counting import log_count_matrices
from qcodes_qreadout.kernels.matrices.steps import Wiring, at_pairs
from qcodes_qreadout.records import Counts, Records, TimeTags
from qcodes_qreadout.signals.arrivals import Arrivals
from qcodes_qreadout.signals.base import Drawn, Jumps, Signal, one_for_each_state
from qcodes_qreadout.signals.laws import Hidden, Law, Span
from qcodes_qreadout.signals.listed import ListedLaw
from qcodes_qreadout.signals.stays import SampledStays, Stays


@dataclass(frozen=True, init=False)
class Poisson(Signal):
    """A rate of photons for each hidden state.

    Args:
        intensities: For each state, a number or a Curve in counts per second, dark counts
            included. Zero is allowed.
    """

    kind = "Poisson"

    intensities: tuple[Quantity, ...]

    def __init__(self, intensities: Iterable[Quantity]) -> None:
        given = one_for_each_state(intensities, "intensities")
        vars(self).update(intensities=tuple(as_quantity(i, "An intensity") for i in given))

    @property
    def record_types(self) -> tuple[type[Records], ...]:
        return Counts, TimeTags

    @property
    def means(self) -> tuple[Level, ...]:
        return self.intensities

    @property
    def lead(self) -> int:
        return 0

    def of_states(self, states: Sequence[int]) -> Self:
        return replace(self, intensities=tuple(self.intensities[k] for k in states))

    @property
    def _nodes(self) -> Floats:
        """A row for each gain that a shot may have: its weight, and its factor for each state."""
        return np.ones((1, 1 + self.states))

    def _factors(self, shots: int, rng: np.random.Generator) -> Floats:
        """Draw each shot's factors, shape (shots, states)."""
        rows = self._nodes
        if len(rows) == 1:
            return np.tile(rows[:, 1:], (shots, 1))
        return np.asarray(rng.choice(rows[:, 1:], shots, p=rows[:, 0] / rows[:, 0].sum()))

    def arrivals(self) -> Arrivals:
        intensities = [tuple(map(scaled, self.intensities, row)) for row in self._nodes[:, 1:]]
        return Arrivals(Hidden.plain(self.states, self._nodes[:, 0]), intensities)

    def law(self, jumps: Jumps, span: Span) -> Law:
        hidden = Hidden.plain(self.states, self._nodes[:, 0])
        means = self._nodes[:, 1:, np.newaxis] * averages(self.intensities, span.edges)
        listing = partial(self._log_counts, jumps, span, means)
        return ListedLaw(span, hidden, means, Wiring.direct(self.states, jumps.pairs()), listing)

    def _log_counts(self, jumps: Jumps, span: Span, means: Floats, counts: Integers) -> Floats:
        """List each count's exact chance with each last state; with `split_step`, by Eq. (4.9).

        `means` is in 1/s, shape (nodes, states, times). The result is as `ListedLaw` needs it.
        """
        expected = means.swapaxes(1, 2) * span.dt
        generators = jumps.generators(span.edges) * span.dt
        if span.split_step or not generators.any():
            photons = _log_poisson(counts[:, np.newaxis], expected[:, :, np.newaxis])
            steps = jumps.log_transitions(span.edges, span.dt)
            logs = steps[:, np.newaxis] + photons[..., np.newaxis, :]
        else:
            logs = np.array([log_count_matrices(generators, own, counts) for own in expected])
        factorials = np.array([math.lgamma(count + 1) for count in counts.tolist()])
        return np.asarray(at_pairs(logs, jumps.pairs()) - factorials[:, np.newaxis])

    def draw(
        self, jumps: Jumps, first: Integers, span: Span, rng: np.random.Generator, as_filtered: bool
    ) -> Drawn:
        stays = jumps.draw(first, span.last * span.dt, rng)
        factors = self._factors(len(first), rng)
        return Drawn(self._counts(stays, factors, span, rng), stays.states_at)

    def _counts(self, stays: Stays, factors: Floats, span: Span, rng: np.random.Generator) -> Array:
        """Draw counts. `factors`, shape (shots, states), scale the intensities."""
        grid = SampledStays(stays, (len(factors), span.last), span.dt, False)
        if (factors == factors[:, :1]).all():
            means = factors[:, :1] * grid.mean(self.intensities)
        else:
            alone = np.eye(self.states)
            parts = [grid.mean(list(map(scaled, self.intensities, row))) for row in alone]
            means = np.einsum("sk,kst->st", factors, parts)
        return np.asarray(rng.poisson(np.maximum(means, 0) * span.dt))

    def _photons(
        self, stays: Stays, factors: Floats, duration: float, rng: np.random.Generator
    ) -> tuple[Integers, Floats]:
        """Draw each photon's shot and its time in s."""
        times, owners = [], []
        for state, intensity in enumerate(self.intensities):
            here, expected = stays.state == state, Integral(intensity)
            low, high = expected(stays.start[here]), expected(stays.stop[here])
            photons = rng.poisson(np.maximum(high - low, 0) * factors[stays.shot[here], state])
            totals = rng.uniform(np.repeat(low, photons), np.repeat(high, photons))
            times.append(np.minimum(expected.inverse(totals), duration))
            owners.append(np.repeat(stays.shot[here], photons))
        return np.concatenate(owners), np.concatenate(times)

    def draw_tags(
        self, stays: Stays, shots: int, duration: float, rng: np.random.Generator
    ) -> TimeTags:
        shot, times = self._photons(stays, self._factors(shots, rng), duration, rng)
        offsets = np.concatenate([[0], np.cumsum(np.bincount(shot, minlength=shots))])
        return TimeTags(times[np.argsort(shot, kind="stable")], offsets, duration)

    def moved(self, gain: complex, offset: complex, noise: float) -> Self:
        def move(intensity: Floats) -> Floats:
            return np.maximum(gain.real * intensity + offset.real, 0)

        return replace(self, intensities=tuple(combined(move, own) for own in self.intensities))

    def halfway(self, other: Signal, duration: float) -> Signal:
        def middle(one: Floats, two: Floats) -> Any:
            return np.sqrt(np.maximum(one, 0.1 / duration) * np.maximum(two, 0.1 / duration))

        return replace(self, intensities=(combined(middle, *self.means, *other.means),))

    def paper_obstacle(self, method: str, jumps: bool) -> str | None:
        if any(extremes(intensity)[0] == 0 for intensity in self.intensities):
            return "an intensity of zero. Use method='auto', or include the dark counts"
        return None

    def paper_terms(
        self, signal: Array, span: Span, node: int
    ) -> tuple[Array, Callable[[Array], Floats]]:
        expected = averages(self.intensities, span.edges).T * span.dt
        return expected, partial(_log_poisson, signal[..., np.newaxis])


def _log_poisson(counts: Array, expected: Floats) -> Floats:
    """Return the log of the Poisson law, Eq. (4.1), times counts!. Zero may be expected."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray(np.where(counts == 0, 0, counts * np.log(expected)) - expected)

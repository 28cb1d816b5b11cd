"""Samples with any distribution: counts that are not Poisson, bits, a camera's skewed sums."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.arrays import Floats, Integers
from qcodes_qreadout._util.curve import Level, averages
from qcodes_qreadout.kernels.exponential import log_matmul
from qcodes_qreadout.kernels.matrices.steps import Wiring, at_pairs
from qcodes_qreadout.records import Counts, Records, Traces
from qcodes_qreadout.signals.base import Drawn, Jumps, Signal, one_for_each_state
from qcodes_qreadout.signals.laws import Hidden, Law, Span
from qcodes_qreadout.signals.listed import ListedLaw
from qcodes_qreadout.signals.stays import SampledStays


@dataclass(frozen=True)
class Table(Signal):
    """For each state, the chance of each reading. A sample counts as the nearest reading.

    Args:
        sample_time: What it holds for, in s after the front end.
        photons: Whether the samples are counts, or else real traces.
        readings: Rising values that a sample can take.
        chances: Shape (states, readings). Each row sums to 1.
    """

    kind = "table"
    lead = 0

    sample_time: float
    photons: bool
    readings: tuple[float, ...]
    chances: tuple[tuple[float, ...], ...]

    def __post_init__(self) -> None:
        readings = checks.numbers(self.readings, "readings")
        rows = one_for_each_state(self.chances, "chances")
        chances = tuple(checks.numbers(row, "chances") for row in rows)
        if not 2 <= len(readings) <= 1024 or min(np.diff(readings)) <= 0:
            raise ValueError(f"A table needs 2 to 1,024 rising readings, got {readings!r:.80}.")
        if any(
            len(row) != len(readings) or min(row) < 0 or abs(sum(row) - 1) > 1e-6 for row in chances
        ):
            raise ValueError("Each state needs a chance for each reading, and they must sum to 1.")
        if not isinstance(self.photons, bool) or (
            self.photons and any(r < 0 or r % 1 for r in readings)
        ):
            raise ValueError("photons must be false, or true with readings that are whole counts.")
        time = checks.seconds(self.sample_time, "sample_time")
        vars(self).update(sample_time=time, readings=readings, chances=chances)

    @property
    def record_types(self) -> tuple[type[Records], ...]:
        return (Counts,) if self.photons else (Traces,)

    @property
    def dt(self) -> float:
        return self.sample_time

    @property
    def means(self) -> tuple[Level, ...]:
        means = np.dot(self.chances, self.readings)
        return tuple((means / self.dt if self.photons else means).tolist())

    def __getattr__(self, name: str) -> object:
        """Offer the attributes of a `Poisson`, or of a `Gaussian`, with the same means."""
        if name in ("intensities", "levels") and self.photons == (name == "intensities"):
            return self.means
        if name == "noise" and not self.photons:
            return None
        if name == "noise_power" and not self.photons:
            squares = np.subtract.outer(np.array(self.means), self.readings) ** 2
            return tuple((self.dt * (squares * self.chances).sum(axis=1)).tolist())
        raise AttributeError(f"This table has no {name}.")

    def models(self) -> list[str]:
        return ["learnt"]

    def of_states(self, states: Sequence[int]) -> Self:
        return replace(self, chances=tuple(self.chances[k] for k in states))

    def law(self, jumps: Jumps, span: Span) -> Law:
        edges = tuple(((np.array(self.readings[:-1]) + self.readings[1:]) / 2).tolist())
        means = averages(self.means, span.edges)[np.newaxis]
        wiring = Wiring.direct(self.states, jumps.pairs())
        listing = partial(self._listing, jumps, span)
        return ListedLaw(span, Hidden.plain(self.states), means, wiring, listing, edges)

    def _listing(self, jumps: Jumps, span: Span, cells: Integers) -> Floats:
        """List half a step of jumps, the density in the state that they reach, and half a step."""
        with np.errstate(divide="ignore"):
            densities = np.log(np.divide(self.chances, np.gradient(self.readings))).T
        halves = jumps.log_transitions(span.edges, span.dt / 2)[:, np.newaxis]
        logs = log_matmul(
            halves + densities.take(cells, axis=0, mode="clip")[:, np.newaxis], halves
        )
        return at_pairs(logs, jumps.pairs())[np.newaxis]

    def draw(
        self, jumps: Jumps, first: Integers, span: Span, rng: np.random.Generator, as_filtered: bool
    ) -> Drawn:
        stays = jumps.draw(first, span.last * span.dt, rng)
        states = SampledStays(stays, (len(first), span.last), span.dt, True).state
        values = np.empty(states.shape)
        for state, row in enumerate(self.chances):
            here = states == state
            values[here] = rng.choice(self.readings, here.sum(), p=np.divide(row, sum(row)))
        return Drawn(values, stays.states_at)

    def moved(self, gain: complex, offset: complex, noise: float) -> Self:
        """A table of voltages keeps its shape, whatever `noise`. One of counts is tilted."""
        readings = np.array(self.readings)
        if self.photons:
            means = gain.real * np.dot(self.chances, readings) + offset.real * self.dt
            rows = zip(np.array(self.chances), means, strict=True)
            return replace(self, chances=tuple(_tilted(row, readings, mean) for row, mean in rows))
        order = slice(None, None, 1 if gain.real > 0 else -1)
        return replace(
            self,
            readings=tuple((gain.real * readings + offset.real)[order]),
            chances=tuple(row[order] for row in self.chances),
        )

    def halfway(self, other: Signal, duration: float) -> Signal | None:
        if not isinstance(other, Table) or other.readings != self.readings:
            return None
        middle = np.sqrt(np.multiply(self.chances, other.chances)) + 1e-300
        return replace(self, chances=middle / middle.sum())


def _tilted(chances: Floats, counts: Floats, mean: float) -> tuple[float, ...]:
    """Return `chances * t**counts`, normalised, with the `t` that comes nearest to this mean.

    That takes one Poisson law to another.
    """
    low, high = -5.0, 5.0  # Of log(t), which is found by bisection.
    with np.errstate(divide="ignore"):
        logs = np.log(chances)
    for _ in range(50):
        middle = (low + high) / 2
        tilted = np.exp(logs + middle * counts - (logs + middle * counts).max())
        tilted /= tilted.sum()
        low, high = (middle, high) if tilted @ counts < mean else (low, middle)
    return tuple(tilted.tolist())

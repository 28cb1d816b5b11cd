"""A Poisson signal with the effects that calibration found in it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.arrays import Floats, Integers
from qcodes_qreadout._util.curve import Level, combined
from qcodes_qreadout.kernels.exponential import log_sum
from qcodes_qreadout.records import TimeTags
from qcodes_qreadout.signals.arrivals import Arrivals, log_dead_credit
from qcodes_qreadout.signals.base import Drawn, Jumps
from qcodes_qreadout.signals.effects import WithEffects
from qcodes_qreadout.signals.laws import Hidden, Span
from qcodes_qreadout.signals.poisson.signal import Poisson
from qcodes_qreadout.signals.stays import Stays

_MOST_GAINS = 256
_MOST_CONVOLVED = 4096  # Of a bin's counts, at most so many are put down to the qubit in a burst.


@dataclass(frozen=True)
class Bursts:
    """Showers of counts that come whatever the state, as from cosmic rays.

    Args:
        rate: How many come in a second.
        size: The mean of their counts, which are geometric.
        duration: The mean time in s that one lasts. In counts, a burst stays within its bin.
    """

    rate: float
    size: float
    duration: float

    def __post_init__(self) -> None:
        given = {name: checks.finite(value, name) for name, value in vars(self).items()}
        if min(given.values()) <= 0:
            raise ValueError(f"The rate, size and duration of bursts must be above zero: {self}.")
        vars(self).update(given)


@dataclass(frozen=True)
class Light(WithEffects, Poisson):
    """A `Poisson` signal with further effects, each of which may be absent.

    Args:
        gains: Each shot has one of these rows: a weight, and a factor on each state's intensity.
        dead_time: For how long the detector is blind after a photon, in s. The intensities are
            those before that loss. A shot is taken to last until its last dead time is over.
    """

    kind = "light"
    parts: ClassVar = {"bursts": Bursts}

    gains: tuple[tuple[float, ...], ...] = ()
    bursts: Bursts | None = None
    dead_time: float = 0.0

    def __post_init__(self) -> None:
        Poisson.__init__(self, self.intensities)
        gains = tuple(checks.numbers(row, "gains") for row in checks.as_list(self.gains, "gains"))
        if len(gains) > _MOST_GAINS or any(
            len(row) != 1 + len(self.intensities) or min(row) <= 0 for row in gains
        ):
            raise ValueError(
                f"gains takes up to {_MOST_GAINS} rows, each a weight and a factor for each state,"
                " all above zero."
            )
        vars(self).update(gains=gains, dead_time=checks.non_negative(self.dead_time, "dead_time"))

    @property
    def means(self) -> tuple[Level, ...]:
        return tuple(combined(lambda i: i / (1 + i * self.dead_time), i) for i in self.intensities)

    def moved(self, gain: complex, offset: complex, noise: float) -> Self:
        """The gain and the offset act on what is counted, after the dead time's loss."""

        def before_the_loss(counted: Floats) -> Floats:
            if np.any(counted * self.dead_time >= 1):
                raise ValueError(
                    f"A gain of {gain:.3g} and an offset of {offset:.3g} /s give more photons than"
                    f" a dead time of {self.dead_time:.3g} s lets through. Calibrate again."
                )
            return counted / (1 - counted * self.dead_time)

        means = Poisson(self.means).moved(gain, offset, noise).means  # type: ignore[arg-type]
        return replace(self, intensities=tuple(combined(before_the_loss, own) for own in means))

    def models(self) -> list[str]:
        has = {"dead_time": self.dead_time, "outliers": self.bursts, "shot_gain": self.gains}
        return [name for name, present in has.items() if present]

    def of_states(self, states: Sequence[int]) -> Self:
        gains = tuple((row[0], *(row[1 + k] for k in states)) for row in self.gains)
        return replace(self, intensities=tuple(self.intensities[k] for k in states), gains=gains)

    @property
    def _nodes(self) -> Floats:
        return np.array(self.gains) if self.gains else super()._nodes

    def arrivals(self) -> Arrivals:
        """With bursts, each state is there twice: without one, and during one."""
        plain, own = super().arrivals()._replace(dead_time=self.dead_time), self.bursts
        if own is None:
            return plain
        (owners, start), busy = plain.hidden, own.rate * own.duration
        start = np.concatenate([start, start + math.log(busy)], axis=2) - math.log1p(busy)
        shower = (own.size / own.duration,) * self.states
        return plain._replace(
            hidden=Hidden(np.tile(owners, 2), start),
            intensities=[(*row, *shower) for row in plain.intensities],
            switching=((-own.rate, own.rate), (1 / own.duration, -1 / own.duration)),
        )

    def _log_counts(self, jumps: Jumps, span: Span, means: Floats, counts: Integers) -> Floats:
        if self.bursts is None:
            return self._log_own_counts(jumps, span, means, counts)
        chance, size = -math.expm1(-self.bursts.rate * span.dt), self.bursts.size
        # In a burst, the qubit's own counts lie below this bound, far out in their tail.
        bound = min(30 + 3 * int(means.max() * span.dt), _MOST_CONVOLVED)
        own = np.arange(min(counts[-1] + 1, bound))
        every, ratio = np.union1d(own, counts), math.log(size / (1 + size))
        logs = self._log_own_counts(jumps, span, means, every)
        # The sum over the qubit's own counts m <= n of P(m) exp(ratio)**(n - m).
        sums = np.logaddexp.accumulate(logs[:, :, : len(own)] - ratio * own[:, np.newaxis], axis=2)
        burst = sums[:, :, counts.clip(max=own[-1])] + ratio * counts[:, np.newaxis]
        no_burst = logs[:, :, every.searchsorted(counts)] + math.log1p(-chance)
        return log_sum(np.array([no_burst, burst + math.log(chance / (1 + size))]), 0)

    def _log_own_counts(self, jumps: Jumps, span: Span, means: Floats, counts: Integers) -> Floats:
        """List the counts without bursts. Each gets the credit for its dead time."""
        logs = super()._log_counts(jumps, span, means, counts)
        if not self.dead_time:
            return logs
        light = means.swapaxes(1, 2)[..., np.newaxis] * np.eye(self.states)
        credits = log_dead_credit(jumps.generators(span.edges) - light, self.dead_time)
        credits = credits[:, :, np.newaxis, np.array(jumps.pairs())].mean(axis=4)  # Of both ends.
        return np.asarray(logs + counts[:, np.newaxis] * credits)

    def draw(
        self, jumps: Jumps, first: Integers, span: Span, rng: np.random.Generator, as_filtered: bool
    ) -> Drawn:
        duration = span.last * span.dt
        stays = jumps.draw(first, duration, rng)
        if self.dead_time:
            tags = self.draw_tags(stays, len(first), duration, rng)
            return Drawn(tags.binned(span.dt).values, stays.states_at)
        counts = self._counts(stays, self._factors(len(first), rng), span, rng)
        if self.bursts:
            hit = rng.random(counts.shape) < -math.expm1(-self.bursts.rate * span.dt)
            counts[hit] += rng.geometric(1 / (1 + self.bursts.size), hit.sum()) - 1
        return Drawn(counts, stays.states_at)

    def draw_tags(
        self, stays: Stays, shots: int, duration: float, rng: np.random.Generator
    ) -> TimeTags:
        shot, times = self._photons(stays, self._factors(shots, rng), duration, rng)
        if own := self.bursts:
            hit = np.repeat(np.arange(shots), rng.poisson(own.rate * duration, shots))
            starts, lengths = rng.uniform(0, duration, len(hit)), rng.exponential(size=len(hit))
            which = np.repeat(np.arange(len(hit)), rng.poisson(own.size * lengths))
            extra = starts[which] + own.duration * lengths[which] * rng.random(len(which))
            shot, times = np.append(shot, hit[which]), np.append(times, extra)
        order = np.lexsort((times, shot))
        order = order[times[order] <= duration]
        shot, times = shot[order], times[order]
        while self.dead_time:  # Drop each photon that comes too soon after one that surely counts.
            soon = np.append(False, (np.diff(times) < self.dead_time) & (np.diff(shot) == 0))
            lost = np.flatnonzero(soon[1:] & ~soon[:-1]) + 1
            if not len(lost):
                break
            shot, times = np.delete(shot, lost), np.delete(times, lost)
        return TimeTags(times, shot.searchsorted(np.arange(shots + 1)), duration)

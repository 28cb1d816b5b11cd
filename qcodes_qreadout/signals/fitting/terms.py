"""The numbers that are fitted. Each is named by a `Term`, which also says how it may move."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

LEAST_EVENTS = 0.2
"""No rate or share is fitted below this many events in all of the data. One that was never
seen is thus not taken to be impossible, which would make the bank overconfident."""


class Scales(NamedTuple):
    """The shape and the magnitude of the shots that are fitted."""

    dt: float  # In s, after the front end.
    samples: int  # In a shot.
    shots: int
    spread: float  # The standard deviation of all samples, in their units; for photons in 1/s.
    iq: bool
    photons: bool
    resolution: float = 0.0  # The step between a signal's values, if it takes few, and else 0.

    @property
    def duration(self) -> float:
        """The length of a shot in s."""
        return self.samples * self.dt

    @property
    def least_rate(self) -> float:
        """The rate in 1/s that gives `LEAST_EVENTS` events."""
        return LEAST_EVENTS / (self.shots * self.duration)


class Limits(NamedTuple):
    """How a number may move."""

    step: float  # For derivatives of the model's tables.
    reach: float  # The most that it moves in one iteration.
    low: float = -math.inf
    high: float = math.inf
    penalty: float = 0.0  # A faint prior: the log-likelihood that it costs to raise it by 1.
    positive: bool = False  # Whether `low` is a floor just above zero.

    @classmethod
    def above(
        cls, floor: float, value: float, high: float = math.inf, penalty: float = 0.0
    ) -> "Limits":
        """Return those of a positive number, which moves in proportion to its size."""
        size = max(value, 5 * floor)
        return cls(2e-5 * size, 4 * size, floor, high, penalty, True)


class Group(NamedTuple):
    """Terms that are dropped together unless the shots support them. They then count as zero."""

    name: Hashable
    support: float = 8.0  # The chi-squared that they need, and 3 more for each beyond the first.
    rank: int = 0  # Of groups with one name, only that of the highest rank may go next.


@dataclass(frozen=True)
class Term:
    """The name of a fitted number."""

    def limits(self, value: float, scales: Scales) -> Limits:
        """Return how the number may move from `value`."""
        raise NotImplementedError

    def group(self) -> Group | None:
        """Return what it may be dropped with, or None if the model needs it."""
        return None


@dataclass(frozen=True)
class Named(Term):
    """A number with fixed `Limits`. If it is `optional`, all of its name form one `Group`."""

    name: str
    index: Hashable = 0
    low: float = field(default=-math.inf, compare=False)
    high: float = field(default=math.inf, compare=False)
    reach: float = field(default=1.0, compare=False)
    optional: bool = field(default=False, compare=False)

    def limits(self, value: float, scales: Scales) -> Limits:
        if self.low > 0:
            return Limits.above(self.low, value, self.high)
        return Limits(1e-6 * self.reach, self.reach, self.low, self.high)

    def group(self) -> Group | None:
        return Group(self.name) if self.optional else None


Values: TypeAlias = dict[Term, float]


class Number(NamedTuple):
    """An entry of `Calibration.parameters`. Its interval is found for `source`."""

    name: str
    source: Callable[[Values], float] | Sequence[Term]  # A function, or positive terms to sum.
    link: Callable[[float], float] = float  # A rising function, from `source` to what is reported.
    variance: float = 0.0  # What the fit cannot see of a function's uncertainty.


def capped_exp(log: float) -> float:
    """A `link` from a logarithm, which does not overflow at the end of a very wide interval."""
    return math.exp(min(log, 700))

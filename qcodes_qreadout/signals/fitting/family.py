"""A kind of signal with its numbers left open."""

import functools
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self, TypeVar

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats, Integers
from qcodes_qreadout._util.curve import Curve, Level, combined
from qcodes_qreadout.signals.base import Signal
from qcodes_qreadout.signals.fitting.terms import Group, Limits, Number, Scales, Term, Values

Richer = TypeVar("Richer", bound="Family")


@dataclass(frozen=True)
class Family(ABC):
    """Signals with a state for each of some distinct *levels*: voltages or intensities."""

    levels: int
    scales: Scales

    @abstractmethod
    def signal(self, values: Values) -> Signal:
        """Return the signal that has these numbers."""

    @abstractmethod
    def numbers(self, values: Values, names: Sequence[str]) -> Iterator[Number]:
        """Yield what is reported. `names` has the name of each level's state."""

    def log_prior(self, values: Values) -> float:
        """Return what is added to the log-likelihood of all shots."""
        return 0.0

    def log_sharpness(self) -> float:
        """Return what is added to each sample's log density when models are compared.

        Samples that take only certain values have no finite density. A model that knows those
        values gets this credit, so that no smooth one beats it by peaking more sharply.
        """
        return 0.0

    def jump_weight(self, values: Values, source: int, target: int) -> float:
        """Return the true rate between two levels over the one that suits the signal's law."""
        return 1.0

    def passes(self) -> int:
        """Return about how many times the work of the plain model a sample takes."""
        return 1

    def respaced(self, values: Values) -> Self:
        """Return the family with nodes (see `laws.Hidden`) as fine as these values need."""
        return self

    def samples_to_fit(self, samples: Array, despiked: Array, labels: Integers) -> Array:
        """Return the samples to fit, given them as they are and without their spikes."""
        return despiked


@dataclass(frozen=True)
class LevelTerm(Term):
    """A level's final value, or with a `shape`, how much of that curve it has besides."""

    level: int
    shape: Curve | None = None
    imaginary: bool = False
    needed: bool = False  # Whether the shape came from `like`, and so is never dropped.
    positive: bool = False  # Whether it is an intensity.

    def limits(self, value: float, scales: Scales) -> Limits:
        if self.positive:
            return Limits.above(scales.least_rate, value)
        return Limits(1e-6 * scales.spread, 3 * scales.spread)

    def group(self) -> Group | None:
        return None if self.shape is None or self.needed else Group((self.level, self.shape))


@dataclass(frozen=True)
class PlainFamily(Family):
    """One of the paper's two families, from which every calibration starts."""

    allowed: frozenset[str] = frozenset()  # The names of the models that it may use.

    @classmethod
    @abstractmethod
    def placeholder(cls, means: Sequence[Level]) -> Signal:
        """Return a signal with these levels, for where nothing else about it matters."""

    @abstractmethod
    def with_noise_like(self, residuals: Array, baseline: bool) -> tuple[Self, Values]:
        """Return the family for noise like this, and its terms' first values.

        `residuals` has shape (shots, samples); a NaN is a gap. `baseline` says whether one was
        subtracted.
        """

    @abstractmethod
    def level_following(self, level: int, shots: Array, most: int) -> Values:
        """Return first values for a level that follows these shots' mean, in `most` shapes."""

    def with_white_noise(self, values: Values) -> tuple[Self, Values]:
        """Return the family and the values without any terms beyond the paper's model."""
        return self, values

    def level_values(
        self, level: int, parts: dict[Curve | None, complex], needed: bool = False
    ) -> Values:
        """Return the values of a level that has so much of each shape. None is the constant."""
        return {
            LevelTerm(level, shape, imaginary, needed and shape is not None): float(
                np.imag(size) if imaginary else np.real(size)
            )
            for shape, size in parts.items()
            for imaginary in (False, True)[: 1 + self.scales.iq]
        }

    def level(self, values: Values, level: int) -> Level:
        """Return a level from its terms: a number, or a Curve if it has shapes."""
        sizes: dict[Curve | None, complex] = defaultdict(complex if self.scales.iq else float)
        for term, value in values.items():
            if isinstance(term, LevelTerm) and term.level == level:
                sizes[term.shape] += 1j * value if term.imaginary else value
        final = sizes.pop(None)
        if not sizes:
            return final
        times, shapes = _on_one_grid(tuple(sizes))
        return Curve(times, final + np.array(list(sizes.values())) @ shapes)


@functools.lru_cache(maxsize=64)
def _on_one_grid(shapes: tuple[Curve, ...]) -> tuple[Floats, Array]:
    times = combined(lambda *values: values[0], *shapes).times
    return times, np.array([shape(times) for shape in shapes])


def extended(kind: type[Richer], family: Family, **changes: Any) -> Richer:
    """Return a family as one of a subclass, with some fields changed."""
    return kind(**{own.name: getattr(family, own.name) for own in fields(family)} | changes)

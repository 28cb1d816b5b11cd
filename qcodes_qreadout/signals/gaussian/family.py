"""The terms of a Gaussian signal that are fitted."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, Self

import numpy as np

from qcodes_qreadout._util.arrays import Array, Integers
from qcodes_qreadout._util.curve import Curve, Level, at
from qcodes_qreadout.signals.fitting.family import LevelTerm, PlainFamily
from qcodes_qreadout.signals.fitting.residuals import halves
from qcodes_qreadout.signals.fitting.shapes import choose_shapes
from qcodes_qreadout.signals.fitting.terms import (
    Group,
    Limits,
    Named,
    Number,
    Scales,
    Term,
    Values,
    capped_exp,
)
from qcodes_qreadout.signals.gaussian.first_look import Noise, describe
from qcodes_qreadout.signals.gaussian.noise import (
    WHITE,
    NoiseModel,
    memory_from,
    predictors,
    whitened,
)
from qcodes_qreadout.signals.gaussian.signal import Gaussian

_MOST_MEMORY = 10  # Samples. Where noise remembers more, a decimation shortens its memory.
_MOST_NODES = 121  # Offsets on a line. Each costs a pass through the shots.


@dataclass(frozen=True)
class NoisePower(Term):
    """The log of the noise power."""

    def limits(self, value: float, scales: Scales) -> Limits:
        power = math.log(scales.spread**2 * scales.dt)
        # A density that peaks within one step of a coarse signal would beat any true account of it.
        least = max(scales.resolution**2 / (2 * math.pi), 1e-13 * scales.spread**2) * scales.dt
        return Limits(1e-6, 1.0, math.log(least), power + 5)


@dataclass(frozen=True)
class Memory(Term):
    """The arctanh of the partial autocorrelation at a lag."""

    lag: int

    def limits(self, value: float, scales: Scales) -> Limits:
        return Limits(1e-6, 1.0, -3.5, 3.5)

    def group(self) -> Group:
        return Group(Memory, rank=self.lag)


@dataclass(frozen=True)
class OffsetVariance(Term):
    """The variance of the offset that a whole shot shares."""

    needed: bool = False  # Whether it is never dropped, as a baseline's noise is surely there.

    def limits(self, value: float, scales: Scales) -> Limits:
        return Limits.above(1e-4 * scales.spread**2 / scales.samples**2, value)

    def group(self) -> Group | None:
        return None if self.needed else Group(OffsetVariance, 4.0)


KICK = Named("kick", low=-1, high=2, optional=True)
# A filter that starts from rest passes less noise at first.
FIRST_SAMPLE = Named("log of the first sample's factor on the noise", low=-6, high=3, optional=True)
ELLIPSE = [Named("ellipse", part, low=-0.7, high=0.7, reach=0.3, optional=True) for part in (0, 1)]


def own_noise(level: int) -> Term:
    """Return the log of a level's own factor on the noise power."""
    return Named("own noise", level, low=-5, high=5, optional=True)


@dataclass(frozen=True)
class GaussianFamily(PlainFamily):
    """Levels that may ring up, under noise that a `NoiseModel` describes."""

    first_look: Noise = Noise((), 1.0, 0.0, 1.0)  # noqa: RUF009
    baseline: bool = False  # Whether the front end subtracts one.
    nodes: tuple[complex, ...] = ()  # The offsets, in units of their standard deviation.

    @classmethod
    def placeholder(cls, means: Sequence[Level]) -> Gaussian:
        return Gaussian(means, 1.0)

    @property
    def offsets(self) -> OffsetVariance:
        """The term for the offsets."""
        return OffsetVariance(self.baseline)

    def with_noise_like(self, residuals: Array, baseline: bool) -> tuple[Self, Values]:
        scales, correlated = self.scales, "correlated" in self.allowed
        most = min(_MOST_MEMORY, scales.shots // 12) * correlated
        noise = describe(residuals, most, baseline and scales.samples > 1)
        noise = noise._replace(variance=max(noise.variance, 1e-8 * scales.spread**2))
        family = replace(self, first_look=noise, baseline=baseline)
        values: Values = {NoisePower(): math.log(noise.variance * scales.dt)}
        values |= {Memory(lag + 1): math.atanh(p) for lag, p in enumerate(noise.partials)}
        if noise.offset_variance and "offsets" in self.allowed:
            values[family.offsets] = noise.offset_variance
        if scales.resolution**2 > noise.variance:  # Such coarse samples show no finer points.
            return family, values
        if noise.partials and abs(noise.partials[0]) > 0.1:
            values[KICK], values[FIRST_SAMPLE] = noise.partials[0] / 2, 0.0
        if scales.shots >= 60:
            # These start just off zero, where the law would lack the columns for their gradients.
            values |= {own_noise(level): 1e-4 * level for level in range(1, self.levels)}
            values |= dict.fromkeys(ELLIPSE if scales.iq and correlated else (), 1e-4)
        return family, values

    def with_white_noise(self, values: Values) -> tuple[Self, Values]:
        richer = KICK, FIRST_SAMPLE, *ELLIPSE, self.offsets
        kept = {t: v for t, v in values.items() if t not in richer and not isinstance(t, Memory)}
        return replace(self, nodes=()), kept

    def level_following(self, level: int, shots: Array, most: int) -> Values:
        noise = NoiseModel(self.scales.dt, memory_from(self.first_look.partials))
        factors = predictors(noise.memory)[1].take(np.arange(shots.shape[1]), mode="clip")
        errors = np.sqrt(self.first_look.variance * factors / len(shots))
        shapes = choose_shapes(
            shots.mean(axis=0), self.scales.dt, lambda x: whitened(x, noise) / errors, most
        )
        return self.level_values(level, shapes)

    def signal(self, values: Values) -> Gaussian:
        powers: list[Any] = [math.exp(_log_power(level, values)) for level in range(self.levels)]
        if FIRST_SAMPLE in values:
            edge = [self.scales.dt * (1 - 1e-6), self.scales.dt]
            powers = [
                Curve(edge, [power * math.exp(values[FIRST_SAMPLE]), power]) for power in powers
            ]
        levels = [self.level(values, level) for level in range(self.levels)]
        return Gaussian(levels, powers[0] if len(set(powers)) == 1 else powers, self._noise(values))

    def _noise(self, values: Values) -> NoiseModel | None:
        lags = sum(isinstance(term, Memory) for term in values)
        memory = memory_from([math.tanh(values[Memory(lag + 1)]) for lag in range(lags)])
        kick = values.get(KICK, 0.0)
        ellipse = complex(*(values.get(term, 0) for term in ELLIPSE))
        # A single offset of zero records that a baseline's noise was looked for.
        offsets: list[Any] = [(0.0, 1.0)] if self.baseline else []
        if self.offsets in values and self.nodes:
            spread = math.sqrt(values[self.offsets])
            offsets = [(z * spread, math.exp(-(abs(z) ** 2) / 2)) for z in self.nodes]
        dt = self.scales.dt if lags or kick else None
        noise = NoiseModel(dt, memory, kick, ellipse or 0.0, offsets)
        return None if noise == WHITE else noise

    def passes(self) -> int:
        return (1 + len(self.nodes) // 4) * (1 + len(self.first_look.partials) // 8)

    def respaced(self, values: Values) -> Self:
        """Space the offsets finely enough that their sum is an integral.

        Between two IQ levels, only an offset along the line that joins them can mislead.
        """
        if self.offsets not in values:
            return replace(self, nodes=())
        # How well a shot tells its own offset, and how far the nodes reach, in the nodes' units.
        width = 1 / math.sqrt(1 + values[self.offsets] / max(self.first_look.mean_variance, 1e-300))
        plane = self.scales.iq and self.levels > 2
        reach = 3.8 if plane else 4.5
        count = min(math.ceil(reach / (1.3 * width)), 6 if plane else _MOST_NODES // 2)
        nodes: Array = np.linspace(-reach, reach, 2 * count + 1)
        if plane:
            nodes = (nodes[:, np.newaxis] + 1j * nodes).ravel()
            nodes = nodes[np.abs(nodes) <= reach * 1.001]
        elif self.scales.iq:
            times = (np.arange(self.scales.samples) + 0.5) * self.scales.dt
            first, last = (at(self.level(values, k), times).sum() for k in (0, self.levels - 1))
            nodes = nodes * np.exp(1j * np.angle(last - first))
        return replace(self, nodes=tuple(nodes.tolist()))

    @property
    def _on_a_line(self) -> bool:
        """Whether the offsets of an IQ signal are followed along one line only."""
        return self.scales.iq and bool(self.nodes) and self.levels <= 2

    def samples_to_fit(self, samples: Array, despiked: Array, labels: Integers) -> Array:
        """Remove each shot's own offset across the line of the nodes, if they lie on one.

        As much of its mean stays as the noise within the shot accounts for.
        """
        if not self._on_a_line:
            return despiked
        across = 1j * self.nodes[-1] / abs(self.nodes[-1])
        sideways = (despiked / across).real
        for label in np.unique(labels):
            sideways[labels == label] -= sideways[labels == label].mean(axis=0)
        means, differences = halves(sideways).std(axis=1)
        excess = sideways.mean(axis=1, keepdims=True) * (1 - min(1, differences / (means or 1)))
        return np.asarray(despiked - across * excess)

    def numbers(self, values: Values, names: Sequence[str]) -> Iterator[Number]:
        # Offsets across the line of the levels were taken out of the shots, but blur them no less.
        sideways = values[self.offsets] * self.levels / self.scales.shots if self._on_a_line else 0
        for level, name in enumerate(names):
            for part, suffix in enumerate(("_i", "_q") if self.scales.iq else ("",)):
                final = itemgetter(LevelTerm(level, imaginary=bool(part)))
                yield Number(f"level_{name}{suffix}", final, variance=sideways)
        for level, name in enumerate(names if own_noise(1) in values else [""]):
            yield Number(f"noise_power_{name}".rstrip("_"), partial(_log_power, level), capped_exp)
        if Memory(1) in values:
            yield Number("noise_correlation", itemgetter(Memory(1)), math.tanh)
        if self.offsets in values:
            yield Number("offset_spread", [self.offsets], math.sqrt)


def _log_power(level: int, values: Values) -> float:
    return values[NoisePower()] + values.get(own_noise(level), 0)

"""The terms of a Poisson signal that are fitted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from qcodes_qreadout._util.arrays import Array
from qcodes_qreadout._util.curve import Curve, Level
from qcodes_qreadout.signals.fitting.family import LevelTerm, PlainFamily
from qcodes_qreadout.signals.fitting.shapes import choose_shapes
from qcodes_qreadout.signals.fitting.terms import Number, Values
from qcodes_qreadout.signals.poisson.signal import Poisson


@dataclass(frozen=True)
class PoissonFamily(PlainFamily):
    """Intensities that may vary in time."""

    @classmethod
    def placeholder(cls, means: Any) -> Poisson:
        return Poisson(means)

    def with_noise_like(self, residuals: Array, baseline: bool) -> tuple[Self, Values]:
        return self, {}

    def level_values(
        self, level: int, parts: dict[Curve | None, complex], needed: bool = False
    ) -> Values:
        values = super().level_values(level, parts, needed)
        return {
            replace(t, positive=t.shape is None): v
            for t, v in values.items()
            if isinstance(t, LevelTerm)
        }

    def level_following(self, level: int, shots: Array, most: int) -> Values:
        dt, mean = self.scales.dt, shots.mean(axis=0) / self.scales.dt
        # Shot noise, from the average of each bin's mean and all bins', so that none is zero.
        errors = np.sqrt((mean + mean.mean() + 1 / (shots.size * dt)) / (2 * len(shots) * dt))
        return self.level_values(level, choose_shapes(mean, dt, lambda x: x / errors, most))

    def level(self, values: Values, level: int) -> Level:
        found = super().level(values, level)
        if isinstance(found, Curve):
            return Curve(found.times, np.maximum(found.values, self.scales.least_rate))
        return found

    def signal(self, values: Values) -> Poisson:
        return self.placeholder([self.level(values, level) for level in range(self.levels)])

    def numbers(self, values: Values, names: Sequence[str]) -> Iterator[Number]:
        for level, name in enumerate(names):
            yield Number(f"intensity_{name}", [LevelTerm(level, positive=True)])

"""What a pixel reads when it expects so many photons."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.arrays import Array

_IN_CACHE = 1 << 15  # Readings that are converted at once.
_REACH, _FINENESS = 8, 32  # Of the tables: read noises on each side of zero, and cells in one.


@dataclass(frozen=True)
class Sensor:
    """The noise of a counter or a camera.

    Without multiplication, a reading is `gain` times a Poisson count. That is exact for a
    counter. It also serves for a camera, whose read noise acts as further background.

    With multiplication, as in an EMCCD, each photon gives a charge that is exponentially
    distributed with the mean `gain`, and Gaussian read noise is added.

    Args:
        gain: Detector units for each photon.
        read_noise: In photons, if the sensor multiplies, and otherwise zero.
        low: Readings are raised to this, in detector units.
        high: And cut to this, so that a cosmic ray counts as no more than a very bright pixel.
    """

    gain: float
    read_noise: float
    low: float
    high: float

    def __post_init__(self) -> None:
        vars(self).update({name: checks.finite(value, name) for name, value in vars(self).items()})
        if self.gain <= 0 or self.read_noise < 0 or self.high <= self.low:
            raise ValueError(f"A sensor needs a gain above zero, and low below high, got {self}.")

    def variance(self, photons: Array) -> Array:
        """Return the variance of a reading, in photons, that is expected to be `photons`."""
        # Multiplication doubles the variance of the photons.
        return 2 * photons + self.read_noise**2 if self.read_noise else photons

    def terms(self, readings: Array, zero: Array) -> list[Array]:
        """Return readings in photons, and whatever else of them `log_ratios` needs.

        `readings` has the shape (pixels, ...), and `zero` is each pixel's reading of no photon.
        """
        terms = np.empty((3 if self.read_noise else 1, *readings.shape), np.float32)
        rows = max(1, _IN_CACHE // readings[0].size)
        for block in (slice(first, first + rows) for first in range(0, len(readings), rows)):
            for term, values in zip(terms, self._terms(readings[block], zero[block]), strict=True):
                term[block] = values
        return list(terms)

    def _terms(self, readings: Array, zero: Array) -> list[Array]:
        photons = readings.clip(self.low, self.high).astype(np.float32, copy=False)
        photons -= zero.astype(np.float32).reshape(-1, *[1] * (readings.ndim - 1))
        photons /= self.gain
        if not self.read_noise:
            return [photons]
        shifted = photons - self.read_noise**2
        cells = (shifted / self.read_noise).clip(-_REACH, _REACH) * _FINENESS
        cells = (cells + (_REACH * _FINENESS + 0.5)).astype(np.intp)
        odds, excess = (table.take(cells) for table in _tables())
        charge = np.maximum(shifted, 0) + excess * self.read_noise
        return [photons, odds * self.read_noise, charge]

    def log_ratios(self, terms: Sequence[Array], base: Array, added: Sequence[Array]) -> Array:
        """Return ln p(reading | base + light) - ln p(reading | base), for each light that is added.

        `base` and the lights are in photons, and broadcast against the terms. The first axis of
        the result runs over the lights.
        """
        if not self.read_noise:
            return np.array([terms[0] * np.log1p(light / base) - light for light in added])
        without = _log_multiplied(terms[1], terms[2], base)
        return np.array([_log_multiplied(terms[1], terms[2], base + a) - without for a in added])


def _log_multiplied(odds: Array, charge: Array, photons: Array) -> Array:
    """Return the log density of a multiplied reading, over that of a reading of no photon.

    That is ln(1 + odds * m * S(charge * m)) - m for m photons, with S(t) = I1(2√t) / √t. The ratio
    I2 / I1 is replaced by Amos's bound, whose integral is closed.
    """
    root = np.sqrt(4 * charge * photons + 6.25)
    log_s = root - 2.5 - 1.5 * np.log(root / 4 + 0.375)
    return np.asarray(log_s + np.log(np.exp(-np.minimum(log_s, 60)) + odds * photons) - photons)


@cache
def _tables() -> tuple[Array, Array]:
    """Return, in read noises, the odds of one photon against none, and the mean of its charge.

    The charge is given less the reading itself, where that is above zero.
    """
    from scipy.special import erfcx

    z = np.linspace(-_REACH, _REACH, 2 * _REACH * _FINENESS + 1)
    odds = np.sqrt(np.pi / 2) * erfcx(-z / np.sqrt(2))
    return odds.astype(np.float32), (np.minimum(z, 0) + 1 / odds).astype(np.float32)

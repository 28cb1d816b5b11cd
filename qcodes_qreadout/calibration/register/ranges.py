"""The range of a sensor's readings, and the units in which they are fitted."""

import math
from dataclasses import replace

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats
from qcodes_qreadout.detection.register.pixels import Sensor
from qcodes_qreadout.detection.register.sites import Sites

_HIGHEST_BLACK = 2**17  # Times the largest swing of a pixel. That leaves 7 bits for the swing.


def _usual_ranges(readings: Array) -> Floats:
    """Return the ends of the middle 99 % of readings (pixels, ...), shape (2, pixels)."""
    some = readings.reshape(len(readings), -1)[:, :: max(1, readings[0].size // 2000)]
    return np.asarray(np.quantile(some, [0.005, 0.995], axis=1))


def sane_range(readings: Array) -> tuple[float, float]:
    """Return the range beyond which a reading is a cosmic ray or a fault."""
    low, high = _usual_ranges(readings)
    reach = 2 * float((high - low).max()) or 1.0
    return float(low.min()) - reach, float(high.max()) + reach


def normalise(readings: Array) -> tuple[float, float]:
    """Turn readings into `(readings - origin) / unit` in place, and return origin and unit.

    The fit sums them, and up to their cubes, in single precision. So they must be of a modest size.
    """
    low, high = _usual_ranges(readings)
    origin, swing = float(np.float32(np.median(low))), float((high - low).max())
    if abs(origin) > _HIGHEST_BLACK * swing > 0:
        raise ValueError(
            f"The readings lie near {origin:.3g}, and vary too little against that to be told apart"
            " in single precision. Subtract the black level from them first."
        )
    unit = 2.0 ** math.frexp(swing)[1]  # A power of two changes no digit.
    with np.errstate(over="ignore"):
        readings -= origin
        readings /= unit
    return origin, unit


def in_detector_units(model: Sites, origin: float, unit: float) -> Sites:
    """Return the model for the readings as they were before `normalise`."""
    own = model.sensor
    sensor = Sensor(
        own.gain * unit, own.read_noise, own.low * unit + origin, own.high * unit + origin
    )
    return replace(model, sensor=sensor, zero=model.zero * unit + origin)

"""Numbers that cannot under- or overflow: a mantissa, and a power of two held as a double."""

import math

import numpy as np

from qcodes_qreadout.kernels import lanes
from qcodes_qreadout.kernels.compiling import inlined
from qcodes_qreadout.kernels.lanes import Lanes, fma, if_less, maximum, splat

LN2 = math.log(2)
LOG2E = 1 / LN2

ZERO = -1e300
"""The exponent of zero. It absorbs whatever is added, yet differences of two are not NaN."""

_ROUNDER = 1.5 * 2.0**52 + 1023  # Adding this rounds, and leaves a biased exponent in the low bits.


def _exp2_series(degree: int) -> tuple[float, ...]:
    """Return a polynomial for (2**x - 1) / x on [-1/2, 1/2], highest power first."""
    nodes = np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1)) / 2
    return tuple(np.polyfit(nodes, np.expm1(nodes * LN2) / nodes, degree).tolist())


_QUICK = _exp2_series(7)  # Good to 2e-12.
_FULL = tuple(LN2**n / math.factorial(n) for n in range(13, 0, -1))
_ATANH = tuple(2 * LOG2E / n for n in range(21, 0, -2))


@inlined
def exp2(x: Lanes) -> Lanes:
    """Return 2**x to 2e-12, for x between -1000 and 1000. Beyond that the result is garbage."""
    rounded = x + _ROUNDER
    r = x - (rounded - _ROUNDER)
    r2, c = r * r, _QUICK
    odd = fma(fma(fma(c[1], r2, c[3]), r2, c[5]), r2, c[7])
    even = fma(fma(fma(c[0], r2, c[2]), r2, c[4]), r2, c[6])
    return fma(even, r2, fma(odd, r, 1.0)) * lanes.low_bits_to_exponent(rounded)


@inlined
def power_of_two(n: Lanes) -> Lanes:
    """Return 2**n for whole n <= 0. It stops at 2**-500, which no sum with 1 can notice."""
    return lanes.low_bits_to_exponent(maximum(n, -500.0) + _ROUNDER)


@inlined
def normalised(mantissa: Lanes, exponent: Lanes) -> tuple[Lanes, Lanes]:
    """Return the same non-negative number with its mantissa in [1, 2)."""
    biased = lanes.with_exponent_52(lanes.exponent_to_low_bits(mantissa))
    exponent = maximum(exponent + (biased - (2.0**52 + 1023)), ZERO)
    unit = lanes.with_exponent_0(lanes.clear_exponent(mantissa))
    return unit, if_less(0.0, mantissa, exponent, ZERO)


@inlined
def add(m1: Lanes, e1: Lanes, m2: Lanes, e2: Lanes) -> tuple[Lanes, Lanes]:
    """Return the sum of two wide numbers, not normalised."""
    top = maximum(e1, e2)
    return fma(m1, power_of_two(e1 - top), m2 * power_of_two(e2 - top)), top


@inlined
def from_log2(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return 2**x as a wide number, for any x."""
    x = maximum(x, ZERO)
    exponent = lanes.rint(x)
    r, series = x - exponent, splat(0.0)
    for coefficient in _FULL:
        series = fma(series, r, coefficient)
    return fma(series, r, 1.0), exponent


@inlined
def to_log(mantissa: Lanes, exponent: Lanes) -> Lanes:
    """Return the natural logarithm of a wide number."""
    m, e = normalised(mantissa, exponent)
    m, e = if_less(m, 1.4142, m, m * 0.5), if_less(m, 1.4142, e, e + 1.0)
    s, series = (m - 1.0) / (m + 1.0), splat(0.0)
    for coefficient in _ATANH:
        series = fma(series, s * s, coefficient)
    return if_less(e, ZERO / 2, -math.inf, fma(series, s, e) * LN2)

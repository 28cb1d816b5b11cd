"""Exponentials, logarithms, and numbers that cannot under- or overflow."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout.kernels.tracing.lanes import OPERATIONS, Lanes, Memory, Value, fused, loop

LN2 = math.log(2)
LOG2E = 1 / LN2

ZERO = -1e300
"""The exponent of zero. It absorbs whatever is added, yet differences of two are not NaN."""

FLOOR = {"f8": -900.0, "f4": -120.0}
"""`exp` returns no less than 2 to this power."""

_MOST_UNROLLED = 200


def _exp2_series(degree: int) -> tuple[float, ...]:
    """Return a polynomial for (2**x - 1) / x on [-1/2, 1/2], highest power first."""
    nodes = np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1)) / 2
    return tuple(np.polyfit(nodes, np.expm1(nodes * LN2) / nodes, degree).tolist())


_SERIES = {"f8": _exp2_series(7), "f4": _exp2_series(4)}  # Good to 2e-12 and to 2e-7.
_ATANH = tuple(2 * LOG2E / n for n in range(15, 0, -2))  # The series of a log, good to 2e-14.
_LAYOUTS = {"f8": (52, 1023), "f4": (23, 127)}  # The bits of a mantissa, and the exponent's bias.
# Adding these rounds, and leaves a biased exponent in the low bits.
_ROUNDERS = {kind: 1.5 * 2.0**bits + bias for kind, (bits, bias) in _LAYOUTS.items()}


def polynomial(coefficients: Sequence[float], x: Lanes) -> Lanes:
    """Return a polynomial's value. The highest power comes first."""
    return functools.reduce(lambda total, c: total * x + c, coefficients)


def _near_one(x: Lanes) -> Lanes:
    return polynomial((*_SERIES[x.kind], 1.0), x)


def _low_bits_as_exponent(x: Lanes) -> Lanes:
    return (x.view(f"i{x.kind[1]}") << _LAYOUTS[x.kind][0]).view(x.kind)


def _exp(x: Lanes) -> Lanes:
    """Return e**x. It keeps a NaN, stops at `FLOOR`, and is garbage where it would overflow."""
    held, rounder = np.maximum(FLOOR[x.kind] * LN2, x), _ROUNDERS[x.kind]
    rounded = fused(held, LOG2E, rounder)
    result = _near_one(fused(held, LOG2E, rounder - rounded)) * _low_bits_as_exponent(rounded)
    return Value(result.ir, (x, lambda g: g * result))


OPERATIONS[np.exp] = _exp
OPERATIONS[np.log] = lambda x: Value(Wide(x, 0.0).log().ir, (x, lambda g: g / x))


def power_of_two(n: Lanes, least: float = -500.0) -> Lanes:
    """Return 2**n for whole n. It stops at 2**least, which no sum with 1 can notice."""
    return _low_bits_as_exponent(np.maximum(n, least) + _ROUNDERS["f8"])


class Wide(NamedTuple):
    """A mantissa that is not far from 1, and a power of two held as a double."""

    mantissa: Lanes
    exponent: Lanes

    @classmethod
    def exp(cls, x: Lanes) -> "Wide":
        """Return e**x, for any x. NaN gives zero."""
        bits = np.maximum(x * LOG2E, ZERO)
        exponent = np.rint(bits)
        return cls(_near_one(bits - exponent), exponent)

    @classmethod
    def sum(cls, terms: Sequence["Wide"]) -> "Wide":
        """Return the sum, which is zero if there are no terms."""
        if len(terms) < 2:
            return terms[0] if terms else cls(1.0, ZERO)
        top = functools.reduce(np.maximum, (term.exponent for term in terms))
        return cls(sum(m * power_of_two(e - top) for m, e in terms), top)

    def times(self, other: "Wide") -> "Wide":
        """Return the product."""
        return Wide(self.mantissa * other.mantissa, self.exponent + other.exponent)

    def over(self, other: "Wide") -> Lanes:
        """Return the ratio to a number that is not much smaller, as a plain double."""
        gap = self.exponent - other.exponent
        return np.where(gap < ZERO / 2, 0.0, self.mantissa / other.mantissa * power_of_two(gap))

    def normalised(self) -> "Wide":
        """Return the same number with its mantissa in [1, 2)."""
        if not isinstance(self.mantissa, Value):
            return self
        kind = self.mantissa.kind
        (size, bias), bits = _LAYOUTS[kind], self.mantissa.view(f"i{kind[1]}")
        biased = ((bits >> size) | ((bias + size) << size)).view(kind)
        exponent = np.maximum(self.exponent + (biased - (2.0**size + bias)), ZERO)
        unit = ((bits & ((1 << size) - 1)) | (bias << size)).view(kind)
        return Wide(unit, np.where(self.mantissa > 0, exponent, ZERO))

    def log(self) -> Lanes:
        """Return the natural logarithm."""
        m, e = self.normalised()
        m, e = np.where(m < 1.4142, m, m * 0.5), np.where(m < 1.4142, e, e + 1)
        s = (m - 1) / (m + 1)
        series = polynomial(_ATANH if s.kind == "f8" else _ATANH[-5:], s * s)
        return np.where(e < ZERO / 2, -math.inf, (series * s + e) * LN2)


def from_logs(logs: Floats) -> Floats:
    """Return the mantissas and exponents of numbers given as logs, on a new last axis."""
    bits = np.maximum(logs * LOG2E, ZERO)
    exponents = np.rint(bits)
    return np.stack([np.exp2(bits - exponents), exponents], axis=-1)


def to_logs(mantissas: Floats, exponents: Floats) -> Floats:
    """Return the logs of wide numbers."""
    return np.where(exponents < ZERO / 2, -np.inf, np.log(mantissas) + exponents * LN2)


class Wides:
    """Wide numbers in memory, each as two items."""

    def __init__(self, memory: Memory) -> None:
        self.memory = memory

    @classmethod
    def local(cls, items: int, lanes: int = 8) -> "Wides":
        """Return room for so many, rounded up to whole tiles."""
        return cls(Memory.local(-(-items // 4) * 8, "f8", lanes))

    def shifted(self, items: Lanes) -> "Wides":
        """Return the numbers from one on."""
        return Wides(self.memory.shifted(2 * items))

    def __getitem__(self, item: Lanes) -> Wide:
        return Wide(self.memory[2 * item], self.memory[2 * item + 1])

    def __setitem__(self, item: Lanes, number: Wide) -> None:
        self.memory[2 * item], self.memory[2 * item + 1] = number


def sum_products(
    sums: Sequence[Sequence[tuple[int, int]]], left: Wides, right: Wides, out: Wides
) -> None:
    """Write `out[n] = sum(left[a] * right[b] for a, b in sums[n])`, not normalised."""
    pairs = [pair for terms in sums for pair in terms]
    if len(pairs) <= _MOST_UNROLLED:
        for n, terms in enumerate(sums):
            out[n] = Wide.sum([left[a].times(right[b]) for a, b in terms])
        return
    ends = Memory.of(np.cumsum([0, *map(len, sums)]).tolist())
    lefts, rights = (Memory.of(side) for side in zip(*pairs, strict=True))
    for n in loop(0, len(sums)):
        out[n] = Wide.sum([])
        for term in loop(ends[n], ends[n + 1]):
            out[n] = Wide.sum([out[n], left[lefts[term]].times(right[rights[term]])])

"""The front end's loop: scale, mix down and sum blocks of samples.

A block's I and Q are two dot products of its real numbers with weights. So here, unlike in the
filter's kernels, a vector holds successive numbers of one shot, and nothing is transposed.
"""

import functools
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util.arrays import Array
from qcodes_qreadout.kernels.tracing.lanes import (
    Lanes,
    Memory,
    joined,
    lane_of,
    loop,
    shuffled,
    spread,
    when,
)
from qcodes_qreadout.kernels.tracing.machine import CannotCompileError, Kernel
from qcodes_qreadout.kernels.tracing.tiles import readable

Complexes = NDArray[np.complex128]

_SHORT = 4  # Numbers in a vector. Short blocks would leave a wider one half empty.
_LONG = 16  # Long blocks use several registers, so that no addition waits for the one before.


def sum_blocks(
    values: Array,
    scale: float,
    weights: Complexes,
    size: int,
    filled: int,
    state: Complexes,
    iq: bool,
) -> Array:
    """Return the sums of `(scale * values + bias) * weights` over blocks of `size` samples.

    Args:
        values: Shape (shots, samples).
        scale: Multiplies the values.
        weights: Shape (samples,), or (1,) for all samples.
        size: Samples in a block.
        filled: Samples that the unfinished block already holds.
        state: Shape (shots, 2): each shot's bias, and the sum of its unfinished block, which
            is updated in place.
        iq: Whether the result is complex. Otherwise it is the real part.

    Returns:
        Shape (shots, blocks finished).
    """
    (values, kind), (shots, samples) = readable(values), values.shape
    parts, blocks = 1 + (values.dtype.kind == "c"), (filled + samples) // size
    try:
        kernel = _kernel(kind, parts, iq, size)
    except CannotCompileError:
        starts = np.maximum(np.arange(blocks + 1) * size - filled, 0)
        with np.errstate(invalid="ignore", over="ignore"):
            terms = (values.astype(complex) * scale + state[:, :1]) * weights
            sums = np.add.reduceat(np.pad(terms, ((0, 0), (0, 1))), starts, axis=1)
            sums[:, 0] += state[:, 1]
        state[:, 1] = sums[:, -1]
        return sums[:, :-1] if iq else sums[:, :-1].real
    # Room for the kernel's own layout of the weights. It reads whole vectors, and so past the end.
    crossed = np.zeros((2, samples * parts + _SHORT))
    of_bias = np.empty((blocks + 1, parts), complex)
    out = np.empty((shots, blocks), complex if iq else float)
    addresses = (array.ctypes.data for array in (values, weights, crossed, of_bias, state, out))
    strides = values.strides[0], crossed.strides[0], out.strides[0]
    kernel(*addresses, *strides, shots, samples, len(weights) - 1, blocks, filled, scale)
    return out


def _folded(numbers: Lanes, width: int) -> Lanes:
    """Add a vector's halves until `width` numbers are left."""
    while (half := numbers.lanes // 2) >= width:
        low, high = (shuffled(numbers, numbers, range(at, at + half)) for at in (0, half))
        numbers = low + high
    return numbers


class _DotProducts:
    """Traces the sums of one shot's real numbers times their weights.

    The weights are *crossed*: one row has them for I, Q, I, Q and so on, and the other for
    Q, I, Q, I. Adding up the lanes then takes fewer shuffles than with a row for each.
    """

    def __init__(
        self, numbers: Memory, kind: str, row: Callable[[Lanes], Memory], iq: bool
    ) -> None:
        """`row(n)` is the row that has I's weight for number `n`."""
        self._numbers, self._kind, self._row, self._iq = numbers, kind, row, iq

    def _add(self, sums: Memory, width: int, first: Lanes, offset: Lanes, count: int) -> None:
        """Add `count` numbers, from an even `offset` past `first` on. No more are read."""
        source = self._numbers.shifted(first + offset)
        if count == width:
            numbers = source.shifted(0, self._kind, width)[0]
        else:
            zero = spread(0, self._kind, 1)
            numbers = joined([source[k] if k < count else zero for k in range(width)])
        for n in range(1 + self._iq):
            weights = self._row(first + n).shifted(first + offset, "f8", width)[0]
            sums[n] += numbers.astype("f8") * weights

    def over(self, first: Lanes, count: Lanes) -> Lanes:
        """Return I and Q side by side, or I twice. A plain `count` gives faster code."""
        known = isinstance(count, int)
        sums, done = Memory.local(2, "f8", _SHORT), 0
        sums[0] = sums[1] = -0.0  # Unlike 0.0, this is optimised away.
        if not known or count >= 2 * _LONG:
            many, done = Memory.local(2, "f8", _LONG), count & -_LONG
            many[0] = many[1] = 0.0
            for offset in loop(0, done, _LONG):
                self._add(many, _LONG, first, offset, _LONG)
            sums[0], sums[1] = _folded(many[0], _SHORT), _folded(many[1], _SHORT)
        if known:
            for offset in range(done, count, _SHORT):
                self._add(sums, _SHORT, first, offset, min(_SHORT, count - offset))
        else:
            for offset in loop(done, count):
                self._add(sums, _SHORT, first + offset, 0, 1)
        if self._iq:
            return _folded(sums[0] + shuffled(sums[1], sums[1], [1, 0, 3, 2]), 2)
        pair = _folded(sums[0], 2)
        return pair + shuffled(pair, pair, [1, 0])


@functools.cache
def _kernel(kind: str, parts: int, iq: bool, size: int) -> Kernel:
    """Compile for blocks of `size` samples, each of which is `parts` real numbers."""

    def write(
        values: Lanes, weights: Lanes, crossed: Lanes, of_bias: Lanes, state: Lanes, out: Lanes,
        stride: Lanes, crossed_stride: Lanes, out_stride: Lanes, shots: Lanes, samples: Lanes,
        last_weight: Lanes, blocks: Lanes, filled: Lanes, scale: Lanes,
    ) -> None:  # fmt: skip
        def row(n: Lanes) -> Memory:
            return Memory(crossed + (n & 1) * crossed_stride, "f8")

        def bias_weights(block: Lanes) -> Memory:
            return Memory(of_bias, "f8", 2).shifted(block * parts)

        def lay_out(block: Lanes) -> None:
            """Write a block's crossed weights, and their sums, which multiply the bias."""
            sums, first = Memory.local(parts, "f8", 2), block * size - filled
            for part in range(parts):
                sums[part] = 0.0
            for sample in loop(np.maximum(first, 0), np.minimum(first + size, samples)):
                weight = Memory(weights, "f8").shifted(2 * np.minimum(sample, last_weight))
                # An imaginary part counts i times as much as a real one.
                for part, (i, q) in enumerate(
                    [(weight[0], weight[1]), (-weight[1], weight[0])][:parts]
                ):
                    n = sample * parts + part
                    row(n)[n], row(n + 1)[n] = scale * i, scale * (q if iq else i)
                    sums[part] += joined([i, q])
            for part in range(parts):
                bias_weights(block)[part] = sums[part]

        def sum_shot(shot: Lanes) -> None:
            products = _DotProducts(Memory(values + shot * stride, kind), kind, row, iq)
            saved = Memory(state + 32 * shot, "f8")
            bias, unfinished = [saved[part] for part in range(parts)], saved.shifted(2, "f8", 2)
            results = Memory(out + shot * out_stride, "f8", 1 + iq)

            def total(block: Lanes, first: Lanes, count: Lanes) -> Lanes:
                shifts = (bias[part] * bias_weights(block)[part] for part in range(parts))
                return sum(shifts, products.over(first * parts, count * parts))

            def put(block: Lanes, pair: Lanes) -> None:
                results[block] = pair if iq else lane_of(pair, 0)

            unfinished[0] += total(0, 0, np.minimum(size - filled, samples))
            with when(blocks > 0):
                put(0, unfinished[0])
                for block in loop(1, blocks):
                    put(block, total(block, block * size - filled, size))
                first = blocks * size - filled
                unfinished[0] = total(blocks, first, samples - first)

        for block in loop(0, blocks + 1):
            lay_out(block)
        for shot in loop(0, shots):
            sum_shot(shot)

    return Kernel(write, "q" * 14 + "d")

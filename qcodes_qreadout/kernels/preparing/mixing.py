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

    def _one(self, n: Lanes) -> Lanes:
        """Return number `n`'s terms of I and Q."""
        return self._numbers[n].astype("f8") * joined([self._row(n)[n], self._row(n + 1)[n]])

    def _long_runs(self, first: Lanes, count: Lanes) -> list[Lanes]:
        """Return both rows' sums as short vectors. `count` is a multiple of `_LONG`."""
        sums = Memory.local(2, "f8", _LONG)
        sums[0] = sums[1] = 0.0
        for offset in loop(0, count, _LONG):
            self._add(sums, _LONG, first, offset, _LONG)
        return [_folded(sums[n], _SHORT) for n in range(2)]

    def _pair(self, one: Lanes, other: Lanes) -> Lanes:
        """Return I and Q side by side, or I twice, from both rows' sums."""
        if not self._iq:
            one = other = _folded(one, 2)
        return _folded(one + shuffled(other, other, [k ^ 1 for k in range(other.lanes)]), 2)

    def over_block(self, first: Lanes, count: int) -> Lanes:
        """Return the pair for some numbers, in code that is unrolled for their count."""
        if count == 1:
            return self._one(first)
        width, done = 2 if count == 2 else _SHORT, 0
        sums = Memory.local(2, "f8", width)
        sums[0] = sums[1] = -0.0  # Unlike 0.0, this is optimised away.
        if count >= 2 * _LONG:
            done = count & -_LONG
            sums[0], sums[1] = self._long_runs(first, done)
        for offset in range(done, count, width):
            self._add(sums, width, first, offset, min(width, count - offset))
        return self._pair(sums[0], sums[1])

    def over_part(self, first: Lanes, count: Lanes) -> Lanes:
        """Do the same for a count that is known only when the kernel runs."""
        pair, done = Memory.local(1, "f8", 2), count & -_LONG
        pair[0] = self._pair(*self._long_runs(first, done))
        for n in loop(first + done, first + count):
            pair[0] += self._one(n)
        return pair[0]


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
                over = products.over_block if isinstance(count, int) else products.over_part
                return sum(shifts, over(first * parts, count * parts))

            def put(block: Lanes, pair: Lanes) -> None:
                results[block] = pair if iq else lane_of(pair, 0)

            # The first block may have begun in an earlier call, and the last is left unfinished.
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

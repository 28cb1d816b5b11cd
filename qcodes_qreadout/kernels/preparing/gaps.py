"""Time tags spelt as symbols, so that the table kernel can take them.

Symbol 0 is a photon. A gap between events is counted in ticks, and written in base 2**bits:
the digit d in place p is symbol `p * 2**bits + d`, and zero digits are left out.
"""

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util.arrays import Floats, Integers
from qcodes_qreadout.kernels.scalar import compiled

TICK_BITS = 56
"""One gap's digits span this many bits. A longer gap repeats its largest step."""


@compiled
def first_from(times: Floats, lows: Integers, highs: Integers, limit: float, out: Integers) -> None:
    """Write, for each sorted `times[low:high]`, the index of its first time at or after `limit`."""
    for shot in range(len(lows)):
        low, high = lows[shot], highs[shot]
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if times[middle] < limit else (low, middle)
        out[shot] = low


def spell(
    times: Floats,
    lows: Integers,
    highs: Integers,
    span: tuple[float, float],
    tick: float,
    bits: int,
    stride_bits: int,
    timed: bool,
) -> tuple[NDArray[np.int32], Integers, Floats]:
    """Spell the photons `times[low:high]` of each shot, and the gaps around them.

    Args:
        times: Shape (photons,), in s.
        lows: Shape (shots,).
        highs: Shape (shots,).
        span: When the first gap starts and the last one ends, in s.
        tick: The unit of a gap in s.
        bits: Bits in a digit.
        stride_bits: No symbol lasts longer than 2**stride_bits ticks; below `TICK_BITS`.
        timed: Whether to return when each symbol ends.

    Returns:
        The symbols of all shots end to end; where each shot's begin, shape (shots + 1,); and
        when each symbol ends, in s, or nothing.
    """
    strides = int((span[1] - span[0]) / tick / 2.0**stride_bits) + 1
    events = int((highs - lows).sum()) + len(lows)
    room = events * (stride_bits // bits + 2) + len(lows) * strides + TICK_BITS
    symbols, offsets = np.empty(room, np.int32), np.zeros(len(lows) + 1, np.int64)
    ends = np.empty(room if timed else 0)
    _spell(times, lows, highs, *span, tick, bits, stride_bits, symbols, offsets, ends)
    return symbols, offsets, ends


@compiled
def _spell(
    times: Floats, lows: Integers, highs: Integers, start: float, stop: float, tick: float,
    bits: int, stride_bits: int, symbols: NDArray[np.int32], offsets: Integers, ends: Floats,
) -> None:  # fmt: skip
    timed, stride, rate = len(ends) > 0, 2.0**stride_bits, 1 / tick
    stride_symbol = (stride_bits // bits << bits) + (1 << stride_bits % bits)
    used = np.uint64(0)
    for shot in range(len(lows)):
        now = start
        for photon in range(lows[shot], highs[shot] + 1):
            event = min(max(times[photon], now), stop) if photon < highs[shot] else stop
            gap = (event - now) * rate
            while gap >= stride:
                gap, now = gap - stride, now + stride * tick
                symbols[used] = stride_symbol
                if timed:
                    ends[used] = min(now, event)
                used += np.uint64(1)
            ticks = int(gap + 0.5)
            for place in range(stride_bits // bits, -1, -1):
                digit = (ticks >> place * bits) & ((1 << bits) - 1)
                symbols[used] = (place << bits) + digit
                if timed:
                    now += (digit << place * bits) * tick
                    ends[used] = min(now, event)
                used += np.uint64(digit > 0)
            now = event
            if photon < highs[shot]:
                symbols[used] = 0
                if timed:
                    ends[used] = event
                used += np.uint64(1)
        offsets[shot + 1] = used

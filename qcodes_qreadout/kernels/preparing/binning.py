"""Sorting samples into bins, as `np.searchsorted` does, but several times as fast.

An even grid of *cells* lies over the bins' edges. A sample's cell says which edges lie in lower
cells, and so below it. It is then compared with those in its own cell: seldom more than one.
"""

import functools
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util.arrays import Array, Floats
from qcodes_qreadout.kernels.tracing.lanes import Lanes, Memory, joined, lane_of, loop, spread
from qcodes_qreadout.kernels.tracing.machine import CannotCompileError, Kernel
from qcodes_qreadout.kernels.tracing.tiles import readable

_LAST_CELL = 4095
_WIDTH = 8  # Successive samples in a vector.
_ROUNDER = 2.0**52  # Adding this rounds a number, and leaves it in the low bits.


class _Grid(NamedTuple):
    start: float
    cells_per_unit: float
    below: NDArray[np.int32]  # For each cell, how many edges lie in lower ones.
    edges: Floats  # With infinities after them, as far as a search can reach.
    halvings: int  # So many comparisons search the fullest cell.


@functools.lru_cache(maxsize=16)
def _grid(edges: tuple[float, ...]) -> _Grid:
    start, width = edges[0], edges[-1] - edges[0]
    cells_per_unit = _LAST_CELL / width if 1e-300 < width < np.inf else 1.0
    # This rounds just as the kernel does, so the lower cell always holds the lower number.
    cells = np.rint(((np.array(edges) - start) * cells_per_unit).clip(0, _LAST_CELL))
    below = np.searchsorted(cells, np.arange(_LAST_CELL + 2)).astype(np.int32)
    halvings = int(np.diff(below).max()).bit_length()
    padded = np.append(edges, np.full(1 << halvings, np.inf))
    return _Grid(start, cells_per_unit, below, padded, halvings)


def bins(values: Array, scale: float, offset: float, edges: tuple[float, ...]) -> NDArray[np.int32]:
    """Return how many of the rising edges each `scale * value + offset` reaches.

    The values are real, of shape (shots, samples). The result is -1 where that is not finite.
    """
    (values, kind), grid = readable(values), _grid(edges)
    try:
        kernel = _kernel(kind, grid.halvings)
    except CannotCompileError:
        with np.errstate(invalid="ignore", over="ignore"):
            signal = values.astype(float) * scale + offset
        found = np.where(np.isfinite(signal), np.searchsorted(edges, signal, "right"), -1)
        return found.astype(np.int32, order="C")
    out = np.empty(values.shape, np.int32)
    addresses = (array.ctypes.data for array in (values, grid.below, grid.edges, out))
    kernel(*addresses, values.strides[0], *out.shape, scale, offset, *grid[:2])
    return out


def _looked_up(table: Memory, places: Lanes) -> Lanes:
    return joined([table[lane_of(places, lane).astype("i8")] for lane in range(_WIDTH)])


@functools.cache
def _kernel(kind: str, halvings: int) -> Kernel:
    def write(
        values: Lanes, below: Lanes, edges: Lanes, out: Lanes, stride: Lanes, shots: Lanes,
        samples: Lanes, scale: Lanes, offset: Lanes, start: Lanes, cells_per_unit: Lanes,
    ) -> None:  # fmt: skip
        def bins_of(numbers: Lanes) -> Lanes:
            # The maximum changes nothing, but keeps the product from fusing with the sum. That
            # would round otherwise than NumPy does, and move a sample that lies on an edge.
            signal = np.maximum(start - np.inf, numbers.astype("f8") * scale) + offset
            cells = np.minimum(np.maximum((signal - start) * cells_per_unit, 0.0), _LAST_CELL)
            found = _looked_up(Memory(below, "i4"), (cells + _ROUNDER).view("i8") & _LAST_CELL)
            for step in (1 << n for n in reversed(range(halvings))):
                edge = _looked_up(Memory(edges, "f8").shifted(step - 1), found)
                found = np.where(signal >= edge, found + step, found)
            return np.where(abs(signal) < np.inf, found, -1)

        whole = samples & -_WIDTH
        for shot in loop(0, shots):
            row = Memory(values + shot * stride, kind)
            results = Memory(out, "i4").shifted(shot * samples)
            for k in loop(0, whole, _WIDTH):
                results.shifted(k, "i4", _WIDTH)[0] = bins_of(row.shifted(k, kind, _WIDTH)[0])
            for k in loop(whole, samples):
                results[k] = lane_of(bins_of(spread(row[k], kind, _WIDTH)), 0)

    return Kernel(write, "qqqqqqqdddd")

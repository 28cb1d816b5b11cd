"""Moving numbers between rows of arrays and lanes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numpy.typing import NDArray

from qcodes_qreadout.kernels.compiling import helper, inlined
from qcodes_qreadout.kernels.lanes import (
    DOUBLES,
    INDEX,
    LANES,
    Pointer,
    doubles_at,
    primitive,
    shuffle,
    store,
)

Floats = NDArray[np.float64]
Bytes = NDArray[np.uint8]

STAGING = 2 * LANES
"""Slots of scratch space that `load_columns` needs."""

# Types that are read in place, each with the bytes of one real number in it.
_WIDTHS = {np.dtype(t): w for t, w in (("f8", 8), ("c16", 8), ("f4", 4), ("c8", 4), ("i2", 2))}


def as_bytes(values: NDArray[Any]) -> tuple[NDArray[np.uint8], int]:
    """Return a 2-D array as kernels read it: rows of bytes, and the bytes in each number.

    The width tells the type: float64, float32 or int16. Complex numbers are pairs. Any other
    type or layout is converted without loss, so pass a piece of modest size.
    """
    if values.dtype not in _WIDTHS or values.strides[1] != values.itemsize:
        narrowest = np.promote_types(values.dtype, np.int16)
        if narrowest not in _WIDTHS:
            small = np.can_cast(values.dtype, np.float32)
            narrowest = np.dtype("f4" if small else "c16" if narrowest.kind == "c" else "f8")
        values = np.array(values, narrowest, order="C")
    raw = values.view(np.uint8)
    raw.setflags(write=False)
    return raw, _WIDTHS[values.dtype]


def _transposer(element: Any) -> Callable[..., None]:
    """Make `f(addresses, offset, out)`: eight numbers from each of eight rows become slots."""
    row_type = ir.VectorType(element, LANES)
    word = ir.IntType(64)

    def emit(builder: Any, addresses: Any, offset: Any, out: Any) -> None:
        addresses = builder.bitcast(addresses, word.as_pointer())
        rows = []
        for lane in range(LANES):
            start = builder.add(builder.load(builder.gep(addresses, [INDEX(lane)])), offset)
            row = builder.load(builder.inttoptr(start, row_type.as_pointer()), align=1)
            if isinstance(element, ir.IntType):
                row = builder.sitofp(row, ir.VectorType(ir.FloatType(), LANES))
            rows.append(row)
        for step in (1, 2, 4):  # Swap the off-diagonal blocks of each size.
            low = [k + LANES - step if k & step else k for k in range(LANES)]
            high = [k + step for k in low]
            for i in (i for i in range(LANES) if not i & step):
                pair = rows[i], rows[i + step]
                rows[i], rows[i + step] = (shuffle(builder, *pair, p) for p in (low, high))
        slots = builder.bitcast(out, DOUBLES.as_pointer())
        for k, column in enumerate(rows):
            doubles = column if column.type == DOUBLES else builder.fpext(column, DOUBLES)
            builder.store(doubles, builder.gep(slots, [INDEX(k)]), align=8)

    return primitive(types.void, emit)


transpose = _transposer(ir.DoubleType())
_transpose_float32 = _transposer(ir.FloatType())
_transpose_int16 = _transposer(ir.IntType(16))

words_at = primitive(
    types.CPointer(types.int64), lambda b, at: b.inttoptr(at, ir.IntType(64).as_pointer())
)
_bytes_at = primitive(
    types.CPointer(types.uint8), lambda b, at: b.inttoptr(at, ir.IntType(8).as_pointer())
)


def _emit_prefetch(builder: Any, address: Any) -> None:
    pointer = builder.inttoptr(address, ir.IntType(8).as_pointer())
    signature = ir.FunctionType(ir.VoidType(), [pointer.type, INDEX, INDEX, INDEX])
    function = cgutils.get_or_insert_function(builder.module, signature, "llvm.prefetch.p0")
    builder.call(function, [pointer, INDEX(0), INDEX(2), INDEX(1)])


_prefetch = primitive(types.void, _emit_prefetch)  # Only a hint: any address is harmless.


@inlined
def aligned(scratch: Floats) -> int:
    """Return the address of the first whole slot of `scratch`."""
    return (int(np.int64(scratch.ctypes.data)) + 63) // 64 * 64


@inlined
def _load_tiles(addresses: Pointer, width: int, tiles: int, out: int) -> None:
    for tile in range(tiles):
        offset, slots = tile * LANES * width, doubles_at(out + tile * LANES * 64)
        if width == 4:
            _transpose_float32(addresses, offset, slots)
        elif width == 2:
            _transpose_int16(addresses, offset, slots)
        else:
            transpose(addresses, offset, slots)


@helper
def load_columns(
    first: int, stride: int, rows: int, width: int, columns: int, out: int, staging: int
) -> None:
    """Fill slots from address `out` with columns of up to eight rows; the last row repeats.

    Args:
        first: Address of the first number of the first row.
        stride: Bytes from one row to the next.
        rows: How many rows there are.
        width: Bytes in a number, as `as_bytes` gives it.
        columns: How many numbers to read from each row. Up to seven more slots are written.
        out: Address of the slots.
        staging: Address of `STAGING` spare slots.
    """
    addresses = words_at(staging)
    for lane in range(LANES):
        addresses[lane] = first + min(lane, rows - 1) * stride
    tiles = columns // LANES
    _load_tiles(addresses, width, tiles, out)
    for lane in range(LANES):  # Processors do not foresee eight short runs at once.
        for byte in range(columns * width, 2 * columns * width, 64):
            _prefetch(addresses[lane] + byte + 63)
    if columns % LANES:  # Copy the ragged end, so as never to read past the array.
        for lane in range(LANES):
            copy = staging + 64 * (1 + lane)
            source, target = _bytes_at(addresses[lane] + tiles * LANES * width), _bytes_at(copy)
            store(doubles_at(copy), np.int64(0), 0.0)
            for byte in range(columns % LANES * width):
                target[byte] = source[byte]
            addresses[lane] = copy
        _load_tiles(addresses, width, np.int64(1), out + tiles * LANES * 64)


@inlined
def gather(source: Pointer, stride: int, rows: int, columns: int, slots: Pointer) -> None:
    """Fill one slot for each column from up to eight rows of doubles; the last row repeats."""
    for lane in range(LANES):
        for column in range(columns):
            slots[column * LANES + lane] = source[min(lane, rows - 1) * stride + column]


@inlined
def scatter(slots: Pointer, target: Pointer, stride: int, rows: int, columns: int) -> None:
    """Write one slot to each column of up to eight rows of doubles."""
    for lane in range(rows):
        for column in range(columns):
            target[lane * stride + column] = slots[column * LANES + lane]

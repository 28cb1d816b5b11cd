"""NumPy formulas that treat every step of every shot alike, run as one loop without the GIL.

A formula takes arrays of shape (..., steps, shots), and may index and reduce their leading axes.
It is traced on arrays of stand-ins that have one step and one shot. So it may use only what
`tracing` knows, and must allow for how `np.exp`, `np.log` and `np.maximum` differ there.
"""

import contextlib
import functools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats
from qcodes_qreadout.kernels.tracing import wide
from qcodes_qreadout.kernels.tracing.lanes import OPERATIONS, Lanes, Memory, loop, spread
from qcodes_qreadout.kernels.tracing.machine import CannotCompileError, Kernel
from qcodes_qreadout.kernels.tracing.tiles import columns

_LANES = 8
_MOST_UNROLLED = 256  # With more numbers for each step, compiling would take seconds.


def log_sum(logs: Floats) -> Floats:
    """Return the log of the sum of the exponentials along the first axis, within a formula."""
    if len(logs) == 1:
        return logs.squeeze(0)
    top = np.maximum(logs.max(axis=0), wide.ZERO)
    total: Floats = np.exp(logs - top).sum(axis=0)
    return np.where(top > wide.ZERO, top + np.log(total), -np.inf) + 0 * total  # Keeps a NaN.


def fill(
    out: Sequence[Array], formula: Callable[..., Floats], settings: Hashable,
    reports: Sequence[Floats], tables: Sequence[Floats] = (),
) -> None:  # fmt: skip
    """Write `formula(settings, reports, *tables)` into `out`, transposed.

    Args:
        out: Arrays of shape (shots, steps), all real or all complex, in double precision.
        formula: Returns shape (len(out), steps, shots). For complex arrays, one more axis comes
            first, with the real and the imaginary part.
        settings: What else the formula depends on. Each value has a kernel of its own.
        reports: Arrays of shape (..., steps, shots).
        tables: What all shots share, in arrays of shape (..., steps or 1, 1).
    """
    (shots, steps), parts = out[0].shape, 1 + (out[0].dtype.kind == "c")
    inputs = [*reports, *tables]
    assert all(row.shape == (shots, steps) and row.itemsize == 8 * parts for row in out)
    assert all(report.shape[-2:] == (steps, shots) for report in reports)
    assert all(table.shape[-2:] in ((steps, 1), (1, 1)) for table in tables)
    assert all(array.dtype == float for array in inputs)
    if not shots or not steps:
        return None
    shapes = tuple(array.shape[:-2] for array in inputs)
    if sum(map(math.prod, shapes)) <= _MOST_UNROLLED:
        with contextlib.suppress(CannotCompileError):
            kernel = _kernel(formula, settings, shapes, len(reports), len(out), parts)
            return _call(kernel, out, [*map(_side_by_side, reports), *tables])
    with np.errstate(all="ignore"):
        result = formula(settings, [np.ascontiguousarray(own) for own in reports], *tables)
    for row, *own in zip(out, *result.reshape(parts, len(out), steps, shots), strict=True):
        for target, part in zip((row.real, row.imag) if parts > 1 else (row,), own, strict=True):
            target[:] = part.T
    return None


def _side_by_side(report: Floats) -> Floats:
    """Return a report whose shots are adjacent and fill the lanes. The last one may repeat."""
    if report.shape[-1] >= _LANES and report.strides[-1] == 8:
        return report
    shots = np.arange(max(report.shape[-1], _LANES)).clip(max=report.shape[-1] - 1)
    return np.ascontiguousarray(report[..., shots])


def _call(kernel: Kernel, out: Sequence[Array], inputs: Sequence[Floats]) -> None:
    arguments = list(out[0].shape)
    for row in out:
        assert row.shape[1] == 1 or row.strides[1] == row.itemsize
        arguments += row.ctypes.data, row.strides[0]
    for array in inputs:
        *leading, step, _ = array.strides
        arguments += array.ctypes.data, step * (array.shape[-2] > 1), *leading
    kernel(*arguments)


class _StandIns(np.ndarray[Any, Any]):
    """An array of stand-ins, to each of which NumPy's functions are applied in turn."""

    def __array_ufunc__(self, ufunc: Any, method: Any, *inputs: Any, **options: Any) -> Any:
        each = np.frompyfunc(OPERATIONS[ufunc], len(inputs) + (method == "reduce"), 1)
        with np.errstate(all="ignore"):
            return getattr(each, method)(*map(np.asarray, inputs), **options).view(_StandIns)

    def __array_function__(self, function: Any, types: Any, operands: Any, options: Any) -> Any:
        if function in OPERATIONS:
            return self.__array_ufunc__(function, "__call__", *operands)
        return super().__array_function__(function, types, operands, options).view(_StandIns)


class _Input:
    """An array as a kernel is given it: its address, a step's stride, and the leading strides."""

    def __init__(self, shape: tuple[int, ...], lanes: int, arguments: Iterator[Lanes]) -> None:
        self._shape, self._lanes = shape, lanes
        self._address, self._step = next(arguments), next(arguments)
        strides = [next(arguments) for _ in shape]
        self._offsets = {
            index: sum(n * stride for n, stride in zip(index, strides, strict=True) if n)
            for index in np.ndindex(shape)
        }

    def read(self, step: Lanes, shot: Lanes) -> _StandIns:
        """Return one step of the shots from `shot` on, shape (..., 1, 1)."""
        start = self._address + step * self._step + (8 * shot if self._lanes > 1 else 0)
        numbers = np.empty((*self._shape, 1, 1), object)
        for index, offset in self._offsets.items():
            numbers[*index, 0, 0] = spread(
                Memory(start + offset, "f8", self._lanes)[0], "f8", _LANES
            )
        return numbers.view(_StandIns)


def _write_rows(block: Memory, count: Lanes, rows: list[Memory]) -> None:
    """Copy the first `count` items of a block, each lane to its row."""
    whole = count & -_LANES
    for n in loop(0, whole, _LANES):
        square = [block.shifted(n + k, "f8") for k in range(_LANES)]
        for lane in range(0, _LANES, 2):
            for row, numbers in zip(rows[lane:], columns(square, lane, "f8"), strict=False):
                row.shifted(n, "f8", _LANES)[0] = numbers
    for n in loop(whole, count):
        for lane, row in enumerate(rows):
            row[n] = block.shifted(n, "f8")[lane]


@functools.lru_cache(maxsize=64)
def _kernel(
    formula: Callable[..., Floats], settings: Hashable, shapes: tuple[tuple[int, ...], ...],
    reports: int, outputs: int, parts: int,
) -> Kernel:  # fmt: skip
    # Steps that are worked out before they are written. They wait on the stack.
    size = 32 if outputs <= 16 else _LANES

    def write(shots: Lanes, steps: Lanes, *others: Lanes) -> None:
        arguments, targets = iter(others), Memory.local(2 * outputs, "i8")
        for n in range(2 * outputs):
            targets[n] = next(arguments)
        inputs = [
            _Input(shape, _LANES if n < reports else 1, arguments) for n, shape in enumerate(shapes)
        ]
        block = Memory.local(outputs * size * parts, "f8", _LANES)
        for nominal in loop(0, shots, _LANES):
            # The last shots overlap those before them, so that nothing is read past the end.
            shot = np.maximum(np.minimum(nominal, shots - _LANES), 0)
            for first in loop(0, steps, size):
                count = np.minimum(size, steps - first)
                for k in loop(0, count):
                    own = [array.read(first + k, shot) for array in inputs]
                    result = formula(settings, own[:reports], *own[reports:])
                    for (part, n), number in np.ndenumerate(result.reshape(parts, outputs)):
                        block[(n * size + k) * parts + part] = number
                for n in loop(0, outputs):
                    start, stride = targets[2 * n] + 8 * parts * first, targets[2 * n + 1]
                    rows = [
                        Memory(start + np.minimum(shot + lane, shots - 1) * stride, "f8")
                        for lane in range(_LANES)
                    ]
                    _write_rows(block.shifted(n * size * parts), count * parts, rows)

    return Kernel(write, "q" * (2 + 2 * outputs + sum(2 + len(shape) for shape in shapes)))

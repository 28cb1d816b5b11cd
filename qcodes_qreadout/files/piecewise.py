"""Arrays that stay in their file until a piece is asked for."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Box = tuple[slice, ...]
"""For each axis, a slice with its start and stop spelt out and no step."""

SMALL = 16 << 20
"""Arrays of up to so many bytes are simply loaded."""


@dataclass(frozen=True, eq=False, repr=False)
class Piecewise:
    """A read-only array. It holds no open file, so threads and other processes can share it.

    Args:
        shape: As for NumPy.
        dtype: As for NumPy.
        fetch: Returns the values in a box.
        mapped: Whether `fetch` returns views, so that fetching everything costs no memory.
        portable: Whether a pickle holds only the file's path, and none of the values.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    fetch: Callable[[Box], NDArray[Any]]
    mapped: bool = False
    portable: bool = True
    chunks = None  # Marks a lazy array, for `Traces` and `Counts`.

    @classmethod
    def of(cls, array: NDArray[Any]) -> "Piecewise":
        """Wrap an array that is at hand."""
        return cls(array.shape, array.dtype, array.__getitem__, mapped=True, portable=False)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * self.dtype.itemsize

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<{self.dtype} {self.shape}, read from its file in pieces>"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.array(self[()], dtype, copy=copy or None)

    def __getitem__(self, key: Any) -> NDArray[Any]:
        keys = key if isinstance(key, tuple) else (key,)
        if len(keys) > self.ndim or any(k is None or k is Ellipsis for k in keys):
            return np.asarray(self[()][key])
        keys += (slice(None),) * (self.ndim - len(keys))
        spans = [_span(k, size) for k, size in zip(keys, self.shape, strict=True)]
        box, inner = tuple(span[0] for span in spans), tuple(span[1] for span in spans)
        shape = [_length(side) for side in box]
        return np.asarray((self.fetch(box) if all(shape) else np.empty(shape, self.dtype))[inner])

    def transposed(self) -> "Piecewise":
        """Return the array with its axes in reverse."""
        return replace(self, shape=self.shape[::-1], fetch=partial(_transposed, self))

    def item(self, index: int) -> "Piecewise":
        """Return what lies at `index` of the first axis."""
        return replace(self, shape=self.shape[1:], fetch=partial(_item, self, index))

    def as_rows(self) -> "Piecewise":
        """Return shape (rows, last axis)."""
        if self.ndim == 2:
            return self
        shape, mapped = (math.prod(self.shape[:-1]), self.shape[-1]), self.mapped and self.ndim < 2
        return replace(self, shape=shape, fetch=partial(_rows, self), mapped=mapped)

    def cut(self, samples: int) -> "Piecewise":
        """Return each row cut into shots of so many samples, without an incomplete last one."""
        shape, mapped = (len(self) * (self.shape[1] // samples), samples), len(self) == 1
        fetch = partial(_cut, self, samples)
        return replace(self, shape=shape, fetch=fetch, mapped=self.mapped and mapped)

    def converted(self, convert: Callable[..., NDArray[Any]], *others: "Piecewise") -> "Piecewise":
        """Return `convert(self, *others)`, which must act element by element, and pickle."""
        parts = self, *others
        dtype = convert(*(np.empty(0, part.dtype) for part in parts)).dtype
        portable = all(part.portable for part in parts)
        return Piecewise(self.shape, dtype, partial(_converted, convert, parts), portable=portable)


def joined(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[Any]:
    """Return `real + 1j * imaginary`, in the least precision that holds both."""
    values = real.astype(np.result_type(real, imaginary, np.complex64))
    values.imag = imaginary
    return values


def _length(side: slice) -> int:
    return int(side.stop - side.start)


def _span(key: Any, size: int) -> tuple[slice, Any]:
    """Return the stretch of an axis that `key` touches, and the key within that stretch."""
    if isinstance(key, slice):
        picked = range(size)[key]
        low, high = sorted((picked[0], picked[-1])) if picked else (0, -1)
        return slice(low, high + 1), slice(None, None, picked.step)
    if isinstance(key, int | np.integer):
        return slice(index := range(size)[key], index + 1), 0
    indices = np.arange(size)[key]
    low, high = (int(indices.min()), int(indices.max())) if indices.size else (0, -1)
    return slice(low, high + 1), indices - low


def _transposed(whole: Piecewise, box: Box) -> NDArray[Any]:
    return whole.fetch(box[::-1]).T


def _item(whole: Piecewise, index: int, box: Box) -> NDArray[Any]:
    return whole[index, *box]


def _converted(
    convert: Callable[..., NDArray[Any]], parts: tuple[Piecewise, ...], box: Box
) -> NDArray[Any]:
    return convert(*(part.fetch(box) for part in parts))


def _runs(rows: slice, length: int) -> list[tuple[int, slice]]:
    """Return, for rows that come in blocks of `length`, each block touched and its rows."""
    return [
        (k, slice(max(rows.start - k * length, 0), min(rows.stop - k * length, length)))
        for k in range(rows.start // length, (rows.stop - 1) // length + 1)
    ]


def _stacked(parts: list[NDArray[Any]]) -> NDArray[Any]:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _rows(whole: Piecewise, box: Box) -> NDArray[Any]:
    if whole.ndim == 1:
        return whole.fetch(box[1:])[np.newaxis]
    runs = _runs(box[0], whole.shape[-2])
    return _stacked([whole[*np.unravel_index(k, whole.shape[:-2]), run, box[1]] for k, run in runs])


def _cut(whole: Piecewise, samples: int, box: Box) -> NDArray[Any]:
    parts, columns = [], box[1]
    for row, shots in _runs(box[0], whole.shape[1] // samples):
        starts = range(shots.start * samples, shots.stop * samples, samples)
        if samples - _length(columns) > 1 << 14:  # Skip what is not wanted of long shots.
            parts += [whole[row : row + 1, k + columns.start : k + columns.stop] for k in starts]
        else:
            parts.append(whole[row, starts.start : starts.stop].reshape(-1, samples)[:, columns])
    return _stacked(parts)

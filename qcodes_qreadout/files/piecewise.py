"""Arrays that stay in their file until a piece is asked for.

Dask would do this too, but it is an optional extra, and xarray's lazy arrays cannot be reshaped.
Pickled records name the functions here and those that fetch from each format, so these keep
their names and arguments.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

Box = tuple[slice, ...]
"""For each axis, a slice with its start and stop spelt out and no step."""

SMALL = 16 << 20
"""Arrays of up to so many bytes are simply loaded."""

_WORTH_SKIPPING = 1 << 14  # So many unwanted samples of a shot cost more than a read of its own.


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

    def permuted(self, order: Sequence[int | None]) -> "Piecewise":
        """Return the array with its axes in this order. None adds an axis of length 1."""
        if [*order] == [*range(self.ndim)]:
            return self
        shape = tuple(1 if k is None else self.shape[k] for k in order)
        return replace(self, shape=shape, fetch=partial(_permuted, self, tuple(order)))

    def item(self, index: int, axis: int = 0) -> "Piecewise":
        """Return what lies at `index` of one axis."""
        whole = self.permuted([axis, *(k for k in range(self.ndim) if k != axis)])
        return replace(self, shape=whole.shape[1:], fetch=partial(_item, whole, index))

    def stretch(self, axis: int, start: int, stop: int) -> "Piecewise":
        """Return what lies from `start` to `stop` along one axis."""
        shape = *self.shape[:axis], stop - start, *self.shape[axis + 1 :]
        return replace(self, shape=shape, fetch=partial(_stretch, self, axis, start))

    def field(self, name: str) -> "Piecewise":
        """Return a field of a structured array. One that holds arrays adds their axes."""
        shape, dtype = self.shape + self.dtype[name].shape, self.dtype[name].base
        return Piecewise(shape, dtype, partial(_field, self, name), portable=self.portable)

    def as_rows(self, kept: int = 1) -> "Piecewise":
        """Return the array with all but its last `kept` axes joined into one."""
        leading = self.shape[:-kept]
        if len(leading) == 1:
            return self
        shape = math.prod(leading), *self.shape[-kept:]
        mapped = self.mapped and sum(size > 1 for size in leading) < 2
        return replace(self, shape=shape, fetch=partial(_rows, self), mapped=mapped)

    def cut(self, samples: int) -> "Piecewise":
        """Return each row cut into shots of so many samples, without an incomplete last one."""
        shape = len(self) * (self.shape[1] // samples), samples
        mapped = self.mapped and len(self) == 1
        return replace(self, shape=shape, fetch=partial(_cut, self, samples), mapped=mapped)

    def native(self) -> "Piecewise":
        """Return the array in this computer's byte order."""
        if self.dtype.isnative:
            return self
        return self.converted(methodcaller("astype", self.dtype.newbyteorder("=")))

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


def _permuted(whole: Piecewise, order: tuple[int | None, ...], box: Box) -> NDArray[Any]:
    part = whole.fetch(tuple(box[order.index(k)] for k in range(whole.ndim)))
    added = tuple(place for place, k in enumerate(order) if k is None)
    return np.expand_dims(part.transpose([k for k in order if k is not None]), added)


def _stretch(whole: Piecewise, axis: int, start: int, box: Box) -> NDArray[Any]:
    side = slice(box[axis].start + start, box[axis].stop + start)
    return whole.fetch((*box[:axis], side, *box[axis + 1 :]))


def _field(whole: Piecewise, name: str, box: Box) -> NDArray[Any]:
    within: Any = ..., *box[whole.ndim :]
    return np.asarray(whole.fetch(box[: whole.ndim])[name][within])


def _item(whole: Piecewise, index: int, box: Box) -> NDArray[Any]:
    return whole[index, *box]


def _converted(
    convert: Callable[..., NDArray[Any]], parts: tuple[Piecewise, ...], box: Box
) -> NDArray[Any]:
    return convert(*(part.fetch(box) for part in parts))


def _blocks(rows: slice, shape: tuple[int, ...]) -> list[Box]:
    """Return the few boxes that hold a stretch of an array's elements, counted in order."""
    if len(shape) < 2:
        return [(rows,)[: len(shape)]]
    inner, start, boxes = math.prod(shape[1:]), rows.start, list[Box]()
    while start < rows.stop:
        k, within = divmod(start, inner)
        whole = (rows.stop - start) // inner
        if whole and not within:  # Several whole places along the first axis make one box.
            boxes.append((slice(k, k + whole), *(slice(0, size) for size in shape[1:])))
            start = (k + whole) * inner
        else:
            rest = slice(within, min(inner, rows.stop - k * inner))
            boxes += [(slice(k, k + 1), *box) for box in _blocks(rest, shape[1:])]
            start = (k + 1) * inner
    return boxes


def _stacked(parts: list[NDArray[Any]]) -> NDArray[Any]:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def _rows(whole: Piecewise, box: Box) -> NDArray[Any]:
    rows, *kept = box
    blocks = _blocks(rows, whole.shape[: -len(kept)])
    return _stacked([whole.fetch((*b, *kept)).reshape(-1, *map(_length, kept)) for b in blocks])


def _cut(whole: Piecewise, samples: int, box: Box) -> NDArray[Any]:
    parts, columns = [], box[1]
    for rows, shots in _blocks(box[0], (len(whole), whole.shape[1] // samples)):
        starts = range(shots.start * samples, shots.stop * samples, samples)
        if samples - _length(columns) > _WORTH_SKIPPING:
            wanted = [whole[rows, k + columns.start : k + columns.stop] for k in starts]
            parts.append(np.stack(wanted, axis=1).reshape(-1, _length(columns)))
        else:
            parts.append(whole[rows, starts.start : starts.stop].reshape(-1, samples)[:, columns])
    return _stacked(parts)

"""Arrays as people have them, taken in without a copy."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util.arrays import read_only
from qcodes_qreadout.records.labels import shots_by_samples

_PIECE = 1 << 20  # Values that are checked at a time.


def is_dask(values: Any) -> bool:
    """Return whether `values` is a Dask array, without importing Dask."""
    return hasattr(values, "__dask_graph__")


def as_shots(values: Any, dt: float, owner: str, kinds: str) -> Any:
    """Return `values` with shape (shots, samples): a read-only view, or a lazy array.

    A lazy array is one that is read in pieces, such as Dask's or h5py's: it has `shape`,
    `dtype` and `chunks`, and takes a pair of slices. `kinds` lists the dtype kinds allowed.
    Labels set the order of the axes, and must agree with the sample time `dt`, in s.
    """
    if type(values) is not np.ndarray:
        values = shots_by_samples(values, unwrap(values, owner), dt, owner)
    if values.dtype.kind not in kinds:
        raise ValueError(
            f"{owner} needs {'' if 'c' in kinds else 'real '}numbers, got values of type"
            f" {values.dtype}. Convert them first, for example with astype(float)."
        )
    if len(values.shape) == 1:
        values = (values if is_dask(values) else np.asarray(values[:]))[np.newaxis]
        if values.shape[1] == 0:  # An empty list holds no shots.
            values = values[:0]
    if len(values.shape) != 2:
        raise ValueError(
            f"{owner} needs values of shape (shots, samples), got {values.shape}. Flatten"
            " leading axes with reshape(-1, samples), and join I and Q as I + 1j * Q."
        )
    if values.shape[1] == 0 and values.shape[0] > 0:
        raise ValueError(f"{owner} needs at least one sample a shot, got shape {values.shape}.")
    return read_only(values) if isinstance(values, np.ndarray) else values


def unwrap(values: Any, owner: str) -> Any:
    """Return the array inside `values`, which stays lazy if it is."""
    if hasattr(values, "dims") and hasattr(values, "data"):  # xarray
        values = values.data
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        raise ValueError(
            f"{owner} got masked values, which it would read as data. Pass"
            " values.astype(float).filled(np.nan) to have those shots marked invalid."
        )
    if hasattr(values, "chunks") and hasattr(values, "dtype"):
        if not np.isfinite(values.shape).all():
            raise ValueError(f"{owner} needs a known shape. Call values.compute_chunk_sizes().")
        return values
    try:
        return np.asarray(values)
    except ValueError as error:
        raise ValueError(
            f"{owner} needs the same number of samples in every shot. Cut them to one length."
        ) from error


def pieces(values: Any) -> Iterator[NDArray[Any]]:
    """Yield a (shots, samples) array in parts of a few megabytes."""
    shots, samples = values.shape
    rows = max(1, _PIECE // max(1, samples))
    for row in range(0, shots, rows):
        for column in range(0, samples, _PIECE):
            yield np.asarray(values[row : row + rows, column : column + _PIECE])


def shot_index(key: Any, shots: int) -> slice | NDArray[np.intp]:
    """Return the index that keeps the shot axis, for a slice, a number, numbers or a mask."""
    if isinstance(key, slice):
        return key
    if isinstance(key, tuple):
        raise ValueError(
            "Records are indexed by shot alone, as records[a:b]. To pick a stretch of time,"
            " use FrontEnd(window=(start, stop)), or make new records from a part of their array."
        )
    if isinstance(key, int | np.integer):
        shot = range(shots)[key]
        return slice(shot, shot + 1)
    chosen: NDArray[np.intp] = np.arange(shots)[key]
    return chosen

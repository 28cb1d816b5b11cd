"""A table with one row for each value, put on the grid of shots and times that its keys span."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qcodes_qreadout.files.layout.recording import UNKNOWN, Dimension, Label, Recording
from qcodes_qreadout.files.layout.words import is_clock, is_swept, may_count_shots, role_of
from qcodes_qreadout.files.options import Note, Options
from qcodes_qreadout.files.piecewise import Piecewise
from qcodes_qreadout.files.timing.sampling import Coordinate, confirms, known_dt
from qcodes_qreadout.files.wording import counted

Codes = NDArray[np.intp]
"""For each row, which of a column's distinct values it has, counted from 0."""

_FEWEST_NESTED = 6  # Fewer rows step like nested loops by chance.
_MOST_PADDING = 3  # A grid may have so many places for each row. More means ragged shots.


class _Key(NamedTuple):
    """An axis of the grid, and each row's place along it."""

    dimension: Dimension
    codes: Codes

    @property
    def size(self) -> int:
        return int(self.codes.max()) + 1


def is_whole(values: NDArray[Any]) -> bool:
    """Return whether all values are whole numbers."""
    return bool(np.isfinite(values).all() and (values == np.rint(values.real)).all())


def numbers_shots(column: Coordinate) -> bool:
    """Return whether a column gives each row's shot, by its name and its values."""
    if not may_count_shots(column.name) or not is_whole(values := np.asarray(column.values)):
        return False
    steps, rows_in_each = np.diff(values.real.astype(float)), np.bincount(_codes(values))
    if len(rows_in_each) == 2 and steps.min() < 0 and not steps.all():  # Outcomes, 0 or 1.
        return False
    counts_up = bool(((steps >= 0) | (values[1:] == values[0])).all())
    if role_of(column.name) == "shot":
        return counts_up or bool(rows_in_each.max() <= 2 * rows_in_each.min())
    # A `trace` or a `run` may as well be the signal, so each number must have several rows.
    return counts_up and 1 < len(rows_in_each) <= len(values) / 2


def are_nested(columns: Sequence[NDArray[Any]]) -> bool:
    """Return whether columns step as the variables of nested loops do."""
    if len(columns) < 2 or (rows := len(columns[0])) < _FEWEST_NESTED:
        return False
    columns = sorted(columns, key=lambda column: np.count_nonzero(np.diff(column)))
    codes = [*map(_codes, columns)]
    shape = [int(code.max()) + 1 for code in codes]
    if math.prod(shape) >= 2 * rows:
        return False
    steps = np.diff(columns[-1][: shape[-1]].real)
    in_order = (np.ravel_multi_index(codes, shape) == np.arange(rows)).all()
    return bool(in_order and ((steps > 0).all() or (steps < 0).all()))


def dimension_of(coordinate: Coordinate) -> Dimension:
    """Return the axis along which these values lie."""
    numeric, labels = coordinate.values.dtype.kind in "iuf", []
    if coordinate.values.dtype.kind in "OSU" or role_of(coordinate.name) in ("channel", "iq"):
        names = (f"{value:g}" if numeric else str(value) for value in np.asarray(coordinate.values))
        labels = [Label(k, name) for k, name in enumerate(names)]
    clock = coordinate if numeric and is_clock(coordinate) else None
    return Dimension(coordinate.name, "", coordinate, clock, labels)


def rows_of(keys: Sequence[Coordinate]) -> Dimension:
    """Return the axis of a table's rows. Unless they form a grid, it is named after one key."""
    varying = [key for key in keys if (np.asarray(key.values) != key.values[:1]).any()]
    numeric = [key for key in varying[::-1] if key.values.dtype.kind in "iuf"]
    clocks = sorted(filter(is_clock, numeric), key=lambda key: role_of(key.name) != "time")
    shots = [key for key in varying if role_of(key.name) == "shot"]
    own = next(iter(shots or clocks or numeric), None)
    return Dimension(own.name if own else "", "", own, next(iter(clocks), None), (), keys)


def on_grid(recording: Recording, options: Options, note: Note) -> Recording | None:
    """Return the recording with an axis for each key of its rows, if the rows have such keys."""
    (rows, *others), count = recording.dimensions, len(recording.values)
    keys = [*map(_key, rows.keys)]
    if any(key.size == count and role_of(key.dimension.name) == "shot" for key in keys):
        return None  # Each row is a shot.
    keys = _independent([key for key in keys if key.size < count])
    if not keys:
        return None
    if len(keys) == 1 and (axis := keys[0].dimension).role != "shot" and not axis.labels:
        if (options.samples or options.duration) and not options.axes:  # The user cuts the shots.
            return None
        if _is_time(keys[0]) and not _repeats_for_shots(keys[0], recording, options, note):
            return None
    if not _fill_grid(keys):
        keys = _by_order(keys, rows.clock)
    shape = [key.size for key in keys]
    if math.prod(shape) > _MOST_PADDING * count:
        raise ValueError(
            f"Its shots differ in length: {count:,} rows give {min(shape):,} by {max(shape):,}"
            " values. Give them one length, or kind='timetags' if each row is a photon."
        )
    places, values = tuple(key.codes for key in keys), np.asarray(recording.values)
    grid = np.empty([*shape, *values.shape[1:]], values.dtype)
    if missing := math.prod(shape) - count:
        grid = np.full(grid.shape, np.nan, np.result_type(values, np.float32))
        note(f"Its shots lack {counted(missing, 'row')}, which makes those shots invalid.")
    grid[places] = values
    dimensions = (*(key.dimension for key in keys), *others)
    return replace(recording, values=Piecewise.of(grid), dimensions=dimensions)


def _codes(values: NDArray[Any], sort: bool = False) -> Codes:
    """Number the distinct values, by default in the order in which they first occur."""
    native = values.astype(values.dtype.newbyteorder("="), copy=False)
    return np.asarray(pd.factorize(native, sort=sort, use_na_sentinel=False)[0])


def _key(column: Coordinate) -> _Key:
    """Shots keep the order in which they first occur, and samples are sorted."""
    values, role = np.asarray(column.values), role_of(column.name)
    codes = _codes(values, sort=role == "time")
    own = column._replace(values=values[np.unique(codes, return_index=True)[1]])
    axis = dimension_of(own)
    if column.name or axis.labels:
        return _Key(axis._replace(role="shot" if may_count_shots(column.name) else role), codes)
    timed = not is_whole(values)  # Whole numbers could count shots or samples.
    return _Key(axis._replace(clock=own) if timed else axis._replace(role=UNKNOWN), codes)


def _is_time(key: _Key) -> bool:
    clock = key.dimension.clock
    return key.dimension.role == "time" or bool(clock and not is_swept(clock.name, clock.unit))


def _joint(keys: Sequence[_Key]) -> Codes:
    """Number the combinations of the keys' values that occur."""
    codes = keys[0].codes
    for key in keys[1:]:
        codes = _codes(codes * key.size + key.codes)
    return codes


def _independent(keys: list[_Key]) -> list[_Key]:
    """Return the keys without those that another implies, as a time does a sample's number."""

    def worth(k: int) -> tuple[int, bool, bool]:
        return keys[k].size, keys[k].dimension.role == "shot", bool(keys[k].dimension.clock)

    kept: list[int] = []
    for k in sorted(range(len(keys)), key=worth, reverse=True):
        implied = any(_joint([keys[j], keys[k]]).max() + 1 == keys[j].size for j in kept)
        if keys[k].size > 1 and not implied:
            kept.append(k)
    return [keys[k] for k in sorted(kept)]


def _repeats_for_shots(time: _Key, recording: Recording, options: Options, note: Note) -> bool:
    """Return whether rows that share a time are shots. By default the stamps were rounded."""
    counts, clock = np.bincount(time.codes), recording.dimensions[0].clock
    if not clock or len(counts) < 2 or counts.min() < 2 or counts.min() < counts.max():
        return False
    if options.axes or (np.diff(time.codes) < 0).any():
        return bool(options.axes)
    agrees = confirms(clock, known_dt(recording.settings, options), options)
    if agrees is None:
        note(
            f"Every {counts[0]} rows share a time, which is taken for rounding. Give dt= to confirm"
            " that, or axes=('time', 'shot') if they are shots."
        )
    return agrees is False


def _fill_grid(keys: Sequence[_Key]) -> bool:
    """Return whether the keys tell all rows apart, and leave few places of their grid empty."""
    rows = len(keys[0].codes)
    return math.prod(key.size for key in keys) < 2 * rows and _joint(keys).max() + 1 == rows


def _stands_still(clock: Coordinate, codes: Codes) -> bool:
    """Return whether the time stands still within each group of rows."""
    return bool(pd.Series(np.asarray(clock.values, float)).groupby(codes).nunique().max() == 1)


def _by_order(keys: list[_Key], clock: Coordinate | None) -> list[_Key]:
    """Return two keys: one for the groups of rows, and one for the order within each group."""
    groups = [key for key in keys if not _is_time(key)] or keys
    named = next((key for key in groups if key.dimension.role == "shot"), groups[-1])
    codes = _joint(groups)
    changes = np.append(0, np.diff(codes) != 0)
    # A group's rows either follow each other, or take turns with those of the other groups.
    in_blocks = 2 * changes.sum() < len(codes)
    if in_blocks and not _is_time(named):  # The shots' numbers may start again.
        codes = changes.cumsum()
    group = _Key(named.dimension, codes)
    order = _Key(Dimension(role=UNKNOWN), pd.Series(codes).groupby(codes).cumcount().to_numpy())
    if clock and groups is not keys and not _stands_still(clock, codes):
        whole = np.flatnonzero(np.bincount(codes)[codes] == order.size)
        stamps = np.asarray(clock.values)[whole[np.argsort(codes[whole], kind="stable")]]
        clock = clock._replace(values=stamps.reshape(-1, order.size))
        order = order._replace(dimension=Dimension(clock.name, "time", clock, clock))
    return [group, order] if in_blocks else [order, group]

"""An array of an archive, with all that its neighbours and attributes say of it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from qcodes_qreadout._util.units import split_quantity
from qcodes_qreadout.files.layout.archive import Archive, as_text, unit_in
from qcodes_qreadout.files.layout.grid import dimension_of, numbers_shots, rows_of
from qcodes_qreadout.files.layout.recording import Dimension, Recording
from qcodes_qreadout.files.layout.words import role_of
from qcodes_qreadout.files.timing.sampling import Coordinate, Setting, is_setting, is_time
from qcodes_qreadout.files.wording import group_of, name_of


def describe(archive: Archive, path: str) -> Recording:
    """Return an array with its coordinates, clocks, labels and settings."""
    member = archive.members[path]
    if keys := _keys(archive, path):
        values, dimensions = archive.vector(path).values, [rows_of(keys)]
    else:
        values = member.values
        given = zip(member.dimensions or [Dimension()] * values.ndim, values.shape, strict=True)
        dimensions = [_dimension(archive, path, *pair) for pair in given]
    _refuse_swept_dt(dimensions)
    settings = _settings(archive, path)
    return Recording(values, tuple(dimensions), settings, path, archive.unit(path))


def _refuse_swept_dt(dimensions: list[Dimension]) -> None:
    """Raise if a source's `dt` was swept: QCoDeS exports the first point's time axis for all."""
    along = {dimension.name: dimension.coordinate for dimension in dimensions}
    for name, dt in along.items():
        has_time = name.endswith("_dt") and f"{name.removesuffix('dt')}time" in along
        if has_time and dt and np.ptp(np.asarray(dt.values)):
            raise ValueError(
                f"{name!r} changes within the run, and one time axis is stored for all points."
                " Save a file for each dt."
            )


def _dimension(archive: Archive, path: str, given: Dimension, size: int) -> Dimension:
    """Return an axis with its own coordinate, and else with a vector of times that fits it."""
    name = given.name
    if name in archive.texts and len(archive.texts[name]) == size:
        given = dimension_of(Coordinate(name, np.array(archive.texts[name])))
    elif name and name in archive.members and archive.members[name].values.shape == (size,):
        given = dimension_of(archive.vector(name))
    if given.clock or given.labels:
        return given
    times = [
        other
        for other, member in archive.members.items()
        if member.values.size == size > 1 and size in member.values.shape
        if is_time(name_of(other)) and other not in (path, *archive.along(path))
    ]
    along = [other for other in times if name and archive.along(other) == [name]]
    for group in _groups_above(path):  # Without named axes, the nearest vector that fits.
        along += [other for other in times if group_of(other) == group and not archive.along(other)]
    return given._replace(clock=archive.vector(along[0]) if along else None)


def _keys(archive: Archive, path: str) -> list[Coordinate]:
    """Return the vectors that say to which shot or setting each value of a vector belongs."""
    member, axes = archive.members[path], archive.along(path)
    if member.rank != 1 or any(map(role_of, axes)):
        return []
    index = archive.members.get(axes[0]) if axes else None
    if index and "compress" in index.attributes:  # netCDF's way to keep part of a grid.
        names = as_text(index.attributes["compress"]).split()
        grid = [archive.vector(f"{group_of(path)}/{name}".lstrip("/")) for name in names]
        places = np.unravel_index(np.asarray(index.values), [len(axis.values) for axis in grid])
        return [a._replace(values=a.values[k]) for a, k in zip(grid, places, strict=True)]
    others = [archive.vector(other) for other in archive.beside(path) if other not in (path, *axes)]
    keys = [key for key in others if name_of(key.name) in member.setpoints or numbers_shots(key)]
    named = {key.name for key in keys}
    every = [key for key in others if key.name in named or is_time(name_of(key.name))]
    return every if keys else []


def _settings(archive: Archive, path: str) -> list[Setting]:
    """Return the sample times and rates in the array's attributes, and in the groups above it."""
    settings = _numbers(archive.members[path].attributes)
    for group in _groups_above(path):
        settings += _numbers(archive.groups.get(group, {}))
        for other, member in archive.members.items():
            if group_of(other) == group and member.values.size == 1 and is_setting(name_of(other)):
                settings += _numbers({name_of(other): member.values[()]}, archive.unit(other))
    return settings


def _numbers(attributes: Mapping[str, Any], unit: str = "") -> list[Setting]:
    """Return the attributes that give a sample time or rate, also as text such as `2 ns`."""
    settings = []
    for name, value in attributes.items():
        if not is_setting(name):
            continue
        if isinstance(value, str | bytes):
            if quantity := split_quantity(as_text(value)):
                own = quantity[1] or unit or unit_in(attributes, name)
                settings.append(Setting(name, float(quantity[0]), own))
        elif (array := np.asarray(value)).size == 1 and array.dtype.kind in "iuf":
            # Through text, so that 1e-8 in single precision stays 1e-8.
            settings.append(
                Setting(name, float(str(array.flat[0])), unit or unit_in(attributes, name))
            )
    return settings


def _groups_above(path: str) -> list[str]:
    return [group_of(path), *_groups_above(group_of(path))] if "/" in path else [""]

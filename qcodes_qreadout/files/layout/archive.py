"""Files of named arrays, whatever their format: what each reader makes of one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from qcodes_qreadout._util.units import split_unit
from qcodes_qreadout.files.layout.recording import Dimension
from qcodes_qreadout.files.piecewise import Piecewise
from qcodes_qreadout.files.timing.sampling import Coordinate
from qcodes_qreadout.files.wording import group_of, name_of, plain

MOST_LABELS = 4096
"""A longer vector of text is not read."""


@dataclass(frozen=True)
class Member:
    """An array.

    Args:
        values: Of any shape.
        attributes: As the file has them.
        dimensions: One for each axis, or none. A name is the full path of the axis's own array.
        doubt: For the user, if this array is chosen.
        minor: Whether any larger array is taken for the signal before it, as for a MATLAB cell.
    """

    values: Piecewise
    attributes: Mapping[str, Any] = field(default_factory=dict)
    dimensions: tuple[Dimension, ...] = ()
    doubt: str = ""
    minor: bool = False

    @property
    def setpoints(self) -> list[str]:
        """The names of the arrays that this one was measured against, as QCoDeS exports them."""
        return [as_text(name) for name in np.ravel(self.attributes.get("depends_on", ()))]

    @property
    def rank(self) -> int:
        """The number of axes, but for those that a format adds to a vector."""
        added = zip(self.dimensions, self.values.shape, strict=False)
        return self.values.ndim - sum(d.role == "shot" and size == 1 for d, size in added)


@dataclass
class Archive:
    """What a file holds, by paths such as `run1/signal`. The root is `""`.

    Args:
        members: The arrays of numbers.
        groups: The attributes of each group. A variable that is one piece of text counts as one.
        texts: The vectors of text, which may label an axis.
        signals: The arrays that were measured, if the format says.
        unread: For whatever else could be the signal, about how many numbers it holds.
    """

    members: dict[str, Member] = field(default_factory=dict)
    groups: dict[str, Mapping[str, Any]] = field(default_factory=dict)
    texts: dict[str, Sequence[str]] = field(default_factory=dict)
    signals: list[str] = field(default_factory=list)
    unread: dict[str, int] = field(default_factory=dict)

    def add(self, path: str, member: Member) -> None:
        """Take in an array if it is numeric. Each field of a table is an array of its own."""
        for name in member.values.dtype.names or ():
            part = replace(member, values=member.values.field(name))
            if part.values.ndim > member.values.ndim:
                part = replace(part, dimensions=(), minor=True)
            self.add(f"{path}/{name}".lstrip("/"), part)
        if member.values.dtype.kind in "biufc":
            self.members[path] = member
        elif member.values.dtype.kind in "SU" and member.values.size == 1:
            self.add_text(path, member.values[()])

    def add_text(self, path: str, text: Any) -> None:
        """Take in one piece of text, which may be a unit or a setting."""
        group = group_of(path)
        self.groups[group] = {**self.groups.get(group, {}), name_of(path): as_text(text)}

    def add_parts(self, path: str, parts: Sequence[Any]) -> None:
        """Take in a list of arrays, such as a MATLAB cell, as one with a row for each."""
        arrays = [np.asarray(part) for part in parts]
        numbers = [array for array in arrays if array.dtype.kind in "biufc"]
        if len(numbers) < len(arrays) or any(a.size > max(a.shape, default=1) for a in arrays):
            self.unread[path] = sum(array.size for array in numbers)
        elif longest := max((array.size for array in arrays), default=0):
            ragged = any(array.size < longest for array in arrays)
            rows = np.zeros((len(arrays), longest), np.result_type(*{a.dtype for a in arrays}))
            if ragged:
                rows = np.full(rows.shape, np.nan, np.result_type(rows, np.float32))
            for row, array in zip(rows, arrays, strict=True):
                row[: array.size] = array.ravel()
            doubt = (
                f"The shots of {path!r} differ in length, so all but the longest are invalid. If"
                " they are the arrival times of photons, give kind='timetags'."
            )
            self.add(path, Member(Piecewise.of(rows), doubt=doubt if ragged else "", minor=True))

    def unit(self, path: str) -> str:
        """Return an array's unit: its own attribute, or a text such as `time_unit` beside it."""
        own = unit_in(self.members[path].attributes)
        return own or unit_in(self.groups.get(group_of(path), {}), name_of(path))

    def along(self, path: str) -> list[str]:
        """Return the names of an array's axes."""
        return [dimension.name for dimension in self.members[path].dimensions if dimension.name]

    def vector(self, path: str) -> Coordinate:
        """Return an array that has one row or one column, with the shape (values,)."""
        rows = self.members[path].values.as_rows()
        values = rows.item(0, axis=int(len(rows) > 1))
        return Coordinate(path, values, self.unit(path) or split_unit(name_of(path))[1])

    def beside(self, path: str) -> list[str]:
        """Return the vectors that are in a vector's group and of its length, itself included."""
        place = group_of(path), self.members[path].values.size, 1
        return [p for p, m in self.members.items() if (group_of(p), m.values.size, m.rank) == place]


def as_text(value: Any) -> str:
    """Return an attribute as text."""
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def unit_in(attributes: Mapping[str, Any], name: str = "") -> str:
    """Return the attribute `units`, or for the `name` dt `dt_units`, however that is spelt."""
    for wanted in (f"{name}units", f"{name}unit"):
        for key, value in attributes.items():
            if plain(key) == plain(wanted):
                return as_text(value)
    return ""

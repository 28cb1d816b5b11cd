"""The columns of a text table that are no signal, but say when or in which shot a row was taken."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util.units import as_seconds, split_unit, time_exponent
from qcodes_qreadout.files.layout.choosing import channel_number
from qcodes_qreadout.files.layout.grid import are_nested, is_whole, numbers_shots, rows_of
from qcodes_qreadout.files.layout.recording import Dimension, Label
from qcodes_qreadout.files.layout.words import (
    iq_order,
    is_clock,
    may_count_shots,
    names_a_time,
    role_of,
)
from qcodes_qreadout.files.text import heading
from qcodes_qreadout.files.text.dialect import Dialect
from qcodes_qreadout.files.text.table import Table
from qcodes_qreadout.files.timing.sampling import Coordinate, is_time
from qcodes_qreadout.files.wording import plain

_HORIZONTAL = "", "x", "xaxis", "xvalue"
_INDICES = "index", "sample", "n", "nr", "no", "sequence"
_MOST_LOOPS = 5  # So many first columns may be the variables of loops without a name that says so.
_CLIMB = 8  # Noise hardly ever steps up so many times for each step down.


def rises(values: NDArray[Any]) -> bool:
    """Return whether values climb as no noisy signal does. A time axis with faults still does."""
    steps = np.diff(values.real)
    if len(steps) >= _CLIMB:
        return bool((steps > 0).sum() >= _CLIMB * max(1, (steps < 0).sum()))
    # Fewer values must step evenly, which a few counts may also do by chance.
    even = len(steps) >= 2 and steps[0] > 0 and np.allclose(steps, steps[0], 1e-3, 0)
    return bool(even and (len(steps) >= 5 or steps[0] % 1))


def only_counts(key: Coordinate) -> bool:
    """Return whether a column may be the number of a shot, and not of a sample."""
    return not is_clock(key) and key.unit.lower() != "sequence" and is_whole(key.values)


def has_index(columns: list[Label]) -> bool:
    """Return whether a header leaves the first column without a name, as pandas does its index."""
    return bool(columns[-1].name) and not columns[0].name


class Keys(NamedTuple):
    """The columns that are no signal.

    Args:
        numbers: The times, the counters and the loops' variables, by their column's number.
        texts: The columns of text that name shots, channels, or I and Q.
        skipped: The names of the other columns of text, and of numbered ones that are empty.
    """

    numbers: dict[int, Coordinate]
    texts: list[Coordinate]
    skipped: list[str]

    def rows(self, signal: int) -> Dimension:
        """Return the axis of the rows. Its clock is the nearest left of the column `signal`."""
        rows, keys = rows_of([*self.numbers.values(), *self.texts]), self.numbers.items()
        candidates = (
            [k for k, key in keys if role_of(key.name) == "time" and is_clock(key)]
            or [k for k, key in keys if not only_counts(key)]
            or [k for k, key in keys if not may_count_shots(key.name)]
        )
        if not candidates:
            return rows
        k = max((k for k in candidates if k < signal), default=min(candidates))
        return rows._replace(
            clock=self.numbers[k]._replace(name=self.numbers[k].name or f"column {k}")
        )


def find_keys(table: Table, columns: list[Label], dialect: Dialect) -> Keys:
    """Return the columns that say where each row belongs."""
    texts, skipped = _text_columns(table, columns[-1].name, dialect)
    found = {column.number for column in columns if _is_key(column, columns, table.values)}
    loops, numbers = _loops(table.values, columns, found, texts), {}
    for k in sorted(found | loops):
        unit = _unit(columns[k], table, k in loops)
        numbers[k] = Coordinate(columns[k].name, table.values[:, k].real, unit)
    return Keys(numbers, texts, skipped)


def _loops(
    values: NDArray[Any], columns: list[Label], keys: set[int], texts: list[Coordinate]
) -> set[int]:
    """Return the columns that step with the keys as nested loops do: the first, or by name."""
    # The index that pandas writes counts the rows, whatever they are.
    index = keys & {0} if has_index(columns) else set()
    if any(len(np.unique(values[:, k])) == len(values) for k in keys - index):
        return set()
    named = {column.number for column in columns[: 2 * _MOST_LOOPS] if role_of(column.name)}
    codes = [np.unique(text.values, return_inverse=True)[1] for text in texts]
    for count, more in itertools.product(range(min(_MOST_LOOPS, len(columns)) + 1), (set(), named)):
        loops = (keys | more | {*range(count)}) - index
        if len(loops) < len(columns) - len(index) and are_nested([*values.T[[*loops]], *codes]):
            return loops
    return set()


def _text_columns(table: Table, last: str, dialect: Dialect) -> tuple[list[Coordinate], list[str]]:
    """Return the keys among the columns of text, and the others' names.

    `last` is the name of the last column of numbers, by which the header is known.
    """

    def cells(rows: list[str], place: int) -> list[str]:
        return [dialect.cell(row, place) for row in rows]

    keys, others, places = [], [], {*table.places}
    header = next((row for row in table.above[-2:] if last and last in row), [])
    for place, name in enumerate(header):
        if place in places:
            continue
        sample = cells(table.rows[:2] + table.rows[-2:], place)
        named = may_count_shots(name) or role_of(name) in ("channel", "iq")
        if all(sample) and (named or iq_order(sorted({*sample}))):
            keys.append(Coordinate(name, np.array(cells(table.rows, place), object)))
        elif name and (all(sample) or name.rstrip("0123456789") == last.rstrip("0123456789")):
            others.append(name)
    return keys, others


def _is_key(column: Label, columns: list[Label], values: NDArray[Any]) -> bool:
    """Return whether a column is a time or a counter. Only the first can be so by values alone."""
    k, own = column.number, values[:, column.number]
    if k and not (column.name or column.unit):
        return False
    if as_seconds(column.name.replace(",", ".")) is not None:  # The samples at that time.
        return False
    if is_time(column.name):
        return True
    if time_exponent(column.unit or column.name) is not None:  # Or siemens, or counts/s.
        return rises(own) or (k == 0 and len(values) <= _CLIMB and len(columns) > 1)
    name = plain(split_unit(column.name)[0])
    if len(columns) == 1 or channel_number(column.name) is not None:
        return False
    given = np.isfinite(own)
    if given.sum() > len(own) / 2 and numbers_shots(Coordinate(column.name, own[given])):
        if not given.all():
            raise ValueError(
                f"{column.name!r} has no value in row {given.argmin() + 1}. Fill it in."
            )
        return True
    if name in _INDICES or (k == 0 and column.unit.lower() == "sequence"):
        return rises(own) or bool(np.isin(np.diff(own), (0, 1)).all() and own[-1] != own[0])
    if k:
        return False
    if not name and columns[-1].name and is_whole(own) and len(np.unique(own)) == len(own):
        return True
    # If the next columns rise too, it is the signal that ramps.
    ramps = not name and len(columns) > 2 and all(map(rises, values.T[1:4]))
    return (rises(own) and not ramps) or (not name and _steps_evenly(own))


def _steps_evenly(values: NDArray[Any]) -> bool:
    """Return whether values count 0, 1, 2 and so on, each for the same number of rows."""
    rows = int((values == values[0]).sum())
    whole = rows > 1 and len(values) >= max(12, 2 * rows) and not len(values) % rows
    return whole and np.array_equal(values - values[0], np.arange(len(values)) // rows)


def _unit(column: Label, table: Table, is_loop: bool) -> str:
    """Return a key's unit. One that is not known to be a time gets a unit that is none."""
    name = split_unit(column.name)[0]
    timed = is_time(name) or (is_loop and names_a_time(name))
    if column.unit or timed or plain(name) in _HORIZONTAL:
        return column.unit or heading.time_unit(table, named=bool(name))
    return name

"""Rows that may or may not be data: a first one of numbers, and those without values."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util.units import split_unit
from qcodes_qreadout.files.layout.grid import is_whole
from qcodes_qreadout.files.layout.recording import Label
from qcodes_qreadout.files.options import Note, Options
from qcodes_qreadout.files.text.dialect import Dialect
from qcodes_qreadout.files.text.keys import rises
from qcodes_qreadout.files.text.table import Table
from qcodes_qreadout.files.timing.sampling import Coordinate, is_time

_UNLIKELY = 0.01  # The chance below which a first row of 0, 1, 2 is not taken for counts.


def without_header(
    table: Table, columns: list[Label], dialect: Dialect, options: Options, note: Note
) -> tuple[Table, list[Label], Coordinate | None]:
    """Split off a header of numbers: the samples' times, or their indices as pandas writes them."""
    _refuse_surplus(table, len(columns))
    if any(column.name for column in columns) or len(table.values) < 2:
        _mention_remark(columns, note)
        return table, columns, None
    cells = dialect.cells(table.rows[0])
    label, top = "".join(cells[: table.places[0]]), table.values[0].real
    corner = next(k for k, place in enumerate(table.places) if cells[place])
    stamps = Coordinate(label or "first row", top[corner:], split_unit(label)[1])
    header = options.header
    if header is None:
        header = _is_header(table, stamps, corner, dialect, note)
    if not header:
        return table, columns, None
    names = _beside_index(len(columns) - corner, options, note) if corner else [""] * len(columns)
    gaps = [(max(0, k - 1), line) for k, line in table.gaps if k]
    rest = table._replace(values=table.values[1:], rows=table.rows[1:], gaps=gaps)
    return rest, [Label(k, name) for k, name in enumerate([""] * corner + names)], stamps


def with_missing_rows(table: Table, are_shots: bool, dialect: Dialect, note: Note) -> NDArray[Any]:
    """Return the values, with NaN for each row of empty cells that stands for a sample."""
    values, width = table.values, len(dialect.cells(table.rows[-1]))
    empty = [k for k, line in table.gaps if line.strip() and len(dialect.cells(line)) == width]
    if width == 1:  # A lone column's missing value may be an empty line.
        bare = sorted({k for k, line in table.gaps if not line.strip() and 0 < k < len(values)})
        if len({*np.diff([0, *bare, len(values)])}) > 1:  # Even blocks are a layout.
            note(
                f"The empty line after value {bare[0]:,} is skipped. If it stands for a missing"
                " value, write NaN there, or else the later samples move."
            )
    elif empty:
        first, empty = empty[0], [k for k in empty if k < len(values) and not are_shots]
        fate = "read as missing values" if empty else "skipped, so any later shots move up"
        note(
            f"Rows of empty cells, the first after {first:,} rows of numbers, are {fate}. Write"
            " NaN in a row that counts, and delete one that does not."
        )
    return np.insert(values, empty, np.nan, axis=0) if empty else values


def _beside_index(count: int, options: Options, note: Note) -> list[str]:
    """Return names for the columns that pandas heads 0, 1, 2, which tell them from its index.

    A number in `channel=` counts the index too, unless a 0 shows that it means a heading.
    """
    picks = [int(channel) for channel in options.channels if str(channel).isdecimal()]
    if picks and min(picks) > 0 and max(picks) < count:
        note(
            f"channel= counts the index too, so {picks[0]} is the column headed {picks[0] - 1}."
            f" Give channel='column {picks[0] - 1}' to confirm that, or 'column {picks[0]}'."
        )
    return [str(k) if 0 in picks else f"column {k}" for k in range(count)]


def _is_header(table: Table, stamps: Coordinate, corner: int, dialect: Dialect, note: Note) -> bool:
    """Return whether the first row is a header, with a warning if that is only likely.

    `corner` is the number of empty cells that it starts with, as above an index.
    """
    top, body = stamps.values, table.values[1:, corner:]
    cells, several = dialect.cells(table.rows[0]), len(top) > 1
    counts_up = [cells[k] for k in table.places[corner:]] == [*map(str, range(len(top)))]
    above_index = not cells[0] and bool(dialect.cell(table.rows[1], 0))
    ascends = several and (np.diff(top) > 0).all()
    if above_index and (counts_up or (ascends and rises(table.values[1:, 0]))):
        return True
    if several and any(map(rises, body[:3])):  # The shots ramp, and this is one of them.
        return False
    if (rises(top) and len(top) > 5) or is_time(stamps.name):
        return True
    finite = body[np.isfinite(body)]
    if counts_up and finite.size:  # It reads 0,1,2, as pandas writes it, or as counts could.
        if (several and not is_whole(finite)) or _zero_has_a_point(table.rows[1:200], dialect):
            return True
        if several:
            header = bool(np.prod([np.mean(finite == k) for k in top]) < _UNLIKELY)
        else:  # A zero is common enough, unless the values lie far from it.
            header = bool(np.abs(finite).min() > np.ptp(finite.real))
    else:
        if several and np.array_equal(top, range(len(top))) and (finite.real % 1).all():
            return True
        timed = len(top) > 2 and top[1] > 0 and np.allclose(top / top[1], range(len(top)), 1e-3, 0)
        if not timed or top[-1] in finite:
            return False
        header = not is_whole(finite) or not is_whole(top)  # Counts may step evenly by chance.
    note(
        f"Its first row, {table.rows[0]!r:.40}, is read as {'a header' if header else 'data'}."
        f" Give header={header} to confirm that, or header={not header} to correct it."
    )
    return header


def _zero_has_a_point(rows: list[str], dialect: Dialect) -> bool:
    """Return whether numbers are written as Python or a fixed format does, so that 0 is `0.0`."""
    text = dialect.pointed("\n".join(rows))
    bare = re.search(r"(?<![\d.eE+-])[-+]?\d+(?![\d.eEj])", text)
    return not bare and re.search(r"\.\d*0\b|\d{16}|j", text) is not None


def _refuse_surplus(table: Table, width: int) -> None:
    """Raise if the first row goes on with numbers that no heading names as settings."""
    past = table.places[-1] + 1
    surplus = any(re.match(r"[-+.,]*\d", cell) for row in table.beside[:1] for cell in row[past:])
    if surplus and not any(any(cells[past:]) for cells in table.above[-2:]):
        raise ValueError(
            f"The first row holds more than the {width} numbers of the others. Give every row the"
            " same length."
        )


def _mention_remark(columns: list[Label], note: Note) -> None:
    """Warn if the heading of a lone column could be its first value, with a remark."""
    if len(columns) == 1 and re.fullmatch(
        r"(?:[a-z]+\.? |[~≈<>] ?)[-+]?\d*[.,]\d+", columns[0].name
    ):
        note(f"{columns[0].name!r} is read as a heading. If it is a value, leave only its number.")

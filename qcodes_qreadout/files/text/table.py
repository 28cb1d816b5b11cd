"""Lines to a table: the block of numbers, and the cells above and beside it.

NumPy parses the numbers. `pandas.read_csv` pads a short row in silence, and is several times
slower on wide tables. Neither finds where the numbers start, nor names a damaged line.
"""

import math
import re
from bisect import bisect
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util.units import split_unit
from qcodes_qreadout.files.layout.words import role_of
from qcodes_qreadout.files.text.dialect import Dialect, body_sample, is_blank, is_comment
from qcodes_qreadout.files.timing.sampling import is_setting, is_time

_BLOCK = 1000  # So many rows are parsed at a time, so that an odd one slows only its own.
_SETTINGS_ROWS = 40  # Settings beside the numbers are looked for in so many rows.
_SAMPLE_CHARACTERS = 200_000  # About so much is looked at to tell which columns hold numbers.


class Table(NamedTuple):
    """What a text file holds.

    Args:
        values: Shape (rows, columns).
        places: Each column's place among the cells of a line.
        above: The cells of each line above the numbers.
        beside: The cells of the first rows, where they hold more than the numbers.
        rows: The line of text behind each row.
        gaps: For each line without values, the number of rows above it, and its text.
    """

    values: NDArray[Any]
    places: list[int]
    above: list[list[str]]
    beside: list[list[str]]
    rows: list[str]
    gaps: list[tuple[int, str]]


def parse(lines: Sequence[str], dialect: Dialect) -> Table:
    """Return the table. No line among the numbers is skipped unless it is empty or a comment."""
    places = _numeric_places(body_sample(lines), dialect)
    filled = [k for k, line in enumerate(lines) if not is_blank(line)]
    start = _first_row(lines, filled, places, dialect)
    if start is None or (places[0] > 0 and start == filled[-1]):  # Prose may hold one number.
        raise ValueError("It holds no table of numbers. Check that this is the right file.")
    heading = filled[: filled.index(start)]
    if heading:
        _refuse_damaged_first_row([lines[k] for k in heading[-2:]], heading[-1], places, dialect)
    above = _heading_cells([lines[k] for k in heading], places, dialect)
    rows = [k for k in filled[len(heading) :] if lines[k][0].isdigit() or not is_comment(lines[k])]
    while not re.search(r"\d", lines[rows[-1]]) and _is_remark(lines[rows[-1]], dialect):
        rows.pop()
    if rows[-1] == len(lines) - 1:  # No line break ends it.
        _refuse_cut_last_row([lines[k] for k in rows[-200:]], places, dialect)
    texts, parts = [lines[k] for k in rows], []
    for first in range(0, len(rows), _BLOCK):
        part = _parse_quickly(texts[first : first + _BLOCK], places, dialect)
        if part is None:
            block = rows[first : first + _BLOCK]
            part = np.array([_parse_row(lines[k], k, places, dialect, k == start) for k in block])
        parts.append(part)
    beside = [dialect.cells(text) for text in texts[:_SETTINGS_ROWS]]
    if not any(any(cells[: places[0]] + cells[places[-1] + 1 :]) for cells in beside):
        beside = []
    blank = np.setdiff1d(
        np.arange(max(heading, default=-1) + 1, len(lines) - 1), filled, assume_unique=True
    )
    gaps = [(bisect(rows, k), lines[k]) for k in blank.tolist()]
    return Table(np.concatenate(parts), places, above, beside, texts, gaps)


def _heading_cells(heading: list[str], places: list[int], dialect: Dialect) -> list[list[str]]:
    """Return each line's cells. Rows that are commented out go first, to leave the header last."""
    above = [dialect.cells(re.sub(r"^\s*(#+|%|//)", "", line)) for line in heading]
    for line in reversed(heading[1:]):
        cells = above[-1][: places[-1] + 1]
        measured = any(not c.isdecimal() and dialect.number(c) is not None for c in cells)
        if not (is_comment(line) and len(cells) > places[-1] and measured):
            break
        above.insert(0, above.pop())
    return above


def _numeric_places(sample: list[str], dialect: Dialect) -> list[int]:
    """Return the places among a line's cells that hold a number in most rows."""
    rows = [
        dialect.cells(line) for line in sample[:: 1 + sum(map(len, sample)) // _SAMPLE_CHARACTERS]
    ]
    numbers = Counter(k for row in rows for k, c in enumerate(row) if dialect.number(c) is not None)
    # Settings beside the data, as Tektronix writes them, end at an empty column.
    empty = [
        k for k in range(max(numbers, default=0)) if all(row[k : k + 1] == [""] for row in rows)
    ]
    first = empty[-1] if empty and all(dialect.number(row[0]) is None for row in rows) else 0
    return sorted(k for k, count in numbers.items() if 2 * count >= len(rows) and k >= first)


def _first_row(
    lines: Sequence[str], filled: list[int], places: list[int], dialect: Dialect
) -> int | None:
    """Return the first line of data. One between two lines of names holds settings' values."""
    for count, k in enumerate(filled):
        if not _is_data(lines[k], places, dialect):
            continue
        around = [dialect.cells(lines[j]) for j in filled[max(0, count - 1) : count + 2] if j != k]
        between_names = len(around) == 2 and all(_are_names(c, places, dialect) for c in around)
        if not between_names or k == filled[-2]:
            return k
        if len(places) == 1 and len(dialect.cells(lines[k])) == len(around[1]):
            return k  # In a lone column, the line below is a damaged row.
    return None


def _are_names(cells: list[str], places: list[int], dialect: Dialect) -> bool:
    return len(cells) > places[-1] and all(
        cells[k] and dialect.number(cells[k]) is None for k in places
    )


def _is_data(line: str, places: list[int], dialect: Dialect) -> bool:
    cells = dialect.cells(line)
    if not places or len(cells) <= places[-1] or is_comment(line):
        return False
    filled = [dialect.number(cells[k]) for k in places if cells[k]]
    return bool(filled) and None not in filled


def _is_remark(line: str, dialect: Dialect) -> bool:
    return not line.lstrip().startswith("#") and all(
        dialect.number(cell) is None for cell in dialect.cells(line)
    )


def _refuse_damaged_first_row(
    heading: list[str], index: int, places: list[int], dialect: Dialect
) -> None:
    """Raise if the heading's last line is more like a row of numbers than like a heading."""
    *above, line = heading
    cells = dialect.cells(line)
    held = [cells[k] for k in places if k < len(cells)]
    if is_comment(line) or not held:
        return
    numbers = [n.real for cell in held if (n := dialect.number(cell)) is not None]
    rising = bool((np.diff(numbers) > 0).all())  # Channels' numbers, or the samples' times.
    names = dialect.cells(above[0]) if above else []
    under_header = len(names) == len(cells) and not any(map(dialect.number, names))
    under_header &= any(is_time(n) or split_unit(n)[1] or role_of(n) == "shot" for n in names)
    each_has_a_number = all(re.search(r"(?<![\w.])[-+]?\d", dialect.pointed(c)) for c in held)
    has_decimals = any(number % 1 for number in numbers) and not is_setting(held[0])
    starts_like_a_number = re.match(r"[-+]?[.,]?\d|#", held[0])
    if (
        (numbers and each_has_a_number and under_header)  # about 0,3
        or (has_decimals and (each_has_a_number or under_header))  # start,0.31
        or (dialect.number(held[0]) is not None and 2 * len(numbers) >= len(held))  # 0,clipped
        or (starts_like_a_number and (numbers or len(places) == 1))  # #REF!,3
        or (len(numbers) >= max(2, len(places) - 1) and not rising)  # x,5,2,7
    ):
        _parse_row(line, index, places, dialect, first=False)


def _refuse_cut_last_row(rows: list[str], places: list[int], dialect: Dialect) -> None:
    """Raise if a last line without a line break stops short of the form that the others share."""
    cells = [dialect.cell(row, places[-1]) for row in rows]
    # The form of -12.345e-6 is .000e0.
    *others, last = [re.sub(r"\d", "0", re.sub(r"^[-+]?\d*|[-+]", "", cell)) for cell in cells]
    form = others[0] if len(others) > 2 and len(set(others)) == 1 else ""
    # Numbers of one length may be chance, unless the format pads them or there are many.
    fixed = len(others) > 100 or any(re.search(r"[.,]\d+0$|\d[eE]", cell) for cell in cells[:-1])
    if not cells[-1] or (fixed and form != last and form.startswith(last)):
        raise ValueError(
            f"It is truncated: the last line stops at {rows[-1][-30:]!r}. Copy it again, or end"
            " the line with a line break if it is whole."
        )


def _parse_quickly(rows: list[str], places: list[int], dialect: Dialect) -> NDArray[Any] | None:
    """Return the numbers if the rows hold nothing else but empty cells, else None."""
    delimiter = dialect.pointed(dialect.delimiter).strip(" ") or None
    for prepared in (dialect.pointed, dialect.filled):
        try:
            lines = prepared("\n".join(rows)).split("\n")
            values = np.loadtxt(lines, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
        except ValueError:
            continue
        fits = len(values) == len(rows) and values.shape[1] > places[-1]
        if fits and np.isnan(np.delete(values, places, axis=1)).all():
            return values[:, places]
    return None


def _parse_row(
    line: str, index: int, places: list[int], dialect: Dialect, first: bool
) -> list[float | complex]:
    """Return a row's numbers. An empty cell is NaN. The first row may go on with settings."""
    cells = dialect.cells(line)
    numbers = [dialect.number(cell) for cell in cells]
    held = sum(number is not None for number in numbers[places[0] :])
    values = []
    for place in places if len(cells) > places[-1] else []:
        if (number := numbers[place]) is None and cells[place]:
            raise ValueError(
                f"Line {index + 1} holds {cells[place]!r:.40} where a number belongs. Mend it, or"
                f" start the line with # to skip it. Numbers are read with"
                f" decimal={dialect.decimal!r}."
            )
        values.append(math.nan if number is None else number)
    surplus = held - sum(numbers[place] is not None for place in places[: len(values)])
    if not values or (surplus and not first):
        raise ValueError(
            f"Line {index + 1} holds {held} numbers, and most lines hold {len(places)}. The file"
            " is truncated or ragged: give every row the same length. If each row holds the"
            " arrival times of a shot's photons, give kind='timetags'."
        )
    return values

"""The arrival times of photons in text: a line for each photon, or a line for each shot."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util.units import NUMBER, time_exponent
from qcodes_qreadout.files.layout import tags
from qcodes_qreadout.files.layout.recording import Found, Label
from qcodes_qreadout.files.layout.words import may_count_shots
from qcodes_qreadout.files.options import Note, Options
from qcodes_qreadout.files.text.dialect import is_blank, is_comment
from qcodes_qreadout.files.text.keys import Keys, has_index
from qcodes_qreadout.files.text.table import Table
from qcodes_qreadout.files.timing.sampling import Coordinate

_Rows = list[list[float]]


def read_tags(
    lines: Sequence[str],
    table: Table,
    columns: list[Label],
    keys: Keys,
    options: Options,
    note: Note,
) -> Found | None:
    """Return the time tags in a table, if it or the user says that it holds such."""
    values = table.values.real
    every = [
        keys.numbers.get(k) or Coordinate(name, values[:, k], unit) for k, name, unit in columns
    ]
    every = (every[1:] if has_index(columns) else every) + keys.texts
    if not options.tags and tags.are_tags(every, options):
        return tags.from_columns(every, options, note)
    padded = np.isnan(values[:, -1]).any()
    if not options.tags:
        return read_ragged(lines, options, note) if padded and len(every) > 2 else None
    one_time_column = len(every) > 1 and sum(map(tags.is_tag_time, every)) == 1
    by_photon = one_time_column or (len(every) <= 2 and not padded)  # A row for each.
    ragged = None if by_photon and not options.axes else read_ragged(lines, options, note)
    return ragged or tags.from_columns(every, options, note)


def read_ragged(
    lines: Sequence[str], options: Options, note: Note, only_uneven: bool = False
) -> Found | None:
    """Return the shots if every line is one, else None. An empty line has no photons.

    Unless the user says that they are tags, each line must rise, and three lengths must occur.
    With `only_uneven`, two lengths must occur even then.
    """
    if not (parsed := _lines_of_numbers(lines, options)):
        return None
    heading, rows = parsed
    rows = _without_counters(heading, rows, options)
    counts = np.array([*map(len, rows)])
    rising = all(row == sorted(row) and min(row, default=0) >= 0 for row in rows)
    lengths = len({*counts} - {0})
    told = options.tags and (len({*counts}) > 1 or not only_uneven)
    if not lengths or not (told or (rising and lengths > 2)):
        return None
    _mention_empty_ends(lines, heading, counts, note)
    _mention_damaged_first_shot(heading, note)
    words = re.findall(r"(?:[(\[_/]|\bin |\bunits?\W+)([^\W\d_]+)\b", " ".join(heading))
    unit = next((word for word in words if time_exponent(word) is not None), "")
    return tags.from_counts(Coordinate("", np.concatenate(rows), unit), counts, options)


def _lines_of_numbers(lines: Sequence[str], options: Options) -> tuple[list[str], _Rows] | None:
    """Return the heading and each later line's numbers, or None once they cannot be tags."""
    comma = options.decimal == "," or (
        not options.decimal and any(";" in line and "," in line for line in lines[-50:])
    )
    heading: list[str] = []
    rows: _Rows = []
    for line in lines[: -1 if lines[-1] == "" else None]:
        if is_comment(line):
            if not any(rows):
                heading.append(line)
            continue
        cells = re.findall(r'[^\s,;|"\[\]]+', line.replace(",", ".") if comma else line)
        try:
            rows.append([number for number in map(float, cells) if not math.isnan(number)])
        except ValueError:
            if any(rows):
                return None
            heading, rows = [*heading, line], []
        if not options.tags and rows and rows[-1][1:] != sorted(rows[-1][1:]):
            return None
    return heading, rows


def _mention_empty_ends(
    lines: Sequence[str], heading: list[str], counts: NDArray[Any], note: Note
) -> None:
    """Warn if the only dark shots are empty lines below the heading or at the end."""
    if not np.trim_zeros(counts).all():
        return
    below_heading = heading and not counts[0] and is_blank(lines[lines.index(heading[-1]) + 1])
    if below_heading or (not counts[-1] and is_blank(lines[-2])):
        note(
            f"The empty lines at its {'start' if below_heading else 'end'} are read as shots"
            " without photons, and no other shot is dark. Write NaN in each that is a shot, and"
            " delete the others."
        )


def _mention_damaged_first_shot(heading: list[str], note: Note) -> None:
    """Warn if the heading's last line is mostly numbers, and they do not count the columns."""
    line = heading[-1] if heading and not is_comment(heading[-1]) else ""
    cells = [cell.strip() for cell in re.split(r"[,;\t|]", line)]
    numbers = [float(cell) for cell in cells if re.fullmatch(NUMBER, cell)]
    if len(numbers) > max(1, len(cells) / 2) and (np.diff(numbers) != 1).any():
        note(f"{line!r:.40} is read as a heading. If it is the first shot, leave only its numbers.")


def _without_counters(heading: list[str], rows: _Rows, options: Options) -> _Rows:
    """Drop a header of 0, 1, 2, as pandas writes it, and a first column that numbers the shots."""
    longest = max(map(len, rows), default=0)
    if len(rows) > 1 and longest > 1 and options.header is not False:
        spans_all = len(rows[0]) >= longest - 1  # The index has no heading.
        if spans_all and rows[0] == [*range(len(rows[0]))]:
            rows = rows[1:]
    firsts = np.array([row[0] if row else np.nan for row in rows])
    named = any(may_count_shots(re.split(r"[,;\t|]", line)[0]) for line in heading[-1:])
    if len(rows) > 1 and (np.diff(firsts) == 1).all() and (named or firsts[0] in (0, 1)):
        return [row[1:] for row in rows]
    return rows

"""What the cells around a table say: its columns' names and units, and settings."""

import re
from collections.abc import Iterator

from qcodes_qreadout._util.units import NUMBER, split_quantity, split_unit, time_exponent
from qcodes_qreadout.files.layout.recording import Label
from qcodes_qreadout.files.text.dialect import ENOUGH, Dialect
from qcodes_qreadout.files.text.table import Table
from qcodes_qreadout.files.timing.sampling import Setting, is_time
from qcodes_qreadout.files.wording import plain

_UNIT = re.compile(
    r"[(\[].*[)\]]|[mµμunpk]?[VAW]|(?i:volts?|voltage|amperes?|watts?|dbm?|counts?|cts|value"
    r"|a\.?u\.?|arb\.?|sequence|)|[-1%]"
)
# A name, a number and its unit: `dt = 2 ns`.
_PAIR = re.compile(
    rf"([^\W\d][^=:,;\t]{{0,60}}?)\s*+[=:]\s*+((?>{NUMBER}))(?![,.' ]?\d)\s*+([^\s\d,;=:][^\s,;]*|)"
)
_STATED_UNIT = re.compile(r"(?i)\b(?:horizontal|time|x)[ _]?units?\W+(\S+)")
_LOOSE_UNIT = re.compile(r"(?i)^\W*(?:times?|t|zeit)\s*(?:[(\[/_]|in )\s*(?!div)([^\s)\]]+)")


def columns(table: Table, dialect: Dialect) -> list[Label]:
    """Return each column's name and unit, from the last one or two lines above the numbers."""
    rows = [_over_columns(cells, table, dialect) for cells in table.above]
    blank = [""] * len(table.places)
    last = [*filter(None, table.above[-1])] if rows else []
    if last and rows[-1] is None and all(map(_is_time_unit, last)):
        rows[-1] = [table.above[-1][0], *blank[1:]]  # Only the time has a unit.
    if not any(rows[-1:]):
        return [Label(k) for k in range(len(blank))]
    names, units = rows[-1] or blank, blank
    # Some oscilloscopes name their channels in a line that starts with Source.
    sources = [row for row in rows[:-1] if row and plain(row[0]) == "source"]
    earlier = sources[-1] if sources else rows[-2] if len(rows) > 1 else None
    if any(names) and _are_units(names, earlier):
        names, units = earlier or names, [cell.strip("()[] ") for cell in names]
    found = [Label(k, name, split_unit(name)[1]) for k, name in enumerate(names)]
    return [
        column if _is_time_unit(column.unit) or not unit else column._replace(unit=unit)
        for column, unit in zip(found, units, strict=True)
    ]


def _is_time_unit(cell: str) -> bool:
    return time_exponent(cell) is not None


def _are_units(cells: list[str], above: list[str] | None) -> bool:
    under_time = above is not None and (is_time(above[0]) or plain(above[0]) in ("x", "xaxis"))
    if under_time and (_is_time_unit(cells[0]) or plain(cells[0]) == "sequence"):
        return True
    return all(_UNIT.fullmatch(cell) or _is_time_unit(cell) for cell in cells)


def _over_columns(cells: list[str], table: Table, dialect: Dialect) -> list[str] | None:
    """Return the cells above the columns, unless the line is a title or a setting."""
    places = table.places
    if len(cells) <= places[-1] or (dialect.delimiter == " " and len(cells) != places[-1] + 1):
        return None
    held = [cells[k] for k in places]
    setting = len(held) == 2 and not held[1].isdecimal() and dialect.number(held[1]) is not None
    title = len(held) > 1 and not any(held[1:]) and time_exponent(held[0]) is None
    return None if setting or title or all(map(_PAIR.search, held)) else held


def time_unit(table: Table, named: bool) -> str:
    """Return the unit of a time column that has none of its own, from the lines above it.

    Words that hint at a unit, but not clearly, give "?": no time, so that seconds are not assumed.
    """
    lines = [" ".join(cells) for cells in table.above]
    found = [_STATED_UNIT.search(line) for line in [*lines, *map(" ".join, table.beside)]]
    if lines and not named:
        found.append(_LOOSE_UNIT.search(lines[-1]))
    if any(found):
        return next(match[1] for match in found if match)
    words = [  # Of lines that do not end in a value, whose unit would be its own.
        re.split(r"[\s_/]+", line)
        for line in lines
        if not re.search(r"\d\W*+\w*+\W*+$", line[-ENOUGH:])
    ]
    return "?" if any(time_exponent(word.strip(".:")) for line in words for word in line) else ""


def settings(table: Table, dialect: Dialect) -> list[Setting]:
    """Return the named numbers: `dt = 2 ns`, or a name with its value to its right or below."""
    found: list[Setting] = []
    rows = table.above + table.beside
    for cells in rows:  # Values to the right.
        line = _pointed(dialect.delimiter.join(cells), dialect)
        for name, number, unit in _PAIR.findall(line) if "=" in line or ":" in line else ():
            found.append(Setting(name, float(number), unit))
        for name, value, unit in zip(cells, cells[1:], [*cells[2:], ""], strict=False):
            found += _setting(name, _pointed(value.rpartition(":")[2], dialect), unit)
    places = set(table.places)  # Values below, but for those that are the first row of data.
    for count, (cells, below) in enumerate(zip(table.above, rows[1:], strict=False), 1):
        for place, (name, value) in enumerate(zip(cells, below, strict=False)):
            if count < len(table.above) or place not in places:
                found += _setting(name, _pointed(value, dialect), "")
    return found


def _pointed(text: str, dialect: Dialect) -> str:
    return re.sub(r"(?<=\d),(?=\d)", ".", text) if dialect.decimal == "," else text


def _setting(name: str, value: str, next_cell: str) -> Iterator[Setting]:
    quantity = split_quantity(value)
    if quantity and not re.match(r"\d{3}(?![\d.])", next_cell):  # Not the 500 of 500,000.
        unit = quantity[1] or ("" if re.search(r"\d|\s", next_cell) else next_cell)
        yield Setting(name.rstrip(":= "), float(quantity[0]), unit)

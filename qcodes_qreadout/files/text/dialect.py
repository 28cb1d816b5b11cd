"""How a text file separates its cells and spells its numbers.

`csv.Sniffer` and its kin find a delimiter, but not the decimal mark that the choice hangs on.
"""

import csv
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

from qcodes_qreadout._util.units import NUMBER

_REAL = re.compile(rf"{NUMBER}|[-+]?(?:inf|infinity|nan)", re.IGNORECASE | re.ASCII)
_COMPLEX = re.compile(rf"\(?((?:{NUMBER}(?=[-+]))?{NUMBER})[ij]\)?", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}(?:[, '\u2019]\d{3})+(?:\.\d*)?")
_MISSING = {"na", "n/a", "#n/a", "null", "none", "∞", "-∞", "-nan(ind)"}
# Between blanks, a unit is a cell of its own.
_WITH_UNIT = re.compile(
    rf'(?:(?<![^,;|\t"]){NUMBER} |(?<![^,;|\s"]){NUMBER})(?:[mµμunpk]?[VAW]|dBm?)(?![^,;|\t"])'
)
_SWAP = str.maketrans(",.", ".,")
_SAMPLE_LINES, _SAMPLE_CHARACTERS = 120, 20_000  # How much is looked at to tell the dialect.
ENOUGH = 200
"""So many characters show what kind of line it is. Patterns are slow on very long ones."""


class Dialect(NamedTuple):
    """A delimiter, where a space stands for any run of blanks, and the spelling of numbers."""

    delimiter: str
    decimal: str
    grouped: bool = False  # Whether thousands are set apart.

    def cells(self, line: str) -> list[str]:
        """Return the cells of a line, without quotes or padding."""
        if self.delimiter == " ":  # A unit in brackets stays with its name.
            words = re.findall(r'"[^"]*"|[(\[]\S*|\S+(?:\s++[(\[][^\d\s-]\S*)?', line)
            return [word.strip('"') for word in words]
        if '"' in line:
            cells = next(csv.reader([line], delimiter=self.delimiter, skipinitialspace=True))
        else:
            cells = line.split(self.delimiter)
        return [cell.strip() for cell in cells]

    def cell(self, line: str, place: int) -> str:
        """Return one cell of a line, or "" if the line is too short."""
        return "".join(self.cells(line)[place : place + 1])

    def filled(self, text: str) -> str:
        """Return lines with a decimal point, and with NaN in each cell that has no value."""
        between = re.escape(self.pointed(self.delimiter))
        empty = [] if self.delimiter == " " else ['""', ""]
        missing = "|".join(map(re.escape, [*_MISSING, *empty]))
        cell = rf"(?im)(?<![^\n{between}])(?:{missing})(?![^\n{between}])"
        return re.sub(cell, "nan", self.pointed(text))

    def pointed(self, text: str) -> str:
        """Return text with a decimal point, and a comma for the other mark."""
        return text.translate(_SWAP) if self.decimal == "," else text

    def number(self, cell: str) -> float | complex | None:
        """Return a cell's value: NaN for a mark of a missing one, and None for text or nothing."""
        cell = self.pointed(cell)
        if _REAL.fullmatch(cell):
            return float(cell)
        if self.grouped and _GROUPED.fullmatch(cell):
            return float(re.sub(r"[^-+.\d]", "", cell))
        if found := _COMPLEX.fullmatch(cell.replace(" ", "")):
            return complex(found[1] + "j")
        return math.nan if cell.lower() in _MISSING else None


def is_comment(line: str) -> bool:
    """Return whether a line is a remark. A spreadsheet's `#N/A` or `#DIV/0!` is a cell."""
    return re.match(r'[\s"]*(?:#(?!N/A|[A-Z/0]+[!?]|#{3,}[,;\t])|%|//)', line) is not None


def is_blank(line: str) -> bool:
    """Return whether a line holds nothing but separators."""
    return not line.strip(' \t,;|"')


def body_sample(lines: Sequence[str]) -> list[str]:
    """Return some lines that are likely to be data: those of digits, or else the last half."""
    step = max(1, len(lines) // _SAMPLE_LINES)
    spread = [line for line in lines[::-step][::-1] if not is_blank(line) and not is_comment(line)]
    spread = spread or [line for line in lines if not is_blank(line) and not is_comment(line)]
    numeric = [line for line in spread if re.match(r'[\s",;|(]*[-+]?[.,]?\d', line)]
    return numeric[len(numeric) // 4 :] or spread[len(spread) // 2 :]


def units_in_cells(lines: Sequence[str]) -> str:
    """Return a complaint if rows hold measured numbers that are each followed by their unit."""
    rows = [line[-ENOUGH:] for line in body_sample(lines)]
    found = [_WITH_UNIT.findall(row)[-1:] for row in rows]
    if not all(found) or len({cell for (cell,) in found}) < 2:
        return ""
    return (
        f"Cells such as {found[-1][0]!r} hold a unit beside the number, so are skipped. Take the"
        " unit out of the cells, and put it in the column's heading."
    )


def detect(lines: Sequence[str], decimal: str | None) -> Dialect:
    """Return the dialect in which most cells are numbers, or raise if two give other numbers."""
    sample = body_sample(lines)
    room = max(ENOUGH, _SAMPLE_CHARACTERS // max(1, len(sample)))
    heads = [line[:room] for line in sample]
    quoted = any('"' in line for line in heads)  # Then a comma may be both marks.
    present = [d for d in ";\t|, " if 2 * sum(d in line.strip(" ") for line in heads) > len(heads)]
    dialects = [
        Dialect(delimiter, mark, grouped)
        for grouped in (False, True)
        for delimiter in [*present, _lone_delimiter(lines)]
        for mark in decimal or ".,"
        if delimiter != mark or mark == "." or decimal is None or quoted
    ]
    dialects += [  # One column, which shows no delimiter. On a tie, the earlier dialect wins.
        Dialect(";", mark, grouped) for grouped in (False, True) for mark in decimal or ","
    ]
    best = max(dialects, key=lambda dialect: _score(dialect, heads))
    return best if decimal else _unambiguous(best, heads, lines)


def _lone_delimiter(lines: Sequence[str]) -> str:
    """Return the delimiter of the settings above a single column."""
    return max(";\t,", key=lambda mark: sum(mark in line for line in lines[:50]))


def _score(dialect: Dialect, lines: Sequence[str]) -> float:
    """Return the share of characters that stand in numbers."""
    cells = []
    for line in lines:  # The last cell of a long line may have been cut.
        cells += dialect.cells(line)[: -1 if len(line) >= ENOUGH else None]
    numeric = sum(len(cell) for cell in cells if dialect.number(cell) is not None)
    return numeric / max(1, sum(map(len, cells)))


def _unambiguous(dialect: Dialect, sample: list[str], lines: Sequence[str]) -> Dialect:
    """Return the dialect, unless `1,5` may be two numbers or `1.500` may be thousands."""
    stripped = [line.strip() for line in sample]
    if dialect.delimiter == "," and _are_decimal_commas(stripped, lines):
        return Dialect(";", ",")
    cells = [cell.lstrip("+-") for line in sample for cell in dialect.cells(line)]
    marked = [cell for cell in cells if dialect.decimal in cell]
    if not marked or not all(re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cell) for cell in marked):
        return dialect
    # Where a mark is the usual decimal one, only whole hundreds beside it raise a doubt.
    has_semicolons = dialect.delimiter == ";" and ";" in sample[0]
    usual = dialect.decimal == ("," if has_semicolons else ".")
    if usual and (dialect.delimiter == "," or not any(re.fullmatch(r"\d{3}", c) for c in cells)):
        return dialect
    raise ValueError(
        f"{marked[0]!r} could have decimals or thousands. Give the decimal mark as decimal='.' or"
        " decimal=','."
    )


def _are_decimal_commas(sample: list[str], lines: Sequence[str]) -> bool:
    """Return whether lines such as `1,5` are one column, and not two of whole numbers."""
    pairs = [line for line in sample if "," in line]
    if not pairs or not all(re.fullmatch(r"[-+]?\d+,\d+(?:[eE][-+]?\d+)?", p) for p in pairs):
        return False
    if lines[0] == ",0":  # The header that pandas gives a series.
        return False
    if any(re.search(r",0\d|^-0,|[eE]", pair) for pair in pairs):  # No whole numbers look so.
        return True
    named = [line for line in lines[:200] if re.search(r"[^\W\deE]", line)]
    if named and re.fullmatch(r"[^,]*,[^,]+", named[-1]):  # A header of two names.
        return False
    raise ValueError(
        f"{pairs[0]!r} could be one number or two. Give decimal=',' for one column with decimal"
        " commas, or decimal='.' for two columns."
    )

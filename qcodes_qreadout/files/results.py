"""Decisions written piece by piece, as netCDF or CSV. `docs/command.md` describes both."""

import csv
import itertools
import json
import re
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from qcodes_qreadout._util.atomic import replacing
from qcodes_qreadout._version import __version__
from qcodes_qreadout.detection.bank import Bank, to_document
from qcodes_qreadout.detection.decisions import Decisions

FORMAT = "qcodes-qreadout decisions"
VERSION = 1

_CHUNK = 1 << 15  # Values in one HDF5 chunk, unless that gives fewer than 256 shots.
_CELL = 30_000  # A spreadsheet's cell holds 32,767 characters.
_DATE_OR_TRUTH = re.compile(
    r"(?i)(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d.*|true|false"
)

Pieces = Iterable[tuple[int, Decisions]]
"""The decisions on some shots at a time, each with the index of their input."""


class Origin(NamedTuple):
    """How decisions came about. `options` holds those that were given for reading."""

    bank: Bank
    inputs: Sequence[str]
    options: dict[str, Any]
    stop_error: float | None

    def described(self) -> dict[str, Any]:
        """Return what every result file says of itself."""
        return {
            "format": FORMAT,
            "format_version": VERSION,
            "qcodes_qreadout_version": __version__,
            "inputs": list(self.inputs),
            "options": self.options | ({"stop_error": self.stop_error} if self.stop_error else {}),
            "bank": to_document(self.bank),
        }


def write_results(path: Path, origin: Origin, pieces: Pieces) -> None:
    """Write the pieces in the format of the path's suffix, whole or not at all."""
    write = _WRITERS.get(path.suffix.lower())
    if write is None:
        raise ValueError(f"Cannot write {path}: end its name in .nc for netCDF, or .csv.")
    with replacing(path) as draft:
        write(draft, origin, pieces)


def _write_netcdf(path: Path, origin: Origin, pieces: Pieces) -> None:
    import h5netcdf
    import h5py

    outcomes = origin.bank.outcomes
    with h5netcdf.File(path, "w") as file:
        for name, value in origin.described().items():
            file.attrs[name] = value if isinstance(value, str | int) else json.dumps(value)
        file.dimensions = {"shot": None, "outcome": len(outcomes)}
        names = file.create_variable("outcome", ("outcome",), h5py.string_dtype())
        names[:] = np.array(outcomes, object)
        done = 0
        for index, (decision, llr, posterior, stop_time) in pieces:
            fields = {"decision": decision, "llr": llr, "posterior": posterior}
            fields["valid"] = (decision >= 0).astype(np.int8)
            if stop_time is not None:
                fields["stop_time"] = stop_time
            if len(origin.inputs) > 1:
                fields["file"] = np.full(len(decision), index)
            file.resize_dimension("shot", done + len(decision))
            for name, values in fields.items():
                if name not in file.variables:
                    _create(file, name, values)
                file.variables[name][done:] = values
            done += len(decision)


def _create(file: Any, name: str, values: Any) -> None:
    rows = max(256, min(len(values), _CHUNK // values[0].size))
    dimensions, chunks = ("shot", "outcome")[: values.ndim], (rows, *values.shape[1:])
    variable = file.create_variable(name, dimensions, values.dtype, chunks=chunks)
    if name == "valid":
        variable.attrs["dtype"] = "bool"  # netCDF has none, and xarray reads this.
    if name == "stop_time":
        variable.attrs["units"] = "s"


def _write_csv(path: Path, origin: Origin, pieces: Pieces) -> None:
    outcomes = origin.bank.outcomes
    labels = np.array([*map(_as_text, outcomes), ""], object)  # Decision -1 takes the last.
    # Without the mark, Excel takes UTF-8 for the local code page.
    encoding = "utf-8" if "".join(outcomes).isascii() else "utf-8-sig"
    with path.open("w", newline="", encoding=encoding) as file:
        writer, done = csv.writer(file), 0
        for index, (decision, llr, posterior, stop_time) in pieces:
            shots = len(decision)
            columns: dict[str, Iterable[Any]] = {"shot": range(done, done + shots)}
            if len(origin.inputs) > 1:
                columns["file"] = [index] * shots
            columns |= {"decision": decision.tolist(), "outcome": labels[decision]}
            columns["valid"] = (decision >= 0).astype(int).tolist()
            for prefix, values in (("llr", llr), ("posterior", posterior)):
                names = (f"{prefix}_{outcome}" for outcome in outcomes)
                columns |= dict(zip(names, values.T.tolist(), strict=True))
            if stop_time is not None:
                columns["stop_time"] = stop_time.tolist()
            columns["metadata"] = [] if done else _cells(origin.described(), shots)
            if not done:
                writer.writerow(columns)
            writer.writerows(itertools.zip_longest(*columns.values()))
            done += shots


def _as_text(name: str) -> str:
    """Return a name that a spreadsheet neither computes nor turns into a number or a date."""
    word = name[0].isalpha() and not _DATE_OR_TRUTH.fullmatch(name)
    return name if word or re.fullmatch(r"0|[1-9][0-9]{0,8}", name) else f"'{name}"


def _cells(document: dict[str, Any], most: int) -> list[str]:
    """Return JSON in pieces that fit a cell. Each later one starts with a comma, so is text."""
    # Some programs take these two for a separator or a comment even inside quotes.
    text = json.dumps(document).replace(";", r"\u003b").replace("#", r"\u0023")
    cuts = [0]
    while len(cuts) < most and (cut := text.find(",", cuts[-1] + _CELL)) > 0:
        cuts.append(cut)
    return [text[start:stop] for start, stop in itertools.pairwise([*cuts, len(text)])]


_WRITERS: dict[str, Callable[[Path, Origin, Pieces], None]] = {
    ".nc": _write_netcdf,
    ".nc4": _write_netcdf,
    ".h5": _write_netcdf,
    ".csv": _write_csv,
}

"""A text table as a recording: its rows and its columns, with all that the heading says."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout.files.layout.choosing import are_among, choose
from qcodes_qreadout.files.layout.recording import Dimension, Found, Label, Recording
from qcodes_qreadout.files.layout.shots import as_records
from qcodes_qreadout.files.options import Note, Options
from qcodes_qreadout.files.piecewise import Piecewise
from qcodes_qreadout.files.text import heading
from qcodes_qreadout.files.text.decoding import read_lines
from qcodes_qreadout.files.text.dialect import detect, units_in_cells
from qcodes_qreadout.files.text.keys import Keys, find_keys, rises
from qcodes_qreadout.files.text.odd_rows import with_missing_rows, without_header
from qcodes_qreadout.files.text.photons import read_ragged, read_tags
from qcodes_qreadout.files.text.series import as_block, find_series
from qcodes_qreadout.files.text.table import parse
from qcodes_qreadout.files.timing.sampling import Setting
from qcodes_qreadout.files.wording import listing, plain


def read_text(path: Path, options: Options, note: Note) -> Found:
    """Return the records in a delimited text file."""
    lines = read_lines(path)
    try:
        dialect = detect(lines, options.decimal)
        table = parse(lines, dialect)
        columns, settings = heading.columns(table, dialect), heading.settings(table, dialect)
        table, columns, header = without_header(table, columns, dialect, options, note)
    except ValueError:
        if found := read_ragged(lines, options, note, only_uneven=True):
            return found
        if fault := units_in_cells(lines):
            raise ValueError(fault) from None
        raise
    keys = find_keys(table, columns, dialect)
    signals = [column for column in columns if column.number not in keys.numbers]
    if fault := units_in_cells(lines):  # Such cells are text, so their column is left out.
        if all(rises(table.values[:, column.number]) for column in signals):
            raise ValueError(fault)
        names = {number: name for number, name, _ in signals}
        if dialect.delimiter != " " and not are_among(names, options.channels):
            note(fault)
    if found := read_tags(lines, table, columns, keys, options, note):
        return found
    if not signals:
        raise ValueError(
            "It holds no column of samples, only times or counters. If these are the arrival"
            " times of photons give kind='timetags', and else check that this is the right file."
        )
    rows = keys.rows(signals[0].number)
    series = find_series(table, signals, rows, header is not None, options, note)
    values = table.values
    if not rows.keys:  # Keys show by themselves whether a row is missing.
        values = with_missing_rows(table, bool(series and series.role == "time"), dialect, note)
    skipped = keys.skipped
    if series is None:
        _refuse_short(len(values), settings)
        found = _read_channels(values, signals, keys, settings, options, note)
    else:
        block, dimensions = as_block(values, series, rows, header or series.times, options)
        found = as_records([Recording(Piecewise.of(block), dimensions, settings)], options, note)
        held = {*series.columns.ravel().tolist()}
        skipped = skipped + [name for number, name, _ in signals if number not in held]
    odd = [name for name in skipped if re.search(r"^$|^#|\d$", name)]
    if odd and (series or options.kind == "frames"):  # The later columns have moved up.
        note(
            f"The columns {listing(odd)} are skipped, being empty or not named like the others."
            " Fill them in and rename them if they belong to the shots, and else delete them."
        )
    return found._replace(skipped=skipped)


def _read_channels(
    values: NDArray[Any],
    signals: list[Label],
    keys: Keys,
    settings: list[Setting],
    options: Options,
    note: Note,
) -> Found:
    """Return the records of a table whose columns are channels, unless `axes=` says otherwise."""
    groups, names = [signals], {number: name or str(number) for number, name, _ in signals}
    if are_among(names, options.channels) and "iq" not in (options.axes or ()):
        # Each may have its own column of times.
        chosen = choose(names, options.channels, "column")
        groups = [[column for column in signals if column.number == k] for k in chosen]
        options = options.picking(())
    recordings = []
    for labels in groups:
        block = values[:, [label.number for label in labels]]
        block = np.ascontiguousarray(block if block.imag.any() else block.real)
        dimensions = keys.rows(labels[0].number), Dimension(role="channel", labels=labels)
        recordings.append(Recording(Piecewise.of(block), dimensions, settings))
    return as_records(recordings, options, note)


def _refuse_short(rows: int, settings: list[Setting]) -> None:
    for name, value, _ in settings:
        if plain(name) in ("recordlength", "segmentsize") and rows < value:
            raise ValueError(
                f"It is truncated: {name!r} is {value:.0f}, and there are {rows} rows. Copy it"
                " again, or correct that line if the rest was cut on purpose."
            )

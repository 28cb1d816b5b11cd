"""The raw records and the bank of a run in a QCoDeS database."""

import itertools
import math
import os
import sqlite3
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from numpy.typing import NDArray
from qcodes.dataset import DataSetProtocol, connect
from qcodes.dataset.data_set import DataSet

from qcodes_qreadout._util import checks
from qcodes_qreadout.detection.bank import Bank, from_document
from qcodes_qreadout.files.errors import blaming
from qcodes_qreadout.files.formats import marks
from qcodes_qreadout.files.layout import tags
from qcodes_qreadout.files.layout.choosing import choose_arrays
from qcodes_qreadout.files.layout.grid import dimension_of, rows_of
from qcodes_qreadout.files.layout.recording import Dimension, Found, Recording
from qcodes_qreadout.files.layout.shots import as_records
from qcodes_qreadout.files.layout.words import role_of
from qcodes_qreadout.files.options import Note, Options
from qcodes_qreadout.files.piecewise import SMALL, Piecewise
from qcodes_qreadout.files.spooling import spool
from qcodes_qreadout.files.timing.sampling import Coordinate, Setting
from qcodes_qreadout.files.wording import listing
from qcodes_qreadout.records.timing import same_dt


def bank_from_run(
    source: DataSetProtocol | str | os.PathLike[str],
    run: int | None = None,
    *,
    readout: str | None = None,
) -> Bank:
    """Return the bank that a readout had when a run started.

    Args:
        source: A QCoDeS dataset, or the path of a database.
        run: The run's id, if the database holds several.
        readout: The readout's name, if the run had several with different banks.
    """
    if isinstance(source, str | os.PathLike):
        run = None if run is None else checks.whole(run, "run", 1)
        with blaming(source), _open_run(Path(source).expanduser(), run) as dataset:
            return bank_from_run(dataset, readout=readout)
    if not isinstance(source, DataSetProtocol) or run is not None:
        raise ValueError(
            f"Give a QCoDeS dataset alone, or a database's path and a run's id, got {source!r:.80}."
        )
    snapshot = source.snapshot or {}
    recorded = _banks(snapshot.get("parameters", {}))
    stationed = _banks(snapshot.get("station", {}).get("instruments", {}))
    banks = stationed | recorded if readout else recorded or stationed
    if not banks:
        raise ValueError(
            f"Run {source.run_id} holds no bank: no readout with one was recorded or in the"
            " station. Use Bank.load on a saved one."
        )
    chosen = [bank for name, bank in banks.items() if readout in (None, name)]
    if not chosen or any(bank != chosen[0] for bank in chosen):
        raise ValueError(
            f"Run {source.run_id} holds the banks of {listing(banks)}. Name one as readout=."
        )
    return from_document(chosen[0])


def _banks(snapshots: dict[str, Any]) -> dict[str, Any]:
    """Return the banks in the snapshots of instruments or parameters, by readout."""
    return {
        entry.get("instrument_name", name): entry["bank"]
        for name, entry in snapshots.items()
        if isinstance(entry.get("bank"), dict)
    }


def read_run(path: Path, options: Options, note: Note) -> Found:
    """Return the shots of every point of a run, in the order in which they were taken."""
    with _open_run(path, options.run) as dataset:
        snapshots = (dataset.snapshot or {}).get("parameters", {})
        described = {entry.get("full_name"): entry for entry in snapshots.values()}
        measured = [  # All but text, and what a readout decided.
            parameter
            for parameter in dataset.description.interdeps.top_level_parameters
            if parameter.type != "text"
            if not {"bank", "register"} & described.get(parameter.name, {}).keys()
        ]
        arrays = [parameter.name for parameter in measured if parameter.type == "array"]
        every = arrays + [parameter.name for parameter in measured if parameter.type != "array"]
        if not every:
            raise ValueError(
                f"Run {dataset.run_id} holds no raw records. They are kept only if the source's"
                " `records` parameter is recorded."
            )
        raw = [name for name in arrays if "kind" in described.get(name, {})] or arrays or every
        names, within = choose_arrays(every, raw, options.channels)
        recordings = [_recording(dataset, name, described.get(name, {})) for name in names]
    options = options.picking(within)
    if recordings[0].kind == "timetags":
        found = _time_tags(recordings, described[names[0]].get("duration"), options)
    elif options.tags:
        found = tags.from_arrays(recordings, options, note)
    else:
        found = as_records(recordings, options, note)
    return found._replace(skipped=[name for name in every if name not in names])


@contextmanager
def _open_run(path: Path, run: int | None) -> Iterator[DataSet]:
    # QCoDeS puts the name into a URI as it is, where a # or a ? would end it.
    name = quote(str(path.absolute()), "/\\:")
    is_sqlite = marks.format_of(path) is marks.DATABASE
    with closing(sqlite3.connect(f"file:{name}?mode=ro", uri=True)) as plain:
        if not is_sqlite or not plain.execute("PRAGMA table_info(runs)").fetchall():
            raise ValueError("It is not a QCoDeS database. Check that this is the right file.")
        runs = [row[0] for row in plain.execute("SELECT run_id FROM runs ORDER BY run_id")]
    if run is None and len(runs) == 1:
        run = runs[0]
    if run not in runs:
        held = f"the runs {runs[0]} to {runs[-1]}" if runs else "no runs"
        raise ValueError(f"It holds {held}. Pick one with run=.")
    try:
        connection = connect(name, read_only=True)
    except RuntimeError:
        raise ValueError(
            "It is from another version of QCoDeS. Upgrade QCoDeS if the file is newer; if it is"
            " older, upgrade a copy with initialise_or_create_database_at()."
        ) from None
    with closing(connection):
        dataset = DataSet(conn=connection, run_id=run, read_only=True)
        with closing(_values_connection(dataset)):
            yield dataset


def _values_connection(dataset: DataSet) -> sqlite3.Connection:
    """Return the connection to a run's values, which QCoDeS 0.62 may keep in a second file."""
    return getattr(dataset, "_results_conn", dataset.conn)


def _recording(dataset: DataSet, name: str, snapshot: dict[str, Any]) -> Recording:
    tree = dataset.description.interdeps
    parameter, setpoints = tree[name], tree.dependencies.get(tree[name], ())
    query = "SELECT 1 FROM sqlite_master WHERE name = ?"  # A run made in memory has no table.
    stored = _values_connection(dataset).execute(query, [dataset.table_name]).fetchall()
    last = 1 if parameter.type == "array" else None
    first = dataset.get_parameter_data(name, end=last)[name] if stored else {}
    if not first or not first[name].size:
        raise ValueError(f"Run {dataset.run_id} has no points of {name!r} in the database.")
    if first[name].dtype == object:
        raise _changing(name)
    if parameter.type == "array":
        values, dimensions = _arrays(dataset, name, setpoints, first, snapshot)
    else:  # A table, with a row for each number.
        keys = [Coordinate(p.name, first[p.name].ravel(), p.unit) for p in setpoints]
        values, dimensions = first[name].ravel(), [rows_of(keys)]
    kind = snapshot.get("kind", "").lower() or None
    # The time axis shows what was acquired, and the snapshot only what was set before the run.
    one_sample = values.shape[-2 if kind == "frames" else -1] == 1
    settings = [Setting("dt", snapshot["dt"], "s")] if one_sample and snapshot.get("dt") else []
    if (frame := snapshot.get("frame_shape")) and math.prod(frame) == values.shape[-1]:
        values = values.reshape(*values.shape[:-1], *frame)
        dimensions[-1:] = [Dimension(role="channel")] * len(frame)
    return Recording(Piecewise.of(values), tuple(dimensions), settings, name, parameter.unit, kind)


def _arrays(
    dataset: DataSet,
    name: str,
    setpoints: Sequence[Any],
    first: dict[str, NDArray[Any]],
    snapshot: dict[str, Any],
) -> tuple[NDArray[Any], list[Dimension]]:
    """Return a parameter of arrays, shape (points, *array), and those axes."""
    inner = [p for p in setpoints if p.type == "array"]
    shape, dtype = first[name].shape, first[name].dtype
    while len(shape) > max(1, len(inner)) and shape[0] == 1:
        shape = shape[1:]
    dimensions = [Dimension(role="shot")] * (len(shape) - 1) + [Dimension()]
    for k, p in zip(reversed(range(len(shape))), reversed(inner), strict=False):
        along = np.moveaxis(first[p.name].reshape(shape), k, 0).reshape(shape[k], -1)[:, 0]
        dimensions[k] = dimension_of(Coordinate(p.name, along, p.unit))
    owner = snapshot.get("instrument_name")
    # The setpoints that must be the same at every point.
    steady = [p.name for p in setpoints if p.name in (f"{owner}_dt", f"{owner}_duration")]
    steady += [dimensions[-1].name] if dimensions[-1].clock else []
    swept = {p: list[NDArray[Any]]() for p in setpoints if p not in inner}

    def checked() -> Iterator[bytes]:
        for batch in itertools.chain([first], _later_points(dataset, name)):
            same = batch[name].shape[-1] == shape[-1] and np.can_cast(batch[name].dtype, dtype)
            if not same or batch[name].size % math.prod(shape):
                raise _changing(name)
            if any((batch[key] != first[key].reshape(-1, shape[-1])[0]).any() for key in steady):
                raise _changing(name)
            for p, parts in swept.items():
                parts.append(batch[p.name].ravel()[:: math.prod(shape)].copy())
            yield batch[name].astype(dtype, copy=False).tobytes()

    values = spool(checked()).view(dtype).reshape(-1, *shape)
    points = Dimension(role="shot")
    if len(swept) == len(shape) == 1 and role_of(dimensions[0].name) == "shot":
        ((p, parts),) = swept.items()  # The sweep may be of the time.
        points = dimension_of(Coordinate(p.name, np.concatenate(parts), p.unit))
    return values, [points, *dimensions]


def _changing(name: str) -> ValueError:
    return ValueError(
        f"The length or the time axis of {name!r} changes within the run. Take its points one by"
        " one from the dataset's get_parameter_data()."
    )


def _later_points(dataset: DataSet, name: str) -> Iterator[dict[str, NDArray[Any]]]:
    """Yield a parameter and its setpoints for a few points at a time, from the second on."""
    done, points = 1, 1
    while True:
        data = dataset.get_parameter_data(name, start=done + 1, end=done + points)[name]
        if not data or not data[name].size:
            return
        if data[name].dtype == object:
            raise _changing(name)
        yield data
        done, points = done + points, max(1, SMALL * points // data[name].nbytes)


def _time_tags(found: list[Recording], recorded: float | None, options: Options) -> Found:
    duration = recorded or options.duration
    if not duration:
        raise ValueError("The run does not say how long a shot of time tags is. Give duration=.")
    if len(found) > 1 or options.samples or not same_dt(options.duration or duration, duration):
        raise ValueError(
            f"The run's time tags are shots of {duration:g} s already, from one source. Leave"
            " samples= and duration= out, and use a front end's window to shorten them."
        )
    shots = tags.from_rows([found[0].values.as_rows()], "s", replace(options, duration=duration))
    return shots._replace(names=[found[0].name])

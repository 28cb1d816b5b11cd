"""`read`: from a user's file to records."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from qcodes_qreadout._util.warnings import warn
from qcodes_qreadout.files.errors import blaming
from qcodes_qreadout.files.formats import marks
from qcodes_qreadout.files.formats.hdf5 import open_hdf5
from qcodes_qreadout.files.formats.matlab import open_matlab
from qcodes_qreadout.files.formats.netcdf3 import open_netcdf3
from qcodes_qreadout.files.formats.numpy_files import open_npy, open_npz
from qcodes_qreadout.files.formats.photon_hdf5 import photon_events
from qcodes_qreadout.files.layout.recording import Found
from qcodes_qreadout.files.layout.selecting import read_archive
from qcodes_qreadout.files.options import Note, Options
from qcodes_qreadout.files.piecewise import SMALL, Piecewise
from qcodes_qreadout.files.text.reader import read_text
from qcodes_qreadout.files.timing.triggers import into_shots
from qcodes_qreadout.files.wording import counted, listing
from qcodes_qreadout.records import Counts, Records, TimeTags

_ARCHIVES = {
    marks.NPY: open_npy,
    marks.NPZ: open_npz,
    marks.HDF5: open_hdf5,
    marks.NETCDF3: open_netcdf3,
    marks.MATLAB: open_matlab,
}


def read(
    path: str | os.PathLike[str],
    dt: float | None = None,
    *,
    channel: int | str | Sequence[int | str] | None = None,
    samples: int | None = None,
    duration: float | None = None,
    kind: str | None = None,
    sync: int | str | None = None,
    run: int | None = None,
    decimal: str | None = None,
    axes: Sequence[str] | None = None,
    header: bool | None = None,
    tick: float | None = None,
) -> Records:
    """Return the records in a file.

    Reads NumPy, HDF5, netCDF, MATLAB, Labber, PycQED, delimited text, PicoQuant PTU, Photon-HDF5
    and QCoDeS databases. Large arrays stay in their file, so leave it unchanged while the records
    are in use. What a file leaves ambiguous gives a ValueError or a warning that names the option
    to give.

    Args:
        path: The file. Unless it says otherwise, an array in it has the shape (shots, samples).
        dt: Time between samples in s, if the file does not say. Time tags are binned by it.
        channel: The column, array, parameter or detector, by name or by number from 0. A pair
            is I and Q; several detectors are merged.
        samples: Cuts a recording into shots of so many samples. An incomplete last is dropped.
        duration: The same in s. For time tags, the length of a shot from its trigger.
        kind: `"counts"` for photons in bins, or `"timetags"` for their arrival times. By default
            samples are `"traces"`. `"frames"` keeps all channels or pixels side by side.
        sync: What starts a shot of time tags: `"sync"`, `"marker1"` to `"marker4"`, an input's
            number, or `"none"` to cut evenly. By default the file's one kind of trigger.
        run: The id of a run in a QCoDeS database.
        decimal: `"."` or `","`, for text in which the numbers do not show it.
        axes: `"shot"`, `"time"`, `"iq"` or `"channel"` for each axis of the array, or for a
            table's rows and columns. It overrides every guess. Several `"shot"` axes are joined.
        header: Whether the first row of a text file without names is a header of numbers.
        tick: The unit of time tags in s, if the file does not say.

    Returns:
        `Traces`, `Counts`, `TimeTags` or `Frames`.
    """
    options = Options(dt, channel, samples, duration, kind, sync, run, decimal, axes, header, tick)
    return load(path, options).records


def load(path: str | os.PathLike[str], options: Options) -> Found:
    """Return records whose values are a NumPy array, unless that would take much memory."""
    found = open_records(path, options, warn)
    records = found.records
    if isinstance(records, TimeTags):
        return found
    values = records.values
    with blaming(path):
        if values.nbytes <= SMALL:  # A copy, so that the file is free to be replaced.
            values = np.array(values)
        elif values.mapped:
            values = np.asarray(values)
        return found._replace(records=replace(records, values=values))


def open_records(path: str | os.PathLike[str], options: Options, note: Note) -> Found:
    """Return time tags, or records whose values are a `Piecewise`. `note` is told of doubts."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must name a file, got {path!r:.80}. Wrap an array in Traces.")
    doubts: list[str] = []
    with blaming(path, doubts):
        file = Path(path).expanduser().absolute()
        form = marks.format_of(file)
        found = _open(file, form, options, doubts.append)
        if not isinstance(records := found.records, TimeTags):
            options.refuse_unused(f"{form.name} of samples", "sync")
            np.asarray(records.values[:1, :1])  # Unpacks what is packed, before threads do.
        elif options.kind in ("traces", "frames") or (options.kind == "counts" and not options.dt):
            raise ValueError("It holds time tags. Leave kind= out; dt= bins them into counts.")
        elif options.dt:
            counts = Piecewise.of(records.binned(options.dt).values)
            found = found._replace(records=Counts(counts, options.dt))
    for doubt in dict.fromkeys(doubts):
        note(f"{path}: {doubt}")
    return found


def summary(path: str | os.PathLike[str], found: Found) -> str:
    """Return one line on what was read from a file, and what was not."""
    records, skipped = found.records, found.skipped
    names = [repr(name) for name in found.names if name]
    if isinstance(records, TimeTags):
        each = f"{records.duration:.6g} s, {records.times.size:,} time tags"
    else:
        word = "bin" if isinstance(records, Counts) else "sample"
        if records.values.dtype.kind == "c":
            word = "IQ sample"
        each = f"{counted(records.values.shape[1], word)}, dt = {records.dt:.6g} s"
    source = f"{' and '.join(names)} in {path}" if names else path
    rest = f"; skipped {listing(skipped)}" if skipped else ""
    return f"Read {source}: {counted(len(records), 'shot')} of {each}{rest}"


def _open(path: Path, form: marks.Format, options: Options, note: Note) -> Found:
    if form is not marks.DATABASE:
        options.refuse_unused(form.name, "run")
    if form is marks.TEXT:
        return read_text(path, options, note)
    options.refuse_unused(form.name, "decimal", "header")
    if form is marks.DATABASE:  # QCoDeS is slow to load, and ptufile is optional.
        from qcodes_qreadout.files.formats.runs import read_run

        return read_run(path, options, note)
    if form is marks.PTU:
        from qcodes_qreadout.files.formats.ptu import read_events

        options.refuse_unused(form.name, "axes", "tick")
        return Found(into_shots(read_events(path, note), options, note))
    archive = _ARCHIVES[form](path)
    if events := photon_events(archive, options, note):
        options.refuse_unused("a Photon-HDF5 file", "axes")
        return Found(into_shots(events, options, note))
    return read_archive(archive, options, note)

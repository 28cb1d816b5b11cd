"""A recording as frames: its channels, or its rows and columns, are kept side by side."""

from collections.abc import Sequence
from dataclasses import replace

from qcodes_qreadout.files.layout.axes import in_order
from qcodes_qreadout.files.layout.grid import on_grid
from qcodes_qreadout.files.layout.recording import Dimension, Found, Recording
from qcodes_qreadout.files.layout.words import is_stamp, is_swept, role_of
from qcodes_qreadout.files.options import Note, Options
from qcodes_qreadout.files.timing.sampling import settle_dt
from qcodes_qreadout.records import Frames
from qcodes_qreadout.records.frames import completed_roles, role_by_name


def as_frames(recordings: Sequence[Recording], options: Options, note: Note) -> Found:
    """Return one array or table as `Frames`."""
    options.refuse_unused("frames", "samples", "duration", "tick")
    if len(recordings) > 1 or options.channels:
        raise ValueError(
            "Frames are one whole array, with all its channels. Name only that array as channel=."
        )
    recording = _on_grid(recordings[0], options, note)
    roles = options.axes or _roles(recording.dimensions)
    if len(roles) != recording.values.ndim or "iq" in roles or "channel" not in roles:
        raise ValueError(
            f"The values have the shape {recording.values.shape}, and frames need their axes named"
            " as shot, time or channel, as in axes=('shot', 'time', 'channel'), or for one image a"
            " shot axes=('shot', 'channel', 'channel')."
        )
    values, clock, _ = in_order(recording, roles)
    dt = settle_dt(clock, recording.settings, options)
    return Found(Frames(values.native(), dt), [recording.name])


def _on_grid(table: Recording, options: Options, note: Note) -> Recording:
    """Give an axis to each column such as `shot` or `frame`, unless `axes=` names only the rows."""
    grid = on_grid(table, options, note)
    if grid is None:
        return table
    *keys, columns = grid.dimensions
    if len(columns.labels) == 1 and "channel" in map(_role, keys):  # Channels have their own rows.
        grid = replace(grid, values=grid.values.item(0, len(keys)), dimensions=tuple(keys))
    names_table = len(options.axes or ()) == table.values.ndim != grid.values.ndim
    return table if names_table else grid


def _role(dimension: Dimension) -> str:
    role = role_by_name(dimension.name) or dimension.role or role_of(dimension.name)
    return role if role in ("shot", "time", "channel") else ""


def _roles(dimensions: Sequence[Dimension]) -> list[str]:
    """Return each axis's role: by its name, else by a vector of times, else by its place."""
    roles = [_role(dimension) for dimension in dimensions]
    for k, dimension in enumerate(dimensions[:-1]):
        if not roles[k] and is_swept(dimension.name):
            roles[k] = "shot"
    timed = [
        k
        for k, dimension in enumerate(dimensions)
        if dimension.clock and not dimension.name and not is_stamp(dimension.clock.name)
    ]
    # Times along the first axis are those of the shots.
    if len(timed) == 1 and timed != [0] and len(roles) > 2 and not any(roles):
        roles[timed[0]] = "time"
    return completed_roles(roles)

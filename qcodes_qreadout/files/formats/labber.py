"""Labber's logs, which are HDF5: vectors under `Traces`, and single numbers in `Data/Data`."""

from typing import Any

import numpy as np

from qcodes_qreadout.files.layout.archive import Archive, Member, as_text
from qcodes_qreadout.files.layout.recording import Dimension
from qcodes_qreadout.files.layout.words import role_of
from qcodes_qreadout.files.piecewise import joined
from qcodes_qreadout.files.timing.sampling import Coordinate
from qcodes_qreadout.files.wording import group_of, name_of

_SHOT = Dimension(role="shot")


def signals(file: Any, archive: Archive) -> Archive | None:
    """Return a log's measured channels alone, or None if the file is no log."""
    log, cubes = Archive(), {p: m for p, m in archive.members.items() if m.values.ndim == 3}
    for path, member in cubes.items():
        marked = f"{path}_t0dt" in archive.members or "x, name" in member.attributes
        if marked and name_of(group_of(path)) == "Traces":
            log.add(path, _traces(archive, path))
    log.signals = [*log.members]
    for path, member in cubes.items():
        if name_of(path) == "Data":
            for name, numbers in _numbers(file, group_of(path), member).items():
                log.add(f"{group_of(path)}/{name}", numbers)
    return log if log.members else None


def _traces(archive: Archive, path: str) -> Member:
    """A vector channel has the shape (samples, parts, traces).

    The parts are the real one, the imaginary one if it is complex, and the x values unless
    `_t0dt` holds their start and step.
    """
    member, steps = archive.members[path], archive.members.get(f"{path}_t0dt")
    values, doubt, clock = member.values, member.doubt, None
    name, unit = (as_text(member.attributes.get(key, "")) for key in ("x, name", "x, unit"))
    without_x = values.shape[1] if steps else values.shape[1] - 1
    parts = 2 if member.attributes.get("complex", without_x == 2) else 1
    if values.shape[1] > parts and values.size:
        clock, values = Coordinate(name, values[:, -1, 0], unit), values.stretch(1, 0, parts)
    elif steps and steps.values.size:
        # Two stamps for each distinct step, so that traces at different rates are refused.
        step = np.unique(np.asarray(steps.values)[..., 1:2])
        clock = Coordinate(f"{name_of(path)}_t0dt", step[:, np.newaxis] * np.arange(2), unit)
    if lengths := archive.members.get(f"{path}_N"):
        counts = np.unique(lengths.values)
        if len(counts) == 1 and 0 < counts[0] < len(values):
            values = values.stretch(0, 0, int(counts[0]))
        elif len(counts) > 1:
            doubt = f"The traces of {path!r} differ in length. Only {counts[0]} samples are sure."
    middle = Dimension(role="iq" if parts == 2 else "channel")
    if role_of(name) == "shot":  # The shots of one point stay together.
        return Member(values.transposed(), {}, (_SHOT, middle, _SHOT), doubt)
    return Member(values, {}, (Dimension(role="time", clock=clock), middle, _SHOT), doubt)


def _numbers(file: Any, group: str, table: Member) -> dict[str, Member]:
    """`Data` has the shape (inner steps, columns, outer steps). A complex channel takes two."""
    if f"{group}/Channel names" not in file:
        return {}
    columns = [as_text(row[0]) for row in file[f"{group}/Channel names"][()]]
    logged = [as_text(row[0]) for row in file["Log list"][()]] if "Log list" in file else columns
    found = {}
    for name in filter(logged.__contains__, columns):
        real, *imaginary = (
            table.values.item(k, axis=1) for k, c in enumerate(columns) if c == name
        )
        values = real.converted(joined, *imaginary) if imaginary else real
        found[name] = Member(values.transposed(), {}, (_SHOT, _SHOT), table.doubt)
    return found

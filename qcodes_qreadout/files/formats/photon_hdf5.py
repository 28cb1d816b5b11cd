"""Photon-HDF5: a time stamp and a detector for each photon, and a delay after a laser's pulse."""

import math
import re
from dataclasses import replace

import numpy as np

from qcodes_qreadout.files.layout.archive import Archive
from qcodes_qreadout.files.layout.tags import by_input, stream
from qcodes_qreadout.files.options import Note, Options
from qcodes_qreadout.files.timing.triggers import Events
from qcodes_qreadout.files.wording import group_of


def photon_events(archive: Archive, options: Options, note: Note) -> Events | None:
    """Return the photons, or None if the file has another layout."""
    spots = [group_of(p) for p in archive.members if re.fullmatch(r"photon_data\d*/timestamps", p)]
    if not spots:
        return None

    def number(path: str) -> float | None:
        return float(np.ravel(archive.members[path].values)[0]) if path in archive.members else None

    def of_each_spot(name: str) -> list[np.ndarray] | None:
        paths = [f"{spot}/{name}" for spot in spots]
        present = all(path in archive.members for path in paths)
        return [np.asarray(archive.members[path].values) for path in paths] if present else None

    if tick := number(f"{spots[0]}/timestamps_specs/timestamps_unit"):
        options.refuse_unused("time stamps that have a unit", "tick")
    elif not (tick := options.tick):
        raise ValueError("It lacks 'timestamps_unit'. Give that in s as tick=.")
    stamps = of_each_spot("timestamps") or []
    detectors = of_each_spot("detectors") or [
        np.full(len(part), k) for k, part in enumerate(stamps)
    ]
    if sum(len(np.unique(part)) for part in detectors) > len(np.unique(np.concatenate(detectors))):
        # Before version 0.5, each spot numbers its detectors anew.
        named = zip(spots, detectors, strict=True)
        detectors = [np.char.add(f"{spot}/", part.astype(str)) for spot, part in named]
    ticks, inputs = np.concatenate(stamps), np.concatenate(detectors)
    nanotimes, unit = of_each_spot("nanotimes"), number(f"{spots[0]}/nanotimes_specs/tcspc_unit")
    rate = number(f"{spots[0]}/measurement_specs/laser_repetition_rate") or 1 / tick
    if nanotimes and not (unit and math.isclose(rate * tick, 1, rel_tol=1e-3)):
        note(
            f"Its nanotimes are skipped, so photons are timed to {tick:.3g} s. They count only if"
            " they have a unit, and the time stamps count the laser's pulses."
        )
        nanotimes = None
    delays = np.concatenate(nanotimes) if nanotimes else None
    if delays is not None and unit and str(options.sync) in map(str, np.unique(inputs)):
        ticks, delays = ticks + delays * (unit / tick), None  # A trigger has a delay of its own.
    events = stream(ticks, inputs, tick, options, note, number("acquisition_duration"))
    if delays is None or not unit:
        return events
    reach = number(f"{spots[0]}/nanotimes_specs/tcspc_range") or tick
    return replace(events, delays=by_input(delays, inputs), delay_tick=unit, reach=reach)

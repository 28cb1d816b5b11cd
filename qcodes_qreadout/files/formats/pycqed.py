"""PycQED's files, which are HDF5: one table, of the swept parameters and then the values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qcodes_qreadout.files.layout.archive import Archive, Member, as_text
from qcodes_qreadout.files.layout.grid import rows_of
from qcodes_qreadout.files.layout.recording import Dimension, Label
from qcodes_qreadout.files.layout.words import iq_order, role_of
from qcodes_qreadout.files.timing.sampling import Coordinate
from qcodes_qreadout.files.wording import group_of, name_of


def signals(archive: Archive) -> Archive | None:
    """Return the archive with its table's columns named, or None if it has no such table."""
    for path, table in archive.members.items():
        attributes = archive.groups.get(group_of(path), {})
        if name_of(path) != "Data" or table.values.ndim != 2 or "value_names" not in attributes:
            continue
        swept, sweep_units = _names_and_units(attributes, "sweep_parameter")
        names, units = _names_and_units(attributes, "value")
        first = table.values.shape[1] - len(names)
        if first < 0:
            continue
        keys = [
            Coordinate(name, table.values[:, k], sweep_units[k])
            for k, name in enumerate(swept[:first])
        ]
        # A row is a shot, whatever its sweep is called, unless the sweep is of the time.
        timed = any(role_of(key.name) == "time" for key in keys)
        rows = rows_of(keys) if timed else Dimension(role="shot")
        labels = [Label(first + k, name, units[k]) for k, name in enumerate(names)]
        columns = Dimension(role="iq" if iq_order(names) else "channel", labels=labels)
        values = table.values.stretch(1, first, first + len(names))
        main = Member(values, table.attributes, (rows, columns), table.doubt)
        return replace(archive, members=archive.members | {path: main}, signals=[path])
    return None


def _names_and_units(attributes: Mapping[str, Any], prefix: str) -> tuple[list[str], list[str]]:
    names, units = (
        [as_text(text) for text in np.ravel(attributes.get(f"{prefix}_{part}", ()))]
        for part in ("names", "units")
    )
    return names, units + [""] * (len(names) - len(units))

"""Time tags in a table: a tag to a row, or a shot to a row."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from qcodes_qreadout._util.units import shifted, time_exponent
from qcodes_qreadout.files.layout.choosing import matching
from qcodes_qreadout.files.layout.grid import are_nested, is_whole
from qcodes_qreadout.files.layout.recording import Found, Recording
from qcodes_qreadout.files.layout.shots import signals
from qcodes_qreadout.files.layout.words import is_clock, may_count_shots, role_of
from qcodes_qreadout.files.options import Channel, Note, Options
from qcodes_qreadout.files.timing.sampling import Coordinate, confirms
from qcodes_qreadout.files.timing.triggers import (
    MAX_SHOTS,
    Events,
    chosen_inputs,
    into_shots,
    shot_duration,
)
from qcodes_qreadout.files.wording import listing
from qcodes_qreadout.records import TimeTags
from qcodes_qreadout.records.timing import EDGE

_TAG = re.compile(r"(?i)(?:^|time|[\W_])tags?(?![a-z])|arrival")
_LATE_START = 20  # A first tag that is this many longest gaps late shows a clock that ran before.


def is_tag_time(column: Coordinate) -> bool:
    """Return whether a column could hold the arrival times of photons."""
    return is_clock(column) or bool(_TAG.search(column.name))


def are_tags(columns: Sequence[Coordinate], options: Options) -> bool:
    """Return whether columns hold uneven times, and nothing else but inputs and shots."""
    times = [column for column in columns if is_tag_time(column)]
    others = [column for column in columns if not is_tag_time(column)]
    return (
        len(times) == 1
        and all(_is_input(column) or _is_shot(column) for column in others)
        and all(_is_number_or_name(np.asarray(column.values)) for column in others)
        and not are_nested([np.asarray(c.values) for c in columns if c.values.dtype.kind in "iuf"])
        and (confirms(times[0], None, options) is False or _is_random(times[0]))
    )


def _is_random(time: Coordinate) -> bool:
    """Return whether the steps scatter as photons' gaps do, whose deviation equals their mean.

    Very large times could otherwise pass for even ones that were rounded.
    """
    steps = np.diff(np.asarray(time.values[:1000], float))
    return (
        len(steps) > 8
        and len(np.unique(steps)) > len(steps) / 4
        and steps.std() > abs(steps.mean()) / 2
    )


def from_columns(columns: Sequence[Coordinate], options: Options, note: Note) -> Found:
    """Return the tags of a table that has a row for each: its time, input and shot."""
    columns = [column._replace(values=np.asarray(column.values)) for column in columns]
    time = _time_column(columns, options)
    wanted = tuple(c for c in options.channels if not _is_called(time, c))
    others = [column for column in columns if column is not time]
    shot = next(filter(_is_shot, others), None)
    inputs = next(filter(_is_input, others), None)
    if len(others) == 1 and not others[0].name:  # Shots count up, and time starts again in each.
        restarts = (np.diff(time.values) < 0).any() and (np.diff(others[0].values) >= 0).all()
        shot, inputs = (others[0], None) if restarts else (None, others[0])
    held = ~np.isnan(time.values)
    names = np.zeros(held.sum(), int) if inputs is None else inputs.values[held]
    if inputs and names.dtype.kind == "f" and not is_whole(names):
        raise ValueError(f"{inputs.name!r} lacks the number of some tag's input. Fill it in.")
    if shot is None:
        events = stream(time.values[held], names, _tick(time, options), options, note)
        records = into_shots(events, options.picking(wanted), note)
    else:
        options.refuse_unused("time tags that are in shots already", "sync")
        numbers = _shot_numbers(shot, note)
        photons = by_input(np.flatnonzero(held), names)
        chosen = [photons[k] for k in chosen_inputs(photons, wanted)]
        rows = np.concatenate([np.empty(0, np.intp), *chosen])
        rows = rows[np.argsort(numbers[rows], kind="stable")]
        counts = np.bincount(numbers[rows], minlength=numbers.max() + 1)
        records = _in_shots(time._replace(values=time.values[rows]), counts, options)
    skipped = [c.name for c in others if c is not shot and c is not inputs and c.name]
    return Found(records, [time.name], skipped)


def from_arrays(recordings: Sequence[Recording], options: Options, note: Note) -> Found:
    """Return the tags in arrays without named columns: a tag to a row, or a shot to a row.

    Shots from several arrays or channels are merged, as those of several detectors.
    """
    values, name, unit = np.asarray(recordings[0].values), recordings[0].name, recordings[0].unit
    narrow = values.ndim == 1 or (values.ndim == 2 and values.shape[1] <= 2)
    if narrow and not options.axes and not np.isnan(values).any():
        columns = values.reshape(len(values), -1).T
        if len(columns) == 1 or any(is_whole(c) and len(np.unique(c)) < len(c) for c in columns):
            if len(recordings) > 1:
                raise ValueError(
                    "A stream of time tags is read from one array. Pick one with channel=, or save"
                    " all tags as two vectors, 'timestamps' and 'channel'."
                )
            found = from_columns([Coordinate("", c, unit) for c in columns], options, note)
            return found._replace(names=[name])
    parts = [part for recording in recordings for part in signals(recording, options, note)]
    if len({(len(part.values), part.unit) for part in parts}) > 1:
        raise ValueError("Its detectors differ in their shots or unit. Pick one with channel=.")
    found = from_rows([part.values for part in parts], unit, options.picking(()))
    return found._replace(names=[recording.name for recording in recordings])


def from_rows(detectors: Sequence[Any], unit: str, options: Options) -> Found:
    """Return the tags in arrays of shape (shots, photons), whose rows end in NaN or zeros."""
    arrays = [np.asarray(values) for values in detectors]
    padded, held = np.hstack(arrays), np.hstack([*map(_are_photons, arrays)])
    return from_counts(Coordinate("", padded[held], unit), held.sum(axis=1), options)


def _are_photons(padded: NDArray[Any]) -> NDArray[np.bool_]:
    """Return which values are no padding. A zero is a photon only before any later time."""
    zero = padded == 0
    after_a_photon = np.fmax.accumulate(padded, axis=1) > 0
    dark = zero.all(axis=1, keepdims=True) & (padded.shape[1] > 1)
    return np.asarray(~(np.isnan(padded) | (zero & after_a_photon) | dark))


def from_counts(time: Coordinate, counts: NDArray[Any], options: Options) -> Found:
    """Return the tags of shots that lie end to end, with so many photons in each."""
    options.refuse_unused("time tags that are in shots already", "sync", "channel")
    return Found(_in_shots(time, counts, options), [time.name])


def stream(
    ticks: NDArray[Any],
    inputs: NDArray[Any],
    tick: float,
    options: Options,
    note: Note,
    length: float | None = None,
) -> Events:
    """Return tags as events. A clock that began long before them is set to zero at the first.

    `length` is that of the recording in s, if the file gives it.
    """
    if not ticks.size:
        raise ValueError("It holds no events. Check that this is the right file.")
    if ticks.dtype.kind == "f" and np.abs(ticks).max() > 2**53:
        grain = np.spacing(ticks.max()) * tick
        note(f"Its times are so large that they are rounded to {grain:.3g} s.")
    ticks = ticks.astype(np.int64 if ticks.dtype.kind in "iu" else float)
    first, gaps = ticks.min(), np.diff(np.sort(ticks))
    late = gaps.size > 1 and first > _LATE_START * gaps.max()
    if late and length:  # If the tags end about when the recording does, it only began dark.
        late = abs(np.ptp(ticks) * tick - length) < abs(ticks.max() * tick - length)
    if first < 0 or late:
        ticks = ticks - first
        if options.sync is None:
            note(f"Its first tag is at {first * tick:.9g} s, and is taken as the start.")
    last = float(ticks.max() * tick)
    return Events(
        tick, by_input(ticks, inputs), last, length if length and length >= last else None
    )


def by_input(values: NDArray[Any], inputs: NDArray[Any]) -> dict[Channel, NDArray[Any]]:
    """Return each input's share of the values."""
    if inputs.dtype.kind in "biuf":
        inputs = inputs.astype(np.int64)
    groups = pd.Series(inputs).groupby(inputs).indices
    return {np.asarray(name).item(): values[rows] for name, rows in groups.items()}


def _is_input(column: Coordinate) -> bool:
    return role_of(column.name) == "channel"


def _is_shot(column: Coordinate) -> bool:
    return may_count_shots(column.name)


def _is_number_or_name(values: NDArray[Any]) -> bool:
    return values.dtype.kind not in "fc" or is_whole(values[np.isfinite(values)])


def _is_called(column: Coordinate, channel: Channel) -> bool:
    return not str(channel).isdecimal() and bool(matching({0: column.name}, channel))


def _time_column(columns: Sequence[Coordinate], options: Options) -> Coordinate:
    """Return the column that the user or its name marks as times, or else the most varied."""
    numeric = [column for column in columns if column.values.dtype.kind in "iuf"]
    named = [column for column in numeric if any(_is_called(column, c) for c in options.channels)]
    named = named or list(filter(is_tag_time, numeric))
    if len(named) > 1 or not numeric:
        raise ValueError(
            f"It needs one column of times, and has {listing([c.name for c in named]) or 'none'}."
            " Name one with channel=, beside the inputs."
        )
    return named[0] if named else max(numeric[::-1], key=lambda c: len(np.unique(c.values)))


def _tick(time: Coordinate, options: Options) -> float:
    """Return the unit of the times in s. With none, they are in s unless all are whole."""
    exponent = time_exponent(time.unit)
    if exponent is None:
        finite = time.values[np.isfinite(time.values)]
        if not options.tick and (time.unit or (finite.any() and is_whole(finite))):
            raise ValueError(
                "It does not give the unit of its time tags. Give that in s as tick=, such as"
                " 1e-12 for picoseconds."
            )
        return options.tick or 1.0
    if options.tick and not np.isclose(options.tick, shifted(1, exponent), atol=0):
        raise ValueError(f"Its time tags are in {time.unit!r}. Leave tick= out.")
    return shifted(1, exponent)


def _shot_numbers(shot: Coordinate, note: Note) -> NDArray[np.intp]:
    """Return each row's shot, from 0. Numbers that are left out are shots without photons."""
    if shot.values.dtype.kind not in "iuf":
        return np.asarray(pd.factorize(shot.values)[0])
    if not is_whole(shot.values) or np.ptp(shot.values) >= MAX_SHOTS:
        raise ValueError(f"{shot.name!r} does not number the shots. Count them up from 0.")
    numbers = shot.values.astype(np.intp)
    first, gap = numbers.min(), np.diff(np.unique(numbers)).max(initial=1)
    # Dark shots leave gaps in the numbers, so one that is no longer may lie before the first.
    start = 0 if gap > 1 and 0 <= first <= gap else first
    if first and gap > 1:
        note(
            f"The first photon is in shot {first}, and shots are taken to count from {start}. Give"
            " a shot without photons a row with no time, so that none is lost or invented."
        )
    return np.asarray(numbers - start)


def _in_shots(time: Coordinate, counts: NDArray[Any], options: Options) -> TimeTags:
    duration = shot_duration(options)
    if not duration:
        raise ValueError("It holds time tags, and does not say how long a shot is. Give duration=.")
    times = time.values * np.float64(_tick(time, options))
    if (latest := times[np.isfinite(times)].max(initial=0)) > duration * (1 + EDGE):
        cure = f"Give duration={latest * (1 + EDGE):.7g} or more"
        if np.count_nonzero(counts) > 8 and (np.diff(times) >= 0).all():
            cure = "Its clock runs on through all shots: subtract each shot's start from its times"
        unit = "" if time_exponent(time.unit) is not None else ", or their unit in s as tick="
        raise ValueError(
            f"A photon comes at {latest:.6g} s, in shots of {duration:.6g} s. {cure}{unit}."
        )
    return TimeTags(times, np.append(0, counts.cumsum()), duration)

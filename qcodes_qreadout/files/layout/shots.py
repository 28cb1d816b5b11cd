"""Recordings to records: one channel or I and Q, their `dt`, and the cut into shots."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from operator import mul
from typing import NamedTuple

from qcodes_qreadout._util.units import split_prefix
from qcodes_qreadout.files.layout.axes import NOTHING_TO_PICK, arrange
from qcodes_qreadout.files.layout.choosing import choose
from qcodes_qreadout.files.layout.frames import as_frames
from qcodes_qreadout.files.layout.recording import Dimension, Found, Label, Recording
from qcodes_qreadout.files.layout.words import iq_order
from qcodes_qreadout.files.options import Channel, Note, Options
from qcodes_qreadout.files.piecewise import Piecewise, joined
from qcodes_qreadout.files.timing.sampling import Coordinate, Setting, settle_dt
from qcodes_qreadout.files.wording import listing
from qcodes_qreadout.records import Counts, Traces
from qcodes_qreadout.records.timing import samples_before


class Signal(NamedTuple):
    """One channel, or one quadrature. `values` has the shape (shots, samples)."""

    values: Piecewise
    clock: Coordinate | None
    settings: Sequence[Setting]
    name: str
    unit: str


def as_records(recordings: Sequence[Recording], options: Options, note: Note) -> Found:
    """Return one recording, or two that are I and Q, as shots whose values are a `Piecewise`.

    The channels of `options` pick within each recording.
    """
    if (options.kind or recordings[0].kind) == "frames":
        return as_frames(recordings, options, note)
    parts = [part for recording in recordings for part in signals(recording, options, note)]
    values, dt = parts[0].values, settle_dt(parts[0].clock, parts[0].settings, options)
    if len(parts) > 1:
        values = _quadratures(parts, dt, options, note)
    values = values.native()
    if options.samples or options.duration:
        values = _cut(values, options.samples or samples_before(options.duration or 0, dt), dt)
    kind = options.kind or recordings[0].kind or ("counts" if options.bank_counts else "traces")
    records = Counts(values, dt) if kind == "counts" else Traces(values, dt)
    return Found(records, [part.name for part in parts])


def signals(recording: Recording, options: Options, note: Note) -> list[Signal]:
    """Return the channels that the user picks from a recording. An axis of I and Q gives both."""
    values, clock, channels = arrange(recording, options, note)
    parts = [Signal(values, clock, recording.settings, recording.name, recording.unit)]
    wanted = options.channels
    if wanted and not channels:
        raise ValueError(NOTHING_TO_PICK)
    otherwise = " If they are shots or samples, give axes=."
    if recording.values.ndim == 2 and len(values) == len(channels) == 1:
        otherwise = (
            " If they are a shot's samples give axes=('shot', 'time'), and if they are shots"
            " axes=('time', 'shot')."
        )
    # channel= applies to the first of these axes that leaves a choice, or else to the last.
    for dimension, size in zip(channels, values.shape[2:], strict=True):
        picks = wanted if size > 1 or dimension is channels[-1] else ()
        parts = [picked for part in parts for picked in _pick(part, dimension, picks, otherwise)]
        wanted = () if picks else wanted
    return parts


def _pick(
    whole: Signal, dimension: Dimension, wanted: tuple[Channel, ...], otherwise: str
) -> list[Signal]:
    """Return the places along the axis after the samples that are wanted."""
    labels = dimension.labels or [Label(k) for k in range(whole.values.shape[2])]
    prefix = f"{whole.name}/" if whole.name else ""
    names = {label.number: prefix + (label.name or str(label.number)) for label in labels}
    places = {label.number: k for k, label in enumerate(labels)}
    if dimension.role == "iq" and len(labels) == 2 and not wanted:
        chosen = [labels[k].number for k in iq_order([label.name for label in labels]) or (0, 1)]
    else:
        chosen = choose(names, wanted, "column", otherwise)
    return [
        whole._replace(
            values=whole.values.item(places[k], axis=2),
            name=names[k] if len(labels) > 1 or labels[0].name else whole.name,
            unit=labels[places[k]].unit or whole.unit,
        )
        for k in chosen
    ]


def _quadratures(parts: Sequence[Signal], dt: float, options: Options, note: Note) -> Piecewise:
    """Return I + iQ. `dt` is that of I, in s."""
    i, q, *more = parts
    if more or i.values.shape != q.values.shape or "c" in i.values.dtype.kind + q.values.dtype.kind:
        raise ValueError(
            f"I and Q must be real and of one shape, got {', '.join(str(p.values) for p in parts)}."
            " Pick one with channel=, or another two."
        )
    alike = q.clock is i.clock and q.settings == i.settings
    if not alike and settle_dt(q.clock, q.settings, replace(options, bank_dt=dt)) != dt:
        raise ValueError("I and Q are sampled at different rates. Pick two that agree.")
    (i_power, i_base), (q_power, q_base) = split_prefix(i.unit), split_prefix(q.unit)
    if i.unit and q.unit and (i_power, i_base.lower()) != (q_power, q_base.lower()):
        units = f"I and Q have the units {listing([i.unit, q.unit])}"
        if i_base != q_base:
            note(f"{units}, and are joined as they are. Check that they are two quadratures.")
        else:
            note(f"{units}. Both are read in {i_base!r}.")
            i = i._replace(values=i.values.converted(partial(mul, 10.0**i_power)))
            q = q._replace(values=q.values.converted(partial(mul, 10.0**q_power)))
    return i.values.converted(joined, q.values)


def _cut(values: Piecewise, samples: int, dt: float) -> Piecewise:
    if values.shape[1] == 1:  # A column vector is one recording.
        values = values.transposed()
    if not 1 <= samples <= values.shape[1]:
        hint = " If its columns are channels, pick one with channel=." if len(values) > 1 else ""
        raise ValueError(
            f"Shots of {samples} samples cannot be cut from {values.shape[1]} samples of"
            f" {dt:.6g} s. Give another samples= or duration=.{hint}"
        )
    return values.cut(samples)

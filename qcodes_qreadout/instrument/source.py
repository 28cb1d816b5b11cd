"""The instrument that every driver extends."""

from __future__ import annotations

import itertools
import logging
import math
import threading
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument import Instrument

from qcodes_qreadout._util.checks import whole
from qcodes_qreadout._version import __version__
from qcodes_qreadout.filtering.feeds import units
from qcodes_qreadout.instrument.outputs.acquisition import Acquisition
from qcodes_qreadout.instrument.outputs.axes import Setpoints, ShotAxis
from qcodes_qreadout.instrument.outputs.output import Definition, Output
from qcodes_qreadout.records import Frames, Records, TimeTags, Traces
from qcodes_qreadout.signals.laws import Samples

_LOG = logging.getLogger(__name__)
_SERIALS = itertools.count()

_SQLITE_ROW_BYTES = 10**9  # SQLite's default limit on a row, which holds one point.
_BYTES_A_SAMPLE = 32  # A complex value and its two setpoints.


def package_idn(instrument: Instrument) -> dict[str, str | None]:
    """Return the identity of an instrument that has no device to ask."""
    model = type(instrument).__name__
    return {"vendor": "qcodes-qreadout", "model": model, "serial": None, "firmware": __version__}


def is_open(instrument: Instrument) -> bool:
    """Return whether `close` has not been called. Unlike `is_valid`, it holds in `__init__`."""
    return "parameters" in vars(instrument)


def check_open(instrument: Instrument) -> None:
    """Raise if the instrument has been closed."""
    if not is_open(instrument):
        raise RuntimeError(
            f"{instrument.name} has been closed. Create it again, and use the new parameters."
        )


def stated(source: RecordSource, setting: str) -> float | None:
    """Return what the source announces, or None where it cannot say: that must stop nothing."""
    try:
        value = source.announced(setting)
        return None if value is None or not math.isfinite(value) else float(value)
    except Exception:
        _LOG.info("%s could not announce %s.", source.name, setting, exc_info=True)
        return None


def shot_axis(instrument: Instrument, source: Callable[[], RecordSource]) -> ShotAxis:
    """Give `instrument` the axis that counts the shots of the source's latest batch."""

    def length() -> int | None:
        return _announced_size(source(), "shots")

    def values() -> NDArray[Any]:
        latest = source().last_acquisition
        return np.arange(len(latest.records) if latest else length() or 0)

    return ShotAxis("shot", values, length, instrument=instrument, label="Shot")


def _announced_size(source: RecordSource, setting: str) -> int | None:
    check_open(source)
    size = source.announced(setting)
    return None if size is None else int(size)


class RecordSource(Instrument):
    """An instrument that delivers batches of shots.

    A driver sets `record_type` and overrides `take_batch`. Its parameters `shots`, and `samples`
    and `dt` or else `duration`, tell datasets the shape of the next batch. A driver that knows
    these in another way overrides `announced`. Outputs refuse a batch of another shape.

    Times count from a record's first sample. A parameter `start_time` says how long after the
    trigger that is, in s, and goes into every output's snapshot.
    """

    record_type: type[Records] = Traces
    """What `take_batch` returns: `Traces`, `Counts`, `TimeTags` or `Frames`."""

    frame_shape: tuple[int, ...] | None = None
    """The shape of one frame, for a source of `Frames`. Each batch sets it. A driver that sets it
    in advance lets a dataset of `records` be read back as images."""

    def __init__(self, name: str, *args: Any, **kwargs: Any) -> None:
        self.last_acquisition: Acquisition | None = None
        """For outputs and readouts: the latest batch, or None if the last attempt failed."""
        self.acquisition_lock = threading.RLock()
        """While a thread holds this, no other can acquire."""
        self._subscribers: dict[object, Callable[[Records], object]] = {}
        super().__init__(name, *args, **kwargs)
        if self.record_type is TimeTags:
            self.max_photons = self.add_parameter(
                "max_photons",
                label="Photons a shot that `records` has room for",
                initial_value=256,
                get_cmd=None,
                set_cmd=None,
                set_parser=lambda value: whole(value, "max_photons", 1),
                get_parser=int,
            )
        self.records: Output = _records_output(self)
        """The batch in the signal's units, shape (shots, samples). For time tags, the arrival
        times in s, shape (shots, max_photons), filled up with NaN. For frames, shape (shots,
        frames, pixels), with an image's rows end to end."""

    def take_batch(self) -> Records:
        """Acquire and return one batch of new shots. Drivers override this; users call `acquire`.

        The records must own their data: a later batch may not overwrite it.
        """
        raise NotImplementedError(f"{type(self).__name__} must override take_batch().")

    def announced(self, setting: str) -> float | None:
        """Return a setting of the next batch, or None if it is not known.

        The settings are `"shots"`, `"samples"`, and in s `"dt"`, `"duration"` and `"start_time"`.
        For `Frames`, `"samples"` counts a shot's frames.
        This is called often, and must never acquire.
        """
        parameter = self.parameters.get(setting)
        value: float | None = None if parameter is None else parameter.get_latest()
        return value

    def acquire(self) -> Records:
        """Take one batch, hand it to each subscriber, and return it."""
        check_open(self)
        with self.acquisition_lock:
            self.last_acquisition = None  # A failed acquisition leaves nothing to read.
            records = self.take_batch()
            if not isinstance(records, self.record_type):
                raise TypeError(
                    f"{self.full_name}.take_batch() returned {type(records).__name__}, but its"
                    f" record_type is {self.record_type.__name__}. Make them agree."
                )
            if isinstance(records, Frames):
                self.frame_shape = tuple(records.values.shape[2:])
            self.last_acquisition = Acquisition(next(_SERIALS), records, _refusal(self, records))
            for callback in list(self._subscribers.values()):
                callback(records)
            return records

    def subscribe(self, callback: Callable[[Records], object]) -> Callable[[], None]:
        """Have `callback(records)` called for every batch. Returns a function that ends this."""
        if not callable(callback):
            raise ValueError(f"subscribe needs a function of the records, got {callback!r:.80}.")
        check_open(self)
        subscribers, token = self._subscribers, object()
        subscribers[token] = callback

        def unsubscribe() -> None:
            subscribers.pop(token, None)

        return unsubscribe


def _refusal(source: RecordSource, records: Records) -> str | None:
    """Say what is wrong with a batch that has another shape than was announced."""
    shape = (len(records),) if isinstance(records, TimeTags) else tuple(records.values.shape)
    sizes = [stated(source, setting) for setting in ("shots", "samples")[: len(shape)]]
    promised = tuple(None if size is None else int(size) for size in sizes)
    if all(want in (None, got) for want, got in zip(promised, shape, strict=False)):
        return None
    return (
        f"{source.full_name} announced the shape {promised}, but delivered {shape}. Deliver one"
        " row for each shot, or make its settings agree. A source whose batches differ in size"
        " must announce none."
    )


def _records_output(source: RecordSource) -> Output:
    """Give the source its parameter `records`, with its axes."""
    tags = source.record_type is TimeTags
    timing = "duration" if tags else "dt"

    def open_source() -> RecordSource:
        check_open(source)
        return source

    def width() -> int | None:
        return int(open_source().max_photons()) if tags else _announced_size(source, "samples")

    def columns() -> NDArray[Any]:
        latest = open_source().last_acquisition
        if latest and not isinstance(records := latest.records, TimeTags):
            return np.arange(records.values.shape[1]) * records.dt
        return np.arange(width() or 0) * (1 if tags else source.announced("dt") or 0.0)

    def pixels() -> NDArray[Any]:
        return np.arange(math.prod(open_source().frame_shape or [0]))

    def check() -> None:
        shots, samples = _announced_size(source, "shots") or 0, width() or 0
        samples *= len(pixels()) if source.record_type is Frames else 1
        if shots * samples * _BYTES_A_SAMPLE >= _SQLITE_ROW_BYTES:
            raise ValueError(
                f"{source.full_name}.records would hold {shots:,} x {samples:,} values, and a"
                " point of a QCoDeS database has room for"
                f" {_SQLITE_ROW_BYTES // _BYTES_A_SAMPLE:,}. Take fewer shots a point, or save"
                " what acquire() returns to a file."
            )

    def constants(acquisition: Acquisition) -> dict[str, Any]:
        return {f"{source.full_name}.{timing}": getattr(acquisition.records, timing)}

    def for_snapshot() -> dict[str, Any]:
        times = {setting: stated(source, setting) for setting in (timing, "start_time")}
        frame = {"frame_shape": source.frame_shape} if source.record_type is Frames else {}
        return {"kind": source.record_type.__name__, **times, **frame}

    # Results have a shot axis of their own: QCoDeS cannot share one between two ranks.
    name, unit = ("photon", "") if tags else ("time", "s")
    axes: tuple[Setpoints, ...] = (
        shot_axis(source, open_source),
        Setpoints(name, columns, width, instrument=source, label=name.title(), unit=unit),
    )
    if source.record_type is Frames:
        pixel = Setpoints("pixel", pixels, lambda: len(pixels()) or None, instrument=source)
        axes += (pixel,)
    value = partial(_as_array, source)
    definition = Definition(open_source, check, value, constants, for_snapshot, axes)
    return definition.output(
        "records", instrument=source, label="Records", unit="s" if tags else ""
    )


def _as_array(source: RecordSource, acquisition: Acquisition) -> NDArray[Any]:
    records = acquisition.records
    if isinstance(records, Frames):
        return np.asarray(records.values, float).reshape(*records.values.shape[:2], -1)
    if not isinstance(records, TimeTags):
        return Samples(np.asarray(records.values), *units(records), 0).signal()
    photons, room = np.diff(records.offsets), source.max_photons()
    if photons.max(initial=0) > room:
        raise ValueError(
            f"A shot has {photons.max()} photons, but {source.full_name}.records has room for"
            f" {room}. Raise {source.full_name}.max_photons."
        )
    times = np.full((len(records), room), np.nan)
    # NaN stands for no photon here, so the mark of an invalid shot becomes an infinity.
    times[np.arange(room) < photons[:, np.newaxis]] = np.nan_to_num(records.times, nan=np.inf)
    return times

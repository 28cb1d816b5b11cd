"""The front end at work: raw records in, one stretch of time after another out."""

import math
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util.arrays import Integers
from qcodes_qreadout.kernels.preparing import gaps, mixing
from qcodes_qreadout.records import Counts, Records, Sampled, TimeTags, Traces
from qcodes_qreadout.records.front_end import (
    FrontEnd,
    baseline_samples,
    window_samples,
    window_times,
)
from qcodes_qreadout.records.sampled import check_counts
from qcodes_qreadout.signals.laws import Samples

_PIECE = 1 << 16


class Photons(NamedTuple):
    """A stretch of time tags. Shot `k` has `times[lows[k]:highs[k]]`; all times are in s."""

    times: NDArray[np.float64]
    lows: Integers
    highs: Integers
    invalid: NDArray[np.bool_]
    start: float
    stop: float
    origin: float  # The model's time zero.

    def cut(self, time: float) -> tuple["Photons", "Photons"]:
        """Return what comes before `time`, and the rest."""
        middle = np.empty_like(self.lows)
        gaps.first_from(self.times, self.lows, self.highs, time, middle)
        return self._replace(highs=middle, stop=time), self._replace(lows=middle, start=time)


Stretch: TypeAlias = Samples | Photons


@lru_cache(maxsize=4)
def _weights(cycles: float, gain: float, first: int, count: int) -> NDArray[np.complex128]:
    if cycles == 0:
        return np.array([gain], complex)
    phases = (cycles * first) % 1 + cycles * np.arange(count)
    return np.asarray(gain * np.exp(-2j * np.pi * phases), complex)


def changes_samples(front_end: FrontEnd) -> bool:
    """Return whether a front end does more than cut out a window, and so makes new samples."""
    return front_end.frequency is not None or bool(front_end.baseline) or front_end.decimate > 1


class Mixer:
    """Applies a front end to successive stretches of the same shots."""

    def __init__(self, front_end: FrontEnd, records: Sampled, shots: int) -> None:
        pairs = records.values.dtype.kind == "c"
        mixes = front_end.frequency is not None
        self._size, self._iq = front_end.decimate, pairs or mixes
        self._cycles = (front_end.frequency or 0.0) * records.dt
        self._gain = (2.0 if mixes and not pairs else 1.0) / self._size
        if isinstance(records, Counts):
            self._gain = 1.0
        self._idle = not changes_samples(front_end)
        self._zero = np.zeros(shots, complex)
        self._state = np.zeros((shots, 2), complex)
        self._taken = 0

    def add_baseline(self, values: NDArray[Any], scale: float, offset: complex, total: int) -> None:
        """Take in some of the baseline's `total` samples, shape (shots, samples)."""
        with np.errstate(invalid="ignore", over="ignore"):
            sums = values.sum(axis=1, dtype=complex if values.dtype.kind == "c" else float)
            self._zero += (scale * sums + offset * values.shape[1]) / total

    def push(self, values: NDArray[Any], scale: float, offset: complex, first: int) -> Samples:
        """Take the window's next raw samples, the first of which has the index `first`."""
        position, filled = divmod(self._taken, self._size)
        self._taken += values.shape[1]
        if self._idle:
            return Samples(values, scale, offset, position)
        self._state[:, 0] = offset - self._zero
        weights = _weights(self._cycles, self._gain, first, values.shape[1])
        sums = mixing.sum_blocks(values, scale, weights, self._size, filled, self._state, self._iq)
        return Samples(sums, 1.0, 0.0, position)

    def keep(self, shots: NDArray[np.bool_]) -> None:
        """Go on with these shots only."""
        self._zero, self._state = self._zero[shots], self._state[shots]


def units(records: Sampled) -> tuple[float, complex]:
    """Return the scale and the offset that turn values into the signal."""
    return (records.scale, records.offset) if isinstance(records, Traces) else (1.0, 0.0)


def read_values(records: Sampled, shots: slice, first: int, last: int) -> NDArray[Any]:
    """Return some samples of some shots as an array in memory."""
    values = records.values[shots, first:last]
    if not isinstance(records.values, np.ndarray):
        values = np.asarray(values)
        if isinstance(records, Counts):
            check_counts(values)
    return np.asarray(values)


class SampleFeed:
    """Some shots of traces or counts, handed out from the window's start to its end."""

    def __init__(self, front_end: FrontEnd, records: Sampled, shots: slice) -> None:
        samples = records.values.shape[1]
        self._records, self._shots = records, shots
        self._left = window_samples(front_end, records.dt, samples)
        self._active: NDArray[np.intp] | None = None
        self._mixer = Mixer(front_end, records, shots.stop - shots.start)
        baseline = baseline_samples(front_end, records.dt, samples)
        for first in baseline[::_PIECE]:
            values = read_values(records, shots, first, min(first + _PIECE, baseline.stop))
            self._mixer.add_baseline(values, *units(records), len(baseline))

    @property
    def done(self) -> bool:
        """Whether the whole window has been handed out."""
        return not self._left

    def take(self, raw_samples: float) -> Samples:
        """Return up to so many more raw samples, after the front end."""
        count = int(min(raw_samples, len(self._left)))
        first, self._left = self._left.start, self._left[count:]
        values = read_values(self._records, self._shots, first, first + count)
        if self._active is not None:
            values = values[self._active]
        return self._mixer.push(values, *units(self._records), first)

    def keep(self, shots: NDArray[np.bool_]) -> None:
        """Go on with these shots only."""
        self._active = np.flatnonzero(shots) if self._active is None else self._active[shots]
        self._mixer.keep(shots)


def all_photons(tags: TimeTags, shots: slice, origin: float) -> Photons:
    """Return some shots whole."""
    lows = tags.offsets[shots.start : shots.stop].copy()
    highs = tags.offsets[shots.start + 1 : shots.stop + 1].copy()
    invalid = highs > lows
    invalid[invalid] = np.isnan(tags.times[highs[invalid] - 1])  # A NaN sorts last.
    return Photons(
        tags.times, lows, np.where(invalid, lows, highs), invalid, 0, tags.duration, origin
    )


def windowed(photons: Photons, start: float, stop: float) -> Photons:
    """Return the photons from `start` to `stop` seconds. One at the record's very end stays."""
    if stop < photons.stop:
        photons = photons.cut(stop)[0]
    return photons.cut(start)[1] if start > photons.start else photons


class TagFeed:
    """Some shots of time tags, handed out from the window's start to its end."""

    def __init__(self, front_end: FrontEnd, tags: TimeTags, shots: slice) -> None:
        start, stop = window_times(front_end, tags.duration)
        self._left = windowed(all_photons(tags, shots, start), start, stop)
        self.done = False

    def take(self, duration: float) -> Photons:
        """Return up to so many more seconds."""
        return self.until(self._left.start + duration)

    def until(self, time: float) -> Photons:
        """Return everything up to `time` seconds from the trigger."""
        self.done = time >= self._left.stop
        if self.done:
            return self._left
        taken, self._left = self._left.cut(time)
        return taken

    def keep(self, shots: NDArray[np.bool_]) -> None:
        """Go on with these shots only."""
        left = self._left
        self._left = left._replace(
            lows=left.lows[shots], highs=left.highs[shots], invalid=left.invalid[shots]
        )


def open_feed(front_end: FrontEnd, records: Records, shots: slice) -> SampleFeed | TagFeed:
    """Return the feed for these records."""
    if isinstance(records, TimeTags):
        return TagFeed(front_end, records, shots)
    return SampleFeed(front_end, records, shots)


def whole_window(front_end: FrontEnd, records: Sampled, shots: slice) -> NDArray[Any]:
    """Return the signal after the front end, shape (shots, samples), in double precision."""
    return SampleFeed(front_end, records, shots).take(math.inf).signal()

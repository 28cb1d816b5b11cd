"""Oscilloscopes that keep one segment of memory for each trigger."""

from __future__ import annotations

import math
import threading
import time
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from qcodes.parameters import Parameter
from qcodes.validators import Validator

from qcodes_qreadout import Records, Traces
from qcodes_qreadout_drivers.common.codes import as_signal, warn_of_clipping
from qcodes_qreadout_drivers.common.parameters import WholeNumber, add_read_back, add_setting
from qcodes_qreadout_drivers.common.segments import SegmentReader

_SHELF_LIFE = 5.0  # s for which the timing is announced unasked: someone may turn a knob.
_JITTER = 1.5  # Samples by which the first one's time from the trigger may vary.


class Timing(NamedTuple):
    """A segment's length, its sample time in s, and its first sample's time from the trigger."""

    samples: int
    dt: float
    start_time: float

    def holds(self, other: Timing) -> bool:
        """Return whether cutting these segments short gives segments like `other`."""
        return (
            self.samples >= other.samples
            and math.isclose(self.dt, other.dt, rel_tol=1e-6)
            and abs(self.start_time - other.start_time) <= _JITTER * other.dt
        )


class _Run(NamedTuple):
    """The shots from one arming: for each channel its codes, and which shots are clipped."""

    timing: Timing
    channels: list[Traces]
    clipped: list[NDArray[np.bool_]]


class _Channels(Validator[Any]):
    _valid_values = (1, (1, 2))

    def validate(self, value: Any, context: str = "") -> None:
        given = list(value) if isinstance(value, list | tuple) else [value]
        numbers = all(isinstance(n, int | np.integer) and 1 <= n <= 8 for n in given)
        if not numbers or len(given) not in (1, 2) or len(set(given)) != len(given):
            raise ValueError(
                f"channels must be one channel's number, or two as (I, Q), got {value!r:.80}."
            )

    def __repr__(self) -> str:
        return "<a channel, or two as (I, Q)>"


class SegmentedScope(SegmentReader):
    """Arms, waits and reads in runs. A driver supplies its vendor's commands."""

    def __init__(
        self, name: str, address: str | None, channels: int | Sequence[int], **kwargs: Any
    ) -> None:
        super().__init__(name, address, **kwargs)
        self.records.unit = "V"
        self._timing: Timing | None = None
        self._timing_for: object = None  # The shots and channels for which it was read,
        self._timing_read = 0.0  # and when.
        self._capturing, self._in_use = False, threading.RLock()
        self._sized_alike = True  # Whether a shorter run has kept the timing, so far.
        parsers = {"set_parser": lambda given: tuple(np.ravel(given).tolist()), "get_parser": tuple}
        self.channels = add_setting(
            self, "channels", "Channels", "", channels, _Channels(), **parsers
        )
        """One channel's number, or two for I and Q."""
        self.start_time = self._add_timing("start_time", "First sample after the trigger", "s")
        """From the trigger to the first sample, in s. All other times count from that sample."""

    def announced(self, setting: str) -> float | None:
        if setting not in Timing._fields:
            return super().announced(setting)
        aged = time.monotonic() - self._timing_read > _SHELF_LIFE
        if aged or self._timing_for != (self.shots(), self.channels()):
            self._read_setting(setting)
        return getattr(self._timing, setting, None)

    def take_batch(self) -> Records:
        with self._in_use:
            self._capturing = True
            try:
                return super().take_batch()
            finally:
                self._capturing = False

    def _configure(self) -> None:
        """Stop, and make every setting that does not depend on the run."""
        raise NotImplementedError

    def _set_segments(self, wanted: int) -> int:
        """Ask for `wanted` segments, and return how many the scope will take."""
        raise NotImplementedError

    def _read_timing(self, ask: Callable[[str], str | None]) -> Timing | None:
        """Return the timing of a segment, or None if `ask` gives none."""
        raise NotImplementedError

    def _arm(self) -> None:
        """Start a run, and return once a trigger would be accepted."""
        raise NotImplementedError

    def _running(self) -> bool:
        raise NotImplementedError

    def _taken(self) -> int:
        """Return the number of segments that this run has filled."""
        raise NotImplementedError

    def _select(self, channel: int) -> tuple[int, float, float]:
        """Make `channel` the source of data. Return a segment's points, the scale and offset."""
        raise NotImplementedError

    def _clipped(self, channel: int, codes: NDArray[Any]) -> NDArray[np.bool_]:
        """Return which shots of `codes`, shape (shots, samples), are clipped."""
        raise NotImplementedError

    def _add_timing(
        self, name: str, label: str, unit: str, set_cmd: Any = False, **kwargs: Any
    ) -> Parameter[Any, Any]:
        """Add a field of `Timing` as a parameter. Its cache never holds an unrounded value."""
        get = partial(self._read_setting, name)
        return add_read_back(self, name, label, unit, get, set_cmd, **kwargs)

    def _add_samples(self, set_cmd: Callable[[int], None]) -> Parameter[Any, Any]:
        vals = WholeNumber("samples")
        return self._add_timing(
            "samples", "Samples in a shot", "", set_cmd, vals=vals, set_parser=int
        )

    def _read_setting(self, name: str) -> float | None:
        with self._in_use:
            if not self._capturing:  # Asking stops the scope, which on_armed must not do.
                self._configure()
                self._set_segments(self.shots())
                self._remember(self._read_timing(self._ask_if_able))
        return getattr(self._timing, name, None)

    def _remember(self, timing: Timing | None) -> None:
        if timing and timing.start_time < -_JITTER * timing.dt:
            known = self._timing
            if not (known and known.holds(timing)):
                self.log.warning(
                    "Records start %g s before the trigger, and front ends count time from their"
                    " first sample. Move the trigger to the left edge, or set a window.",
                    -timing.start_time,
                )
        self._timing, self._timing_for = timing, (self.shots(), self.channels())
        self._timing_read = time.monotonic()
        for name, value in timing._asdict().items() if timing else ():
            self.parameters[name].cache.set(value)

    def take_shots(self, shots: int) -> Traces:
        self._configure()
        self.send()
        segments = self._set_segments(shots)
        runs = [self._run(min(shots, segments), segments)]
        timing = runs[0].timing
        self._remember(timing)
        for first in range(segments, shots, segments):
            left = shots - first
            run = self._shorter_run(left, timing, segments) if left < segments else None
            runs.append(run or self._run(min(left, segments), segments, timing.samples))
        ranges = {tuple((c.scale, c.offset) for c in run.channels) for run in runs}
        if len(ranges) > 1 or not all(run.timing.holds(timing) for run in runs):
            raise RuntimeError(
                f"{self.name} changed its range or time base between the runs of one batch. Leave"
                " its settings alone while it acquires."
            )
        channels = []
        for parts in zip(*(run.channels for run in runs), strict=True):
            codes = [part.values for part in parts]
            joined = np.concatenate(codes) if len(codes) > 1 else np.ascontiguousarray(codes[0])
            channels.append(Traces(joined, timing.dt, parts[0].scale, parts[0].offset))
        warn_of_clipping(self.name, list(np.concatenate([run.clipped for run in runs], axis=1)))
        return as_signal(channels)

    def _shorter_run(self, shots: int, timing: Timing, segments: int) -> _Run | None:
        """Take a batch's last shots in fewer segments, unless that changes the sample rate.

        Segments share the memory, so it may. Then `segments` are set again, to be stopped early.
        """
        if self._sized_alike:
            fewer = self._set_segments(shots)
            expected = self._read_timing(self._ask_if_able)
            alike = expected and expected.holds(timing)
            run = self._run(shots, fewer, timing.samples) if alike else None
            if run and run.timing.holds(timing):
                return run
            self._sized_alike = False
            self._set_segments(segments)
        return None

    def _run(self, shots: int, segments: int, samples: int | None = None) -> _Run:
        """Fill `shots` of the `segments` that are set, and read at most `samples` of each."""
        self._arm()
        self.report_armed(shots)
        early = shots < segments
        self.wait_for_shots(
            lambda: not self._running() or (early and self._taken() >= shots), self._taken
        )
        if early:
            self.halt()
        taken = self._taken()
        self.send()
        if taken < shots:
            raise RuntimeError(
                f"{self.name} stopped with too few triggers: it has {taken} of {shots} shots."
                " Check that nobody pressed Stop."
            )
        timing = self._read_timing(self.ask_raw)
        if timing is None:
            raise RuntimeError(f"{self.name} has no data. Turn on the channels {self.channels()}.")
        run = _Run(timing, [], [])
        for channel in self.channels():
            points, scale, offset = self._select(channel)
            codes = self._read_segments(min(taken, segments), points)
            codes = codes[:shots, : samples or timing.samples]
            self.send()
            run.channels.append(Traces(codes, timing.dt, scale, offset))
            run.clipped.append(self._clipped(channel, codes))
        return run

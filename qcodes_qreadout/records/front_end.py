"""What is done to raw records before a model describes them."""

import math
import sys
from dataclasses import dataclass
from typing import Any

from qcodes_qreadout._util import checks
from qcodes_qreadout.records import Records, TimeTags
from qcodes_qreadout.records.timing import first_sample_from, samples_before


@dataclass(frozen=True)
class FrontEnd:
    """Subtract a baseline, mix down, keep a window and decimate, in that order.

    Times are in s from the record's first sample, or for time tags from the shot's start, whatever
    the delay from the trigger. Only whole samples count.

    Args:
        window: `(start, stop)` of what is kept. A stop of `None` or infinity is the record's end.
        frequency: Carrier in Hz. Real input is multiplied by `2 exp(-2πi f t)`, and complex
            input by `exp(-2πi f t)`. Not for photons.
        decimate: How many samples are averaged into one. Counts are summed; time tags have no
            samples, and stay as they are.
        baseline: `(start, stop)` over which each shot's own zero is measured. Not for photons.
    """

    window: tuple[float, float] | None = None
    frequency: float | None = None
    decimate: int = 1
    baseline: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        frequency = self.frequency
        vars(self).update(
            window=_stretch(self.window, "window"),
            frequency=None if frequency is None else checks.finite(frequency, "frequency"),
            decimate=checks.whole(self.decimate, "decimate", 1),
            baseline=_stretch(self.baseline, "baseline"),
        )


def _stretch(given: Any, name: str) -> tuple[float, float] | None:
    if given is None:
        return None
    ends = checks.as_list(given, f"{name}, as (start, stop) in seconds,")
    if len(ends) != 2:
        raise ValueError(f"{name} must be (start, stop) in seconds, got {given!r:.80}.")
    start = checks.non_negative(ends[0], f"The {name}'s start")
    stop = math.inf if ends[1] is None else checks.real(ends[1], f"The {name}'s stop")
    if stop <= start:
        raise ValueError(f"{name}={given!r} must stop after it starts. Give (start, stop) in s.")
    return start, stop


def _samples(stretch: tuple[float, float], name: str, dt: float, samples: int | None) -> range:
    start, stop = stretch
    end = sys.maxsize if samples is None else samples
    kept = range(
        first_sample_from(start, dt), end if stop == math.inf else samples_before(stop, dt)
    )
    if kept.stop > end or kept.start >= end:
        raise ValueError(
            f"{name}={stretch} s lies outside the record, which lasts {end * dt:.6g} s"
            f" ({end} samples of {dt:.6g} s). Shorten the {name} or record for longer."
        )
    if not kept:
        raise ValueError(f"{name}={stretch} s holds no whole sample of {dt:.6g} s. Widen it.")
    return kept


def window_samples(front_end: FrontEnd, dt: float, samples: int | None) -> range:
    """Return the raw samples that fill whole blocks in the window. `None` is an endless record."""
    kept = _samples(front_end.window or (0.0, math.inf), "window", dt, samples)
    if len(kept) < front_end.decimate:
        raise ValueError(
            f"decimate={front_end.decimate} is more than the {len(kept)} samples in the window."
            " Lower it or record for longer."
        )
    return kept[: len(kept) - len(kept) % front_end.decimate]


def baseline_samples(front_end: FrontEnd, dt: float, samples: int | None) -> range:
    """Return the raw samples of the baseline, which may be none."""
    return _samples(front_end.baseline, "baseline", dt, samples) if front_end.baseline else range(0)


def window_times(front_end: FrontEnd, duration: float) -> tuple[float, float]:
    """Return the window's ends in s, for time tags of shots that last `duration` seconds."""
    start, stop = front_end.window or (0.0, math.inf)
    if start >= duration or duration * (1 + 1e-9) < stop < math.inf:
        raise ValueError(
            f"window={front_end.window} s lies outside the record, which lasts {duration:.6g} s."
            " Shorten the window or record for longer."
        )
    return start, min(stop, duration)


def window_span(front_end: FrontEnd, records: Records) -> tuple[float, float]:
    """Return when the part that is used starts and ends, in s from the records' first sample."""
    if isinstance(records, TimeTags):
        return window_times(front_end, records.duration)
    window = window_samples(front_end, records.dt, records.values.shape[1])
    return window.start * records.dt, window.stop * records.dt

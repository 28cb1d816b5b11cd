"""A stream of time tags, cut into shots at its triggers."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout.files.options import Channel, Note, Options
from qcodes_qreadout.files.wording import listing, plain
from qcodes_qreadout.records import TimeTags
from qcodes_qreadout.records.timing import EDGE, samples_before

MAX_SHOTS = 200_000_000  # Their offsets alone take 1.6 GB.

_LASER = 100  # A sync that comes this often within one shot is a pulsed laser's.

Ticks = NDArray[Any]
"""Whole numbers, unless a table gives its times with decimals."""


@dataclass(frozen=True)
class Events:
    """A file's events. Times are in ticks from the start of the recording.

    In PicoQuant's T2 mode each event has one time. In T3 mode a photon has the number of the last
    sync pulse, and its delay after that.

    Args:
        tick: In s. In T3 mode it is the period of the sync.
        photons: For each input, by its name or number, the ticks of its photons.
        last: The time in s that the records show the recording to have reached.
        end: The length of the recording in s, if the header gives a credible one.
        delays: In T3 mode, for each input, its photons' delays after their tick.
        delay_tick: The unit of the delays in s.
        reach: In T3 mode the longest delay that can be recorded, in s. None in T2 mode.
        triggers: The ticks of `"sync"` in T2 mode and of `"marker1"` and so on, if they occur.
        divider: One sync in so many is recorded.
    """

    tick: float
    photons: dict[Channel, Ticks]
    last: float
    end: float | None = None
    delays: dict[Channel, Ticks] = field(default_factory=dict)
    delay_tick: float = 0.0
    reach: float | None = None
    triggers: dict[str, Ticks] = field(default_factory=dict)
    divider: int = 1


def shot_duration(options: Options) -> float | None:
    """Return the length of a shot in s, if the user gives it."""
    if options.samples and not options.dt:
        raise ValueError("Time tags have no samples. Give duration=, or dt= to bin them.")
    return options.samples * options.dt if options.samples and options.dt else options.duration


def into_shots(events: Events, options: Options, note: Note) -> TimeTags:
    """Return the photons, as one shot unless a length or a trigger is given."""
    duration = shot_duration(options)
    if options.sync is None:
        sync = _only_trigger(events, duration, note) if duration else "none"
    else:
        sync = _key(options.sync)
    ticks, delays = _photons(events, options.channels, sync)
    if sync == "none":
        return _evenly(events, ticks * events.tick + delays, duration)
    if sync == "sync" and events.divider > 1:
        note(f"The sync divider is {events.divider}, so only one sync in so many starts a shot.")
    if sync == "sync" and events.reach:
        return _by_period(events, ticks, delays, duration)
    return _by_trigger(events, _starts(events, sync), ticks, delays, duration)


def _key(name: Channel) -> str:
    """Return an input's name as it is compared. Some taggers number falling edges from -1 down."""
    sign = "-" if str(name).startswith("-") else ""
    return sign + plain(str(name))


def _only_trigger(events: Events, duration: float, note: Note) -> str:
    """Return the one trigger that leaves room for shots of `duration` seconds."""
    gaps = {
        name: float(np.median(np.diff(ticks))) * events.tick
        for name, ticks in events.triggers.items()
        if len(ticks) > 1
    }
    if events.reach:
        gaps["sync"] = events.tick
    fitting = [name for name, gap in gaps.items() if duration <= gap * (1 + EDGE)]
    if len(fitting) > 1:
        raise ValueError(f"Each of {listing(fitting)} could start a shot. Pick one with sync=.")
    unused = [
        name for name in {*gaps, *events.triggers} if gaps.get(name, duration) * _LASER > duration
    ]
    if unused and not fitting:
        note(
            f"The shots ignore {listing(sorted(unused))}, which does not come once a shot, and"
            " follow each other from the start of the recording. Give sync= to settle this."
        )
    return fitting[0] if fitting else "none"


def chosen_inputs(inputs: Iterable[Channel], wanted: tuple[Channel, ...]) -> list[Channel]:
    """Return the inputs whose photons are to be merged."""
    known = {_key(name): name for name in inputs}
    if not wanted and len(known) > 1:
        raise ValueError(
            f"It has photons on the inputs {listing(known.values())}. Pick one with channel=,"
            " or several to merge them."
        )
    for channel in wanted:
        if _key(channel) not in known:
            raise ValueError(
                f"channel={channel!r} has no photons. Inputs count from 0, and those with photons"
                f" are: {listing(known.values()) or 'none'}."
            )
    picked = {_key(channel) for channel in wanted} or known
    return [name for key, name in known.items() if key in picked]


def _photons(events: Events, wanted: tuple[Channel, ...], sync: str) -> tuple[Ticks, Floats]:
    """Return the ticks of the chosen inputs' photons, and each one's delay in s."""
    chosen = chosen_inputs((name for name in events.photons if _key(name) != sync), wanted)
    if not events.photons and not events.triggers and not events.last:
        raise ValueError("It holds no events. Check that this is the right file.")
    ticks = np.concatenate([np.empty(0, np.int64), *(events.photons[k] for k in chosen)])
    if not events.reach:
        return ticks, np.broadcast_to(0.0, ticks.shape)
    return ticks, np.concatenate([[], *(events.delays[k] for k in chosen)]) * events.delay_tick


def _starts(events: Events, sync: str) -> Ticks:
    known = events.triggers | {_key(k): v for k, v in events.photons.items() if not events.reach}
    if sync not in known:
        names = [*known, "sync", "none"] if events.reach else [*known, "none"]
        raise ValueError(f"sync={sync!r} does not occur in it. Pick from {listing(names)}.")
    return np.sort(known[sync])


def _evenly(events: Events, times: Floats, duration: float | None) -> TimeTags:
    """Return shots back to back from the start of the recording, or all of it as one shot."""
    end = events.end or events.last + (events.tick if events.reach else 0)
    if duration is None:
        return TimeTags(times, [0, len(times)], max(end, times.max(initial=events.tick)))
    shot = np.floor(times / duration + 1e-9).astype(np.int64)
    since = np.clip(times - shot * duration, 0, np.nextafter(duration, 0))
    return _tags(shot, since, samples_before(end, duration), duration)


def _by_period(events: Events, ticks: Ticks, delays: Floats, duration: float | None) -> TimeTags:
    """Make a shot of each period of the sync, which leaves no record of its own in T3 mode."""
    longest = min(events.tick, events.reach or math.inf)
    duration = _fitting(duration, longest, "delays after a sync are recorded for")
    shots = round(events.last / events.tick) + 1
    if events.end:
        shots = samples_before(events.end - duration, events.tick) + 1
    return _tags(ticks, delays, shots, duration)


def _by_trigger(
    events: Events, starts: Ticks, ticks: Ticks, delays: Floats, duration: float | None
) -> TimeTags:
    if len(starts) > 1:
        shortest = float(np.diff(starts).min() * events.tick)
        duration = _fitting(duration, shortest, "the nearest triggers leave")
    if not duration:
        raise ValueError("Its triggers do not show how long a shot is. Give duration=.")
    shot = np.searchsorted(starts, ticks, "right") - 1
    since = (ticks - starts[shot]) * events.tick + delays
    complete = starts * events.tick + duration * (1 - EDGE) <= (events.end or math.inf)
    return _tags(shot, since, int(complete.sum()), duration)


def _fitting(duration: float | None, longest: float, reason: str) -> float:
    """Return a shot's length in s: as the user gives it, or else the longest that fits."""
    if duration and duration > longest * (1 + EDGE):
        raise ValueError(
            f"Shots of {duration:.9g} s do not fit: {reason} only {longest:.9g} s. Give a shorter"
            " duration=, or another sync=."
        )
    return duration or longest


def _tags(shot: Ticks, since: Floats, shots: int, duration: float) -> TimeTags:
    """Return so many shots, given each photon's shot and its time in s since that one began."""
    if not 1 <= shots <= MAX_SHOTS:
        raise ValueError(
            f"It gives {max(shots, 0):,} whole shots of {duration:.6g} s, and 1 to {MAX_SHOTS:,}"
            " are possible. Give another duration= or sync=."
        )
    kept = (shot >= 0) & (shot < shots) & (since < duration)
    shot, since = shot[kept], since[kept]
    if (shot[1:] < shot[:-1]).any():
        since = since[np.argsort(shot, kind="stable")]
    return TimeTags(since, np.append(0, np.bincount(shot, minlength=shots).cumsum()), duration)

"""Whole shots scored in groups of bounded size, on all cores."""

import itertools
import math
from collections.abc import Callable

import numpy as np

from qcodes_qreadout._util.arrays import Floats, Mask
from qcodes_qreadout._util.threads import run_all, thread_count
from qcodes_qreadout.filtering.engine import Engine
from qcodes_qreadout.filtering.feeds import SampleFeed, TagFeed, changes_samples, open_feed
from qcodes_qreadout.filtering.filter import LONG, Filter, Likelihoods
from qcodes_qreadout.kernels.state import LANES
from qcodes_qreadout.kernels.tracing.tiles import in_place
from qcodes_qreadout.records import Records, TimeTags
from qcodes_qreadout.records.front_end import FrontEnd, window_samples

_IN_HAND = 1 << 20  # Numbers that all threads together work on at once.
_PHOTONS = 1 << 15  # In one group of time tags.
_MOST_BYTES = 48 << 20  # That all threads together may have to copy.
_WORTH_A_THREAD = 1 << 22  # Steps times numbers in each. Less takes no longer than to start.
_LONGEST_SINGLE = 1 << 14  # With more steps, most shots would have to be done again in double.


def groups(shots: int, numbers_per_shot: float) -> list[slice]:
    """Cut shots into groups that hold a bounded amount of numbers."""
    room = _IN_HAND / thread_count() / max(numbers_per_shot, 64)
    return _slices(shots, max(1, int(room)), math.floor)


def _slices(shots: int, size: int, rounded: Callable[[float], int]) -> list[slice]:
    """Cut shots into groups of about `size`, which fill the lanes if they are large enough."""
    size = rounded(size / LANES) * LANES if size > LANES else size
    return [slice(first, min(first + size, shots)) for first in range(0, shots, size)]


def _photon_groups(tags: TimeTags, width: int) -> list[slice]:
    cuts = {0, len(tags)} | {group.start for group in groups(len(tags), 4 * width)}
    marks = np.arange(_PHOTONS, tags.times.size, _PHOTONS)
    crossing = np.searchsorted(tags.offsets, marks, "right") - 1
    cuts.update(crossing.tolist())
    # A very bright shot is cut in time, which changes rounding. Alone, it changes no other shot.
    cuts.update((crossing[np.diff(tags.offsets)[crossing] > _PHOTONS] + 1).tolist())
    return [slice(first, last) for first, last in itertools.pairwise(sorted(cuts))]


def score(
    engine: Engine,
    front_end: FrontEnd,
    records: Records,
    deliver: Callable[[slice, Likelihoods], None],
    doubtful: Callable[[Likelihoods, Floats], Mask] | None = None,
) -> None:
    """Call `deliver(shots, likelihoods)` for every group of shots, perhaps from other threads.

    With `doubtful`, single precision is tried first. It gets a group's likelihoods with the error
    that each shot's LLRs may have, and returns which shots to do again in double.
    """
    stride, tasks = cut(engine, front_end, records)
    if not engine.fused or not tasks or _steps(front_end, records) > _LONGEST_SINGLE:
        doubtful = None

    def work(shots: slice) -> None:
        done = _filter(engine, open_feed(front_end, records, shots), shots, stride, bool(doubtful))
        found = done.likelihoods()
        if doubtful and (again := doubtful(found, done.errors())).any():
            feed = open_feed(front_end, records, shots)
            feed.keep(again)
            exact = _filter(engine, feed, slice(0, int(again.sum())), stride).likelihoods()
            found.logs[again], found.common[again] = exact
        deliver(shots, found)

    run_all(work, tasks)


def run(
    engine: Engine, front_end: FrontEnd, records: Records, deliver: Callable[[slice, Filter], None]
) -> None:
    """Do the same in double precision, with the filter that has taken those shots in."""
    stride, tasks = cut(engine, front_end, records)

    def work(shots: slice) -> None:
        deliver(shots, _filter(engine, open_feed(front_end, records, shots), shots, stride))

    run_all(work, tasks)


def cut(engine: Engine, front_end: FrontEnd, records: Records) -> tuple[float, list[slice]]:
    """Return how many raw samples to take at once, and the groups of shots."""
    if not len(records):
        return math.inf, []
    if isinstance(records, TimeTags):
        return math.inf, _photon_groups(records, engine.width)
    # How time is cut depends on the shot's length alone, and so then does the rounding.
    steps = _steps(front_end, records)
    stride = 8 * LONG if steps >= 4 * LONG else min(steps * front_end.decimate, LONG // 4)
    if not (engine.fused and in_place(records.values)):
        return stride, groups(len(records), stride + 4 * engine.width)
    # Kernels read these samples where they lie, and copy only the shots that they give up on. So
    # groups may be large, which saves Python's time for each.
    mixed_bytes = 16 / front_end.decimate if changes_samples(front_end) else 0
    sample_bytes = records.values.itemsize + mixed_bytes
    rounds = len(records) * max(stride * sample_bytes / _MOST_BYTES, 4 * engine.width / _IN_HAND)
    work = len(records) * steps * (front_end.decimate + engine.width)
    threads = max(1, min(thread_count(), work // _WORTH_A_THREAD))
    size = math.ceil(len(records) / threads / math.ceil(rounds or 1))
    return stride, _slices(len(records), size, math.ceil)


def _steps(front_end: FrontEnd, records: Records) -> int:
    assert not isinstance(records, TimeTags)
    return len(window_samples(front_end, records.dt, records.values.shape[1])) // front_end.decimate


def _filter(
    engine: Engine, feed: SampleFeed | TagFeed, shots: slice, stride: float, single: bool = False
) -> Filter:
    state = Filter(engine, shots.stop - shots.start, single)
    while not feed.done:
        state.advance(feed.take(stride))
    return state


def likelihoods(engine: Engine, front_end: FrontEnd, records: Records) -> Likelihoods:
    """Return every shot's log-likelihoods, shapes (shots, hypotheses) and (shots,)."""
    result = Likelihoods(np.empty((len(records), engine.hypotheses)), np.empty(len(records)))

    def deliver(shots: slice, found: Likelihoods) -> None:
        result.logs[shots], result.common[shots] = found

    score(engine, front_end, records, deliver)
    return result

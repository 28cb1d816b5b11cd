"""Shots reduced to a few blocks of time: the mean signal in each, or its photons."""

import itertools
import math
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout._util.curve import extremes
from qcodes_qreadout.detection.checking.mixture import Mixture
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.filtering.feeds import SampleFeed
from qcodes_qreadout.model.hypothesis import Hypothesis, initial_probabilities
from qcodes_qreadout.records import Records, TimeTags
from qcodes_qreadout.records.front_end import FrontEnd, window_samples, window_span
from qcodes_qreadout.signals.base import Signal

BLOCKS = 8
"""How many blocks a shot has, about: enough to show a ring-up or a jump, and cheap to test."""
MOST_ROWS = 8192
"""The most shots that a fit takes."""
MOST_RAW = 1 << 22
"""The most raw samples that are read of one shot."""

_MOST_BLOCKS = BLOCKS + 2
_MOST_PIECES = 4096
_MOST_DRAWN = 1 << 14  # Samples in a piece, if the model must be simulated sample by sample.
_MOST_READ = 1e8  # Samples that are read of one batch.
_MOST_DIM = 2_000_000  # Shots that a fit takes if they have fewer than two photons each.
_AT_ONCE = 1 << 20  # Samples that are held at once.
_LAZY_READS = 8  # Places at which lazy records are read, since each read costs a whole chunk.
_LARGEST = 1e50  # Larger numbers would overflow once they are whitened and squared twice.
_FINGERPRINT = np.sqrt([2, 3, 5, 7, 11, 13, 17, 19, 23, 29])  # No two rows of counts sum alike.


class Layout(NamedTuple):
    """How the window is cut into blocks, from its start.

    A shot with many jumps is first cut into *pieces*, each of which counts as a shot of its own.
    """

    step: float  # A block's length in s.
    size: int  # Its raw samples; 0 for time tags.
    blocks: int  # In a piece.
    pieces: int

    @property
    def duration(self) -> float:
        """That of a piece, in s."""
        return self.step * self.blocks

    @property
    def samples(self) -> int:
        """The raw samples in a piece. Time tags count as one."""
        return self.size * self.blocks or 1


class Rows(NamedTuple):
    """Shots in blocks. Equal ones may share a row."""

    values: Floats  # (rows, numbers): a number for each block, or I and Q in turn.
    counts: Floats  # (rows,): how many shots each stands for.

    @classmethod
    def of(cls, values: Floats, photons: bool) -> "Rows":
        """List shots. Among many of photons, repeats are joined, and bursts are left out."""
        if not photons or len(values) <= 1024:
            return cls(values, np.ones(len(values)))
        sums = values @ _FINGERPRINT[: values.shape[1]]
        sums, first, counts = np.unique(sums, return_index=True, return_counts=True)
        bright = sums[np.searchsorted(counts.cumsum(), 0.99 * len(values))]
        kept = sums < 10 * bright + 1000
        return cls(values[first[kept]], counts[kept].astype(float))

    @property
    def shots(self) -> float:
        """How many shots there are."""
        return float(self.counts.sum())

    def thinned(self, most: int) -> "Rows":
        """Return at most so many rows: all of them, or shots that are picked evenly."""
        if len(self.values) <= most:
            return self
        # Steps of the golden ratio fall in with no pattern of prepared states.
        picks = (np.arange(most) * (math.sqrt(5) - 1) / 2) % 1 * self.shots
        rows = np.searchsorted(self.counts.cumsum(), picks, "right")
        return Rows(self.values[rows], np.ones(most))


def leaving_rates(hypothesis: Hypothesis) -> list[float]:
    """Return how fast each state can be left, in 1/s, fastest first and with a zero at the end."""
    rates = [0.0] * (hypothesis.signal.states + 1)
    for (state, _), rate in hypothesis.rates.items():
        rates[state] += extremes(rate)[1]
    return sorted(rates, reverse=True)


def _is_stationary(detector: Detector) -> bool:
    """Return whether any stretch of a shot looks like a whole shot of some hypothesis."""
    first = detector.hypotheses[0]
    starts = {int(initial_probabilities(h).argmax()) for h in detector.hypotheses}
    return (
        len(starts) == first.signal.states
        and not first.signal.curves()
        and all(isinstance(rate, float) for rate in first.rates.values())
        and all((h.signal, h.rates) == (first.signal, first.rates) for h in detector.hypotheses)
    )


def layout_of(detector: Detector, records: Records, most: int = MOST_RAW) -> Layout:
    """Return the blocks for the first `most` raw samples of the window.

    They are short enough to show the levels. So where states come and go many times, the shot is
    cut into pieces if those look like whole shots, and otherwise only its beginning is used.
    """
    front_end, (start, stop) = detector.front_end, window_span(detector.front_end, records)
    fastest, second = np.max([leaving_rates(h)[:2] for h in detector.hypotheses], axis=0).tolist()
    round_trip = 1 / second if second else math.inf  # The slower of two jumps sets it.
    cut = stop - start > 2 * round_trip and _is_stationary(detector)
    span = max(1 / fastest, round_trip / 4) if cut else min(stop - start, 16 * round_trip)
    most_pieces = _MOST_PIECES if cut else 1
    if isinstance(records, TimeTags):
        return Layout(span / BLOCKS, 0, BLOCKS, min(int((stop - start) / span), most_pieces))
    raw = min(len(window_samples(front_end, records.dt, records.values.shape[1])), most)
    samples, dt = max(1, raw // front_end.decimate), records.dt * front_end.decimate
    used = min(samples, max(BLOCKS, round(span / dt)))
    if any(map(needs_each_sample, detector.signals)):
        used = min(used, _MOST_DRAWN)
    mirror = 0.0 if records.values.dtype.kind == "c" else 2 * (front_end.frequency or 0.0) * dt
    size = _block_size(used, mirror)
    blocks = min(used // size, _MOST_BLOCKS)
    pieces = min(samples // (size * blocks), most_pieces)
    return Layout(size * dt, size * front_end.decimate, blocks, pieces)


def needs_each_sample(signal: Signal) -> bool:
    """Return whether a block must be simulated sample by sample. The paper's models need not."""
    return bool(signal.dt or signal.models())


def _block_size(samples: int, mirror: float) -> int:
    """Return a size that leaves few samples over, and cancels a real carrier's mirror image.

    `mirror` is that image's frequency in cycles a sample.
    """
    if samples <= _MOST_BLOCKS:
        return 1
    sizes = np.arange(math.ceil(samples / _MOST_BLOCKS), samples // 4 + 1)
    ripple = np.abs(np.sinc(mirror * sizes)) if mirror else 0
    cost = samples % sizes / samples + 3 * ripple + 0.02 * np.abs(samples // sizes - BLOCKS)
    return int(sizes[cost.argmin()])


def read_rows(detector: Detector, layout: Layout, records: Records, most: int) -> Rows:
    """Return up to about `most` valid pieces, from shots that are spread over the batch."""
    at_once = max(1, _AT_ONCE // max(1, layout.size * layout.blocks * layout.pieces))
    values = np.concatenate(
        [
            _blocks(detector, layout, part, slice(first, min(first + at_once, len(part))))
            for part in _spread_out(records, math.ceil(most / layout.pieces))
            for first in range(0, len(part), at_once)
        ]
    )
    if not np.abs(values).max() < _LARGEST:
        values = values[np.isfinite(values).all(axis=1)].clip(-_LARGEST, _LARGEST)
    return Rows.of(values, detector.photons)


def rows_for_a_fit(detector: Detector, layout: Layout, mixture: Mixture, records: Records) -> Rows:
    """Return as many rows as a fit can afford. Dim shots repeat, so millions may be in them."""
    dim = mixture.photons and mixture.means.sum(axis=1).max() < 2
    most = min(_MOST_DIM if dim else MOST_ROWS, 64 + int(_MOST_READ / layout.samples))
    return read_rows(detector, layout, records, most).thinned(MOST_ROWS)


def _spread_out(records: Records, shots: int) -> list[Records]:
    """Return parts of a batch that hold at most so many shots in all."""
    if len(records) <= shots:
        return [records]
    if isinstance(records, TimeTags) or isinstance(records.values, np.ndarray):
        # Two or three states may be prepared in turn, and the stride must meet each of them.
        strides = itertools.count(math.ceil(len(records) / shots))
        return [records[:: next(n for n in strides if n % 2 and n % 3)]]
    reads = min(_LAZY_READS, shots)
    firsts = np.linspace(0, len(records) - shots // reads, reads).astype(int)
    return [records[first : first + shots // reads] for first in firsts]


@lru_cache(maxsize=8)
def _averaging(front_end: FrontEnd, size: int) -> FrontEnd:
    return replace(front_end, decimate=size)


def _blocks(detector: Detector, layout: Layout, records: Records, shots: slice) -> Floats:
    """Return every piece's blocks, shape (pieces, numbers)."""
    total = layout.blocks * layout.pieces
    if isinstance(records, TimeTags):
        start = window_span(detector.front_end, records)[0]
        part = records if shots.stop - shots.start == len(records) else records[shots]
        return binned(part, start, layout.step, total).reshape(-1, layout.blocks)
    feed = SampleFeed(_averaging(detector.front_end, layout.size), records, shots)
    raw = total * layout.size
    parts = [feed.take(min(_AT_ONCE, raw - k)).signal() for k in range(0, raw, _AT_ONCE)]
    values = np.ascontiguousarray(np.concatenate(parts, axis=1))
    return values.reshape(-1, layout.blocks).view(float)


def binned(tags: TimeTags, start: float, step: float, bins: int) -> Floats:
    """Return the photons in bins of `step` s from `start` on, and NaN for an invalid shot."""
    shot = np.repeat(np.arange(len(tags)), np.diff(tags.offsets))
    place = (tags.times - start) / step
    kept = (place >= 0) & (place < bins)
    counts = np.bincount(shot[kept] * bins + place[kept].astype(int), minlength=len(tags) * bins)
    values = counts.reshape(-1, bins).astype(float)
    values[shot[np.isnan(place)]] = np.nan
    return values

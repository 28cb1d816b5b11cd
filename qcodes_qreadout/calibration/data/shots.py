"""Raw records checked, put through the front end, and shuffled."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qcodes_qreadout._util.arrays import Array, Integers
from qcodes_qreadout.detection.floor import windowed_tags
from qcodes_qreadout.filtering import batches
from qcodes_qreadout.filtering.feeds import read_values, whole_window
from qcodes_qreadout.records import Counts, Records, TimeTags, Traces
from qcodes_qreadout.records.front_end import FrontEnd, window_samples, window_times
from qcodes_qreadout.records.timing import same_dt

MOST_SAMPLES = 1 << 25
"""Calibration holds at most this many samples, after the front end."""

_TAG_BINS = 64, 4096  # The fewest and the most bins in a shot, unless there are few shots.


@dataclass(frozen=True)
class Shots:
    """Shots after the front end, in an order that makes any first few a fair sample."""

    values: Array  # (shots, samples), in the signal's units.
    labels: Integers  # (shots,): each one's prepared outcome, or zero if that is unknown.
    dt: float  # In s.
    photons: bool
    tags: TimeTags | None = None  # What they were binned from, if they were.
    cleaned: Array | None = None  # The values without their spikes, if they have any.

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, shots: Any) -> "Shots":
        tags, cleaned = (own if own is None else own[shots] for own in (self.tags, self.cleaned))
        values, labels = self.values[shots], self.labels[shots]
        return Shots(values, labels, self.dt, self.photons, tags, cleaned)  # type: ignore[arg-type]

    @property
    def despiked(self) -> "Shots":
        """The same shots without their spikes, for whatever does not allow for any."""
        return self if self.cleaned is None else replace(self, values=self.cleaned, cleaned=None)

    @property
    def records(self) -> Traces | Counts:
        """The same shots, for a bank without a front end."""
        return (Counts if self.photons else Traces)(self.values, self.dt)

    @property
    def exact_records(self) -> Records:
        """The same, or the time tags that they were binned from."""
        return self.records if self.tags is None else self.tags

    def folds(self) -> Integers:
        """Return each shot's *fold*: the part of the shots, of 2 to 5, that it is held out with.

        Every fold has the same share of each label. Few shots get more, so that a fit loses few.
        """
        count = 5 if len(self) <= 500 else 3 if len(self) <= 12_000 else 2
        folds = np.empty(len(self), np.int64)
        folds[np.argsort(self.labels, kind="stable")] = np.arange(len(self)) % count
        return folds

    @classmethod
    def join(
        cls, groups: list[Array], dt: float, photons: bool, tags: Sequence[TimeTags] = ()
    ) -> "Shots":
        """Interleave the shots of each label, keeping their order."""
        labels = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
        places = np.concatenate([np.arange(len(group)) / len(group) for group in groups])
        order = np.argsort(places, kind="stable")
        values = np.empty((len(labels), groups[0].shape[1]), np.result_type(*groups))
        for label, group in enumerate(groups):
            values[labels[order] == label] = group
        if not tags:
            return cls(values, labels[order], dt, photons)
        offsets = np.cumsum(np.concatenate([[0], *(np.diff(own.offsets) for own in tags)]))
        joined = TimeTags(np.concatenate([own.times for own in tags]), offsets, tags[0].duration)
        return cls(values, labels[order], dt, photons, joined[order])


def check_alike(given: Mapping[str, Records]) -> None:
    """Raise unless all of these are records of one kind, rate and length."""
    for name, records in given.items():
        if not isinstance(records, Traces | Counts | TimeTags):
            raise ValueError(
                f"The shots of {name!r} are a {type(records).__name__}. Wrap them as"
                " Traces(values, dt), Counts(values, dt) or TimeTags."
            )
        if not len(records):
            raise ValueError(f"Too few shots: there are none of {name!r}. Record some.")
    (first, one), *others = given.items()
    for name, other in others:
        if _kind(one) != _kind(other):
            difference = f"are {_kind(one)} and {_kind(other)}"
        elif isinstance(one, TimeTags) or isinstance(other, TimeTags):
            if same_dt(one.duration, other.duration):
                continue
            difference = f"differ in length: a duration of {one.duration} s and {other.duration} s"
        elif not same_dt(one.dt, other.dt):
            difference = f"differ in dt: {one.dt} s and {other.dt} s"
        elif one.values.shape[1] != other.values.shape[1]:
            difference = (
                f"differ in length: {one.values.shape[1]} and {other.values.shape[1]} samples"
            )
        else:
            continue
        raise ValueError(
            f"The records of {first!r} and {name!r} {difference}. Record every state with the"
            " same settings."
        )


def _kind(records: Records) -> str:
    pairs = isinstance(records, Traces) and records.values.dtype.kind == "c"
    return "complex " * pairs + type(records).__name__


def bin_tags(given: list[TimeTags], front_end: FrontEnd) -> tuple[list[TimeTags], list[Counts]]:
    """Return the window's photons, and their counts in bins that hold well under one each.

    The likelihood of counts is exact for any bin, so this costs a little precision and no bias.
    """
    start, stop = window_times(front_end, given[0].duration)
    most = max(np.quantile(np.diff(tags.offsets), 0.9) for tags in given) * (stop - start)
    shots = sum(map(len, given))
    limit = _TAG_BINS[1] if shots > 100 else MOST_SAMPLES // shots // 4
    bins = int(np.clip(4 * most / given[0].duration, _TAG_BINS[0], limit))
    kept = max(1, 2 * MOST_SAMPLES // bins // len(given))
    windows = [windowed_tags(tags[:kept], start, stop) for tags in given]
    return windows, [tags.binned((stop - start) / bins) for tags in windows]


def window_length(front_end: FrontEnd, records: Traces | Counts) -> int:
    """Return how many samples a shot has after the front end."""
    return len(window_samples(front_end, records.dt, records.values.shape[1])) // front_end.decimate


def _pieces(front_end: FrontEnd, records: Traces | Counts) -> Iterator[tuple[slice, Array]]:
    raw_samples = window_length(front_end, records) * front_end.decimate
    for shots in batches.groups(len(records), raw_samples):
        yield shots, whole_window(front_end, records, shots)


class Survey:
    """The valid shots of one prepared state, in an order that depends on the seed alone."""

    def __init__(self, records: Traces | Counts, front_end: FrontEnd, seed: int) -> None:
        self.records = records
        # Sorting by a fixed weighted sum of each shot undoes the order in which they were given.
        probe = np.random.default_rng(0).uniform(1, 2, min(window_length(front_end, records), 4096))
        keys, total = np.empty(len(records)), np.zeros(1)
        for shots, values in _pieces(front_end, records):
            valid = np.isfinite(values).all(axis=1)
            values[~valid] = 0
            sums = (values[:, : len(probe)].real * probe).sum(axis=1)
            keys[shots] = np.where(valid, sums, np.nan)
            total = total + values.sum(axis=0)
        self.invalid = int(np.isnan(keys).sum())
        canonical = np.argsort(keys)[: len(keys) - self.invalid]
        self.order = np.random.default_rng(seed).permutation(canonical)
        self.mean: Array = total / max(1, len(self.order))
        """The mean trace after the front end that the survey was made with."""

    def __len__(self) -> int:
        return len(self.order)

    def first(self, front_end: FrontEnd, samples: float) -> Array:
        """Return as many of the first shots as hold about so many samples after the front end."""
        count = min(len(self), math.ceil(samples / window_length(front_end, self.records)))
        place = np.full(len(self.records), -1)  # Each shot's row in the result, if it has one.
        place[self.order[:count]] = np.arange(count)
        pairs = self.records.values.dtype.kind == "c" or front_end.frequency is not None
        out = np.empty((count, window_length(front_end, self.records)), complex if pairs else float)
        records = self.records
        # A few shots in memory are picked out. Otherwise all are read, piece by piece.
        if 4 * count < len(records) and isinstance(records.values, np.ndarray):
            records, place = records[self.order[:count]], np.arange(count)
        for shots, values in _pieces(front_end, records):
            wanted = place[shots] >= 0
            out[place[shots][wanted]] = values[wanted]
        return out.astype(np.int32) if isinstance(records, Counts) else out

    def raw_samples(self, front_end: FrontEnd, most: int) -> Array:
        """Return at most so many finite samples from within the window, as they were recorded."""
        window = window_samples(front_end, self.records.dt, self.records.values.shape[1])[:most]
        samples = read_values(self.records, slice(most // len(window)), window.start, window.stop)
        return np.asarray(samples[np.isfinite(samples)])

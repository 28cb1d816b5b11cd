"""How a kind of signal proposes itself to calibration."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats, Integers
from qcodes_qreadout._util.curve import averages
from qcodes_qreadout.records import TimeTags
from qcodes_qreadout.signals.fitting.family import Family
from qcodes_qreadout.signals.fitting.residuals import quietest
from qcodes_qreadout.signals.fitting.terms import Term, Values


@dataclass
class Evidence:
    """The best fit so far, and some of the shots, from which a kind may propose a richer model."""

    family: Family
    values: Values
    samples: Array  # (shots, samples)
    despiked: Array  # The same without their spikes.
    labels: Integers  # (shots,): each one's prepared outcome, or zero if that is unknown.
    first_levels: Integers | None  # (shots,): where each was meant to start, if that is known.
    tags: TimeTags | None  # What the samples were binned from, if they were.
    jumps: Floats  # (levels, levels): how many the fit expects in its shots, from and to each.
    find_chances: Callable[[], Floats]

    @cached_property
    def chances(self) -> Floats:
        """The chance of each level, given the whole shot; shape (shots, samples, levels)."""
        return self.find_chances()

    @cached_property
    def levels(self) -> Array:
        """The mean of each sample at each level, shape (levels, samples)."""
        scales = self.family.scales
        edges = np.arange(scales.samples + 1.0) * scales.dt
        means = averages(self.family.signal(self.values).means, edges)
        return means * scales.dt if scales.photons else means

    @cached_property
    def expected(self) -> Array:
        """The mean of each sample, given the whole shot; shape (shots, samples)."""
        return np.asarray(np.einsum("stl,lt->st", self.chances, self.levels))

    @cached_property
    def noise(self) -> Array:
        """Shots that hold little but noise, less their mean; shape (some shots, samples)."""
        if self.first_levels is None:
            return np.asarray(self.despiked - self.expected)
        return quietest([self.despiked[self.labels == own] for own in np.unique(self.labels)])

    @property
    def spiked(self) -> bool:
        """Whether any sample lies far from all others."""
        return not np.array_equal(self.samples, self.despiked)

    def beyond_levels(self) -> Floats:
        """Return how far each sample lies from anything between two levels, in its units."""
        distances = np.full(self.samples.shape, np.inf)
        for one, other in itertools.combinations(self.levels, 2):
            step, away = other - one, self.samples - one
            along = (away * step.conj()).real / np.maximum(np.abs(step) ** 2, 1e-300)
            distances = np.minimum(distances, np.abs(away - along.clip(0, 1) * step))
        return distances


class Proposal(NamedTuple):
    """A richer model to try."""

    family: Family
    starts: list[Values]  # First guesses at its new terms. The likeliest is used.
    keeps: Callable[[Term], bool] = lambda _: True  # Which terms of the old family it has too.
    obvious: bool = False  # Whether the shots call for it so plainly that a poor start is forgiven.
    extra_numbers: int = 0  # How many numbers it took from the shots, besides its terms.
    costly: bool = (
        False  # Whether it is so slow to fit and to run that a slight gain is not enough.
    )
    times_jumps: bool = False  # Whether it tells a jump within a sample from one before the shot.


Proposer: TypeAlias = Callable[[Evidence], Proposal | None]

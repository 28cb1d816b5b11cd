"""Drawn paths of the hidden state. They share no code with the likelihoods that they check."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats, Integers
from qcodes_qreadout._util.curve import Curve, Integral, Level


class Stays(NamedTuple):
    """Every stay of every shot in a state. Each field has shape (stays,); times are in s."""

    shot: Integers
    state: Integers
    previous: Integers  # The state before this stay, or -1 for the first of its shot.
    start: Floats
    stop: Floats

    def states_at(self, time: float) -> Integers:
        """Return each shot's state at a time after zero, or else at its end; shape (shots,)."""
        here = (self.start < time) & (self.stop >= min(time, self.stop.max(initial=0)))
        return self.state[here][np.argsort(self.shot[here])]


class SampledStays:
    """Stays laid on samples of `dt` seconds, for records of a `shape` (shots, samples).

    With `whole_samples`, each sample shows the state at its middle alone, as the likelihood
    assumes, and not a mixture where a jump falls inside it.
    """

    def __init__(self, stays: Stays, shape: tuple[int, ...], dt: float, whole_samples: bool):
        self.dt, self.shape = dt, shape
        # `state` is each sample's at its middle for whole samples, and else at its start.
        sample = np.floor(stays.start / dt + (0.5 if whole_samples else 1)).astype(np.int64)
        sample = np.where(stays.previous < 0, 0, np.minimum(sample, shape[1]))
        steps = np.zeros((shape[0], shape[1] + 1), np.int8)
        np.add.at(steps, (stays.shot, sample), stays.state - np.maximum(stays.previous, 0))
        self.state = np.cumsum(steps[:, :-1], axis=1, dtype=np.int8)
        inside = (stays.previous >= 0) & (not whole_samples)
        # The jumps that fall inside a sample, and that sample.
        self._jumps = Stays._make(field[inside] for field in stays)
        self._sample = sample[inside] - 1

    def table(self, quantities: Sequence[Level]) -> Array:
        """Return each state's mean over each sample, shape (states, samples)."""
        edges = np.arange(self.shape[1] + 1) * self.dt

        def means(own: Level) -> Array:
            if isinstance(own, Curve):
                return np.asarray(np.diff(Integral(own)(edges)) / self.dt)
            return np.full(self.shape[1], own)

        return np.array([means(own) for own in quantities])

    def pick(self, table: Array) -> Array:
        """Return the entry of each sample's state, shape (shots, samples)."""
        return np.take_along_axis(table, self.state, axis=0)

    def mean(self, quantities: Sequence[Level]) -> Array:
        """Return the mean along the paths over each sample, shape (shots, samples)."""
        if len(set(quantities)) == 1:
            return np.broadcast_to(self.table(quantities[:1]), self.shape)
        means, jumps = self.pick(self.table(quantities)), self._jumps
        for state, quantity in enumerate(quantities):
            integral = Integral(quantity)
            rest = integral((self._sample + 1) * self.dt) - integral(jumps.start)
            sign = (jumps.state == state) * 1.0 - (jumps.previous == state)
            np.add.at(means, (jumps.shot, self._sample), sign * rest / self.dt)
        return means

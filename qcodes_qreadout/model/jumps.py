"""The hidden state's Markov jump process: Eqs. (3.11) to (3.13) of the paper, for any states."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from qcodes_qreadout._util.arrays import Floats, Integers, read_only
from qcodes_qreadout._util.curve import Curve, Integral, Quantity, at, averages, extremes
from qcodes_qreadout.kernels.exponential import log_expm, log_matmul
from qcodes_qreadout.signals.laws import Span
from qcodes_qreadout.signals.stays import Stays


@dataclass(frozen=True)
class Jumps:
    """Rates in 1/s by (from, to), between so many states. `signals.base` describes the methods."""

    rates: Mapping[tuple[int, int], Quantity]
    states: int

    def curves(self) -> list[Curve]:
        """Return the rates that vary in time."""
        return [rate for rate in self.rates.values() if isinstance(rate, Curve)]

    def held(self) -> "Jumps":
        """Return the process that keeps the rates of time zero."""
        return Jumps({jump: float(at(rate, 0.0)) for jump, rate in self.rates.items()}, self.states)

    def allowed(self) -> list[tuple[int, int]]:
        """Return the jumps whose rate is ever above zero."""
        return [jump for jump, rate in self.rates.items() if extremes(rate)[1] > 0]

    def pairs(self) -> list[tuple[int, int]]:
        return _reachable(tuple(self.allowed()), self.states)

    def generators(self, edges: Floats) -> Floats:
        matrices = np.zeros((len(edges) - 1, self.states, self.states))
        means = averages(list(self.rates.values()), edges)
        for (i, j), mean in zip(self.rates, means, strict=True):
            matrices[:, i, j] = mean
            matrices[:, i, i] -= mean
        return matrices

    def log_transitions(self, edges: Floats, time: float) -> Floats:
        if self.curves():
            return log_expm(self.generators(edges) * time)
        logs = _log_constant(tuple(self.rates.items()), self.states, time)
        return np.broadcast_to(logs, (len(edges) - 1, self.states, self.states))

    def log_steps(self, span: Span) -> Floats:
        if span.split_step:
            return self.log_transitions(span.edges, span.dt)
        halves = self.log_transitions(span._replace(first=span.first - 1).edges, span.dt / 2)
        if self.curves():
            steps = log_matmul(halves[:-1], halves[1:])
        else:
            steps = self.log_transitions(span.edges, span.dt)
        return steps if span.first else np.concatenate([halves[1:2], steps[1:]])

    def draw(self, state: Integers, duration: float, rng: np.random.Generator) -> Stays:
        """Let the allowed jumps race: each fires when its integrated rate passes a random draw."""
        hazards = {jump: Integral(rate) for jump, rate in sorted(self.rates.items())}
        shot, now, previous = np.arange(len(state)), np.zeros(len(state)), np.full(len(state), -1)
        stays = []
        while True:
            stop, following = np.full(len(shot), duration), state.copy()
            for (source, target), hazard in hazards.items():
                here = np.flatnonzero(state == source)
                if here.size:
                    fires = hazard.inverse(hazard(now[here]) + rng.standard_exponential(here.size))
                    first = fires < stop[here]
                    stop[here[first]], following[here[first]] = fires[first], target
            stays.append((shot, state, previous, now, stop))
            jumped = stop < duration
            if not jumped.any():
                return Stays(*(np.concatenate(field) for field in zip(*stays, strict=True)))
            shot, now = shot[jumped], stop[jumped]
            previous, state = state[jumped], following[jumped]


@functools.lru_cache(maxsize=256)
def _reachable(jumps: tuple[tuple[int, int], ...], states: int) -> list[tuple[int, int]]:
    reached = np.eye(states, dtype=bool)
    for jump in jumps:
        reached[jump] = True
    for _ in range(states.bit_length()):
        reached = reached @ reached
    return [(i, j) for i, j in np.argwhere(reached).tolist()]


@functools.lru_cache(maxsize=256)
def _log_constant(
    rates: tuple[tuple[tuple[int, int], float], ...], states: int, time: float
) -> Floats:
    return read_only(log_expm(Jumps(dict(rates), states).generators(np.arange(2.0)) * time))

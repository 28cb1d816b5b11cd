"""A bank's recursion as a graph: the numbers that it keeps, and the branches between them."""

from collections import Counter
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.detection.running import final_state
from qcodes_qreadout.filtering.samples import SampleEngine
from qcodes_qreadout.model.hypothesis import initial_probabilities
from qcodes_qreadout.signals.laws import Law

CARRIED = ["plain", "correlated", "tones", "blip", "leakage"]
"""The models that the hardware can carry. Any other is refused."""
CURE = f"Calibrate with models={CARRIED}, or with some of those."

_MOST_METRICS = 64
_LEAST_PRIOR = 1e-9  # That is 21 nats. Much more would leave an LLR no range before it saturates.


class Metric(NamedTuple):
    """One number of the recursion: the log of the chance of an outcome with a present state."""

    chain: int
    outcome: int  # -1 for all of them together.
    state: int


class Edge(NamedTuple):
    """A branch of a chain's law. All of the chain's outcomes share it."""

    chain: int
    source: int
    target: int
    number: int  # Tells apart the branches that join the same states.


class Trellis(NamedTuple):
    """What a filter needs of a bank. A *result* is an outcome, or else a final state."""

    results: tuple[str, ...]
    laws: list[Law]  # For each chain, up to the step from which none changes.
    start: dict[Metric, float]  # The logs at time zero, with the priors.
    edges: dict[Edge, int]  # Each one's index among the branches of its law.
    ends: dict[tuple[int, Metric], float]  # The log of a result's chance, given a metric.
    log_priors: Floats  # (results,): what an LLR leaves out.

    @property
    def rows(self) -> int:
        """How many steps the laws describe. The last also holds for any later one."""
        return self.laws[0].span.last


def refuse_what_is_not_carried(detector: Detector) -> None:
    """Raise if the hardware would have to drop a part of the bank."""
    detector.refuse_floor("become a fixed-point filter")
    front_end = detector.front_end
    if front_end.frequency is not None:
        raise ValueError(
            f"The fixed-point filter has no mixer for the carrier, frequency={front_end.frequency}."
            " Mix down ahead of it, and calibrate on those I and Q with a front end that has no"
            " frequency."
        )
    if front_end.baseline:
        raise ValueError(
            f"The fixed-point filter cannot subtract baseline={front_end.baseline}. Subtract it"
            " ahead of the filter or not at all, and calibrate with a front end that has none."
        )
    used = {name for signal in detector.signals for name in signal.models()}
    if others := sorted(used - set(CARRIED)):
        raise ValueError(
            f"The fixed-point filter cannot carry this bank's {' or '.join(map(repr, others))}."
            f" {CURE}"
        )


def trellis_of(detector: Detector, dt: float, steps: int, at_end: bool) -> Trellis:
    """Return the graph for so many steps of `dt` seconds."""
    if at_end:
        final_state.check_states_correspond(detector)
    engine, pooling = SampleEngine(detector.hypotheses, dt, detector.iq), detector.pooling
    span = engine.span._replace(last=min(steps, engine.settled + 1))
    laws = [chain.signal.law(chain.jumps, span) for chain in engine.chains]
    start: dict[Metric, float] = {}
    edges: dict[Edge, int] = {}
    ends: dict[tuple[int, Metric], float] = {}
    for chain, law in zip(engine.chains, laws, strict=True):
        if len(chain.log_start) > 1:
            raise ValueError(f"The fixed-point filter cannot follow a shot's own nuisance. {CURE}")
        for member, logs in zip(chain.members, chain.log_start[0], strict=True):
            outcome = int(pooling.outcome_of[member])
            logs = logs + pooling.log_weights[member] + pooling.log_priors[outcome]
            for state in _reached(law, logs):
                metric = Metric(chain.index, -1 if at_end else outcome, state)
                start[metric] = np.logaddexp(start.get(metric, -np.inf), logs[state])
        own, seen = [m for m in start if m.chain == chain.index], Counter[tuple[int, int]]()
        for index, (source, target, _) in enumerate(law.wiring.branches):
            if any(metric.state == source for metric in own):
                edges[Edge(chain.index, source, target, seen[source, target])] = index
                seen[source, target] += 1
        if at_end:
            last = final_state.to_the_end(engine, chain, steps * dt)
            ends |= {(k, m): np.log(p) for m in own for k, p in enumerate(last[m.state]) if p}
        else:
            ends |= {(metric.outcome, metric): 0.0 for metric in own}
    results = _state_names(detector) if at_end else detector.outcomes
    log_priors = np.zeros(len(results)) if at_end else pooling.log_priors
    trellis = Trellis(results, laws, start, edges, ends, log_priors)
    _check_size(trellis)
    return trellis


def _reached(law: Law, logs: Floats) -> list[int]:
    """Return the states to which branches lead from those with a chance."""
    states = set(np.flatnonzero(logs > -np.inf).tolist())
    for _ in logs:
        states |= {branch.target for branch in law.wiring.branches if branch.source in states}
    return sorted(states)


def _state_names(detector: Detector) -> tuple[str, ...]:
    """Name each state after the outcome that starts in it, if there is just one."""
    starts = {(h.outcome, int(initial_probabilities(h).argmax())) for h in detector.hypotheses}
    names = [f"state {k}" for k in range(detector.hypotheses[0].signal.states)]
    for outcome, state in starts:
        if sum(outcome == other or state == own for other, own in starts) == 1:
            names[state] = outcome
    return tuple(names)


def _check_size(trellis: Trellis) -> None:
    if len(trellis.results) < 2:
        raise ValueError("This bank has nothing to decide. Give it two outcomes or more.")
    for index, name in enumerate(trellis.results):
        possible = any(result == index for result, _ in trellis.ends)
        if not possible or trellis.log_priors[index] < np.log(_LEAST_PRIOR):
            raise ValueError(
                f"This bank gives {name!r} no chance to speak of. Leave it out, or raise its prior."
            )
    if len(trellis.start) > _MOST_METRICS:
        raise ValueError(
            f"This bank has {len(trellis.start)} pairs of an outcome and a state, and a fixed-point"
            f" filter holds {_MOST_METRICS}. Use fewer hypotheses or states."
        )

"""From likelihoods of hypotheses to decisions between outcomes."""

import math

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout.kernels.compiling import inlined, kernel
from qcodes_qreadout.kernels.tiles import Floats

Integers = NDArray[np.int64]


@inlined
def _pool(logs: Floats, shot: int, outcome_of: Integers, weights: Floats, out: Floats) -> None:
    for outcome in range(len(out)):
        out[outcome] = -math.inf
    for member in range(len(outcome_of)):
        outcome, value = outcome_of[member], logs[shot, member] + weights[member]
        if out[outcome] > -math.inf:
            value = max(value, out[outcome]) + math.log1p(math.exp(-abs(value - out[outcome])))
        out[outcome] = value


@inlined
def _odds(pooled: Floats, priors: Floats, out: Floats) -> tuple[int, float]:
    """Write each outcome's odds against the best. Return it, or -1, and the others' sum."""
    best, top, others = -1, -math.inf, 0.0
    for outcome in range(len(pooled)):
        if pooled[outcome] + priors[outcome] > top:
            best, top = outcome, pooled[outcome] + priors[outcome]
    for outcome in range(len(pooled)):
        out[outcome] = 1.0
        if outcome != best:
            out[outcome] = math.exp(pooled[outcome] + priors[outcome] - top)
            others += out[outcome]
    return best, others


@kernel
def decide(
    logs: Floats,
    outcome_of: Integers,
    weights: Floats,
    priors: Floats,
    decisions: Integers,
    llrs: Floats,
    posteriors: Floats,
) -> None:
    """Fill in the decisions, shape (shots,), and the LLRs and posteriors, (shots, outcomes).

    Args:
        logs: Shape (shots, hypotheses): log-likelihoods, all NaN for an invalid shot.
        outcome_of: Shape (hypotheses,).
        weights: Shape (hypotheses,): the log of each one's share of its outcome.
        priors: Shape (outcomes,), as logarithms.
        decisions: -1 where no outcome is possible.
        llrs: Against the first outcome; 0 between two impossible ones.
        posteriors: NaN, like the LLRs, where no outcome is possible.
    """
    pooled, odds = np.empty(len(priors)), np.empty(len(priors))
    for shot in range(len(logs)):
        _pool(logs, shot, outcome_of, weights, pooled)
        best, others = _odds(pooled, priors, odds)
        decisions[shot] = best
        for outcome in range(len(priors)):
            llr = 0.0 if pooled[outcome] == pooled[0] else pooled[outcome] - pooled[0]
            llrs[shot, outcome] = llr if best >= 0 else math.nan
            posteriors[shot, outcome] = odds[outcome] / (1 + others) if best >= 0 else math.nan


@kernel
def first_confident(
    logs: Floats,
    lengths: Integers,
    outcome_of: Integers,
    weights: Floats,
    priors: Floats,
    error: float,
    out: Integers,
) -> None:
    """Write the first step at which each shot is decided to within `error`, or is invalid.

    `logs` has shape (shots, steps, hypotheses), of which each shot fills `lengths[shot]` steps.
    The result is -1 for a shot that goes on. The other arguments are those of `decide`.
    """
    pooled, odds = np.empty(len(priors)), np.empty(len(priors))
    for shot in range(len(logs)):
        out[shot], steps = -1, logs[shot]
        for step in range(lengths[shot]):
            _pool(steps, step, outcome_of, weights, pooled)
            best, others = _odds(pooled, priors, odds)
            if best < 0 or others <= error * (1 + others):
                out[shot] = step
                break

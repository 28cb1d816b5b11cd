"""Early stopping within a kernel that sees every hypothesis at once."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout.kernels.tracing import wide
from qcodes_qreadout.kernels.tracing.lanes import Lanes, Memory
from qcodes_qreadout.kernels.tracing.wide import Wides

_MOST_VECTORS = 32  # The test is written out for each.
_LEAST_ERROR = 1e-25  # The test is made in plain numbers, whose range must hold such odds.


class Rule(NamedTuple):
    """Stops a shot, which keeps its vectors from then on, once one outcome is likely enough."""

    outcomes: tuple[int, ...]  # Of each vector.
    numbers: Floats  # The odds that are needed, and then each vector's prior as a wide number.

    @classmethod
    def of(cls, outcomes: tuple[int, ...], log_priors: Floats, error: float) -> "Rule | None":
        """Return the rule for a posterior of 1 - `error`, if the kernels can apply it."""
        if len(outcomes) > _MOST_VECTORS or error < _LEAST_ERROR:
            return None
        return cls(outcomes, np.append((1 - error) / error, wide.from_logs(log_priors)))


def outcome_weights(
    rule: Memory, outcomes: tuple[int, ...], vectors: Wides, states: int
) -> list[list[Lanes]]:
    """Return each outcome's chance together with each state, up to a common factor.

    `rule` holds a `Rule`'s numbers, and `vectors` one vector after another.
    """
    priors = Wides(rule.shifted(1))
    joint = [
        (outcome, state, vectors[vector * states + state].times(priors[vector]))
        for vector, outcome in enumerate(outcomes)
        for state in range(states)
    ]
    top = reduce(np.maximum, (number.exponent for *_, number in joint))
    weights: list[list[Lanes]] = [[0.0] * states for _ in set(outcomes)]
    for outcome, state, (mantissa, exponent) in joint:
        weights[outcome][state] += mantissa * wide.power_of_two(exponent - top, -1023.0)
    return weights


def top_and_others(weights: Sequence[Lanes]) -> tuple[Lanes, Lanes]:
    """Return the largest of the outcomes' weights, and the sum of the rest. Arrays serve too."""
    top, others = weights[0], 0.0
    for weight in weights[1:]:
        top, others = np.maximum(top, weight), others + np.minimum(top, weight)
    return top, others


def is_sure(rule: Memory, weights: Sequence[Lanes]) -> Lanes:
    """Return where one of the outcomes' weights has the rule's odds against the others."""
    top, others = top_and_others(weights)
    return others * rule[0] <= top

"""The filters that labs use, for any number of states: they vote, pair by pair."""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Array, Integers, Mask
from qcodes_qreadout.calibration.comparing.linear import tune_linear
from qcodes_qreadout.calibration.comparing.thresholds import Linear, Peak, tune_boxcar, tune_peak
from qcodes_qreadout.calibration.data.shots import Shots

NAMES = {"linear": "linear filter", "boxcar": "boxcar", "peak": "peak threshold"}
TUNERS: dict[str, Callable[[Array, Mask], Linear | Peak]] = {
    "linear": tune_linear,
    "boxcar": tune_boxcar,
    "peak": tune_peak,
}


def pair(shots: Shots, first: int, second: int) -> tuple[Array, Mask]:
    """Return the shots of two labels, and which of them have the second."""
    wanted = (shots.labels == first) | (shots.labels == second)
    both = shots if wanted.all() else shots[wanted]
    return both.values, both.labels == second


def tuned(method: str, training: Shots) -> list[Linear | Peak]:
    """Return a method's rule for each pair of labels. One that cannot be tuned never decides."""
    rules: list[Linear | Peak] = []
    for first, second in itertools.combinations(range(int(training.labels.max()) + 1), 2):
        try:
            values, seconds = pair(training, first, second)
            found = [TUNERS[method](pair(training.despiked, first, second)[0], seconds)]
            if training.cleaned is not None:  # What looks like a spike may be the signal.
                found.append(TUNERS[method](values, seconds))
            rules.append(min(found, key=lambda r: ((r.margins(values) > 0) != seconds).sum()))
        except (ValueError, ArithmeticError):
            rules.append(Linear(np.zeros(training.values.shape[1]), 0.0))
    return rules


def vote(rules: list[Linear | Peak], values: Array) -> Integers:
    """Return the label that the rules give each shot."""
    labels = math.isqrt(2 * len(rules)) + 1
    votes = np.zeros((len(values), labels))
    for (first, second), rule in zip(itertools.combinations(range(labels), 2), rules, strict=True):
        margins = rule.margins(values)
        # The margin's size only breaks ties.
        lean = np.where(margins > 0, 1, -1) + 0.1 / labels * np.tanh(margins / (margins.std() or 1))
        votes[:, second] += lean
        votes[:, first] -= lean
    return np.asarray(votes.argmax(axis=1))


class Tuned(NamedTuple):
    """A method's rules without each fold, and each shot's label while it was held out."""

    rules: list[list[Linear | Peak]]
    decisions: Integers


def by_folds(method: str, shots: Shots) -> Tuned:
    """Tune a method without each fold in turn, and decide that fold."""
    folds, found = shots.folds(), Tuned([], np.empty(len(shots), np.int64))
    for fold in range(folds.max() + 1):
        found.rules.append(tuned(method, shots[folds != fold]))
        found.decisions[folds == fold] = vote(found.rules[-1], shots.values[folds == fold])
    return found

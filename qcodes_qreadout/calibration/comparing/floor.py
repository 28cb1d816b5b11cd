"""The floor: the best simple filter, with LLRs learnt from the shots, and when it takes over."""

import itertools

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from qcodes_qreadout._util.arrays import Floats, Mask
from qcodes_qreadout._util.curve import Curve
from qcodes_qreadout.calibration.comparing import simple_filters
from qcodes_qreadout.calibration.comparing.evaluation import label_weights
from qcodes_qreadout.calibration.comparing.scoring import HeldOut, Scores, significance
from qcodes_qreadout.calibration.comparing.thresholds import Linear, Peak, peak_stride
from qcodes_qreadout.calibration.data.shots import Shots
from qcodes_qreadout.detection.decisions import Decisions
from qcodes_qreadout.detection.detector import Pooling
from qcodes_qreadout.detection.floor import Floor, Rule
from qcodes_qreadout.kernels.exponential import log_sum

_CAUTION = 15  # What a model's care about unseen jumps may cost it, in nats over all shots.
_SURE = 2.2  # Standard errors by which one of the two must make fewer errors.
_KNOTS = np.array([0.03, 0.1, 0.25, 0.5, 0.9])  # Quantiles of the margins on one side.


def _llr(margins: Floats, second: Mask) -> Curve:
    """Return a rising LLR that is zero at a margin of zero, by logistic regression.

    Half a shot of each state is taken to be mislabelled, so no odds go beyond the number of shots.
    """
    sides = [np.abs(margins[side]) for side in (margins < 0, margins > 0)]
    below, above = (
        np.unique(np.quantile(own, _KNOTS)) if len(own) else np.ones(1) for own in sides
    )
    knots = np.concatenate([-below[::-1], [0], above])
    # Each feature rises by 1 between two knots, and is zero at the threshold.
    features = ((margins[:, np.newaxis] - knots[:-1]) / np.diff(knots)).clip(0, 1)
    features -= knots[:-1] < 0
    weights = label_weights(second * 1)
    targets = np.where(second, 1 - weights, weights)

    def loss(rises: Floats) -> tuple[float, Floats]:
        llrs = features @ rises
        total = weights @ (np.logaddexp(0, llrs) - targets * llrs)
        return total * len(llrs), len(llrs) * (weights * (expit(llrs) - targets)) @ features

    first = np.full(len(knots) - 1, 0.5)
    rises = minimize(loss, first, jac=True, method="L-BFGS-B", bounds=[(1e-3, 20)] * len(first)).x
    return Curve(knots, np.append(0, np.cumsum(rises)) - rises[: len(below)].sum())


def _rule(tuned: Linear | Peak, shots: Shots, first: int, second: int) -> Rule:
    """Return a tuned filter for two labels as a bank holds it, with its LLR."""
    values, seconds = simple_filters.pair(shots, first, second)
    llr = _llr(tuned.margins(values), seconds)
    if isinstance(tuned, Linear):
        return Rule(tuple(tuned.weights), 1, 1, Curve(llr.times + tuned.threshold, llr.values))
    order, stride = slice(None, None, int(tuned.sign)), peak_stride(tuned.width)
    llr = Curve((tuned.sign * llr.times + tuned.threshold)[order], llr.values[order])
    positions = (tuned.stop - tuned.width) // stride + 1
    return Rule((tuned.axis / tuned.width,) * tuned.width, stride, positions, llr)


def _floor(name: str, rules: list[Linear | Peak], shots: Shots) -> Floor:
    pairs = itertools.combinations(range(int(shots.labels.max()) + 1), 2)
    made = tuple(_rule(rule, shots, *pair) for rule, pair in zip(rules, pairs, strict=True))
    return Floor(name, shots.dt, made)


def held_out_floor(scores: Scores, pooling: Pooling) -> HeldOut:
    """Return what the floor makes of each shot while it is held out."""
    shots, folds = scores.shots, scores.shots.folds()
    logs = np.empty((len(shots), len(pooling.log_priors)))
    for fold, rules in enumerate(scores.filters[scores.best_filter].rules):
        floor = _floor(scores.filter_name, rules, shots[folds != fold])
        logs[folds == fold] = floor.logs(shots.values[folds == fold])
    decisions = Decisions.empty(*logs.shape)
    decisions.fill(slice(None), logs[:, pooling.outcome_of], pooling)
    log_chances = logs - log_sum(logs, 1)[:, np.newaxis]
    return HeldOut(shots.labels, decisions, np.full(len(shots), -np.inf), log_chances, [])


def does_better(floor: HeldOut, model: HeldOut) -> bool:
    """Return whether the floor has fewer errors, or a far lower log loss, beyond chance."""
    weights = label_weights(model.labels)
    ours, theirs = (weights * (own.decisions.decision != own.labels) for own in (floor, model))
    # A state with few shots may hide errors, so allow for one more of them on either side.
    unseen = weights.max() * np.array([0.7, -0.7])
    if significance(np.append(theirs - ours, unseen)) > _SURE and theirs.sum() > 1.02 * ours.sum():
        return True
    if significance(ours - theirs) >= _SURE:
        return False
    gains = np.append(model.losses() - floor.losses(), 3 * unseen)
    ratio, lead = model.losses().sum() / floor.losses().sum(), significance(gains)
    worth_it = (ratio > 1.05 and lead > 2.5) or (ratio > 1.5 and lead > 1.6)
    return bool(worth_it and gains.sum() * len(weights) > _CAUTION)


def learnt_floor(scores: Scores) -> Floor:
    """Return the floor from all of the shots."""
    rules = simple_filters.tuned(scores.best_filter, scores.shots)
    return _floor(scores.filter_name, rules, scores.shots)

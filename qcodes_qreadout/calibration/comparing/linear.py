"""The best linear weights for two states. The arguments are as in `thresholds`."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit

from qcodes_qreadout._util.arrays import Array, Floats, Mask
from qcodes_qreadout.calibration.comparing.thresholds import (
    MOST_TUNED,
    Linear,
    best_threshold,
    block_ends,
    block_sums,
    tune_boxcar,
)


def _discriminant(values: Array, second: Mask, steps: int, refine: bool) -> Linear:
    """Return Fisher's discriminant on blocks of samples, perhaps tuned further on the error."""
    samples = values.shape[1]
    edges = [0, *block_ends(samples, samples if samples <= 2 * steps else steps)]
    blocks = block_sums(values, edges)
    features = blocks.view(float)
    groups = features[~second], features[second]
    middle, gap = (groups[0].mean(0) + groups[1].mean(0)) / 2, groups[1].mean(0) - groups[0].mean(0)
    covariance = sum(np.atleast_2d(np.cov(group.T)) for group in groups) / 2
    # Raise the diagonal, the more so the fewer shots there are for each weight.
    variances = np.diag(covariance) + 1e-9 * (np.trace(covariance) + gap @ gap) + 1e-300
    covariance = covariance + np.diag(variances * (1e-4 + 0.1 * len(gap) / len(features)))
    unmix = np.linalg.inv(np.linalg.cholesky(covariance))
    direction = unmix @ gap
    white = (features - middle) @ unmix.T
    # With fewer errors than weights, refining would only fit those errors.
    if refine and direction.any() and ((white @ direction > 0) != second).sum() > len(gap):
        direction = _least_error(white, second, direction)
    flat = np.ascontiguousarray(direction @ unmix)
    by_block = flat.view(complex).conj() if np.iscomplexobj(blocks) else flat
    weights = np.repeat(by_block, np.diff(edges))
    return Linear(weights, best_threshold((values @ weights).real, second)[1])


def _least_error(white: Floats, second: Mask, start: Floats) -> Floats:
    """Turn the direction so as to lower a smooth count of errors. Jumps make Fisher's miss it."""
    signs = np.where(second, 1.0, -1.0)
    shares = np.where(second, 0.5 / second.sum(), 0.5 / (~second).sum())
    start = start / np.linalg.norm(start)
    along = white @ start
    softness = 0.3 * math.sqrt(min(along[second].var(), along[~second].var())) + 1e-9

    def loss(point: Floats) -> tuple[float, Floats]:
        """Return the log of that count, and its slope, at (threshold, *direction)."""
        norm = np.linalg.norm(point[1:])
        unit = point[1:] / norm
        wrong = expit(-signs * (white @ unit - point[0]) / softness)
        error = shares @ wrong + 1e-12
        pushes = -signs * shares * wrong * (1 - wrong) / softness / error
        slope = pushes @ white
        return math.log(error), np.append(-pushes.sum(), (slope - unit * (unit @ slope)) / norm)

    first = np.append(best_threshold(along, second)[1], start)
    found = minimize(loss, first, jac=True, method="L-BFGS-B", options={"maxiter": 30})
    return np.asarray(found.x[1:])


def tune_linear(values: Array, second: Mask) -> Linear:
    """Return the best linear filter: of several kinds, the one that does best on unseen shots."""
    makers: list[Callable[[Array, Mask], Linear]] = [tune_boxcar]
    for steps, refine in ((3, False), (10, False), (32, False), (10, True), (32, True)):
        if len(values) >= steps * (200 if refine else 8):  # Refining learns from errors alone.
            makers.append(partial(_discriminant, steps=steps, refine=refine))
    halves = slice(len(second) // 2), slice(len(second) // 2, None)

    def unseen_error(make: Callable[[Array, Mask], Linear]) -> float:
        total = 0.0
        for seen, unseen in (halves, halves[::-1])[: 1 if len(second) > MOST_TUNED / 2 else 2]:
            margins = make(values[seen], second[seen]).margins(values[unseen])
            total += best_threshold(margins, second[unseen])[0]
        return total

    return min(makers, key=unseen_error)(values, second)

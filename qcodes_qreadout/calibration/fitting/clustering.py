"""A first guess at the states of unlabelled shots."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats
from qcodes_qreadout.signals.fitting.residuals import decimated, principal_axis

_POINTS = 4000  # The most that are clustered at each time scale.


class Guess(NamedTuple):
    """States found by clustering blocks of samples."""

    levels: Array  # (states,), by ascending real part; for photons, counts a sample.
    rates: Floats  # (states, states), for each sample.
    residuals: Array  # (shots, samples): the noise alone, with NaN around each jump.


def _log_densities(points: Array, centres: Array, variance: float | None) -> Floats:
    if variance is None:  # Counts.
        return np.asarray(np.outer(np.log(centres), points) - centres[:, np.newaxis])
    squares = np.abs(points - centres[:, np.newaxis]) ** 2
    return np.asarray(
        -squares / (2 * variance) - (1 + np.iscomplexobj(points)) / 2 * np.log(variance)
    )


def _mixture(
    points: Array, centres: Array, photons: bool
) -> tuple[float, Array, Floats, float | None]:
    """Fit a mixture by EM. Returns its mean log-likelihood, centres, log-weights and variance."""
    quadratures, spread = 1 + np.iscomplexobj(points), float(np.var(points))
    variance = None if photons else spread / quadratures / len(centres) ** 2
    weights, score = np.zeros((len(centres), 1)), -np.inf
    for _ in range(40):
        centres = np.maximum(centres, 1e-3 * points.mean()) if photons else centres
        logs = _log_densities(points, centres, variance) + weights
        top = logs.max(axis=0)
        shares = np.exp(logs - top)
        totals = shares.sum(axis=0)
        previous, score = score, float((top + np.log(totals)).mean())
        if 0 <= score - previous < 1e-4:
            break
        shares /= totals
        sizes = shares.sum(axis=1) + 1e-9
        centres, weights = shares @ points / sizes, np.log(sizes / sizes.sum())[:, np.newaxis]
        if not photons:
            within = (shares * np.abs(points - centres[:, np.newaxis]) ** 2).sum() / len(points)
            variance = max(within, 1e-9 * spread) / quadratures
    return score, np.maximum(centres, 1e-9) if photons else centres, weights, variance


def _seeds(points: Array, states: int) -> Iterator[Array]:
    """Yield starting centres: by equal shares, by equal steps, and as far apart as can be."""
    ordered = points[np.argsort((points * principal_axis(points)).real)]
    yield np.array([part.mean() for part in np.array_split(ordered, states)])
    margin = len(points) // 500
    yield np.linspace(ordered[margin], ordered[-1 - margin], states)
    if states > 2:
        inner, centres = ordered[margin : len(points) - margin], [ordered[margin]]
        while len(centres) < states:
            gaps = np.abs(inner - np.array(centres)[:, np.newaxis]).min(axis=0)
            centres.append(inner[gaps.argmax()])
        yield np.array(centres)


def guess_states(values: Array, states: int, photons: bool) -> Guess:
    """Cluster shots of shape (shots, samples) at the time scale that separates states best."""
    best: tuple[float, int, Array, Array] | None = None
    for size in 2 ** np.arange(values.shape[1].bit_length()):
        blocks = decimated(values, size) * (size if photons else 1)
        # Shots that each have their own offset show their states once it is taken off.
        shifts = [np.zeros((len(values), 1))]
        if not photons and blocks.shape[1] >= 8 and len(values) >= 8:
            shifts.append(np.quantile(blocks.real, 0.2, axis=1, keepdims=True))
        for shift in shifts:
            shifted = blocks - (shift - shift.mean())
            points = shifted.ravel()[:: 1 + shifted.size // _POINTS]
            if (best and len(points) < 20 * states) or np.var(points) == 0:
                continue
            fits = [_mixture(points, seed, photons) for seed in _seeds(points, states)]
            score, centres, weights, variance = max(fits, key=lambda fit: fit[0])
            gain = score - _mixture(points, points.mean(keepdims=True), photons)[0]
            if photons and best and np.diff(np.sort(np.sqrt(centres))).min() > 5:
                continue  # The states are far apart. Longer blocks always gain, even from jumps.
            # Each state must pay for its numbers, and the offsets for theirs.
            gain = (gain - 4 * states / len(points)) / (1.5 if shift.any() else 1)
            if best is None or gain > best[0]:
                logs = _log_densities(shifted.ravel(), centres, variance) + weights
                centres = centres / (size if photons else 1)
                best = gain, int(size), centres, logs.argmax(axis=0).reshape(blocks.shape)
    assert best is not None
    _, size, centres, labels = best
    order = np.argsort(centres.real)
    return _describe(values, centres[order], np.argsort(order)[labels], size)


def _describe(values: Array, levels: Array, labels: Array, size: int) -> Guess:
    """Count the jumps between the labels of blocks of `size` samples, shape (shots, blocks)."""
    states = len(levels)
    pairs = np.bincount((labels[:, :-1] * states + labels[:, 1:]).ravel(), minlength=states**2)
    moves = pairs.reshape(states, states) + 0.5
    rates = moves / moves.sum(axis=1, keepdims=True) / size * (1 if pairs.any() else 0.2)
    np.fill_diagonal(rates, 0)
    padded = np.pad(labels, ((0, 0), (1, 1)), "edge")
    settled = (padded[:, :-2] == labels) & (padded[:, 2:] == labels)
    means = np.where(settled | (settled.mean() < 0.3), levels[labels], np.nan)
    residuals = values[:, : labels.shape[1] * size] - np.repeat(means, size, axis=1)
    return Guess(levels, rates, residuals)

"""Slow pick-up within a shot, learnt as the few shapes and sizes that it takes."""

import numpy as np
from scipy.special import softmax

from qcodes_qreadout._util.arrays import Array, Floats, Integers
from qcodes_qreadout._util.curve import Curve
from qcodes_qreadout.signals.fitting.residuals import decimated
from qcodes_qreadout.signals.voltage.nuisances import Variations

_MOST_SHAPES, _MOST_PAIRS = 4, 16  # A pair of nodes costs two passes through the shots.
_SHOTS_A_PAIR = 30  # With fewer, a pair would follow the noise of its own shots.


def learnt_pickup(residuals: Array, dt: float) -> tuple[Variations, Array] | None:
    """Return the pick-up in residuals of shape (shots, samples), if any, and what it leaves.

    The shapes are the principal components that stand above the noise. The nodes are a mixture
    fitted to their sizes. They come in opposite pairs, as the phase of pick-up is random.
    """
    shots, samples = residuals.shape
    pairs = min(_MOST_PAIRS, shots // _SHOTS_A_PAIR)
    if samples < 8 or pairs < 6:
        return None
    size = 1 + samples // 40
    blocks = np.ascontiguousarray(decimated(residuals, size))
    flat = blocks.view(float)
    powers, vectors = np.linalg.eigh(flat.T @ flat / shots)
    noise = np.median(powers)
    # Twice the largest power that white noise would show, by the law of Marchenko and Pastur.
    count = (powers > 2 * noise * (1 + np.sqrt(len(powers) / shots)) ** 2).sum()
    if not 0 < count <= 2 * _MOST_SHAPES or noise <= 0:
        return None
    vectors = vectors[:, ::-1][:, : min(count, _MOST_SHAPES)]
    nodes, weights, nearest = _paired_mixture(flat @ vectors / np.sqrt(noise), pairs)

    times = (np.arange(blocks.shape[1]) + 0.5) * size * dt
    rows = np.ascontiguousarray(vectors.T * np.sqrt(noise)).view(blocks.dtype)
    shapes = tuple(Curve(times, row) for row in rows)
    listed = tuple((weight, 1.0, *node) for weight, node in zip(weights, nodes, strict=True))
    curves = np.array([shape((np.arange(samples) + 0.5) * dt) for shape in shapes])
    return Variations(shapes, listed), residuals - nodes[nearest] @ curves


def _paired_mixture(points: Floats, pairs: int) -> tuple[Floats, Floats, Integers]:
    """Fit normal clouds of unit variance, in opposite pairs, to points of shape (shots, shapes).

    Returns their centres, their weights, and the likeliest cloud of each point.
    """
    seeds = [points[0]]  # Start far apart, but among the common shots.
    common = points[np.argsort(np.linalg.norm(points, axis=1))[: int(0.98 * len(points))]]
    while len(seeds) < pairs:
        gaps = np.linalg.norm(common - np.array([*seeds, *np.negative(seeds)])[:, None], axis=2)
        seeds.append(common[gaps.min(axis=0).argmax()])
    centres, weights = np.array([*seeds, *np.negative(seeds)]), np.ones(2 * pairs)
    for _ in range(30):  # Expectation and maximisation.
        logs = centres @ points.T - (centres**2).sum(axis=1, keepdims=True) / 2
        shares = softmax(logs + np.log(weights)[:, None], axis=0).reshape(2, pairs, -1)
        half = (shares[0] - shares[1]) @ points / (shares.sum(axis=(0, 2))[:, None] + 1e-3)
        centres = np.concatenate([half, -half])
        # What only ever has one sign is a jump or a failed preparation, and gets little weight.
        weights = np.tile(shares.sum(axis=2).min(axis=0) + 0.05, 2)
    return centres, weights, shares.reshape(2 * pairs, -1).argmax(axis=0)

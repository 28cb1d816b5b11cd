"""Where a level needs corners in order to follow a mean trace."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout.detection.engines.means import whitened
from qcodes_qreadout.model.noise import NoiseModel, predictors

_WORTH = 10.0  # What a knot must take off chi-squared, and 3 more for a second quadrature.


def ramps(knots: NDArray[Any], times: NDArray[Any]) -> NDArray[np.float64]:
    """Return ramps from 1 at time zero to 0 at each knot, shape (knots, times).

    Both are in samples. Knot 0 stands for the constant 1, so a sum of these is level after its
    last knot, as a `Curve` is.
    """
    ends = np.where(knots > 0, knots, np.inf)[:, np.newaxis]
    return np.maximum(1 - times / ends, 0)


def choose_knots(
    mean: NDArray[Any], variance: NDArray[Any] | float, noise: NoiseModel, most: int
) -> dict[int, complex]:
    """Return the knots that a mean trace supports, and each one's coefficient.

    Args:
        mean: Shape (samples,).
        variance: Of the mean's innovations in each quadrature.
        noise: The memory of its noise.
        most: The most knots to return, besides the constant.
    """
    samples = len(mean)
    spaced = np.concatenate([np.geomspace(1, samples, 64), np.linspace(0, samples, 129)])
    knots = np.unique(np.rint(spaced).astype(int))
    factors = predictors(noise.memory)[1][np.minimum(np.arange(samples), len(noise.memory))]
    weights = 1 / np.sqrt(variance * factors)
    basis = whitened(ramps(knots, np.arange(samples) + 0.5), noise) * weights
    target, worth = whitened(mean, noise) * weights, _WORTH + 3 * np.iscomplexobj(mean)

    def gains(chosen: list[int]) -> NDArray[np.float64]:
        """Return what adding each knot to these would take off chi-squared."""
        frame = np.linalg.qr(basis[chosen].T)[0]
        rest = basis - basis @ frame @ frame.T
        norms = (rest**2).sum(axis=1)
        fresh = norms > 1e-9 * (basis**2).sum(axis=1)
        left = target - frame @ (frame.T @ target)
        return np.where(fresh, np.abs(rest @ left) ** 2 / np.where(fresh, norms, 1), 0)

    chosen = [0]
    while len(chosen) <= min(most, samples - 1):
        gain = gains(chosen)
        # A bump takes two knots, of which the first alone may gain little.
        ahead = gains([*chosen, int(gain.argmax())]).max() if gain.max() > 0 else 0
        if gain.max() < worth and gain.max() + ahead < 2 * worth:
            break
        chosen.append(int(gain.argmax()))
        for place in range(1, len(chosen)):  # Let each knot move to its best place.
            gain = gains(chosen[:place] + chosen[place + 1 :])
            chosen[place] = int(gain.argmax()) if gain.max() > 0 else chosen[place]
    coefficients = np.linalg.lstsq(basis[chosen].T, target)[0]
    return dict(zip(knots[chosen].tolist(), coefficients.tolist(), strict=True))

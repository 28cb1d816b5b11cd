"""The few simple shapes whose sum lets a level follow a mean trace.

A shape is named by a number of samples. 0 is the constant 1. The others fall from 1 at time
zero: a positive one is a straight ramp that reaches 0 there, and a negative one is an
exponential with that time constant, lowered so as to reach 0 at the end of the shot.
"""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout.detection.engines.means import whitened
from qcodes_qreadout.model.noise import NoiseModel, predictors

_WORTH = 10.0  # What a shape must take off chi-squared, and 3 more for a second quadrature.


@lru_cache(maxsize=1024)
def outline(shape: float, samples: int) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return a shape's corners in samples, and its values there."""
    if shape >= 0:
        return (np.array([0, shape]), np.array([1.0, 0])) if shape else (np.zeros(1), np.ones(1))
    spaced = 2 * shape * np.log1p(-np.arange(20) / 20)  # Each chord strays equally far.
    corners = np.unique(np.append(np.rint(np.append(spaced, -9 * shape)).clip(max=samples), 0))
    values = np.exp(corners / shape)
    return corners, (values - values[-1]) / (1 - values[-1])


def choose_shapes(
    mean: NDArray[Any], variance: NDArray[Any] | float, noise: NoiseModel, most: int
) -> dict[float, complex]:
    """Return the shapes that a mean trace supports, and each one's coefficient.

    Args:
        mean: Shape (samples,).
        variance: Of the mean's innovations in each quadrature.
        noise: The memory of its noise.
        most: The most shapes to return, besides the constant.
    """
    samples = len(mean)
    spaced = np.concatenate([np.geomspace(1, samples, 64), np.linspace(0, samples, 129)])
    settling = np.geomspace(1, samples / 3, 60) if samples > 3 else np.empty(0)
    shapes = np.append(np.unique(np.rint(spaced)), np.negative(settling)).tolist()
    middles = np.arange(samples) + 0.5
    factors = predictors(noise.memory)[1][np.minimum(np.arange(samples), len(noise.memory))]
    weights = 1 / np.sqrt(variance * factors)
    basis = (
        whitened(np.array([np.interp(middles, *outline(s, samples)) for s in shapes]), noise)
        * weights
    )
    target, worth = whitened(mean, noise) * weights, _WORTH + 3 * np.iscomplexobj(mean)

    def gains(chosen: list[int]) -> NDArray[np.float64]:
        """Return what adding each shape to these would take off chi-squared."""
        frame = np.linalg.qr(basis[chosen].T)[0]
        rest = basis - basis @ frame @ frame.T
        norms = (rest**2).sum(axis=1)
        fresh = norms > 1e-9 * (basis**2).sum(axis=1)
        left = target - frame @ (frame.T @ target)
        return np.where(fresh, np.abs(rest @ left) ** 2 / np.where(fresh, norms, 1), 0)

    chosen = [0]
    while len(chosen) <= min(most, samples - 1):
        gain = gains(chosen)
        # A bump takes two shapes, of which the first alone may gain little.
        ahead = gains([*chosen, int(gain.argmax())]).max() if gain.max() > 0 else 0
        if gain.max() < worth and gain.max() + ahead < 2 * worth:
            break
        chosen.append(int(gain.argmax()))
        for place in range(1, len(chosen)):  # Let each give way to a better one.
            gain = gains(chosen[:place] + chosen[place + 1 :])
            chosen[place] = int(gain.argmax()) if gain.max() > 0 else chosen[place]
    coefficients = np.linalg.lstsq(basis[chosen].T, target)[0]
    return {shapes[k]: c for k, c in zip(chosen, coefficients.tolist(), strict=True)}

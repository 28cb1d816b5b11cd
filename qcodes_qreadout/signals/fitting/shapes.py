"""The few simple shapes whose sum lets a level follow a mean trace.

Each falls from 1 at time zero to 0: a straight ramp, or an exponential that is lowered so as to
reach 0 at the end of the shot.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats
from qcodes_qreadout._util.curve import Curve

_WORTH = 10.0  # What a shape must take off chi-squared, and 3 more for a second quadrature.


def ramp(samples: float, dt: float) -> Curve:
    """Return the ramp that ends after so many samples."""
    return Curve([0, samples * dt], [1, 0])


def _exponential(time: float, samples: int, dt: float) -> Curve:
    """Return 20 chords of the exponential whose time constant is `time` samples."""
    spaced = -2 * time * np.log1p(-np.arange(20) / 20)  # Each chord strays equally far.
    corners = np.unique(np.append(np.rint(np.append(spaced, 9 * time)).clip(max=samples), 0))
    values = np.exp(-corners / time)
    return Curve(corners * dt, (values - values[-1]) / (1 - values[-1]))


@lru_cache(maxsize=4)
def _all_shapes(samples: int, dt: float) -> list[Curve | None]:
    ends = np.unique(np.rint([*np.geomspace(1, samples, 64), *np.linspace(0, samples, 129)]))[1:]
    settling = np.geomspace(1, samples / 3, 60) if samples > 3 else ()
    return [
        None,
        *(ramp(end, dt) for end in ends),
        *(_exponential(t, samples, dt) for t in settling),
    ]


def choose_shapes(
    mean: Array, dt: float, whiten: Callable[[Array], Array], most: int
) -> dict[Curve | None, complex]:
    """Return the shapes that a mean trace supports, and each one's size. None is the constant.

    Args:
        mean: Shape (samples,).
        dt: Their spacing in s.
        whiten: Makes the mean's noise white along the last axis, of variance 1 in each part.
        most: The most shapes to return, besides the constant.
    """
    samples = len(mean)
    shapes, middles = _all_shapes(samples, dt), (np.arange(samples) + 0.5) * dt
    basis = whiten(np.array([shape(middles) if shape else np.ones(samples) for shape in shapes]))
    target, worth = whiten(mean), _WORTH + 3 * np.iscomplexobj(mean)

    def gains(chosen: list[int]) -> Floats:
        """Return what adding each shape to these would take off chi-squared."""
        frame = np.linalg.qr(basis[chosen].T)[0]
        rest = basis - basis @ frame @ frame.T
        norms = (rest**2).sum(axis=1)
        independent = norms > 1e-9 * (basis**2).sum(axis=1)
        left = target - frame @ (frame.T @ target)
        return np.where(independent, np.abs(rest @ left) ** 2 / np.where(independent, norms, 1), 0)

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

"""The recursion for a site that is dark (0) or lit (1), and may jump at any time within a frame.

A frame's likelihood depends on the path through the share of the frame that is lit. It is
listed at the `SHARES`, and summed into one matrix for each frame. Those are multiplied as in
`filtering/reference.py`, here from the last frame back.
"""

from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats

_EDGES = np.linspace(0, 1, 15) ** 1.6  # Finer near zero, where a photon counts most.
_BRIGHTER = np.array([1.11, 1.23, 1.37, 1.55, 1.8])
SHARES = np.concatenate([[0, 1], (_EDGES[1:] + _EDGES[:-1]) / 2, _BRIGHTER])
"""Of a site's full light: dark, lit, the middles of 14 bins for a frame with a jump, and a few
above 1 for a brightness that varies."""

_DARK, _LIT = np.eye(len(SHARES))[:2]
# The range that each share stands for: as the time of a jump, and as a brightness.
_WIDTHS = np.concatenate([[0, 0], np.diff(_EDGES), 0 * _BRIGHTER])
_CELLS = np.concatenate([[0, 0.08], np.diff(_EDGES), np.gradient(_BRIGHTER)])


def brightness(spread: float) -> Floats:
    """Return the chance of each share in a frame that is lit throughout."""
    chances = _CELLS * np.exp(-0.5 * ((SHARES - 1) / spread) ** 2) if spread else _LIT
    return np.asarray(chances / chances.sum() + 1e-7 * (SHARES > 1))


def chances(down: float, up: float, spread: float) -> Floats:
    """Return the chance of each last state and share of a frame, shape (from, to, shares).

    The rates are in jumps a frame. Two jumps in one frame leave any share equally likely.
    """
    relaxed = -np.expm1(-down - up) / (down + up)
    to_lit, to_dark = up * relaxed, down * relaxed  # The chances of ending in the other state,
    stays_dark, stays_lit = np.exp(-up), np.exp(-down)  # and of never leaving.
    once = _WIDTHS * np.exp((up - down) * SHARES.clip(0, 1))
    once /= once.sum()
    dark = stays_dark * _DARK + max(0, 1 - to_lit - stays_dark) * _WIDTHS
    lit = stays_lit * brightness(spread) + max(0, 1 - to_dark - stays_lit) * _WIDTHS
    return np.array([[dark, to_lit * once], [to_dark * once, lit]])


def summed(weights: Floats, likelihoods: Array) -> Floats:
    """Return the sum over shares of weights (..., shares) times likelihoods (shares, ...)."""
    flat = weights.reshape(-1, len(SHARES)).astype(np.float32) @ likelihoods.reshape(
        len(SHARES), -1
    )
    return np.asarray(flat.astype(float).reshape(*weights.shape[:-1], *likelihoods.shape[1:]))


class Evidence(NamedTuple):
    """What some shots say of one site."""

    likelihoods: Array  # (shares, frames, shots), over the largest in each frame.
    scale: Floats  # (shots,): the log of the product of those largest.

    @classmethod
    def of(cls, logs: Array) -> "Evidence":
        """Take log-likelihoods of shape (shares, frames, shots), and overwrite them."""
        top = logs.max(axis=0)
        logs -= top
        logs.clip(-55, out=logs)  # So that products with the chances stay within single precision.
        return cls(np.exp(logs, out=logs), top.sum(axis=0, dtype=float))


class Paths:
    """The sum over a site's paths, for `weights` from `chances`."""

    def __init__(self, weights: Floats, evidence: Evidence) -> None:
        self.weights, self.evidence = weights, evidence
        self.matrices = summed(weights, evidence.likelihoods)
        """Shape (from, to, frames, shots)."""
        frames, shots = self.matrices.shape[2:]
        self._later, scale = np.ones((2, frames + 1, shots)), evidence.scale
        for frame in reversed(range(frames)):
            step = (self.matrices[:, :, frame] * self._later[:, frame + 1]).sum(axis=1)
            total = step.sum(axis=0)
            self._later[:, frame], scale = step / total, scale + np.log(total)
        self.logs: Floats = np.log(self._later[:, 0]) + scale
        """The log-likelihood of each first state, shape (2, shots)."""

    def around(self, prior: Array | float = 0.5) -> Floats:
        """Return what turns `matrices` into the posterior of each frame's first and last state.

        `prior` is the chance, for each shot, that the site starts lit.
        """
        around = np.empty_like(self.matrices)
        earlier = np.array([1 - prior, prior]).reshape(2, -1)
        for frame in range(around.shape[2]):
            both = earlier[:, np.newaxis] * self._later[:, frame + 1]
            matrix = self.matrices[:, :, frame]
            around[:, :, frame] = both / (both * matrix).sum(axis=(0, 1))
            earlier = (earlier[:, np.newaxis] * matrix).sum(axis=0)
            earlier /= earlier.sum(axis=0)
        return around

    def lit(self, around: Floats, power: int = 1) -> Floats:
        """Return the expected share of each frame that is lit, or of its power: (frames, shots)."""
        weights = self.weights * SHARES**power
        weights[1, 1] = self.weights[1, 1]  # A varying brightness is noise, not a share.
        return np.asarray((around * summed(weights, self.evidence.likelihoods)).sum(axis=(0, 1)))

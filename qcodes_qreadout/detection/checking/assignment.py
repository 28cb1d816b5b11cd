"""A batch's shots, shared out among the templates of a mixture."""

import math
from functools import cached_property

import numpy as np

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout.detection.checking.blocks import Rows
from qcodes_qreadout.detection.checking.mixture import FREEDOM, Mixture
from qcodes_qreadout.detection.populations import best_shares

_MANY = 8  # Hypotheses beyond which Newton's method is too slow for their shares.
_CLOSE_ENOUGH = 0.02  # In nats: shares are not improved by steps that promise less.
_LEAST_LOG = -200  # Against a shot's best template. No likelihood may underflow to zero.
_LEAST_SHARE = 1e-9


class Assignment:
    """Each shot's posterior over the templates.

    `shares` are those of the hypotheses in the batch: by default, the likeliest.
    """

    def __init__(self, mixture: Mixture, rows: Rows, shares: Floats | None = None) -> None:
        self.mixture, self.rows = mixture, rows
        self.centred = mixture.centred(rows.values)
        self._squares = mixture.squared_distances(self.centred)
        relative = mixture.log_likelihoods(rows.values, self._squares)
        self._top = relative.max(axis=0)
        relative -= self._top
        np.exp(np.maximum(relative, _LEAST_LOG, out=relative), out=relative)
        likelihoods = mixture.members @ relative
        self.shares = _likeliest_shares(likelihoods, rows.counts) if shares is None else shares
        self._totals = self.shares @ likelihoods
        relative *= self.shares[mixture.owners, np.newaxis]
        relative /= self._totals
        self.posterior: Floats = relative
        """Shape (templates, rows)."""
        self.occupations: Floats = self.posterior @ rows.counts
        """How many shots belong to each template."""
        self.influence = self.posterior
        """A shot's weight in a template's average: its posterior, less if it lies far out."""
        if not mixture.photons:
            self.influence = (FREEDOM + rows.values.shape[1]) / (FREEDOM + self._squares)
            self.influence *= self.posterior
        self.weighted_squares: Floats = self.influence * self._squares
        """The squared distances times `influence`. On average they are `Mixture.expected`."""

    @cached_property
    def log_likelihood(self) -> float:
        """That of the whole batch, less a constant."""
        return float((np.log(self._totals) + self._top) @ self.rows.counts)

    @property
    def excess(self) -> Floats:
        """By how much each row's squared distance exceeds what is expected."""
        seen = self.weighted_squares.sum(axis=0)
        return np.asarray(seen - self.mixture.expected @ self.posterior)

    @property
    def noise_ratio(self) -> float:
        """The noise's standard deviation over the mixture's."""
        seen = max(float(self.weighted_squares.sum(axis=0) @ self.rows.counts), 0.0)
        return math.sqrt(seen / (self.mixture.expected @ self.influence @ self.rows.counts))

    @property
    def misfits(self) -> Floats:
        """Each row's squared distance from its nearest template, for each of its numbers."""
        return np.asarray(self._squares.min(axis=0) / self.rows.values.shape[1])


def _likeliest_shares(likelihoods: Floats, counts: Floats) -> Floats:
    """Take the hypotheses' likelihoods, shape (hypotheses, rows)."""
    if len(likelihoods) == 2:
        share = _share_of_second(likelihoods[0], likelihoods[1], counts)
        return np.array([1 - share, share])
    if len(likelihoods) <= _MANY:
        return best_shares(likelihoods.T, counts, enough=_CLOSE_ENOUGH)[0]
    shares = np.full(len(likelihoods), 1 / len(likelihoods))
    for _ in range(30):  # Expectation and maximisation.
        shares *= likelihoods @ (counts / (shares @ likelihoods)) / counts.sum()
    return shares


def _share_of_second(first: Floats, second: Floats, counts: Floats) -> float:
    """Newton's method for the usual two hypotheses, with a fraction of `best_shares`' overhead."""

    def inside(share: float) -> float:
        return min(max(share, _LEAST_SHARE), 1 - _LEAST_SHARE)

    rise, share = second - first, float(second / (first + second) @ counts / counts.sum())
    for _ in range(20):
        slopes = rise / (first + inside(share) * rise)
        slope, curvature = float(slopes @ counts), float(slopes**2 @ counts) + 1e-300
        step = min(max(slope / curvature, -0.9 * share), 0.9 * (1 - share))  # Short of 0 and 1.
        share += step
        if slope * step < _CLOSE_ENOUGH:
            break
    return inside(share)

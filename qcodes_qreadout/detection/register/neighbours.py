"""Every site's LLR, at a cost in proportion to the number of sites.

Each site is filtered with the light that its neighbours are expected to give, in turn, until
nothing changes. That alone would overlook that a doubtful site and its neighbour can both be
wrong. So for each such pair, the neighbour is then filtered again with the site's other state.
"""

from functools import lru_cache
from typing import TYPE_CHECKING

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats, Integers
from qcodes_qreadout.detection.register.model import Scored
from qcodes_qreadout.detection.register.paths import SHARES, Evidence, Paths

if TYPE_CHECKING:
    from qcodes_qreadout.detection.register.sites import Sites

# A site's likelihood is computed at these shares of its light, and interpolated for all others.
_NODES = 0.08, 0.4, 1.0, 1.7
_SWEEPS = 8  # The most times that a site is filtered in turn with the others.
_SETTLED = 0.1  # A change that moves a neighbour's LLR by less is not passed on to it.
_NEGLIGIBLE = 9.0  # A pair of errors that is less likely by so many nats is left out.


class Lighting:
    """Some shots, and how much of each frame each site is thought to be lit.

    Args:
        readings: Shape (pixels, frames, shots), all finite.
        lit: Shape (sites, frames, shots). By default one half.
    """

    def __init__(self, model: "Sites", readings: Array, lit: Array | None = None) -> None:
        self.model, self.terms = model, model.sensor.terms(readings, model.zero)
        shape = len(model.spots), *readings.shape[1:]
        self.lit = np.full(shape, 0.5, np.float32) if lit is None else lit
        self.all_shots = np.arange(shape[-1])

    def other_light(self, site: int, shots: Integers) -> Array:
        """Return what a site's pixels expect from all else: (pixels, frames, shots)."""
        near, pixels = self.model.surroundings[site], self.model.spots[site].pixels
        others = np.tensordot(near.leaks, _picked(self.lit, near.neighbours, shots), 1)
        return np.asarray(others + self.model.background[pixels, None, None].astype(np.float32))

    def curve(self, site: int, shots: Integers) -> Array:
        """Return the log-likelihoods at the `_NODES` against darkness: (4, frames, shots)."""
        spot = self.model.spots[site]
        terms = [_picked(term, spot.pixels, shots) for term in self.terms]
        light = spot.light[:, None, None].astype(np.float32)
        logs = self.model.sensor.log_ratios(
            terms, self.other_light(site, shots), [k * light for k in _NODES]
        )
        return np.asarray(logs.sum(axis=1) / spot.excess)

    def paths(self, site: int, curve: Array) -> Paths:
        """Return the sum over the site's paths."""
        logs = np.tensordot(_on_shares(self.model.surroundings[site].contrast), curve, 1)
        return Paths(self.model.surroundings[site].chances, Evidence.of(logs))

    def guess(self) -> None:
        """Take each site to be lit or dark throughout, as a linear filter says."""
        for site, (spot, near) in enumerate(
            zip(self.model.spots, self.model.surroundings, strict=True)
        ):
            light = near.weights @ self.terms[0][spot.pixels].mean(axis=1)
            others = near.weights @ near.leaks @ self.lit[near.neighbours, 0]
            background = near.weights @ self.model.background[spot.pixels]
            self.lit[site] = light - others - background > 0.45  # The lit level is the noisier.

    def level(self, site: int) -> tuple[Array, Array]:
        """Return each shot's light from the site over its full light, and the variance of that."""
        spot, weights = self.model.spots[site], self.model.surroundings[site].weights
        other_light, frames = self.other_light(site, self.all_shots).mean(axis=1), self.lit.shape[1]
        expected = other_light + np.outer(
            spot.light.astype(np.float32), self.lit[site].mean(axis=0)
        )
        level = weights @ (self.terms[0][spot.pixels].mean(axis=1) - other_light)
        return level, weights**2 @ self.model.sensor.variance(expected) / frames


def _basis(contrast: float, shares: Array) -> Array:
    """Return the functions in which a `curve` is interpolated, shape (4, *shares.shape)."""
    return np.array(
        [shares, *np.log1p(np.multiply.outer([contrast / 5, contrast, 5 * contrast], shares))]
    )


@lru_cache(maxsize=4096)
def _inverse(contrast: float) -> Array:
    """Return what turns `_basis` at any shares into the weights of a `curve`'s four values."""
    return np.linalg.inv(_basis(contrast, np.array(_NODES)))


@lru_cache(maxsize=4096)
def _on_shares(contrast: float) -> Array:
    """Return those weights for the `SHARES`, shape (shares, 4)."""
    return np.asarray((_inverse(contrast) @ _basis(contrast, SHARES)).T, np.float32)


def _picked(values: Array, rows: Integers, shots: Integers) -> Array:
    """Return some rows and shots of values (rows, frames, shots), in whichever way is fastest."""
    if len(shots) == values.shape[-1]:
        return np.asarray(values[rows])
    if 8 * len(shots) > values.shape[-1]:
        return np.asarray(values[rows].take(shots, axis=-1))
    return np.asarray(values[np.ix_(rows, np.arange(values.shape[1]), shots)])


class _Settled:
    """A lighting in which each site has been filtered in turn, until none changed its neighbours.

    `logs` are the log-likelihoods of each first state, shape (sites, 2, shots), and `steady` is the
    part of them that comes from paths without a jump. `benefit`, shape (sites, shots), is by how
    much a site's log-likelihood over all its paths exceeds that at its expected light.
    """

    def __init__(self, lighting: Lighting) -> None:
        sites, _, shots = lighting.lit.shape
        self.lighting, self.benefit = lighting, np.empty((sites, shots))
        self.logs, self.steady = np.empty((2, sites, 2, shots))
        lighting.guess()
        stale = np.ones((sites, shots), bool)
        for _ in range(_SWEEPS):
            for site, near in enumerate(lighting.model.surroundings):
                if (chosen := np.flatnonzero(stale[site])).size:
                    stale[site] = False
                    moved = np.outer(near.couplings, self._update(site, chosen)) > _SETTLED
                    rows, columns = np.nonzero(moved)
                    stale[near.neighbours[rows], chosen[columns]] = True

    def _update(self, site: int, shots: Integers) -> Floats:
        """Filter a site, and return by how much that changed its light in each shot."""
        curve = self.lighting.curve(site, shots)
        paths = self.lighting.paths(site, curve)
        lit = paths.lit(paths.around())
        moved = np.abs(lit - self.lighting.lit[site][:, shots]).mean(axis=0)
        self.lighting.lit[site][:, shots] = lit
        spot, duration = self.lighting.model.spots[site], self.lighting.model.dt * len(lit)
        self.logs[site][:, shots], self.steady[site, 0] = paths.logs, -spot.up * duration
        self.steady[site, 1, shots] = curve[_NODES.index(1)].sum(axis=0) - spot.down * duration
        self.benefit[site, shots] = self._benefit(site, shots, curve, paths)
        return np.asarray(moved)

    def _benefit(self, site: int, shots: Integers, curve: Array, paths: Paths) -> Floats:
        contrast, lit = (
            self.lighting.model.surroundings[site].contrast,
            self.lighting.lit[site][:, shots],
        )
        weights = _inverse(contrast) @ _basis(contrast, lit.astype(float)).reshape(len(_NODES), -1)
        held = (weights.reshape(curve.shape) * curve).sum(axis=(0, 1))
        return np.asarray(np.logaddexp(*paths.logs) - held)

    def llr(self) -> Floats:
        """Return the LLR of lit against dark, shape (sites, shots)."""
        # How much less likely each site is to stay in each state than to be as it is thought.
        costs = self.logs.max(axis=1, keepdims=True) - self.steady
        flip_costs, gains = costs.max(axis=1), np.empty_like(costs)
        for site, state in np.ndindex(costs.shape[:2]):
            gains[site, state] = self._from_neighbours(site, state, costs[site, state], flip_costs)
        steady = np.minimum(self.steady - self.logs, -1e-12)  # The log of their share of the paths.
        logs = self.logs + np.logaddexp(steady + gains, np.log(-np.expm1(steady)))
        return np.asarray(logs[:, 1] - logs[:, 0])

    def _from_neighbours(self, site: int, state: int, cost: Floats, flip_costs: Floats) -> Floats:
        """Return the log-likelihood that a site's state gains if its neighbours may adapt to it."""
        lighting, gains = self.lighting, np.zeros(len(cost))
        near, lit = lighting.model.surroundings[site], lighting.lit[site].copy()
        moves = np.outer(near.couplings, np.abs(lit - state).mean(axis=0))
        both_wrong = cost + flip_costs[near.neighbours] - moves
        doubtful = (both_wrong < _NEGLIGIBLE) & (moves > 5 * _SETTLED)
        lighting.lit[site] = state
        for row in np.flatnonzero(doubtful.any(axis=1)):
            other, shots = near.neighbours[row], np.flatnonzero(doubtful[row])
            curve = lighting.curve(other, shots)
            benefit = self._benefit(other, shots, curve, lighting.paths(other, curve))
            gain, so_far = benefit - self.benefit[other, shots], gains[shots]
            # Two neighbours may each account for the same light, so gains do not add.
            rivals = (gain > 0) & (so_far > 0)
            gains[shots] = np.where(rivals, np.maximum(gain, so_far), gain + so_far)
        lighting.lit[site] = lit
        return gains


def score(model: "Sites", readings: Array) -> Scored:
    """Score readings of shape (pixels, frames, shots), which are overwritten."""
    valid = np.isfinite(readings).all(axis=(0, 1))
    readings[..., ~valid] = model.zero[:, None, None]
    lighting = Lighting(model, readings)
    llr = np.where(valid, _Settled(lighting).llr(), np.nan).T
    level, variance = np.transpose([lighting.level(k) for k in range(len(model.spots))], (1, 2, 0))
    bright = np.array([spot.bright for spot in model.spots], bool)
    return Scored(np.where(bright, llr, -llr), np.where(bright, level, 1 - level), variance)

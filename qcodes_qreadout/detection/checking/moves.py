"""The gain and offset that take a mixture to a batch of shots, and whether others would do."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout.detection.checking.assignment import Assignment
from qcodes_qreadout.detection.checking.blocks import Rows
from qcodes_qreadout.detection.checking.mixture import UNMOVED, Mixture, Move


class Free(NamedTuple):
    """Which parts of a move are fitted."""

    gain: bool
    offset: bool


NEITHER, BOTH = Free(False, False), Free(True, True)
GAIN, OFFSET = Free(True, False), Free(False, True)

_DECISIVE = 8.0  # The log-likelihood that a further parameter must gain: 4 standard deviations.
_SLACK = 0.003  # And so much for each shot, since no mixture is exact.
_FEW_NUMBERS = 4  # From fewer, the noise is not fitted.
_QUIETEST = 1e-13  # Shots without noise would have an endless likelihood.
_TRIAL_ROWS = 400  # On which each start is tried before it is fitted to all.
_SAME = 0.05  # Moves that are closer, in `distance`, have reached the same maximum.
_ELSEWHERE = 0.25  # Those that are further apart tell another story of the batch.


class Fit(NamedTuple):
    """One explanation of a batch: a move, and the shots assigned to the mixture after it."""

    free: Free
    move: Move
    assigned: Assignment

    @property
    def score(self) -> float:
        """Its log-likelihood, less a handicap if it makes the light far dimmer.

        Two dim levels would otherwise win wherever one level scatters more than Poisson's law.
        """
        rows = self.assigned.rows
        dimmed = self.assigned.mixture.photons and self.move.gain.real < 0.5
        photons = float(rows.values.sum(axis=1) @ rows.counts) if dimmed else 0.0
        return self.assigned.log_likelihood - 0.02 * min(photons, 5 * rows.shots)


class Finding(NamedTuple):
    """The fits that matter for a batch."""

    best: Fit  # The simplest and nearest of those that explain it about equally well.
    unmoved: Fit
    by_gain: Fit  # The best gain near 1, with no offset.
    rivals: list[Fit]  # As good as the best, but with the levels elsewhere.


def fitted(mixture: Mixture, rows: Rows, free: Free, move: Move, steps: int = 60) -> Fit:
    """Climb from a move to the nearest maximum of the likelihood. The noise is fitted too."""
    chosen, assigned = np.repeat(free, 1 + mixture.iq), Assignment(mixture.moved(move), rows)
    few = rows.values.size < _FEW_NUMBERS
    for _ in range(steps):
        change = np.zeros(len(chosen))
        if chosen.any():
            change[chosen] = _least_squares(mixture.slopes[chosen], assigned)
        gain, offset = (change.view(complex) if mixture.iq else change).tolist()
        gain, offset, noise = move.gain + gain, move.offset + offset, move.noise
        if mixture.photons:  # Every intensity must stay above zero.
            gain = max(gain.real, move.gain.real / 1000)
            offset = max(offset.real, -0.75 * gain * mixture.templates.min() / mixture.step)
        elif not few:
            noise = max(noise * assigned.noise_ratio, _QUIETEST)
        trial = Assignment(mixture.moved(Move(gain, offset, noise)), rows)
        gained = trial.log_likelihood - assigned.log_likelihood
        if not gained > 0:
            break
        move, assigned = Move(gain, offset, noise), trial
        if gained < 0.02 + 2e-5 * len(rows.values):  # In nats: far less than any choice needs.
            break
    return Fit(free, move, assigned)


def _least_squares(slopes: Floats, assigned: Assignment) -> Floats:
    """Return the steps along some `Mixture.slopes` that bring the templates to their shots."""
    now, (values, counts) = assigned.mixture, assigned.rows
    influence, centre = assigned.influence * counts, now.templates[0]
    totals, slopes = influence.sum(axis=1, keepdims=True), now.white(slopes)
    apart = now.white(influence @ (values - centre) - totals * (now.templates - centre))
    scaled = slopes / (now.templates + 1e-9 if now.photons else now.variances[:, np.newaxis])
    curvature = np.einsum("ajd,bjd->ab", scaled * totals, slopes)
    sizes = np.sqrt(np.diag(curvature)) + 1e-150  # Gain and offset have different units.
    curvature = curvature / sizes / sizes[:, np.newaxis] + 1e-12 * np.eye(len(sizes))
    return np.asarray(np.linalg.solve(curvature, (scaled * apart).sum(axis=(1, 2)) / sizes) / sizes)


def distance(mixture: Mixture, one: Move, other: Move = UNMOVED) -> float:
    """Return how far two moves put any hypothesis's mean apart, over the mixture's contrast."""
    apart = mixture.shifted(mixture.means, one.gain - other.gain, one.offset - other.offset)
    return float(np.linalg.norm(apart, axis=1).max()) / mixture.contrast


def _starts(mixture: Mixture, rows: Rows) -> Iterator[tuple[Free, Move]]:
    """Yield moves that match the batch's mean to one hypothesis, or its spread to all of them."""
    kind, unit = complex if mixture.iq else float, mixture.step if mixture.photons else 1
    values, shares = rows.values.view(kind), rows.counts / rows.shots
    mean, means = shares @ values, mixture.means.view(kind)
    middle = means.mean(axis=0)
    order = np.argsort(-np.linalg.norm(means - middle, axis=1))
    for own in (*means[order[:3]], middle):
        if own.any():
            yield GAIN, Move(np.vdot(own, mean) / np.vdot(own, own))
        yield OFFSET, Move(1.0, (mean - own).mean() / unit)
    axis = (means[order[0]] - middle).conj()
    if axis.any():
        spread = np.sqrt(shares @ ((values - mean) @ axis) ** 2) / np.vdot(axis, axis).real
        for gain in (spread, -spread):
            yield GAIN, Move(gain)
            yield BOTH, Move(gain, (mean - gain * middle).mean() / unit)


def _with_noise(mixture: Mixture, rows: Rows, move: Move) -> Move:
    """Return a move with about the noise that the shots have around their nearest templates."""
    if mixture.photons or rows.values.size < _FEW_NUMBERS:
        return move
    moved = mixture.moved(move)
    squares = moved.squared_distances(moved.centred(rows.values)).min(axis=0)
    return move._replace(noise=max(math.sqrt(squares.mean() / rows.values.shape[1]), _QUIETEST))


def _distant_starts(
    mixture: Mixture, rows: Rows, kinds: tuple[Free, ...] = (GAIN, OFFSET, BOTH)
) -> list[tuple[Free, Move]]:
    """Try every start on a few rows, and return the distinct maxima that may be the best."""
    dim = rows.shots >= 4 * len(rows.values)  # Shots that repeat so often say little each.
    few = rows.thinned(8 * _TRIAL_ROWS if dim else _TRIAL_ROWS)
    found = [
        fitted(mixture, few, free, _with_noise(mixture, few, Move(gain, offset)), 12)
        for free, (gain, offset, _) in _starts(mixture, few)
        if free in kinds
        if not mixture.photons or (gain.real > 0 and (free != OFFSET or offset.real > 0))
    ]
    top, kept = max((own.score for own in found), default=0), list[Fit]()
    for own in sorted(found, key=lambda own: -own.score):
        reach = _SAME * abs(own.move.gain)
        if own.score > top - 5 * _DECISIVE and not any(
            other.free == own.free and distance(mixture, own.move, other.move) < reach
            for other in kept
        ):
            kept.append(own)
    return [(own.free, own.move) for own in kept]


def explain(mixture: Mixture, rows: Rows, anywhere: bool) -> Finding:
    """Explain a batch by a gain, an offset, both or neither.

    The fits climb from no move at all. With `anywhere` they also start far away, which is slower.
    """
    unmoved = fitted(mixture, rows, NEITHER, Move())
    near = [fitted(mixture, rows, free, unmoved.move) for free in (GAIN, OFFSET)]
    fits = [unmoved, *near]
    if anywhere:
        fits += [fitted(mixture, rows, *start) for start in _distant_starts(mixture, rows)]
    fits.append(fitted(mixture, rows, BOTH, max(fits, key=lambda own: own.score).move))
    return _chosen(mixture, fits)


def explain_by_gain(mixture: Mixture, rows: Rows) -> Finding:
    """Explain a batch by any gain, with no offset."""
    unmoved = fitted(mixture, rows, NEITHER, Move())
    starts = [(GAIN, unmoved.move), *_distant_starts(mixture, rows, (GAIN,))]
    return _chosen(mixture, [unmoved, *(fitted(mixture, rows, *start) for start in starts)])


def _chosen(mixture: Mixture, fits: list[Fit]) -> Finding:
    """Choose among fits, of which the first is unmoved and the second has the nearest gain."""
    unmoved, rows = fits[0], fits[0].assigned.rows
    top = max(own.score for own in fits)
    margin = _DECISIVE * (1 + rows.shots / mixture.shots)
    margin += min(_SLACK * rows.shots, 0.03 * (top - unmoved.score))
    good = [own for own in fits if own.score >= top - margin]
    good = [own for own in good if own.free != BOTH] or good
    # Gains and phases drift more often than offsets do.
    best = min(good, key=lambda own: distance(mixture, own.move) / (1 + (own.free == GAIN)))
    reach = _ELSEWHERE * max(abs(best.move.gain), 1e-9)
    rivals = [own for own in good if distance(mixture, own.move, best.move) > reach]
    return Finding(best, unmoved, fits[1], rivals)


def pins_the_gain(mixture: Mixture, fit: Fit) -> bool:
    """Return whether the shots rule out a gain that is a tenth larger, and one a tenth smaller."""
    gain, offset, noise = fit.move
    free = OFFSET if fit.free == BOTH else NEITHER
    return all(
        fitted(mixture, fit.assigned.rows, free, Move(gain * factor, offset, noise), 5).score
        < fit.score - 1
        for factor in (0.9, 1.1)
    )


def shows_two_outcomes(fit: Fit) -> bool:
    """Return whether more than a few shots belong to another outcome than the commonest."""
    shares = np.bincount(fit.assigned.mixture.outcomes, fit.assigned.shares)
    return bool(1 - shares.max() > 0.02 + 1 / math.sqrt(fit.assigned.rows.shots))

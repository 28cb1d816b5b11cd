"""Fitting a mixture to shots that are known to be right."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats, Integers
from qcodes_qreadout.detection.checking.assignment import Assignment
from qcodes_qreadout.detection.checking.blocks import Rows
from qcodes_qreadout.detection.checking.mixture import Mixture
from qcodes_qreadout.detection.checking.significance import BEYOND_CHANCE, departures
from qcodes_qreadout.detection.detector import Detector

_DETAIL = 0.02  # A template is split while it adds this share to the variance of one block.
_PRIOR_SHOTS = 10  # The mixture that is refitted counts as so many shots of each template.
_BETTER = 0.02  # The log-likelihood for each shot by which a mixture must beat the model's.
_TRIAL_SHOTS = 2048  # Of each group, on which that is tried.
_USUAL_MISS = 2.5  # Standard deviations that the largest of the tests reaches by chance.


def first_guess(
    detector: Detector,
    step: float,
    outcomes: Integers,
    paths: Sequence[Floats],
    noise: float = 0.0,
    most: int = 16,
) -> Mixture:
    """Return a first mixture, with white noise.

    Each hypothesis has an outcome, and `paths` of shape (shots, numbers) that are joined into at
    `most` so many templates. `noise` is a block's variance around a path, or zero if the paths
    are measured shots.
    """
    most = min(most, max(4, 64 // len(paths)))  # The cost of a check grows with the templates.
    clusters = [
        (k, own) for k, all_own in enumerate(paths) for own in _clusters(all_own, most, noise)
    ]
    owners = np.array([k for k, _ in clusters])
    weights = np.array([len(own) / len(paths[k]) for k, own in clusters])
    templates = np.array([own.mean(axis=0) for _, own in clusters])
    spreads = np.array([own.var(axis=0).mean() for _, own in clusters])
    if detector.photons:
        whitener, variances = None, 1 + spreads / (templates.mean(axis=1) + 1e-9)
    else:
        noise = max(noise or float(spreads @ weights) / len(paths), 1e-12 * (templates.var() or 1))
        whitener, variances = np.eye(templates.shape[1]) / math.sqrt(noise), 1 + spreads / noise
    return Mixture(step, detector.iq, templates, weights, variances, owners, outcomes, whitener)


def noise_around(paths: Sequence[Floats], groups: Sequence[Rows]) -> float:
    """Return about the least variance of a block around the paths of its hypothesis."""
    nearest = (
        ((rows.values[:64, np.newaxis] - own[:: 1 + len(own) // 64]) ** 2).mean(axis=2).min(axis=1)
        for own, rows in zip(paths, groups, strict=True)
    )
    return min(float(own.mean()) for own in nearest)


def _clusters(paths: Floats, most: int, noise: float) -> list[Floats]:
    """Halve the widest cluster along its main axis, until all are narrow against the noise.

    The commonest path, which is the one without a jump, is a cluster of its own.
    """
    _, places, counts = np.unique(
        paths @ np.sqrt(2 + np.arange(paths.shape[1])), return_inverse=True, return_counts=True
    )
    usual = places == counts.argmax()
    if usual.all():
        return [paths]
    clusters = [paths[usual], paths[~usual]] if usual.mean() > 0.05 else [paths]
    spreads = [len(own) * own.var(axis=0).sum() for own in clusters]
    while len(clusters) < most and max(spreads) > _DETAIL * noise * len(paths):
        widest = int(np.argmax(spreads))
        centred = clusters[widest] - clusters[widest].mean(axis=0)
        side = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -1] > 0
        if side.all() or not side.any():
            break
        halves = [clusters[widest][side], clusters[widest][~side]]
        clusters[widest : widest + 1] = halves
        spreads[widest : widest + 1] = [len(own) * own.var(axis=0).sum() for own in halves]
    return clusters


def best_of_both(
    detector: Detector, mixture: Mixture, groups: Sequence[Rows], outcomes: Integers
) -> Mixture:
    """Return this mixture, or one made from the shots alone if that describes them much better.

    That is so where the signal has a structure that its means do not show. Each group is of one
    hypothesis, with its entry in `outcomes`.
    """
    few, numbers = [rows.thinned(_TRIAL_SHOTS) for rows in groups], mixture.templates.shape[1]
    shots = [
        np.repeat(rows.values, np.ceil(rows.counts * _TRIAL_SHOTS / rows.shots).astype(int), 0)
        for rows in few
    ]
    most = min(16, 2 + 2 * numbers, 1 + int(min(rows.shots for rows in few)) // 50)
    other = first_guess(detector, mixture.step, outcomes, shots, most=most)
    other = refitted(other, few, pure=True)
    gained = sum(
        Assignment(other, rows).log_likelihood - Assignment(mixture, rows).log_likelihood
        for rows in few
    )
    needed = _BETTER * sum(rows.shots for rows in few) + other.templates.size
    miss = _miss(mixture, groups)
    if gained < needed and miss < BEYOND_CHANCE:
        return mixture
    other = refitted(other, groups, pure=True)
    return other if _miss(other, groups) < max(miss, BEYOND_CHANCE) else mixture


def _miss(mixture: Mixture, groups: Sequence[Rows]) -> float:
    """Return by how many standard deviations a mixture misses the shots that it was fitted to."""
    exact, dozen = replace(mixture, shots=math.inf), groups[:: 1 + len(groups) // 13]
    return min(max(departures(Assignment(exact, rows)).largest for rows in dozen), 1e3)


def refitted(
    model: Mixture, groups: Sequence[Rows], pure: bool = False, simulated: bool = False
) -> Mixture:
    """Fit a mixture to shots, wherever they differ from it beyond chance.

    Args:
        model: What holds where the shots say nothing else.
        groups: Each with shares of the hypotheses of its own.
        pure: Whether each group is of one hypothesis, in their order.
        simulated: Whether they were drawn from the model. That knows better than a few thousand
            shots do, so they need more evidence to change it.
    """
    mixture, shares = model, np.eye(len(groups)) if pure else [None] * len(groups)

    def assign() -> list[Assignment]:
        return [Assignment(mixture, rows, own) for rows, own in zip(groups, shares, strict=True)]

    steps, sigmas = (4, 5.0) if simulated else (8, 1.5)
    for _ in range(steps):
        mixture = _step(model, mixture, assign(), sigmas)
    final, shots = assign(), sum(rows.shots for rows in groups)
    for _ in range(0 if mixture.photons else 5):  # These shots must show a noise ratio of 1.
        ratio = sum(own.noise_ratio**2 * own.rows.shots for own in final) / shots
        if abs(ratio - 1) > 0.005:
            mixture = replace(mixture, variances=mixture.variances * max(ratio, 0.1))
            final = assign()
    scatter = max(float(own.excess**2 @ own.rows.counts) / own.rows.shots for own in final)
    mixture = replace(mixture, scatter=scatter, worst=max(own.misfits.max() for own in final))
    miss = _miss(mixture, groups)
    if simulated and miss < BEYOND_CHANCE:
        return replace(mixture, shots=math.inf)
    # A mixture that misses its own shots is worth only so many that the miss could be chance.
    each = shots / float(model.outcomes.max() + 1)
    return replace(mixture, shots=each * (_USUAL_MISS / max(miss, _USUAL_MISS)) ** 2)


def _accepted(chi_square: Array | float, freedom: Array | float, sigmas: float) -> Array:
    """Return which share of a change to accept: none while it is within `sigmas` of chance."""
    limit = freedom + sigmas * np.sqrt(2 * freedom) + sigmas**2 / 2
    return np.asarray(1 - (limit / np.maximum(chi_square, limit)) ** 2)


def _step(model: Mixture, now: Mixture, groups: list[Assignment], sigmas: float) -> Mixture:
    """Take one step of expectation and maximisation. Each part leaves `model` only if it must."""
    numbers, centre = now.templates.shape[1], model.templates[0]
    shots = np.sum([own.occupations for own in groups], axis=0)

    # The templates.
    influence = np.sum([own.influence @ own.rows.counts for own in groups], axis=0)
    sums = sum((own.influence * own.rows.counts) @ (own.rows.values - centre) for own in groups)
    shifts = sums - influence[:, np.newaxis] * (model.templates - centre)
    shifts /= influence[:, np.newaxis] + 1
    noise = now.variances[:, np.newaxis]
    if now.photons:
        noise = noise * (model.templates + shifts / 2 + 1e-9)
    chi_square = influence * (now.white(shifts) ** 2 / noise).sum(axis=1)
    templates = model.templates + _accepted(chi_square, numbers, sigmas)[:, np.newaxis] * shifts

    # Their weights.
    expected = (now.members @ shots)[now.owners] * model.weights
    chi_square = now.members @ ((shots - expected) ** 2 / (expected + 1))
    accepted = _accepted(chi_square, now.members.sum(axis=1), sigmas)[now.owners]
    weights = expected + accepted * (shots - expected) + _PRIOR_SHOTS * model.weights
    weights /= (now.members @ weights)[now.owners]

    # Their variances. For voltages, a factor that is common to all is always accepted.
    squares = np.sum([own.weighted_squares @ own.rows.counts for own in groups], axis=0)
    freedom = shots * now.expected
    ratios = now.variances / model.variances * squares / (freedom + 1e-300)
    common = 1.0 if now.photons else np.exp(np.log(ratios + 1e-6) @ shots / shots.sum())
    ratios = (freedom * ratios / common + _PRIOR_SHOTS) / (freedom + _PRIOR_SHOTS)
    ratios **= _accepted(np.minimum(freedom, 1e3) / 2 * np.log(ratios) ** 2, 1, sigmas)
    variances = model.variances * ratios * common

    size, whitener = 1.0, None
    if not now.photons:
        size, whitener = _whitening(model, groups, variances, sigmas)
    return replace(
        now, templates=templates, weights=weights, variances=variances * size, whitener=whitener
    )


def _whitening(
    model: Mixture, groups: list[Assignment], variances: Floats, sigmas: float
) -> tuple[float, Floats]:
    """Return the factor that `variances` lack, and the whitener for the residuals' covariance."""
    numbers, shots = model.templates.shape[1], sum(own.rows.shots for own in groups)
    covariance, means = np.zeros((numbers, numbers)), model.centred(groups[0].mixture.templates)
    for own in groups:
        values = model.centred(own.rows.values)
        each = own.influence * own.rows.counts / variances[:, np.newaxis]
        cross = means.T @ each @ values
        covariance += (values.T * each.sum(axis=0)) @ values - cross - cross.T
        covariance += (means.T * each.sum(axis=1)) @ means
    size = max(np.trace(covariance) / numbers / shots, 1e-6)
    change = covariance / size / shots - np.eye(numbers)
    change *= _accepted(shots / 2 * (change**2).sum(), numbers * (numbers + 1) / 2, sigmas)
    sizes, axes = np.linalg.eigh(np.eye(numbers) + change * shots / (shots + numbers))
    return size, model.whitener @ (axes / np.sqrt(np.maximum(sizes, 1e-6))) @ axes.T

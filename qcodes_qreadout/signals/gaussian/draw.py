"""Voltages drawn from a Gaussian signal: Eqs. (3.1) and (3.2) of the paper."""

from typing import TYPE_CHECKING

import numpy as np

from qcodes_qreadout._util.arrays import Array
from qcodes_qreadout.signals.gaussian.noise import WHITE, NoiseModel, predictors
from qcodes_qreadout.signals.stays import SampledStays

if TYPE_CHECKING:
    from qcodes_qreadout.signals.gaussian.signal import Gaussian


def voltages(signal: "Gaussian", grid: SampledStays, iq: bool, rng: np.random.Generator) -> Array:
    """Return the signal along the stays, with its noise; shape (shots, samples)."""
    model = signal.noise or WHITE
    noise: Array
    if iq:
        noise = rng.standard_normal((*grid.shape, 2)).view(complex)[..., 0]
        if model.ellipse:
            noise = (noise - model.ellipse * noise.conj()) / (1 - abs(model.ellipse) ** 2)
    else:
        noise = rng.standard_normal(grid.shape)
    if isinstance(signal.noise_power, float):
        noise *= np.sqrt(signal.noise_power / grid.dt)
    else:
        noise *= np.sqrt(grid.mean(signal.noise_powers) / grid.dt)
    if model.memory or model.kick:
        noise = _with_memory(model, grid.table(signal.levels), grid, noise)
    else:
        noise += grid.mean(signal.levels)
    if model.offsets:
        offsets, weights = (np.array(column) for column in zip(*model.offsets, strict=True))
        noise += rng.choice(offsets, size=(grid.shape[0], 1), p=weights / weights.sum())
    return noise


def _with_memory(model: NoiseModel, levels: Array, grid: SampledStays, white: Array) -> Array:
    """Run the recursion of `NoiseModel`, driven by `white`."""
    from scipy.signal import lfilter

    rows, variances = predictors(model.memory)
    order, samples = len(model.memory), grid.shape[1]
    sample = np.arange(samples)
    past = np.minimum(sample, order)
    drive = levels.copy()
    for lag in range(1, order + 1):
        drive[:, lag:] -= rows[past[lag:], lag - 1] * levels[:, :-lag]
    values = grid.pick(drive) + white * np.sqrt(variances[past])
    before = sample[:-1]
    step = levels[grid.state[:, 1:], before] - levels[grid.state[:, :-1], before]
    values[:, 1:] += model.kick * step
    for k in range(1, min(order, samples)):
        values[:, k] += values[:, k - 1 :: -1] @ rows[k, :k]
    # Pass the finished first samples through the filter's inverse, so that it restores them.
    denominator = np.concatenate([[1], -rows[order]])
    if order:
        values[:, :order] = lfilter(denominator, [1.0, 0.0], values[:, :order], axis=1)
    return np.asarray(lfilter([1.0], denominator, values, axis=1))

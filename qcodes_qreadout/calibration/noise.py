"""A first look at the noise: its memory, its offsets, and how far it should be decimated."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

MOST_MEMORY = 10

_MOST_GAIN = 12.0  # Whitening that removes more variance than this also magnifies every misfit.
_MOST_STEEPNESS = 1.25  # The same for what it removes beyond first order.
_NEARLY_WHITE = 1.15
_LEAST_SAMPLES = 64


def decimated(values: NDArray[Any], size: int) -> NDArray[Any]:
    """Return means of blocks along the last axis."""
    whole = values[..., : values.shape[-1] // size * size]
    return np.asarray(whole.reshape(*values.shape[:-1], -1, size).mean(axis=-1))


def _quadratures(values: NDArray[Any]) -> NDArray[np.float64]:
    if not np.iscomplexobj(values):
        return values
    return np.concatenate([values.real, np.where(np.isnan(values), np.nan, values.imag)])


def _row_means(values: NDArray[Any]) -> NDArray[Any]:
    """Return each row's mean over what is not NaN, or NaN."""
    known = (~np.isnan(values)).sum(axis=1)
    return np.asarray(np.nansum(values, axis=1) * np.where(known, 1 / np.maximum(known, 1), np.nan))


def burg(residuals: NDArray[Any], order: int) -> tuple[list[float], list[float]]:
    """Return partial autocorrelations 1 to `order`, and innovation variances 0 to `order`.

    `residuals` has shape (shots, samples); a NaN is a gap. The quadratures of IQ are pooled.
    """
    forward = backward = _quadratures(residuals)
    partials, variances = [], [float(np.nanmean(forward**2))]
    for _ in range(order):
        forward, backward = forward[:, 1:], backward[:, :-1]
        energy = np.nansum(forward**2 + backward**2)
        partial = float(np.clip(2 * np.nansum(forward * backward) / (energy or 1), -0.999, 0.999))
        forward, backward = forward - partial * backward, backward - partial * forward
        partials.append(partial)
        variances.append(variances[-1] * (1 - partial**2))
    return partials, variances


def memory_from(partials: Sequence[float]) -> NDArray[np.float64]:
    """Return the autoregressive coefficients that have these partial autocorrelations."""
    memory = np.empty(0)
    for partial in partials:
        memory = np.append(memory - partial * memory[::-1], partial)
    return memory


def halves(residuals: NDArray[Any]) -> NDArray[np.float64]:
    """Return half the sum and half the difference of each shot's halves, shape (2, shots)."""
    middle = residuals.shape[1] // 2
    early, late = _row_means(residuals[:, :middle]), _row_means(residuals[:, middle:])
    return np.array([(early + late) / 2, (early - late) / 2])


def calm(residuals: NDArray[Any]) -> NDArray[Any]:
    """Return the shots that show no sign of a jump, of a failed preparation or of a spike."""
    if residuals.shape[1] < 2 or len(residuals) < 8:
        return residuals
    signs = np.abs([*halves(residuals), np.abs(residuals).max(axis=1)])
    limits = np.array([[5], [5], [2.5]]) * np.median(signs, axis=1, keepdims=True)
    kept = (signs <= limits).all(axis=0)
    return residuals[kept] - residuals[kept].mean(axis=0) if kept.sum() >= 6 else residuals


class Noise(NamedTuple):
    """Starting values for the noise. Variances are for one quadrature."""

    partials: list[float]
    variance: float  # Of a sample's innovation.
    offset_variance: float  # Of the shift that a whole shot shares; 0 if there is no sign of one.
    mean_variance: float  # Of a shot's mean, without that shift.


def describe(residuals: NDArray[Any], most_memory: int, expect_offsets: bool) -> Noise:
    """Describe residuals of shape (shots, samples), in which a NaN is a gap."""
    samples, offset_variance = residuals.shape[1], 0.0
    mean_variance = float(np.nanmean(_quadratures(residuals) ** 2))
    if samples >= 2:
        parts = halves(_quadratures(residuals))
        parts = parts[:, ~np.isnan(parts).any(axis=0)]
        if parts.shape[1] >= 8:
            both, mean_variance = (parts**2).mean(axis=1).tolist()
            if both > mean_variance * (1.1 + 3 / math.sqrt(parts.shape[1])) or expect_offsets:
                offset_variance = max(both - mean_variance, 0.1 * mean_variance)
    if offset_variance and samples >= 16:
        residuals = residuals - _row_means(residuals)[:, np.newaxis]
    partials, variances = burg(residuals, min(most_memory, samples // 2))
    # Taking each shot's mean out biases every partial autocorrelation by about -1 / samples.
    partials = [
        min(p + (1 / samples if offset_variance and samples >= 16 else 0), 0.99) for p in partials
    ]
    noticeable = max(0.015, 3 / math.sqrt(residuals.size))
    order = max([k + 1 for k, p in enumerate(partials) if abs(p) > noticeable], default=0)
    order = min(max(order, 1), len(partials))
    return Noise(partials[:order], variances[order], offset_variance, mean_variance)


def choose_decimation(
    residuals: NDArray[Any], step: float, sizes: Sequence[int], dwell: float | None
) -> int:
    """Return the block size at which the signal is best modelled.

    Blocks must be long enough for the noise to be tame. They may then grow while a jump stays
    hidden in one block's noise, which loses nothing and saves time.

    Args:
        residuals: Shape (shots, samples).
        step: The largest difference between two levels.
        sizes: The sizes allowed, rising.
        dwell: Where rates are the aim, the shortest mean stay in samples. Blocks then also grow
            until the noise is nearly white, for as long as they resolve it.
    """
    samples, chosen, tame = residuals.shape[1], 0, False
    for size in sizes:
        if chosen and size < 1.2 * chosen:
            continue
        blocks = decimated(residuals, size)
        if chosen and (blocks.shape[1] < 8 or np.isnan(blocks).mean() > 0.9):
            break
        if blocks.shape[1] >= 16:
            blocks = blocks - _row_means(blocks)[:, np.newaxis]
        variances = burg(blocks[: 1 + (1 << 16) // blocks.shape[1]], 4)[1]
        if variances[-1] == 0:
            return chosen or size
        gain, steepness = variances[0] / variances[-1], variances[1] / variances[-1]
        hidden = step**2 <= variances[-1] and samples // size >= _LEAST_SAMPLES
        resolved = dwell is not None and size <= 0.03 * dwell
        if tame and not (hidden and (dwell is None or resolved)):
            break
        chosen = size
        tame = tame or (
            gain
            <= (_NEARLY_WHITE if resolved and 1.5 * size <= 0.03 * (dwell or 0) else _MOST_GAIN)
            and steepness <= _MOST_STEEPNESS
        )
    return chosen

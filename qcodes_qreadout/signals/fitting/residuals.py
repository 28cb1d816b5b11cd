"""A first look at what is left of shots once their mean is taken off."""

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats


def decimated(values: Array, size: int) -> Array:
    """Return the means of whole blocks of `size` samples along the last axis."""
    whole = values[..., : values.shape[-1] // size * size]
    return np.asarray(whole.reshape(*values.shape[:-1], -1, size).mean(axis=-1))


def quadratures(values: Array) -> Floats:
    """Return real shots as they are, and IQ shots as their real and then their imaginary parts."""
    if not np.iscomplexobj(values):
        return values
    return np.concatenate([values.real, np.where(np.isnan(values), np.nan, values.imag)])


def row_means(values: Array) -> Array:
    """Return each row's mean over what is not NaN, or NaN."""
    known = (~np.isnan(values)).sum(axis=1)
    return np.asarray(np.nansum(values, axis=1) * np.where(known, 1 / np.maximum(known, 1), np.nan))


def burg(residuals: Array, order: int) -> tuple[list[float], list[float]]:
    """Return partial autocorrelations 1 to `order`, and innovation variances 0 to `order`.

    `residuals` has shape (shots, samples); a NaN is a gap. The quadratures of IQ are pooled.
    """
    forward = backward = quadratures(residuals)
    partials, variances = [], [float(np.nanmean(forward**2))]
    for _ in range(order):
        forward, backward = forward[:, 1:], backward[:, :-1]
        energy = np.nansum(forward**2 + backward**2)
        partial = float(np.clip(2 * np.nansum(forward * backward) / (energy or 1), -0.999, 0.999))
        forward, backward = forward - partial * backward, backward - partial * forward
        partials.append(partial)
        variances.append(variances[-1] * (1 - partial**2))
    return partials, variances


def halves(residuals: Array) -> Floats:
    """Return half the sum and half the difference of each shot's halves, shape (2, shots)."""
    middle = residuals.shape[1] // 2
    early, late = row_means(residuals[:, :middle]), row_means(residuals[:, middle:])
    return np.array([(early + late) / 2, (early - late) / 2])


def _uneventful(residuals: Array) -> Array:
    """Return the shots that show no sign of a jump, of a failed preparation or of a spike."""
    if residuals.shape[1] < 2 or len(residuals) < 8:
        return residuals
    signs = np.abs([*halves(residuals), np.abs(residuals).max(axis=1)])
    # For normal noise, five times the median size is 3.4 standard deviations.
    limits = np.array([[5], [5], [2.5]]) * np.median(signs, axis=1, keepdims=True)
    kept = (signs <= limits).all(axis=0)
    return residuals[kept] - residuals[kept].mean(axis=0) if kept.sum() >= 6 else residuals


def quietest(groups: list[Array]) -> Array:
    """Return shots that hold little but noise, less their mean.

    They come from the prepared state that jumps least. Each group has shape (shots, samples).
    """
    residuals = [group - group.mean(axis=0) for group in groups]
    varied = [r for r in residuals if r.any()] or residuals
    return _uneventful(min(varied, key=lambda r: float(np.var(r.mean(axis=1)))))


def principal_axis(points: Array) -> complex:
    """Return the unit factor that turns the widest spread of IQ points onto the real axis."""
    return complex(np.exp(-0.5j * np.angle(np.sum((points - points.mean()) ** 2))))


def deviation(residuals: Array) -> float:
    """Return the standard deviation of a quadrature, from the bulk of residuals about zero."""
    some = residuals.ravel()[:: 1 + residuals.size // 50_000]
    return float(np.quantile(np.abs(quadratures(some)), 0.8) / 1.2816)  # 80 % lie within 1.28 σ.

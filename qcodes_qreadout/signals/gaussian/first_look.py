"""The noise as it looks before any fit."""

import math
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Array
from qcodes_qreadout.signals.fitting.residuals import burg, halves, quadratures, row_means


class Noise(NamedTuple):
    """Starting values for the noise. Variances are for one quadrature."""

    partials: tuple[float, ...]  # The partial autocorrelations, from a lag of one sample on.
    variance: float  # Of a sample's innovation: the part that earlier samples do not predict.
    offset_variance: float  # Of the shift that a whole shot shares; 0 if there is no sign of one.
    mean_variance: float  # Of a shot's mean, without that shift.


def describe(residuals: Array, most_memory: int, expect_offsets: bool) -> Noise:
    """Describe residuals of shape (shots, samples), in which a NaN is a gap."""
    samples, offset_variance = residuals.shape[1], 0.0
    mean_variance = float(np.nanmean(quadratures(residuals) ** 2))
    if samples >= 2:
        # An offset moves both halves of a shot alike, so it shows in their sum alone.
        parts = halves(quadratures(residuals))
        parts = parts[:, ~np.isnan(parts).any(axis=0)]
        if parts.shape[1] >= 8:
            of_sums, mean_variance = (parts**2).mean(axis=1).tolist()
            if of_sums > mean_variance * (1.1 + 3 / math.sqrt(parts.shape[1])) or expect_offsets:
                offset_variance = max(of_sums - mean_variance, 0.1 * mean_variance)
    bias = 0.0
    if offset_variance and samples >= 16:
        # Taking each shot's mean out lowers every partial autocorrelation by about 1 / samples.
        residuals, bias = residuals - row_means(residuals)[:, np.newaxis], 1 / samples
    partials, variances = burg(residuals, min(most_memory, samples // 2))
    partials = [min(partial + bias, 0.99) for partial in partials]
    noticeable = max(0.015, 3 / math.sqrt(residuals.size))
    order = max([k + 1 for k, p in enumerate(partials) if abs(p) > noticeable], default=0)
    order = min(max(order, 1), len(partials))
    return Noise(tuple(partials[:order]), variances[order], offset_variance, mean_variance)

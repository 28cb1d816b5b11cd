"""Samples that are not the signal's: spikes, and those that are clipped or stuck."""

import math

import numpy as np

from qcodes_qreadout._util.arrays import Array
from qcodes_qreadout.signals.fitting.residuals import deviation

_HARMLESS = 0.002  # The share of the samples that may pile up unmentioned.


def _usual_range(values: Array, ordered: Array, photons: bool) -> tuple[float, float, float]:
    """Return the ends of what real shots usually read, and how far beyond them a spike begins.

    `ordered` holds some of their samples, sorted.
    """
    margin = min(3 + len(ordered) // 5000, len(ordered) // 8)  # So many at each end may be spikes.
    if not photons and values.shape[1] >= 10:
        # The median of five samples follows a brief blip but not a spike, and so tells more.
        fives = values[:, : values.shape[1] // 5 * 5].reshape(-1, 5)[:: 1 + values.size // 200_000]
        low, high = np.sort(np.median(fives, axis=1))[[margin // 5, -1 - margin // 5]]
        noise = deviation(np.diff(fives)) / math.sqrt(2)
        reach = max(4.5 * noise, 0.35 * (high - low))
        if noise and np.mean((ordered < low - reach) | (ordered > high + reach)) < 0.03:
            return low, high, reach
    low, high = float(ordered[margin]), float(ordered[-1 - margin])
    return low, high, 1.5 * (high - low) + 10 * photons


def without_spikes(values: Array, photons: bool) -> Array | None:
    """Return shots in which samples far from all others are replaced, or None if there are none.

    A few such samples would otherwise capture a state, or set the noise power alone. Each gives
    way to the median around it, or if that is unusual too, to the median of all.
    """
    cleaned = None
    for part in (np.real, np.imag)[: 1 + np.iscomplexobj(values)]:
        own = part(values)
        ordered = np.sort(own.ravel()[:: 1 + own.size // 100_000])
        low, high, reach = _usual_range(own, ordered, photons)
        far = (own < low - reach) | (own > high + reach)
        if reach and far.any():
            cleaned = values.copy() if cleaned is None else cleaned
            shot, sample = np.nonzero(far)
            around = own[shot[:, None], (sample[:, None] + np.arange(-2, 3)) % own.shape[1]]
            medians = np.median(around, axis=1)
            usual = (medians >= low) & (medians <= high)
            part(cleaned)[far] = np.where(usual, medians, ordered[len(ordered) // 2])
    return cleaned


def clipped_share(samples: Array) -> float:
    """Return the share of a voltage's raw samples that pile up at its extremes, or on one code."""
    share = 0.0
    for quadrature in (samples.real, samples.imag)[: 1 + np.iscomplexobj(samples)]:
        counts = np.unique(quadrature, return_counts=True)[1]
        if len(counts) > 1:
            # Noise thins out towards its extremes, and favours no code 20-fold over the next.
            neighbours = np.maximum(np.append(counts[1:], 0), np.append(0, counts[:-1]))
            factors = np.pad(np.full(len(counts) - 2, 20), 1, constant_values=1)
            piled = counts > 4 + factors * neighbours + 3 * np.sqrt(neighbours)
            share += counts[piled].sum() / len(quadrature)
    return min(share, 1.0) if share > _HARMLESS else 0.0

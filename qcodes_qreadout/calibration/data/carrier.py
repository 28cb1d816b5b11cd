"""Finding a carrier that nobody has mixed down."""

import numpy as np
from scipy.optimize import minimize_scalar

from qcodes_qreadout._util.arrays import Array

_LEAST_CYCLES = 4  # In a shot. What is slower may be a level's own change.


def find_carrier(means: Array) -> float | None:
    """Return the carrier of the states' mean traces in cycles a sample, if they have one.

    A carrier is a spectral line that holds far more of the difference between the states than
    the lowest frequencies do. `means` has shape (states, samples).
    """
    samples = means.shape[1]
    if samples < 4 * _LEAST_CYCLES:
        return None
    contrast = means - means.mean(axis=0)
    cycles = np.fft.fftfreq(4 * samples)
    power = (np.abs(np.fft.fft(contrast, 4 * samples)) ** 2).sum(axis=0)
    fast = (np.abs(cycles) if np.iscomplexobj(means) else cycles) * samples >= _LEAST_CYCLES
    peak = int(np.argmax(np.where(fast, power, 0)))
    distance = np.abs(cycles - cycles[peak]) * samples  # In cycles a shot.
    around = power[(distance > 3) & (distance < max(12, abs(cycles[peak]) * samples / 2))]
    slow = power[np.abs(cycles) * samples < _LEAST_CYCLES].max()
    if power[peak] <= max(3 * slow, 25 * np.median(around)):
        return None

    # What the states share usually shows the same line, and more sharply than their difference.
    tapered = (means - means.mean(axis=1, keepdims=True)) * np.hanning(samples + 2)[1:-1]

    def weakness(frequency: float) -> float:
        wave = np.exp(-2j * np.pi * frequency * np.arange(samples))
        return -float((np.abs(tapered @ wave) ** 2).sum())

    bounds = cycles[peak] - 0.7 / samples, cycles[peak] + 0.7 / samples
    return float(minimize_scalar(weakness, bounds=bounds, options={"xatol": 1e-4 / samples}).x)


def has_line(values: Array) -> bool:
    """Return whether shots of shape (shots, samples) have much of their power in one fast line."""
    values = values[:, :4096] - values[:, :4096].mean(axis=1, keepdims=True)
    samples = values.shape[1]
    if samples < 64:
        return False
    power = (np.abs(np.fft.fft(values * np.hanning(samples))) ** 2).mean(axis=0)
    cycles = np.abs(np.fft.fftfreq(samples)) * samples
    slow = power[cycles < _LEAST_CYCLES].max()
    return bool(power[cycles >= 2 * _LEAST_CYCLES].max() > max(20 * slow, 30 * np.median(power)))


def clean_decimations(cycles: float, most: int) -> list[int]:
    """Return block sizes up to `most` that average away what mixing a real signal leaves.

    Those are an image at twice the carrier, and the signal's offset at the carrier itself.
    """
    sizes = np.arange(1, max(1, most) + 1)
    image, offset = (
        np.abs(np.cumsum(np.exp(2j * np.pi * harmonic * cycles * sizes))) / sizes
        for harmonic in (2, 1)
    )
    residue = image + offset / 4
    return [int(size) for size in sizes[residue <= max(0.04, residue.min())]]

"""How many samples to average into one."""

import math
from collections.abc import Sequence

import numpy as np

from qcodes_qreadout._util.arrays import Array
from qcodes_qreadout.signals.fitting.residuals import burg, decimated, row_means

_MOST_GAIN = 12.0  # Whitening that divides the variance by more also magnifies every misfit.
_MOST_STEEPNESS = 1.25  # The same for what it gains beyond first order.
_NEARLY_WHITE = 1.15  # The gain of noise that hardly needs whitening.
_LEAST_SAMPLES = 64  # A shot is not made shorter than this only to save time.
_RESOLVED = 0.03  # A block resolves stays while it is at most this share of one.
_FAINT = 0.03  # Other tones with this share of the noise's power do no harm.


def choose_decimation(
    residuals: Array, step: float, sizes: Sequence[int], dwell: float | None
) -> int:
    """Return the block size at which the signal is best modelled.

    Blocks must be long enough to make the noise easy to whiten. They may then grow while a jump
    stays hidden in one block's noise, which loses nothing and saves time.

    Args:
        residuals: Shape (shots, samples).
        step: The largest difference between two levels.
        sizes: The sizes allowed, rising.
        dwell: Where rates are the aim, the shortest mean stay in samples. Blocks then also grow
            until the noise is nearly white, for as long as they resolve it.
    """
    samples, chosen, easy = residuals.shape[1], 0, False
    longest = 0.0 if dwell is None else _RESOLVED * dwell
    for size in sizes:
        if chosen and size < 1.2 * chosen:
            continue
        blocks = decimated(residuals, size)
        if chosen and (blocks.shape[1] < 8 or np.isnan(blocks).mean() > 0.9):
            break
        if blocks.shape[1] >= 16:
            blocks = blocks - row_means(blocks)[:, np.newaxis]
        variances = burg(blocks[: 1 + (1 << 16) // blocks.shape[1]], 4)[1]
        if variances[-1] == 0:
            return chosen or size
        gain, steepness = variances[0] / variances[-1], variances[1] / variances[-1]
        hidden = step**2 <= variances[-1] and samples // size >= _LEAST_SAMPLES
        if easy and not (hidden and (dwell is None or size <= longest)):
            break
        chosen, most_gain = size, _NEARLY_WHITE if 1.5 * size <= longest else _MOST_GAIN
        easy = easy or (gain <= most_gain and steepness <= _MOST_STEEPNESS)
    return chosen


def nulling_tones(values: Array, least: int, sizes: Sequence[int]) -> tuple[int, bool]:
    """Return a block size that averages other tones away, and whether any had a say in it.

    Args:
        values: Shape (shots, samples), mixed down.
        least: The size to keep if no tone passes it.
        sizes: The sizes allowed, rising.
    """
    from scipy.signal import find_peaks

    samples = min(values.shape[1], 4096)
    longer = np.array([size for size in sizes if least <= size <= values.shape[1] // 12])
    if samples < 48 or len(longer) < 2:
        return least, False
    values = values[:, :samples] - values[:, :samples].mean(axis=1, keepdims=True)
    taper = np.hanning(samples + 2)[1:-1]
    power = (np.abs(np.fft.fft(values * taper, 4 * samples)) ** 2).mean(axis=0)
    cycles, noise = np.fft.fftfreq(4 * samples), np.quantile(power, 0.25)
    lines = find_peaks(np.log(power + 1e-300), prominence=math.log(3), wlen=48)[0]
    lines = lines[np.abs(cycles[lines]) * samples > 5]  # Slower ones are the qubit's own.
    if not len(lines) or not noise:
        return least, False
    # What passes of each line, in units of the noise that passes. Its skirts count too.
    near = np.unique(lines[:, np.newaxis] + np.arange(-8, 9)) % len(power)
    gains = np.sin(np.pi * np.outer(longer, cycles[near])) / np.sin(np.pi * cycles[near])
    leaks = gains**2 @ (power[near] / noise - 1).clip(0) / (len(power) * longer)
    best = int(np.argmax(leaks <= max(_FAINT, 1.3 * leaks.min())))
    return int(longer[best]), bool(best)

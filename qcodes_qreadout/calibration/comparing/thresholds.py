"""A threshold on a plain sum or on a peak, tuned as well as it can be to tell two states apart.

Tuning takes `values` of shape (shots, samples), and the mask `second` of the second state's shots.
They must be in the order of `Shots`, in which any stretch of them holds both states.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats, Mask

_BINS = 512  # The thresholds that are tried.
MOST_TUNED = 6000
"""The shots on which a window or a width is chosen."""


class Linear(NamedTuple):
    """Decides for the second state where `Re(sum(weights * signal)) > threshold`."""

    weights: Array  # (samples,)
    threshold: float

    def margins(self, values: Array) -> Floats:
        """Return how far each shot lies on the second state's side of the threshold."""
        return np.asarray((values @ self.weights).real - self.threshold)


class Peak(NamedTuple):
    """Compares the largest moving mean of `Re(axis * signal)` with a threshold."""

    axis: complex
    width: int  # Of the moving mean, in samples.
    stop: int  # How many samples are read.
    sign: float  # 1 if the second state has the higher peaks, else -1.
    threshold: float

    def margins(self, values: Array) -> Floats:
        """Do as `Linear.margins` does, on parts that fit into the processor's cache."""
        parts = np.array_split(values[:, : self.stop], 1 + len(values) * self.stop // 100_000)
        sums = (_running_sums((part * self.axis).real) for part in parts)
        peaks = np.concatenate([_moving_means(part, self.width).max(axis=1) for part in sums])
        return np.asarray(self.sign * (peaks - self.threshold))


def _running_sums(values: Array) -> Array:
    return np.pad(np.cumsum(values, axis=1), ((0, 0), (1, 0)))


def peak_stride(width: int) -> int:
    """Return by how many samples a moving mean of this width moves at a time."""
    return max(1, width // 4)


def _moving_means(sums: Floats, width: int) -> Floats:
    step = peak_stride(width)
    return np.asarray((sums[:, width::step] - sums[:, :-width:step]) / width)


def block_ends(samples: int, steps: int) -> list[int]:
    """Return the ends of blocks of samples that are short early on, and even later."""
    both = np.concatenate([np.geomspace(1, samples, steps), np.linspace(1, samples, steps)])
    return [int(edge) for edge in np.unique(np.rint(both))]


def best_threshold(scores: Floats, second: Mask) -> tuple[float, float]:
    """Return the error and the threshold that best put `second` above and the others below.

    Errors are counted through a narrow kernel, so that the threshold does not fit the noise.
    Whole numbers, such as counts, are taken as they are.
    """
    low, high = float(scores[~second].mean()), float(scores[second].mean())
    width = math.sqrt(min(scores[~second].var(), scores[second].var()))
    if width <= 1e-9 * (abs(low) + abs(high)):  # One state's scores are all alike, as on a rail.
        width = max(abs(high - low) / 4, 1e-9 * abs(low)) or 1.0
    start, stop = min(low, high) - 2 * width, max(low, high) + 2 * width
    step, blur = (stop - start) / _BINS, 0.7 * width * len(scores) ** -0.2
    if stop - start < _BINS and np.array_equal(scores, np.rint(scores)):
        start, step, blur = math.floor(start) - 0.5, 1.0, 0.0
    bins = np.clip((scores - start) / step, 0, _BINS).astype(np.int64)
    counts = np.bincount(bins + second * (_BINS + 1), minlength=2 * _BINS + 2).reshape(2, -1)
    below = counts.cumsum(axis=1)  # Each state's shots under each threshold.
    errors = (1 - below[0, :-1] / below[0, -1] + below[1, :-1] / below[1, -1]) / 2
    if blur > step / 2:
        half = math.ceil(3 * blur / step)
        kernel = np.exp(-0.5 * (np.arange(-half, half + 1) * step / blur) ** 2)
        errors = np.convolve(np.pad(errors, half, "edge"), kernel / kernel.sum(), "valid")
    ties = np.flatnonzero(errors <= errors.min() + 1e-12)
    # Where there is no error to count, prefer the filter that leaves the wider gap.
    tiebreak = 1e-9 * width / (abs(high - low) + width)
    return float(errors.min()) + tiebreak, start + step * (int(ties[len(ties) // 2]) + 1)


def _axis(points: Array, second: Mask) -> Any:
    """Return the unit factor whose real part best shows the second state as the higher one."""
    gap = points[second].mean() - points[~second].mean()
    if not np.iscomplexobj(points):
        return -1.0 if gap < 0 else 1.0
    spread = np.where(second, points - points[second].mean(), points - points[~second].mean())
    # Fisher's direction in the IQ plane. The 0.999 keeps it defined for noise along one line.
    direction = gap * np.mean(np.abs(spread) ** 2) - gap.conjugate() * 0.999 * np.mean(spread**2)
    return np.exp(-1j * np.angle(direction or gap))


def block_sums(values: Array, edges: list[int]) -> Array:
    """Return the sums between rising edges, from 0 to the last sample; shape (shots, blocks)."""
    dtype = np.result_type(values, float)
    return np.asarray(np.add.reduceat(values, edges[:-1], axis=1, dtype=dtype))


def tune_boxcar(values: Array, second: Mask) -> Linear:
    """Return the best plain sum over a window, with its axis and threshold."""
    samples, edges = values.shape[1], [0, *block_ends(values.shape[1], 20)]
    sums = dict(zip(edges, _running_sums(block_sums(values, edges)).T.copy(), strict=True))

    def scores(start: int, stop: int, shots: int | None) -> tuple[Any, Floats]:
        points = sums[stop][:shots] - sums[start][:shots]
        axis = _axis(points, second[:shots])
        return axis, (points * axis).real

    def error(start: int, stop: int, shots: int | None = MOST_TUNED) -> float:
        return best_threshold(scores(start, stop, shots)[1], second[:shots])[0]

    coarse = [(start, stop) for start in edges[::4] for stop in edges[::-4] if start < stop]
    start, stop = min(coarse, key=lambda window: error(*window))
    start = min((edge for edge in edges if edge < stop), key=lambda edge: error(edge, stop))
    # Rare errors show only in all of the shots.
    stop = min((edge for edge in edges if edge > start), key=lambda edge: error(start, edge, None))
    axis, found = scores(start, stop, None)
    weights = axis * ((np.arange(samples) >= start) & (np.arange(samples) < stop))
    return Linear(weights, best_threshold(found, second)[1])


def tune_peak(values: Array, second: Mask) -> Peak:
    """Return the best threshold on the extreme of the smoothed signal."""
    samples, box = values.shape[1], tune_boxcar(values[:1000], second[:1000]).weights
    axis, shots = box[np.abs(box).argmax()], int(np.clip(2e6 / samples, 2000, MOST_TUNED))
    few, sums = second[:shots], _running_sums((values[:shots] * axis).real)

    def candidates() -> Iterator[tuple[float, Peak]]:
        for width in np.unique(np.rint(np.geomspace(1, samples, 10))).astype(int).tolist():
            smoothed = _moving_means(sums, width)
            stops = block_ends(smoothed.shape[1], 4)
            for sign, extreme in ((1.0, np.maximum), (-1.0, np.minimum)):
                by_block = extreme.reduceat(smoothed, [0, *stops[:-1]], axis=1)
                peaks = extreme.accumulate(by_block, axis=1)
                for last, scores in zip(stops, peaks.T, strict=True):
                    stop = (last - 1) * peak_stride(width) + width
                    yield best_threshold(scores, few)[0], Peak(axis * sign, width, stop, sign, 0)

    rule = min(candidates(), key=lambda candidate: candidate[0])[1]
    return rule._replace(threshold=rule.sign * best_threshold(rule.margins(values), second)[1])

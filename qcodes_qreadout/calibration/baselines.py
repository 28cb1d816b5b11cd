"""The filters that labs use, each tuned as well as it can be.

A rule separates two states. More states vote, pair by pair.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import expit

from qcodes_qreadout.calibration.intake import Shots
from qcodes_qreadout.detection.engines.means import Floats

Mask = NDArray[np.bool_]

_BINS = 512
_MOST_TUNED = 6000  # Shots on which a window or a width is chosen.


class Linear(NamedTuple):
    """Decides for the second state where `Re(sum(weights * signal)) > threshold`."""

    weights: NDArray[Any]  # (samples,)
    threshold: float

    def margins(self, values: NDArray[Any]) -> Floats:
        return np.asarray((values @ self.weights).real - self.threshold)


class Peak(NamedTuple):
    """Compares the largest moving mean of `Re(axis * signal)` with a threshold."""

    axis: complex
    width: int
    stop: int
    sign: float  # 1 if the second state has the higher peaks, else -1.
    threshold: float

    def margins(self, values: NDArray[Any]) -> Floats:
        sums = _running_sums((values[:, : self.stop] * self.axis).real)
        return self.sign * (_moving_means(sums, self.width).max(axis=1) - self.threshold)


def _running_sums(values: NDArray[Any]) -> NDArray[Any]:
    return np.pad(np.cumsum(values, axis=1), ((0, 0), (1, 0)))


def _moving_means(sums: Floats, width: int) -> Floats:
    step = max(1, width // 4)
    return np.asarray((sums[:, width::step] - sums[:, :-width:step]) / width)


def _ladder(samples: int, steps: int) -> list[int]:
    """Return sample edges that are spaced finely early on, and evenly later."""
    both = np.concatenate([np.geomspace(1, samples, steps), np.linspace(1, samples, steps)])
    return [int(edge) for edge in np.unique(np.rint(both))]


def best_threshold(scores: Floats, second: Mask) -> tuple[float, float]:
    """Return the error and the threshold that best put `second` above and the others below.

    Errors are counted through a narrow kernel, so that the threshold does not fit the noise.
    Whole numbers, such as counts, are taken as they are.
    """
    low, high = float(scores[~second].mean()), float(scores[second].mean())
    width = math.sqrt(min(scores[~second].var(), scores[second].var())) or abs(high - low) or 1.0
    start, stop = min(low, high) - 2 * width, max(low, high) + 2 * width
    step, blur = (stop - start) / _BINS, 0.7 * width * len(scores) ** -0.2
    if stop - start < _BINS and np.array_equal(scores, np.rint(scores)):
        start, step, blur = math.floor(start) - 0.5, 1.0, 0.0
    bins = np.clip((scores - start) / step, 0, _BINS).astype(np.int64)
    below = (
        np.bincount(bins + second * (_BINS + 1), minlength=2 * _BINS + 2)
        .reshape(2, -1)
        .cumsum(axis=1)
    )
    errors = (1 - below[0, :-1] / below[0, -1] + below[1, :-1] / below[1, -1]) / 2
    if blur > step / 2:
        half = math.ceil(3 * blur / step)
        kernel = np.exp(-0.5 * (np.arange(-half, half + 1) * step / blur) ** 2)
        errors = np.convolve(np.pad(errors, half, "edge"), kernel / kernel.sum(), "valid")
    ties = np.flatnonzero(errors <= errors.min() + 1e-12)
    # Where there is no error to count, prefer the filter that leaves the wider gap.
    tiebreak = 1e-9 * width / (abs(high - low) + width)
    return float(errors.min()) + tiebreak, start + step * (int(ties[len(ties) // 2]) + 1)


def _axis(points: NDArray[Any], second: Mask) -> Any:
    """Return the unit factor whose real part best shows the second state as the higher one."""
    gap = points[second].mean() - points[~second].mean()
    if not np.iscomplexobj(points):
        return -1.0 if gap < 0 else 1.0
    spread = np.where(second, points - points[second].mean(), points - points[~second].mean())
    direction = gap * np.mean(np.abs(spread) ** 2) - gap.conjugate() * 0.999 * np.mean(spread**2)
    return np.exp(-1j * np.angle(direction or gap))


def tune_boxcar(values: NDArray[Any], second: Mask) -> Linear:
    """Return the best plain sum over a window, with its axis and threshold."""
    samples, few = values.shape[1], second[:_MOST_TUNED]
    sums = np.ascontiguousarray(_running_sums(values[:_MOST_TUNED]).T)

    def error(start: int, stop: int) -> float:
        points = sums[stop] - sums[start]
        return best_threshold((points * _axis(points, few)).real, few)[0]

    edges = [0, *_ladder(samples, 20)]
    coarse = [(start, stop) for start in edges[::4] for stop in edges[::-4] if start < stop]
    start, stop = min(coarse, key=lambda window: error(*window))
    start = min((edge for edge in edges if edge < stop), key=lambda edge: error(edge, stop))
    if len(values) > _MOST_TUNED:  # Rare errors show only in all of the shots.
        sums, few = np.ascontiguousarray(_running_sums(values).T), second
    stop = min((edge for edge in edges if edge > start), key=lambda edge: error(start, edge))
    points = values[:, start:stop].sum(axis=1)
    weights = _axis(points, second) * ((np.arange(samples) >= start) & (np.arange(samples) < stop))
    return Linear(weights, best_threshold((values @ weights).real, second)[1])


def tune_peak(values: NDArray[Any], second: Mask) -> Peak:
    """Return the best threshold on the extreme of the smoothed signal."""
    samples, few = values.shape[1], second[:_MOST_TUNED]
    axis = _axis(values @ np.abs(tune_boxcar(values[:1000], second[:1000]).weights), second)

    def candidates() -> Iterator[tuple[float, Peak]]:
        for sign in (1.0, -1.0):
            sums = _running_sums((values[:_MOST_TUNED] * axis * sign).real)
            for width in np.unique(np.rint(np.geomspace(1, samples, 10))).astype(int).tolist():
                peaks = np.maximum.accumulate(_moving_means(sums, width), axis=1)
                for last in _ladder(peaks.shape[1], 4):
                    error = best_threshold(sign * peaks[:, last - 1], few)[0]
                    yield (
                        error,
                        Peak(axis * sign, width, (last - 1) * max(1, width // 4) + width, sign, 0),
                    )

    rule = min(candidates(), key=lambda candidate: candidate[0])[1]
    return rule._replace(threshold=rule.sign * best_threshold(rule.margins(values), second)[1])


def _discriminant(values: NDArray[Any], second: Mask, steps: int, refine: bool) -> Linear:
    """Return Fisher's discriminant on blocks of samples, perhaps tuned further on the error."""
    edges = np.array([0, *_ladder(values.shape[1], steps)])
    blocks = np.add.reduceat(values, edges[:-1], axis=1)
    features = blocks.view(float) if np.iscomplexobj(blocks) else blocks.astype(float)
    groups = features[~second], features[second]
    middle, gap = (groups[0].mean(0) + groups[1].mean(0)) / 2, groups[1].mean(0) - groups[0].mean(0)
    covariance = sum(np.atleast_2d(np.cov(group.T)) for group in groups) / 2
    variances = np.diag(covariance) + 1e-9 * (np.trace(covariance) + gap @ gap) + 1e-300
    covariance = covariance + np.diag(variances * (1e-4 + 0.1 * len(gap) / len(features)))
    unmix = np.linalg.inv(np.linalg.cholesky(covariance))
    direction = unmix @ gap
    if refine and direction.any():
        direction = _least_error((features - middle) @ unmix.T, second, direction)
    flat = np.ascontiguousarray(direction @ unmix)
    weights = np.repeat(
        flat.view(complex).conj() if np.iscomplexobj(blocks) else flat, np.diff(edges)
    )
    return Linear(weights, best_threshold((values @ weights).real, second)[1])


def _least_error(white: Floats, second: Mask, start: Floats) -> Floats:
    """Turn the direction so as to lower a smooth count of errors. Jumps make Fisher's miss it."""
    signs = np.where(second, 1.0, -1.0)
    shares = np.where(second, 0.5 / second.sum(), 0.5 / (~second).sum())
    start = start / np.linalg.norm(start)
    along = white @ start
    softness = 0.3 * math.sqrt(min(along[second].var(), along[~second].var())) + 1e-9

    def loss(point: Floats) -> tuple[float, Floats]:
        norm = np.linalg.norm(point[1:])
        unit = point[1:] / norm
        wrong = expit(-signs * (white @ unit - point[0]) / softness)
        error = shares @ wrong + 1e-12
        pushes = -signs * shares * wrong * (1 - wrong) / softness / error
        slope = pushes @ white
        return math.log(error), np.append(-pushes.sum(), (slope - unit * (unit @ slope)) / norm)

    first = np.append(best_threshold(along, second)[1], start)
    return np.asarray(
        minimize(loss, first, jac=True, method="L-BFGS-B", options={"maxiter": 30}).x[1:]
    )


def tune_linear(values: NDArray[Any], second: Mask) -> Linear:
    """Return the best linear filter: of several kinds, the one that does best on unseen shots."""
    makers: list[Callable[[NDArray[Any], Mask], Linear]] = [tune_boxcar]
    for steps, refine in ((3, False), (10, False), (32, False), (10, True), (32, True)):
        if len(values) >= steps * (200 if refine else 8):
            makers.append(lambda v, s, n=steps, r=refine: _discriminant(v, s, n, r))  # type: ignore[misc]
    half = np.empty(len(second), bool)
    half[np.argsort(second, kind="stable")] = np.arange(len(second)) % 2 == 0

    def unseen_error(make: Callable[[NDArray[Any], Mask], Linear]) -> float:
        total = 0.0
        for part in (half, ~half)[: 1 if len(half) > 2 * _MOST_TUNED else 2]:
            margins = make(values[part], second[part]).margins(values[~part])
            total += best_threshold(margins, second[~part])[0]
        return total

    return min(makers, key=unseen_error)(values, second)


TUNERS: dict[str, Callable[[NDArray[Any], Mask], Linear | Peak]] = {
    "linear": tune_linear,
    "boxcar": tune_boxcar,
    "peak": tune_peak,
}


def pair(shots: Shots, first: int, second: int) -> tuple[NDArray[Any], Mask]:
    """Return the shots of two labels, and which of them have the second."""
    both = shots[(shots.labels == first) | (shots.labels == second)]
    return both.values, both.labels == second


def decide(method: str, training: Shots, values: NDArray[Any]) -> NDArray[np.int64]:
    """Tune a method on `training`, and return its label for each of the other shots."""
    labels = int(training.labels.max()) + 1
    votes = np.zeros((len(values), labels))
    for first, second in itertools.combinations(range(labels), 2):
        margins = TUNERS[method](*pair(training, first, second)).margins(values)
        lean = np.where(margins > 0, 1, -1) + 0.1 / labels * np.tanh(margins / (margins.std() or 1))
        votes[:, second] += lean
        votes[:, first] -= lean
    return np.asarray(votes.argmax(axis=1))

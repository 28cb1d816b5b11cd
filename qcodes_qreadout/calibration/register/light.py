"""Each pixel's background, light and noise, given how much of each frame each site was lit."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from qcodes_qreadout._util.arrays import Array, Floats, Integers
from qcodes_qreadout.detection.register.pixels import Sensor

_SAMPLE = 60_000  # Readings from which the sensor's noise is chosen.
_DECISIVE = 8  # In nats: what the three numbers of a multiplying camera must gain.


class Light(NamedTuple):
    """In detector units. A pixel's variance is `noise` plus `slope` times the light in it."""

    dark: Floats  # (pixels,): the mean with every site dark.
    noise: Floats  # (pixels,)
    slope: float
    spots: list[Floats]  # For each site, in each of its pixels.
    least: Floats  # (pixels,): the least background that the shots can vouch for, in photons.


def fit_light(
    readings: Array, lit: Array, variance: Array, of_site: list[Integers], earlier: Light | None
) -> Light:
    """Regress each pixel on its sites, with the weights that an earlier fit gives.

    `readings` has the shape (pixels, frames, shots). `lit` and its `variance` have the
    shape (sites, frames, shots).
    """
    pixels, ends = len(readings), np.cumsum([len(own) for own in of_site])
    readings, lit, variance = (part.reshape(len(part), -1) for part in (readings, lit, variance))
    amounts, before = np.empty(ends[-1]), np.concatenate(earlier.spots) if earlier else None
    # For the noise, `sums` gathers each pixel's (1, light) times (1, light, squared residual).
    dark, least, sums = np.empty(pixels), np.empty(pixels), np.empty((pixels, 2, 3))
    for own, sites, entries in _in_groups(of_site, pixels, lit.shape[1]):
        values, rows, variances = readings[own], lit[sites], variance[sites]
        weights = np.ones_like(values)
        if earlier and before is not None:
            weights /= 1 + _summed(before[entries] * earlier.slope / earlier.noise[own, None], rows)
        total = weights.sum(axis=1, dtype=float)
        mean = np.einsum("pf,pf->p", weights, values, dtype=float) / total
        values = values - mean[:, None].astype(np.float32)
        weighted = rows * weights[:, None]
        centre = weighted.sum(axis=2, dtype=float) / total[:, None]
        scatter = weighted @ rows.mT - total[:, None, None] * centre[:, None] * centre[..., None]
        scatter += (variances @ weights[..., None] + 1e-3) * np.eye(sites.shape[1])
        fitted = np.linalg.solve(scatter, weighted @ values[..., None])[..., 0].clip(0)
        light, usual = _summed(fitted, rows), (fitted * centre).sum(axis=1)
        amounts[entries], dark[own], least[own] = fitted, mean - usual, 0.5 / total
        squares = (values - light + usual[:, None].astype(np.float32)) ** 2 + _summed(
            fitted**2, variances
        )
        weights **= 2
        terms = np.stack([np.ones_like(light), light, squares], axis=1)
        sums[own] = np.stack([weights, weights * light], axis=1) @ terms.mT
    spots = np.split(amounts, ends[:-1])

    # One slope for all pixels, and an intercept for each.
    means = sums[:, 0, 1:] / sums[:, 0, :1]
    within = sums[:, 1, 1:] - sums[:, 1, :1] * means
    usual = earlier.noise if earlier else np.maximum(means[:, 1], 1e-3 * means[:, 1].mean())
    spread, rise = (within / usual[:, np.newaxis] ** 2).sum(axis=0)
    brightest = max(max(spot.max() for spot in spots), 1e-30)
    # Noise that does not grow with the light is that of a large background.
    slope = max(
        rise / max(spread, 1e-300), 0.02 * np.median(means[:, 1]) / brightest, 1e-6 * brightest
    )
    noise = np.maximum(means[:, 1] - slope * means[:, 0], slope**2 * least)
    if not earlier:  # Unweighted, a small intercept is lost in the noise of the bright frames.
        noise = np.maximum(noise, 0.05 * means[:, 1])
    return Light(dark, noise, float(slope), [s.clip(1e-6 * brightest) for s in spots], least)


def _in_groups(of_site: list[Integers], pixels: int, frames: int) -> Iterator[tuple[Array, ...]]:
    """Yield small groups of pixels that each have the same number of sites.

    With each come its sites and its places in the joined `of_site`, both of shape (pixels, sites).
    """
    listed = np.concatenate(of_site)
    sites = np.repeat(range(len(of_site)), list(map(len, of_site)))
    counts, order = np.bincount(listed, minlength=pixels), np.argsort(listed, kind="stable")
    for count in np.unique(counts):
        alike = np.flatnonzero(counts == count)
        entries = order[np.cumsum(counts)[alike, None] - count + np.arange(count)]
        for part in np.array_split(
            np.arange(len(alike)), min(len(alike), 1 + len(alike) * frames // 40_000)
        ):
            yield alike[part], sites[entries[part]], entries[part]


def _summed(amounts: Array, rows: Array) -> Array:
    """Return the sum over sites of amounts (pixels, sites) times rows (pixels, sites, frames)."""
    return np.asarray(np.einsum("ps,psf->pf", amounts.astype(np.float32), rows))


class Multiplier(NamedTuple):
    """A multiplying camera, in detector units."""

    zero: float
    gain: float
    read_noise: float


def in_photons(
    light: Light, multiplier: Multiplier | None, limits: tuple[float, float]
) -> tuple[Sensor, Floats, Floats]:
    """Return the sensor, and each pixel's zero and background."""
    if multiplier is None:
        sensor, background = Sensor(light.slope, 0.0, *limits), light.noise / light.slope**2
    else:
        sensor = Sensor(multiplier.gain, multiplier.read_noise / multiplier.gain, *limits)
        background = (light.dark - multiplier.zero) / multiplier.gain
        # Where the pixels' zeros differ, the dark noise tells the background better than the mean.
        by_noise = (light.noise - multiplier.read_noise**2) / (2 * multiplier.gain**2)
        background = np.maximum(background.clip(by_noise / 2, 2 * by_noise), light.least)
    return sensor, light.dark - sensor.gain * background, background


def choose_sensor(
    readings: Array,
    lit: Array,
    of_site: list[Integers],
    light: Light,
    limits: tuple[float, float],
    rng: np.random.Generator,
) -> Multiplier | None:
    """Return a multiplying camera, if that tells a site's state from a single pixel better."""
    lit, rows = lit.reshape(len(lit), -1), readings.reshape(len(readings), -1)
    frames = rng.permutation(lit.shape[1])[: max(100, _SAMPLE // sum(map(len, of_site)))]
    lit, rows = lit[:, frames], rows[:, frames]
    total = np.zeros(rows.shape)  # The light of all sites in each pixel and frame.
    for own, spot, share in zip(of_site, light.spots, lit, strict=True):
        total[own] += np.outer(spot, share)
    # Each row below is one pixel of one site, scored in the frames in which that site is clear.
    chosen = rng.permutation(sum(map(len, of_site)))[: _SAMPLE // len(frames)]
    sites = np.repeat(range(len(of_site)), list(map(len, of_site)))[chosen]
    pixels, spot = np.concatenate(of_site)[chosen], np.concatenate(light.spots)[chosen, np.newaxis]
    values, others, truth = rows[pixels], total[pixels] - spot * lit[sites], lit[sites]
    clear, truth = np.abs(truth - 0.5) > 0.4, truth.round()
    ones = truth.sum(axis=1, keepdims=True)
    prior = np.log((ones + 0.5) / (len(frames) - ones + 0.5))

    def loss(multiplier: Multiplier | None) -> float:
        sensor, zero, background = in_photons(light, multiplier, limits)
        base = background[pixels, np.newaxis] + others / sensor.gain
        llr = sensor.log_ratios(sensor.terms(values, zero[pixels]), base, [spot / sensor.gain])[0]
        return float(np.logaddexp(0, (1 - 2 * truth) * (llr + prior)).sum(where=clear))

    # Most dark readings of a multiplying camera hold no photon, and show its zero and read noise.
    quiet = (rows - light.dark[:, np.newaxis])[total <= np.quantile(total, 0.3)]
    low, middle = np.quantile(quiet, [0.1, 0.45])
    gain = light.slope / 2  # Multiplication doubles the variance.
    zero, noise = np.median(light.dark) + middle, np.clip(middle - low, 0.01 * gain, gain)
    if gain < 3 * np.diff(np.unique(rows)).min(initial=np.inf):  # Counts, or single electrons.
        return None

    def moved(steps: Floats) -> Multiplier:
        factors = np.exp(steps[1:].clip(-3, 3))
        return Multiplier(float(zero + noise * steps[0]), gain * factors[0], noise * factors[1])

    start = np.vstack([np.zeros(3), np.diag([0.3, 0.1, 0.2])])
    options = {"initial_simplex": start, "maxfev": 60, "fatol": 0.3, "xatol": 1}
    best = minimize(
        lambda steps: loss(moved(steps)), start[0], method="Nelder-Mead", options=options
    )
    found = moved(best.x)
    return (
        found if best.fun < loss(None) - _DECISIVE and found.read_noise < found.gain / 2 else None
    )

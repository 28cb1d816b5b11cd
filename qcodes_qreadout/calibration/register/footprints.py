"""Where each site's light falls, and a first guess of which sites are lit in each shot."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from qcodes_qreadout._util.arrays import Array, Floats, Integers, Mask
from qcodes_qreadout.calibration.register.patterns import inverse_scatter, regression
from qcodes_qreadout.calibration.register.ranges import sane_range
from qcodes_qreadout.records import Frames

_SIGNIFICANT = 4.0  # Standard errors from which a pixel shows where a site is,
_LIKELY = 2.5  # and from which it is kept for a site that has been found.
_LEFT_OUT = 0.003  # The share of a site's information that its faint rim may hold.


class Footprints(NamedTuple):
    """Which pixels belong to which site."""

    pixels: Integers  # As indices into the readings.
    of_site: list[Integers]  # As indices into `pixels`.


def no_signal(name: str, labelled: bool) -> ValueError:
    """Return the error for a site whose two states look alike."""
    if labelled:
        return ValueError(
            f"{name} has no signal: no pixel at its site depends on its prepared state. Check its"
            " place, its column of prepared and its light, or leave it out."
        )
    return ValueError(
        f"{name} has no signal: its site shows no clear dark and bright level. Check its place, in"
        " the order of the array's axes, and that it is bright in some shots and dark in others."
        " Leave it out, or give prepared if it is only faint."
    )


def locate(records: Frames, states: Mask, names: Sequence[str]) -> Floats:
    """Return the pixel in which each prepared state shows most, shape (qubits, axes)."""
    shape, effects = records.values.shape[2:], regression(states, names).astype(np.float32)
    shifts, squares = np.zeros((len(names), math.prod(shape)), np.float32), 0.0
    step, centre = max(64, (1 << 22) // math.prod(records.values.shape[1:])), None
    for first in range(0, len(records), step):
        images = np.asarray(records.values[first : first + step]).mean(axis=1, dtype=np.float32)
        images = np.nan_to_num(images.reshape(len(images), -1), posinf=0, neginf=0)
        if centre is None:
            centre, limits = np.median(images, axis=0), sane_range(images.T)
        images = images.clip(*limits)
        shifts += effects[:, first : first + step] @ (images - centre)
        squares += ((images - centre) ** 2).sum(axis=0)
    errors = np.sqrt(np.outer((effects**2).sum(axis=1), squares / len(records)))
    clear = np.maximum(np.abs(shifts) - _SIGNIFICANT * errors, 0)
    for name in np.compress(~clear.any(axis=1), names):
        raise no_signal(name, True)
    return np.transpose(np.unravel_index(clear.argmax(axis=1), shape)).astype(float)


class Windows:
    """The pixels that are near enough to each site to be searched for its light."""

    def __init__(self, sites: Floats, shape: tuple[int, ...]) -> None:
        total = math.prod(shape)
        count = min(total, int(np.clip(12 * total / len(sites), 32, 1000)))
        grid = np.indices(shape).reshape(len(shape), -1).T
        distances, nearest = KDTree(grid).query(sites, range(1, count + 1))
        self.distances: Floats = distances
        """Shape (sites, count), rising along each row."""
        self.pixels, where = np.unique(nearest, return_inverse=True)
        """All that are in any window, as indices into a flattened frame."""
        self.of_site: Integers = where.reshape(nearest.shape)
        """Shape (sites, count), as indices into `pixels`."""
        self.spacings: Floats = KDTree(sites).query(sites, [2])[0][:, 0]
        """From each site to the next, in pixels."""


def guess_lit(images: Array, windows: Windows) -> Mask:
    """Split each site's shots by the light near it. `images` has the shape (pixels, shots)."""
    lit, shots = [], images.shape[1]
    below = np.arange(1, shots)
    for pixels, distances, spacing in zip(
        windows.of_site, windows.distances, windows.spacings, strict=True
    ):
        best, split = -1.0, np.zeros(shots, bool)
        for width in np.unique(np.minimum([0.5, 1, 2, 4], max(spacing, 0.5) / 3)):
            weights = np.exp(-0.5 * (distances**2 - distances[0] ** 2) / width**2)
            light = weights[weights > 0.02] @ images[pixels[weights > 0.02]]
            ordered = np.sort(light - light.mean())
            between = np.cumsum(ordered)[:-1] ** 2 / (below * (shots - below))  # Otsu's criterion.
            if (explained := between.max() / max(ordered @ ordered, 1e-30)) > best:
                best, split = explained, light - light.mean() > ordered[between.argmax()]
        lit.append(split)
    return np.array(lit)


def footprints(
    images: Array, states: Mask, windows: Windows, names: Sequence[str], labelled: bool
) -> tuple[Footprints, Mask]:
    """Return the pixels that each site's state moves, and whether its state 1 is the brighter.

    `images` has the shape (pixels, shots), and `states` (sites, shots).
    """
    centred = (states - states.mean(axis=1, keepdims=True)).astype(np.float32)
    scatter, shots = (centred @ centred.T).astype(float), images.shape[1]
    shifts, errors, variances = np.zeros((3, *windows.of_site.shape))
    inverses: dict[bytes, Floats] = {}
    for pixel, (sites, places) in enumerate(_by_pixel(windows.of_site, len(images))):
        if sites.tobytes() not in inverses:
            own = [names[site] for site in sites]
            inverses[sites.tobytes()] = inverse_scatter(scatter[np.ix_(sites, sites)], own)
        inverse, values = inverses[sites.tobytes()], images[pixel] - images[pixel].mean()
        products, total = centred[sites] @ values, float(values @ values)
        shift = inverse @ products
        variance = max(total - shift @ products, 1e-6 * total, 1e-30) / max(1, shots - len(sites))
        shifts[sites, places], variances[sites, places] = shift, variance
        errors[sites, places] = np.sqrt(variance * inverse.diagonal())

    kept, bright = [], (shifts * np.abs(shifts) / variances).sum(axis=1) > 0
    for site, name in enumerate(names):
        shift, error = shifts[site] * (1 if bright[site] else -1), errors[site]
        if not (shift > (_SIGNIFICANT + 1) * error).any() or not (labelled or bright[site]):
            raise no_signal(name, labelled)
        # Faint pixels that are not significant one by one may well be so together.
        information = np.cumsum((shift * np.abs(shift) - 1.5 * error**2) / variances[site])
        reach = np.argmax(information >= information.max() - _LEFT_OUT * abs(information.max()))
        disc = (windows.distances[site] <= windows.distances[site, reach]) & (shift > 0)
        kept.append(windows.of_site[site, disc | (shift > _LIKELY * error)])
    pixels = np.unique(np.concatenate(kept))
    return Footprints(pixels, [np.searchsorted(pixels, own) for own in kept]), bright


def _by_pixel(of_site: Integers, pixels: int) -> list[Integers]:
    """Return for each pixel the sites that list it, and its place in each list: (2, sites)."""
    sites, places = np.indices(of_site.shape).reshape(2, -1)
    listed = of_site.ravel()
    ends = np.cumsum(np.bincount(listed, minlength=pixels))[:-1]
    return np.split(np.array([sites, places])[:, np.argsort(listed, kind="stable")], ends, axis=1)

"""Each branch's log density in a form that hardware can compute, found by trying the law out."""

import math
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats
from qcodes_qreadout.export.fixed.trellis import CURE, Trellis
from qcodes_qreadout.signals.laws import Law

_EXACT = 1e-7  # The share of a density's size that may stay unexplained.


def most_counts(trellis: Trellis) -> int:
    """Return a count that a step exceeds less than once in 1e9 times."""
    mean = max(float(law.means.max()) * law.span.dt for law in trellis.laws)
    return math.ceil(mean + 6.2 * math.sqrt(mean) + 6)


def _by_edge(trellis: Trellis, found: list[Floats], densities: bool) -> Floats:
    """Pick each edge's entry from the last axis of its law's array."""
    picked = []
    for edge, index in trellis.edges.items():
        branch = trellis.laws[edge.chain].wiring.branches[index]
        picked.append(found[edge.chain][..., branch.density if densities else index])
    return np.stack(picked, axis=-1)


def log_chances(trellis: Trellis) -> Floats:
    """Return the log of each edge's chance, shape (rows, edges)."""
    return _by_edge(trellis, [law.log_chances[0] for law in trellis.laws], False)


def listed(trellis: Trellis, symbols: int) -> Floats:
    """Return the log of each edge's chance with each count, shape (rows, symbols, edges)."""
    if any(law.memory for law in trellis.laws):
        raise ValueError(f"The fixed-point filter cannot carry counts with a memory. {CURE}")
    rows = np.arange(trellis.rows)
    counts = np.repeat(np.arange(symbols, dtype=float)[:, np.newaxis], len(rows), axis=1)
    found = [law.log_densities(counts, 0, rows) for law in trellis.laws]
    return np.asarray((_by_edge(trellis, found, True) + log_chances(trellis)).swapaxes(0, 1))


class Expansion(NamedTuple):
    """Each edge's log density less the first's, as `value + slopes @ z + curvature * energy`.

    `z` holds the latest steps less `centre`, the newest first and I before Q, in signal units.
    The *energy* is `|whitening @ z|²`. It matters where the noise depends on the state.
    """

    centre: Floats  # (rows, inputs)
    values: Floats  # (rows, edges)
    slopes: Floats  # (rows, edges, inputs)
    curvatures: Floats  # (rows, edges)
    whitening: Floats  # (rows, parts, inputs)
    reach: float  # The largest size, in nats, that noiseless steps give.

    def same(self, one: int, other: int) -> bool:
        """Return whether two edges have the same density."""
        return all(
            np.abs(part[:, one] - part[:, other]).max() <= _EXACT * (np.abs(part).max() + least)
            for part, least in ((self.values, 1), (self.slopes, 0), (self.curvatures, 1))
        )


def _parts(values: Array, iq: bool) -> Floats:
    """Return values with I and Q side by side on their last axis."""
    return np.ascontiguousarray(values, complex).view(float) if iq else values.real


def _tried(law: Law, centre: Array, points: Array) -> Floats:
    """Return the log densities where the latest steps are `centre + point`, the newest first.

    Shapes: `centre` (rows,), `points` (points, taps), the result (points, rows, densities).
    """
    taps, rows = points.shape[1], np.arange(len(centre))
    times, found = np.arange(-law.memory, len(rows)), []
    for phase in range(taps):  # Every row of one phase has a past of its own.
        lags = (phase - times) % taps
        signal = centre.take(times + lags, mode="clip") + points[:, lags]
        found.append(law.log_densities(signal.copy(), 0, rows)[:, phase::taps])
    order = np.argsort(np.argsort(rows % taps, kind="stable"))
    return np.concatenate(found, axis=1)[:, order]


def expanded(trellis: Trellis, taps: int, unit: float) -> Expansion:
    """Return the densities of traces in terms of so many steps. `unit` is a typical signal."""
    iq = trellis.laws[0].span.iq
    means = np.concatenate([law.means[0] for law in trellis.laws])
    centre, inputs = means.mean(axis=0), taps * (1 + iq)
    unit = float(np.abs(means - centre).max()) or unit
    first, second = np.triu_indices(inputs)

    def tried(points: Array) -> Floats:
        return _by_edge(trellis, [_tried(law, centre, points) for law in trellis.laws], True)

    # Fit a quadratic to the densities at random points. It must be exact.
    z = np.random.default_rng(0).normal(size=(2 * (len(first) + inputs) + 8, inputs))
    logs = tried(unit * (z.view(complex) if iq else z))
    terms = np.column_stack([np.ones(len(z)), z, z[:, first] * z[:, second]])
    fitted = np.tensordot(np.linalg.pinv(terms), logs, 1)
    noise = _EXACT * 1e-3 * np.abs(logs).max()
    fitted[np.abs(fitted) < noise * 1e-2] = 0
    misfit = np.abs(np.tensordot(terms, fitted, 1) - logs).max()
    squares = np.zeros((*logs.shape[1:], inputs, inputs))
    squares[..., first, second] = np.moveaxis(fitted[1 + inputs :], 0, -1)
    squares = (squares + squares.swapaxes(2, 3)) / 2
    # The first edge's square is the energy. Every other may differ from it only by a factor.
    sizes, axes = np.linalg.eigh(np.nan_to_num(-squares[:, 0]))
    whitening = (axes * np.sqrt(sizes.clip(0))[:, np.newaxis]).swapaxes(1, 2)[:, -1 - iq :]
    energy = (whitening.swapaxes(1, 2) @ whitening)[:, np.newaxis]
    squares = squares - squares[:, :1]
    curvatures = (squares * energy).sum(axis=(2, 3)) / (energy**2).sum(axis=(2, 3))
    rest = np.abs(squares - curvatures[..., np.newaxis, np.newaxis] * energy).max()
    if not max(misfit, rest) <= noise:
        raise ValueError(
            "The fixed-point filter needs Gaussian noise with the same memory and ellipse under"
            f" every hypothesis. {CURE}"
        )
    curvatures[np.abs(curvatures) < _EXACT] = 0
    fitted = fitted - fitted[..., :1]
    values, slopes = fitted[0], np.moveaxis(fitted[1 : 1 + inputs], 0, -1) / unit
    # The reach: evaluate the densities at each state's noiseless signal.
    pasts = means.take(np.arange(len(centre))[:, np.newaxis] - np.arange(taps), 1, mode="clip")
    steady = _parts(pasts - centre[:, np.newaxis], iq)[..., np.newaxis]
    energies = ((whitening / unit @ steady) ** 2).sum(axis=2)
    reach = np.abs(values + (slopes @ steady)[..., 0] + curvatures * energies).max()
    centres = _parts(np.repeat(centre[:, np.newaxis], taps, axis=1), iq)
    return Expansion(centres, values, slopes, curvatures, whitening / unit, float(reach))

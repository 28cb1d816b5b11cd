"""A Gaussian signal's law, in three stages: its states, a mixture of normal densities, a table."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats
from qcodes_qreadout._util.curve import averages
from qcodes_qreadout.kernels.matrices.computed import ComputedSteps, Formula
from qcodes_qreadout.kernels.matrices.steps import Branch, Wiring, at_pairs
from qcodes_qreadout.signals.base import Jumps
from qcodes_qreadout.signals.gaussian.noise import WHITE, NoiseModel, predictors, rounded, whitened
from qcodes_qreadout.signals.laws import FormulaLaw, Hidden, Law, Span

if TYPE_CHECKING:
    from qcodes_qreadout.signals.gaussian.signal import Gaussian


class States(NamedTuple):
    """The hidden states over a span that starts early enough to give each sample its past."""

    span: Span
    noise: NoiseModel
    hidden: Hidden
    levels: Array  # (nodes, hidden, times)
    variances: Floats  # (hidden, times), of an innovation in each quadrature.
    looks: list[Hashable]  # (hidden,): equal for states with the same level and variance.
    pairs: list[tuple[int, int]]  # The possible steps, as (from, to).
    log_chances: Floats  # (pairs, times)
    centred: bool = True  # As in `Law`.


class Mixture(NamedTuple):
    """Branches between those states, each of which gives the innovation a normal density."""

    states: States
    branches: list[Branch]
    log_chances: Floats  # (branches, times)
    centres: Array  # (nodes, densities, times)
    variances: Floats  # (densities, times)


def _offsets(noise: NoiseModel) -> list[Any]:
    total = sum(weight for _, weight in noise.offsets)
    return [(offset, weight) for offset, weight in noise.offsets if weight / total > 0] or [
        (0.0, 1.0)
    ]


def levels_and_variances(signal: "Gaussian", span: Span) -> tuple[Array, Floats]:
    """Return what `States` holds under these names."""
    noise, edges = signal.noise or WHITE, span.edges
    offsets = np.array([offset for offset, _ in _offsets(noise)], complex if span.iq else float)
    factors = predictors(noise.memory)[1].take(np.arange(span.first, span.last), mode="clip")
    levels = averages(signal.levels, edges) + offsets[:, np.newaxis, np.newaxis]
    return levels, averages(signal.noise_powers, edges) * factors / span.dt


def states(signal: "Gaussian", jumps: Jumps, span: Span) -> States:
    """Return the signal's own states, at each offset."""
    noise, pairs = signal.noise or WHITE, jumps.pairs()
    span = span._replace(first=max(0, span.first - signal.lead))
    hidden = Hidden.plain(signal.states, [weight for _, weight in _offsets(noise)])
    looks: list[Hashable] = list(zip(signal.levels, signal.noise_powers, strict=True))
    chances = at_pairs(jumps.log_steps(span), pairs).T
    return States(span, noise, hidden, *levels_and_variances(signal, span), looks, pairs, chances)


def mixture(states: States) -> Mixture:
    """Return a branch for each pair of states, as `NoiseModel` defines them."""
    noise, looks = states.noise, states.looks
    found: dict[Hashable, int] = {}  # Branches that look alike share a density, to compute it once.
    branches = [
        Branch(i, j, found.setdefault((looks[i if noise.kick else j], looks[j]), len(found)))
        for i, j in states.pairs
    ]
    sources, targets, _ = np.array(list({b.density: b for b in branches}.values())).T
    centres = whitened(states.levels, noise, states.span.first)[:, targets]
    if noise.kick:
        steps = states.levels[:, targets, :-1] - states.levels[:, sources, :-1]
        centres[..., 1:] += noise.kick * rounded(steps, noise)
    return Mixture(states, branches, states.log_chances, centres, states.variances[targets])


def log_peaks(variances: Floats, noise: NoiseModel, iq: bool) -> Floats:
    """Return the log of each normal density at its centre."""
    return np.asarray(
        math.log1p(-(abs(noise.ellipse) ** 2)) - (1 + iq) / 2 * np.log(2 * np.pi * variances)
    )


@dataclass(frozen=True)
class Whitening:
    """The start of a formula: from the latest samples to the innovation, in round coordinates."""

    parts: int
    memory: int
    ellipse: bool

    @staticmethod
    def columns(states: States) -> list[Any]:
        """Return the columns that `innovation` reads, each a number or of shape (times,)."""
        noise, squeeze = states.noise, complex(states.noise.ellipse)
        rows = predictors(noise.memory)[0][np.arange(*states.span[:2]).clip(max=len(noise.memory))]
        return [*-rows.T, *([1 + squeeze.real, squeeze.imag, 1 - squeeze.real] if squeeze else [])]

    def innovation(
        self, row: Sequence[Any], samples: Sequence[Sequence[Any]]
    ) -> tuple[list[Any], Any]:
        """Return the innovation's parts, and an iterator over the columns that are left."""
        columns, parts = iter(row), list(samples[0])
        for earlier, weight in zip(samples[1:], columns, strict=False):
            parts = [part + weight * past for part, past in zip(parts, earlier, strict=True)]
        if self.ellipse:
            (x, y), along, across, other = parts, next(columns), next(columns), next(columns)
            parts = [along * x + across * y, across * x + other * y]
        return parts, columns


@dataclass(frozen=True)
class _Normal(Whitening):
    """Normal densities, each relative to the first, as in Eq. (3.19) of the paper."""

    densities: int
    uneven: bool  # Whether their variances differ.

    def __call__(
        self, row: Sequence[Any], samples: Sequence[Sequence[Any]]
    ) -> tuple[Any, list[Any]]:
        innovation, columns = self.innovation(row, samples)
        deviation = [part - next(columns) for part in innovation]
        square = sum(part * part for part in deviation)
        shared, logs = next(columns) + next(columns) * square, [0.0]
        for _ in range(self.densities - 1):
            log = next(columns)
            for term in deviation + [square] * self.uneven:
                log = log + next(columns) * term
            logs.append(log)
        return shared, logs


def parts_of(values: Array, iq: bool) -> list[Array]:
    """Return the real part, and for IQ the imaginary one."""
    return [values.real, values.imag][: 1 + iq]


def law(mixture: Mixture, span: Span) -> Law:
    """Return the mixture's law for the samples of `span`."""
    noise, centres, variances = mixture.states.noise, mixture.centres, mixture.variances
    peaks, curvatures = log_peaks(variances, noise, span.iq), 0.5 / variances
    uneven = bool((variances != variances[0]).any())
    columns = [*parts_of(centres[:, 0], span.iq), peaks[0], -curvatures[0]]
    for n in range(1, len(variances)):
        shift = centres[:, n] - centres[:, 0]
        columns.append(peaks[n] - peaks[0] - curvatures[n] * np.abs(shift) ** 2)
        columns += (
            parts_of(2 * curvatures[n] * shift, span.iq) + [curvatures[0] - curvatures[n]] * uneven
        )
    formula = _Normal(1 + span.iq, len(noise.memory), bool(noise.ellipse), len(variances), uneven)
    return tabulated(mixture, formula, columns, span)


def tabulated(mixture: Mixture, formula: Formula, columns: list[Any], span: Span) -> Law:
    """Return the law of a formula that reads `Whitening`'s columns and then these."""
    states = mixture.states
    columns, kept = Whitening.columns(states) + columns, slice(span.first - states.span.first, None)
    table = np.empty((len(columns), len(states.levels), states.levels.shape[2]))
    for own, column in zip(table, columns, strict=True):
        own[:] = column
    wiring = Wiring(states.levels.shape[1], tuple(mixture.branches))
    rows, chances = table.transpose(1, 2, 0)[:, kept], mixture.log_chances.T[kept]
    steps = ComputedSteps(wiring, formula, rows, chances, states.levels[0, :, -1])
    return FormulaLaw(
        span, states.hidden, states.levels[..., kept], steps, states.centred and not span.split_step
    )

"""Samples that tell little or nothing: spikes, and samples on a digitizer's rails."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout.kernels.matrices.steps import Branch
from qcodes_qreadout.signals.gaussian import density
from qcodes_qreadout.signals.gaussian.density import Mixture, Whitening, parts_of
from qcodes_qreadout.signals.laws import Law, Span


@dataclass(frozen=True)
class Outliers:
    """With some `chance` a sample is a spike, which says nothing about the state.

    Its density is that of a value spread evenly over `±reach` in each quadrature, however far off
    it lies.
    """

    chance: float
    reach: float

    def __post_init__(self) -> None:
        chance, reach = checks.finite(self.chance, "chance"), checks.finite(self.reach, "reach")
        if not (0 < chance < 1 and reach > 0):
            raise ValueError(f"Outliers need a chance within (0, 1) and a reach above 0: {self}.")
        vars(self).update(chance=chance, reach=reach)


@dataclass(frozen=True)
class Rails:
    """The least and the largest value of each quadrature. What lies beyond reads as the rail.

    A sample within `width` of a rail is on it.
    """

    low: float | complex
    high: float | complex
    width: float

    def __post_init__(self) -> None:
        low, high = (checks.finite_complex(rail, "A rail") for rail in (self.low, self.high))
        width = checks.finite(self.width, "width")
        if not 0 < 2 * width < min(parts_of(np.array(high - low), isinstance(low, complex))):
            raise ValueError(f"Rails need a width above 0, and high well above low: {self}.")
        vars(self).update(low=low, high=high, width=width)

    def moved(self, gain: float, offset: complex) -> "Rails":
        """Return the rails of `gain * signal + offset`."""
        ends = (self.low, self.high) if gain > 0 else (self.high, self.low)
        return Rails(gain * ends[0] + offset, gain * ends[1] + offset, abs(gain) * self.width)


@dataclass(frozen=True)
class _Bounded(Whitening):
    """Normal densities in full, so that a flat one can stand beside them as the last."""

    densities: int
    rails: bool
    flat: bool

    def __call__(
        self, row: Sequence[Any], samples: Sequence[Sequence[Any]]
    ) -> tuple[Any, list[Any]]:
        innovation, columns = self.innovation(row, samples)
        shared = next(columns) + 0.0 * sum(innovation)
        beyond = [(y < next(columns), y > next(columns)) for y in innovation if self.rails]
        logs = []
        for _ in range(self.densities):
            peak, curvature, log = next(columns), next(columns), 0
            for n, y in enumerate(innovation):
                deviation = y - next(columns)
                own = peak - curvature * deviation * deviation
                for side in beyond[n] if self.rails else ():
                    own = np.where(side, next(columns), own)
                log = log + own
            logs.append(log)
        return shared, logs + [0.0] * self.flat


def law(mixture: Mixture, outliers: Outliers | None, rails: Rails | None, span: Span) -> Law:
    """Return the law of a mixture whose samples may be spikes, or be clipped."""
    from scipy.special import log_ndtr

    noise, parts = mixture.states.noise, 1 + span.iq
    peaks = density.log_peaks(mixture.variances, noise, span.iq) / parts
    columns: list[Any] = [parts * peaks[0]]
    ends = [] if rails is None else parts_of(np.array([rails.low, rails.high]), span.iq)
    ends = [end + np.array([1, -1]) * rails.width for end in ends if rails]
    columns += [rail for end in ends for rail in end]
    for n, variance in enumerate(mixture.variances):
        columns += [peaks[n] - peaks[0], 0.5 / variance]
        for part, centre in enumerate(parts_of(mixture.centres[:, n], span.iq)):
            columns.append(centre)
            if rails:
                gaps = ends[part][0] - centre, centre - ends[part][1]
                tails = (log_ndtr(gap / np.sqrt(variance)) for gap in gaps)
                columns += [tail - math.log(rails.width) - peaks[0] for tail in tails]
    count = len(peaks)
    if outliers:
        # The flat density's height goes with its chance, which leaves the kernel nothing to do.
        steps: dict[Branch, Any] = {}
        for (i, j, _), log in zip(mixture.branches, mixture.log_chances, strict=True):
            steps[Branch(i, j, count)] = np.logaddexp(steps.get(Branch(i, j, count), -np.inf), log)
        height = math.log(outliers.chance) - parts * (math.log(2 * outliers.reach) + peaks[0])
        chances = mixture.log_chances + math.log1p(-outliers.chance), height + list(steps.values())
        mixture = mixture._replace(
            branches=[*mixture.branches, *steps], log_chances=np.concatenate(chances)
        )
    shape = parts, len(noise.memory), bool(noise.ellipse), count, bool(rails), bool(outliers)
    return density.tabulated(mixture, _Bounded(*shape), columns, span)

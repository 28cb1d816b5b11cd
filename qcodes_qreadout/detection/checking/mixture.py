"""How a bank's shots are distributed, in blocks: a few templates for each hypothesis, under noise.

A *template* is a shot without its noise, such as one that stays in state 1, or one that decays
halfway through. Photons are Poisson about a template. Voltages have Student's distribution, which
is nearly Gaussian but lets no wild shot decide an average.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from qcodes_qreadout._util.arrays import Floats, Integers

FREEDOM = 30
"""The degrees of freedom of Student's distribution: so many that only far tails are raised."""


class Move(NamedTuple):
    """The signal becomes `gain * signal + offset`. These are the arguments of `Signal.moved`."""

    gain: complex = 1.0
    offset: complex = 0.0  # In signal units, or for photons in 1/s.
    noise: float = 1.0  # The factor on the standard deviation of voltages.


UNMOVED = Move()


@dataclass(frozen=True, eq=False)
class Mixture:
    """The distribution of shots in blocks of `step` s. The fields' names are keys of a bank's file.

    A shot has one *number* for each block, or two for IQ: its mean signal, or its photons.
    """

    step: float
    iq: bool
    templates: Floats  # (templates, numbers)
    weights: Floats  # (templates,): each one's share of its hypothesis.
    variances: Floats  # (templates,): after the whitener, or for photons over Poisson's.
    owners: Integers  # (templates,): each one's hypothesis, in rising order.
    outcomes: Integers  # (hypotheses,): each one's outcome.
    whitener: Floats | None  # (numbers, numbers): `values @ whitener` has white noise.
    scatter: float = 1.0  # The variance between shots of `Assignment.excess`.
    worst: float = 0.0  # The largest of `Assignment.misfits` in the shots that it was fitted to.
    shots: float = math.inf  # How many measured shots of each outcome it rests on.

    @property
    def photons(self) -> bool:
        """Whether the blocks are counts."""
        return self.whitener is None

    @property
    def blocks(self) -> int:
        """How many blocks a shot has."""
        return int(self.templates.shape[1] // (1 + self.iq))

    @cached_property
    def members(self) -> Floats:
        """1 where a template belongs to a hypothesis, shape (hypotheses, templates)."""
        return np.asarray(np.arange(len(self.outcomes))[:, np.newaxis] == self.owners, float)

    @cached_property
    def means(self) -> Floats:
        """Each hypothesis's mean, shape (hypotheses, numbers)."""
        return (self.members * self.weights) @ self.templates

    @cached_property
    def contrast(self) -> float:
        """About the largest distance between two templates, in the signal's units.

        Where they all but coincide, a distance from the size of the noise stands in.
        """
        far = self.templates[np.linalg.norm(self.templates - self.means[0], axis=1).argmax()]
        distance = float(np.linalg.norm(self.templates - far, axis=1).max())
        if self.whitener is None:
            return distance or math.sqrt(far.sum() + 1)
        return max(distance, 0.1 / float(np.linalg.norm(self.whitener, 2)))

    def white(self, values: Floats) -> Floats:
        """Return values in coordinates in which the noise is white."""
        return values if self.whitener is None else values @ self.whitener

    def shifted(self, values: Floats, gain: complex, offset: complex) -> Floats:
        """Return `gain * values + offset`, with the offset of photons in 1/s."""
        if self.iq:
            return np.asarray(gain * values.view(complex) + offset).view(float)
        return gain.real * values + offset.real * (self.step if self.photons else 1)

    @cached_property
    def slopes(self) -> Floats:
        """The templates' derivatives by each real part of the gain, and then of the offset.

        Shape (2, templates, numbers), or (4, templates, numbers) for IQ.
        """
        parts = (1.0, 1j) if self.iq else (1.0,)
        moves = [(part, 0.0) for part in parts] + [(0.0, part) for part in parts]
        return np.array([self.shifted(self.templates, *move) for move in moves])

    def moved(self, move: Move) -> Self:
        """Return the mixture of the signal that `Signal.moved` gives."""
        templates, whitener = self.shifted(self.templates, move.gain, move.offset), self.whitener
        if whitener is None:
            return replace(self, templates=np.maximum(templates, 0))
        if self.iq and move.gain:
            turned = self.shifted(whitener.T.copy(), move.gain / abs(move.gain), 0.0)
            whitener = turned.T
        return replace(self, templates=templates, whitener=whitener / move.noise)

    def centred(self, values: Floats) -> Floats:
        """Return shots in white coordinates, counted from the first template.

        That origin keeps a large common level from swamping the squared distances.
        """
        return self.white(values - self.templates[0])

    @cached_property
    def centred_templates(self) -> Floats:
        """The templates as `centred` gives them."""
        return self.centred(self.templates)

    @cached_property
    def expected(self) -> Floats:
        """The mean of `squared_distances` over each template's own shots, shape (templates,)."""
        if self.whitener is None:
            return np.asarray(self.variances * (1 - 1 / (self.templates + 1)).sum(axis=1) + 1e-12)
        return np.full(len(self.templates), float(len(self.whitener)))

    @cached_property
    def _quadratic(self) -> Floats:
        """What each template multiplies (x, |x|², 1) by, for its squared distance from x."""
        means = self.centred_templates
        terms = np.column_stack([-2 * means, np.ones(len(means)), (means**2).sum(axis=1)])
        return np.asarray(terms / self.variances[:, np.newaxis])

    def squared_distances(self, centred: Floats) -> Floats:
        """Return them from `centred` shots to each template over the noise's variance, in the
        shape (templates, rows). For photons, one is added to each block's variance.
        """
        if self.whitener is None:
            means, inverse = self.centred_templates, 1 / (self.templates + 1)
            squares = inverse @ (centred**2).T - 2 * means * inverse @ centred.T
            return np.asarray(squares + (means**2 * inverse).sum(axis=1, keepdims=True))
        powers = np.ones((centred.shape[1] + 2, len(centred)))
        powers[:-2] = centred.T
        powers[-2] = (powers[:-2] ** 2).sum(axis=0)
        return np.asarray(np.abs(self._quadratic @ powers))  # Rounding may go below zero.

    @cached_property
    def _log_factors(self) -> Floats:
        """The part of `log_likelihoods` that no shot changes, shape (templates, 1)."""
        logs = np.log(self.weights)
        if self.whitener is None:
            return np.asarray(logs - self.templates.sum(axis=1))[:, np.newaxis]
        widths = len(self.whitener) / 2 * np.log(self.variances)
        return np.asarray(logs - widths + np.linalg.slogdet(self.whitener)[1])[:, np.newaxis]

    def log_likelihoods(self, values: Floats, squares: Floats, gaussian: bool = False) -> Floats:
        """Return the log of each template's weight and density, shape (templates, rows).

        `squares` are the values' `squared_distances`. A constant is left out.
        """
        if self.whitener is None:
            return np.asarray(np.log(self.templates + 1e-9) @ values.T + self._log_factors)
        if gaussian:
            return self._log_factors - squares / 2
        return self._log_factors - (FREEDOM + len(self.whitener)) / 2 * np.log(FREEDOM + squares)

"""Whether shots differ from a mixture beyond chance, whatever the share of each hypothesis.

Each test is a sum over shots of a term whose mean is zero if the mixture holds. Its variance is
taken from both the mixture and the shots, so neither a small batch nor a heavy tail can fool it.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Floats, Integers
from qcodes_qreadout.detection.checking.assignment import Assignment
from qcodes_qreadout.detection.checking.mixture import Mixture

BEYOND_CHANCE = 4.7  # Standard deviations that one of some fifty tests passes in 1 batch of 10,000.
_GROUPS = 4  # Each group of outcomes has its own tests. Outcomes beyond so many share groups.
_WILD = 100  # The misfit of a shot that is ten standard deviations off in each number.


class Departures(NamedTuple):
    """The largest departure of each sort from the mixture, in standard deviations."""

    levels: float  # Along a change of gain or offset.
    noise: float
    shapes: Floats  # (hypotheses,): in the mean of any one block.
    wild: bool  # Whether most shots lie far from every template, which blunts the other tests.

    @property
    def largest(self) -> float:
        """The largest of them all."""
        return np.inf if self.wild else max(self.levels, self.noise, *self.shapes.tolist())


class _Tests(NamedTuple):
    """What the tests need of a mixture, in the coordinates of `Mixture.centred`."""

    group_of: Integers  # (hypotheses,)
    groups: Floats  # (groups, templates): 1 where a template belongs.
    slopes: Floats  # (slopes * templates, numbers): `Mixture.slopes` over the noise's variance.
    origins: Floats  # (slopes * templates, 1): where each template lies along its slope.
    means: Floats  # (groups * numbers, templates): the mean of each one's hypothesis.
    variances: Floats  # (tests, templates): of each test's term, in a shot of that template.


@lru_cache(maxsize=8)
def _tests(mixture: Mixture) -> _Tests:
    group_of, templates = mixture.outcomes % _GROUPS, mixture.centred_templates
    groups = np.eye(group_of.max() + 1)[:, group_of[mixture.owners]]
    noise, slopes = mixture.variances[:, np.newaxis], mixture.white(mixture.slopes)
    if mixture.photons:  # A little is added, lest one photon in a dark block count without limit.
        noise = noise * mixture.templates
        slopes = slopes / (mixture.templates + 0.01 * mixture.templates.mean() + 1e-9)
    else:
        slopes = slopes / noise
    means = mixture.centred(mixture.means)[mixture.owners]
    variances = [
        (slopes**2 * noise).sum(axis=2)[:, np.newaxis] * groups,
        groups[:, np.newaxis] * (noise + (templates - means) ** 2).T,
        np.full(len(templates), mixture.scatter),
    ]
    return _Tests(
        group_of,
        groups,
        slopes.reshape(-1, templates.shape[1]),
        (slopes * templates).sum(axis=2).reshape(-1, 1),
        (groups[:, np.newaxis] * means.T).reshape(-1, len(templates)),
        np.vstack([own.reshape(-1, len(templates)) for own in variances]),
    )


def departures(assigned: Assignment) -> Departures:
    """Test shots against the mixture to which they were assigned."""
    mixture, counts, shots = assigned.mixture, assigned.rows.counts, assigned.rows.shots
    tests, values, rows = _tests(mixture), assigned.centred.T.copy(), len(counts)

    # Each row's terms: its residual along each slope, its residual in each block, and its noise.
    along = (tests.slopes @ values - tests.origins).reshape(-1, *assigned.influence.shape)
    along *= assigned.influence
    levels = (tests.groups @ along).reshape(-1, rows)
    shapes = ((tests.groups @ assigned.posterior)[:, np.newaxis] * values).reshape(-1, rows)
    shapes -= tests.means @ assigned.posterior
    terms = np.concatenate([levels, shapes, assigned.excess[np.newaxis]])

    totals, squares = terms @ counts, terms**2 @ counts
    modelled = tests.variances @ assigned.occupations
    variances = np.maximum(squares - totals**2 / shots, (squares + 2 * modelled) / 3)
    variances *= 1 + shots / mixture.shots  # A mixture from measured shots is uncertain too.
    sigmas = np.abs(totals) / np.sqrt(variances + 1e-300)
    return Departures(
        max(sigmas[: len(levels)].tolist()),
        float(sigmas[-1]),
        sigmas[len(levels) : -1].reshape(len(tests.groups), -1).max(axis=1)[tests.group_of],
        bool((assigned.misfits > max(_WILD, 4 * mixture.worst)) @ counts > shots / 2),
    )

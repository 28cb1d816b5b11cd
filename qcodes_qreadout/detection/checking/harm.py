"""Whether a difference between a batch and a mixture matters."""

from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout.detection.checking.assignment import Assignment
from qcodes_qreadout.detection.checking.mixture import Mixture
from qcodes_qreadout.detection.checking.moves import GAIN, NEITHER, Finding
from qcodes_qreadout.detection.checking.significance import BEYOND_CHANCE, departures

# The limits of harm, which docs/drift.md states.
_WORSE = 0.35  # The share by which the error may grow.
_POPULATION = 0.03  # How far a population may be pulled.
_GAIN = 0.22  # How far LLRs may be scaled by the gain.
_NOISE = 0.5, 1.5  # The range of the noise's standard deviation, over the bank's.
_ROUGH_NOISE = 1.35  # Up to this ratio, real noise may differ from a model's without any fault.
_SHAPE = 0.2  # How far an outcome's mean may be off, as a share of the contrast.
NO_SIGNAL = 0.2
"""A gain below which the signal counts as lost."""
NEGLIGIBLE_ERROR = 2e-4
"""By how much an error rate may grow in any case."""

_NOTICEABLE = 0.06  # Shots that have moved less, as a share of the contrast, say little of others.
_FEW = 0.04  # A smaller share of a batch may be strays from any outcome.
_DRAWS = 6000  # Shots on which errors are compared.


class Harm(NamedTuple):
    """Which differences are too large to ignore."""

    moved: bool = False  # The gain or the offset.
    noise: bool = False
    shape: bool = False  # What no gain and offset explain.


class Noise(NamedTuple):
    """A batch's noise, after the best move."""

    ratio: float  # Its standard deviation over the mixture's.
    differs: bool  # Whether that is beyond chance.

    @property
    def factor(self) -> float:
        """By what to multiply the bank's noise."""
        return self.ratio if self.differs else 1.0


def noise_of(finding: Finding) -> Noise:
    """Measure the noise that the best fit leaves."""
    assigned, size = finding.best.assigned, finding.best.move.noise
    ratio = size * assigned.noise_ratio
    if (whitener := assigned.mixture.whitener) is not None:  # Test the noise that it had at first.
        assigned = Assignment(replace(assigned.mixture, whitener=whitener * size), assigned.rows)
    found = departures(assigned)
    return Noise(ratio, found.wild or found.noise > BEYOND_CHANCE)


def _distortions(assigned: Assignment) -> Floats:
    """Return how far each hypothesis's shots lie from its mean, shape (hypotheses, numbers).

    It is zero where that may be chance.
    """
    mixture, (values, counts) = assigned.mixture, assigned.rows
    owned = mixture.members @ assigned.posterior * counts
    real = (departures(assigned).shapes > BEYOND_CHANCE) & (assigned.shares > _FEW)
    means = owned @ values / (owned.sum(axis=1, keepdims=True) + 1e-300)
    return np.where(real[:, np.newaxis], means - mixture.means, 0)


def harm(
    mixture: Mixture, finding: Finding, simulated: bool = False, strictness: float = 1.0
) -> Harm:
    """Hold what was found to the limits, and if it is within them, see what it does to the error.

    A mixture that is only `simulated` has the noise roughly. `strictness` divides the limits.
    """
    free, move, assigned = finding.best
    (ratio, noisy), distortions = noise_of(finding), _distortions(assigned)
    noisy &= not (simulated and 1 < ratio < _ROUGH_NOISE)
    distorted, templates = bool(distortions.any()), assigned.mixture.templates
    # Shots at a level of zero stay put under any gain, so then the gain means nothing.
    travelled = ((templates - mixture.templates) ** 2).sum(axis=1) @ assigned.occupations
    noticeable = travelled > assigned.rows.shots * (_NOTICEABLE * mixture.contrast) ** 2
    scaled = max(abs(move.gain) - 1, 1 - move.gain.real) * strictness > _GAIN
    lost = free == GAIN and abs(move.gain) < NO_SIGNAL
    pulled = np.bincount(mixture.outcomes, assigned.shares - finding.unmoved.assigned.shares)
    distortion = float(np.linalg.norm(distortions, axis=1).max())
    found = Harm(
        bool((noticeable and scaled) or lost or np.abs(pulled).max() * strictness > _POPULATION),
        noisy and not _NOISE[0] < ratio**strictness < _NOISE[1],
        distortion * strictness > _SHAPE * mixture.contrast * abs(move.gain),
    )
    if any(found) or not (free != NEITHER or noisy or distorted):
        return found

    # The error counts for this batch, and if the move is sure, for an even one too.
    trial = _trial(mixture)
    common = np.bincount(mixture.outcomes, assigned.shares)[mixture.outcomes] > _FEW
    shares = (
        np.array([assigned.shares * common] + ([trial.even] if noticeable else [])) * strictness
    )
    if not trial.errs_more(shares, templates + distortions[mixture.owners], ratio if noisy else 1):
        return found
    if not (noisy or distorted) or (free != NEITHER and trial.errs_more(shares, templates, 1.0)):
        return Harm(moved=True)
    return Harm(noise=not distorted, shape=distorted)


class _Trial:
    """Shots drawn from a mixture, to be changed and then decided by it."""

    def __init__(self, mixture: Mixture) -> None:
        self._mixture, rng = mixture, np.random.default_rng(0)
        alike = np.bincount(mixture.outcomes)
        self.even: Floats = 1 / len(alike) / alike[mixture.outcomes]
        """Shares of the hypotheses under which all outcomes are equally likely."""
        marks = (np.arange(_DRAWS) + 0.5) / _DRAWS * mixture.weights.sum()
        self._chosen = np.searchsorted(mixture.weights.cumsum(), marks)
        self._means = mixture.templates[self._chosen]
        if mixture.whitener is None:
            self._shots = rng.poisson(self._means).astype(float)
        else:
            white = rng.standard_normal(self._means.shape) @ np.linalg.inv(mixture.whitener)
            self._shots = self._means + white * np.sqrt(mixture.variances[self._chosen, None])
        # A bank does not take a shot for a jump just because it lies far from every template. So
        # all have the same noise, or if that tells the outcomes apart, those of one hypothesis.
        own = np.where(mixture.members > 0, mixture.variances, np.inf).min(axis=1)
        self._judge = replace(mixture, variances=np.full(len(mixture.owners), own.min()))
        self._usual = self._errors(self._judge, self._shots)
        if own.max() > 1.3 * own.min() and not mixture.photons:
            judge = replace(mixture, variances=own[mixture.owners])
            if (errors := self._errors(judge, self._shots)).sum() < self._usual.sum():
                self._judge, self._usual = judge, errors

    def errs_more(self, shares: Floats, templates: Floats, noise: float) -> bool:
        """Return whether any batch errs much more with these templates and this noise ratio.

        `shares` has the shape (batches, hypotheses). The same draws are changed, not drawn anew,
        so that chance cancels in the comparison.
        """
        old, new, rng = self._means, templates[self._chosen], np.random.default_rng(1)
        if self._mixture.photons:
            kept = rng.binomial(self._shots.astype(np.int64), np.clip(new / (old + 1e-9), 0, 1))
            shots = kept + rng.poisson(np.maximum(new - old, 0)).astype(float)
        else:
            shots = new + noise * (self._shots - old)
        excess = shares @ (self._errors(self._judge, shots) - self._usual)
        return bool(excess.max() > _WORSE * self.even @ self._usual + NEGLIGIBLE_ERROR)

    def _errors(self, judge: Mixture, shots: Floats) -> Floats:
        """Return each hypothesis's error. A near miss counts in part, which steadies the figure."""
        mixture, owners = self._mixture, self._mixture.owners[self._chosen]
        squares = judge.squared_distances(judge.centred(shots))
        logs = judge.log_likelihoods(shots, squares, gaussian=True)
        chances = np.exp(np.maximum(logs - logs.max(axis=0), -50))
        by_outcome = mixture.outcomes == np.arange(mixture.outcomes.max() + 1)[:, np.newaxis]
        odds = ((by_outcome * self.even) @ mixture.members @ chances) ** 2
        wrong = 1 - odds[mixture.outcomes[owners], np.arange(_DRAWS)] / odds.sum(axis=0)
        return np.asarray(np.bincount(owners, wrong) / np.bincount(owners))


_trial = lru_cache(maxsize=4)(_Trial)

"""Every method's decisions on shots that its fit did not see."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Floats, Integers, Mask
from qcodes_qreadout._util.interval import Z95, Interval
from qcodes_qreadout.calibration.comparing import simple_filters
from qcodes_qreadout.calibration.comparing.evaluation import label_weights, mean_error
from qcodes_qreadout.calibration.data.shots import Shots
from qcodes_qreadout.calibration.fitting.form import Form, Share
from qcodes_qreadout.detection.decisions import Decisions
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.filtering import batches
from qcodes_qreadout.filtering.gradients import Model
from qcodes_qreadout.kernels.exponential import log_matmul, log_sum
from qcodes_qreadout.model import Hypothesis
from qcodes_qreadout.model.simulation import draw_samples
from qcodes_qreadout.records.front_end import FrontEnd
from qcodes_qreadout.signals.fitting.terms import Values
from qcodes_qreadout.signals.laws import Span

DECISIVE = 8.0
"""The log-likelihood of held-out records by which a better model is ahead."""
_SIMULATED = 3e6  # Samples that are drawn to predict errors or to check the model.
_MATTERS = 0.01  # The share of the log loss that a richer model must save.


class HeldOut(NamedTuple):
    """What a model made of each shot while it was held out."""

    labels: Integers
    decisions: Decisions
    log_likelihood: Floats  # (shots,): of each record itself, given its label.
    log_chances: Floats  # (shots, labels): of each label, allowing for failed preparations.
    hypotheses: Sequence[Sequence[Hypothesis]]  # Those made without each fold.

    def losses(self) -> Floats:
        """Return each shot's part in the log loss."""
        own = self.log_chances[np.arange(len(self.labels)), self.labels]
        return np.asarray(-label_weights(self.labels) * own)

    @property
    def log_loss(self) -> float:
        """The mean of minus the log of the chance of each shot's own label."""
        return float(self.losses().sum())

    @property
    def error(self) -> Interval:
        """The mean over the labels of the share of their shots that are decided otherwise."""
        return mean_error(self.labels, self.decisions.decision)

    def describes_better(self, other: "HeldOut") -> bool:
        """Return whether the records themselves are decisively likelier under this model."""
        return bool((self.log_likelihood - other.log_likelihood).sum() > DECISIVE)

    def beats(self, other: "HeldOut") -> bool:
        """Return whether this model has the lower log loss, by enough to matter.

        That loss rests on a few shots. So where this model describes the records better, and those
        shots do not show the opposite, the loss that it expects counts too. That is far less noisy.
        """
        gains, least = other.losses() - self.losses(), _MATTERS * self.log_loss
        if not self.describes_better(other):
            return bool(gains.sum() > least and significance(gains) > 2.5)
        return bool(
            max(gains.sum(), self.expects_to_save(other)) > least and significance(gains) > -2
        )

    def expects_to_save(self, other: "HeldOut") -> float:
        """Return by how much the other's log loss would exceed this one's, if this were true.

        A poor model may put its misfit down to failed preparations, which its bank then lacks. So
        the banks' own odds count too.
        """
        banks = [np.log(np.maximum(held.decisions.posterior, 1e-300)) for held in (self, other)]
        return max(
            float(label_weights(self.labels) @ (np.exp(ours) * (ours - theirs)).sum(axis=1))
            for ours, theirs in ((self.log_chances, other.log_chances), banks)
        )


def significance(gains: Floats) -> float:
    """Return the sum of the shots' gains over its standard error."""
    return float(gains.sum() / (math.sqrt(gains @ gains) or 1))


def held_out(form: Form, shots: Shots, without: Callable[[Mask], Values] | Values) -> HeldOut:
    """Decide each fold of the shots with the values that `without(that fold)` gives.

    Given the values themselves, it decides all shots with those.
    """
    folds = shots.folds() if callable(without) else np.zeros(len(shots), np.int64)
    outcomes, made = len(form.detector.outcomes), []
    decisions = Decisions.empty(len(shots), outcomes)
    by_label = np.empty((len(shots), outcomes if form.labelled else 1))  # Log-likelihoods.
    for fold in range(folds.max() + 1):
        unseen = folds == fold
        values = without(unseen) if callable(without) else without
        records = shots[unseen].exact_records
        detector = Detector(form.hypotheses(values), None, None)
        logs, common = batches.likelihoods(detector.engine(records), FrontEnd(), records)
        decisions.fill(unseen, logs, detector.pooling)
        with np.errstate(divide="ignore"):
            shares = np.log(form.outcome_shares(values)).T
        by_outcome = detector.pooling.by_outcome(logs)
        by_label[unseen] = log_matmul(by_outcome, shares) + common[:, np.newaxis]
        made.append(detector.hypotheses)
    log_chances = np.maximum(by_label - log_sum(by_label, 1)[:, np.newaxis], -700)
    own = by_label[np.arange(len(shots)), shots.labels]
    own += form.family.log_sharpness() * form.scales.samples
    return HeldOut(shots.labels, decisions, own, log_chances, made)


class Scores(NamedTuple):
    """The chosen model and the simple filters, on the same held-out shots."""

    shots: Shots
    held: HeldOut
    filters: dict[str, simple_filters.Tuned]
    by_floor: bool = False  # Whether the bank, and so `held`, decides by the best of those.

    @classmethod
    def of(cls, shots: Shots, held: HeldOut) -> "Scores":
        """Tune the simple filters without each fold in turn, and decide that fold."""
        tuned = {method: simple_filters.by_folds(method, shots) for method in simple_filters.TUNERS}
        return cls(shots, held, tuned)

    @property
    def decisions(self) -> dict[str, Integers]:
        """Each method's, shape (shots,)."""
        simple = {method: tuned.decisions for method, tuned in self.filters.items()}
        return {"optimal": self.held.decisions.decision} | simple

    @property
    def best_filter(self) -> str:
        """The simple filter with the fewest errors. On a tie, the simplest."""
        errors = self.errors()
        return min(("boxcar", "peak", "linear"), key=lambda method: errors[method].value)

    @property
    def filter_name(self) -> str:
        """That filter in words."""
        return simple_filters.NAMES[self.best_filter]

    def improvement(self) -> Interval:
        """Return the share of that filter's errors that the optimal decision avoids.

        Only the shots on which the two differ make the ratio of their errors uncertain.
        """
        labels, weights = self.shots.labels, label_weights(self.shots.labels)
        ours, theirs = (
            weights * (self.decisions[m] != labels) for m in ("optimal", self.best_filter)
        )
        half = weights.mean() / 2  # Half a shot on each side keeps a count of zero finite.
        a, b = ours.sum() + half, theirs.sum() + half  # The log of a / b is about normal.
        spread = Z95 * math.sqrt((((ours - theirs) ** 2).sum() + 2 * half**2) / (a * b))
        value = 1 - (ours.sum() / theirs.sum() if theirs.any() else a / b)
        low, high = (1 - a / b * math.exp(side * spread) for side in (1, -1))
        return Interval(value, min(low, value), max(high, value))

    def errors(self) -> dict[str, Interval]:
        """Return each method's error."""
        return {
            name: mean_error(self.shots.labels, found) for name, found in self.decisions.items()
        }

    def lead(self, method: str) -> float:
        """Return by how many standard errors the optimal decision does better than `method`."""
        labels = self.shots.labels
        gains = (self.decisions[method] != labels) * 1.0 - (self.decisions["optimal"] != labels)
        return significance(gains * label_weights(labels))

    def claimed_errors(self) -> tuple[Floats, Mask]:
        """Return the chance that each shot's likeliest label is not its own, and whether it is not.

        A failed preparation is decided rightly and still differs from its label. This allows
        for that.
        """
        odds = np.exp(self.held.log_chances) * np.bincount(self.shots.labels)
        return 1 - odds.max(axis=1) / odds.sum(axis=1), odds.argmax(axis=1) != self.shots.labels


def simulated(
    model: Model, like: Shots, rng: np.random.Generator, as_filtered: bool = False, work: float = 1
) -> Shots:
    """Draw shots of each of the model's labels, in the shape of `like`. `work` scales how many."""
    span, groups = Span(0, like.values.shape[1], like.dt, np.iscomplexobj(like.values)), []
    count = int(np.clip(work * _SIMULATED / span.last / len(model.shares), 300, 10_000))
    for row in model.shares:
        sizes = zip(model.hypotheses, rng.multinomial(count, row), strict=True)
        parts = [draw_samples(own, size, span, rng, as_filtered)[0] for own, size in sizes]
        groups.append(rng.permutation(np.concatenate(parts)))
    return Shots.join(groups, like.dt, like.photons)


def predicted(
    form: Form, values: Values, like: Shots, rng: np.random.Generator, work: float
) -> tuple[Shots, HeldOut]:
    """Return shots drawn from each outcome, and their scores, for want of labels."""
    shares = form.detector.pooling.by_hypothesis(np.eye(len(form.detector.outcomes)))
    drawn = simulated(Model(form.hypotheses(values), shares), like, rng, work=work)
    known = {term: value for term, value in values.items() if not isinstance(term, Share)}
    return drawn, held_out(replace(form, labelled=True), drawn, known)

"""Maximum likelihood, on the very kernels that later decide.

The sum of the outer products of each shot's derivatives, its *scores*, is the Fisher information.
That gives both the step of the search and the intervals. SciPy's optimisers cannot use it, and need
several times as many passes.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import lsq_linear

from qcodes_qreadout._util.arrays import Floats, Integers, Mask
from qcodes_qreadout.calibration.data.shots import Shots
from qcodes_qreadout.calibration.fitting.form import Form
from qcodes_qreadout.filtering import gradients
from qcodes_qreadout.signals.fitting.terms import Term, Values

_SETTLED = 0.15  # A step that promises less log-likelihood is the last; it leaves far less.
_CLOSE = 1.0  # A fit whose last step promised more log-likelihood has not converged.
_WORK = 4e6  # Samples, times the work of each, that one fit takes on.
_PER_SHOT = 20  # What a shot costs apart from its samples, in samples.
_LEAST_SHOTS = 400  # However long they are, as the information comes from their scatter.


class Problem:
    """The likelihood of as many of some shots as can be fitted in reasonable time."""

    def __init__(
        self, form: Form, shots: Shots, progress: Callable[[], object], share: float = 1
    ) -> None:
        """`progress` is called after each pass. `share` scales the work that is allowed."""
        work = (form.scales.samples + _PER_SHOT) * form.family.passes() * form.family.levels**2 / 4
        self.shots = shots[: int(min(len(shots), max(_LEAST_SHOTS, share * _WORK / work)))]
        self.progress = progress
        family = replace(form.family, scales=form.scales._replace(shots=len(self.shots)))
        self.form = replace(form, family=family)
        values = family.samples_to_fit(
            self.shots.values, self.shots.despiked.values, self.shots.labels
        )
        self.records = replace(self.shots, values=values).records

    def each(self, values: Values) -> Floats:
        """Return each shot's log-likelihood, shape (shots,)."""
        return gradients.log_likelihoods(self.form.model(values), self.records, self.shots.labels)

    def total(self, values: Values) -> float:
        """Return the log-likelihood of all shots."""
        total = float(self.each(values).sum()) + self.form.family.log_prior(values)
        return total if math.isfinite(total) else -math.inf

    def expand(self, values: Values, terms: list[Term]) -> "Expansion":
        """Return the log-likelihood and its derivatives by these terms."""
        form, prior, labels = self.form, self.form.family.log_prior, self.shots.labels
        limits = [form.limits(term, values) for term in terms]
        step, reach, low, high, penalty, positive = np.array(limits).T
        nearby = [values | {t: values[t] + h} for t, h in zip(terms, step.tolist(), strict=True)]
        models = [form.model(moved) for moved in nearby]
        each, changes = gradients.differences(form.model(values), models, self.records, labels)
        if not (np.isfinite(changes).all() and np.isfinite(each).all()):
            raise ValueError(
                "The fit did not converge: its likelihood is not finite. Look for wild samples, or"
                " give like= a bank that allows these shots."
            )
        self.progress()
        at = np.array([values[term] for term in terms])
        prior_slope = (
            np.array([prior(moved) for moved in nearby]) - prior(values)
        ) / step - penalty
        # A positive number falls to a tenth at most.
        down = np.maximum(low - at, np.where(positive, -0.9 * at, -reach))
        room = down, np.minimum(high - at, reach)
        total, scores = float(each.sum()) + prior(values), changes / step[:, np.newaxis]
        return Expansion(
            values, terms, at, total, each, scores, labels, prior_slope, penalty, reach, room
        )


class Expansion(NamedTuple):
    """The likelihood around one point. An array has an entry for each term, unless it says so."""

    values: Values
    terms: list[Term]  # Those that are free.
    at: Floats  # Their values.
    total: float  # The log-likelihood of all shots, with the family's prior.
    each: Floats  # (shots,): each shot's log-likelihood.
    scores: Floats  # (terms, shots): each shot's derivatives.
    labels: Integers  # (shots,)
    prior_slope: Floats  # Of the family's prior and the penalties together.
    penalty: Floats  # As in `Limits`, and so is `reach`.
    reach: Floats
    room: tuple[Floats, Floats]  # How far each may go down and up in one step.

    @property
    def slope(self) -> Floats:
        """The derivatives of the whole."""
        return np.asarray(self.scores.sum(axis=1) + self.prior_slope)

    def information(self, centred: bool = False) -> Floats:
        """Return the Fisher information, with a trace of it for a term that no shot depends on.

        Far from the optimum the scores' mean is no noise, and `centred` takes it off.
        """
        scores = self.scores.copy()
        for label in np.unique(self.labels) if centred else ():
            own = self.labels == label
            scores[:, own] -= scores[:, own].mean(axis=1, keepdims=True)
        return np.asarray(scores @ scores.T + np.diag(0.1 / self.reach**2))

    def newton(self, earlier: Sequence["Expansion"] = ()) -> tuple[Floats, float]:
        """Return the best step within the limits, and the log-likelihood that it promises."""
        curvature, slope = self.information(centred=True), self.slope
        for before in earlier:  # A BFGS update, unless it is far from what the information says.
            moved, change = self.at - before.at, before.slope - slope
            bent = curvature @ moved
            if 0.1 * (moved @ bent) < moved @ change < 30 * (moved @ bent):
                curvature += np.outer(change, change) / (moved @ change)
                curvature -= np.outer(bent, bent) / (moved @ bent)
        # The top of a parabola within bounds is a problem of bounded least squares.
        scale = np.sqrt(np.diag(curvature))
        root = np.linalg.cholesky(curvature / np.outer(scale, scale) + 1e-9 * np.eye(len(scale))).T
        target = np.linalg.solve(root.T, slope / scale)
        bounds = self.room[0] * scale, self.room[1] * scale + 1e-12
        step = lsq_linear(root, target, bounds, method="bvls").x / scale
        return step, float(slope @ step - step @ curvature @ step / 2)

    def moved(self, step: Floats, form: Form) -> Values:
        """Return the values after a step."""
        changed = dict(zip(self.terms, (self.at + step).tolist(), strict=True))
        return within_limits(form, self.values | changed, self.terms)


class Fit(NamedTuple):
    """The best values, and how well they are known."""

    problem: Problem
    values: Values
    near: Expansion  # From before the last step.
    information: Floats  # (terms, terms)
    log_likelihood: float
    converged: bool

    @property
    def form(self) -> Form:
        """What was fitted."""
        return self.problem.form

    @property
    def terms(self) -> list[Term]:
        """Those that were free."""
        return self.near.terms

    def covariance(self, terms: list[Term]) -> Floats:
        """Return the covariance of these terms, with all others held."""
        index = [self.terms.index(term) for term in terms]
        information = self.information[np.ix_(index, index)]
        scale = np.outer(*[np.sqrt(np.diag(information))] * 2)
        return np.asarray(np.linalg.inv(information / scale + 1e-10 * np.eye(len(terms))) / scale)

    def without(self, shots: Mask) -> Values:
        """Return the best values for all but these shots, by one step from here if that helps."""
        near, kept = self.near, ~shots[: len(self.near.labels)]
        step = near._replace(scores=near.scores[:, kept], labels=near.labels[kept]).newton()[0]
        values = near.moved(step, self.form)
        gain = (self.problem.each(values) - near.each)[kept].sum() + near.prior_slope @ step
        return values if gain > -1 else self.values

    def inner_terms(self) -> list[Term]:
        """Return the free terms that do not rest on their floor."""
        limits = {term: self.form.limits(term, self.values) for term in self.terms}
        return [
            t for t, own in limits.items() if not own.positive or self.values[t] > 1.001 * own.low
        ]


def within_limits(form: Form, values: Values, terms: Collection[Term]) -> Values:
    """Return the values with these terms brought within their limits."""
    limits = {term: form.limits(term, values) for term in terms}
    return values | {
        term: min(max(values[term], own.low), own.high) for term, own in limits.items()
    }


def _along(problem: Problem, here: Expansion, step: Floats) -> tuple[float, Values]:
    """Go along a step for as far as it helps. Returns the log-likelihood there, and the values."""

    def attempt(length: float) -> tuple[float, float, Values]:
        values = here.moved(length * step, problem.form)
        total = problem.total(values)
        change = np.array([values[term] for term in here.terms]) - here.at
        return total - here.total - here.penalty @ change, total, values

    # On a parabola, the best length gains half of what the slope alone would give. So go back to
    # the top of one if the gain is far less than that, and go further if it is far more.
    linear, length = float(here.slope @ step), 1.0
    gain, total, values = attempt(length)
    while gain < 0.2 * linear * length and length > 1e-3:
        length *= max(0.1, 0.5 * linear * length / (linear * length - gain))
        gain, total, values = attempt(length)
    while 0.7 * linear * length < gain and 1 <= length < 8:
        further = attempt(length := 2 * length)
        if further[0] <= gain:
            break
        gain, total, values = further
    return (total, values) if gain > 0 else (here.total, here.values)


def maximise(
    problem: Problem, values: Values, held: Collection[Term] = (), iterations: int = 60
) -> Fit:
    """Return the values of greatest likelihood, by Newton's steps from these."""
    terms, latest = [term for term in values if term not in held], list[Expansion]()
    values = within_limits(problem.form, values, terms)
    for _ in range(iterations):
        here = problem.expand(values, terms)
        step, promise = here.newton(latest)
        latest = [*latest[-2:], here]
        total, values = _along(problem, here, step)
        if values is here.values or promise < _SETTLED:
            break
    return Fit(problem, values, here, here.information(), total, promise < _CLOSE)

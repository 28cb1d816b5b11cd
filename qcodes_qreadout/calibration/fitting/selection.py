"""Fitting a rich model, and then dropping every part of it that the shots do not support."""

from collections.abc import Callable

import numpy as np

from qcodes_qreadout.calibration.data.shots import Shots
from qcodes_qreadout.calibration.fitting.form import Form, Rate, Share
from qcodes_qreadout.calibration.fitting.likelihood import Fit, Problem, maximise
from qcodes_qreadout.signals.fitting.terms import Group, Term, Values

_ROUGH = 0.04  # The share of the work on which a fit first finds its way.


def select(form: Form, shots: Shots, starts: list[Values], progress: Callable[[], object]) -> Fit:
    """Return the simplest model that describes the shots as well as the richest does."""
    rough = Problem(form.respaced(starts[0]), shots, progress, _ROUGH)
    fits = (maximise(rough, start, iterations=25) for start in starts)
    values = max(fits, key=lambda fit: fit.log_likelihood).values
    for term in [term for term in values if isinstance(term, Rate | Share)]:
        # What is too rare for the rough fit to see is reached much faster from above.
        values[term] = max(values[term], 10 * rough.form.limits(term, values).low)
    return pruned(maximise(Problem(form.respaced(values), shots, progress), values), shots)


def pruned(fit: Fit, shots: Shots) -> Fit:
    """Return the fit without the terms that these shots, which it was made from, do not support."""
    while len(values := _fewer(fit)) < len(fit.values):
        fit = maximise(Problem(fit.form.respaced(values), shots, fit.problem.progress), values)
    return fit


def _droppable(terms: list[Term]) -> dict[Group, list[Term]]:
    """Return the groups that could be dropped next."""
    groups: dict[Group, list[Term]] = {}
    for term in terms:
        if group := term.group():
            groups.setdefault(group, []).append(term)
    last = {group.name: group for group in sorted(groups, key=lambda group: group.rank)}
    return {group: groups[group] for group in last.values()}


def _fewer(fit: Fit) -> Values:
    """Drop the least significant group again and again, letting the others make up for it.

    This takes the terms to be normal with the fit's covariance, and conditions on a group's being
    zero. So it needs no new fit in between.
    """
    form, terms = fit.form, fit.inner_terms()
    covariance = fit.covariance(terms)
    point, left = np.array([fit.values[term] for term in terms]), list(terms)
    while groups := _droppable(left):
        places = [[terms.index(term) for term in own] for own in groups.values()]
        solved = [np.linalg.solve(covariance[np.ix_(at, at)], point[at]) for at in places]
        margins = [
            point[at] @ weights - group.support - 3 * (len(at) - 1)
            for group, at, weights in zip(groups, places, solved, strict=True)
        ]
        weakest = int(np.argmin(margins))
        if margins[weakest] >= 0:
            break
        at = places[weakest]
        point = point - covariance[:, at] @ solved[weakest]
        explained = np.linalg.solve(covariance[np.ix_(at, at)], covariance[at])
        covariance = covariance - covariance[:, at] @ explained
        left = [term for term in left if terms.index(term) not in at]
    plain = {term: value for term, value in fit.values.items() if term in left or not term.group()}
    adjusted = dict(plain)
    for term in left:
        limits = form.limits(term, plain)
        low = max(limits.low, plain[term] / 10) if limits.positive else limits.low
        adjusted[term] = float(np.clip(point[terms.index(term)], low, limits.high))
    return max(adjusted, plain, key=fit.problem.total) if len(left) < len(terms) else plain

"""The richest plain model that the shots might support, with numbers to start from."""

from typing import Any

import numpy as np

from qcodes_qreadout._util.arrays import Array
from qcodes_qreadout._util.curve import Curve, at
from qcodes_qreadout.calibration.data.shots import Shots
from qcodes_qreadout.calibration.fitting.clustering import Guess
from qcodes_qreadout.calibration.fitting.form import Form, Share, distinct_levels
from qcodes_qreadout.signals.fitting.family import LevelTerm, PlainFamily
from qcodes_qreadout.signals.fitting.residuals import decimated
from qcodes_qreadout.signals.fitting.terms import Values

_MOST_SHAPES = 16  # In one level.


def _from_skeleton(form: Form, family: PlainFamily) -> Values:
    """Return the skeleton's own levels and rates, and a guess at the outcomes' shares."""
    values: Values = dict(form.rates.values())
    for index, level in enumerate(distinct_levels(form.skeleton)):
        parts: dict[Curve | None, Any] = {None: at(level, np.inf)}
        if isinstance(level, Curve) and (size := np.abs(level.values - parts[None]).max()):
            parts[Curve(level.times, (level.values - parts[None]) / size)] = size
        values |= family.level_values(index, parts, needed=True)
    outcomes = range(len(form.detector.outcomes))
    if not form.labelled:
        return values | {Share(None, outcome): 1.0 for outcome in outcomes[1:]}
    if form.scales.samples == 1 and not form.scales.photons:
        return values  # One point cannot tell failed preparations from jumps.
    return values | {Share(i, j): 0.01 for i in outcomes for j in outcomes if i != j}


def _typical(shots: Array) -> Array:
    """Return the shots that are not far from the median one, as those that plainly jump are."""
    blocks = np.ascontiguousarray(decimated(shots, 1 + shots.shape[1] // 8)).view(float)
    distances = np.linalg.norm(blocks - np.median(blocks, axis=0), axis=1)
    return np.asarray(shots[distances <= 3 * np.median(distances)])


def labelled_starts(form: Form, family: PlainFamily, shots: Shots, guessed: bool) -> list[Values]:
    """Return where to start from shots of prepared states.

    `guessed` says whether the skeleton's rates are a guess, and not mere placeholders.
    """
    scales, guesses = form.scales, distinct_levels(form.skeleton)
    values = _from_skeleton(form, family)
    if not guessed:  # A jump in one of 20 shots.
        values |= {term: 0.05 / scales.duration for term, _ in form.rates.values()}
    groups = [shots.values[shots.labels == label] for label in range(len(form.detector.outcomes))]
    # Each number of a shape needs ten shots.
    most = min(_MOST_SHAPES, len(shots) // (10 * len(groups) * (1 + scales.iq)))
    unit = scales.dt if scales.photons else 1
    # A level follows the mean of the steadiest shots that are prepared in it.
    moves: dict[int, complex] = {}  # How far that lies from the skeleton's level.
    for label in np.argsort([np.var(group.mean(axis=1)) for group in groups]):
        level = form.first_levels()[label]
        if level not in moves and (form.detector.pooling.outcome_of == label).sum() == 1:
            moves[level] = groups[label].mean() / unit - at(guesses[level], scales.duration / 2)
            for term in [t for t in values if isinstance(t, LevelTerm) and t.level == level]:
                del values[term]
            usual = groups[label] if scales.photons else _typical(groups[label])
            values |= family.level_following(level, usual, most)
    hidden = [level for level in range(family.levels) if level not in moves]
    if not hidden or not moves:
        return [values]

    # A level that nobody prepares may be far off in `like`. Also try it moved with the others,
    # and where the shots stray furthest from those.
    moved, furthest, seen = dict(values), dict(values), next(iter(moves))
    centre = at(family.level(values, seen), scales.duration / 2)
    blocks = decimated(shots.values[:2000], max(1, scales.samples // 32)).ravel() / unit
    far = blocks[np.argsort(np.abs(blocks - centre))[int(0.95 * len(blocks)) :]]
    shift = 0 if scales.photons else moves[seen]
    for level in hidden:
        moved |= family.level_values(level, {None: at(guesses[level], np.inf) + shift})
        furthest |= family.level_values(
            level, {None: np.median(far.real) + 1j * np.median(far.imag)}
        )
    furthest |= {
        term: float(np.clip(rate * scales.duration, 1, 10) / scales.duration)
        for term, rate in form.rates.values()
    }
    return [values, moved, furthest]


def unlabelled_starts(form: Form, family: PlainFamily, guess: Guess, like: bool) -> list[Values]:
    """Return where to start from unlabelled shots. `guess` is in the form's own units."""
    given = _from_skeleton(form, family)
    found = dict(given)
    middle = form.scales.duration / 2
    order = np.argsort([at(level, middle).real for level in distinct_levels(form.skeleton)])
    for index, level in zip(order.tolist(), guess.levels, strict=True):
        found |= family.level_values(index, {None: level})
    rank = np.argsort(order)[list(form.levels[0])]  # Each state's place in the guess.
    counted: Values = {
        term: float(guess.rates[rank[term.source], rank[term.target]])
        for term, _ in form.rates.values()
        if max(term.source, term.target) < len(rank) and rank[term.source] != rank[term.target]
    }
    return [given, found] if like else [found | counted]

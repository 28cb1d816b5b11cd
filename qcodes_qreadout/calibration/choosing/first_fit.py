"""From prepared shots to the fit of the plain model, with labels or without."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Array
from qcodes_qreadout._util.curve import at
from qcodes_qreadout.calibration.choosing.progress import Progress
from qcodes_qreadout.calibration.data.intake import LEAST_SHOTS, PREVIEW, Intake
from qcodes_qreadout.calibration.data.shots import Shots
from qcodes_qreadout.calibration.fitting import starts
from qcodes_qreadout.calibration.fitting.clustering import guess_states
from qcodes_qreadout.calibration.fitting.form import (
    Form,
    Rate,
    Share,
    distinct_levels,
    free_skeleton,
)
from qcodes_qreadout.calibration.fitting.likelihood import Fit, Problem, maximise
from qcodes_qreadout.calibration.fitting.selection import select
from qcodes_qreadout.calibration.reporting import diagnosis
from qcodes_qreadout.model import Hypothesis
from qcodes_qreadout.signals.fitting.family import PlainFamily
from qcodes_qreadout.signals.fitting.residuals import decimated, quietest
from qcodes_qreadout.signals.fitting.terms import Scales, Values
from qcodes_qreadout.signals.kinds import plain_family

_PIECES = 400  # Few long shots are cut into about so many, to give the scores their spread.
_FEW_VALUES = 16  # A signal that takes no more values than this has a `resolution`.


class Start(NamedTuple):
    """The fit from which the search starts."""

    fit: Fit
    unfitted: Values  # From which that fit started.
    shots: Shots  # All of them, of which it may have used some.


class Learner(NamedTuple):
    """What every fit of one calibration shares."""

    intake: Intake
    progress: Progress

    def _family(
        self, skeleton: tuple[Hypothesis, ...], shots: Shots, residuals: Array, plain: bool = False
    ) -> tuple[PlainFamily, Values]:
        """Return the family for noise like `residuals`, and the first values of that noise."""
        shots, allowed = shots.despiked, frozenset() if plain else self.intake.allowed
        spread = float(np.std(shots.values[:1000])) or float(np.std(shots.values))
        distinct = np.unique(shots.values[: 1 + 20_000 // shots.values.shape[1]].real)
        scales = Scales(
            dt=shots.dt,
            samples=shots.values.shape[1],
            shots=len(shots),
            spread=spread / (shots.dt if shots.photons else 1),
            iq=np.iscomplexobj(shots.values),
            photons=shots.photons,
            resolution=float(np.median(np.diff(distinct)))
            if 1 < len(distinct) <= _FEW_VALUES
            else 0.0,
        )
        family = plain_family(shots.photons)(len(distinct_levels(skeleton)), scales, allowed)
        baseline = (
            self.intake.front_end.baseline is not None and not self.intake.front_end.frequency
        )
        return family.with_noise_like(residuals, baseline)

    def from_labels(
        self, shots: Shots, skeleton: tuple[Hypothesis, ...] | None = None, plain: bool = False
    ) -> Start:
        """Fit shots of prepared states.

        `skeleton` gives a structure, with its numbers to start from. With `plain`, the noise is
        white whatever is allowed, and the fit is rough.
        """
        names, despiked, like = tuple(self.intake.given), shots.despiked, self.intake.like
        given = skeleton or (like.hypotheses if like else None)
        hypotheses = given or free_skeleton(names, shots.photons)
        few = despiked[: max(40, int(PREVIEW / shots.values.shape[1]))]
        residuals = quietest([few.values[few.labels == k] for k in range(len(names))])
        family, noise = self._family(hypotheses, shots, residuals, plain)
        form = Form(hypotheses, True, family)
        firsts = [
            own | noise for own in starts.labelled_starts(form, family, despiked, bool(given))
        ]
        if skeleton:  # Its levels were read from these shots, so they need no other start.
            firsts = firsts[:1]
        if plain:
            rough = Problem(form, shots, self.progress, share=0.1)
            return Start(maximise(rough, firsts[0], iterations=12), firsts[0], shots)
        return Start(select(form, shots, firsts, self.progress), firsts[-1], shots)

    def without_labels(self, states: int) -> Start:
        """Fit one long trace, or shots of unknown states."""
        intake, like, photons = self.intake, self.intake.like, self.intake.photons
        names = [str(state) for state in range(states)]
        skeleton = like.hypotheses if like else free_skeleton(names, photons)
        preview = intake.unlabelled_preview(states)
        guess = guess_states(preview, len(distinct_levels(skeleton)), photons)
        step = np.abs(guess.levels - (0 if photons else guess.levels[:, np.newaxis])).max()
        size = intake.decimate(guess.residuals, step, 1 / max(guess.rates.sum(axis=1).max(), 1e-12))

        whole, residuals = intake.shots(), decimated(guess.residuals, size)
        shots, length = whole, max(64, whole.values.size // _PIECES)
        few = len(whole) < (20 if like else _PIECES // 4)  # The first states matter to `like`.
        if few and whole.values.shape[1] >= 2 * length:
            # Each piece may start in any state, whatever the first one started in.
            length, first = min(length, 4096), skeleton[0]
            pieces, cleaned = _cut(whole.values, length), whole.cleaned
            shots = Shots.join([pieces], whole.dt, photons)
            shots = replace(shots, cleaned=None if cleaned is None else _cut(cleaned, length))
            shots = shots[np.random.default_rng(intake.seed).permutation(len(pieces))]
            residuals = _cut(residuals, length)
            skeleton = tuple(
                Hypothesis(str(k), first.signal, first.rates, k) for k in range(first.signal.states)
            )
        if len(shots) < LEAST_SHOTS:
            raise ValueError(
                f"Too few samples: {whole.values.size} cannot support a fit. Give more."
            )
        family, noise = self._family(skeleton, shots, residuals)
        form, dt = Form(skeleton, False, family), shots.dt / size
        guess = guess._replace(levels=guess.levels / (dt if photons else 1), rates=guess.rates / dt)
        guesses = starts.unlabelled_starts(form, family, guess, like is not None)
        firsts = [own | noise for own in guesses]
        fit = select(form, shots, firsts, self.progress)
        diagnosis.check_several_states(fit, family)
        return Start(fit, firsts[-1], shots)


def _cut(values: Array, length: int) -> Array:
    return values[:, : values.shape[1] // length * length].reshape(-1, length)


def by_ascending_level(fit: Fit) -> Fit:
    """Renumber the states of a fit without labels or `like`, if it has let their levels cross."""
    form, means = fit.form, fit.form.family.signal(fit.values).means
    order = np.argsort([at(mean, np.inf).real for mean in means]).tolist()
    if order == sorted(order):
        return fit
    odds, values = form.outcome_shares(fit.values)[0], dict(fit.values)
    for term in fit.values:
        if isinstance(term, Rate):
            values[term] = fit.values[Rate(order[term.source], order[term.target])]
        elif isinstance(term, Share):
            values[term] = odds[order[term.outcome]] / odds[order[0]]
    renumbered = replace(form, order=tuple(order))
    return maximise(Problem(renumbered, fit.problem.shots, fit.problem.progress), values)

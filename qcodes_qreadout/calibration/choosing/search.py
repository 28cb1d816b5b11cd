"""The search among models: whatever the shots call for is fitted, and the best is kept.

A model that describes held-out records better becomes the base of the next proposal. It is only
chosen if that also improves the decisions' odds.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from qcodes_qreadout.calibration.choosing import structures
from qcodes_qreadout.calibration.choosing.first_fit import Learner, Start
from qcodes_qreadout.calibration.choosing.models import MODELS
from qcodes_qreadout.calibration.comparing.scoring import DECISIVE, HeldOut, held_out
from qcodes_qreadout.calibration.data.shots import Shots
from qcodes_qreadout.calibration.fitting.form import Form, Rate, Share, Stray
from qcodes_qreadout.calibration.fitting.likelihood import Fit, Problem, maximise, within_limits
from qcodes_qreadout.calibration.fitting.selection import pruned
from qcodes_qreadout.calibration.reporting.diagnosis import occupations
from qcodes_qreadout.filtering.gradients import state_chances
from qcodes_qreadout.signals.fitting.evidence import Evidence, Proposal, Proposer
from qcodes_qreadout.signals.fitting.family import LevelTerm, PlainFamily
from qcodes_qreadout.signals.fitting.terms import Values
from qcodes_qreadout.signals.kinds import proposers

FAILURES = ValueError, ArithmeticError
"""What a model raises on shots that do not suit it. The search then goes on without it."""
_SHOWN = 600_000  # Samples from which proposals are made.
_ROUGH = 0.1  # The share of the work that a model gets to make up for a poor start.
# A costly model must promise to save this share of the log loss, or else gain so much
# log-likelihood in each shot that the model without it is plainly wrong.
_WORTH_THE_COST, _PLAINLY_BETTER = 0.05, 0.03


class Trial(NamedTuple):
    """A model that was fitted in full."""

    name: str  # Of what it added.
    fit: Fit
    held: HeldOut
    structure: tuple[str, ...]  # The names of the models that gave it further states.

    @property
    def models(self) -> list[str]:
        """The names of all that it has beyond the plain model."""
        return [*self.structure, *self.fit.form.family.signal(self.fit.values).models()]


class Search:
    """The models that were tried on some shots."""

    def __init__(self, learner: Learner, shots: Shots) -> None:
        self._learner, self._shots = learner, shots
        self.tried: list[Trial] = []
        self.improving: list[Trial] = []
        """Those that each describe the records better than the one before."""
        self.slight: list[str] = []
        """The names of effects that the shots show, but too slightly to be worth their cost."""
        # Spikes may be too rare to be among the first shots.
        first = np.arange(len(shots)) < max(400, _SHOWN // shots.values.shape[1])
        spiked = (shots.values != shots.despiked.values).any(axis=1)
        self._shown = shots[first | (spiked & (spiked.cumsum() <= 20))]

    def begin_with_labels(self) -> None:
        """Fit the first model: one state for each outcome, those of `like`, or the blip's."""
        learner, shots, intake = self._learner, self._shots, self._learner.intake
        free = "blip" in intake.allowed and not intake.like
        if skeleton := structures.blip(shots, tuple(intake.given)) if free else None:
            self.begin(learner.from_labels(shots, plain=True))
            plain = self.improving[0].held
            with suppress(*FAILURES):
                learner.progress(MODELS["blip"])
                self.begin(learner.from_labels(shots, skeleton), "blip")
            if self.improving[-1].held.log_loss < 0.7 * plain.log_loss:
                return  # The blip is so far ahead that a full plain fit would be wasted.
        self.begin(learner.from_labels(shots))

    def begin(self, start: Start, *structure: str) -> None:
        """Go on from this fit, unless an earlier one describes the records better."""
        name = structure[0] if structure else "plain"
        trials = [self._trial(name, start.fit, structure)]
        if noise := trials[0].models[len(structure) :]:  # That must beat white noise, too.
            rich = trials[0]._replace(name=noise[-1])
            white = self._trial(name, _with_white_noise(start.fit), structure)
            if start.fit.form.labelled and not rich.held.beats(white.held):  # Fit it in full.
                problem = Problem(white.fit.form, self._shots, self._learner.progress)
                white = self._trial(name, maximise(problem, white.fit.values), structure)
            trials = [white, rich]
        self.tried += trials
        if not self.improving or trials[-1].held.describes_better(self.improving[-1].held):
            self.improving += trials
            self._unfitted = start.unfitted
            self._gather_evidence()

    def run(self) -> None:
        """Try each model that is allowed, on top of the best so far."""
        for name, propose in proposers("PROPOSERS"):
            self._try(name, partial(_with_its_form, propose))
        if not self._learner.intake.like:
            self._try("leakage", structures.leakage, adds_a_state=True)
        for name, propose in proposers("FALLBACKS"):
            self._try(name, partial(_with_its_form, propose))

    def choice(self) -> Trial:
        """Return the simplest model that no richer one beats."""
        chosen = self.improving[0]
        for trial in self.improving[1:]:
            if not trial.fit.form.labelled or trial.held.beats(chosen.held):
                chosen = trial
        return chosen

    def _try(
        self,
        name: str,
        propose: Callable[[Form, Evidence], tuple[Form, Proposal] | None],
        adds_a_state: bool = False,
    ) -> None:
        if name not in self._learner.intake.allowed:
            return
        best = self.improving[-1]
        with suppress(*FAILURES):
            self._learner.progress(MODELS[name])
            proposed = propose(best.fit.form, self._evidence)
            if fit := proposed and self._fit(name, *proposed):
                structure = (*best.structure, name) if adds_a_state else best.structure
                self.tried.append(trial := self._trial(name, fit, structure))
                if trial.held.describes_better(best.held) or trial.held.beats(best.held):
                    self.improving.append(trial)
                    self._gather_evidence()

    def _trial(self, name: str, fit: Fit, structure: tuple[str, ...]) -> Trial:
        return Trial(name, fit, held_out(fit.form, self._shots, fit.without), structure)

    def _gather_evidence(self) -> None:
        """Make the best model so far the base of the next proposals."""
        fit, shown = self.improving[-1].fit, self._shown
        form, despiked = fit.form, shown.despiked
        self._before: HeldOut | None = None  # What it makes of the shown shots, once needed.
        model = form.model(fit.values)
        self._evidence = Evidence(
            form.family, fit.values, shown.values, despiked.values, shown.labels,
            np.array(form.first_levels())[shown.labels] if form.labelled else None,
            shown.tags, occupations(fit)[1],
            partial(state_chances, model, despiked.records, despiked.labels, form.levels),
        )  # fmt: skip

    def _fit(self, name: str, form: Form, proposal: Proposal) -> Fit | None:
        """Fit a proposal in full, if it soon describes the shown shots better."""
        best, shots, progress = self.improving[-1].fit, self._shots, self._learner.progress
        before = self._before = self._before or held_out(best.form, self._shown, best.values)

        def screened(values: Values) -> tuple[float, HeldOut, Values]:
            held = held_out(form.respaced(values), self._shown, values)
            return float((held.log_likelihood - before.log_likelihood).sum()), held, values

        starts = (within_limits(form, own, own) for own in self._starts(proposal))
        gain, held, values = max(map(screened, starts), key=itemgetter(0))
        # By chance alone, each new number gains half a unit of log-likelihood.
        needed = DECISIVE + (max(0, len(values) - len(best.values)) + proposal.extra_numbers) / 2
        if gain < needed and proposal.obvious:
            rough = Problem(form.respaced(values), shots, progress, _ROUGH)
            gain, held, values = screened(maximise(rough, values, iterations=8).values)
        if not gain >= needed:
            return None
        saves_little = held.expects_to_save(before) < _WORTH_THE_COST * held.log_loss
        if proposal.costly and saves_little and gain < _PLAINLY_BETTER * len(self._shown):
            self.slight.append(name)
            return None
        fit = maximise(Problem(form.respaced(values), shots, progress), values, iterations=30)
        if fit.form.respaced(fit.values).family.passes() > fit.form.family.passes():
            fit = maximise(Problem(form.respaced(fit.values), shots, progress), fit.values)
        return pruned(fit, shots)

    def _starts(self, proposal: Proposal) -> Iterator[Values]:
        """Yield the proposal's starts, each with what it keeps of the best fit so far.

        A poor model bends its rates and its noise, so those from before any fit are tried too.
        """
        fitted = self.improving[-1].fit.values
        unbent = {
            term: value if isinstance(term, LevelTerm) else self._unfitted.get(term, value)
            for term, value in fitted.items()
        }
        kept = [t for t in fitted if isinstance(t, Rate | Share | Stray) or proposal.keeps(t)]
        for old, new in itertools.product((fitted, unbent), proposal.starts):
            yield {term: old[term] for term in kept} | new


def _with_its_form(
    propose: Proposer, form: Form, evidence: Evidence
) -> tuple[Form, Proposal] | None:
    """Return what a kind of signal proposes, with the states and jumps of the form so far."""
    if (proposal := propose(evidence)) is None:
        return None
    if proposal.times_jumps and form.labelled and form.scales.samples == 1:
        # Single points had no failed preparations so far, as those looked just like jumps.
        strays: Values = {
            Stray(index, state): 0.003
            for index, hypothesis in enumerate(form.skeleton)
            for state in range(hypothesis.signal.states)
            if state != hypothesis.initial
        }
        proposal = proposal._replace(starts=[start | strays for start in proposal.starts])
    return replace(form, family=proposal.family), proposal


def _with_white_noise(fit: Fit) -> Fit:
    """Return the plain model beside a fit whose noise is richer."""
    family, shots = fit.form.family, fit.problem.shots
    assert isinstance(family, PlainFamily)
    family, values = family.with_white_noise(fit.values)
    problem = Problem(replace(fit.form, family=family), shots, fit.problem.progress, 2 * _ROUGH)
    return maximise(problem, values, iterations=8)

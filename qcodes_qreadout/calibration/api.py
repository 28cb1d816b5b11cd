"""Learning a bank from measured shots."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.arrays import Mask
from qcodes_qreadout._util.warnings import warn
from qcodes_qreadout.calibration.choosing import progress
from qcodes_qreadout.calibration.choosing.first_fit import Learner, by_ascending_level
from qcodes_qreadout.calibration.choosing.models import allowed_models
from qcodes_qreadout.calibration.choosing.search import FAILURES, Search
from qcodes_qreadout.calibration.comparing import floor
from qcodes_qreadout.calibration.comparing.evaluation import by_name
from qcodes_qreadout.calibration.comparing.scoring import HeldOut, Scores, held_out, predicted
from qcodes_qreadout.calibration.data.intake import Intake
from qcodes_qreadout.calibration.data.shots import Shots
from qcodes_qreadout.calibration.fitting.likelihood import Fit, Problem, maximise
from qcodes_qreadout.calibration.fitting.uncertainty import Finished, finish
from qcodes_qreadout.calibration.report import Calibration, Choice
from qcodes_qreadout.calibration.reporting import diagnosis
from qcodes_qreadout.detection.bank import Bank, detector_of
from qcodes_qreadout.records import Records
from qcodes_qreadout.records.front_end import FrontEnd
from qcodes_qreadout.signals.fitting.terms import Values

MOST_STATES = 12
_FEW_SHOTS = 1500  # With more, one of Newton's steps is enough to fit again without a fold.


def calibrate(
    shots: Mapping[str, Records],
    front_end: FrontEnd | None = None,
    like: Bank | None = None,
    seed: int = 0,
    models: Iterable[str] | None = None,
) -> Calibration:
    """Learn a bank from shots of prepared states, and score it on shots that it did not see.

    It learns the levels with their ring-up, the noise, the jump rates and the share of failed
    preparations. It then tries the richer models that the shots call for, and keeps only as much
    detail as improves the decisions.

    Args:
        shots: For each of two or more prepared outcomes, by name, its raw records.
        front_end: By default that of `like`. A carrier and a decimation are added if needed.
        like: A bank to start from. Its hypotheses, states and allowed jumps are kept, and states
            that share a level in it go on sharing one.
        seed: One seed gives one result.
        models: The names of the models that may be used; by default all. `"plain"` always may.
    """
    return _announced(calibrate_quietly(shots, front_end, like, seed, models))


def calibrate_quietly(
    shots: Mapping[str, Records],
    front_end: FrontEnd | None = None,
    like: Bank | None = None,
    seed: int = 0,
    models: Iterable[str] | None = None,
    rates_matter: bool = True,
) -> Calibration:
    """Do as `calibrate` does, but leave it to the caller to issue the result's `warnings`.

    Unless `rates_matter`, it is no reason for doubt that few jumps were seen.
    """
    given = by_name(shots)
    if like is not None:
        outcomes = detector_of(like).outcomes
        if set(given) != set(outcomes):
            raise ValueError(
                f"The shots are of {list(given)}, but like has {list(outcomes)}. Give those."
            )
        given = {name: given[name] for name in outcomes}
    if not 2 <= len(given) <= MOST_STATES:
        raise ValueError(
            f"calibrate needs shots of 2 to {MOST_STATES} prepared states, got {len(given)}. For"
            " unlabelled records, use fit."
        )
    intake = _intake(given, front_end, like, seed, models)
    with progress.shown() as say:
        prepared = intake.labelled()
        diagnosis.check_distinct(prepared.despiked, tuple(given))
        search = Search(Learner(intake, say), prepared)
        search.begin_with_labels()
        search.run()
        say("intervals and scores")
        chosen, fullest = search.choice(), search.improving[-1]
        finished = finish(chosen.fit)
        scores = Scores.of(prepared, _refitted_by_folds(finished, prepared))
        candidates = {trial.name: trial.held.error for trial in search.tried}
        candidates[chosen.name] = physical = scores.held.error
        choice = Choice(chosen.models, candidates, fullest.models + search.slight)
        if fullest is not chosen:
            finished = finished.allowing_for(fullest.fit)
        with suppress(*FAILURES):
            if "filter" in intake.allowed:
                held = floor.held_out_floor(scores, chosen.fit.form.detector.pooling)
                candidates["filter"] = held.error
                if floor.does_better(held, scores.held):
                    choice = choice._replace(floor=floor.learnt_floor(scores))
                    scores = scores._replace(held=held, by_floor=True)
                    intake.doubts.append(diagnosis.about_the_floor(scores, physical))
        flawless = not scores.held.error.value
        intake.doubts += diagnosis.about_the_samples(prepared, intake.clipped, chosen.models)
        intake.doubts += diagnosis.about_the_fit(finished.fit, flawless, rates_matter)
        rng = np.random.default_rng(seed)
        intake.doubts += diagnosis.about_the_model(fullest.fit, rng, intake.allowed, flawless)
        intake.doubts += diagnosis.about_the_scores(scores)
    return Calibration(intake, finished, scores, choice)


def _refitted_by_folds(finished: Finished, shots: Shots) -> HeldOut:
    """Score the bank's model on each fold, with every number fitted again without that fold."""
    fit = finished.fit

    def without(unseen: Mask) -> Values:
        values = fit.without(unseen)
        if len(shots) <= _FEW_SHOTS:
            problem = Problem(fit.form, shots[~unseen], fit.problem.progress)
            values = maximise(problem, values, set(fit.values) - set(fit.terms), 10).values
        return finished.cautious(values)

    return held_out(fit.form, shots, without)


def fit(
    records: Records,
    states: int = 2,
    front_end: FrontEnd | None = None,
    like: Bank | None = None,
    seed: int = 0,
    models: Iterable[str] | None = None,
) -> Calibration:
    """Learn a bank from unlabelled records: one long trace, or many shots.

    The bank has constant levels and rates, and a hypothesis for each initial state. Its errors
    are predicted from the model, since there are no labels to count them against.

    Args:
        records: Raw records.
        states: How many states. They are named "0", "1", ... by ascending level, or real part.
        front_end: By default that of `like`. A decimation is added if needed.
        like: A bank to start from, as for `calibrate`. It sets the states.
        seed: One seed gives one result.
        models: The names of the models that may be used; by default all. `"plain"` always may.
    """
    if checks.whole(states, "states", 2) > MOST_STATES:
        raise ValueError(f"fit takes at most {MOST_STATES} states, got {states}.")
    intake = _intake({"the records": records}, front_end, like, seed, models)
    with progress.shown() as say:
        learner, rng = Learner(intake, say), np.random.default_rng(seed)
        start = learner.without_labels(int(states))
        search = Search(learner, start.shots)
        search.begin(start)
        search.run()
        say("intervals and scores")
        chosen = search.choice()
        finished = finish(chosen.fit if like else by_ascending_level(chosen.fit))

        def predict(fit: Fit, work: float) -> tuple[Shots, HeldOut]:
            form = replace(fit.form, skeleton=like.hypotheses) if like else fit.form
            return predicted(form, fit.values, start.shots, rng, work)

        scores = Scores.of(*predict(finished.fit, 1))
        others = [trial for trial in search.tried if trial is not chosen]
        candidates = {trial.name: predict(trial.fit, 0.1)[1].error for trial in others}
        candidates[chosen.name] = scores.held.error
        intake.doubts += diagnosis.about_the_samples(start.shots, intake.clipped, chosen.models)
        intake.doubts += diagnosis.about_the_fit(finished.fit, flawless=False)
        intake.doubts += diagnosis.about_the_model(
            finished.fit, rng, intake.allowed, flawless=False
        )
    choice = Choice(chosen.models, candidates, chosen.models)
    return _announced(Calibration(intake, finished, scores, choice))


def _intake(
    given: Mapping[str, Records],
    front_end: FrontEnd | None,
    like: Bank | None,
    seed: int,
    models: Iterable[str] | None,
) -> Intake:
    inherited = FrontEnd() if like is None else detector_of(like).front_end
    if not isinstance(front_end, FrontEnd | None):
        raise ValueError(f"front_end must be a FrontEnd or None, got {front_end!r:.80}.")
    seed, allowed = checks.whole(seed, "seed"), allowed_models(models)
    return Intake(given, front_end or inherited, like, seed, allowed)


def _announced(calibration: Calibration) -> Calibration:
    for doubt in calibration.warnings:
        warn(doubt)
    return calibration

"""Opening a `Calibration` that the first release pickled. `_old_paths` leads its pickles here."""

from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Floats, Integers
from qcodes_qreadout.calibration.comparing import scoring
from qcodes_qreadout.calibration.comparing.simple_filters import TUNERS, Tuned
from qcodes_qreadout.calibration.data.shots import Shots
from qcodes_qreadout.calibration.fitting import form as today
from qcodes_qreadout.detection.bank import Bank
from qcodes_qreadout.detection.decisions import Decisions
from qcodes_qreadout.filtering.gradients import Model
from qcodes_qreadout.kernels.exponential import log_matmul, log_sum
from qcodes_qreadout.signals.fitting.terms import Scales
from qcodes_qreadout.signals.kinds import plain_family


class Form(SimpleNamespace):
    """That release's skeleton, `labelled` and scales, as attributes."""


class Scores(NamedTuple):
    """That release's held-out results."""

    shots: Shots
    decisions: dict[str, Integers]  # Of each method.
    llr: Floats
    posterior: Floats
    folds: Integers
    banks: list[Bank]  # Those made without each fold.


def upgraded(state: dict[str, Any]) -> dict[str, Any]:
    """Return a pickled calibration's attributes as today's."""
    if not isinstance(old := state["_form"], Form):
        return state
    scales = Scales(old.dt, old.samples, old.shots, old.spread, old.iq, old.photons)
    family = plain_family(old.photons)(len(today.distinct_levels(old.skeleton)), scales)
    form = today.Form(old.skeleton, old.labelled, family)
    theta = state.pop("_theta")  # The fitted numbers, keyed as ("share", label, outcome) and so on.
    shares = form.outcome_shares(
        {today.Share(*key[1:]): odds for key, odds in theta.items() if key[0] == "share"}
    )

    hypotheses = state["bank"].hypotheses
    if [own.name for own in hypotheses] != [own.name for own in old.skeleton]:  # Cut stretches.
        hypotheses = [replace(hypotheses[0], initial=own.initial) for own in old.skeleton]
    scores = _scores(state["_scores"], shares if old.labelled else None)
    return state | {
        "models": tuple(hypotheses[0].signal.models() or ["plain"]),
        "candidates": {},
        "improvement": scores.improvement(),
        "_unused": [],
        "_cut": not old.labelled,
        "_scores": scores,
        "_form": form,
        "_model": Model(hypotheses, form.detector.pooling.by_hypothesis(shares)),
    }


def _scores(old: Scores, shares: Floats | None) -> scoring.Scores:
    """`shares`, shape (labels, outcomes), allow for failed preparations."""
    with np.errstate(divide="ignore"):
        by_label = old.llr if shares is None else log_matmul(old.llr, np.log(shares).T)
    held = scoring.HeldOut(
        old.shots.labels,
        Decisions(old.decisions["optimal"], old.llr, old.posterior),
        np.full(len(old.shots), np.nan),  # Only the search needs the log-likelihoods.
        by_label - log_sum(by_label, 1)[:, np.newaxis],
        [bank.hypotheses for bank in old.banks],
    )
    return scoring.Scores(old.shots, held, {m: Tuned([], old.decisions[m]) for m in TUNERS})

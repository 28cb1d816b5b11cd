"""The numbers behind a calibration's picture."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from qcodes_qreadout._util.curve import averages
from qcodes_qreadout._util.interval import Interval, binomial
from qcodes_qreadout.calibration.comparing import simple_filters
from qcodes_qreadout.calibration.comparing.evaluation import mean_error
from qcodes_qreadout.calibration.comparing.scoring import Scores
from qcodes_qreadout.calibration.data.shots import Shots
from qcodes_qreadout.detection.decisions import decide_whole
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.filtering.gradients import Model
from qcodes_qreadout.model.hypothesis import jumps_of, log_initial
from qcodes_qreadout.signals.laws import Span


def mean_traces(model: Model, names: Sequence[str], shots: Shots, start: float) -> xr.Dataset:
    """Return the `measured` and the `model`'s mean signal, over `prepared` and `time`.

    `names` are those of the shots' labels, and `start` is the window's, in s from the trigger.
    """
    edges, expected = Span(0, shots.values.shape[1], shots.dt).edges, []
    hypotheses, shares = model
    for hypothesis in hypotheses:
        levels = averages(hypothesis.signal.means, edges).T
        state, trace = np.exp(log_initial(hypothesis)), []
        halves = np.exp(jumps_of(hypothesis).log_transitions(edges, shots.dt / 2))
        for level, half in zip(levels, halves, strict=True):
            trace.append(state @ half @ level)
            state = state @ half @ half
        expected.append(trace)
    scale = 1 / shots.dt if shots.photons else 1
    despiked = shots.despiked.values
    measured = [despiked[shots.labels == k].mean(axis=0) * scale for k in range(len(shares))]
    dims = "prepared", "time"
    return xr.Dataset(
        {"measured": (dims, np.array(measured)), "model": (dims, shares @ np.array(expected))},
        {"prepared": list(names), "time": start + edges[1:] - shots.dt / 2},
        {"quantity": "Intensity (1/s)" if shots.photons else "Signal"},
    )


def llrs(scores: Scores, outcomes: tuple[str, ...]) -> dict[str, Any]:
    """Return each prepared outcome's LLRs, of the likeliest later outcome against the first."""
    ratios = scores.held.decisions.llr[:, 1:].max(axis=1)
    return {name: ratios[scores.shots.labels == label] for label, name in enumerate(outcomes)}


def single_points(shots: Shots, names: tuple[str, ...]) -> dict[str, Any]:
    """Return each prepared state's shots if they are of one sample, and else nothing."""
    if shots.values.shape[1] > 1:
        return {}
    return {name: shots.values[shots.labels == label, 0] for label, name in enumerate(names)}


def _errors_when_cut(scores: Scores, length: int) -> list[Interval]:
    """Return each method's held-out error on the first samples, with the filters tuned anew."""
    shots, folds, models = scores.shots, scores.shots.folds(), scores.held.hypotheses
    cut = Shots(shots.values[:, :length].copy(), shots.labels, shots.dt, shots.photons)
    despiked = replace(cut, values=shots.despiked.values[:, :length])
    found = {method: np.zeros(len(shots), np.int64) for method in scores.decisions}
    for fold in range(folds.max() + 1):
        unseen = folds == fold
        for method in scores.filters:
            rules = simple_filters.tuned(method, despiked[~unseen][:3000])
            found[method][unseen] = simple_filters.vote(rules, cut.values[unseen])
        if scores.by_floor:
            found["optimal"][unseen] = found[scores.best_filter][unseen]
        else:  # Simulated shots have one model for all folds.
            detector = Detector(models[fold % len(models)], None, None)
            decided = decide_whole(detector, cut[unseen].records, detector.pooling)
            found["optimal"][unseen] = decided.decision
    return [mean_error(shots.labels, decisions) for decisions in found.values()]


def errors_by_duration(scores: Scores) -> xr.DataArray:
    """Return each `method`'s held-out error, when shots are cut to each `duration`.

    The last axis has the value and its interval. Whole shots give the report's figures.
    """
    samples = scores.shots.values.shape[1]
    lengths = np.unique(np.rint(np.geomspace(max(1, samples / 20), samples, 7)).astype(int))
    errors = [_errors_when_cut(scores, length) for length in lengths[:-1]]
    errors.append(list(scores.errors().values()))
    coordinates = {"duration": lengths * scores.shots.dt, "method": list(scores.decisions)}
    table = [[tuple(error) for error in row] for row in errors]
    return xr.DataArray(table, coordinates | {"end": ["value", "low", "high"]})


def reliability(scores: Scores) -> xr.Dataset:
    """Return the `observed` error, with `low` and `high`, against the `claimed` one."""
    claimed, wrong = scores.claimed_errors()
    groups = np.digitize(claimed, 10.0 ** np.arange(-4, 0, 0.5))
    members = [groups == group for group in np.unique(groups) if (groups == group).sum() >= 5]
    found = np.array([binomial(wrong[m].mean(), m.sum()) for m in members]).reshape(-1, 3)
    columns = {name: ("claimed", found[:, k]) for k, name in enumerate(("observed", "low", "high"))}
    return xr.Dataset(columns, {"claimed": [claimed[m].mean() for m in members]})

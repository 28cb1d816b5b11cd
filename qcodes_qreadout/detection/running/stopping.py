"""The sequential test: each shot ends once its decision is sure enough."""

import contextlib
import math
from collections.abc import Iterator
from functools import partial, reduce

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.arrays import Floats, Integers, Mask
from qcodes_qreadout._util.threads import run_all
from qcodes_qreadout.detection.decisions import Decisions
from qcodes_qreadout.detection.detector import Detector, Pooling
from qcodes_qreadout.filtering import batches
from qcodes_qreadout.filtering.engine import Page
from qcodes_qreadout.filtering.feeds import Stretch, open_feed
from qcodes_qreadout.filtering.filter import LONG, Filter, combine, reported
from qcodes_qreadout.filtering.tags import TagEngine
from qcodes_qreadout.kernels import pointwise
from qcodes_qreadout.kernels.stop_rule import Rule, top_and_others
from qcodes_qreadout.kernels.tracing.machine import CannotCompileError
from qcodes_qreadout.records import Records, TimeTags
from qcodes_qreadout.records.front_end import window_span

_FIRST_STEPS = 16
_FIRST_WATCHED = 128
_IN_HAND = 1 << 16  # Numbers that are reported on one shot at once.

# The shots that stop in a page, the last step that each takes, and its log-likelihoods then.
_Stops = tuple[Page, Integers, Integers, Floats]


def checked_stop_error(stop_error: float) -> float:
    """Return `stop_error` as a float, if it is a possible error."""
    error = checks.finite(stop_error, "stop_error")
    if not 0 < error < 1:
        raise ValueError(
            f"stop_error must be a probability between 0 and 1, such as 1e-3, got {error}. Pass"
            " None to use every sample."
        )
    return error


def decide_early(detector: Detector, records: Records, error: float) -> Decisions:
    """Decide checked records, and drop each shot from the work soon after it stops."""
    result = Decisions.empty(len(records), len(detector.outcomes))
    stop_time = np.empty(len(records))
    if not len(records):
        return result._replace(stop_time=stop_time)
    engine, front_end, pooling = detector.engine(records), detector.front_end, detector.pooling
    start, end = window_span(front_end, records)
    if isinstance(records, TimeTags):
        assert isinstance(engine, TagEngine)
        step, dt = engine.check_interval, 0.0
    else:
        step, dt = front_end.decimate, front_end.decimate * records.dt
    # How time is cut depends on the bank and the shot's length alone, and so then does the
    # rounding. Long stretches save calls if few shots stop, and large groups do if most stop soon.
    width = reported(engine) + front_end.decimate
    balanced = max(_FIRST_STEPS, int(4 * math.sqrt((end - start) / (dt or step))))
    longest = max(1, min(balanced, _IN_HAND // width))

    def work(rule: Rule | None, shots: slice) -> None:
        count = shots.stop - shots.start
        feed, state = open_feed(front_end, records, shots), Filter(engine, count)
        logs, times = np.empty((count, engine.hypotheses)), stop_time[shots]
        active, going, taken = np.arange(count), np.ones(count, bool), 0
        while going.any() and not feed.done:
            if going.mean() < (0.5 if rule else 1):
                feed.keep(going)
                state.keep(going)
                active, going = active[going], going[going]
            # Stretches grow with the time spent, so that little is computed past a stop.
            if rule:
                steps = min(max(_FIRST_WATCHED, taken), max(1, LONG // 4 // front_end.decimate))
                stops = _watched(state, feed.take(steps * step), going, rule)
            else:
                steps = min(max(_FIRST_STEPS, taken // 2), longest)
                stops = _scanned(state, feed.take(steps * step), going, pooling, error)
            for page, rows, last, found in stops:
                logs[active[rows]], going[rows] = found, False
                if page.offsets is None or page.ends is None:
                    times[active[rows]] = start + (page.position + last + 1) * dt
                else:
                    times[active[rows]] = page.ends[page.offsets[rows] + last]
            taken += steps
        logs[active[going]], times[active[going]] = state.likelihoods().logs[going], end
        result.fill(shots, logs, pooling)
        times[result.decision[shots] < 0] = np.nan

    log_priors = pooling.log_hypothesis_priors
    if engine.alone and (rule := Rule.of(tuple(pooling.outcome_of.tolist()), log_priors, error)):
        with contextlib.suppress(CannotCompileError):
            run_all(partial(work, rule), batches.cut(engine, front_end, records)[1])
            return result._replace(stop_time=stop_time)
    run_all(partial(work, None), batches.groups(len(records), longest * width + engine.width))
    return result._replace(stop_time=stop_time)


def _watched(state: Filter, stretch: Stretch, going: Mask, rule: Rule) -> Iterator[_Stops]:
    """Let the kernel stop the shots, which it can if it sees every hypothesis at once."""
    for page, stopped in state.watch(stretch, rule):
        rows = np.flatnonzero(going & (stopped > 0))
        if len(rows):
            yield page, rows, stopped[rows].astype(int) - 1, state.likelihoods().logs[rows]


def _scanned(
    state: Filter, stretch: Stretch, going: Mask, pooling: Pooling, error: float
) -> Iterator[_Stops]:
    """Find the stops from the likelihoods after every step."""
    chains = state.engine.chains
    order = np.concatenate([chain.members for chain in chains])
    outcomes = tuple(pooling.outcome_of[order].tolist())
    log_priors = pooling.log_hypothesis_priors[order]
    tables = log_priors.reshape(-1, 1, 1), np.full((1, 1), error)
    for page, reports in state.scan(stretch):
        doubt = np.empty((len(going), page.steps))
        pointwise.fill([doubt], _doubt, outcomes, reports, tables)
        ended = ~(doubt > 0)
        if page.offsets is not None:
            ended &= np.arange(page.steps) < np.diff(page.offsets)[:, np.newaxis]
        rows = np.flatnonzero(ended.any(axis=1) & going)
        if len(rows):
            last = ended[rows].argmax(axis=1)
            then = [report[:, :, last, rows] for report in reports]
            yield page, rows, last, combine(state.engine, then).logs


def _doubt(
    outcomes: tuple[int, ...], reports: list[Floats], log_priors: Floats, error: Floats
) -> Floats:
    """Return what is positive until one outcome is likely enough, and NaN for an invalid shot.

    For `pointwise`. The outcomes and the priors are those of the chains' members, in turn.
    """
    logs, common = [], reports[0][0, 0]
    for report in reports:
        own, log_priors = log_priors[: report.shape[1] - 1], log_priors[report.shape[1] - 1 :]
        logs.append(report[:, 1:] + own + (report[:, :1] - common))
    # The likeliest term is made e**300, so that no term that could matter underflows.
    unit = reduce(np.maximum, (own.max(axis=0).max(axis=0) for own in logs)) - 300
    weights = np.concatenate([np.exp(own - unit).sum(axis=0) for own in logs])
    top, others = top_and_others(
        [weights[np.equal(outcomes, own)].sum(axis=0) for own in sorted(set(outcomes))]
    )
    others = others + 0 * weights.sum(axis=0)  # Keeps a NaN.
    doubt: Floats = others * (1 - error) - top * error
    return doubt

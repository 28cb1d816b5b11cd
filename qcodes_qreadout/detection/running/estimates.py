"""The paper's causal estimate, Eqs. (3.9) and (4.6), and the running LLR."""

import functools
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout._util.curve import averages
from qcodes_qreadout._util.threads import run_all, thread_count
from qcodes_qreadout._util.warnings import warn_of_invalid
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.filtering import batches
from qcodes_qreadout.filtering.engine import Chain, Engine
from qcodes_qreadout.filtering.feeds import SampleFeed, TagFeed
from qcodes_qreadout.filtering.filter import Filter, reported
from qcodes_qreadout.filtering.samples import SampleEngine
from qcodes_qreadout.kernels import pointwise
from qcodes_qreadout.records import Records, TimeTags
from qcodes_qreadout.records.front_end import window_samples, window_times
from qcodes_qreadout.records.timing import EDGE, same_dt, samples_before
from qcodes_qreadout.signals.laws import Span

_STEPS = 2048


def _grid(detector: Detector, records: Records, dt: float | None) -> tuple[float, float, int]:
    """Return the start and the step of the time axis in s, and its length."""
    front_end = detector.front_end
    if isinstance(records, TimeTags):
        if dt is None:
            raise ValueError("Time tags have no samples. Give the step of the time axis as dt.")
        start, stop = window_times(front_end, records.duration)
        steps = samples_before(stop - start, checks.seconds(dt, "dt"))
        if steps == 0:
            raise ValueError(f"dt={dt} s is longer than the window of {stop - start} s. Lower it.")
        return start, float(dt), steps
    step = records.dt * front_end.decimate
    if dt is not None and not same_dt(dt, step):
        raise ValueError(f"dt={dt} s is for time tags. These records step by {step} s: omit it.")
    if not records.values.shape[1]:
        return 0.0, step, 0
    window = window_samples(front_end, records.dt, records.values.shape[1])
    return window.start * records.dt, step, len(window) // front_end.decimate


def estimate(
    detector: Detector, records: Records, dt: float | None, max_bytes: float
) -> xr.Dataset:
    """Do the work of `Bank.estimate` on checked records."""
    start, step, steps = _grid(detector, records, dt)
    shape = len(records), len(detector.hypotheses), steps
    size = shape[0] * shape[1] * shape[2] * (24 if detector.iq else 16)
    if size > checks.real(max_bytes, "max_bytes"):
        raise ValueError(
            f"This estimate would take {size / 1e9:,.2f} GB ({shape[0]:,} shots, {shape[1]}"
            f" hypotheses, {steps:,} times), past the limit of {max_bytes / 1e9:.3g} GB. Pass"
            " fewer shots, as records[:100], or raise max_bytes."
        )
    signal, llr = np.empty(shape, complex if detector.iq else float), np.empty(shape)
    engine = detector.engine(records)

    members = tuple(tuple(chain.members) for chain in engine.chains)

    @functools.lru_cache(maxsize=16)
    def expected(chain: int, first: int, last: int) -> Floats:
        levels = _expected(engine, engine.chains[chain], Span(first, last, step, detector.iq))
        return np.array([levels.real, levels.imag][: 1 + detector.iq], float)[..., np.newaxis]

    def predict(out: NDArray[Any], first: int, before: list[Floats]) -> None:
        """Fill in some shots' signal from step `first` on, given the report before each step."""
        last = min(first + before[0].shape[2], steps)
        for chain, report in zip(engine.chains, before, strict=True) if first < last else ():
            rows = [out[:, member, first:last] for member in chain.members]
            levels = expected(chain.index, first, last)
            pointwise.fill(rows, _mean, len(rows), [report[:, :, : last - first]], [levels])

    def put(shots: slice, first: int, after: list[Floats]) -> None:
        """Fill in what follows from the reports after the steps from `first` on."""
        rows = list(llr[shots, :, first : first + after[0].shape[2]].swapaxes(0, 1))
        logs = [report[:, : 1 + len(own)] for own, report in zip(members, after, strict=True)]
        pointwise.fill(rows, _ratios, members, logs)
        predict(signal[shots], first + 1, after)

    at_first = np.empty((1, shape[1], 1), signal.dtype)
    predict(at_first, 0, Filter(engine, 1).reports())

    def work(shots: slice) -> None:
        state = Filter(engine, shots.stop - shots.start)
        if isinstance(records, TimeTags):
            photons = TagFeed(detector.front_end, records, shots)
            end = window_times(detector.front_end, records.duration)[1]
            for k in range(steps):
                edge = start + (k + 1) * step
                state.advance(photons.until(end if edge >= end - EDGE * step else edge))
                put(shots, k, state.reports())
        else:
            feed = SampleFeed(detector.front_end, records, shots)
            while not feed.done:
                stretch = feed.take(_STEPS * detector.front_end.decimate)
                for page, after in state.scan(stretch, chances=True):
                    put(shots, page.position, after)
        signal[shots, :, :1] = at_first

    in_hand = 1 if isinstance(records, TimeTags) else min(steps, _STEPS)
    width = reported(engine, chances=True) + detector.front_end.decimate
    if thread_count() == 1:  # With all the room to itself, its reports would leave the cache.
        width *= 2
    run_all(work, batches.groups(len(records), in_hand * width + engine.width))
    if steps:
        warn_of_invalid(~np.isnan(llr[:, 0, -1]))
    dims = "shot", "hypothesis", "time"
    coordinates = {
        "hypothesis": [hypothesis.name for hypothesis in detector.hypotheses],
        "time": ("time", start + step * np.arange(steps), {"units": "s"}),
    }
    return xr.Dataset({"signal": (dims, signal), "llr": (dims, llr)}, coordinates)


def _ratios(members: tuple[tuple[int, ...], ...], reports: list[Floats]) -> Floats:
    """Return `combine(...).ratios()`, shape (hypotheses, steps, shots). For `pointwise`."""
    common = reports[0][0, 0]
    chains = [pointwise.log_sum(report[:, 1:] + (report[:, :1] - common)) for report in reports]
    logs = np.concatenate(chains)[np.argsort(np.concatenate(members))]
    valid = np.bitwise_and.reduce(logs < np.inf) & (logs.max(axis=0) > -np.inf)
    ratios = np.where(np.maximum(logs, logs[0]) > -np.inf, logs - logs[0], 0.0)
    return np.where(valid, ratios, np.nan)


def _mean(members: int, reports: list[Floats], levels: Floats) -> Floats:
    """Return the levels' mean under a chain's chances, or NaN once a member is impossible.

    For `pointwise`. The levels have shape (parts, nodes, hidden, steps, 1), and the result
    (parts, members, steps, shots).
    """
    (report,) = reports
    logs = report[:, 1 : 1 + members] + (report[:, :1] - report[:1, :1])
    chances = report[:, 1 + members :].reshape(len(report), members, -1, *report.shape[2:])
    means: Floats = chances[:, :, 0] * levels[:, :, np.newaxis, 0]
    for hidden in range(1, chances.shape[2]):
        means = means + chances[:, :, hidden] * levels[:, :, np.newaxis, hidden]
    if len(report) == 1:
        return np.where(np.abs(logs[0]) < np.inf, means[:, 0], np.nan)
    weights = np.exp(logs - logs.max(axis=0))
    mean: Floats = (weights * means).sum(axis=1) / weights.sum(axis=0)
    return mean


def _expected(engine: Engine, chain: Chain, span: Span) -> NDArray[Any]:
    """Return the signal expected after each step's hidden state, shape (nodes, hidden, times)."""
    if not isinstance(engine, SampleEngine):
        return np.array([averages(own, span.edges) for own in chain.signal.arrivals().intensities])
    law = engine.law(chain, span.first, span.last)
    if not law.centred:
        return law.means
    # The state is half a step behind the edge. A jump within that half takes the new state's level.
    halves = np.exp(chain.jumps.log_transitions(span.edges - span.dt, span.dt / 2))
    if span.first == 0:
        halves[0] = np.eye(halves.shape[1])
    own = law.means[:, : halves.shape[1]]
    return np.asarray(law.means + (np.einsum("tij,njt->nit", halves, own) - own)[:, chain.owners])

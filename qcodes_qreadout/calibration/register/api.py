"""`calibrate_register`: the checks of its arguments, and the choice of shots."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from threadpoolctl import threadpool_limits

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.arrays import Floats, Mask
from qcodes_qreadout._util.warnings import warn
from qcodes_qreadout.calibration.api import calibrate_quietly
from qcodes_qreadout.calibration.choosing.models import allowed_models
from qcodes_qreadout.calibration.register import footprints
from qcodes_qreadout.calibration.register.patterns import (
    LEAST_SHOTS,
    Learnt,
    about_wild,
    check_patterns,
    checked_prepared,
)
from qcodes_qreadout.calibration.register.report import RegisterCalibration
from qcodes_qreadout.calibration.register.sites import learn_sites
from qcodes_qreadout.calibration.register.tones import Calibrator, learn_tones
from qcodes_qreadout.detection.register.register import checked_names
from qcodes_qreadout.detection.register.sites import readings_of
from qcodes_qreadout.records import Frames, Records, Traces

_MOST_SHOTS, _MOST_NUMBERS = 50_000, 1 << 26  # That a calibration holds in memory.
_QUICK = "correlated", "mid_sample_jump", "leakage", "outliers", "filter"  # The default models.


def calibrate_register(
    records: Records,
    prepared: ArrayLike | None = None,
    sites: ArrayLike | None = None,
    names: Sequence[str] | None = None,
    seed: int = 0,
    *,
    models: Iterable[str] | None = None,
) -> RegisterCalibration:
    """Learn to read several qubits from one record, with the crosstalk between them.

    Args:
        records: `Traces` of one shared line, or `Frames`.
        prepared: Shape (shots, qubits), of 0 and 1. Traces need it. Random patterns are best.
        sites: Where each qubit is: its tone in Hz, or its pixel as indices in the axes' order. By
            default they are found from `prepared`. For frames, `sites` alone is enough: the
            brighter state is then 1, and the errors are predicted.
        names: By default "q0", "q1", ...
        seed: One seed gives one result.
        models: For tones, the models that each qubit's bank may use, as for `calibrate`. By default
            those that are quick to fit and to decide with.
    """
    if not isinstance(records, Traces | Frames):
        raise ValueError(
            f"calibrate_register takes Traces of one shared line, or Frames, got {records!r:.80}."
            " Wrap a counter array's or a camera's readings as Frames(values, dt)."
        )
    if prepared is None and (sites is None or isinstance(records, Traces)):
        raise ValueError(
            "Give prepared, the state of each qubit in each shot. Only for Frames is sites alone"
            " enough."
        )
    if models is not None and isinstance(records, Frames):
        raise ValueError("models= is for the banks of tones, and frames have none. Leave it out.")
    allowed = sorted(allowed_models(_QUICK if models is None else models))
    states = None if prepared is None else checked_prepared(prepared, len(records))
    places = None if sites is None else _checked_sites(sites, records)
    qubits = len(np.asarray(places)) if states is None else states.shape[1]
    if places is not None and len(places) != qubits:
        raise ValueError(
            f"prepared has {qubits} qubits, but sites has {len(places)}. Give one site for each."
        )
    names = checked_names([f"q{k}" for k in range(qubits)] if names is None else names, qubits)
    rng = np.random.default_rng(checks.whole(seed, "seed"))
    with threadpool_limits(1, "blas"):
        if isinstance(records, Frames):
            learnt = _from_frames(records, states, places, names, rng)
        else:
            assert states is not None
            # A register reports no rates, so it does not matter how well they are known.
            calibrate = partial(calibrate_quietly, seed=seed, models=allowed, rates_matter=False)
            learnt = _from_traces(records, states, places, names, rng, calibrate)
    for doubt in learnt.doubts:
        warn(doubt)
    return RegisterCalibration(learnt, names, labelled=states is not None)


def _checked_sites(sites: Any, records: Traces | Frames) -> Floats:
    """Return the tones, shape (qubits,), or the pixels, shape (qubits, axes)."""
    axes = len(records.values.shape) - 2
    try:
        places = np.array(sites, float) if np.asarray(sites).dtype.kind in "iuf" else np.empty(0)
    except ValueError:
        places = np.empty(0)
    if axes == places.ndim == 1:
        places = places[:, np.newaxis]
    row = (axes,) if axes else ()
    if places.ndim and places.size and places.shape[1:] == row and np.isfinite(places).all():
        return places
    each, hint = "its tone in Hz", ""
    if axes:
        each = f"{axes} indices into frames of shape {records.values.shape[2:]}"
        if places.shape[1:] > row:
            hint = " For one image a shot, pass values[:, np.newaxis]."
    raise ValueError(f"sites must list for each qubit {each}, got {sites!r:.80}.{hint}")


def _spread_out(shots: int, numbers: int, rng: np.random.Generator) -> Any:
    """Return an index of as many shots, of so many numbers each, as a calibration holds."""
    most = min(_MOST_SHOTS, max(1000, _MOST_NUMBERS // numbers))
    return slice(None) if shots <= most else np.sort(rng.choice(shots, most, replace=False))


def _check_enough(valid: Mask, states: Mask | None, names: Sequence[str]) -> None:
    """Raise unless the valid shots suffice."""
    if valid.sum() < 4 * LEAST_SHOTS:
        raise ValueError(
            f"Too few shots: there are {valid.sum()} without a NaN or an infinity. Give at least"
            f" {4 * LEAST_SHOTS}, and thousands for a precise register."
        )
    if states is not None:
        check_patterns(states[valid], names)


def _about_invalid(valid: Mask) -> list[str]:
    bad = len(valid) - valid.sum()
    return [f"{bad} shots hold a NaN or an infinity, and were left out."] if bad else []


def _from_traces(
    records: Traces,
    states: Mask,
    tones: Floats | None,
    names: Sequence[str],
    rng: np.random.Generator,
    calibrator: Calibrator,
) -> Learnt:
    chosen = _spread_out(len(records), records.values.shape[1], rng)
    values, states = np.asarray(records.values[chosen]), states[chosen]
    valid = np.isfinite(values).all(axis=1)
    _check_enough(valid, states, names)
    with np.errstate(over="ignore", invalid="ignore"):
        usual = np.median(values[valid][:200].real, axis=0).astype(np.float32)
        sizes = np.abs(values - usual).mean(axis=1)
    wild = valid & (sizes > 3 * np.quantile(sizes[valid], 0.95))
    valid, doubts = valid & ~wild, _about_invalid(valid) + about_wild(wild)
    kept = Traces(values[valid], records.dt, records.scale, records.offset)
    learnt = learn_tones(kept, states[valid], tones, names, calibrator)
    return learnt._replace(doubts=doubts + learnt.doubts)


def _from_frames(
    records: Frames,
    states: Mask | None,
    sites: Floats | None,
    names: Sequence[str],
    rng: np.random.Generator,
) -> Learnt:
    shots, *shape = records.values.shape
    _check_enough(np.ones(shots, bool), states, names)  # Before the patterns are used.
    if sites is None:
        assert states is not None
        sites = footprints.locate(records, states, names)
    for name, site in zip(names, sites, strict=True):
        if (site < -0.5).any() or (site > np.array(shape[1:]) - 0.5).any():
            raise ValueError(
                f"The site of {name}, {site.tolist()}, lies outside frames of shape"
                f" {tuple(shape[1:])}. Give indices from 0, in the order of the array's axes."
            )
    windows = footprints.Windows(sites, tuple(shape[1:]))
    chosen = _spread_out(shots, shape[0] * len(windows.pixels), rng)
    readings = readings_of(records[chosen], windows.pixels)
    valid = np.asarray(np.isfinite(readings).all(axis=(0, 1)))
    states = None if states is None else states[chosen]
    _check_enough(valid, states, names)
    order = rng.permutation(np.flatnonzero(valid))
    labels = None if states is None else states[order]
    readings = readings.take(order, axis=-1)
    learnt = learn_sites(readings, windows, records.dt, tuple(shape), labels, names, rng)
    return learnt._replace(doubts=_about_invalid(valid) + learnt.doubts)

"""What the labels of an xarray or a pandas object say of its shots and its sample time."""

import re
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util.units import time_exponent
from qcodes_qreadout.records.timing import EDGE

SHOT = re.compile(r"(.*_)?(shot|rep|repetition|repeat|trial|iteration)s?(_?(index|id|number))?")
TIME = re.compile(r"(?P<prefix>.*_)?(t|time|sample|bin)s?(_?(index|axis))?")
_IQ = re.compile(r"(.*_)?(iq|quadrature)s?")
_UNIT_IN_NAME = re.compile(r"(.+?)[ _/(\[]+([munpµμ]?s)[)\]]?")
_USUAL_UNITS = 1.0, 1e-3, 1e-6, 1e-9, 1e-12  # In s.


class _Label(NamedTuple):
    """An axis or a coordinate. `seconds` is its unit in s, if it states a unit of time."""

    name: str
    values: NDArray[Any]
    seconds: float | None


def shots_by_samples(given: Any, values: Any, dt: float, owner: str) -> Any:
    """Return `values`, the bare array of `given`, with the axes in the order that `given` names.

    Raises:
        ValueError: If the labels contradict `dt`, or leave open which axis is time.
    """
    axes = _axes(given)
    if len(axes) == 1 and SHOT.fullmatch(axes[0][0].name):
        return values[:, np.newaxis]
    if len(axes) == 2:
        first, last = axes
        order = _order(first, last, dt)
        if order is None:
            raise ValueError(
                f"{owner} needs an axis of shots and one of time, got {first[0].name!r} and"
                f" {last[0].name!r}. Name them 'shot' and 'time', join I and Q as I + 1j * Q, or"
                " pass a bare array of shape (shots, samples)."
            )
        if order == "time first":
            values, axes = values.T, [last, first]
    if len(axes) in (1, 2) and (step := _other_step(axes[-1], dt)) is not None:
        raise ValueError(
            f"dt={dt:.9g} s is given, but along {axes[-1][0].name!r} the times do not rise evenly"
            f" by that: their mean step is {step:.9g} s. Correct dt, or pass a bare array of shape"
            " (shots, samples)."
        )
    return values


def _axes(given: Any) -> list[list[_Label]]:
    """Return for each axis its own label, and then those of other coordinates along it."""
    if hasattr(given, "dims"):
        coords = dict(getattr(given, "coords", {}))
        return [
            [
                _label(dim, coords.get(dim, [])),
                *(_label(name, c) for name, c in coords.items() if c.dims == (dim,) != (name,)),
            ]
            for dim in given.dims
        ]
    return [[_label(index.name, index)] for index in given.axes] if hasattr(given, "iloc") else []


def _label(name: object, coordinate: Any) -> _Label:
    name, values = str(name).lower(), np.asarray(coordinate)
    attrs = getattr(coordinate, "attrs", {})
    unit = str(attrs.get("units") or attrs.get("unit") or "")
    if found := _UNIT_IN_NAME.fullmatch(name):
        name, unit = found[1], unit or found[2]
    if values.dtype.kind in "mM" and values.size:
        elapsed = values - values[0]
        tick = np.ones((), elapsed.dtype) / np.timedelta64(1, "s")
        return _Label(name, elapsed.astype(np.int64), float(tick))
    exponent = time_exponent(unit)
    return _Label(name, values, None if exponent is None else 10.0**exponent)


def _is_time(axis: list[_Label]) -> bool:
    named = any(TIME.fullmatch(label.name) for label in axis)
    return not SHOT.fullmatch(axis[0].name) and (named or axis[0].seconds is not None)


def _order(first: list[_Label], last: list[_Label], dt: float) -> str | None:
    """Return "time first" or "time last", or None if the labels leave that in doubt."""
    if _IQ.fullmatch(first[0].name):
        return None
    if SHOT.fullmatch(last[0].name):
        return "time first" if _is_time(first) else None
    if _is_time(last) or not _is_time(first):
        return "time last"
    named = TIME.fullmatch(first[0].name)
    if named and not named["prefix"]:
        return "time first"
    # An axis such as `wait_time` is swept from shot to shot, unless it may step by dt.
    return None if _other_step(first, dt) is None else "time last"


def _other_step(axis: list[_Label], dt: float) -> float | None:
    """Return the mean step in s of the axis's times, unless some of them agree with `dt`."""
    clocks = _clocks(axis, dt)
    if not clocks or any(_steps_by(times, unit, dt) for times, unit in clocks):
        return None
    return float(np.diff(clocks[0][0].astype(float)).mean() * clocks[0][1])


def _clocks(axis: list[_Label], dt: float) -> list[tuple[NDArray[Any], float]]:
    """Return the times along an axis, each with its unit in s."""
    clocks = []
    for name, times, seconds in axis:
        if times.size < 2 or times.dtype.kind not in "iuf":
            continue
        if seconds is None and TIME.fullmatch(name):
            # With no unit, they are in the one that fits; or in s, unless they may be indices.
            fitting = [unit for unit in _USUAL_UNITS if _steps_by(times, unit, dt)]
            if fitting:
                seconds = fitting[0]
            elif abs(float(times[-1]) - float(times[0])) <= 0.999 * (times.size - 1):
                seconds = 1.0
        if seconds is not None:
            clocks.append((times, seconds))
    return clocks


def _steps_by(times: NDArray[Any], unit: float, dt: float) -> bool:
    """Return whether times rise evenly by `dt`, but for how they were rounded."""
    rise = times.astype(np.int64) - np.int64(times[0]) if times.dtype.kind in "iu" else times
    steps = (rise.astype(float) - float(rise[0])) * unit / dt
    grain = 1.0 if times.dtype.kind in "iu" else float(np.spacing(np.abs(times).max()))
    # Rounding shows as uneven steps. A whole step more is a missing sample, unless it is one digit.
    slack = min(float(np.ptp(np.diff(steps))), max(0.5, 1.001 * grain * unit / dt))
    return bool(np.abs(steps - np.arange(len(steps))).max() <= slack + EDGE * len(steps))

"""The step of a time axis whose stamps may be rounded."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

_JITTER = 0.05  # Of a step. What a stamp may be off by, beyond its rounding.
_PIECE = 1 << 20  # Stamps that are checked at a time.


class Step(NamedTuple):
    """A time between samples, how far rounding may have moved it, and what says so."""

    value: float
    slack: float
    origin: str

    def allows(self, dt: float) -> bool:
        """Return whether the true step may be `dt`."""
        return abs(dt - self.value) <= self.slack + 1e-6 * self.value


def even_step(times: Any, name: str, samples: int | None = None) -> Step:
    """Return the step of `times`, shape (samples,) or (shots, samples), or raise if it is uneven.

    If the recording is cut into shots of so many `samples`, the axis may jump between shots.
    """
    count = times.shape[-1]
    if len(times.shape) == 2:
        return _step_of_shots(np.ravel(times), count, name)
    try:  # The pieces overlap, so that no gap can hide between two.
        starts = [*range(0, count - _PIECE, _PIECE - 1), max(0, count - _PIECE)]
        return _common_step(times, starts, _PIECE, name)
    except ValueError:
        if not samples or not 2 <= samples <= count // 2:
            raise
    return _step_of_shots(np.asarray(times[: count - count % samples]), samples, name)


def _step_of_shots(times: NDArray[Any], samples: int, name: str) -> Step:
    """Of shots whose stamps agree to a fiftieth of a step, only the first is looked at."""
    shots = times.reshape(-1, samples)
    with np.errstate(all="ignore"):
        since = (shots - shots[:, :1]).astype(float)
        patterns = np.rint(since * (50 * samples / np.ptp(since[0])))
    starts = {row.tobytes(): k * samples for k, row in reversed([*enumerate(patterns)])}
    return _common_step(times, sorted(starts.values()), samples, name)


def _common_step(times: Any, starts: list[int], length: int, name: str) -> Step:
    """Return the most precise step of some stretches of `times`, which must all agree with it."""
    steps = [_step(np.asarray(times[k : k + length]), name, k) for k in starts]
    best = min(steps, key=lambda step: step.slack)
    for start, step in zip(starts, steps, strict=True):
        if not step._replace(slack=step.slack + best.slack).allows(best.value):
            raise _uneven(name, f"from sample {start} it steps by {step.value:.6g}", best.value)
    return best


def _uneven(name: str, fault: str, usual: float) -> ValueError:
    return ValueError(
        f"The time axis {name!r} is uneven: {fault}, and elsewhere by {usual:.6g}. Restore"
        " missing samples or resample; if it jumps only between shots, give their length as"
        " samples=. If these are the arrival times of photons, give kind='timetags'."
    )


def _step(stamps: NDArray[Any], name: str, first: int) -> Step:
    """Return the step of stamps that lie on a straight line. `first` is the first one's index."""
    if stamps.dtype.kind in "iu":  # Nanoseconds since 1970 do not fit a float.
        stamps = stamps.astype(np.int64) - np.int64(stamps[0])
    times = stamps.astype(float)
    if not np.isfinite(times).all():
        place = first + int(np.argmin(np.isfinite(times)))
        raise ValueError(f"The time axis {name!r} has no value at sample {place}. Fill it in.")
    if times.max() == times.min():
        raise ValueError(f"The time axis {name!r} stands still. Save it with more digits.")
    grain, gaps = _grain(times, stamps.dtype == np.float32), np.diff(times)
    step, residuals = _line(times, grain)
    usual = float(np.median(gaps))
    rounding = (grain[1:] + grain[:-1]) / 2
    wrong = np.abs(gaps - step) > rounding + 2 * _JITTER * step
    # Stamps that count in whole steps could hide a missing row as rounding. True rounding
    # gives odd steps often and regularly.
    resolved = rounding < 1.5 * usual
    odd = resolved & (np.abs(gaps - usual) > 0.6 * usual)
    if odd.sum() < max(8, 0.1 * resolved.sum()):
        wrong |= odd
    if step <= 0 or wrong.any() or (np.abs(residuals) > grain + _JITTER * step).any():
        k = int(np.argmax(np.abs(gaps - usual) - rounding))
        fault = f"after {times[k]:.9g} (sample {first + k}) it steps by {gaps[k]:.6g}"
        if usual < 0:
            raise ValueError(
                f"The time axis {name!r} runs backwards. Save the oldest sample first."
            )
        raise _uneven(name, fault, usual or step)
    slack = 2 * float(np.abs(residuals).max()) / len(gaps) + 1e-13 * step
    return Step(_roundest(step, slack), slack, f"the time axis {name!r}")


def _line(times: NDArray[np.float64], grain: NDArray[np.float64]) -> tuple[float, NDArray[Any]]:
    """Return the slope and the residuals of a straight line that trusts fine stamps more."""
    weights = 1 / (grain / grain.max() + 0.01) ** 2
    index, rise = np.arange(len(times), dtype=float), times - times[0]
    index -= np.average(index, weights=weights)
    rise -= np.average(rise, weights=weights)
    slope = float(np.sum(weights * index * rise) / np.sum(weights * index**2))
    return slope, rise - slope * index


def _grain(times: NDArray[np.float64], single: bool) -> NDArray[np.float64]:
    """Return the unit of each stamp's last digit, whether decimals or significant digits count."""
    size = np.abs(times)
    decade = 10.0 ** np.floor(np.log10(np.maximum(size, size.max() * 1e-15)) + 1e-12)

    def coarsest(unit: NDArray[np.float64] | float) -> float:
        for digits in range(12):
            multiples = times / unit * 10.0**digits
            if (np.abs(multiples - np.rint(multiples)) < 1e-3).all():
                return 10.0**-digits
        return 0.0

    relative = coarsest(decade)
    grain = np.maximum(decade * relative, decade.max() * coarsest(decade.max()))
    # Oscilloscopes compute their stamps in single precision, and print eight or nine digits.
    binary = 2.0**-23 if single or 1e-9 < relative < 1e-6 else 2.0**-51
    return np.asarray(grain + binary * size)


def _roundest(step: float, slack: float) -> float:
    """Return a round step or rate within the slack, if chance is unlikely to have put it there."""
    # Numbers of so many digits lie at least 20 (10**1.3) times the slack apart.
    for digits in range(min(12, math.floor(math.log10(step / slack) - 1.3))):
        for candidate in (float(f"{step:.{digits}e}"), 1 / float(f"{1 / step:.{digits}e}")):
            if abs(candidate - step) <= slack:
                return candidate
    return step

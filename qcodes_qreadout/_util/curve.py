"""Quantities that vary in time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.arrays import Array, Floats, read_only


@dataclass(frozen=True, eq=False, init=False)
class Curve:
    """A quantity that varies in time: linear between points, and held at both ends.

    Args:
        times: Shape (points,), strictly rising, in s from the start of the window.
        values: Shape (points,), in the units of the quantity. Complex for an IQ level.
    """

    times: NDArray[np.float64]
    values: NDArray[Any]

    def __init__(self, times: ArrayLike, values: ArrayLike) -> None:
        at, points = _points(times, "times", "iuf"), _points(values, "values", "iufc")
        if at.size != points.size:
            raise ValueError(
                f"A Curve has {at.size} times but {points.size} values. Give one for each time."
            )
        late = np.flatnonzero(at[1:] <= at[:-1])
        if late.size:
            raise ValueError(
                f"A Curve's times must rise strictly, but {at[late[0] + 1]} follows"
                f" {at[late[0]]}. Sort them, and make a step from two times close together."
            )
        vars(self).update(times=at, values=points)

    def __call__(self, times: ArrayLike) -> NDArray[Any]:
        """Return the values at `times` in s, in the same shape."""
        return np.asarray(np.interp(np.asarray(times, float), self.times, self.values))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Curve)
            and np.array_equal(self.times, other.times)
            and np.array_equal(self.values, other.values)
        )

    def __hash__(self) -> int:
        return hash((self.times.size, self.times[-1], self.values[0], self.values[-1]))

    def __reduce__(self) -> tuple[Any, ...]:
        return Curve, (self.times, self.values)


Quantity: TypeAlias = float | Curve
Level: TypeAlias = float | complex | Curve


def _points(given: ArrayLike, name: str, kinds: str) -> NDArray[Any]:
    array = np.asarray(given)
    if array.ndim != 1 or array.size == 0 or array.dtype.kind not in kinds:
        raise ValueError(f"A Curve's {name} must be a flat list of numbers, got {given!r:.80}.")
    if not np.isfinite(array).all():
        raise ValueError(f"A Curve's {name} must be finite, got {array[~np.isfinite(array)][0]}.")
    return read_only(array.astype(complex if array.dtype.kind == "c" else float))


def as_quantity(
    value: Any, name: str, check: Callable[[Any, str], float] = checks.non_negative
) -> Quantity:
    """Return a real number or Curve whose smallest value passes `check`."""
    if not isinstance(value, Curve):
        return check(value, name)
    check(value.values.min(), name)
    return value


def at(quantity: Level, times: ArrayLike) -> NDArray[Any]:
    """Return a number's or a Curve's values at `times` in s."""
    return quantity(times) if isinstance(quantity, Curve) else np.full(np.shape(times), quantity)


def scaled(quantity: Level, factor: complex) -> Any:
    """Return a number or a Curve times `factor`."""
    if isinstance(quantity, Curve):
        return Curve(quantity.times, quantity.values * factor)
    return quantity * factor


def averages(quantities: Sequence[Level], edges: Floats) -> Array:
    """Return each quantity's mean between rising times in s, shape (quantities, stretches)."""
    return np.array([_average(quantity, edges) for quantity in quantities])


def _average(quantity: Level, edges: Floats) -> Array:
    if not isinstance(quantity, Curve):
        return np.full(len(edges) - 1, quantity)
    inside = quantity.times[(quantity.times > edges[0]) & (quantity.times < edges[-1])]
    points = np.sort(np.concatenate([edges, inside]))
    values = quantity(points)
    areas = (points[1:] - points[:-1]) * (values[:-1] + values[1:]) / 2
    return np.asarray(
        np.add.reduceat(areas, points.searchsorted(edges[:-1])) / (edges[1:] - edges[:-1])
    )


def extremes(quantity: Quantity) -> tuple[float, float]:
    """Return the least and the largest value."""
    values = quantity.values if isinstance(quantity, Curve) else np.array(quantity)
    return float(values.min()), float(values.max())


def combined(function: Callable[..., Array], *quantities: Level) -> Any:
    """Return a function of some quantities: a number, or a Curve through all of their points."""
    knots = [q.times for q in quantities if isinstance(q, Curve)]
    times = np.unique(np.concatenate(knots)) if knots else np.zeros(1)
    values = function(*(at(quantity, times) for quantity in quantities))
    return Curve(times, values) if knots else values[0].item()


class Integral:
    """The integral from time zero of a number or a Curve, and its inverse."""

    def __init__(self, quantity: Level) -> None:
        later = quantity.times[quantity.times > 0] if isinstance(quantity, Curve) else np.empty(0)
        self._times = np.concatenate([[0.0], later])
        self._values = at(quantity, self._times)
        widths = np.diff(self._times)
        self._slopes = np.append(np.diff(self._values) / widths, 0)
        areas = widths * (self._values[:-1] + self._values[1:]) / 2
        self._totals = np.concatenate([[0], np.cumsum(areas)])

    def __call__(self, times: NDArray[Any]) -> NDArray[Any]:
        piece = np.searchsorted(self._times, times, "right") - 1
        lapse = times - self._times[piece]
        mean = self._values[piece] + self._slopes[piece] * lapse / 2
        return np.asarray(self._totals[piece] + lapse * mean)

    def inverse(self, totals: Floats) -> Floats:
        """Return when the integral of a rate reaches `totals`; infinity if it never does."""
        piece = np.searchsorted(self._totals, totals, "right") - 1
        rest, rate = totals - self._totals[piece], self._values[piece]
        # This root of rate * t + slope * t² / 2 = rest also holds where the slope is zero.
        both_rates = rate + np.sqrt(np.maximum(rate**2 + 2 * self._slopes[piece] * rest, 0))
        never = np.where(rest > 0, np.inf, 0.0)
        lapse = np.divide(2 * rest, both_rates, out=never, where=both_rates > 0)
        return np.asarray(self._times[piece] + lapse)

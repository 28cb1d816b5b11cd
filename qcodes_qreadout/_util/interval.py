"""An estimate with its uncertainty."""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

Z95 = 1.959963984540054
"""Standard deviations on each side of a 95 % interval."""

_COMPARISONS = {
    np.less: operator.lt,
    np.less_equal: operator.le,
    np.greater: operator.gt,
    np.greater_equal: operator.ge,
}
_ARITHMETIC = np.add, np.subtract, np.multiply, np.divide, np.power


def _image(interval: "Interval", function: Callable[[Any], Any]) -> "Interval":
    """Return the interval of a function that is monotonic on each side of zero."""
    value, low, high = interval
    # A zero carries the sign of the side that it is reached from, so that 1 / x has the right one.
    ends = [low or 0.0, high or (-0.0 if low else 0.0)]
    if low < 0 < high:
        ends += [-0.0, 0.0]
    with np.errstate(all="ignore"):
        mapped = function(np.array([value, *ends], float))
    return Interval(float(mapped[0]), float(mapped[1:].min()), float(mapped[1:].max()))


def _arithmetic(ufunc: np.ufunc, reflected: bool = False) -> Callable[[Any, Any], Any]:
    def method(interval: "Interval", other: Any) -> Any:
        def apply(values: Any) -> Any:
            return ufunc(other, values) if reflected else ufunc(values, other)

        if _is_number(other):
            other = float(other)
            return _image(interval, apply)
        if hasattr(other, "__array__"):
            return apply(np.array(interval))
        raise TypeError(
            f"An Interval takes arithmetic with one real number, got {other!r:.80}. Use .value:"
            " two estimates may share their shots, so their intervals cannot be combined."
        )

    return method


def _comparison(compare: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    def method(interval: "Interval", other: Any) -> Any:
        if _is_number(other):
            return compare(interval.value, float(other))
        return compare(tuple(interval), tuple(other) if isinstance(other, tuple) else other)

    return method


def _is_number(other: Any) -> bool:
    return (
        not isinstance(other, tuple | list)
        and np.ndim(other) == 0
        and (np.asarray(other).dtype.kind in "biuf")
    )


class _Numbers(NamedTuple):
    value: float
    low: float
    high: float


class Interval(_Numbers):
    """An estimate, and the ends of its 95 % confidence interval, all in the same units.

    Arithmetic with a number gives the interval of the result: `1 - x`, `100 * x`, `1 / x`. A
    format applies to all three numbers. `x < 0.1` compares `value`; to be sure, compare `high`.
    For `==`, `in`, indexing and NumPy's functions, it is the tuple `(value, low, high)`.
    """

    __slots__ = ()

    def __float__(self) -> float:
        return float(self.value)

    def __format__(self, spec: str) -> str:
        return "{} [{}, {}]".format(*(format(number, spec or ".4g") for number in self))

    def __str__(self) -> str:
        return format(self)

    def __round__(self, digits: int | None = None) -> "Interval":
        return _image(self, lambda values: values.round(digits or 0))

    def __neg__(self) -> "Interval":
        return _image(self, np.negative)

    def __abs__(self) -> "Interval":
        return _image(self, np.abs)

    __add__, __radd__ = _arithmetic(np.add), _arithmetic(np.add, True)
    __sub__, __rsub__ = _arithmetic(np.subtract), _arithmetic(np.subtract, True)
    __mul__, __rmul__ = _arithmetic(np.multiply), _arithmetic(np.multiply, True)
    __truediv__, __rtruediv__ = _arithmetic(np.divide), _arithmetic(np.divide, True)
    __pow__, __rpow__ = _arithmetic(np.power), _arithmetic(np.power, True)
    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **kwargs: Any) -> Any:
        # NumPy's numbers come here for `number - x`, and must get what Python's do.
        if method == "__call__" and not kwargs and inputs[-1] is self and _is_number(inputs[0]):
            if ufunc in _ARITHMETIC:
                return _arithmetic(ufunc, True)(self, inputs[0])
            if ufunc in _COMPARISONS:
                return _COMPARISONS[ufunc](inputs[0], self.value)
        arrays = [np.array(given) if isinstance(given, Interval) else given for given in inputs]
        return getattr(ufunc, method)(*arrays, **kwargs)


def binomial(share: float, trials: float) -> Interval:
    """Return Wilson's interval for a share seen in so many trials."""
    pull = Z95**2 / trials
    centre = (share + pull / 2) / (1 + pull)
    half = math.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    low, high = max(0.0, min(share, centre - half)), min(1.0, max(share, centre + half))
    return Interval(float(share), float(low), float(high))

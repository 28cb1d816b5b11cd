"""What an output knows of the run that records it.

QCoDeS tells a parameter neither that a run begins nor which run saves it. A snapshot is no sign
of either, since anyone may take one at any time. So outputs look at who is calling them.
"""

import inspect
import math
from collections.abc import Iterator, Mapping
from typing import Any
from weakref import WeakKeyDictionary

from qcodes.dataset.measurements import DataSaver, Runner
from qcodes.parameters import ParameterBase

from qcodes_qreadout._util.warnings import warn


class Run:
    """Holds every point of one run to the first.

    Args:
        planned: The shapes that the run expects, by parameter: the sweep's axes, then a point's.
    """

    def __init__(self, planned: Mapping[str, tuple[int, ...]] | None = None) -> None:
        self._planned = planned or {}
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._constants: dict[str, Any] = {}
        self._warned_of: set[str] = set()

    def admit(self, name: str, shape: tuple[int, ...], constants: Mapping[str, Any]) -> None:
        """Refuse a new shape of the parameter `name`, and warn of what else misleads."""
        if name in self._shapes:
            self._check_shape(name, shape)
        self._shapes[name] = shape
        for what, now in constants.items():
            first = self._constants.setdefault(what, now)
            if not (math.isclose(now, first, rel_tol=1e-6) if type(now) is float else now == first):
                self._warn_once(
                    what,
                    f"{what} changed from {first} to {now} within a run that records {name}. The"
                    " values are stored as they are, but the run's snapshot and its exported axes"
                    " describe every point as the first. Start a new run for each.",
                )

    def _check_shape(self, name: str, shape: tuple[int, ...]) -> None:
        if shape != self._shapes[name]:
            raise ValueError(
                f"{name} changed its shape from {self._shapes[name]} to {shape} within a run,"
                " which would put shots under the wrong points. Start a new run for each size, or"
                " record populations only."
            )
        planned = tuple(self._planned.get(name, shape))
        if shape and planned[-len(shape) :] != shape:
            self._warn_once(
                name,
                f"{name} has the shape {shape}, but the run was planned as {planned}. The database"
                " is right; the run's cache and live plots put shots under the wrong points. Set"
                " the source's sizes before the sweep, not in one of its actions.",
            )

    def _warn_once(self, subject: str, message: str) -> None:
        if subject not in self._warned_of:
            self._warned_of.add(subject)
            warn(message)


_RUNS: WeakKeyDictionary[DataSaver, Run] = WeakKeyDictionary()


def saving_run() -> Run | None:
    """Return the run whose `add_result` is calling, if one is."""
    saver = next((caller for caller in _callers() if not isinstance(caller, ParameterBase)), None)
    if not isinstance(saver, DataSaver):
        return None
    if saver not in _RUNS:
        _RUNS[saver] = Run(saver.dataset.description.shapes)
    return _RUNS[saver]


def recorded_by_starting_run() -> ParameterBase | None:
    """In a parameter's snapshot, tell whether a run takes it because it is about to record it.

    Returns:
        What the run records: that parameter, or one that wraps it. Otherwise None.
    """
    recorded = None
    for caller in _callers():
        if not isinstance(caller, ParameterBase):
            return recorded if isinstance(caller, Runner) else None
        recorded = caller
    return None


def _callers() -> Iterator[object]:
    """Yield the object of each QCoDeS method that is running in this thread, innermost first."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__", "").startswith("qcodes.") and "self" in frame.f_locals:
            yield frame.f_locals["self"]

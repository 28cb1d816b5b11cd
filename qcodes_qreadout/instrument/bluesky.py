"""Outputs as a device for bluesky, which asks only for the right methods and no base class."""

from __future__ import annotations

import json
import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, NamedTuple

import numpy as np
from qcodes.parameters import ParameterBase

from qcodes_qreadout.instrument.outputs.output import Output
from qcodes_qreadout.instrument.outputs.runs import Run
from qcodes_qreadout.instrument.outputs.together import leader_and_views

_JSON_TYPES = {"b": "boolean", "i": "integer", "u": "integer", "f": "number", "U": "string"}


class _Reading(NamedTuple):
    """What one trigger gave. `values` and `constants` are by the parameters' full names."""

    values: dict[str, Any]
    constants: dict[str, dict[str, Any]]
    timestamp: float


class _Status:
    """A future, as bluesky's `Status`."""

    def __init__(self, name: str, future: Future[_Reading]) -> None:
        self._name, self._future = name, future

    @property
    def done(self) -> bool:
        return self._future.done()

    @property
    def success(self) -> bool:
        return self.done and self._future.exception() is None

    def exception(self, timeout: float | None = 0.0) -> BaseException | None:
        return self._future.exception(timeout)

    def add_callback(self, callback: Callable[[_Status], object]) -> None:
        self._future.add_done_callback(lambda _: callback(self))

    def __repr__(self) -> str:
        state = repr(self.exception() or "done") if self.done else "acquiring"
        return f"<Trigger of {self._name}: {state}>"


class BlueskyDetector:
    """Outputs of one source, as a detector for bluesky's plans. Each trigger is one acquisition.

    The data keys are the parameters' full names. The configuration holds what the outputs'
    snapshots do, with each bank as JSON. While it is staged, no array may change its shape.

    Args:
        parameters: Any of one source's and its readouts' parameters, as for `together`.
        name: The device's name.
    """

    parent = None

    def __init__(self, *parameters: ParameterBase, name: str) -> None:
        if not isinstance(name, str) or not name:
            raise ValueError(f"name must be the device's name, such as 'qubit', got {name!r:.80}.")
        self.name = name
        self._parameters = {p.full_name: p for p in leader_and_views(parameters)}
        self._outputs = {key: p for key, p in self._parameters.items() if isinstance(p, Output)}
        self._triggered: Future[_Reading] | None = None
        self._run = Run()

    @property
    def hints(self) -> dict[str, list[str]]:
        """The outputs that are one number each, for live tables and plots."""
        return {"fields": [key for key, p in self._outputs.items() if not p.definition.axes]}

    def stage(self) -> list[BlueskyDetector]:
        """Begin a run: forget the last reading, and its shapes."""
        self._triggered, self._run = None, Run()
        return [self]

    def unstage(self) -> list[BlueskyDetector]:
        """End a run. The last reading stays."""
        self._run = Run()
        return [self]

    def trigger(self) -> _Status:
        """Start one acquisition in a thread of its own, and return its status at once."""
        future: Future[_Reading] = Future()

        def work() -> None:
            try:
                future.set_result(self._acquire())
            except BaseException as error:  # Whatever it is, the plan must not wait for ever.
                future.set_exception(error)

        self._triggered = future
        threading.Thread(target=work, name=f"{self.name} trigger", daemon=True).start()
        return _Status(self.name, future)

    def read(self) -> dict[str, dict[str, Any]]:
        """Return the values of the last trigger. Nothing is acquired."""
        if self._triggered is None or not self._triggered.done():
            raise RuntimeError(
                f"{self.name} has no finished acquisition to read. Trigger it and wait for that,"
                " as trigger_and_read does."
            )
        values, constants, timestamp = self._triggered.result()
        for key, value in values.items():
            try:
                self._run.admit(key, np.shape(value), constants.get(key, {}))
            except ValueError as error:
                raise ValueError(f"{error} Stage {self.name} for each run.") from None
        return {key: {"value": value, "timestamp": timestamp} for key, value in values.items()}

    def describe(self) -> dict[str, dict[str, Any]]:
        """Describe the last reading, or before there is one, what the source announces."""
        future = self._triggered
        values = future.result().values if future and _Status(self.name, future).success else {}
        described = {}
        for key, parameter in self._parameters.items():
            axes = parameter.definition.axes if isinstance(parameter, Output) else ()
            if key in values or key not in self._outputs:
                entry = _data_key(key, values[key] if key in values else _plain(parameter.get()))
            else:
                shape = [axis.length() for axis in axes]
                entry = {"source": key, "dtype": "array" if axes else "number", "shape": shape}
            if None not in entry["shape"]:
                self._run.admit(key, tuple(entry["shape"]), {})
            dims = [f"{self.name}_{axis.name}" for axis in axes]
            entry |= {"units": getattr(parameter, "unit", "")} | ({"dims": dims} if dims else {})
            described[key] = entry
        return described

    def read_configuration(self) -> dict[str, dict[str, Any]]:
        """Return each instrument's bank and timing, as `<instrument>_<setting>`."""
        now = time.time()
        return {key: {"value": value, "timestamp": now} for key, value in self._settings().items()}

    def describe_configuration(self) -> dict[str, dict[str, Any]]:
        """Describe what `read_configuration` returns."""
        return {key: _data_key(key, value) for key, value in self._settings().items()}

    def _acquire(self) -> _Reading:
        for output in self._outputs.values():
            output.definition.check()
        source = next(iter(self._outputs.values())).definition.source()
        with source.acquisition_lock:  # Another detector may be triggered at the same time.
            values = {key: _plain(parameter.get()) for key, parameter in self._parameters.items()}
            constants = {key: output.constants() for key, output in self._outputs.items()}
        return _Reading(values, constants, time.time())

    def _settings(self) -> dict[str, Any]:
        by_owner = {p.instrument.name: p for p in self._outputs.values() if p.instrument}
        return {
            f"{owner}_{setting}": json.dumps(value) if isinstance(value, dict) else value
            for owner, output in by_owner.items()
            for setting, value in output.definition.for_snapshot().items()
            if value is not None
        }


def _plain(value: Any) -> Any:
    """Return NaN for a setting that is off, since a data key cannot describe None."""
    return math.nan if value is None else value


def _data_key(key: str, value: Any) -> dict[str, Any]:
    array = np.asarray(value)
    kind = array.dtype.kind
    dtype = "array" if array.ndim else _JSON_TYPES.get(kind, "number")
    numeric = {"dtype_numpy": array.dtype.str} if kind in "biufc" else {}
    return {"source": key, "dtype": dtype, "shape": list(array.shape), **numeric}

"""Kinds of setting that many sources have."""

from __future__ import annotations

from numbers import Real
from typing import Any

from qcodes.instrument import Instrument
from qcodes.parameters import Parameter
from qcodes.validators import Ints, Numbers, Validator

from qcodes_qreadout import Simulator

ANY_TIME = Numbers(1e-18, 1e9)
"""Validates a finite time above zero, in s."""


class ReadBack(Parameter):
    """Is read again after it is set, so that snapshots hold what the device made of the value."""

    def __init__(self, name: str, **kwargs: Any) -> None:
        super().__init__(name, **kwargs)
        if self.settable:
            plain_set = self.set

            def set_and_read(value: Any, **options: Any) -> None:
                plain_set(value, **options)
                self.get()

            self.set = set_and_read


class WholeNumber(Ints):
    """Validates a whole number, 1 or more, also as the float that a sweep sets."""

    def __init__(self, name: str) -> None:
        super().__init__(min_value=1)
        self._name = name

    def validate(self, value: Any, context: str = "") -> None:
        if isinstance(value, bool) or not isinstance(value, Real) or value % 1 or value < 1:
            raise ValueError(f"{self._name} must be a whole number, 1 or more, got {value!r:.80}.")


def add_setting(
    to: Instrument, name: str, label: str, unit: str, value: Any, vals: Validator[Any], **more: Any
) -> Parameter[Any, Any]:
    """Add a parameter that is kept in the computer, and takes effect with the next batch."""
    added = Parameter(name, instrument=to, label=label, unit=unit, vals=vals, set_cmd=None, **more)
    added.set(value)
    return added


def add_count(to: Instrument, name: str, label: str, value: int) -> Parameter[int, Any]:
    """Add a setting that is a whole number, 1 or more."""
    vals = WholeNumber(name)
    return add_setting(to, name, label, "", value, vals, set_parser=int, get_parser=int)


def add_read_back(
    to: Instrument, name: str, label: str, unit: str, get: Any, set_: Any, **more: Any
) -> Parameter[Any, Any]:
    """Add a parameter that the device keeps, and may round."""
    return ReadBack(name, instrument=to, label=label, unit=unit, get_cmd=get, set_cmd=set_, **more)


class ExcitedProbability(Parameter):
    """A simulator's share of the second outcome. Setting it gives all other shots to the first."""

    def __init__(self, simulator: Simulator, instrument: Instrument | None = None) -> None:
        super().__init__(
            "excited_probability",
            instrument=instrument,
            label="Excited probability",
            get_cmd=lambda: simulator.excited_probability,
            set_cmd=lambda share: setattr(simulator, "excited_probability", share),
            vals=Numbers(0, 1),
        )
        self._simulator = simulator

    def prepare(self, outcome: str) -> None:
        """Have every shot drawn from this outcome."""
        self._simulator.prepare(outcome)
        self.get()  # Brings the cache, and so the snapshot, up to date.

"""Counters that give one total for each trigger."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray
from qcodes.parameters import DelegateParameter, Parameter
from qcodes.validators import Enum

from qcodes_qreadout import Counts
from qcodes_qreadout_drivers.common.parameters import add_setting
from qcodes_qreadout_drivers.common.visa import VisaSource

_MOST_COUNTS = 1e15  # A larger number is a mark, such as SCPI's 9.91e37 for none.


class _OneBin(Enum):
    def validate(self, value: Any, context: str = "") -> None:
        if value != 1:
            raise ValueError(
                f"samples must be 1, got {value!r}: this counter is blind between its gates, so"
                " they are not adjacent bins. Set dt to the whole readout window."
            )


class GatedCounter(VisaSource):
    """Delivers `Counts` of shape (shots, 1), whose `dt` is the gate's width."""

    record_type = Counts
    _most_shots: int
    """In one run."""

    def __init__(self, name: str, address: str | None = None, **kwargs: Any) -> None:
        super().__init__(name, address, **kwargs)
        self.samples = add_setting(self, "samples", "Bins in a shot", "", 1, _OneBin(1))
        """Always 1: one gate for each trigger."""

    def _add_start_time(self, trigger_delay: Parameter[float, Any]) -> None:
        self.start_time = self.add_parameter(
            "start_time", DelegateParameter, source=trigger_delay, label="Gate after the trigger"
        )
        """The same as `trigger_delay`, in s. All other times count from the gate's opening."""

    def _configure(self) -> float:
        """Make every setting that does not depend on the run. Return the gate's width in s."""
        raise NotImplementedError

    def _run(self, shots: int) -> NDArray[Any]:
        """Arm, wait, and return the totals, shape (shots,)."""
        raise NotImplementedError

    def take_shots(self, shots: int) -> Counts:
        dt = self._configure()
        most = self._most_shots
        totals = np.concatenate([self._run(min(most, left)) for left in range(shots, 0, -most)])
        are_counts = (totals >= 0) & (totals < _MOST_COUNTS) & (totals == np.rint(totals))
        if not are_counts.all():
            raise RuntimeError(
                f"{self.name} sent {totals[~are_counts][0]:g} in place of a count, for"
                f" {np.count_nonzero(~are_counts)} of {shots} shots: that marks a measurement that"
                " timed out, overflowed or never took place. Check the gate and the trigger."
            )
        return Counts(totals.astype(np.int64)[:, np.newaxis], dt)

"""The Stanford Research Systems SR400 gated photon counter."""

from __future__ import annotations

import itertools
import math
import time
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray
from pyvisa.constants import StopBits
from pyvisa.resources import GPIBInstrument, SerialInstrument
from qcodes.instrument import VisaInstrumentKWArgs
from qcodes.parameters import Parameter
from qcodes.validators import Numbers

from qcodes_qreadout_drivers.common.counter import GatedCounter
from qcodes_qreadout_drivers.common.link import Link
from qcodes_qreadout_drivers.common.parameters import add_read_back
from qcodes_qreadout_drivers.common.triggered import OnArmed

_CLOCK = 1e7  # Hz
_MARGIN = 1e-6  # s by which a count period outlasts its gate.
_FINISHED = 1 << 2  # This and the errors are bits of the status byte.
_ERRORS = {
    1 << 3: "counter overflow",
    1 << 4: "rate error (triggers come too fast for the gate)",
    1 << 5: "recall error",
    1 << 7: "command error",
}


class StanfordSR400(GatedCounter):
    """Delivers counter A's total in each gate, as `Counts` of shape (shots, 1).

    Photons go to INPUT 1, and each trigger goes to both TRIGGER and START. Keep triggers
    `2 * (trigger_delay + dt) + 2e-3` s apart: the counter cannot tell when two gates fall into one
    count period. Settings that are not given stay as they are on the counter.

    Args:
        name: The instrument's name.
        address: A VISA address: GPIB, or RS-232 with echo off.
            Leave it out to pass a session that is open, as `resource`.
        shots: Shots in a batch.
        dt: The gate's width in s.
        trigger_delay: From the trigger to the gate, in s.
        threshold: Discriminator A's level in V.
        baud_rate, stop_bits: For RS-232, those set on the counter. By default the port's.
        on_armed: Called in each run, once the counter is ready for triggers.
    """

    default_terminator = "\r\n"
    _most_shots = 2000
    _takes_device_clear = False  # It would recall the default settings.

    def __init__(
        self,
        name: str,
        address: str | None = None,
        *,
        shots: int = 1000,
        dt: float | None = None,
        trigger_delay: float | None = None,
        threshold: float | None = None,
        baud_rate: int | None = None,
        stop_bits: int | None = None,
        on_armed: OnArmed = None,
        **kwargs: Unpack[VisaInstrumentKWArgs],
    ) -> None:
        super().__init__(name, address, shots=shots, on_armed=on_armed, **kwargs)
        self._status = 0  # Every bit seen in this run: reading may clear them.
        self._period, self._scan_length, self._proofs = 0.0, 1, itertools.count()
        self._starts_by_pulse = False
        with self._connecting():
            self._set_up_port(baud_rate, stop_bits)
            self._forget_errors()
            if not isinstance(self.visa_handle, GPIBInstrument):
                self._accepts("SW 0")  # On RS-232, it may wait up to 83 ms after each character.
            self.dt = self._add_gate_setting("dt", "Gate width", "s", "GW", 5e-9, 0.9992, dt)
            """The gate's width in s, as the counter rounded it."""
            self.trigger_delay = self._add_gate_setting(
                "trigger_delay", "Gate delay", "s", "GD", 0, 0.9992, trigger_delay
            )
            """From the trigger to the gate in s, as the counter rounded it."""
            self._add_start_time(self.trigger_delay)
            self.threshold = self._add_gate_setting(
                "threshold", "Threshold", "V", "DL", -0.3, 0.3, threshold
            )
            """The level in V that a pulse must cross."""

    def get_idn(self) -> dict[str, str | None]:
        """Name the model. It has no command that identifies it."""
        vendor = "Stanford Research Systems"
        return {"vendor": vendor, "model": "SR400", "serial": None, "firmware": None}

    def _set_up_port(self, baud_rate: int | None, stop_bits: int | None) -> None:
        port = self.visa_handle
        if baud_rate is None and stop_bits is None:
            return
        if not isinstance(port, SerialInstrument) or stop_bits not in (None, 1, 2):
            raise ValueError(
                f"baud_rate and stop_bits (1 or 2) are for an RS-232 address, got {baud_rate} and"
                f" {stop_bits} for {port.resource_name}. Correct them, or leave them out."
            )
        port.baud_rate = baud_rate or port.baud_rate
        port.stop_bits = {1: StopBits.one, 2: StopBits.two, None: port.stop_bits}[stop_bits]

    def _greet(self, link: Link) -> None:
        link.learn_terminator("NP")
        link.resynchronise()

    def _proof(self) -> tuple[str, list[str]]:
        """It has no fixed reply, so it reads back two scan lengths that differ for each proof.

        The reset cuts off a transfer, and the first reply ends whatever line that leaves open.
        """
        step = next(self._proofs) % 400
        first, second = 1999 - step, 1001 + step
        query = f"CR;NP;NP {first};NP;NP {second};NP;NP {self._scan_length}"
        return query, [str(first), str(second)]

    def _add_gate_setting(
        self, name: str, label: str, unit: str, code: str, low: float, high: float, value: Any
    ) -> Parameter[float, Any]:
        get, set_ = lambda: self._ask_float(f"{code} 0"), lambda x: self.send(f"{code} 0,{x:.4E}")
        parameter = add_read_back(self, name, label, unit, get, set_, vals=Numbers(low, high))
        if value is not None:
            parameter(value)
        return parameter

    def read_errors(self) -> list[str]:
        status = self._ask_int("SS")
        self._status |= status
        return [cause for bit, cause in _ERRORS.items() if status & bit]

    def halt(self) -> None:
        self.write_raw("CR")

    def _configure(self) -> float:
        dt = float(self.dt())
        span = self.trigger_delay() + dt
        cycles = math.ceil((span + _MARGIN) * _CLOCK)
        decade = len(str(cycles)) - 1
        self.send(
            "CM 0",  # A and B count for a period that T sets,
            "CI 2,0",  # by counting the clock
            f"CP 2,{-(-cycles // 10**decade)}E{decade}",  # up to a number with a single digit.
            "CI 0,1",
            "GM 0,1",  # Neither the gate
            "DM 0,0",  # nor the discriminator's level moves from shot to shot.
            "DT 0",  # A pulse at START begins each period.
            "NE 0",
        )
        self._period = self._ask_float("CP 2") / _CLOCK
        if self._period <= span:
            raise RuntimeError(
                f"{self.name} counts for {self._period:g} s, which cuts off a gate that ends at"
                f" {span:g} s. Shorten dt or trigger_delay."
            )
        return dt

    def _arm(self, shots: int) -> None:
        """Reset the scan, so that its first period is that of the first trigger.

        By the manual, a pulse at START begins a scan, and `CS` would open a first period at once,
        with no gate in it: a false shot without photons. Others send `CS` to arm the counter. So
        until this one has shown that it follows the manual, `CS` is tried and watched.
        """

        def position_after_a_period() -> int:
            time.sleep(2 * self._period + 0.02)
            return self._ask_int("NN")

        self._status = 0
        self.send("CR")
        if self._starts_by_pulse or position_after_a_period():
            self._starts_by_pulse = True
            return
        self.send("CS")
        stays_at_one = all(position_after_a_period() == 1 for _ in range(2))
        if stays_at_one and (shots > 1 or self._ask_int("QA 1") == 0):
            self._starts_by_pulse = True
            self._arm(shots)

    def _run(self, shots: int) -> NDArray[Any]:
        def finished() -> bool:
            self.send()
            # The bit alone could be left from an earlier scan.
            return bool(self._status & _FINISHED) and self._ask_int("NN") >= shots

        self._scan_length = shots
        self.send(f"NP {shots}")
        self._arm(shots)
        self.report_armed(shots)
        self.wait_for_shots(finished, lambda: self._ask_int("NN"))
        if (taken := self._ask_int("NN")) != shots:
            raise RuntimeError(
                f"{self.name} took {taken} shots in place of {shots}. Leave its settings alone"
                " while it acquires."
            )
        self.write_raw("EA")
        lines = [
            self._link.read_line(f"sent a short block, {read} of {shots} counts")
            for read in range(shots)
        ]
        totals = np.array([self._parse("a count", line) for line in lines])
        self.send()
        return totals

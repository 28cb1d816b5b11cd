"""Tektronix MSO and DPO oscilloscopes, through FastFrame."""

import re
import time
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument import VisaInstrumentKWArgs
from qcodes.validators import Numbers

from qcodes_qreadout_drivers.common.codes import reaching
from qcodes_qreadout_drivers.common.scope import SegmentedScope, Timing
from qcodes_qreadout_drivers.common.triggered import OnArmed

# An MSO58 or LPD64 has two digits. An MSO5204 or MSO72004 takes the commands of a DPO.
_MSO = re.compile(r"(MSO|LPD)\d\d?(?!\d)")
_ERROR_BITS = 0b111100  # Of *ESR?: query, device, execution and command errors.
_DPO_SETTLING = 0.4  # s from arming until a DPO keeps up with a burst of triggers.
_RAIL = 0x7F00  # A code this far from zero is clipped.


class TektronixFastFrame(SegmentedScope):
    """Delivers FastFrame memory as `Traces`: one channel, or two as I and Q.

    The trigger and the ranges are those set on the scope. So are the record length and the sample
    rate, until `samples` or `dt` is set.

    Args:
        name: The instrument's name.
        address: A VISA address.
            Leave it out to pass a session that is open, as `resource`.
        channels: A channel's number, or two as (I, Q).
        shots: Shots in a batch.
        samples: The record length to ask for.
        dt: The sample time to ask for, in s.
        on_armed: Called in each run, once the scope is ready for triggers.
    """

    _dtype = "<i2"

    def __init__(
        self,
        name: str,
        address: str | None = None,
        *,
        channels: int | Sequence[int] = 1,
        shots: int = 1000,
        samples: int | None = None,
        dt: float | None = None,
        on_armed: OnArmed = None,
        **kwargs: Unpack[VisaInstrumentKWArgs],
    ) -> None:
        super().__init__(name, address, channels, shots=shots, on_armed=on_armed, **kwargs)
        self._rate_unused = False  # The preamble may not know of a rate until it has been used.
        self._unknown: set[str] = set()  # Settings that this firmware does not have.
        with self._connecting():
            self.samples = self._add_samples(self._set_samples)
            """Samples in a shot, as the scope rounded them."""
            vals = Numbers(1e-13, 10)
            self.dt = self._add_timing("dt", "Sample time", "s", self._set_dt, vals=vals)
            """Sample time in s, as the scope rounded it."""
            self.write_raw("HEADer OFF")
            self._forget_errors()
            if self._ask_if_able("HORizontal:FASTframe:STATE?") is None:
                raise RuntimeError(
                    f"{name} has no FastFrame. Use a 4, 5 or 6 Series MSO, or a scope of the 5000,"
                    " 7000 or 70000 series."
                )
            self._dpo = not _MSO.match(str(self.IDN()["model"]).upper())
            self._tells_clipping = not self._dpo
            if dt is not None:
                self.dt(dt)
            if samples is not None:
                self.samples(samples)

    def _set_samples(self, samples: int) -> None:
        self._accepts("HORizontal:MODe MANual")
        self.send(f"HORizontal:MODe:RECOrdlength {samples}")
        if self._dpo:
            self.send(f"HORizontal:FASTframe:LENgth {samples}")

    def _set_dt(self, dt: float) -> None:
        self.send("HORizontal:MODe MANual", f"HORizontal:MODe:SAMPLERate {1 / dt:.12g}")
        self._rate_unused = True

    def read_errors(self) -> list[str]:
        status = self._ask_int("*ESR?")  # This also releases the events to be read.
        events = self.ask_raw("ALLEv?") if status else ""
        return [events] if status & _ERROR_BITS else []

    def halt(self) -> None:
        self.write_raw("HEADer OFF")
        self.write_raw("ACQuire:STATE 0")
        self._wait_until(lambda: not self._running(), "stop")

    def _configure(self) -> None:
        self.halt()
        self._insist("ACQuire:MODe", "SAMple", "SAM|HIR")  # The others merge shots or samples.
        if self._dpo:
            self._insist("ACQuire:SAMPlingmode", "RT", "RT")  # No interpolation or equivalent time.
        else:
            self._insist("ACQuire:SEQuence:NUMSEQuence", "1", "1$")
            self._insist("DATa:RESample", "1", "1$")
        # The summary frame of an MSO is an extra one. That of a DPO replaces the last shot.
        family = ["SUMFrame NONe", "SEQuence FIRst"] if self._dpo else ["SUMFrame:STATE OFF"]
        for command in (
            "HORizontal:FASTframe:STATE ON",
            *(f"HORizontal:FASTframe:{setting}" for setting in family),
            "ACQuire:STOPAfter SEQuence",
            "TRIGger:A:MODe NORMal",
            "DATa:ENCdg SRIbinary",
            "WFMOutpre:BYT_Nr 2",
        ):
            self.write_raw(command)

    def _insist(self, header: str, value: str, harmless: str) -> None:
        """Make a setting. If that is refused, it must be unknown or match `harmless` already."""
        if header in self._unknown or self._accepts(f"{header} {value}"):
            return
        found = self._ask_if_able(f"{header}?")
        if found is None:
            self._unknown.add(header)
        elif not re.match(harmless, found, re.IGNORECASE):
            raise RuntimeError(
                f"{self.name} keeps {header} at {found}, which does not give single shots. Turn off"
                f" whatever stops it from taking {value}."
            )

    def _set_segments(self, wanted: int) -> int:
        most = self._ask_int("HORizontal:FASTframe:MAXFRames?")
        self._accepts(f"HORizontal:FASTframe:COUNt {min(wanted, most)}")
        return self._ask_int("HORizontal:FASTframe:COUNt?")

    def _choose_source(self, channel: int) -> int:
        """Make whole frames of `channel` the source of data, and return their length."""
        length = "FASTframe:LENgth" if self._dpo else "MODe:RECOrdlength"
        points = self._ask_int(f"HORizontal:{length}?")
        for command in (f"DATa:SOUrce CH{channel}", "DATa:STARt 1", f"DATa:STOP {points}"):
            self.write_raw(command)
        return points

    def _read_timing(self, ask: Callable[[str], str | None]) -> Timing | None:
        points = self._choose_source(self.channels()[0])
        numbers = []
        for query in ("WFMOutpre:XINcr?", "WFMOutpre:XZEro?", "WFMOutpre:PT_Off?"):
            if (reply := ask(query)) is None:
                return None
            numbers.append(self._parse(query, reply))
        dt, zero, trigger_point = numbers
        if self._rate_unused:
            dt = 1 / self._ask_float("HORizontal:MODe:SAMPLERate?")
        return Timing(points, dt, zero - trigger_point * dt)

    def _arm(self) -> None:
        def ready() -> bool:
            # ARMED only means that the memory before the trigger is filling.
            state = self.ask_raw("TRIGger:STATE?").upper()
            return state.startswith(("REA", "TRIG")) or not self._running()

        self._rate_unused = False
        if self._dpo:  # Or the last run's frames could be counted as this one's.
            self._accepts("CLEAR ALL")
        self.write_raw("ACQuire:STATE 1")
        self._wait_until(ready, "arm for a trigger")
        if self._dpo and self.on_armed:
            time.sleep(_DPO_SETTLING)

    def _running(self) -> bool:
        return bool(self._ask_int("ACQuire:STATE?"))

    def _taken(self) -> int:
        query = "ACQuire:NUMFRAMESACQuired?"
        if not self._dpo:
            return self._ask_int(query)
        if not self._running():  # Then a DPO only tells how many frames it would send.
            self._choose_source(self.channels()[0])
            self._choose_frames(1, self._ask_int("HORizontal:FASTframe:COUNt?"))
            query = "WFMOutpre:NR_FR?"
        return round(self._parse(query, self._ask_if_able(query) or "0"))

    def _select(self, channel: int) -> tuple[int, float, float]:
        points = self._choose_source(channel)
        self.send()
        scale, level, zero = (
            self._ask_float(f"WFMOutpre:{field}?") for field in ("YMUlt", "YOFf", "YZEro")
        )
        return points, scale, zero - level * scale

    def _choose_frames(self, first: int, last: int) -> None:
        self.write_raw(f"DATa:FRAMESTARt {first}")
        self.write_raw(f"DATa:FRAMESTOP {last}")

    def _request_all(self, segments: int) -> bool:
        self._choose_frames(1, segments)
        self.write_raw("CURVe?")
        return True

    def _request_one(self, index: int) -> None:
        self._choose_frames(index, index)
        self.write_raw("CURVe?")

    def _clipped(self, channel: int, codes: NDArray[Any]) -> NDArray[np.bool_]:
        clipped = reaching(codes, -_RAIL, _RAIL)
        if self._tells_clipping and not clipped.any():
            reply = self._ask_if_able(f"CH{channel}:CLIPping?")
            self._tells_clipping = reply is not None
            if reply is not None and self._parse("clipping", reply):
                # Its converter saturates short of the last codes: where, the largest one shows.
                rail = max(-int(codes.min()), int(codes.max()))
                return reaching(codes, -rail, rail)
        return clipped

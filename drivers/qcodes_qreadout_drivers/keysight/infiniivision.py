"""Keysight InfiniiVision oscilloscopes, through segmented memory."""

from collections.abc import Callable, Sequence
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument import VisaInstrumentKWArgs

from qcodes_qreadout_drivers.common.codes import reaching
from qcodes_qreadout_drivers.common.scope import SegmentedScope, Timing
from qcodes_qreadout_drivers.common.triggered import OnArmed

_MOST_SEGMENTS = 1000
_RUN_BIT = 8  # Of the operation status.
_WORD = 1  # The preamble's mark for 16-bit data.
_CLIPPED_LOW, _CLIPPED_HIGH = 0x0100, 0xFF00  # Codes from these outwards mark clipping.


class KeysightInfiniiVision(SegmentedScope):
    """Delivers segmented memory as `Traces`: one channel, or two as I and Q.

    The trigger, the time base and the ranges are those set on the scope. It chooses its sample
    rate from the time base and from `shots`, so `dt` can only be read.

    Args:
        name: The instrument's name.
        address: A VISA address. For a raw socket, use port 5025.
            Leave it out to pass a session that is open, as `resource`.
        channels: A channel's number, or two as (I, Q).
        shots: Shots in a batch.
        samples: How many of a segment's first samples to keep; by default all.
        on_armed: Called in each run, once the scope is ready for triggers.
    """

    _dtype = "<u2"

    def __init__(
        self,
        name: str,
        address: str | None = None,
        *,
        channels: int | Sequence[int] = 1,
        shots: int = 1000,
        samples: int | None = None,
        on_armed: OnArmed = None,
        **kwargs: Unpack[VisaInstrumentKWArgs],
    ) -> None:
        super().__init__(name, address, channels, shots=shots, on_armed=on_armed, **kwargs)
        self._most_samples: int | None = None
        self._segmented = False
        self._has_all: bool | None = None
        self._sending_all = False
        with self._connecting():
            self.samples = self._add_samples(self._limit_samples)
            """Samples in a shot. Setting it keeps at most that many of each segment's first."""
            self.dt = self._add_timing("dt", "Sample time", "s")
            """Sample time in s."""
            self._forget_errors()
            if samples is not None:
                self.samples(samples)

    def _limit_samples(self, samples: int) -> None:
        self._most_samples = samples

    def halt(self) -> None:
        self.ask_raw(":STOP;*OPC?")

    def _configure(self) -> None:
        self.halt()
        for command in (
            ":TIMebase:MODE MAIN",
            ":TRIGger:SWEep NORMal",  # In AUTO, the scope would make triggers of its own.
            ":ACQuire:TYPE NORMal",
            ":WAVeform:FORMat WORD",
            ":WAVeform:BYTeorder LSBFirst",
            ":WAVeform:UNSigned ON",
        ):
            self.write_raw(command)
        self._sending_all = False
        if self._has_all is not False:
            self._has_all = self._accepts(":WAVeform:SEGMented:ALL OFF")

    def _set_segments(self, wanted: int) -> int:
        self._segmented = wanted > 1
        if not self._segmented:
            self.write_raw(":ACQuire:MODE RTIMe")
            return 1
        if not self._accepts(":ACQuire:MODE SEGMented"):
            raise RuntimeError(
                f"{self.name} refuses segmented memory. Check that it has the licence for it, and"
                " that digitizer mode is off."
            )
        # A model with a lower limit complains, and the count read back is what holds.
        self._accepts(f":ACQuire:SEGMented:COUNt {min(wanted, _MOST_SEGMENTS)}")
        return self._ask_int(":ACQuire:SEGMented:COUNt?")

    def _preamble(self, channel: int, ask: Callable[[str], str | None]) -> list[float] | None:
        """Return a channel's ten numbers, or None if it has no data.

        They are format, type, points and count, then step, origin and reference for x and for y.
        """
        self._send_all(False)
        self.write_raw(f":WAVeform:SOURce CHANnel{channel}")
        self.write_raw(":WAVeform:POINts MAX")  # This also allows interpolated points,
        self.write_raw(":WAVeform:POINts:MODE RAW")  # so the mode comes after it.
        reply = ask(":WAVeform:PREamble?")
        fields = [self._parse("its preamble", field) for field in reply.split(",")] if reply else []
        if fields and (len(fields) != 10 or fields[0] != _WORD):
            raise RuntimeError(
                f"{self.name} sent the preamble {reply!r:.120}, which is not that of 16-bit"
                " InfiniiVision data. Infiniium scopes are not supported."
            )
        return fields if fields and fields[2] > 0 else None

    def _read_timing(self, ask: Callable[[str], str | None]) -> Timing | None:
        fields = self._preamble(self.channels()[0], ask)
        if fields is None:
            return None
        points, _, dt, origin, reference = fields[2:7]
        return Timing(int(min(points, self._most_samples or points)), dt, origin - reference * dt)

    def _arm(self) -> None:
        self.ask_raw(":AER?")  # Reading clears what an earlier run left there.
        self.write_raw(":SINGle")
        self._wait_until(lambda: self._ask_int(":AER?") == 1, "arm for a trigger")

    def _running(self) -> bool:
        return bool(self._ask_int(":OPERegister:CONDition?") & _RUN_BIT)

    def _taken(self) -> int:
        if self._segmented:
            return self._ask_int(":WAVeform:SEGMented:COUNt?")
        return int(not self._running())

    def _select(self, channel: int) -> tuple[int, float, float]:
        self.send(f":WAVeform:SOURce CHANnel{channel}")
        fields = self._preamble(channel, self.ask_raw)
        if fields is None:
            raise RuntimeError(f"{self.name} has no data on channel {channel}. Turn it on.")
        scale, origin, reference = fields[7:]
        return int(fields[2]), scale, origin - reference * scale

    def _send_all(self, wanted: bool) -> None:
        if wanted != self._sending_all:
            self._sending_all = wanted
            self.write_raw(f":WAVeform:SEGMented:ALL {'ON' if wanted else 'OFF'}")

    def _request_all(self, segments: int) -> bool:
        self._sending_all = bool(self._has_all) and self._accepts(":WAVeform:SEGMented:ALL ON")
        if self._sending_all:
            self.write_raw(":WAVeform:DATA?")
        return self._sending_all

    def _request_one(self, index: int) -> None:
        self._send_all(False)
        if self._segmented:
            self.write_raw(f":ACQuire:SEGMented:INDex {index}")
        self.write_raw(":WAVeform:DATA?")

    def _clipped(self, channel: int, codes: NDArray[Any]) -> NDArray[np.bool_]:
        empty = np.count_nonzero(~codes.any(axis=1))
        if empty:
            raise RuntimeError(
                f"{self.name} sent {empty} segments of channel {channel} that hold only the code"
                " for no data. Check that the channel is on and its signal on screen."
            )
        return reaching(codes, _CLIPPED_LOW, _CLIPPED_HIGH)

"""Triggers, timing and errors for QCoDeS's simulated ATS9360."""

from __future__ import annotations

import time
import uuid
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument.mockers.simulated_ats_api import SimulatedATS9360API
from qcodes.instrument_drivers.AlazarTech import AlazarTechATS9360

from qcodes_qreadout import Bank, Traces
from qcodes_qreadout_drivers.loopback.device import Device

_RANGE, _MIDDLE = 0.4, 2047.5  # The input's range in V, and the 12-bit code for 0 V.
_EXTERNAL_RATE = 7e8  # Hz, of the clock at its external input.


class _Api(SimulatedATS9360API):
    """Tells its owner of the calls that the simulation passes over."""

    owner: FakeAlazar

    def _sync_dll_call(self, c_name: str, *args: Any) -> None:
        super()._sync_dll_call(c_name, *args)
        self.owner._called(c_name, args)

    def wait_async_buffer_complete(self, handle: int, buffer: Any, timeout_in_ms: int) -> Any:
        self.owner._await_buffer(timeout_in_ms / 1000)
        return super().wait_async_buffer_complete(handle, buffer, timeout_in_ms)


class FakeAlazar(Device):
    """Makes `board`, a QCoDeS ATS9360 for `AlazarSource`, set to 100 MS/s.

    Channel A has the bank's signal and B its imaginary part. The range is ±0.4 V.

    Args:
        bank: The truth, with a Gaussian signal.
        name: The board's name.
        kwargs: `seed` and `free_running`.
    """

    faults = (*Device.faults, "overflow", "dropped connection", "clipping")
    _input = Traces

    def __init__(self, bank: Bank | str, *, name: str = "board", **kwargs: Any) -> None:
        super().__init__(bank, **kwargs)
        self._inputs, self._samples, self._records, self._wanted = [0], 0, 0, 0
        self._words: NDArray[np.uint16] = np.empty(0, np.uint16)
        # QCoDeS keeps one API object for each path.
        self._api = _Api(dll_path=uuid.uuid4().hex, buffer_generator=self._fill)
        self._api.owner = self
        self.board = AlazarTechATS9360(name, api=self._api)
        with self.board.syncing():
            self.board.sample_rate(100_000_000)

    def close(self) -> None:
        """Close the board."""
        self.board.close()
        super().close()

    def _called(self, function: str, args: tuple[Any, ...]) -> None:
        if function == "AlazarBeforeAsyncRead":
            _, mask, _, self._samples, self._records, self._wanted, _ = args
            self._inputs = [index for index in (0, 1) if mask >> index & 1]
        elif function == "AlazarStartCapture":
            self._words = np.empty(0, np.uint16)
            self._start(self._wanted)
        elif function == "AlazarAbortAsyncRead":
            self.running = False
            self._api.buffers.clear()

    def _finish(self) -> None:
        """Do nothing: a board captures until it is aborted."""

    def _measure(self, shots: int) -> Traces:
        external = self.board.clock_source() == "FAST_EXTERNAL_CLOCK"
        dt = 1 / (_EXTERNAL_RATE if external else self.board.get_sample_rate())
        delay = self.board.trigger_delay()
        volts = self._volts(shots, delay + self._samples, dt)[self._inputs][..., delay:]
        codes = np.clip(np.rint(_MIDDLE * (volts / _RANGE + 1)), 0, 4095)
        words = np.moveaxis(codes.astype(np.uint16) << 4, 0, -1)
        self._words = np.concatenate([self._words, words.ravel()])
        volts = _RANGE * (codes - _MIDDLE) / _MIDDLE
        return Traces(volts[0] + 1j * volts[1] if len(volts) > 1 else volts[0], dt)

    def _await_buffer(self, timeout: float) -> None:
        for fault, error in [
            ("overflow", "582: ApiBufferOverflow"),
            ("device error", "513: ApiFailed"),
            ("dropped connection", "572: ApiInvalidHandle"),
        ]:
            if self._strikes(fault):
                raise RuntimeError(f"error {error} from function AlazarWaitAsyncBufferComplete")
        deadline = time.monotonic() + timeout
        while len(self._words) < self._records * self._samples * len(self._inputs):
            if time.monotonic() > deadline:
                raise RuntimeError("error 579: ApiWaitTimeout")
            time.sleep(0.002)

    def _fill(self, buffer: NDArray[Any]) -> None:
        with self._lock:
            buffer[:], self._words = self._words[: buffer.size], self._words[buffer.size :]

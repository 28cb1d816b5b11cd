"""AlazarTech digitizers, through QCoDeS's driver for the board."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Unpack

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument import Instrument, InstrumentBaseKWArgs
from qcodes.validators import Enum, Numbers

from qcodes_qreadout import Traces
from qcodes_qreadout_drivers.alazar.buffers import sound_buffers
from qcodes_qreadout_drivers.common.codes import as_signal, reaching, warn_of_clipping
from qcodes_qreadout_drivers.common.parameters import add_count, add_read_back, add_setting
from qcodes_qreadout_drivers.common.triggered import OnArmed, TriggeredSource
from qcodes_qreadout_drivers.common.warnings import warn

if TYPE_CHECKING:
    from qcodes.instrument_drivers.AlazarTech import AlazarTechATS

_BUFFER_BYTES = 1 << 22  # The vendor advises less than 8 MB.
_POSTED_BYTES = 1 << 28  # Of all the buffers that the board is given at a time.
_SHORTEST_RECORD = 256  # Samples.
_SMALLEST_SHARE = 1 / 32  # Of a full buffer. Rather than smaller ones, there is a second run.
_WAIT_TIMEOUT, _BUFFER_OVERFLOW = "579", "582"  # The numbers of the vendor's errors.


class _Collector:
    """QCoDeS's `AcquisitionInterface`: copies buffers into `words`, (shots, samples, channels)."""

    def __init__(self, words: NDArray[Any], records: int, armed: Callable[[int], None]) -> None:
        self._words, self._records, self._armed = words, records, armed
        self.filled = self.copied = 0

    def pre_start_capture(self) -> None:
        pass

    def pre_acquire(self) -> None:
        self._armed(len(self._words))

    def buffer_done_callback(self, _: int) -> None:
        self.filled += self._records

    def handle_buffer(self, buffer: NDArray[Any], _: int | None = None) -> None:
        rows = self._words[self.copied : self.copied + self._records]
        rows[:] = buffer.reshape(self._records, -1, rows.shape[2])[:, : rows.shape[1]]
        self.copied += self._records

    def post_acquire(self) -> None:
        pass


class AlazarSource(TriggeredSource):
    """Delivers triggered records as `Traces`: one channel, or two as I and Q.

    The clock, the ranges and the trigger are those set on `board`, which stays open when this
    source is closed.

    Args:
        name: The instrument's name.
        board: A QCoDeS Alazar board, such as `AlazarTechATS9360`, or its name.
        channels: `"A"` or `"B"`, or `"AB"` for I and Q.
        shots: Shots in a batch.
        samples: Samples in a shot. The board takes its next allowed length, which is cut to this.
        dt: The sample time in s to ask of the board's internal clock.
        timeout: The longest wait in s for one buffer, of up to 4 MB, to fill.
        on_armed: Called in each run, once the board is ready for triggers.
    """

    def __init__(
        self,
        name: str,
        board: AlazarTechATS | str,
        *,
        channels: str = "A",
        shots: int = 1000,
        samples: int = 1024,
        dt: float | None = None,
        timeout: float = 5.0,
        on_armed: OnArmed = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        from qcodes.instrument_drivers.AlazarTech import AlazarTechATS

        found = Instrument.find_instrument(board) if isinstance(board, str) else board
        if not isinstance(found, AlazarTechATS):
            raise ValueError(
                f"board must be a QCoDeS Alazar board or its name, got {board!r:.80}. Create it"
                " first, for example as AlazarTechATS9360('board')."
            )
        super().__init__(name, shots=shots, on_armed=on_armed, timeout=timeout, **kwargs)
        self._board: Any = found
        self._bits = int(str(found.get_idn()["bits_per_sample"]))
        self.records.unit = "V"
        selections = [s for s in self._board.channel_selection.val_mapping if len(s) <= 2]
        self.channels = add_setting(self, "channels", "Channels", "", channels, Enum(*selections))
        """One channel's letter, or two for I and Q."""
        self.samples = add_count(self, "samples", "Samples in a shot", samples)
        """Samples in a shot."""
        vals = Numbers(1e-12, 1e3)
        self.dt = add_read_back(
            self, "dt", "Sample time", "s", self._read_dt, self._set_dt, vals=vals, max_val_age=0
        )
        """Sample time in s, decimation included. Setting it picks the nearest internal rate."""
        self.start_time = self.add_parameter(
            "start_time",
            label="First sample after the trigger",
            unit="s",
            get_cmd=self._read_start_time,
            max_val_age=0,
        )
        """The board's `trigger_delay`, in s. All other times count from the first sample."""
        if dt is not None:
            self.dt(dt)
        if "trigger_holdoff" in self._board.parameters:
            try:
                self._board.trigger_holdoff(True)
            except RuntimeError as error:
                warn(f"{name}: a trigger during a record will corrupt it. {error}")

    def get_idn(self) -> dict[str, str | None]:
        """Identify the board."""
        idn = self._board.get_idn()
        return {key: str(idn[key]) for key in ("vendor", "model", "serial", "firmware")}

    def _read_dt(self) -> float | None:
        board = self._board
        # With a direct external clock, QCoDeS may report the last internal rate.
        if board.clock_source() not in ("INTERNAL_CLOCK", "EXTERNAL_CLOCK_10MHz_REF"):
            return None
        try:
            return 1 / float(board.get_sample_rate())
        except Exception:  # What QCoDeS raises for a rate that is not set.
            return None

    def _read_start_time(self) -> float | None:
        dt = self._read_dt()
        return None if dt is None else float(self._board.trigger_delay() * dt)

    def _set_dt(self, dt: float) -> None:
        board = self._board
        if board.clock_source() != "INTERNAL_CLOCK":
            raise ValueError(f"{self.name} has an external clock. Set the rate on {board.name}.")
        wanted = max(board.decimation(), 1) / dt
        rates = [rate for rate in board.sample_rate.val_mapping if not isinstance(rate, str)]
        with board.syncing():
            board.sample_rate(min(rates, key=lambda rate: abs(math.log(rate / wanted))))

    def halt(self) -> None:
        self._board.clear_buffers()  # QCoDeS has ended the capture, but kept its buffers.

    def take_shots(self, shots: int) -> Traces:
        board, dt, channels = self._board, self.dt(), self.channels()
        if dt is None:
            raise ValueError(
                f"{self.name} cannot tell its sample rate. Set dt, or give {board.name} its"
                " internal clock or a 10 MHz reference."
            )
        if board.timeout_ticks():
            raise ValueError(
                f"{self.name} would pass the board's own triggers for shots. Set"
                f" {board.name}.timeout_ticks to 0."
            )
        self.start_time.get()  # For the snapshot.
        if not getattr(board, "_parameters_synced", False):  # Without that name, it is only slower.
            board.sync_settings_to_card()
        words = np.empty((shots, self.samples(), len(channels)), f"u{(self._bits + 7) // 8}")
        step = getattr(board, "samples_divisor", 64)
        length = max(_SHORTEST_RECORD, -(-words.shape[1] // step) * step)
        record_bytes = length * len(channels) * words.itemsize
        first = 0
        for records, buffers in _runs(shots, max(1, _BUFFER_BYTES // record_bytes)):
            posted = min(buffers, max(2, _POSTED_BYTES // (records * record_bytes)))
            self._run(words[first : first + records * buffers], length, records, posted)
            first += records * buffers

        words >>= 8 * words.itemsize - self._bits  # A code fills the top bits of its word.
        top, traces = 2**self._bits - 1, []
        for index, letter in enumerate(channels):
            volts = board.parameters[f"channel_range{'ABCD'.index(letter) + 1}"]()
            # The board's own signal_to_volt is wrong above 8 bits.
            traces.append(Traces(words[:, :, index], dt, 2 * volts / top, -volts))
        warn_of_clipping(self.name, [reaching(trace.values, 0, top) for trace in traces])
        return as_signal(traces)

    def _run(self, words: NDArray[Any], length: int, records: int, posted: int) -> None:
        """Fill `words` from buffers of `records` records, `posted` of them at a time."""
        collector = _Collector(words, records, self.report_armed)
        try:
            with sound_buffers(self._board):
                self._board.acquire(
                    mode="NPT",
                    samples_per_record=length,
                    records_per_buffer=records,
                    buffers_per_acquisition=len(words) // records,
                    allocated_buffers=posted,
                    channel_selection=self.channels(),
                    # Boards differ in how they order channels unless they are told.
                    interleave_samples="ENABLED" if words.shape[2] > 1 else "DISABLED",
                    transfer_offset=0,
                    external_startcapture="ENABLED",
                    enable_record_headers="DISABLED",
                    alloc_buffers="DISABLED",
                    get_processed_data="DISABLED",
                    buffer_timeout=math.ceil(1000 * self.timeout()),
                    acquisition_controller=collector,
                )
        except RuntimeError as error:
            code = None if error is self._users_error else re.match(r"error (\d+)", str(error))
            if code and code[1] == _WAIT_TIMEOUT:
                raise TimeoutError(
                    f"{self.name} timed out with no trigger or too few triggers: after"
                    f" {collector.filled} of {len(words)} shots, the next {records} did not come"
                    f" in {self.timeout():g} s. Check the trigger's cable and level, start the"
                    " sequence in on_armed, or raise timeout."
                ) from error
            if code and code[1] == _BUFFER_OVERFLOW:
                raise RuntimeError(
                    f"{self.name} had a buffer overflow: records came faster than the computer"
                    " took them. Trigger more slowly, or take fewer samples."
                ) from error
            raise
        if collector.copied != len(words):
            raise RuntimeError(
                f"{self.name} got a short block: {collector.copied} of {len(words)} records."
            )


def _runs(shots: int, most: int) -> list[tuple[int, int]]:
    """Return (records in a buffer, buffers) for each run. A buffer holds at most `most`.

    All buffers of a run are full, so a count with no good divisor needs a second run.
    """
    records = next(size for size in range(min(shots, most), 0, -1) if shots % size == 0)
    if records >= _SMALLEST_SHARE * min(shots, most):
        return [(records, shots // records)]
    return [(most, shots // most), (shots % most, 1)]

"""Shots cut into time slices, from a sequencer of a Qblox readout module."""

import time
from collections.abc import Mapping
from operator import attrgetter
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray
from qcodes.instrument import Instrument, InstrumentBaseKWArgs
from qcodes.validators import Ints, Numbers

from qcodes_qreadout import Traces
from qcodes_qreadout_drivers.common.parameters import add_count, add_read_back, add_setting
from qcodes_qreadout_drivers.common.triggered import OnArmed, TriggeredSource, polls
from qcodes_qreadout_drivers.common.warnings import warn
from qcodes_qreadout_drivers.qblox.program import ACQUISITION, checked_program, with_slices

_BINS = 131_072  # Of one sequencer.
_LONGEST = (2**24 - 4) / 1e9  # s of one integration.
_BURST = 7  # Bins that may come faster than they are stored.
_STORING = 300  # ns for one bin, and as much again for every two more sequencers.

_CLIPPED = "ACQ_INTEGRATOR_OUT_OF_RANGE", "ACQ_SCOPE_OUT_OF_RANGE"
# Each slice restarts the scope, which is not read. A stop that came too soon shows in the bins.
_HARMLESS = "ACQ_BINNING_DONE", "ACQ_SCOPE_DONE", "ACQ_SCOPE_OVERWRITTEN", "DISARMED", "FORCED_STOP"
_CURES = {
    "ACQ_BINNING_FIFO_ERROR": "Bins came faster than it stores them: wait longer between shots, or"
    " take fewer and longer slices.",
    "ACQ_BIN_INDEX_INVALID": "The program must pass {slices} exactly {shots} times.",
}


class QbloxSource(TriggeredSource):
    """Delivers complex `Traces`: the mean of each time slice, as a share of the input's full scale.

    The source completes and runs the program of one sequencer. Its inputs, demodulation, frequency
    and `sync_en` are those set on `sequencer`, which stays open when this source is closed.

    Args:
        name: The instrument's name.
        sequencer: Of a QRM or QRM-RF, such as `cluster.module2.sequencer0`, or that path as text.
        sequence: A dict as the sequencer takes it. Its program loops `{shots}` times over
            `{slices}`, which lasts `start_time + samples * dt` and uses R62 and R63.
        shots: Shots in a batch.
        samples: Slices in a shot.
        dt: A slice's length in s, rounded to 4 ns.
        start_time: From `{slices}` to the first slice in s, rounded to 4 ns: the time of flight.
        sequencers_in_use: How many of the module's sequencers acquire meanwhile, this one included.
        timeout: The longest wait in s for a whole run.
        on_armed: Called in each run, once this sequencer has started. Start the others there.
    """

    def __init__(
        self,
        name: str,
        sequencer: Any,
        sequence: Mapping[str, Any],
        *,
        shots: int = 1000,
        samples: int = 4,
        dt: float = 3e-7,
        start_time: float = 0.0,
        sequencers_in_use: int = 1,
        timeout: float = 60.0,
        on_armed: OnArmed = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        if isinstance(sequencer, str) and "." in sequencer:
            cluster, path = sequencer.split(".", 1)
            sequencer = attrgetter(path)(Instrument.find_instrument(cluster))
        if "integration_length_acq" not in getattr(sequencer, "parameters", ()):
            raise ValueError(
                "sequencer must belong to a readout module, as cluster.module2.sequencer0 does if"
                f" slot 2 holds a QRM; got {sequencer!r:.80}."
            )
        checked_program(sequence)
        super().__init__(name, shots=shots, on_armed=on_armed, timeout=timeout, **kwargs)
        self._sequencer = sequencer
        self.sequence = sequence
        """What each run is made from. Assign another to change the pulses."""
        self.samples = add_count(self, "samples", "Slices in a shot", samples)
        """Slices in a shot."""
        self.dt = self._add_time("dt", "Length of a slice", dt, 4e-9)
        """A slice's length in s."""
        self.start_time = self._add_time("start_time", "Wait before the first slice", start_time, 0)
        """From `{slices}` to the first slice, in s. All other times count from that slice."""
        self.sequencers_in_use = add_setting(
            self, "sequencers_in_use", "Sequencers in use", "", sequencers_in_use, Ints(1, 6)
        )
        """How many of the module's sequencers acquire meanwhile. Each slows the storing of bins."""
        self._check_slices()

    def get_idn(self) -> dict[str, str | None]:
        """Name the module, and give the cluster's serial number."""
        module, cluster = self._sequencer.parent, self._sequencer.root_instrument.get_idn()
        model = f"{module.module_type.name}{'-RF' if module.is_rf_type else ''}"
        serial = cluster.get("serial_number")
        return {"vendor": "Qblox", "model": model, "serial": serial, "firmware": None}

    def halt(self) -> None:
        self._sequencer.stop_sequencer()

    def take_shots(self, shots: int) -> Traces:
        self._check_slices()
        most = _BINS // self.samples()
        sums = np.concatenate([self._run(min(most, left)) for left in range(shots, 0, -most)])
        return Traces(sums / _nanoseconds(self.dt()), self.dt())

    def _add_time(self, name: str, label: str, value: float, least: float) -> Any:
        """Add a time in s that is rounded to the sequencer's steps."""
        rounded = 0.0

        def set_(seconds: float) -> None:
            nonlocal rounded
            rounded = _nanoseconds(seconds) / 1e9

        vals = Numbers(least, _LONGEST)
        parameter = add_read_back(self, name, label, "s", lambda: rounded, set_, vals=vals)
        parameter.set(value)
        return parameter

    def _check_slices(self) -> None:
        samples, length = self.samples(), _nanoseconds(self.dt())
        storing = _STORING * ((self.sequencers_in_use() + 1) // 2)
        if samples > _BURST and length < storing:
            raise ValueError(
                f"{self.name} would overrun its bin queue with {samples} slices of {length} ns."
                f" Take at most {_BURST} slices, or slices of at least {storing} ns."
            )
        if samples > _BINS:
            raise ValueError(f"{self.name} has {_BINS:,} bins, not {samples:,}. Take fewer slices.")

    def _run(self, shots: int) -> NDArray[np.complex128]:
        """Return the sums over each slice, shape (shots, samples)."""
        sequencer, samples = self._sequencer, self.samples()
        length, delay = _nanoseconds(self.dt()), _nanoseconds(self.start_time())
        self.halt()
        sequencer.sequence(with_slices(self.sequence, shots, samples, length, delay))
        sequencer.integration_length_acq(length)
        sequencer.delete_acquisition_data(ACQUISITION)
        if hasattr(sequencer, "clear_sequencer_flags"):
            sequencer.clear_sequencer_flags()
        sequencer.arm_sequencer()
        sequencer.start_sequencer()
        self.report_armed(shots)
        finished = self._wait()
        if not finished:
            self.halt()
        bins = sequencer.get_acquisitions(as_numpy=True)[ACQUISITION]["acquisition"]["bins"]
        counts = np.nan_to_num(bins["avg_cnt"])
        if not finished:
            raise TimeoutError(
                f"{self.name} timed out: it has {np.count_nonzero(counts) // samples} of {shots}"
                f" shots after {self.timeout():g} s. Start every sequencer that has sync_en in"
                " on_armed, check the trigger, or raise timeout."
            )
        if counts.shape != (shots * samples,) or (counts != 1).any():
            raise RuntimeError(
                f"{self.name} filled {np.count_nonzero(counts == 1)} of {shots * samples} bins"
                f" exactly once, and averaged {np.count_nonzero(counts > 1)}. The program must pass"
                " {slices} exactly {shots} times, and nothing may stop it."
            )
        i, q = (
            np.reshape(bins["integration"][path], (shots, samples)) for path in ("path0", "path1")
        )
        return np.asarray(i + 1j * q)

    def _wait(self) -> bool:
        """Return whether the last bin was stored in time. Raise or warn for the flags."""
        deadline = time.monotonic() + self.timeout()
        for now in polls():
            status = self._sequencer.get_sequencer_status()
            flags = [
                flag.name for flag in (*status.info_flags, *status.warn_flags, *status.err_flags)
            ]
            faults = [
                flag for flag in flags if not flag.startswith((*_HARMLESS, *_CLIPPED, "OUTPUT"))
            ]
            if faults:
                cure = _CURES.get(faults[0], "Look that up among Qblox's status flags.")
                raise RuntimeError(f"{self.name} reports {', '.join(faults)}. {cure}")
            finished = status.state.name == "STOPPED" and "ACQ_BINNING_DONE" in flags
            if finished or now > deadline:
                break
        if any(flag.startswith(_CLIPPED) for flag in flags):
            warn(
                f"{self.name}: some shots have clipped samples, at the end of the input range."
                " Their LLRs cannot be trusted: lower the input's gain or attenuate."
            )
        if "OUTPUT_OVERFLOW" in flags:
            warn(f"{self.name}: its pulses were clipped at the output. Lower their amplitude.")
        return finished


def _nanoseconds(seconds: float) -> int:
    """Round a time in s to the sequencer's steps of 4 ns."""
    return 4 * round(seconds / 4e-9)

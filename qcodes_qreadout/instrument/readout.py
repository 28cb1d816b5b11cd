"""The virtual instrument that turns a source's records into decisions."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Unpack

import xarray as xr
from qcodes.instrument import InstrumentBaseKWArgs
from qcodes.parameters import Parameter
from qcodes.validators import Bool, Enum, Validator

from qcodes_qreadout.detection.bank import Bank, as_bank, detector_of, to_document
from qcodes_qreadout.detection.detector import PRECISIONS, is_single
from qcodes_qreadout.detection.running.final_state import check_states_correspond
from qcodes_qreadout.detection.running.stopping import checked_stop_error
from qcodes_qreadout.instrument.base_readout import BaseReadout
from qcodes_qreadout.instrument.outputs.output import Output
from qcodes_qreadout.instrument.per_outcome import OutcomeOutputs
from qcodes_qreadout.instrument.results import Results
from qcodes_qreadout.instrument.source import RecordSource, check_open
from qcodes_qreadout.instrument.watching import Follower, Report
from qcodes_qreadout.records import Records
from qcodes_qreadout.records.front_end import FrontEnd

if TYPE_CHECKING:
    from qcodes_qreadout.calibration.report import Calibration

_DEFAULT_OUTCOMES = "0", "1"


def _given_front_end(bank: Bank) -> FrontEnd | None:
    """Return the bank's front end as its user gave it, without what calibration chose."""
    memory = detector_of(bank).memory
    return memory.given if memory else bank.front_end


class _StopError(Validator[float | None]):
    _valid_values = (None, 1e-3)

    def validate(self, value: float | None, context: str = "") -> None:
        if value is not None:
            checked_stop_error(value)

    def __repr__(self) -> str:
        return "<None, or 0 < v < 1>"


class OptimalReadout(BaseReadout[Results]):
    """Decides every shot that a source delivers.

    Reading an output acquires a new batch. To record several from the same shots, pass them
    through `together`. Besides the attributes below, each outcome has `llr_<outcome>` for each
    shot; `population_<outcome>`, the share of valid shots decided so; and
    `corrected_population_<outcome>`, from `Bank.populations`. The setting `check_fit` says whether
    shots that do not fit the bank give a `MismatchWarning`.

    Args:
        name: The instrument's name.
        source: A `RecordSource`, which the readout keeps alive, or its name.
        bank: A `Bank`, or the path of one. It can be assigned later, or come from `calibrate`.
    """

    def __init__(
        self,
        name: str,
        source: RecordSource | str,
        bank: Bank | str | os.PathLike[str] | None = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        self._bank = None if bank is None else as_bank(bank)
        super().__init__(name, source, **kwargs)
        self._per_outcome = OutcomeOutputs(self)

        self.stop_error: Parameter[float | None, OptimalReadout] = self.add_parameter(
            "stop_error", label="Error at which a shot stops", vals=_StopError(), set_cmd=None
        )
        """End each shot once one minus its largest posterior is at most this. None for never."""
        self.stop_error.set(None)
        self.precision: Parameter[str, OptimalReadout] = self.add_parameter(
            "precision", label="Precision", vals=Enum(*PRECISIONS), set_cmd=None
        )
        """Either "double", or "single" for faster decisions, as in `Bank.decide`."""
        self.precision.set("double")
        self._follower: Follower | None = None
        self.track_drift: Parameter[bool, OptimalReadout] = self.add_parameter(
            "track_drift",
            label="Follow drift",
            vals=Bool(),
            set_cmd=self._track,
            initial_value=False,
        )
        """Whether to follow a slow drift of gain, phase and offset. `bank` stays as it is."""
        shots = (self._shot,)
        self.decision = self._add_output("decision", "Decision", Results.decision, shots)
        """Each shot's outcome, as an index into `bank.outcomes`; -1 if it is invalid."""
        self.llr = self._add_output("llr", "Log-likelihood ratio", Results.llr, shots)
        """Each shot's log-likelihood ratio of the second outcome against the first."""
        self.confidence = self._add_output("confidence", "Confidence", Results.confidence, shots)
        """Each shot's largest posterior."""
        self.stop_time = self._add_output("stop_time", "Stop time", Results.stop_time, shots, "s")
        """When each shot was decided, in s from its first sample."""
        self.final_state = self._add_output(
            "final_state", "Final state", Results.final_state, shots
        )
        """Each shot's likeliest state at the window's end, whatever `stop_error`; -1 if invalid."""
        self.final_confidence = self._add_output(
            "final_confidence", "Confidence in the final state", Results.final_confidence, shots
        )
        """The posterior of that state."""
        self.valid_shots = self._add_output("valid_shots", "Valid shots", Results.valid_shots)
        """How many shots were decided."""
        self.fit_ok = self._add_output("fit_ok", "The shots fit", Results.fit_ok)
        """1 if the batch fits the bank that decides it, and else 0."""
        self.drift_gain = self._add_output("drift_gain", "Gain", Results.drift_gain)
        """The gain against `bank`: with `track_drift` the one in use, and else the batch's own."""
        self.drift_phase = self._add_output("drift_phase", "Phase", Results.drift_phase, unit="rad")
        """That gain's phase."""
        self.drift_offset = self._add_output("drift_offset", "Offset", Results.drift_offset)
        """The offset that goes with it, in signal units or 1/s. It is complex for IQ."""
        self.bank = self._bank
        self._listen()

    @property
    def bank(self) -> Bank | None:
        """The bank that decides from the next acquisition on. Takes a `Bank`, a path or None."""
        check_open(self)
        return self._bank

    @bank.setter
    def bank(self, bank: Bank | str | os.PathLike[str] | None) -> None:
        check_open(self)
        self._bank = None if bank is None else as_bank(bank)
        self._follower = None
        self._forget_mismatches()
        self.drift_offset.set_complex(self._bank is not None and detector_of(self._bank).iq)
        self._per_outcome.offer(_DEFAULT_OUTCOMES if self._bank is None else self._bank.outcomes)

    @property
    def last(self) -> xr.Dataset | None:
        """`Bank.decide` of the source's latest batch, whoever acquired it, or else None."""
        results = self._latest_results()
        return None if results is None else results.dataset

    def calibrate(
        self,
        prepare: Callable[[str], object],
        outcomes: Sequence[str] | None = None,
        front_end: FrontEnd | None = None,
        like: Bank | None = None,
        models: Sequence[str] | None = None,
    ) -> Calibration:
        """Acquire a batch for each outcome, learn a bank from them, and install it.

        If anything fails, the bank stays as it was.

        Args:
            prepare: Called with an outcome's name before its batch.
            outcomes: By default those of `like`, or of the current bank, or "0" and "1".
            front_end: By default what you gave for `like`, or for the current bank. A carrier or
                a decimation that an earlier calibration chose is chosen again.
            like: A bank to start from, as for `qcodes_qreadout.calibrate`.
            models: The names of the models that may be used, as there; by default all.
        """
        from qcodes_qreadout.calibration.api import calibrate
        from qcodes_qreadout.calibration.choosing.models import allowed_models

        allowed = sorted(allowed_models(models))  # Refuse a misspelling before any acquisition.
        if not callable(prepare):
            raise ValueError(f"prepare must be a function of the outcome, got {prepare!r:.80}.")
        if not isinstance(front_end, FrontEnd | None):
            raise ValueError(f"front_end must be a FrontEnd or None, got {front_end!r:.80}.")
        like = None if like is None else as_bank(like)
        templates = [bank for bank in (like, self.bank) if bank is not None]
        if outcomes is None:
            outcomes = templates[0].outcomes if templates else _DEFAULT_OUTCOMES
        if len(set(outcomes)) != len(outcomes) or len(outcomes) < 2:
            raise ValueError(f"outcomes must be two or more different names, got {outcomes!r}.")
        given = next(filter(None, [front_end, *map(_given_front_end, templates)]), FrontEnd())
        shots = {}
        for outcome in outcomes:
            prepare(outcome)
            shots[outcome] = self._acquire()
        calibration = calibrate(shots, given, like, models=allowed)
        self.bank = calibration.bank
        self._analyse_again()
        return calibration

    def _track(self, on: bool) -> None:
        if not on:
            self._follower = None

    def _analyse(self, records: Records, report: Report | None) -> Results | None:
        if self._bank is None:
            return None
        if self.track_drift.get() and not self._follower:
            self._follower = Follower(self._bank)
        settings = self.stop_error.get(), is_single(self.precision.get())
        return Results(records, self._bank, *settings, self._follower, report)

    def _check_output(self, output: Output) -> None:
        if self._bank is None:
            raise RuntimeError(
                f"{self.name} has no bank. Call {self.name}.calibrate(prepare), or assign"
                f" {self.name}.bank."
            )
        outcomes = self._bank.outcomes
        withdrawn = self.parameters.get(output.name) is not output
        if withdrawn or (output is self.llr and len(outcomes) < 2):
            raise RuntimeError(
                f"{self.name}.{output.name} has no meaning for the outcomes {outcomes}."
            )
        if output is self.final_state or output is self.final_confidence:
            check_states_correspond(detector_of(self._bank))

    def _constants(self, results: Results) -> dict[str, Any]:
        return {f"{self.name}.bank.outcomes": results.outcomes}

    def _settings(self) -> dict[str, Any]:
        stop_error = self.stop_error.cache.get(get_if_invalid=False)
        return {
            "bank": None if self._bank is None else to_document(self._bank),
            "stop_error": None if stop_error is None else float(stop_error),
            "precision": self.precision.cache.get(get_if_invalid=False),
            "track_drift": bool(self.track_drift.cache.get(get_if_invalid=False)),
        }

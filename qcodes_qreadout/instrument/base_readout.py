"""What any readout of a source needs, whatever decides its shots."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Generic, TypeVar, Unpack

from qcodes.instrument import Instrument, InstrumentBaseKWArgs
from qcodes.parameters import Parameter
from qcodes.validators import Bool

from qcodes_qreadout.instrument.outputs.acquisition import Acquisition
from qcodes_qreadout.instrument.outputs.axes import Setpoints
from qcodes_qreadout.instrument.outputs.output import Definition, Output
from qcodes_qreadout.instrument.source import (
    RecordSource,
    check_open,
    is_open,
    package_idn,
    shot_axis,
    stated,
)
from qcodes_qreadout.instrument.watching import MismatchWarner, Report
from qcodes_qreadout.records import Records

ResultsT = TypeVar("ResultsT")


class BaseReadout(Instrument, Generic[ResultsT]):
    """Follows a source, and offers outputs of what it makes of each batch.

    A subclass overrides `_analyse`, `_check_output`, `_constants` and `_settings`. Its `__init__`
    adds outputs with `_add_output`, and ends with `_listen`.

    Args:
        name: The instrument's name.
        source: A `RecordSource`, which the readout keeps alive, or its name.
    """

    def __init__(
        self, name: str, source: RecordSource | str, **kwargs: Unpack[InstrumentBaseKWArgs]
    ) -> None:
        if not isinstance(source, RecordSource | str):
            raise ValueError(
                f"source must be a RecordSource or its name, got {source!r:.80}. Wrap a parameter"
                " that returns records in qcodes_qreadout_drivers.ParameterSource."
            )
        super().__init__(name, **kwargs)
        self._source_name = source if isinstance(source, str) else source.name
        self._source = None if isinstance(source, str) else source
        self._unsubscribe: Callable[[], None] = lambda: None
        self._results: dict[int, ResultsT] = {}  # Of one acquisition at most, by its serial.
        self._shot = shot_axis(self, lambda: self.source)
        self._warner = MismatchWarner(name)
        self.check_fit: Parameter[bool, Any] = self.add_parameter(
            "check_fit", label="Warn of a mismatch", vals=Bool(), set_cmd=None, initial_value=True
        )
        """Whether to issue a `MismatchWarning`, once for each cause, if the shots do not fit."""

    def _analyse(self, records: Records, report: Report | None) -> ResultsT | None:
        """Return what outputs read from a batch, or None if nothing can decide it yet.

        This is called as each batch arrives, whoever acquired it, and again only after None or
        `_analyse_again`. The result must hold on to the settings of that moment, and should
        compute only what it is asked for. It checks the batch's fit only if there is a `report`.
        """
        raise NotImplementedError

    def _check_output(self, output: Output) -> None:
        """Raise, before anything is acquired, if the output can have no value."""
        raise NotImplementedError

    def _constants(self, results: ResultsT) -> dict[str, Any]:
        """Return, by name, what gives the outputs their meaning. A run warns if it changes."""
        raise NotImplementedError

    def _settings(self) -> dict[str, Any]:
        """Return, as plain data for snapshots, all that it takes to decide a batch again."""
        raise NotImplementedError

    @property
    def source(self) -> RecordSource:
        """The source. If it has been closed, the open instrument of its name takes its place."""
        check_open(self)
        if self._source is None or not is_open(self._source):
            self._listen()
        if self._source is None:
            raise KeyError(
                f"{self.name} reads from {self._source_name!r}, but no open instrument has that"
                " name. Create or load the source first."
            )
        return self._source

    def get_idn(self) -> dict[str, str | None]:
        """Identify this package: there is no device to ask."""
        return package_idn(self)

    def snapshot_base(
        self, update: Any = False, params_to_skip_update: Sequence[str] | None = None
    ) -> dict[Any, Any]:
        """Return the usual snapshot, with all that decides the shots. Nothing is acquired."""
        snapshot, own = super().snapshot_base(update, params_to_skip_update), self._for_snapshot()
        for parameter in snapshot["parameters"].values():
            for key in own:  # Each output says it too, for runs without a station. Once is enough.
                parameter.pop(key, None)
        return snapshot | own

    def close(self) -> None:
        """Stop listening to the source, which stays open."""
        if "_unsubscribe" in vars(self):
            self._unsubscribe()
        super().close()

    def _listen(self) -> None:
        """Subscribe to the open source of the readout's name, if there is one."""
        source, self._source = self._source, None
        self._unsubscribe()
        if source is None or not is_open(source):
            if not Instrument.exist(self._source_name):
                return
            found = Instrument.find_instrument(self._source_name)
            if not isinstance(found, RecordSource):
                raise ValueError(f"{found.name} is a {type(found).__name__}. Name a RecordSource.")
            source = found
        self._source, self._unsubscribe = source, source.subscribe(self._on_batch)

    def _on_batch(self, _: Records) -> None:
        latest = self.source.last_acquisition
        if latest and not latest.refusal:
            self._results_of(latest)

    def _results_of(self, acquisition: Acquisition) -> ResultsT | None:
        results = self._results.get(acquisition.serial)
        if results is None:
            acquisition.check()
            self._warner.next_batch()
            report = self._warner.report if self.check_fit.get() else None
            results = self._analyse(acquisition.records, report)
            self._results = {} if results is None else {acquisition.serial: results}
        return results

    def _latest_results(self) -> ResultsT | None:
        """Return the results of the source's latest batch, if there is one and it is decided."""
        try:
            source = self.source
        except KeyError:
            return None
        latest = source.last_acquisition
        return None if latest is None else self._results_of(latest)

    def _forget_mismatches(self) -> None:
        """Warn afresh, since what decides the shots has been replaced."""
        self._warner = MismatchWarner(self.name)

    def _analyse_again(self) -> None:
        """Have the latest batch decided again, under the settings that hold now."""
        self._results = {}
        self._latest_results()

    def _acquire(self) -> Records:
        """Return a new batch, which has the shape that the source announced."""
        source = self.source
        with source.acquisition_lock:
            records = source.acquire()
            if source.last_acquisition:
                source.last_acquisition.check()
            return records

    def _for_snapshot(self) -> dict[str, Any]:
        if not is_open(self):  # A station may hold an output for longer than its readout.
            return {}
        try:
            start_time = stated(self.source, "start_time")
        except (KeyError, ValueError):
            start_time = None
        return self._settings() | {"source": self._source_name, "start_time": start_time}

    def _add_output(
        self,
        name: str,
        label: str,
        value: Callable[[ResultsT], Any],
        axes: tuple[Setpoints, ...] = (),
        unit: str = "",
    ) -> Output:
        """Add a parameter that acquires, and returns `value` of the batch's results.

        The value is a number, or an array over `axes`, of which `self._shot` is one.
        """

        def check() -> None:
            check_open(self)
            self._check_output(output)

        def results(acquisition: Acquisition) -> ResultsT:
            found = self._results_of(acquisition)
            assert found is not None  # The check has passed.
            return found

        output = Definition(
            lambda: self.source,
            check,
            lambda acquisition: value(results(acquisition)),
            lambda acquisition: self._constants(results(acquisition)),
            self._for_snapshot,
            axes,
        ).output(name, instrument=self, label=label, unit=unit)
        return output

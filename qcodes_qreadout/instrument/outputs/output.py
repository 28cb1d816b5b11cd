"""Parameters whose values come from an acquisition.

QCoDeS never tells a parameter that a new point has begun. So an output acquires whenever it is
read, and `together` swaps all but the first, the *leader*, for *views*, which read what the leader
acquired. Both refuse to be saved beside values from a later acquisition.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any
from weakref import WeakSet

import numpy as np
from qcodes.parameters import Parameter, ParameterBase, ParameterWithSetpoints
from qcodes.validators import ComplexNumbers

from qcodes_qreadout._util.warnings import warn
from qcodes_qreadout.instrument.outputs.acquisition import Acquisition, Source
from qcodes_qreadout.instrument.outputs.axes import AnnouncedShape, Setpoints
from qcodes_qreadout.instrument.outputs.runs import recorded_by_starting_run, saving_run

_NEVER = -1  # In place of an acquisition's serial number.
_FOR_TWO_DATASETS = (
    "To put an output into two datasets, pass output.named(...) to together for the second."
)


@dataclass(frozen=True)
class Definition:
    """How an output gets its value. An output and its stand-ins share one."""

    source: Callable[[], Source]
    check: Callable[[], None]  # Raises, before anything is acquired, if there can be no value.
    value: Callable[[Acquisition], Any]
    constants: Callable[[Acquisition], dict[str, Any]]  # What a dataset states once for a run.
    for_snapshot: Callable[[], dict[str, Any]]  # What the output's snapshot adds.
    axes: tuple[Setpoints, ...] = ()

    def output(self, name: str, **kwargs: Any) -> Output:
        """Return a parameter with this definition. The keywords are those of `Output`."""
        return (ArrayOutput if self.axes else Output)(name, self, **kwargs)


class Output(Parameter):
    """A number for each acquisition.

    Args:
        name: The parameter's name.
        definition: How it gets its value.
        original: The output that this one stands in for. Reading either brings the caches of
            both up to date, and the original's scale and offset apply to both.
        leader: Makes this a view, which reads what `leader` acquired.
        prefixed: Whether its full name starts with the instrument's.
    """

    def __init__(
        self,
        name: str,
        definition: Definition,
        original: Output | None = None,
        leader: Output | None = None,
        prefixed: bool = True,
        **kwargs: Any,
    ) -> None:
        self.definition, self.leader = definition, leader
        self._original, self._prefixed = original, prefixed
        self._stand_ins: WeakSet[Output] = WeakSet()
        self._read_serial = _NEVER  # Of the acquisition that the last value came from.
        self._stale_serial = self._latest_serial() if leader else _NEVER  # Too old for a view.
        super().__init__(name, snapshot_value=False, snapshot_get=False, **kwargs)

    def named(self, name: str) -> Output:
        """Return this output under a name of your own, which datasets show without a prefix.

        Unlike a `DelegateParameter`, it keeps the axes, the bank in the snapshot and every
        guard, and it works in `together`. Its `label`, `unit` and `scale` can be set.
        """
        if not isinstance(name, str) or not name.isidentifier():
            raise ValueError(
                f"A parameter's name is made of letters, digits and _, got {name!r:.80}. Put any"
                " other text in its label."
            )
        return self.stand_in(name, self.leader)

    def stand_in(
        self,
        name: str | None = None,
        leader: Output | None = None,
        axes: tuple[Setpoints, ...] | None = None,
    ) -> Output:
        """Return another parameter for the same values. It is a view if it has a `leader`."""
        other = replace(self.definition, axes=axes or self.definition.axes).output(
            name or self.name,
            original=self,
            leader=leader,
            prefixed=self._prefixed and not name,
            instrument=self.instrument,
            bind_to_instrument=False,
            label=self.label,
            unit=self.unit,
            metadata=self.metadata,
        )
        self._stand_ins.add(other)
        if isinstance(self.vals, ComplexNumbers):
            other.set_complex(True)
        return other

    def set_complex(self, is_complex: bool) -> None:
        """Tell datasets whether this number, under any of its names, is complex from now on."""
        self.vals = ComplexNumbers() if is_complex else None
        self._param_spec = None  # QCoDeS derives that from the validator, once.
        for other in list(self._stand_ins):
            other.set_complex(is_complex)

    def __copy__(self) -> Output:
        return self.stand_in(leader=self.leader)

    @property
    def name_parts(self) -> list[str]:
        return super().name_parts if self._prefixed else [self.name]

    def __str__(self) -> str:
        return self.full_name

    @property
    def underlying_instrument(self) -> Any:
        """The source. QCoDeS reads all of its parameters in one thread, in order."""
        return self.definition.source()

    def get_raw(self) -> Any:
        self._read_serial = _NEVER
        self.definition.check()
        source = self.definition.source()
        with source.acquisition_lock:
            if self.leader is None:
                source.acquire()
            else:
                self._follow(self.leader)
            acquisition = self._latest()
            acquisition.check()
            first = self
            while first._original is not None:
                first = first._original
            first._fill_caches(self.definition.value(acquisition))
            self._read_serial = acquisition.serial
            return self.cache.raw_value

    def unpack_self(self, value: Any) -> list[tuple[ParameterBase, Any]]:
        with self.definition.source().acquisition_lock:
            self._check_is_latest()
            if run := saving_run():
                run.admit(self.full_name, np.shape(value), self.constants())
            if np.asarray(value).dtype.kind in "iu":
                # A run's cache pads missing points with 0 among integers, and NaN among floats.
                value = np.asarray(value, np.float32) if np.ndim(value) else float(value)
            return super().unpack_self(value)

    def constants(self) -> dict[str, Any]:
        """Return what held for the latest batch, and must hold for a whole run."""
        return self.definition.constants(self._latest())

    def snapshot_base(
        self, update: Any = True, params_to_skip_update: Sequence[str] | None = None
    ) -> dict[Any, Any]:
        recorded = recorded_by_starting_run()
        if recorded is not None and self.leader:
            self._stale_serial = self._latest_serial()  # A run stores nothing from before it.
        if recorded is not None and recorded is not self:
            warn(
                f"{recorded.full_name} wraps {self.full_name} and has none of its safeguards: it"
                " may be stored beside other shots, and without its axes and its bank. Record the"
                f" output's .named({recorded.full_name!r}) in its place."
            )
        return super().snapshot_base(update, params_to_skip_update) | self.definition.for_snapshot()

    def _latest_serial(self) -> int:
        latest = self.definition.source().last_acquisition
        return _NEVER if latest is None else latest.serial

    def _latest(self) -> Acquisition:
        source = self.definition.source()
        if source.last_acquisition is None:
            raise RuntimeError(
                f"{source.full_name}.acquire() left no batch. Override take_batch(), not acquire()."
            )
        return source.last_acquisition

    def _fill_caches(self, raw: Any) -> None:
        self.cache._set_from_raw_value(raw)  # Public as set_from_raw_value in QCoDeS 0.62.
        for other in list(self._stand_ins):
            other._fill_caches(self.cache.get(get_if_invalid=False))

    def _follow(self, leader: Output) -> None:
        """Let a view have the latest acquisition once, unless it has displaced the leader's."""
        stale, latest = self._stale_serial, self._latest_serial()
        self._stale_serial = max(stale, latest)
        if latest <= stale:
            raise RuntimeError(
                f"{self.full_name} came from together(...) and has no new acquisition to read:"
                f" it was read twice, or without {leader.full_name} before it. Record what one"
                f" together(...) call returned once each, in that order. {_FOR_TWO_DATASETS}"
            )
        if stale < leader._read_serial < latest:
            raise RuntimeError(
                f"{self.definition.source().full_name} acquired again between {leader.full_name}"
                f" and {self.full_name}, which would be of other shots. Read nothing else from it"
                " in between, and pass all its outputs through one together(...) call."
            )

    def _check_is_latest(self) -> None:
        latest = self._latest_serial()
        if self._read_serial == latest != _NEVER:
            return
        if self.leader and self.leader._read_serial == latest and self._read_serial != _NEVER:
            raise RuntimeError(
                f"{self.leader.full_name} was read twice for one point. As the first output of"
                f" together(...) it acquires each time, so {self.full_name} would be stored"
                f" beside other shots. {_FOR_TWO_DATASETS}"
            )
        raise RuntimeError(
            f"{self.full_name} was not read from the latest acquisition of"
            f" {self.definition.source().full_name}, so it would be stored beside other shots."
            " Pass all outputs of one source through one call, *qr.together(a, b, ...), and read"
            " no other until the point is saved."
        )


class ArrayOutput(Output, ParameterWithSetpoints):
    """An array for each acquisition."""

    def __init__(self, name: str, definition: Definition, **kwargs: Any) -> None:
        vals = AnnouncedShape([axis.length for axis in definition.axes])
        super().__init__(name, definition, vals=vals, setpoints=definition.axes, **kwargs)

    def validate(self, value: Any) -> None:
        """Accept the value: `Acquisition.check` has checked its shape, for every output alike."""

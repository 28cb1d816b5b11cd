"""The virtual instrument that decides several qubits in each shot."""

from __future__ import annotations

import math
import os
from collections.abc import Callable
from functools import cached_property
from typing import Any, Unpack

import numpy as np
import xarray as xr
from qcodes.instrument import InstrumentBaseKWArgs

from qcodes_qreadout._util.arrays import Floats, Integers
from qcodes_qreadout.detection.register.register import (
    Decided,
    Register,
    as_register,
    decide_batch,
    mismatches,
    to_document,
)
from qcodes_qreadout.instrument.base_readout import BaseReadout
from qcodes_qreadout.instrument.outputs.axes import Setpoints
from qcodes_qreadout.instrument.outputs.output import Output
from qcodes_qreadout.instrument.source import RecordSource, check_open
from qcodes_qreadout.instrument.watching import Report
from qcodes_qreadout.records import Records

MOST_JOINT = 12
"""The most qubits whose joint probabilities are listed."""


class _Results:
    """One batch, with the register that held when it was acquired."""

    def __init__(self, records: Records, register: Register, report: Report | None) -> None:
        self._records, self.register, self._report = records, register, report

    @cached_property
    def decided(self) -> Decided:
        decided = decide_batch(self.register, self._records)
        if self._report:
            self._report(mismatches(self.register, decided))
        return decided

    @cached_property
    def dataset(self) -> xr.Dataset:
        return self.decided.dataset(self.register.names)

    @cached_property
    def bits(self) -> Integers:
        """The decisions of the valid shots."""
        decision = self.decided.decision()
        return np.asarray(decision[decision[:, 0] >= 0])

    def population(self) -> Floats:
        return np.asarray(self.bits.sum(axis=0) / (len(self.bits) or math.nan))

    def probabilities(self) -> Floats:
        qubits = len(self.register)
        counts = np.bincount(self.bits @ (1 << np.arange(qubits)[::-1]), minlength=1 << qubits)
        return counts / (len(self.bits) or math.nan)


class RegisterReadout(BaseReadout[_Results]):
    """Decides every qubit in every shot that a source delivers.

    Reading an output acquires a new batch. To record several from the same shots, pass them
    through `together`. An axis of qubits counts them in the order of `register.names`. The setting
    `check_fit` says whether shots that do not fit the register give a `MismatchWarning`.

    Args:
        name: The instrument's name.
        source: A `RecordSource`, which the readout keeps alive, or its name.
        register: A `Register`, or the path of one. It can be assigned later.
    """

    def __init__(
        self,
        name: str,
        source: RecordSource | str,
        register: Register | str | os.PathLike[str] | None = None,
        **kwargs: Unpack[InstrumentBaseKWArgs],
    ) -> None:
        self._register = None if register is None else as_register(register)
        super().__init__(name, source, **kwargs)
        # QCoDeS cannot share an axis between two ranks, so the population has its own.
        each = self._shot, self._axis("qubit", "Qubit", int)
        qubits = (self._axis("population_qubit", "Qubit", int),)
        bits = (self._axis("bits", "Bit string", lambda n: 1 << n if n <= MOST_JOINT else 0),)
        add = self._add_output
        self.decision = add("decision", "Decision", lambda r: r.decided.decision(), each)
        """Each qubit's state in each shot, 0 or 1; -1 if the shot is invalid."""
        self.llr = add("llr", "Log-likelihood ratio", lambda r: r.decided.llr.copy(), each)
        """The log-likelihood ratio of 1 against 0, for each shot and qubit."""
        self.confidence = add("confidence", "Confidence", lambda r: r.decided.confidence(), each)
        """The posterior of each decision."""
        self.population = add("population", "Population of 1", _Results.population, qubits)
        """For each qubit, the share of valid shots decided as 1."""
        self.probabilities = add("probabilities", "Probability", _Results.probabilities, bits)
        """The share of valid shots decided as each bit string. Its axis reads the string as a
        binary number, with qubit 0 leftmost."""
        self.valid_shots = add("valid_shots", "Valid shots", lambda r: len(r.bits))
        """How many shots were decided."""
        self._listen()

    @property
    def register(self) -> Register | None:
        """What decides from the next acquisition on. Takes a `Register`, a path or None."""
        check_open(self)
        return self._register

    @register.setter
    def register(self, register: Register | str | os.PathLike[str] | None) -> None:
        check_open(self)
        self._register = None if register is None else as_register(register)
        self._forget_mismatches()

    @property
    def last(self) -> xr.Dataset | None:
        """`Register.decide` of the source's latest batch, whoever acquired it, or else None."""
        results = self._latest_results()
        return None if results is None else results.dataset

    def _axis(self, name: str, label: str, size: Callable[[int], int]) -> Setpoints:
        """Add an axis whose length is `size` of the number of qubits."""

        def length() -> int | None:
            return None if self._register is None else size(len(self._register))

        def values() -> Integers:
            latest = self._latest_results()
            return np.arange(size(len(latest.register)) if latest else length() or 0)

        return Setpoints(name, values, length, instrument=self, label=label)

    def _analyse(self, records: Records, report: Report | None) -> _Results | None:
        return None if self._register is None else _Results(records, self._register, report)

    def _check_output(self, output: Output) -> None:
        if self._register is None:
            raise RuntimeError(
                f"{self.name} has no register. Assign calibrate_register(...).register to"
                f" {self.name}.register."
            )
        if output is self.probabilities and len(self._register) > MOST_JOINT:
            raise ValueError(
                f"{self.name}.probabilities lists the bit strings of up to {MOST_JOINT} qubits, and"
                f" the register has {len(self._register)}. Record decision, or population."
            )

    def _constants(self, results: _Results) -> dict[str, Any]:
        return {f"{self.name}.register.names": results.register.names}

    def _settings(self) -> dict[str, Any]:
        return {"register": None if self._register is None else to_document(self._register)}

"""Steps whose densities a formula computes from the samples, within the kernel.

The generic kernel is the case of `Given`, whose "samples" are log densities already.
"""

import functools
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats, Integers
from qcodes_qreadout.kernels.matrices.chances import plain_chances, steady_states
from qcodes_qreadout.kernels.matrices.formulas import Formula as Formula
from qcodes_qreadout.kernels.matrices.formulas import FormulaReader
from qcodes_qreadout.kernels.matrices.steps import Reader, Steps, Wiring
from qcodes_qreadout.kernels.tracing import wide
from qcodes_qreadout.kernels.tracing.tiles import readable


@dataclass(frozen=True)
class Given:
    """The formula for samples that consist of log densities."""

    parts: int
    memory = 0

    def __call__(
        self, row: Sequence[Any], samples: Sequence[Sequence[Any]]
    ) -> tuple[Any, list[Any]]:
        top = functools.reduce(np.maximum, samples[0])
        top = np.where(top < wide.ZERO, 0.0, top)
        return top, [log - top for log in samples[0]]


class Sampled(NamedTuple):
    """Some shots' next samples, whose signal is `scale * values + offset`."""

    values: Array  # (shots, samples), or (shots, samples * parts) for more than two parts.
    kind: str
    scale: float
    offset: complex
    row: int  # Of the table, for the first sample. Samples past the last row take that one.

    @classmethod
    def of(cls, values: Array, scale: float, offset: complex, row: int) -> "Sampled":
        """Take an array of any type and layout."""
        return cls(*readable(values), scale, offset, row)


def evaluate(formula: Formula, table: Floats, signal: Floats) -> Floats:
    """Return a formula's log densities, shape (shots, samples, densities), by NumPy.

    `table` has shape (samples, columns), and `signal` (shots, memory + samples, parts).
    """
    count, order = len(table), formula.memory
    lagged = [np.moveaxis(signal[:, order - lag :][:, :count], 2, 0) for lag in range(order + 1)]
    with np.errstate(all="ignore"):
        shared, logs = formula(list(table.T), [list(parts) for parts in lagged])
        return np.stack([shared + log for log in logs], axis=2)


class ComputedSteps(Steps):
    """A formula with its table, shape (nodes, times, columns), and the log of each branch's chance,
    shape (nodes or 1, times, branches). `levels` are usual samples at the last time, if known."""

    signature, suits_vectors = "qqqdddqqq", True

    def __init__(
        self, wiring: Wiring, formula: Formula, table: Floats, log_chances: Floats,
        levels: Array | None = None,
    ) -> None:  # fmt: skip
        super().__init__()
        self.wiring, self.formula, self.past = wiring, formula, formula.memory * formula.parts
        self.table, self._levels = table, levels
        self.log_chances = np.broadcast_to(log_chances, (*table.shape[:2], len(wiring.branches)))
        self._tables: dict[str, tuple[Array, int]] = {}

    @functools.cached_property
    def _steady(self) -> tuple[bool, ...]:
        return steady_states(self.wiring, self.log_chances)

    @functools.cached_property
    def contrast(self) -> float:  # type: ignore[override]
        if self._levels is None:
            return 0.0
        parts = np.stack([self._levels.real, self._levels.imag][: self.formula.parts], axis=1)
        signal = parts[:, np.newaxis].repeat(1 + self.formula.memory, axis=1)
        logs = evaluate(self.formula, self.table[0, -1:], signal)
        return float(np.nan_to_num(np.ptp(logs, axis=2).max(), posinf=0))

    @functools.cached_property
    def _fits_single(self) -> bool:
        sizes = np.abs(self.table[self.table != 0])
        return bool(sizes.size and sizes.min() > 1e-30 and sizes.max() < 1e30)

    def suits_single(self, shots: Sampled) -> bool:
        return self._fits_single and 1e-30 < abs(shots.scale) < 1e30

    def reader(self, shots: Sampled) -> tuple[type[Reader], tuple[Hashable, ...]]:
        table = self.table.shape[2], bool((self.table == self.table[:, :1]).all())
        return FormulaReader, (self.wiring, self._steady, self.formula, *table, shots.kind)

    def arguments(self, shots: Sampled, node: int, kind: str) -> tuple[float, ...]:
        if kind not in self._tables:
            wides = wide.from_logs(self.log_chances).reshape(*self.table.shape[:2], -1)
            plain = plain_chances(self.wiring, self._steady, self.log_chances)
            tables = [own.reshape(len(own), -1) for own in (self.table, plain, wides)]
            with np.errstate(over="ignore"):
                rows = np.concatenate(tables, 1).astype(kind, "C")
            self._tables.setdefault(kind, (rows, rows.ctypes.data))
        (rows, address), (values, _, scale, offset, row) = self._tables[kind], shots
        samples = values.shape[1] // (1 if values.dtype.kind == "c" else self.formula.parts)
        return (
            values.ctypes.data, values.strides[0], samples, scale, offset.real, offset.imag,
            address + node * rows.strides[0], row, self.table.shape[1] - 1,
        )  # fmt: skip

    def pick(self, shots: Sampled, chosen: Integers) -> Sampled:
        return shots._replace(values=shots.values[chosen])

    def log_branches(self, shots: Sampled, node: int, past: Floats) -> Floats:
        pairs = shots.values.dtype.kind == "c"
        with np.errstate(all="ignore"):
            signal = shots.values.astype(complex if pairs else float) * shots.scale
            signal += shots.offset if pairs else shots.offset.real
        numbers = np.concatenate([past.T, np.ascontiguousarray(signal).view(float)], axis=1)
        past[:] = numbers[:, numbers.shape[1] - len(past) :].T
        signal = numbers.reshape(len(numbers), -1, self.formula.parts)
        rows = np.arange(signal.shape[1] - self.formula.memory) + shots.row
        rows = rows.clip(max=self.table.shape[1] - 1)
        logs = evaluate(self.formula, self.table[node, rows], signal)
        densities = [branch.density for branch in self.wiring.branches]
        return np.asarray(logs[..., densities] + self.log_chances[node, rows])

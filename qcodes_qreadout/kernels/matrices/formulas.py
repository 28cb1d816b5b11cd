"""The part of a kernel that computes each step's matrix from the samples, by a formula."""

import functools
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from qcodes_qreadout.kernels.matrices.chances import column_densities
from qcodes_qreadout.kernels.matrices.steps import Block, Reader, Wiring
from qcodes_qreadout.kernels.tracing import wide
from qcodes_qreadout.kernels.tracing.analysis import UNIT, derivatives, margin, rounding
from qcodes_qreadout.kernels.tracing.lanes import Lanes, Memory, Value, lane_of, loop, spread
from qcodes_qreadout.kernels.tracing.tiles import Rows
from qcodes_qreadout.kernels.tracing.wide import Wide, Wides

_COLUMNS, _PLAIN, _WIDE = range(3)
_STEP_ERROR = 4.0  # That of a step's exponentials, chances and products, in `UNIT`s.
_IN_CACHE = 1024  # The most samples' parts, or densities, that a block holds for each shot.
_DIGITS = {"f8": 35, "f4": 18}  # What is e to this power times smaller than a number is negligible.


class Formula(Protocol):
    """Log densities in arithmetic and NumPy's `where`, `maximum`, `abs`, `exp` and `log`.

    It runs on arrays, and is traced into kernels. Equal formulas share their kernels.
    """

    def __hash__(self) -> int: ...

    @property
    def parts(self) -> int:
        """How many real numbers a sample has."""

    @property
    def memory(self) -> int:
        """How many earlier samples the densities depend on. Those before a shot are zero."""

    def __call__(
        self, row: Sequence[Any], samples: Sequence[Sequence[Any]]
    ) -> tuple[Any, list[Any]]:
        """Return a term that all log densities share, and the rest of each.

        `row` is the table's at this time, and `samples[lag][part]` the signal. The kernel is
        quickest if the largest of the rest is near zero. A sample that is not finite must make
        the shared term so too.
        """


class FormulaReader(Reader):
    """Reads samples, and three tables that lie end to end and have a row for each time.

    They hold the formula's `columns`, the `plain_chances`, and the chances as wide numbers.
    `constant` says that those columns are the same in every row. The samples have the type
    `source`, and are worked on as `kind`. `arguments` are those of `ComputedSteps.arguments`.
    """

    def __init__(
        self, wiring: Wiring, steady: tuple[bool, ...], formula: Formula, columns: int,
        constant: bool, source: str, kind: str, lanes: int, room: Memory | None, *arguments: Lanes,
    ) -> None:  # fmt: skip
        self._wiring, self._formula, self._columns = wiring, formula, columns
        self._steady = steady
        self._source, self._kind, self._lanes = source, kind, lanes
        self._values, self._stride, self._length, *units = arguments[:6]
        self._table, self._row, self._last = arguments[6:]
        self._scale, *self._offset = (unit.astype(kind) for unit in units)
        self._constants = self._read(Memory(self._table, kind)) if constant else None
        densities = 1 + max(branch.density for branch in wiring.branches)
        self.longest = max(1, min(128, _IN_CACHE // max(formula.parts, densities)))
        self._past = formula.memory * formula.parts
        self._history = room or Memory.local(self._past + self.longest * formula.parts, kind, lanes)
        self._samples = self._history.shifted(self._past)

    def start(self, shots: Lanes, shot: Lanes, past: Memory | None) -> Lanes:
        shape = self._length, self._formula.parts, self._source, self._lanes
        self._rows = Rows(self._values, self._stride, shots, shot, *shape)
        for n in range(self._past):
            self._history[n] = past[n].astype(self._kind) if past else 0.0
        return self._length

    def load(self, first: Lanes, count: Lanes) -> None:
        def put(n: Lanes, part: int, numbers: Lanes) -> None:
            self._samples[n] = numbers.astype(self._kind) * self._scale + self._offset[part]

        parts, self._first = self._formula.parts, first
        self._rows.copy(first * parts, count * parts, 2 if parts == 2 else 1, put)

    def carry(self, count: Lanes) -> list[Lanes]:
        for n in range(self._past):
            self._history[n] = self._history[count * self._formula.parts + n]
        return [self._history[n].astype("f8") for n in range(self._past)]

    def _read(self, row: Memory) -> list[Lanes]:
        return [spread(row[n], self._kind, self._lanes) for n in range(self._columns)]

    def _row_of(self, part: int, k: Lanes) -> Memory:
        """Return step `k`'s row in one of the three tables."""
        states, branches = self._wiring
        widths = self._columns, 2 + states + len(branches), 2 * len(branches)
        time = np.minimum(self._row + self._first + k, self._last)
        table = Memory(self._table, self._kind).shifted(sum(widths[:part]) * (self._last + 1))
        return table.shifted(time * widths[part])

    def _densities(self, k: Lanes) -> None:
        """Run the formula for step `k`."""
        parts = self._formula.parts
        self._numbers = self._constants or self._read(self._row_of(_COLUMNS, k))
        here = self._samples.shifted(k * parts)
        self._signal = [
            [here[p - lag * parts] for p in range(parts)] for lag in range(self._formula.memory + 1)
        ]
        self._shared, self._logs = self._formula(self._numbers, self._signal)

    def begin(self, count: Lanes) -> None:
        kind, lanes = self._kind, self._lanes
        self._shared_sum, self._rises, self._falls, self._margin = (
            Memory.local(1, kind, lanes) for _ in range(4)
        )
        self._stays = Memory.local(1, kind, 2)  # Sums of the first two of `plain_chances`.
        for total in (self._shared_sum, self._rises, self._falls, self._margin, self._stays):
            total[0] = 0.0
        self._count, self._usual = count, 0.0
        if kind == "f4":  # A sum of deviations from one step's keeps more digits.
            self._densities(0)
            self._usual = self._shared
        # Logs, exponentials and products each get a loop. In one, they would wait for each other.
        for k in loop(0, count):
            self._densities(k)
            varying: list[Lanes] = [log for log in self._logs if isinstance(log, Value)]
            self._weights = Memory.local(self.longest * len(varying) + 3, kind, lanes)
            for n, log in enumerate(varying):
                self._weights[k * len(varying) + n] = log
            self._shared_sum[0] += self._shared - self._usual
            # Against a plain zero, the compiler takes two instructions for a maximum.
            self._rises[0] += functools.reduce(np.maximum, varying, 1e-30)
            self._falls[0] += functools.reduce(np.minimum, varying, -1e-30)
            if kind == "f4" and (least := margin(self._logs, self._sample_errors())) is not None:
                self._margin[0] = np.minimum(least, self._margin[0])
        if varying:
            self._exponentiate(count, len(varying))

    def _exponentiate(self, count: Lanes, densities: int) -> None:
        """Turn the stored logs into weights, four at once. Meanwhile memory has time to fetch."""
        fours = self._weights.shifted(0, self._kind, 4 * self._lanes)
        for n in loop(0, (count * densities + 3) >> 2):
            fours[n] = np.exp(fours[n])
            step = (n * (1024 // densities)) >> 8  # About 4 n / densities, without dividing.
            for k in range(-(-4 // densities)):
                self._rows.expect(self._first + step + k)

    def plain(self, k: Lanes) -> tuple[list[Lanes], list[Lanes]]:
        states, branches = self._wiring
        self._densities(k)
        logs = self._row_of(_PLAIN, k)
        units, chances = logs.shifted(2), logs.shifted(2 + states)
        columns = column_densities(self._wiring)
        self._stays[0] += logs.shifted(0, self._kind, 2)[0]
        self._log_unit = logs[0]
        count = sum(isinstance(log, Value) for log in self._logs)
        stored = (self._weights[k * count + n] for n in range(count))
        weights = [next(stored) if isinstance(log, Value) else np.exp(log) for log in self._logs]
        entries: list[Lanes] = []
        for (i, j), parallel in self._wiring.entries().items():
            stays = i == j and self._steady[j]
            if columns[j] is not None:
                entries.append(1.0 if stays else sum(chances[b] for b in parallel))
            elif stays and j == 0 and len(parallel) == 1:
                entries.append(weights[branches[parallel[0]].density])
            else:
                entries.append(sum(chances[b] * weights[branches[b].density] for b in parallel))
        return entries, [
            1.0 if own is None else weights[own] * (units[j] if j and self._steady[j] else 1.0)
            for j, own in enumerate(columns)
        ]

    def log_factor(self) -> Lanes:
        return self._shared + self._log_unit

    def finish(self) -> Block:
        # An error that exp's floor or an underflow lets in has grown by e**cost at most.
        stayed, growth = (lane_of(self._stays[0], lane) for lane in range(2))
        floor, cost = wide.FLOOR[self._kind] * wide.LN2, self._rises[0] + growth
        least = np.exp(floor + cost + _DIGITS[self._kind])
        # Past that cost, an exponential may have overflowed.
        least = np.where((cost < -0.8 * floor) & (self._margin[0] >= 0), least, np.inf)
        range_ = cost - self._falls[0]
        shared = (self._shared_sum[0] + stayed).astype("f8")
        if self._kind == "f8":
            return Block(shared, least, range_)
        usual = spread(self._usual, "f4", self._lanes).astype("f8") * self._count.astype("f8")
        return Block(shared + usual, least, range_, *self._errors(stayed))

    def _sample_errors(self) -> dict[int, Lanes]:
        """Return what `rounding` must know of the latest formula's inputs."""
        known = {number.serial: abs(number) for number in self._numbers}
        for parts in self._signal:
            for part, offset in zip(parts, self._offset, strict=False):
                known[part.serial] = 2 * abs(part - offset) + abs(offset)
        return known

    def _errors(self, stayed: Lanes) -> tuple[Lanes, Lanes]:
        """Return the errors of `Block`.

        The formula's rounding is bounded at some of the steps. Every step is then taken to err as
        far as the worst of those can, and all in the same direction.
        """
        worst, count = Memory.local(2, "f4", self._lanes), self._count
        worst[0] = worst[1] = 0.0
        gap = np.minimum(np.maximum(self._length >> 3, 1), 32)
        for k in loop(np.minimum(gap >> 1, count - 1), count, gap):
            self._densities(k)
            known = self._sample_errors()
            for log in self._logs:
                worst[0] = np.maximum(worst[0], rounding(log, known))
            worst[1] = np.maximum(worst[1], rounding(self._shared, known))
        steps, total = count.astype("f4"), abs(self._shared_sum[0])
        wild = 32 * np.maximum(total - 4 * steps, 0.0)  # A spike between those steps shows here.
        error = (worst[0] + _STEP_ERROR) * steps + wild
        return error * UNIT, (worst[1] * steps + 8 * total + 32 * abs(stayed)) * UNIT

    def wide(self, k: Lanes, sums: Sequence[Sequence[int]], out: Wides) -> Lanes:
        branches = self._wiring.branches
        self._densities(k)
        chances, weights = Wides(self._row_of(_WIDE, k)), Wides.local(len(branches))
        self._rows.expect(self._first + k)
        # Taken out first, so that a wild sample cannot swamp the chances.
        top = np.maximum(functools.reduce(np.maximum, self._logs), spread(wide.ZERO, "f8", 8))
        top = np.where(top <= wide.ZERO, 0.0, top)
        for density, log in enumerate(self._logs):
            weights[density] = Wide.exp(log - top)
        wide.sum_products(
            [[(b, branches[b].density) for b in s] for s in sums], chances, weights, out
        )
        return self._shared + top

    def slopes(self, chances: Sequence[Lanes]) -> list[Lanes]:
        """Return those by each column of the table, and then by the log of each chance."""
        totals: list[Lanes] = [0] * len(self._logs)
        for branch, chance in zip(self._wiring.branches, chances, strict=True):
            totals[branch.density] = totals[branch.density] + chance
        seeds = [(self._shared, 1.0), *zip(self._logs, totals, strict=True)]
        return [*derivatives(seeds, self._numbers), *chances]

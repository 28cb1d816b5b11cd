"""Steps whose matrices are listed in a table, by symbol: counts, and the digits of time tags.

A symbol is the index of a row in the table. Eight shots read eight different rows, so a row is cut
into *tiles* of eight numbers, and the kernel transposes eight tiles into a vector for each number.
A row holds its matrix twice, each time filled up to whole tiles:

- For blocks of plain numbers: the log of its largest entry, its *spread* (the log of the largest
  over the smallest that is not zero), and each entry over the largest.
- In wide numbers: each entry's mantissa and exponent.
"""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util.arrays import Floats, Integers
from qcodes_qreadout.kernels.matrices.steps import Block, Reader, Steps, Wiring
from qcodes_qreadout.kernels.tracing import wide
from qcodes_qreadout.kernels.tracing.lanes import Lanes, Memory, each, loop
from qcodes_qreadout.kernels.tracing.tiles import columns
from qcodes_qreadout.kernels.tracing.wide import Wides

_TILE = 8  # Doubles in a tile.
_LANES = 8  # Shots side by side. These kernels run in double precision only.


class Spelt(NamedTuple):
    """Some shots' next steps. Shot `k` has `symbols[starts[k]:stops[k]]`."""

    symbols: NDArray[np.int32]
    starts: Integers
    stops: Integers

    @classmethod
    def of(cls, symbols: NDArray[np.int32]) -> "Spelt":
        """Take an array of shape (shots, steps)."""
        edges = np.arange(len(symbols) + 1) * symbols.shape[1]
        return cls(np.ascontiguousarray(symbols, np.int32).ravel(), edges[:-1], edges[1:])


class ListedSteps(Steps):
    """A table of the log of each branch's weight, shape (nodes, symbols, branches).

    No two branches may join the same pair of states, so each is one entry of the matrix.
    """

    signature = "qqqqq"

    def __init__(self, wiring: Wiring, logs: Floats) -> None:
        super().__init__()
        # A shot that has run out of symbols takes a last one, which does nothing.
        nothing = [0 if branch.source == branch.target else -np.inf for branch in wiring.branches]
        self.wiring = wiring
        self.logs = np.concatenate([logs, np.broadcast_to(nothing, logs[:, :1].shape)], axis=1)

    @property
    def _rows(self) -> Floats:
        """The table that kernels read. If two threads make it at once, both get the first.

        `cached_property` would replace that one, and so free it under a running kernel.
        """
        rows: Floats | None = vars(self).get("rows")
        return vars(self).setdefault("rows", self._tiled()) if rows is None else rows

    def _tiled(self) -> Floats:
        """Return the rows as the module describes them, shape (nodes, symbols, numbers)."""
        largest = self.logs.max(axis=2, keepdims=True)
        largest[np.isinf(largest)] = 0
        relative = self.logs - largest
        spread = -np.where(np.isinf(relative), 0, relative).min(axis=2, keepdims=True)
        plain = np.concatenate([largest, spread, np.exp(relative)], axis=2)
        wides = wide.from_logs(self.logs).reshape(*largest.shape[:2], -1)
        halves = [np.pad(h, ((0, 0), (0, 0), (0, -h.shape[2] % _TILE))) for h in (plain, wides)]
        return np.ascontiguousarray(np.concatenate(halves, axis=2))

    def reader(self, shots: Spelt) -> tuple[type[Reader], tuple[Hashable, ...]]:
        return _Reader, (self.wiring,)

    def arguments(self, shots: Spelt, node: int, kind: str) -> tuple[float, ...]:
        rows = self._rows
        return *(array.ctypes.data for array in (*shots, rows[node])), rows.shape[1] - 1

    def pick(self, shots: Spelt, chosen: Integers) -> Spelt:
        return Spelt(shots.symbols, shots.starts[chosen], shots.stops[chosen])

    def log_branches(self, shots: Spelt, node: int, past: Floats) -> Floats:
        longest = (shots.stops - shots.starts).max(initial=0)
        places = shots.starts[:, np.newaxis] + np.arange(longest)
        present = places < shots.stops[:, np.newaxis]
        symbols = np.where(present, shots.symbols.take(places, mode="clip"), -1)
        return np.asarray(self.logs[node, symbols])


class _Reader(Reader):
    """`load` notes the address of each shot's row at each step. The steps then read those rows."""

    def __init__(
        self, wiring: Wiring, kind: str, lanes: int, room: Memory | None, *arguments: Lanes
    ) -> None:
        self._states, self._branches = wiring.states, len(wiring.branches)
        self._plain_tiles = math.ceil((2 + self._branches) / _TILE)
        self._wide_tiles = math.ceil(2 * self._branches / _TILE)
        self._row_bytes = 8 * _TILE * (self._plain_tiles + self._wide_tiles)
        self._symbols, starts, stops, self._table, self._idle_symbol = arguments
        self._starts, self._stops = Memory(starts, "i8"), Memory(stops, "i8")
        self._rows = room.shifted(0, "i8") if room else Memory.local(_LANES * self.longest, "i8")

    def start(self, shots: Lanes, shot: Lanes, past: Memory | None) -> Lanes:
        self._shots = [np.minimum(shot + lane, shots - 1) for lane in range(_LANES)]
        lengths = (self._stops[own] - self._starts[own] for own in self._shots)
        return functools.reduce(np.maximum, lengths)

    def _address(self, symbol: Lanes) -> Lanes:
        return self._table + symbol * self._row_bytes

    def load(self, first: Lanes, count: Lanes) -> None:
        idle = self._address(self._idle_symbol)
        for lane, own in enumerate(self._shots):
            start = self._starts[own] + first
            present = np.maximum(np.minimum(self._stops[own] - start, count), 0)
            symbols = Memory(self._symbols, "i4").shifted(start)
            for k in loop(0, present):
                self._rows[_LANES * k + lane] = self._address(symbols[k].astype("i8"))
            for k in loop(present, count):
                self._rows[_LANES * k + lane] = idle

    def carry(self, count: Lanes) -> list[Lanes]:
        return []

    def _tile(self, k: Lanes, tile: Lanes) -> list[Lanes]:
        """Return the numbers of one tile at step `k`, with a shot in each lane."""
        rows = [Memory(self._rows[_LANES * k + lane], "f8") for lane in range(_LANES)]
        return [n for at in range(0, _TILE, 2) for n in columns(rows, _TILE * tile + at, "f8")]

    def begin(self, count: Lanes) -> None:
        self._log_factor, self._spread = (Memory.local(1, "f8", _LANES) for _ in range(2))
        self._log_factor[0] = self._spread[0] = 0.0

    def plain(self, k: Lanes) -> tuple[list[Lanes], list[Lanes]]:
        largest, spread, *entries = (
            n for tile in range(self._plain_tiles) for n in self._tile(k, tile)
        )
        self._log_factor[0] += largest
        self._spread[0] += spread
        return entries[: self._branches], [1.0] * self._states

    def finish(self) -> Block:
        # No path through the block weighs less than e**-spread. If that fits, nothing was lost.
        fits = self._spread[0] < -wide.FLOOR["f8"] * wide.LN2
        return Block(self._log_factor[0], least=np.where(fits, -1.0, np.inf))

    def wide(self, k: Lanes, sums: Sequence[Sequence[int]], out: Wides) -> Lanes:
        for tile in each(self._wide_tiles, 4):
            for n, numbers in enumerate(self._tile(k, self._plain_tiles + tile)):
                out.memory[_TILE * tile + n] = numbers
        return 0.0

    def slopes(self, chances: Sequence[Lanes]) -> list[Lanes]:
        """Return the derivatives by the log of each branch's weight."""
        return list(chances)

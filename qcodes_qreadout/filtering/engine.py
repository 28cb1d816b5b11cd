"""What every engine shares: hypotheses sorted into chains, and tables that are kept for a while."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from qcodes_qreadout._util.arrays import Floats, Integers
from qcodes_qreadout._util.curve import Curve
from qcodes_qreadout.kernels.exponential import log_matmul
from qcodes_qreadout.kernels.matrices.steps import Steps
from qcodes_qreadout.kernels.state import MOST_NUMBERS, State
from qcodes_qreadout.model.hypothesis import Hypothesis, jumps_of, log_initial
from qcodes_qreadout.model.jumps import Jumps
from qcodes_qreadout.signals.base import Signal
from qcodes_qreadout.signals.laws import Hidden

Table = TypeVar("Table")

_CACHE_BYTES = 24 << 20


class Chain(NamedTuple):
    """Hypotheses that differ only in their first state, and so share every step's matrix."""

    index: int  # type: ignore[assignment]
    signal: Signal
    jumps: Jumps
    members: list[int]
    owners: Integers  # As in `Hidden`.
    log_start: Floats  # (nodes, members, hidden)
    column: Floats  # The rows of a `State` at the start.

    def start(self, shots: int) -> State:
        """Return the state of so many shots at time zero."""
        return State(self.column, shots, *self.log_start.shape[1:])


class Page(NamedTuple):
    """Steps that one kernel call takes. `bind(chain, node, state)` gives what it reads."""

    bind: Callable[[Chain, int, State], tuple[Steps, Any]]
    steps: int
    position: int = 0  # For samples: how many came before.
    offsets: Integers | None = None  # For time tags: where each shot's steps begin,
    ends: Floats | None = None  # and when each step ends.


def alike(hypotheses: Sequence[Hypothesis]) -> dict[tuple[Signal, Jumps], list[int]]:
    """Return the indices of the hypotheses that share each signal and jump process."""
    groups: dict[tuple[Signal, Jumps], list[int]] = {}
    for index, hypothesis in enumerate(hypotheses):
        groups.setdefault((hypothesis.signal, jumps_of(hypothesis)), []).append(index)
    return groups


def curves(signal: Signal, jumps: Jumps) -> list[Curve]:
    """Return everything in a model that varies in time."""
    return signal.curves() + jumps.curves()


class Engine(ABC):
    """Hypotheses made ready for one kind of record. Threads may share it."""

    fused = False
    """Whether every kernel computes its densities from the samples, where they lie."""

    def __init__(self, hypotheses: Sequence[Hypothesis]) -> None:
        self.hypotheses = len(hypotheses)
        self.chains: list[Chain] = []
        for (signal, jumps), group in alike(hypotheses).items():
            (owners, entry), past = self._layout(signal, jumps)
            room = max(1, MOST_NUMBERS // len(owners))
            for members in (group[k : k + room] for k in range(0, len(group), room)):
                start = log_matmul(np.array([log_initial(hypotheses[m]) for m in members]), entry)
                column = State.column(start, past)
                self.chains.append(
                    Chain(len(self.chains), signal, jumps, members, owners, start, column)
                )
        self.width = sum(chain.column.size for chain in self.chains)
        """About how many numbers are kept for one shot."""
        self.alone = sum(len(chain.log_start) for chain in self.chains) == 1
        """Whether one pass of a kernel, for one chain at one node, covers every hypothesis."""
        self._tables: dict[Hashable, tuple[Any, int]] = {}
        self._bytes = 0
        self._lock = threading.Lock()

    @abstractmethod
    def _layout(self, signal: Signal, jumps: Jumps) -> tuple[Hidden, int]:
        """Return a chain's hidden states, and how many numbers of a shot's past it keeps."""

    @abstractmethod
    def pages(self, stretch: Any, running: bool) -> Iterator[Page]:
        """Cut a stretch into kernel calls. With `running`, they report after every step."""

    def _table(self, key: Hashable, build: Callable[[], tuple[Table, int]]) -> Table:
        """Return a table that was used lately, or else `build` it. That also gives its bytes."""
        entry = self._tables.get(key)
        if entry is None:
            with self._lock:
                entry = self._tables.get(key)
                if entry is None:
                    entry = build()
                    while self._tables and self._bytes + entry[1] > _CACHE_BYTES:
                        self._bytes -= self._tables.popitem()[1][1]
                    self._tables[key] = entry
                    self._bytes += entry[1]
        found: Table = entry[0]
        return found

"""Where some shots are in the forward recursion, as the kernels keep it."""

from typing import Any

import numpy as np

from qcodes_qreadout._util.arrays import Floats, Integers, Mask
from qcodes_qreadout.kernels.exponential import log_sum
from qcodes_qreadout.kernels.tracing import wide

LANES = 16
"""Shots are best taken in multiples of this."""
MOST_NUMBERS = 1024
"""The most vectors times states that a kernel has room for."""


GAVE_UP, ERROR, STOPPED, WIDES = 1, 2, 3, 4
"""Add the number of vectors to these, and they are rows of a `State`."""


class State:
    """Where some shots are in the recursion. `rows` has a column for each, and some to spare.

    For each node, its rows hold the log of a factor that all vectors share; the log of each
    vector's sum; `gave_up`; `error`; `stopped`; the vectors' wide numbers; and the latest samples.
    """

    def __init__(self, rows: Floats, shots: int, vectors: int, states: int) -> None:
        self.rows = np.empty((*rows.shape[:2], -(-shots // LANES) * LANES))
        self.rows[..., :shots], self.rows[..., shots:] = rows, rows[..., :1] if shots else 0
        self.shots, self.vectors, self.states = shots, vectors, states
        self._wides = slice(vectors + WIDES, vectors + WIDES + 2 * vectors * states)
        self.address = self.rows.ctypes.data
        self.report = self.rows[:, : vectors + 1, :shots]
        """The shared log and each vector's, shape (nodes, 1 + vectors, shots)."""
        self.gave_up = self.rows[:, vectors + GAVE_UP, :shots]
        """Whether the last kernel gave up, and left the shot as it was, shape (nodes, shots)."""
        self.error = self.rows[:, vectors + ERROR, :shots]
        """How far single precision may have moved a log, shape (nodes, shots)."""
        self.stopped = self.rows[:, vectors + STOPPED, :shots]
        """How many steps a shot took in the call in which a `Rule` stopped it, or else zero."""
        self.past = self.rows[:, self._wides.stop :, :shots]
        """The latest samples, shape (nodes, numbers, shots)."""

    def __reduce__(self) -> tuple[Any, ...]:
        return State, (self.rows[..., : self.shots], self.shots, self.vectors, self.states)

    @staticmethod
    def column(logs: Floats, past: int) -> Floats:
        """Return the rows of a shot that starts from `logs`, shape (nodes, vectors, states)."""
        nodes, sums = len(logs), log_sum(logs, 2)
        parts = (
            np.zeros((nodes, 1)),
            sums,
            np.zeros((nodes, 3)),
            wide.from_logs(logs),
            np.zeros((nodes, past)),
        )
        return np.concatenate([part.reshape(nodes, -1) for part in parts], axis=1)[..., np.newaxis]

    def logs(self) -> Floats:
        """Return the log of each entry over the shared factor: (nodes, shots, vectors, states)."""
        numbers = self.rows[:, self._wides, : self.shots]
        logs = wide.to_logs(numbers[:, ::2], numbers[:, 1::2]).transpose(0, 2, 1)
        return logs.reshape(*logs.shape[:2], self.vectors, self.states)

    def set_logs(self, node: int, logs: Floats, shared: Floats) -> None:
        """Set one node of what `logs` returns, and multiply its shared factor by e**shared."""
        numbers = wide.from_logs(np.where(np.isnan(logs), -np.inf, logs))
        self.rows[node, self._wides, : self.shots] = numbers.reshape(self.shots, -1).T
        self.report[node, 0] += shared
        self.report[node, 1:] = log_sum(logs, 2).T

    def pick(self, shots: Integers | Mask, nodes: slice = slice(None)) -> "State":
        """Return a copy with these shots only."""
        rows = self.rows[nodes, :, : self.shots][..., shots]
        return State(rows, rows.shape[2], self.vectors, self.states)

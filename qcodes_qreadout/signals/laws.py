"""What a signal tells the filter: for some samples, the chance and density of every branch.

A *branch* leads from one hidden state to another. A `Law` gives its densities as any function of
the samples. A `FormulaLaw`, and the `ListedLaw` in `listed`, are faster: their kernels are *fused*,
which means that they find the densities inside the recursion.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats, Integers
from qcodes_qreadout.kernels.matrices.computed import (
    ComputedSteps,
    Formula,
    Given,
    Sampled,
    evaluate,
)
from qcodes_qreadout.kernels.matrices.steps import Steps, Wiring


class Span(NamedTuple):
    """The samples from `first` up to `last`, of `dt` seconds each, after the front end."""

    first: int
    last: int
    dt: float
    iq: bool = False
    split_step: bool = False  # Whether a whole step of jumps comes before each, as in the paper.

    @property
    def edges(self) -> Floats:
        """Their edges in s, shape (samples + 1,)."""
        return np.arange(self.first, self.last + 1, dtype=np.float64) * self.dt


class Samples(NamedTuple):
    """A stretch of traces or counts after the front end: `scale * values + offset`."""

    values: Array  # (shots, samples)
    scale: float = 1.0
    offset: complex = 0.0
    position: int = 0  # How many samples of the window came before.

    def signal(self) -> Array:
        """Return the samples in double precision and in the signal's units."""
        values = self.values.astype(complex if self.values.dtype.kind == "c" else float)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.asarray(values * self.scale + self.offset)


class Hidden(NamedTuple):
    """The states that the filter follows. They may be finer than the hypothesis's own.

    A *node* is one value of a nuisance that holds for a whole shot, such as an offset.
    """

    owners: Integers  # (hidden,): the hypothesis's state that each belongs to.
    log_start: Floats
    """Shape (nodes, states, hidden): for each first state, each node and hidden state's chance."""

    @classmethod
    def plain(cls, states: int, weights: Any = (1.0,)) -> "Hidden":
        """Return the hypothesis's own states, at nodes with these weights."""
        with np.errstate(divide="ignore"):
            return cls(
                np.arange(states),
                np.log(np.multiply.outer(np.divide(weights, sum(weights)), np.eye(states))),
            )


@dataclass
class Law:
    """A model of the samples of a span.

    It has a *row* for each of their times. The last also holds for any later sample.
    """

    span: Span
    hidden: Hidden
    means: Array  # (nodes, hidden, times): each state's level, or intensity in 1/s.
    wiring: Wiring
    log_chances: Floats  # (nodes or 1, times, branches)
    log_densities: Callable[[Array, int, Integers], Floats]
    """Takes the signal, shape (shots, memory + samples), a node, and each sample's row. Returns
    the log of each density that the branches name, shape (shots, samples, densities)."""
    memory: int = 0  # How many earlier samples the densities depend on.
    centred: bool = True  # Whether a step ends in the middle of its sample, or else at its end.

    longest_stretch: ClassVar[float] = 64
    """The most samples that `bind` should get at once."""
    page_entries = 1 << 16
    """What the span of one law should keep nodes x times x branches to."""

    @functools.cached_property
    def _generic(self) -> ComputedSteps:
        """The steps of a kernel that is handed the log-densities in place of samples."""
        densities = 1 + max(branch.density for branch in self.wiring.branches)
        table = np.empty((len(self.means), self.means.shape[2], 0))
        return ComputedSteps(self.wiring, Given(densities), table, self.log_chances)

    def rows(self, stretch: Samples) -> Integers:
        """Return the row of the law that belongs to each sample."""
        samples = np.arange(stretch.values.shape[1]) + stretch.position
        return np.minimum(samples, self.span.last - 1) - self.span.first

    def bind(
        self, stretch: Samples, node: int, past: Floats, shared: dict[Hashable, Any]
    ) -> tuple[Steps, Any]:
        """Return what a kernel needs to take a stretch in at one node.

        Args:
            stretch: The samples.
            node: Which node.
            past: Shape (numbers, shots): the latest samples. This call or the kernel updates it.
            shared: Room for results that other laws may use on the same stretch.
        """
        signal = stretch.signal()
        invalid = ~np.isfinite(signal)
        signal[invalid] = 0
        if self.memory:
            signal = np.concatenate(
                [np.ascontiguousarray(past.T).view(signal.dtype), signal], axis=1
            )
            past[:] = np.ascontiguousarray(signal[:, -self.memory :]).view(float).T
        logs = self.log_densities(signal, node, self.rows(stretch))
        if invalid.any():
            logs[invalid] = -np.inf
        return self._generic, Sampled.of(
            logs.reshape(len(logs), -1), 1.0, 0.0, stretch.position - self.span.first
        )

    def numbers(self, stretch: Samples, shared: dict[Hashable, Any]) -> Floats | None:
        """Return all that a fused kernel reads for these samples, shape (nodes, rows, columns)."""
        return None

    def bind_some(
        self,
        stretch: Samples,
        chosen: Integers,
        node: int,
        past: Floats,
        shared: dict[Hashable, Any],
    ) -> tuple[Steps, Any]:
        """Do what `bind` does, for the chosen shots."""
        return self.bind(stretch._replace(values=stretch.values[chosen]), node, past, {})

    def contract(self, shots: Any, slopes: Floats, changes: Floats) -> Floats:
        """Return how the shots' log-likelihoods change, shape (changes, shots).

        Args:
            shots: As `bind` gave them.
            slopes: Shape (columns, steps, shots): the derivatives by the numbers of each step.
            changes: Shape (changes, columns, rows), of one node's `numbers`.
        """
        last = changes.shape[2] - 1
        if last + 1 < slopes.shape[1]:
            slopes[:, last] = slopes[:, last:].sum(axis=1)
        return np.asarray(
            changes.reshape(len(changes), -1) @ slopes[:, : last + 1].reshape(-1, slopes.shape[2])
        )


class FormulaLaw(Law):
    """A law whose densities are a formula of a table, shape (nodes, times, columns)."""

    longest_stretch = np.inf

    def __init__(
        self, span: Span, hidden: Hidden, means: Array, steps: ComputedSteps, centred: bool
    ) -> None:
        self.steps, formula = steps, steps.formula
        densities = functools.partial(_evaluate, formula, steps.table)
        super().__init__(
            span, hidden, means, steps.wiring, steps.log_chances, densities, formula.memory, centred
        )

    def bind(
        self, stretch: Samples, node: int, past: Floats, shared: dict[Hashable, Any]
    ) -> tuple[Steps, Any]:
        if Sampled not in shared:
            shared[Sampled] = Sampled.of(*stretch[:3], stretch.position - self.span.first)
        return self.steps, shared[Sampled]

    def numbers(self, stretch: Samples, shared: dict[Hashable, Any]) -> Floats:
        return np.concatenate([self.steps.table, self.steps.log_chances], axis=2)


def _evaluate(formula: Formula, table: Floats, signal: Array, node: int, rows: Integers) -> Floats:
    return evaluate(formula, table[node, rows], signal.view(float).reshape(*signal.shape, -1))

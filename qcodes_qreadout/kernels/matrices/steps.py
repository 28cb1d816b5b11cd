"""The matrix of each step of the recursion, as a kernel gets it.

A matrix is a sum over *branches*. Each leads from one hidden state to another, and has a chance
and a density. A model may be given for several *nodes*: values of a nuisance that holds for a
whole shot, each of which is filtered by itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from qcodes_qreadout._util.arrays import Floats, Integers
from qcodes_qreadout.kernels.tracing.lanes import Lanes, Memory
from qcodes_qreadout.kernels.tracing.machine import Kernel
from qcodes_qreadout.kernels.tracing.wide import Wides


class Branch(NamedTuple):
    """One way to take a step."""

    source: int
    target: int
    density: int  # Branches that give samples the same density share this index.


class Wiring(NamedTuple):
    """The hidden states, and the branches between them."""

    states: int
    branches: tuple[Branch, ...]

    @classmethod
    def direct(cls, states: int, pairs: Sequence[tuple[int, int]]) -> "Wiring":
        """Return one branch, with a density of its own, for each (source, target)."""
        return cls(states, tuple(Branch(i, j, n) for n, (i, j) in enumerate(pairs)))

    def entries(self) -> dict[tuple[int, int], list[int]]:
        """Return the branches that add up to each entry of the matrix that is not zero."""
        found: dict[tuple[int, int], list[int]] = {}
        for index, branch in enumerate(self.branches):
            found.setdefault((branch.source, branch.target), []).append(index)
        return found


def at_pairs(matrices: Floats, pairs: Sequence[tuple[int, int]]) -> Floats:
    """Return some entries of matrices, which are on the last two axes."""
    return matrices[..., [i for i, _ in pairs], [j for _, j in pairs]]


class Block(NamedTuple):
    """What a reader knows of a product of plain steps."""

    shared: Lanes  # The log of the factor that was left out, as a double.
    least: Lanes  # A finite entry above this has lost nothing to the range of plain numbers.
    range: Lanes = 0.0  # The log of the largest ratio between the densities of two paths.
    error: Lanes = 0.0  # How far single precision may have moved the log of an entry,
    shared_error: Lanes = 0.0  # and `shared`.


class Reader(ABC):
    """The part of a kernel that turns some shots' samples into matrices. It exists in a trace."""

    longest = 64
    """The most steps that `load` takes at once."""

    @abstractmethod
    def start(self, shots: Lanes, shot: Lanes, past: Memory | None) -> Lanes:
        """Turn to the shots from `shot` on, and return how many steps the longest has."""

    @abstractmethod
    def load(self, first: Lanes, count: Lanes) -> None:
        """Fetch some steps. The calls below count from the first of them."""

    @abstractmethod
    def carry(self, count: Lanes) -> list[Lanes]:
        """Make the latest of `count` loaded samples the past of the next, and return that past."""

    @abstractmethod
    def begin(self, count: Lanes) -> None:
        """Start a block of `count` loaded steps, which are to be multiplied in plain numbers."""

    @abstractmethod
    def plain(self, k: Lanes) -> tuple[list[Lanes], list[Lanes]]:
        """Return step `k`'s matrix up to a factor: its entries, and a multiplier of each column."""

    def log_factor(self) -> Lanes:
        """Return the log of the factor that the latest `plain` left out. For `suits_vectors`."""
        raise NotImplementedError

    @abstractmethod
    def finish(self) -> Block:
        """End the block."""

    @abstractmethod
    def wide(self, k: Lanes, sums: Sequence[Sequence[int]], out: Wides) -> Lanes:
        """Write sums of step `k`'s branches over a factor, and return the log of that factor."""

    @abstractmethod
    def slopes(self, chances: Sequence[Lanes]) -> list[Lanes]:
        """Return the derivatives by the last `wide` step's numbers, given each branch's chance."""


class Steps(ABC):
    """A model laid out for the kernels. `shots` below is what a subclass reads samples from."""

    wiring: Wiring
    past = 0
    """How many numbers of a shot's latest samples a step needs."""
    suits_vectors = False
    """Whether the reader's `Block` also holds for products with vectors of entries up to 2."""
    contrast = 0.0
    """The usual log ratio, in one step, of the true state's density to the least; 0 if unknown."""
    signature: str
    """The types of `arguments`, as `Kernel` takes them."""

    def __init__(self) -> None:
        self.kernels: dict[Hashable, Kernel] = {}
        """Those that have been used with this model."""

    def suits_single(self, shots: Any) -> bool:
        """Return whether the reader can take these shots in single precision."""
        return False

    @abstractmethod
    def reader(self, shots: Any) -> tuple[Callable[..., Reader], tuple[Hashable, ...]]:
        """Return the class of reader, and all else that shapes its code."""

    @abstractmethod
    def arguments(self, shots: Any, node: int, kind: str) -> tuple[float, ...]:
        """Return what the reader takes when the kernel runs in the precision `kind`."""

    @abstractmethod
    def pick(self, shots: Any, chosen: Integers) -> Any:
        """Return only the chosen shots."""

    @abstractmethod
    def log_branches(self, shots: Any, node: int, past: Floats) -> Floats:
        """Return the log of each branch's weight, shape (shots, steps, branches), by NumPy.

        `past`, shape (numbers, shots), is brought up to date.
        """

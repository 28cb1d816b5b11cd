"""The law of samples that are, or are sorted into, whole numbers: *symbols*.

Each symbol's matrix is worked out once and listed in a table, where the kernel looks it up. The
table has a row for each time and symbol, and after those one for samples that are not finite.
To *spell* a stretch is to replace each sample by its row.
"""

from collections.abc import Callable, Hashable
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util.arrays import Array, Floats, Integers, Mask
from qcodes_qreadout.kernels.matrices.listed import ListedSteps, Spelt
from qcodes_qreadout.kernels.matrices.steps import Steps, Wiring
from qcodes_qreadout.kernels.preparing.binning import bins
from qcodes_qreadout.signals.laws import Hidden, Law, Samples, Span

Alphabet: TypeAlias = range | tuple[int, ...]
"""The rising symbols that a table lists for each time."""

# An alphabet runs from 0 to a power of two, so that one table serves many stretches. If that is
# too long, it has only the symbols that occur.
_FEW_SYMBOLS, _MANY_SYMBOLS = 64, 1024  # The first is never too long, and more than the second is.
_MOST_ENTRIES = 1 << 15  # In between, this limits times x symbols x branches.


class ListedLaw(Law):
    """A law that lists the matrix of each symbol.

    Args:
        listing: Takes rising symbols, and returns the log of each branch's chance together with
            that symbol, shape (nodes, times, symbols, branches).
        edges: If given, a sample's symbol is the number of these that it reaches. Otherwise the
            samples are counts, and their own symbols.
    """

    longest_stretch = np.inf

    def __init__(
        self, span: Span, hidden: Hidden, means: Array, wiring: Wiring,
        listing: Callable[[Integers], Floats], edges: tuple[float, ...] | None = None,
    ) -> None:  # fmt: skip
        chances = np.zeros((1, means.shape[2], len(wiring.branches)))
        self.listing, self._edges = listing, edges
        self.page_entries = 256 * min(len(means), 32)  # Few, as each is listed for every symbol.
        self._tables: dict[Alphabet, ListedSteps] = {}
        super().__init__(span, hidden, means, wiring, chances, self._look_up, centred=False)

    def _look_up(self, signal: Array, node: int, rows: Integers) -> Floats:
        """Be `log_densities`, in plain NumPy."""
        symbols = signal if self._edges is None else np.searchsorted(self._edges, signal, "right")
        found, places = np.unique(symbols.astype(np.int64), return_inverse=True)
        return np.asarray(self.listing(found)[node, rows, places])

    def _symbols(self, stretch: Samples) -> tuple[NDArray[np.int32], Mask | None]:
        """Return a new array of symbols, and which samples are not finite, if any. Those get 0."""
        values = stretch.values
        if self._edges is not None:
            values = bins(values, stretch.scale, stretch.offset.real, self._edges)
            if values.min(initial=0) >= 0:
                return values, None
            invalid = values < 0
        elif values.dtype.kind != "f" or np.isfinite(values).all():
            return np.array(values, np.int32, order="C"), None
        else:
            invalid = ~np.isfinite(values)
        return np.where(invalid, 0, values).astype(np.int32, order="C"), invalid

    def _spell(self, stretch: Samples) -> tuple[Alphabet, Spelt]:
        """Return the symbols that a table must list, and each sample's row in that table."""
        (places, invalid), times = self._symbols(stretch), self.means.shape[2]
        alphabet: Alphabet = range(max(8, 1 << int(places.max(initial=0)).bit_length()))
        fitting = _MOST_ENTRIES / self.log_chances.size
        if len(alphabet) > min(max(fitting, _FEW_SYMBOLS), _MANY_SYMBOLS):
            found, inverse = np.unique(places, return_inverse=True)
            alphabet, places = tuple(found.tolist()), inverse.astype(np.int32)
        if times > 1:
            places += (self.rows(stretch) * len(alphabet)).astype(np.int32)
        if invalid is not None:
            places[invalid] = times * len(alphabet)
        return alphabet, Spelt.of(places)

    def _table(self, alphabet: Alphabet) -> ListedSteps:
        """Return the table for an alphabet. The latest two are kept."""
        steps = self._tables.get(alphabet)
        if steps is None:
            logs = self.listing(np.array(alphabet, np.int64))
            rows = logs.reshape(len(logs), -1, logs.shape[3])
            invalid = np.full_like(rows[:, :1], -np.inf)
            steps = ListedSteps(self.wiring, np.concatenate([rows, invalid], axis=1))
            self._tables = dict(list(self._tables.items())[-1:]) | {alphabet: steps}
        return steps

    def bind(
        self, stretch: Samples, node: int, past: Floats, shared: dict[Hashable, Any]
    ) -> tuple[ListedSteps, Spelt]:
        key = self._edges, self.log_chances.shape  # Laws that agree in these spell alike.
        if key not in shared:
            shared[key] = self._spell(stretch)
        alphabet, spelt = shared[key]
        return self._table(alphabet), spelt

    def numbers(self, stretch: Samples, shared: dict[Hashable, Any]) -> Floats:
        return self.bind(stretch, 0, np.empty(0), shared)[0].logs

    def bind_some(
        self,
        stretch: Samples,
        chosen: Integers,
        node: int,
        past: Floats,
        shared: dict[Hashable, Any],
    ) -> tuple[Steps, Any]:
        steps, spelt = self.bind(stretch, node, past, shared)
        return steps, steps.pick(spelt, chosen)

    def contract(self, shots: Spelt, slopes: Floats, changes: Floats) -> Floats:
        from scipy.sparse import csr_array

        _, steps, count = slopes.shape
        rows = shots.symbols[shots.starts[:, np.newaxis] + np.arange(steps)].ravel()
        starts, shape = np.arange(count + 1) * steps, (count, changes.shape[2])
        # For each branch, a sparse matrix holds each shot's slopes by the rows that it used.
        by_branch = [
            csr_array((own.T.ravel(), rows, starts), shape) @ changes[:, branch].T
            for branch, own in enumerate(slopes)
        ]
        return np.asarray(np.sum(by_branch, axis=0).T)

"""Moving numbers from the rows of an array, one row a shot, into lanes."""

from collections.abc import Callable, Sequence

import numpy as np

from qcodes_qreadout._util.arrays import Array
from qcodes_qreadout.kernels.tracing.lanes import Lanes, Memory, joined, loop, shuffled

# Types that are read in place, each with the type of one real number in it.
_KINDS = {np.dtype(kind): kind for kind in ("f8", "f4", "i2")}
_KINDS |= {np.dtype("c16"): "f8", np.dtype("c8"): "f4"}


def in_place(values: Array) -> bool:
    """Return whether kernels can read a 2-D array where it lies."""
    known = isinstance(values, np.ndarray) and values.dtype in _KINDS
    return known and values.strides[1] == values.itemsize


def readable(values: Array) -> tuple[Array, str]:
    """Return a 2-D array that kernels can read, and the type of its real numbers.

    It is the array itself if possible, or else a copy that loses nothing.
    """
    if not in_place(values):
        types = ("c8", "c16") if values.dtype.kind == "c" else ("i2", "f4", "f8")
        fitting = next((t for t in types if np.can_cast(values.dtype, t)), types[-1])
        values = np.array(values, fitting, order="C")
    return values, _KINDS[values.dtype]


def _interleaved(rows: list[Lanes]) -> list[Lanes]:
    """Transpose each square that lies across these vectors, by riffling them again and again."""
    size, half = len(rows), len(rows) // 2
    lanes = rows[0].lanes
    low = [k - k % size + k % size // 2 + k % 2 * lanes for k in range(lanes)]
    for _ in range(size.bit_length() - 1):
        pairs = zip(rows[:half], rows[half:], strict=True)
        rows = [shuffled(*pair, [k + at for k in low]) for pair in pairs for at in (0, half)]
    return rows


def _end_to_end(pieces: list[Lanes]) -> Lanes:
    while len(pieces) > 1:
        both = range(2 * pieces[0].lanes)
        pieces = [shuffled(*pair, both) for pair in zip(pieces[::2], pieces[1::2], strict=True)]
    return pieces[0]


def columns(rows: Sequence[Memory], first: Lanes, kind: str) -> list[Lanes]:
    """Return the next 16 bytes of every row, from item `first` on, with a row in each lane.

    Every processor shuffles quickly within 16 bytes, and loads them into any part of a register.
    """
    size = 16 // int(kind[1])
    pieces = [row.shifted(first, kind, size)[0] for row in rows]
    return _interleaved([_end_to_end(pieces[k::size]) for k in range(size)])


class Rows:
    """The rows of `lanes` shots from `shot` on. Past the last shot, that one repeats.

    Each has so many `samples`, of `parts` numbers each.
    """

    def __init__(
        self, address: Lanes, stride: Lanes, shots: Lanes, shot: Lanes, samples: Lanes, parts: int,
        kind: str, lanes: int,
    ) -> None:  # fmt: skip
        self._kind, self._lanes = kind, lanes
        self._rows = [
            Memory(address + np.minimum(shot + lane, shots - 1) * stride, kind)
            for lane in range(lanes)
        ]
        self._next, self._share = address + (shot + lanes) * stride, lanes * parts * int(kind[1])
        self._gap = stride - samples * (parts * int(kind[1]))  # In bytes, between two rows.
        self._rows_per_sample = (lanes << 32) / np.maximum(samples, 1)  # Times 2**32.

    def expect(self, sample: Lanes) -> None:
        """Start to fetch a share of the next shots, in order, while this sample is worked on."""
        row = (sample * self._rows_per_sample) >> 32
        lines = Memory(self._next + sample * self._share + row * self._gap, "f8", 8)
        for line in range(min(-(-self._share // 64), 4)):
            lines.prefetch(line)

    def copy(self, first: Lanes, count: Lanes, parts: int, put: Callable[..., None]) -> None:
        """Call `put(n, part, numbers)` with column `first + n`, for `count` columns.

        A sample has `parts` columns, 1 or 2, and `part` says which of them this is.
        """
        size = 16 // int(self._kind[1])
        whole = count & -size
        for n in loop(0, whole, size):
            for k, column in enumerate(columns(self._rows, first + n, self._kind)):
                put(n + k, k % parts, column)
        for n in loop(whole, count, parts):
            for part in range(parts):
                put(n + part, part, joined([row[first + n + part] for row in self._rows]))

"""Reading an oscilloscope's segments of memory: all in one transfer, where that can be trusted."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout_drivers.common.visa import VisaSource

_SPOT_CHECKS = 16  # About so many segments are read singly, if all in a transfer are the same.


class SegmentReader(VisaSource):
    """Asked for all segments, some scopes send one again and again, or mix their samples up.

    So such a transfer is compared with single reads, until it has proved right or wrong.
    """

    _dtype: str
    """Of the codes in a block."""
    _bulk_works: bool | None = None
    """Whether a transfer of all segments comes out right. None until that is known."""

    def _request_all(self, segments: int) -> bool:
        """Ask for all segments in one reply. Return false if the scope refuses."""
        raise NotImplementedError

    def _request_one(self, index: int) -> None:
        """Ask for the segment `index`, counted from 1."""
        raise NotImplementedError

    def _read_segments(self, segments: int, points: int) -> NDArray[Any]:
        """Return the codes of the chosen channel, shape (segments, points)."""
        if segments > 1 and self._bulk_works is not False:
            codes = self._read_all(segments, points)
            if codes is not None and (self._bulk_works or self._agrees(codes)):
                return codes
            self._bulk_works = False
            self.log.warning("All segments in one transfer came out wrong: reading one by one.")
        return np.stack([self._read_one(index + 1, points) for index in range(segments)])

    def _agrees(self, codes: NDArray[Any]) -> bool:
        """Return whether single reads give the same. Note it if that proves the transfer right."""
        first, last = (self._read_one(index, codes.shape[1]) for index in (1, len(codes)))
        if not np.array_equal(codes[[0, -1]], [first, last]):
            return False
        if np.array_equal(first, last):
            # Equal ends prove nothing: one segment may have been sent again and again.
            return bool((codes != first).any()) or all(
                np.array_equal(self._read_one(index, len(first)), first)
                for index in range(2, len(codes), 1 + len(codes) // _SPOT_CHECKS)
            )
        self._bulk_works = True
        return True

    def _read_one(self, index: int, points: int) -> NDArray[Any]:
        self._request_one(index)
        return np.frombuffer(self.read_block(points * np.dtype(self._dtype).itemsize), self._dtype)

    def _read_all(self, segments: int, points: int) -> NDArray[Any] | None:
        """Return all segments from one request, or None if the scope does not send them."""
        if not self._request_all(segments):
            return None
        size = points * np.dtype(self._dtype).itemsize
        data = self.read_block(segments * size, size)
        if len(data) == size:  # It sends a block for each segment, or one segment alone.
            try:
                with self._link.timeout_at_most(self._patience() if self._bulk_works else 1.0):
                    for _ in range(segments - 1):
                        data += self.read_block(size)
            except TimeoutError:
                if self._bulk_works or len(data) > size:
                    raise
                self.read_errors()
                return None
        return np.frombuffer(data, self._dtype).reshape(segments, points)

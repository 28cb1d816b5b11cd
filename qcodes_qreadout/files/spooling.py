"""Values that can only be unpacked in order, parked where they can be mapped."""

import tempfile
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout.files.piecewise import SMALL


def spool(pieces: Iterable[bytes]) -> NDArray[Any]:
    """Return the bytes end to end: in memory if few, else mapped from a temporary file."""
    with tempfile.SpooledTemporaryFile(SMALL) as file:
        for piece in pieces:
            file.write(piece)
        if file.tell() > SMALL:
            file.flush()
            return np.asarray(np.memmap(file, np.uint8, "r"))  # The map keeps the file alive.
        file.seek(0)
        return np.frombuffer(file.read(), np.uint8)

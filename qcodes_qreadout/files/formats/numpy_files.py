"""NumPy's `.npy` and `.npz`, mapped where they lie. Nothing is unpickled."""

import math
import struct
import zipfile
from functools import partial
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from qcodes_qreadout.files.layout.archive import Archive, Member
from qcodes_qreadout.files.piecewise import SMALL, Box, Piecewise
from qcodes_qreadout.files.spooling import spool


class _Header(NamedTuple):
    shape: tuple[int, ...]
    fortran: bool
    dtype: np.dtype[Any]
    length: int

    def view(self, data: NDArray[Any], box: Box) -> NDArray[Any]:
        """Return part of the array, given the bytes from the header's start."""
        order: Any = "F" if self.fortran else "C"
        return np.asarray(np.ndarray(self.shape, self.dtype, data, self.length, order=order)[box])


def open_npy(path: Path) -> Archive:
    """Return the one array of a `.npy` file."""
    with path.open("rb") as file:
        header = _header(file, path.stat().st_size)
    if header.dtype.hasobject:
        raise ValueError(
            "It holds pickled Python objects, which are never loaded. Save an array of numbers,"
            " with the same length for every shot."
        )
    archive, fetch = Archive(), partial(_map, path, 0, header)
    archive.add("", Member(Piecewise(header.shape, header.dtype, fetch, mapped=True)))
    return archive


def open_npz(path: Path) -> Archive:
    """Return the numeric arrays of a `.npz` file. A compressed one is unpacked when first read."""
    archive = Archive()
    with zipfile.ZipFile(path) as bundle:
        for entry in (entry for entry in bundle.infolist() if entry.filename.endswith(".npy")):
            with bundle.open(entry) as file:
                header = _header(file, entry.file_size)
            if entry.compress_type == zipfile.ZIP_STORED and entry.file_size > SMALL:
                fetch, portable = partial(_map, path, _start(path, entry), header), True
            else:
                fetch, portable = partial(_unpack, path, entry, header, []), False
            name = entry.filename.removesuffix(".npy")
            if header.dtype.hasobject:
                archive.unread[name] = entry.file_size // 8  # As if they were doubles.
            else:
                values = Piecewise(
                    header.shape, header.dtype, fetch, mapped=True, portable=portable
                )
                archive.add(name, Member(values))
    if not archive.members:
        raise ValueError("It holds only text or pickled objects. Save arrays of numbers.")
    return archive


def _header(file: IO[bytes], size: int) -> _Header:
    try:
        first = npy.read_magic(file) == (1, 0)
        fields = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    except ValueError:
        raise ValueError("Its header is cut short or damaged. Copy or save it again.") from None
    header = _Header(*fields, file.tell())
    expected = header.length + math.prod(header.shape) * header.dtype.itemsize
    if size != expected and not header.dtype.hasobject:
        fault = "is truncated" if size < expected else "holds more than its one array"
        raise ValueError(
            f"It {fault}: the shape {header.shape} takes {expected:,} bytes, and there are"
            f" {size:,}. Copy or save it again."
        )
    return header


def _start(path: Path, entry: zipfile.ZipInfo) -> int:
    """Return where an entry's bytes begin: after 30 fixed bytes, its name and an extra field."""
    with path.open("rb") as file:
        file.seek(entry.header_offset + 26)
        return int(entry.header_offset + 30 + sum(struct.unpack("<HH", file.read(4))))


def _map(path: Path, start: int, header: _Header, box: Box) -> NDArray[Any]:
    # A map of its own for each piece, so that the piece's pages are let go with it.
    return header.view(np.memmap(path, np.uint8, "r", start), box)


def _unpack(
    path: Path, entry: zipfile.ZipInfo, header: _Header, kept: list[NDArray[Any]], box: Box
) -> NDArray[Any]:
    """Return part of a compressed array. It is unpacked once, and then stays in `kept`."""
    if not kept:
        with zipfile.ZipFile(path) as bundle, bundle.open(entry) as file:
            kept.append(spool(iter(partial(file.read, 1 << 22), b"")))
    return header.view(kept[0], box)

"""HDF5, and the formats built on it: netCDF-4 and MATLAB 7.3."""

import contextlib
import math
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout.files.formats import labber, pycqed
from qcodes_qreadout.files.formats.matlab import NUMERIC_CLASSES, vector_axes
from qcodes_qreadout.files.formats.packing import unpacked
from qcodes_qreadout.files.layout.archive import MOST_LABELS, Archive, Member, as_text
from qcodes_qreadout.files.layout.recording import Dimension
from qcodes_qreadout.files.piecewise import Box, Piecewise, joined

_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


def open_hdf5(path: Path) -> Archive:
    """Return the datasets of a file. Links to other files are not followed."""
    archive = Archive()

    def visit(name: str, node: Any) -> None:
        if name.startswith(("#refs#", "#subsystem#")):  # MATLAB's store for the parts of cells.
            return
        attributes = _attributes(node)
        if isinstance(node, h5py.Group):
            archive.groups[name] = attributes
        elif isinstance(node, h5py.Dataset) and _holds_values(node, attributes):
            _add(archive, path, node, attributes)

    with h5py.File(path, "r") as file:
        visit("", file)
        file.visititems(visit)
        return labber.signals(file, archive) or pycqed.signals(archive) or archive


def _add(archive: Archive, path: Path, dataset: Any, attributes: dict[str, Any]) -> None:
    name, kind = dataset.name.lstrip("/"), as_text(attributes.get("MATLAB_class", "double"))
    if h5py.check_string_dtype(dataset.dtype):
        if dataset.size == 1:
            archive.add_text(name, dataset[()])
        if dataset.ndim == 1 and dataset.size <= MOST_LABELS:
            archive.texts[name] = [*map(as_text, dataset[()])]
    elif dataset.dtype.kind == "O":  # Rows of different lengths, or references to them.
        try:
            archive.add_parts(name, [_part(dataset.file, row) for row in dataset[...].flat])
        except (OSError, KeyError, TypeError, ValueError):
            archive.unread[name] = dataset.size
    elif kind in NUMERIC_CLASSES:
        values = _values(path, dataset, attributes)
        dimensions = vector_axes(values) if "MATLAB_class" in attributes else _dimensions(dataset)
        archive.add(name, Member(values, attributes, dimensions, _doubt(dataset)))
    elif kind == "char":
        if dataset.size <= MOST_LABELS:
            archive.add_text(name, "".join(map(chr, np.ravel(dataset))))
    else:  # An object, such as a table. Its values lie among the parts of cells.
        parts = dataset.file.get("#refs#", {}).values()
        archive.unread[name] = sum(getattr(part, "size", 0) for part in parts)


def _part(file: Any, row: Any) -> Any:
    """Return the numbers in a row, or in the part of a MATLAB cell that it refers to."""
    if not isinstance(row, h5py.Reference):
        return row
    node = file[row]
    if "MATLAB_empty" in node.attrs:
        return np.empty(0)
    kind = as_text(node.attrs.get("MATLAB_class", ""))
    if not isinstance(node, h5py.Dataset) or kind not in NUMERIC_CLASSES:
        return None
    return _complex(node[()]) if node.dtype.names == ("real", "imag") else node[()]


def _attributes(node: Any) -> dict[str, Any]:
    attributes = {}
    for name in node.attrs:
        with contextlib.suppress(OSError, TypeError):  # A type that NumPy lacks.
            attributes[name] = node.attrs[name]
    return attributes


def _holds_values(dataset: Any, attributes: dict[str, Any]) -> bool:
    bare = as_text(attributes.get("NAME", "")).startswith(_BARE_DIMENSION)
    return not (dataset.shape is None or bare or "MATLAB_empty" in attributes)


def _values(path: Path, dataset: Any, attributes: dict[str, Any]) -> Piecewise:
    values = Piecewise(dataset.shape, dataset.dtype, partial(_fetch, path, dataset.name))
    if dataset.dtype.names == ("real", "imag"):
        values = values.converted(_complex)
    if "MATLAB_class" in attributes:  # MATLAB stores its axes in reverse.
        return values.transposed()
    # netCDF marks unwritten values in this way, also without a _FillValue attribute.
    # Among integers the mark may be a true value too, so it counts only if there are holes.
    kind = dataset.dtype.kind
    marked = kind in "iuf" and dataset.fillvalue != 0 and (kind == "f" or _has_holes(dataset))
    return unpacked(values, attributes, dataset.fillvalue if marked else None)


def _doubt(dataset: Any) -> str:
    if dataset.dtype.kind not in "iufc" or dataset.fillvalue != 0 or not _has_holes(dataset):
        return ""
    return (
        f"Parts of {dataset.name!r} were never written, and read as zeros. If the acquisition was"
        " stopped early, use only the shots that it took."
    )


def _has_holes(dataset: Any) -> bool:
    """Return whether any part of a dataset was never written."""
    if dataset.is_virtual or dataset.external or not dataset.size:
        return False
    if dataset.chunks is None:
        return bool(dataset.id.get_storage_size() == 0)
    sides = zip(dataset.shape, dataset.chunks, strict=True)
    return bool(dataset.id.get_num_chunks() < math.prod(-(-size // step) for size, step in sides))


def _dimensions(dataset: Any) -> tuple[Dimension, ...]:
    names = ((axis[0].name or "").lstrip("/") if len(axis) else axis.label for axis in dataset.dims)
    return tuple(map(Dimension, names))


def _complex(pairs: NDArray[Any]) -> NDArray[Any]:
    return joined(pairs["real"], pairs["imag"])


def _fetch(path: Path, name: str, box: Box) -> NDArray[Any]:
    try:
        with h5py.File(path, "r") as file:
            return np.asarray(file[name][box])
    except OSError as error:
        raise ValueError(
            f"{name!r} in {path.name} is damaged, or needs a compression filter that is not"
            f" installed ({error})."
        ) from error

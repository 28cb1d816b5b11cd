"""Classic netCDF, which is not HDF5."""

import gc
import traceback
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from qcodes_qreadout.files.formats.packing import unpacked
from qcodes_qreadout.files.layout.archive import MOST_LABELS, Archive, Member, as_text
from qcodes_qreadout.files.layout.recording import Dimension
from qcodes_qreadout.files.piecewise import Box, Piecewise

_UNWRITTEN = 9.969209968386869e36  # What netCDF puts in floats that were never written.


def open_netcdf3(path: Path) -> Archive:
    """Return the numeric variables of a file."""
    with _open(path) as dataset:
        archive = Archive(groups={"": dataset.attrs})
        for name, variable in dataset.variables.items():
            values = Piecewise(variable.shape, variable.dtype, partial(_fetch, path, str(name)))
            fill = _UNWRITTEN if values.dtype.kind == "f" else None
            values = unpacked(values, variable.attrs, fill)
            dimensions = tuple(Dimension(str(axis)) for axis in variable.dims)
            archive.add(str(name), Member(values, variable.attrs, dimensions))
            if values.dtype.kind == "S" and values.ndim == 2 and len(values) <= MOST_LABELS:
                archive.texts[str(name)] = [as_text(b"".join(row)) for row in variable.values]
    return archive


def _open(path: Path) -> xr.Dataset:
    try:
        return xr.open_dataset(path, engine="scipy", decode_cf=False, create_default_indexes=False)
    except Exception as error:
        # SciPy leaves a damaged file open and mapped, and complains once that is collected.
        with warnings.catch_warnings(action="ignore"):
            cause: BaseException | None = error
            while cause is not None:
                traceback.clear_frames(cause.__traceback__)
                cause = cause.__context__
            gc.collect()
        raise


def _fetch(path: Path, name: str, box: Box) -> NDArray[Any]:
    with _open(path) as dataset:
        return np.array(dataset.variables[name][box])

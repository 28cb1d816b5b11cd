"""netCDF's conventions for packed and missing values, which HDF5 files borrow."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout.files.piecewise import Piecewise


def unpacked(values: Piecewise, attributes: Mapping[str, Any], fill: Any = None) -> Piecewise:
    """Return the values in their own units, with NaN where one is missing or equals `fill`."""
    kind = values.dtype.kind
    if kind not in "iufc":
        return values
    scale = float(np.ravel(attributes.get("scale_factor", 1))[0])
    offset = float(np.ravel(attributes.get("add_offset", 0))[0])
    unsigned = kind == "i" and attributes.get("_Unsigned") in ("true", b"true")
    given = attributes.get("_FillValue"), attributes.get("missing_value"), fill
    marks = [
        mark
        for some in given
        if some is not None
        for mark in np.ravel(some)
        if _can_occur(mark, values.dtype, unsigned)
    ]
    if not marks and (scale, offset, unsigned) == (1, 0, False):
        return values
    return values.converted(partial(_unpack, marks, scale, offset, unsigned))


def _can_occur(mark: Any, dtype: np.dtype[Any], unsigned: bool) -> bool:
    """Return whether a value could equal the mark. Cast to bytes, -9999 would be a true code."""
    if mark.dtype.kind not in "iuf" or np.isnan(mark):
        return False
    if dtype.kind in "fc":
        return True
    limits = np.iinfo(dtype)
    return bool(limits.min <= mark <= (2 * limits.max + 1 if unsigned else limits.max))


def _unpack(
    marks: list[Any], scale: float, offset: float, unsigned: bool, codes: NDArray[Any]
) -> NDArray[Any]:
    missing = np.isin(codes, np.array(marks).astype(codes.dtype))
    if unsigned:
        codes = codes.view(codes.dtype.str.replace("i", "u"))
    if (scale, offset) == (1, 0):
        return np.where(missing, np.nan, codes.astype(np.result_type(codes.dtype, np.float32)))
    return np.where(
        missing, np.nan, codes.astype(np.result_type(codes.dtype, np.float64)) * scale + offset
    )

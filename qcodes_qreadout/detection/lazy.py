"""Decisions on Dask arrays, computed where and when they are asked for."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from qcodes_qreadout.detection.decisions import Decisions, as_dataset
from qcodes_qreadout.detection.notices import warn_of_invalid
from qcodes_qreadout.records import Counts, Traces


def _decide_block(
    values: NDArray[Any], decide: Callable[[Traces | Counts], Decisions], like: Traces | Counts
) -> NDArray[np.float64]:
    result = decide(replace(like, values=values))
    warn_of_invalid(result.decision >= 0)
    return np.column_stack([field for field in result if field is not None]).astype(float)


def decide_lazily(
    decide: Callable[[Traces | Counts], Decisions],
    outcomes: tuple[str, ...],
    records: Traces | Counts,
    stops: bool,
) -> xr.Dataset:
    """Return a Dataset of Dask arrays. Each task gets whole shots, and `decide` must pickle."""
    values = records.values
    if values.numblocks[1] > 1:
        values = values.rechunk({0: "auto", 1: -1} if len(records) else {1: -1})
    count = len(outcomes)
    table = values.map_blocks(
        _decide_block,
        decide=decide,
        like=replace(records, values=np.empty((0, 0), values.dtype)),
        chunks=(values.chunks[0], (1 + 2 * count + stops,)),
        meta=np.empty((0, 0)),
    )
    llr, posterior = table[:, 1 : 1 + count], table[:, 1 + count : 1 + 2 * count]
    stop_time = table[:, -1] if stops else None
    return as_dataset(outcomes, table[:, 0].astype(np.int64), llr, posterior, stop_time)

"""Records with a place as well as a time: the channels of a counter array, or a camera's images."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.arrays import read_only
from qcodes_qreadout._util.warnings import warn
from qcodes_qreadout.records.arrays import unwrap
from qcodes_qreadout.records.labels import SHOT, TIME
from qcodes_qreadout.records.sampled import SampledRecords

_FRAME = re.compile(r"(.*_)?(frame|image|exposure)s?")
_PIXEL = re.compile(
    r"(.*_)?(x|y|row|col|column|height|width|channel|detector|pixel|qubit|ion|atom|site|roi)s?"
)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Frames(SampledRecords):
    """Readings of many pixels, one frame every `dt` seconds, in the detector's own units.

    The array is viewed, never copied. A NaN or an infinity in a pixel that is used marks its shot
    as invalid.

    Args:
        values: Shape `(shots, frames, *pixels)`: the channels of a counter array, or the rows and
            columns of a camera. Real numbers, in memory, memory-mapped, or lazy (Dask, h5py). In
            an xarray, axes named `shot` and `time` or `frame` may come anywhere.
        dt: Length of a frame in s.
    """

    def __init__(self, values: Any, dt: float) -> None:
        dt, values = checks.seconds(dt, "dt"), unwrap(_in_order(values), "Frames")
        if values.dtype.kind not in "biuf":
            raise ValueError(
                f"Frames needs real numbers, got values of type {values.dtype}. Convert them"
                " first. Tones on one line belong in Traces."
            )
        if len(values.shape) < 3 or 0 in values.shape[1:]:
            raise ValueError(
                f"Frames needs values of shape (shots, frames, *pixels), got {values.shape}. For"
                " one frame a shot, pass values[:, np.newaxis]."
            )
        vars(self).update(
            values=read_only(values) if isinstance(values, np.ndarray) else values, dt=dt
        )


def role_by_name(name: str) -> str:
    """Return "shot", "time" or "channel" if an axis's name says which it is, and else ""."""
    for role, pattern in (("shot", SHOT), ("time", TIME), ("time", _FRAME), ("channel", _PIXEL)):
        if pattern.fullmatch(name.lower()):
            return role
    return ""


def completed_roles(known: Sequence[str]) -> list[str]:
    """Return "shot", "time" or "channel" for each axis. One whose role is "" goes by its place."""
    roles = list(known)
    if "shot" in roles:
        first = roles.index("shot")
        if {"", "channel"} & set(roles[first:]):  # The pixels follow, so a sweep comes before.
            for k in range(first):
                is_frame = roles[k] == "time" and "time" not in roles[first:]
                roles[k] = "time" if is_frame else "shot"
    elif roles[:1] == ["time"] and "" not in roles:
        roles[0] = "shot"  # In a plain stack of images, each is a shot.
    elif "" in roles:
        roles[roles.index("")] = "shot"
    # The frames are the first axis left, unless it is the last axis or the only one for pixels.
    if "time" not in roles and "" in roles[:-1] and roles.count("") + roles.count("channel") > 1:
        roles[roles.index("")] = "time"
    if roles.count("time") > 1:
        raise ValueError(
            f"Frames have one axis of time, and the axes are {roles}. Pick one, or stack them."
        )
    return [role or "channel" for role in roles]


def _in_order(values: Any) -> Any:
    """Return an xarray as (shots, frames, *pixels), and anything else as it is."""
    if not hasattr(values, "dims"):
        return values
    roles = completed_roles([role_by_name(str(dim)) for dim in values.dims])
    shots, time = (
        [dim for dim, role in zip(values.dims, roles, strict=True) if role == wanted]
        for wanted in ("shot", "time")
    )
    if time and not role_by_name(name := str(time[0])) and not name.startswith("dim_"):
        warn(
            f"Frames take the axis {name!r} for the time within a shot. If it is that, name it"
            " 'frame'. If it is swept, pick one value, or stack it with the shots."
        )
    data = values.transpose(*shots, *time, ...).data
    data = data.reshape(math.prod(data.shape[: len(shots)]), *data.shape[len(shots) :])
    return data if time else data[:, np.newaxis]

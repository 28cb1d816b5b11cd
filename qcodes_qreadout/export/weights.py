"""A linear filter in the terms of each control platform."""

import math
from collections.abc import Callable
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.warnings import warn
from qcodes_qreadout.export.linear import LinearFilter

_Weights = NDArray[np.complex128]

_LOST = 0.02  # The share of the weights' power that a platform's grid may lose unmentioned.


def _qblox(weights: _Weights, threshold: float) -> dict[str, Any]:
    """Each path has its own sum. Only a rotation by -45 degrees adds them, over the root of 2."""
    paths = weights.real, -weights.imag
    return {
        "weights": {f"path{k}": {"data": w.tolist(), "index": k} for k, w in enumerate(paths)},
        "integration_length_acq": len(weights),
        "thresholded_acq_rotation": 315.0,
        "thresholded_acq_threshold": threshold / math.sqrt(2),
    }


def _laboneq(weights: _Weights, threshold: float) -> dict[str, Any]:
    """A kernel reaches the device just as it is given: compiling and uploading each conjugate."""
    return {"samples": weights, "threshold": threshold}


def _zhinst(weights: _Weights, threshold: float) -> dict[str, Any]:
    return {"weights": weights, "integration_length": len(weights), "threshold": threshold}


def _qua(weights: _Weights, threshold: float) -> dict[str, Any]:
    """A weight lasts 4 ns and has steps of 2**-15. A sum in volts is scaled by 4 / 4096."""
    threshold *= 4 / 4096
    # Results wrap around at 8, so leave room for both inputs at their limit of 0.5 V.
    largest = 0.5 * 2 * np.abs(weights).sum() * 4 / 4096
    shrink = 2.0 ** -max(0, math.frexp(max(largest, abs(threshold)) / 8)[1])
    real, imag = np.rint(np.array([weights.real, weights.imag]) * shrink * 2**15) / 2**15

    def pairs(values: NDArray[np.float64]) -> list[tuple[float, int]]:
        return [(value + 0.0, 4 * len(list(run))) for value, run in groupby(values.tolist())]

    return {
        "integration_weights": {
            "out1": {"cosine": pairs(real), "sine": pairs(imag)},
            "out2": {"cosine": pairs(-imag), "sine": pairs(real)},
        },
        "length": 4 * len(weights),
        "threshold": threshold * shrink,
    }


class _Platform(NamedTuple):
    dt: float  # Of one weight, in s.
    multiple: int  # Of which their number must be.
    most: int  # How many it holds.
    named: Callable[[_Weights, float], dict[str, Any]]


_PLATFORMS = {
    "qblox": _Platform(1e-9, 4, 8192, _qblox),  # The two paths share a memory of 16,384.
    "laboneq": _Platform(0.5e-9, 16, 4096, _laboneq),
    "zhinst": _Platform(0.5e-9, 16, 4096, _zhinst),
    "qua": _Platform(4e-9, 1, 1 << 22, _qua),
}


def export_weights(
    linear_filter: LinearFilter, platform: str, scale: float = 1.0
) -> dict[str, Any]:
    """Return weights and a threshold, named and scaled as a platform takes them.

    The platform's result is above the threshold for the filter's second outcome. Its integration
    must start where the calibration's records did, on the same signal: demodulated for Qblox and
    QUA, and with its carrier for Zurich Instruments.

    Args:
        linear_filter: From `Calibration.linear_filter`.
        platform: `"qblox"`, `"laboneq"`, `"zhinst"` (the toolkit) or `"qua"`.
        scale: The records' units for each of the platform's, such as 1000 for records in mV. The
            platform's are shares of full scale for Qblox, volts for QUA, and those of the scope
            for Zurich Instruments.
    """
    if not isinstance(platform, str) or platform not in _PLATFORMS:
        raise ValueError(f"platform must be one of {list(_PLATFORMS)}, got {platform!r:.80}.")
    if checks.finite(scale, "scale") == 0:
        raise ValueError("scale is 0. Give the records' units for each of the platform's.")
    own, (weights, threshold, dt) = _PLATFORMS[platform], _checked(linear_filter)
    weights = np.trim_zeros(weights, "b") * np.sign(scale)
    count = math.ceil(len(weights) * dt / own.dt / own.multiple - 1e-6) * own.multiple
    if count > own.most:
        raise ValueError(
            f"These weights last {len(weights) * dt:.4g} s, and {platform} holds"
            f" {own.most * own.dt:.4g} s. Calibrate with a FrontEnd whose window ends by then."
        )
    # Each new weight is the mean of the old over its time, so a sum grows with the rate.
    totals = np.append(0, weights.cumsum())
    edges = np.arange(count + 1) * own.dt / dt
    spread = np.diff(np.interp(edges, np.arange(len(totals)), totals)) * dt / own.dt
    kept = np.vdot(spread, spread).real * own.dt / (np.vdot(weights, weights).real * dt)
    if kept < 1 - _LOST and own.dt > dt:
        warn(
            f"A weight of {platform} lasts {own.dt:.3g} s, which loses {1 - kept:.0%} of these"
            " weights' power, so the threshold may be off. Calibrate on demodulated records in"
            " slices that are a multiple of that."
        )
    largest = float(np.abs(spread).max()) * (1 + 1e-12) or 1.0
    return own.named(spread / largest, threshold * dt / own.dt / largest / abs(scale))


def _checked(linear_filter: Any) -> LinearFilter:
    try:
        weights, threshold, dt = linear_filter
        weights = np.array(weights, complex)
    except (TypeError, ValueError):
        raise ValueError(
            f"Expected (weights, threshold, dt), got {type(linear_filter).__name__}. Pass"
            " calibration.linear_filter()."
        ) from None
    if weights.ndim != 1 or not weights.any() or not np.isfinite(weights).all():
        raise ValueError("The weights must be one finite number for each sample, not all zero.")
    return LinearFilter(weights, checks.finite(threshold, "threshold"), checks.seconds(dt, "dt"))

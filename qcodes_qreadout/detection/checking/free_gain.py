"""Populations when the batch's gain, or brightness, is fitted along with them."""

import cmath
import math
from collections.abc import Callable
from functools import cache

import numpy as np

from qcodes_qreadout._util.arrays import Floats, Mask
from qcodes_qreadout._util.interval import Z95, Interval
from qcodes_qreadout.detection.checking.harm import noise_of
from qcodes_qreadout.detection.checking.mixture import Move
from qcodes_qreadout.detection.checking.moves import explain_by_gain
from qcodes_qreadout.detection.checking.verdict import examination_of
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.detection.populations import best_shares, share_intervals
from qcodes_qreadout.filtering import batches
from qcodes_qreadout.records import Records

_REACH = math.log(2)  # How far the gain may lie from its first estimate, in its logarithm.


def _first_estimate(detector: Detector, records: Records) -> Move:
    """Return the gain from which to start, and the size of the noise."""
    if not (examination := examination_of(detector, records)):
        return Move()
    finding = explain_by_gain(examination.mixture, examination.rows)
    return Move(finding.best.move.gain or 1.0, 0.0, noise_of(finding).factor)


def free_intervals(
    unmoved: Detector, moved: Callable[[Move], Detector], records: Records
) -> tuple[list[Interval], Move, Mask]:
    """Return each outcome's share, the likeliest move, and which shots are valid.

    The gain's own 95 % limits come from its profile likelihood. How far the shares move between
    those is added, in quadrature, to their intervals at the best gain.
    """
    from scipy.optimize import brentq, minimize_scalar

    unmoved.refuse_floor("fit the gain along with the populations")
    start, iq = _first_estimate(unmoved, records), unmoved.iq

    def move_at(log_gain: complex) -> Move:
        factor = cmath.exp(log_gain)
        return start._replace(gain=start.gain * (factor if iq else factor.real))

    def likelihoods(log_gain: complex) -> tuple[Floats, Floats]:
        """Return the outcomes' likelihoods over each shot's largest, and the log of that."""
        detector = moved(move_at(log_gain))
        logs, common = batches.likelihoods(detector.engine(records), detector.front_end, records)
        with np.errstate(invalid="ignore"):
            logs = detector.pooling.by_outcome(logs)
            top = logs.max(axis=1)
            return np.exp(logs - top[:, np.newaxis]), top + common

    first = likelihoods(0)
    valid = np.isfinite(first[1])
    if not valid.any():
        return share_intervals(first[0][valid]), start, valid

    @cache
    def profile(log_gain: complex) -> tuple[Floats, float]:
        """Return the best shares at this gain, and the batch's log-likelihood."""
        relative, tops = likelihoods(log_gain)
        if not np.isfinite(tops[valid]).all():  # This gain rules a shot out.
            return profile(0)[0], profile(0)[1] - 1e9
        shares, value = best_shares(relative[valid], enough=1e-5)
        return shares, value + float(tops[valid].sum())

    # The best size of the gain. For IQ, its size and its phase take turns, twice.
    best, axes = 0j, (1, 1j) if iq else (1,)
    for axis in axes * len(axes):
        found = minimize_scalar(
            lambda x, axis=axis, best=best: -profile(best + x * axis)[1],
            bounds=(-_REACH, _REACH),
            options={"xatol": 1e-4},
        )
        best += found.x * axis if -found.fun > profile(best)[1] + 1e-3 else 0

    # How far the shares fall and rise between the gain's limits, as sums of squares.
    shares, top = profile(best)
    below, above = np.zeros((2, len(shares)))
    for axis in axes:
        ends = []
        for way in (-_REACH * axis, _REACH * axis):

            def fall(x: float, way: complex = way) -> float:
                return math.sqrt(2 * max(top - profile(best + x * way)[1], 0)) - Z95

            reach = 1.0 if fall(1.0) <= 0 else brentq(fall, 0, 1, xtol=1e-7, rtol=0.01)
            ends.append(profile(best + reach * way)[0] - shares)
        below += np.min(ends, axis=0).clip(None, 0) ** 2
        above += np.max(ends, axis=0).clip(0) ** 2
    relative = likelihoods(best)[0]
    intervals = [
        Interval(
            value,
            max(value - math.sqrt((value - low) ** 2 + down), 0.0),
            min(value + math.sqrt((high - value) ** 2 + up), 1.0),
        )
        for (value, low, high), down, up in zip(
            share_intervals(relative[valid]), below, above, strict=True
        )
    ]
    return intervals, move_at(best), valid

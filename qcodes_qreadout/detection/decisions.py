"""Decisions, by section II of the paper, and the Dataset that holds them."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from qcodes_qreadout._util.arrays import Floats, Mask
from qcodes_qreadout.detection.detector import Detector, Pooling
from qcodes_qreadout.filtering import paper, reference
from qcodes_qreadout.filtering.filter import Likelihoods
from qcodes_qreadout.records import Records


class Decisions(NamedTuple):
    """The arrays of `Bank.decide`."""

    decision: NDArray[np.int64]  # (shots,)
    llr: Floats  # (shots, outcomes)
    posterior: Floats  # (shots, outcomes)
    stop_time: Floats | None = None  # (shots,)

    @classmethod
    def empty(cls, shots: int, outcomes: int) -> "Decisions":
        """Return room for so many shots."""
        return cls(np.empty(shots, np.int64), *np.empty((2, outcomes, shots)).swapaxes(1, 2))

    def fill(self, shots: slice | Mask, logs: Floats, pooling: Pooling) -> None:
        """Decide these shots from their log-likelihoods, shape (shots, hypotheses)."""
        pooled = pooling.by_outcome(logs)
        with np.errstate(invalid="ignore"):
            posterior = reference.posterior(pooled, pooling.log_priors)
        llr, invalid = Likelihoods(pooled, logs[:, 0]).ratios(), np.isnan(posterior[:, 0])
        decision = (pooled + pooling.log_priors).argmax(axis=1)
        decision[invalid], llr[invalid] = -1, np.nan
        self.decision[shots], self.llr[shots], self.posterior[shots] = decision, llr, posterior


def decide_whole(
    detector: Detector, records: Records, pooling: Pooling, single: bool = False
) -> Decisions:
    """Decide checked records from all of their samples."""
    result = Decisions.empty(len(records), len(detector.outcomes))

    def deliver(shots: slice, found: Likelihoods) -> None:
        result.fill(shots, found.logs, pooling)

    detector.score(records, deliver, single)
    return result


def hypothesis_ratios(detector: Detector, records: Records, method: str, single: bool) -> Floats:
    """Return the LLRs of checked records against the first hypothesis: (shots, hypotheses)."""
    ratios = np.empty((len(records), len(detector.hypotheses)))

    def deliver(shots: slice, found: Likelihoods) -> None:
        ratios[shots] = found.ratios()

    if method == "auto":
        detector.score(records, deliver, single)
    else:
        detector.refuse_floor(f"use method={method!r}")
        engine = detector.engine(records, split_step=True)
        paper.score(engine, detector.front_end, records, method, deliver)
    return ratios


@lru_cache(maxsize=16)
def _blank(outcomes: tuple[str, ...], shots: int, stops: bool) -> xr.Dataset:
    """Return a Dataset to copy, which is three times as quick as making one. It takes no room."""
    by_shot = "shot", np.broadcast_to(0, shots)
    by_outcome = ("shot", "outcome"), np.broadcast_to(0, (shots, len(outcomes)))
    variables = {"decision": by_shot, "llr": by_outcome, "posterior": by_outcome, "valid": by_shot}
    times = {"stop_time": (*by_shot, {"units": "s"})} if stops else {}
    return xr.Dataset({**variables, **times}, {"outcome": list(outcomes)})


def as_dataset(
    outcomes: Sequence[str], decision: Any, llr: Any, posterior: Any, stop_time: Any = None
) -> xr.Dataset:
    """Label the fields of `Decisions`, which may also be Dask arrays."""
    data = {"decision": decision, "llr": llr, "posterior": posterior, "valid": decision >= 0}
    if stop_time is not None:
        data["stop_time"] = stop_time
    return _blank(tuple(outcomes), len(decision), stop_time is not None).copy(data=data)

"""What a fixed-point filter loses against the bank."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from qcodes_qreadout._util.arrays import Floats, Integers
from qcodes_qreadout.detection.bank import Bank
from qcodes_qreadout.records import Records

_NEAR = 10.0  # LLRs are compared up to this size, since large ones saturate.


class Comparison(NamedTuple):
    """Losses as shares of the errors, which the bank's posteriors give without any labels."""

    excess_error: float
    """The errors that rounding adds, against the float bank on the same steps."""
    differing: float
    """The share of the shots that those two decide differently."""
    llr_error: float
    """The rms difference of their LLRs in nats, where those are below 10; NaN if none is."""
    step_loss: float
    """The errors that summing samples into steps adds. 0 if the bank holds for those steps only."""

    def __str__(self) -> str:
        return (
            f"Rounding adds {self.excess_error:.3%} to the errors. It changes {self.differing:.3%}"
            f" of the decisions, and LLRs by {self.llr_error:.2g} rms.\nSumming samples into steps"
            f" adds {self.step_loss:.2%} to the errors."
        )


def _posterior(bank: Bank, records: Records, at_end: bool) -> Floats:
    result = bank.final_state(records) if at_end else bank.decide(records, check=False)
    return result["posterior"].to_numpy()


def _excess(posterior: Floats, decision: Integers, best: Integers) -> float:
    """Return by what share `decision` is expected to make more errors than `best`."""
    wrong = [
        (posterior * (np.arange(posterior.shape[1]) != own[:, np.newaxis])).sum()
        for own in (decision, best)
    ]
    return float((wrong[0] - wrong[1]) / max(wrong[1], 1e-300))


def compared(
    fixed: xr.Dataset,
    stepped: Bank,
    finest: Bank,
    records: Records,
    at_end: bool,
    stop_error: float | None,
) -> Comparison:
    """Compare decisions with those of a bank on the same steps, and those with the finest's."""
    whole = _posterior(stepped, records, at_end)
    fine = whole if finest == stepped else _posterior(finest, records, at_end)
    valid = ~np.isnan(whole[:, 0] + fine[:, 0])
    if not valid.any():
        raise ValueError("There is no valid shot to compare. Give some.")
    exact, together = whole, valid  # LLRs are compared only where both stopped at the same step.
    if stop_error is not None:
        early = stepped.decide(records, stop_error, check=False)
        exact = early["posterior"].to_numpy()
        together = np.isclose(early["stop_time"], fixed["stop_time"], rtol=1e-9, atol=0)
    whole, fine, exact, together = whole[valid], fine[valid], exact[valid], together[valid]
    decision, best = fixed["decision"].to_numpy()[valid], exact.argmax(axis=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.log([exact, fixed["posterior"].to_numpy()[valid]])
        gaps = logs - logs[:, np.arange(len(best)), best, np.newaxis]
        near = (gaps[0] > -_NEAR) & (np.arange(exact.shape[1]) != best[:, np.newaxis])
        errors = (gaps[1] - gaps[0])[near & together[:, np.newaxis]]
        rms = np.sqrt(errors @ errors / np.float64(len(errors)))
    return Comparison(
        _excess(whole, decision, best),
        float(np.mean(decision != best)),
        float(rms),
        _excess(fine, whole.argmax(axis=1), fine.argmax(axis=1)),
    )

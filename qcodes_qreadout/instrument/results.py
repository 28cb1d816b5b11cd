"""What a readout makes of one batch, computed only when it is asked for."""

import cmath
import math
from functools import cached_property

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout._util.warnings import warn_of_invalid
from qcodes_qreadout.detection.bank import Bank, decide_checked, detector_of
from qcodes_qreadout.detection.checking.verdict import Check, examine, mismatch
from qcodes_qreadout.detection.decisions import Decisions, as_dataset
from qcodes_qreadout.detection.populations import best_shares, outcome_likelihoods
from qcodes_qreadout.detection.running.final_state import check_states_correspond, joint_posterior
from qcodes_qreadout.instrument.watching import Follower, Report
from qcodes_qreadout.records import Records
from qcodes_qreadout.records.front_end import window_span


class Results:
    """One batch, with the bank and the settings that held when it was acquired.

    Args:
        single: Whether to decide in single precision.
        follower: If given, it takes the batch in now, and moves the bank that decides it.
        report: If given, the batch's fit is checked, and this gets what was found.
    """

    def __init__(
        self,
        records: Records,
        bank: Bank,
        stop_error: float | None,
        single: bool,
        follower: Follower | None,
        report: Report | None,
    ) -> None:
        self._records, self._stop_error, self._report = records, stop_error, report
        self._unmoved = detector_of(bank)
        self._bank = follower.follow(records) if follower else bank
        self._move = follower.move if follower else None
        self._single, self._warned = single, False
        self.outcomes = bank.outcomes

    def _index(self, outcome: str) -> int:
        if outcome not in self.outcomes:
            raise RuntimeError(
                f"This batch was acquired under a bank with the outcomes {self.outcomes}, and not"
                f" {outcome!r}. Change the bank between points, not between the reads of one."
            )
        return self.outcomes.index(outcome)

    def _warn_once(self, valid: NDArray[np.bool_], for_populations: bool = False) -> None:
        """Warn of invalid shots and of a mismatch. Populations get a closer check of their own."""
        first, self._warned = not self._warned, True
        if first:
            warn_of_invalid(valid)
        fully_checked = "_check" in vars(self)
        if self._report and (first or for_populations) and not fully_checked:
            self._tell(mismatch(self._unmoved, self._records, self._move, for_populations))

    def _tell(self, check: Check | None) -> None:
        if self._report:
            self._report({} if check is None or check.cause is None else {check.cause: str(check)})

    @cached_property
    def _check(self) -> Check:
        self._unmoved.check(self._records)
        check = examine(self._unmoved, self._records, self._move)
        self._tell(check)
        return check

    @cached_property
    def _decisions(self) -> Decisions:
        detector_of(self._bank).check(self._records, causal=self._stop_error is not None)
        decisions = decide_checked(self._bank, self._records, self._stop_error, self._single)
        self._warn_once(decisions.decision >= 0)
        return decisions

    @cached_property
    def _shares(self) -> Floats:
        detector_of(self._bank).check(self._records)
        likelihoods = outcome_likelihoods(detector_of(self._bank), self._records)
        valid = ~np.isnan(likelihoods[:, 0])
        self._warn_once(valid, for_populations=True)
        if not valid.any():
            return np.full(len(self.outcomes), np.nan)
        return best_shares(likelihoods[valid])[0]

    @cached_property
    def _final_posterior(self) -> Floats:
        check_states_correspond(detector_of(self._bank))
        detector_of(self._bank).check(self._records)
        posterior: Floats = joint_posterior(detector_of(self._bank), self._records).sum(axis=1)
        self._warn_once(~np.isnan(posterior[:, 0]))
        return posterior

    @cached_property
    def dataset(self) -> xr.Dataset:
        """What `Bank.decide` returns."""
        return as_dataset(self.outcomes, *(f if f is None else f.copy() for f in self._decisions))

    def decision(self) -> NDArray[np.int64]:
        """Return each shot's outcome as an index, or -1."""
        return self._decisions.decision.copy()

    def llr(self, outcome: str | None = None) -> Floats:
        """Return each shot's LLR of an outcome, by default the second, against the first."""
        index = 1 if outcome is None else self._index(outcome)
        return self._decisions.llr[:, index].copy()

    def confidence(self) -> Floats:
        """Return each shot's largest posterior."""
        return np.asarray(self._decisions.posterior.max(axis=1))

    def final_state(self) -> NDArray[np.int64]:
        """Return each shot's likeliest state at the end of the window, or -1."""
        posterior = self._final_posterior
        return np.where(np.isnan(posterior[:, 0]), -1, posterior.argmax(axis=1))

    def final_confidence(self) -> Floats:
        """Return the posterior of that state."""
        return np.asarray(self._final_posterior.max(axis=1))

    def stop_time(self) -> Floats:
        """Return when each shot's decision was made, in s from its first sample."""
        decisions = self._decisions
        if decisions.stop_time is not None:
            return decisions.stop_time.copy()
        end = window_span(detector_of(self._bank).front_end, self._records)[1]
        return np.where(decisions.decision >= 0, end, np.nan)

    def valid_shots(self) -> int:
        """Return how many shots were decided."""
        return int(np.count_nonzero(self._decisions.decision >= 0))

    def fit_ok(self) -> int:
        """Return 1 if the batch fits the bank that decides it, and else 0."""
        return int(self._check.ok)

    def drift_gain(self) -> float:
        """Return the size of the gain that was followed, or else of the batch's own."""
        return float(abs((self._move or self._check).gain))

    def drift_phase(self) -> float:
        """Return that gain's phase in rad."""
        return cmath.phase((self._move or self._check).gain)

    def drift_offset(self) -> complex:
        """Return the offset that goes with it: a float, unless the signal is IQ."""
        offset = (self._move or self._check).offset
        return complex(offset) if self._unmoved.iq else float(offset.real)

    def decided_share(self, outcome: str) -> float:
        """Return the share of valid shots that were decided as `outcome`."""
        chosen = np.count_nonzero(self._decisions.decision == self._index(outcome))
        return int(chosen) / (self.valid_shots() or math.nan)

    def corrected_share(self, outcome: str) -> float:
        """Return the value of `Bank.populations` for `outcome`."""
        return float(self._shares[self._index(outcome)])

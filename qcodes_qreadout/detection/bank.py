"""A bank of hypotheses: the estimator-correlator's public face."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.checks import as_list
from qcodes_qreadout._util.interval import Interval
from qcodes_qreadout._util.warnings import warn_of_invalid
from qcodes_qreadout.detection import storage
from qcodes_qreadout.detection.checking import drift
from qcodes_qreadout.detection.checking import free_gain as gain_fit
from qcodes_qreadout.detection.checking.memory import remembered
from qcodes_qreadout.detection.checking.mixture import Move
from qcodes_qreadout.detection.checking.verdict import Check, examine, mismatch
from qcodes_qreadout.detection.decisions import (
    Decisions,
    as_dataset,
    decide_whole,
    hypothesis_ratios,
)
from qcodes_qreadout.detection.description import describe
from qcodes_qreadout.detection.detector import Detector, is_single
from qcodes_qreadout.detection.lazy import decide_lazily
from qcodes_qreadout.detection.populations import outcome_likelihoods, share_intervals
from qcodes_qreadout.detection.running import estimates, final_state
from qcodes_qreadout.detection.running.stopping import checked_stop_error, decide_early
from qcodes_qreadout.detection.running.stream import Stream
from qcodes_qreadout.filtering import paper
from qcodes_qreadout.model.hypothesis import Hypothesis
from qcodes_qreadout.records import Records, TimeTags
from qcodes_qreadout.records.arrays import is_dask
from qcodes_qreadout.records.front_end import FrontEnd


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Bank:
    """Hypotheses about a shot, and the best possible decision between them.

    A shot that holds a NaN or an infinity, or that no hypothesis allows, is invalid: it gets
    decision -1 and NaN LLRs, with one warning for the batch.

    Args:
        hypotheses: Each has its own states, signal and rates; all Gaussian, or all Poisson.
        front_end: What is done to raw records first.
        dt: If given, records with another raw sample time, in s, are refused.
    """

    hypotheses: tuple[Hypothesis, ...]
    front_end: FrontEnd | None
    dt: float | None

    def __init__(
        self,
        hypotheses: Iterable[Hypothesis],
        front_end: FrontEnd | None = None,
        dt: float | None = None,
    ) -> None:
        listed = tuple(as_list(hypotheses, "hypotheses"))
        if not isinstance(front_end, FrontEnd | None):
            raise ValueError(f"front_end must be a FrontEnd or None, got {front_end!r:.80}.")
        dt = None if dt is None else checks.seconds(dt, "dt")
        detector = Detector(listed, front_end, dt)
        vars(self).update(hypotheses=listed, front_end=front_end, dt=dt, _detector=detector)

    @property
    def outcomes(self) -> tuple[str, ...]:
        """The outcomes' names, in order of first appearance."""
        return detector_of(self).outcomes

    def __getitem__(self, name: str) -> Hypothesis:
        for hypothesis in self.hypotheses:
            if hypothesis.name == name:
                return hypothesis
        names = [hypothesis.name for hypothesis in self.hypotheses]
        raise KeyError(f"No hypothesis is named {name!r}. The names are {names!s:.200}.")

    def __contains__(self, name: object) -> bool:
        return any(name in (hypothesis.name, hypothesis) for hypothesis in self.hypotheses)

    def __len__(self) -> int:
        return len(self.hypotheses)

    def __iter__(self) -> Iterator[str]:
        return (hypothesis.name for hypothesis in self.hypotheses)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Bank) and _parts(self)[:4] == _parts(other)[:4]

    def __hash__(self) -> int:
        return hash(_parts(self)[:4])

    def __reduce__(self) -> tuple[Any, ...]:
        parts = _parts(self)
        return (assembled, tuple(parts)) if any(parts[3:]) else (Bank, parts[:3])

    def __repr__(self) -> str:
        return describe(detector_of(self))

    def llr(
        self, records: Records, method: str = "auto", *, precision: str = "double"
    ) -> NDArray[np.float64]:
        """Return the natural log of each likelihood over the first hypothesis's.

        Args:
            records: Raw records.
            method: `"auto"`, the most accurate and the fastest; or one of the paper's formulas:
                `"split-step"`, `"correlator"` or `"closed-form"`.
            precision: As for `decide`. The paper's formulas are always in double precision.

        Returns:
            Shape (shots, hypotheses). Priors play no part.
        """
        single = is_single(precision)
        paper.check_method(self.hypotheses, records, method)
        detector_of(self).check(records)
        ratios = hypothesis_ratios(detector_of(self), records, method, single)
        warn_of_invalid(~np.isnan(ratios[:, 0]))
        return ratios

    def decide(
        self,
        records: Records,
        stop_error: float | None = None,
        *,
        precision: str = "double",
        check: bool = True,
    ) -> xr.Dataset:
        """Decide each shot's outcome.

        Args:
            records: Raw records. If they hold a Dask array, the result is lazy.
            stop_error: If given, each shot ends after the first sample at which one minus its
                largest posterior is at most this.
            precision: `"single"` is faster for traces, and its LLRs are good to
                `1e-3 * max(1, abs(llr))`. Wherever they would not be, and with `stop_error`,
                the work is done in `"double"`.
            check: Whether to issue a `MismatchWarning` where `Bank.check` is not ok.

        Returns:
            A Dataset over `shot` and `outcome`, with `decision` (an index into `outcomes`: the
            largest posterior, the lowest index on a tie), `llr` (against the first outcome),
            `posterior` and `valid`. With `stop_error` also `stop_time`, in s from the trigger.
        """
        error = None if stop_error is None else checked_stop_error(stop_error)
        single = is_single(precision)
        detector_of(self).check(records, causal=error is not None)
        if not isinstance(records, TimeTags) and is_dask(records.values):
            decide = partial(decide_checked, self, stop_error=error, single=single, check=check)
            return decide_lazily(decide, self.outcomes, records, error is not None)
        result = decide_checked(self, records, error, single, check)
        warn_of_invalid(result.decision >= 0)
        return as_dataset(self.outcomes, *result)

    def estimate(
        self, records: Records, dt: float | None = None, *, max_bytes: float = 4e9
    ) -> xr.Dataset:
        """Follow each hypothesis through each shot.

        Args:
            records: Raw records.
            dt: For time tags only, the step of the time axis in s.
            max_bytes: A larger result is refused before any work is done.

        Returns:
            A Dataset over `shot`, `hypothesis` and `time`, the start of each sample in s from
            the trigger. `signal` is the level, or the intensity in 1/s, that is expected from
            the earlier samples alone. `llr` is the running value after that sample.
        """
        detector_of(self).check(records, causal=True)
        return estimates.estimate(detector_of(self), records, dt, max_bytes)

    def final_state(self, records: Records) -> xr.Dataset:
        """Tell each shot's state at the end of its window, as heralding and active reset need.

        In a bank from `qubit` or `calibrate`, state `k` is the one in which outcome `k` starts, and
        any further states follow.

        Returns:
            A Dataset with `final` (the likeliest state, or -1 for an invalid shot) and `valid` over
            `shot`, `posterior` over `shot` and `state`, and `joint` over `shot`, `outcome` and
            `state`.
        """
        detector = detector_of(self)
        final_state.check_states_correspond(detector)
        detector.check(records)
        result = final_state.as_dataset(
            self.outcomes, final_state.joint_posterior(detector, records)
        )
        warn_of_invalid(result["valid"].to_numpy())
        return result

    def populations(
        self, records: Records, free_gain: bool = False, *, check: bool = True
    ) -> dict[str, Interval]:
        """Return the maximum-likelihood share of each outcome among the valid shots.

        Unlike a count of decisions, it is not biased by readout errors. The outcomes' priors
        play no part. With no valid shot, every value is NaN.

        Args:
            records: Raw records.
            free_gain: Whether one gain or brightness for the whole batch is fitted too. That
                widens the intervals.
            check: Whether to issue a `MismatchWarning` if the shots do not fit.
        """
        detector, move = detector_of(self), None
        detector.check(records)
        if free_gain:
            intervals, move, valid = gain_fit.free_intervals(
                detector, lambda move: detector_of(moved_by(self, move)), records
            )
        else:
            likelihoods = outcome_likelihoods(detector, records)
            valid = ~np.isnan(likelihoods[:, 0])
            intervals = share_intervals(likelihoods[valid])
        warn_of_invalid(valid)
        if check and (found := mismatch(detector, records, move, True)) is not None:
            found.warn()
        return dict(zip(self.outcomes, intervals, strict=True))

    def check(self, records: Records) -> Check:
        """Tell how well a batch of unlabelled shots fits, whatever share of each outcome it holds.

        Returns:
            `ok`; `gain` and `offset`, such that the signal after the front end is about
            `gain * model + offset`; and `noise_ratio`. Printing it names the likely cause.
        """
        detector_of(self).check(records)
        return examine(detector_of(self), records)

    def realigned(self, records: Records) -> "Bank":
        """Return the bank moved by the gain and offset that `check` finds, with the shots' noise.

        It raises a `ValueError` where the shots cannot tell drift from a change of population.
        """
        detector_of(self).check(records)
        return moved_by(self, drift.realignment(detector_of(self), records))

    def moved(self, gain: complex, offset: complex = 0.0) -> "Bank":
        """Return the bank for a signal that is `gain * signal + offset` after the front end.

        The noise of voltages grows with the gain. For photons the offset is in 1/s.
        """
        return moved_by(self, drift.checked_move(detector_of(self), gain, offset))

    def stream(self, shots: int = 1) -> Stream:
        """Return a `Stream` that takes so many shots, one stretch of time after another."""
        return Stream(detector_of(self), shots)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bank as versioned JSON. The file appears whole or not at all."""
        cure = "Use fewer hypotheses, or fewer points in curves."
        storage.write_document(path, to_document(self), "bank", cure)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Bank":
        """Read a bank that `save` wrote."""
        try:
            return from_document(storage.read_document(path))
        except ValueError as error:
            raise ValueError(f"Cannot load a bank from {path}: {error}") from None


def detector_of(bank: Bank) -> Detector:
    """Return the bank's inner state. Anything but a bank is refused."""
    if not isinstance(bank, Bank):
        raise ValueError(
            f"Expected a Bank, got {type(bank).__name__}. Use qubit(), Bank.load(path) or"
            " calibration.bank."
        )
    detector: Detector = vars(bank)["_detector"]
    return detector


def as_bank(bank: Bank | str | os.PathLike[str]) -> Bank:
    """Return a bank, which is loaded if it is given as a path."""
    if isinstance(bank, str | os.PathLike):
        return Bank.load(bank)
    detector_of(bank)
    return bank


def decide_checked(
    bank: Bank,
    records: Records,
    stop_error: float | None,
    single: bool = False,
    check: bool = False,
) -> Decisions:
    """Decide records that `Detector.check` has passed, with no Dataset. Only `check` may warn."""
    detector = detector_of(bank)
    if stop_error is None:
        decisions = decide_whole(detector, records, detector.pooling, single)
    else:
        decisions = decide_early(detector, records, stop_error)
    if check and (found := mismatch(detector, records, stop_times=decisions.stop_time)) is not None:
        found.warn()
    return decisions


def moved_by(bank: Bank, move: Move) -> Bank:
    """Return the bank, with its floor and its memory, for a signal that has moved."""
    return assembled(*drift.moved_parts(_parts(bank), move, detector_of(bank).photons))


def remembering(bank: Bank, records: Iterable[Records], given: FrontEnd) -> Bank:
    """Return an equal bank that remembers the shots that it was calibrated on, for its checks.

    Args:
        bank: As calibration made it, with any floor.
        records: The raw records of each prepared outcome, or a single unlabelled batch.
        given: The front end as the user gave it, without what calibration chose.
    """
    memory = remembered(detector_of(bank), list(records), given)
    return assembled(*_parts(bank)._replace(memory=memory))


def to_document(bank: Bank) -> dict[str, Any]:
    """Return what `Bank.save` writes, as plain data."""
    return storage.encode(_parts(bank))


def from_document(document: Any) -> Bank:
    """Return the bank that `to_document` described."""
    return assembled(*storage.decode(document))


def _parts(bank: Bank) -> storage.Parts:
    detector = detector_of(bank)
    return storage.Parts(bank.hypotheses, bank.front_end, bank.dt, detector.floor, detector.memory)


def assembled(*parts: Any) -> Bank:
    """Return a bank with what only calibration gives it, from the fields of `storage.Parts`."""
    hypotheses, front_end, dt, floor, memory = storage.Parts(*parts)
    bank = Bank(hypotheses, front_end, dt)
    if floor and floor.outcomes != len(bank.outcomes):
        raise ValueError(
            f"the floor is for {floor.outcomes} outcomes, but there are {len(bank.outcomes)}."
        )
    detector = detector_of(bank)
    if memory and (memory.mixture.iq, memory.mixture.photons) != (detector.iq, detector.photons):
        raise ValueError('its "memory" is of another kind of signal. Remove it.')
    detector.floor, detector.memory = floor, memory
    return bank

"""A simulated qubit, behind every source and stand-in that has no device."""

import os

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.arrays import Floats, Integers, Seed
from qcodes_qreadout.detection.bank import Bank, as_bank, detector_of
from qcodes_qreadout.detection.prediction.synthesis import draw_sampled, draw_tags
from qcodes_qreadout.records import Counts, Records, TimeTags, Traces
from qcodes_qreadout.records.timing import samples_before


class Simulator:
    """Draws raw records from a bank, with the carrier and the delay that its front end removes.

    Args:
        bank: The truth: a `Bank`, or its path. At first, outcomes are drawn by their priors.
        record_type: `Traces`, `Counts` or `TimeTags`. A bank that gives others is refused.
        seed: Anything that `numpy.random.default_rng` takes.
    """

    def __init__(
        self, bank: Bank | str | os.PathLike[str], record_type: type[Records], seed: Seed = None
    ) -> None:
        if record_type not in (Traces, Counts, TimeTags):
            raise ValueError(f"record_type must be Traces, Counts or TimeTags, not {record_type}.")
        self._record_type, self._rng = record_type, np.random.default_rng(seed)
        self._shares: Floats = np.empty(0)
        self.bank = bank
        self.truth: Integers = np.empty(0, np.int64)
        """The last draw's prepared outcomes, as indices into `bank.outcomes`; shape (shots,)."""
        self.final_truth: Integers = np.empty(0, np.int64)
        """Their states at the end of the window; shape (shots,)."""

    @property
    def bank(self) -> Bank:
        """What is drawn from. Assign another, or its path, to let the truth drift."""
        return self._bank

    @bank.setter
    def bank(self, bank: Bank | str | os.PathLike[str]) -> None:
        bank, kind = as_bank(bank), self._record_type
        detector = detector_of(bank)
        if kind not in detector.record_types:
            raise ValueError(
                f"Drawing {kind.__name__} needs a bank with a"
                f" {'Gaussian' if kind is Traces else 'Poisson'} signal. Voltages come from"
                " SimulatedDigitizer; photons from SimulatedPhotonCounter or SimulatedTimeTagger."
            )
        if not len(self._shares) or bank.outcomes != self._bank.outcomes:
            self._shares = np.exp(detector.pooling.log_priors)
        self._bank: Bank = bank

    @property
    def excited_probability(self) -> float:
        """The share of the second outcome. Assigning it gives all other shots to the first."""
        return float(self._shares[1:2].sum())

    @excited_probability.setter
    def excited_probability(self, share: float) -> None:
        if len(self._shares) < 2:
            raise ValueError("The bank has one outcome only. Give it a second.")
        if not 0 <= checks.real(share, "excited_probability") <= 1:
            raise ValueError(f"excited_probability must be from 0 to 1, got {share}.")
        self._shares = np.pad([1.0 - share, share], (0, len(self._shares) - 2))

    def prepare(self, outcome: str) -> None:
        """Draw every shot from this outcome, until told otherwise."""
        outcomes = self._bank.outcomes
        if str(outcome) not in outcomes:
            raise ValueError(f"Cannot prepare {outcome!r}. Name one of {outcomes}.")
        self._shares = np.eye(len(outcomes))[outcomes.index(str(outcome))]

    def draw(self, shots: int, duration: float, dt: float | None = None) -> Records:
        """Return new shots of `duration` s. Traces and counts need the sample time `dt`, in s."""
        detector, duration = detector_of(self._bank), checks.seconds(duration, "duration")
        weights = detector.pooling.by_hypothesis(self._shares)
        shots = checks.whole(shots, "shots")
        chosen = self._rng.choice(len(weights), shots, p=weights / weights.sum())
        records: Records
        if self._record_type is TimeTags:
            records, finals = draw_tags(detector, chosen, duration, self._rng)
        else:
            dt = checks.seconds(dt, "dt")
            samples = checks.whole(samples_before(duration, dt), "duration / dt", 1)
            records, finals = draw_sampled(detector, chosen, samples, dt, self._rng)
        self.truth, self.final_truth = detector.pooling.outcome_of[chosen], finals
        return records

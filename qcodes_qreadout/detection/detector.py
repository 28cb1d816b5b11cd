"""A bank's hypotheses, checked against each other and against records."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util.arrays import Floats, Mask
from qcodes_qreadout._util.warnings import warn
from qcodes_qreadout.detection.floor import Floor
from qcodes_qreadout.filtering import batches
from qcodes_qreadout.filtering.engine import Engine
from qcodes_qreadout.filtering.filter import Likelihoods
from qcodes_qreadout.filtering.samples import SampleEngine
from qcodes_qreadout.filtering.tags import TagEngine
from qcodes_qreadout.kernels.exponential import log_sum
from qcodes_qreadout.model.hypothesis import Hypothesis
from qcodes_qreadout.records import Counts, Frames, Records, TimeTags, Traces
from qcodes_qreadout.records.front_end import (
    FrontEnd,
    baseline_samples,
    window_samples,
    window_times,
)
from qcodes_qreadout.records.timing import same_dt

if TYPE_CHECKING:
    from qcodes_qreadout.detection.checking.memory import Memory

MAX_HYPOTHESES = 10_000
PRECISIONS = "double", "single"
SINGLE_TOLERANCE = 1e-3
"""In single precision an LLR is good to this, times its size if that is above 1."""

_HARMLESS_BASELINE = 0.1  # The share by which a baseline may raise the LLRs' variance unmentioned.


def is_single(precision: str) -> bool:
    """Return whether a precision is the single one. An unknown one is refused."""
    if not isinstance(precision, str) or precision not in PRECISIONS:
        raise ValueError(
            f"precision must be 'double', which is exact, or 'single', got {precision!r:.80}."
        )
    return precision == "single"


class Pooling(NamedTuple):
    """How hypotheses make up outcomes."""

    outcome_of: NDArray[np.int64]  # (hypotheses,)
    log_weights: Floats  # (hypotheses,): each one's share of its outcome.
    log_priors: Floats  # (outcomes,)

    @property
    def log_hypothesis_priors(self) -> Floats:
        """The log of each hypothesis's own prior, shape (hypotheses,)."""
        return np.asarray(self.log_weights + self.log_priors[self.outcome_of])

    def by_hypothesis(self, shares: Floats) -> Floats:
        """Spread shares of shape (..., outcomes) over each outcome's hypotheses, by prior."""
        return np.asarray(shares[..., self.outcome_of] * np.exp(self.log_weights))

    def by_outcome(self, logs: Floats) -> Floats:
        """Return the outcomes' log-likelihoods from the hypotheses', both on the last axis."""
        if len(self.outcome_of) == len(self.log_priors):
            return logs
        members = (self.outcome_of == outcome for outcome in range(len(self.log_priors)))
        return np.array(
            [log_sum(logs[..., own] + self.log_weights[own], -1).T for own in members]
        ).T


class Detector:
    """What a `Bank` knows, and the engines that it has made so far."""

    def __init__(
        self, hypotheses: Sequence[Hypothesis], front_end: FrontEnd | None, dt: float | None
    ) -> None:
        self.floor: Floor | None = None
        self.memory: Memory | None = None
        self.mixtures: dict[object, Any] = {}  # What checks have used lately, by shape of shot.
        self.hypotheses, self.front_end, self.dt = hypotheses, front_end or FrontEnd(), dt
        _check_hypotheses(hypotheses)
        self.signals = list({id(h.signal): h.signal for h in hypotheses}.values())
        self.record_types = [
            kind
            for kind in (Traces, Counts, TimeTags)
            if all(kind in s.record_types for s in self.signals)
        ]
        if not self.record_types:
            raise ValueError(
                "A bank cannot mix signals of voltages and of photons. Make one for each."
            )
        self.photons = Traces not in self.record_types
        mixes = self.front_end.frequency is not None
        self.iq = mixes or any(signal.iq for signal in self.signals)
        if self.photons and (mixes or self.front_end.baseline):
            raise ValueError(
                f"Photons take no baseline or frequency, got {front_end}. Leave them out, and put"
                " the background in the intensities."
            )
        places = {name: k for k, name in enumerate(dict.fromkeys(h.outcome for h in hypotheses))}
        self.outcomes = tuple(places)
        outcome_of = np.array([places[h.outcome] for h in hypotheses], np.int64)
        priors = np.array([h.prior for h in hypotheses])
        self.priors = priors / priors.sum()
        totals = np.bincount(outcome_of, self.priors)
        weights = np.where(totals[outcome_of] > 0, self.priors, 1)
        weights /= np.bincount(outcome_of, weights)[outcome_of]
        with np.errstate(divide="ignore"):
            self.pooling = Pooling(outcome_of, np.log(weights), np.log(totals))
        self._engines: dict[tuple[float | None, bool], Engine] = {}

    def engine(self, records: Records, split_step: bool = False) -> Engine:
        """Return the engine for records that have passed `check_kind`."""
        dt = None if isinstance(records, TimeTags) else records.dt * self.front_end.decimate
        engine = self._engines.get((dt, split_step))
        if engine is None:
            if dt is None:
                engine = TagEngine(self.hypotheses)
            else:
                engine = SampleEngine(self.hypotheses, dt, self.iq, split_step)
            self._engines = dict(list(self._engines.items())[-1:]) | {(dt, split_step): engine}
        return engine

    def score(
        self, records: Records, deliver: Callable[[slice, Likelihoods], None], single: bool = False
    ) -> None:
        """Call `deliver(shots, likelihoods)` for each group of checked records, from any thread."""

        def spread(shots: slice, logs: Floats) -> None:
            deliver(shots, Likelihoods(logs[:, self.pooling.outcome_of], np.zeros(len(logs))))

        if self.floor is None:
            doubtful = self._doubtful if single else None
            batches.score(self.engine(records), self.front_end, records, deliver, doubtful)
        elif len(records):
            self.floor.score(self.front_end, records, spread)

    def _doubtful(self, found: Likelihoods, errors: Floats) -> Mask:
        """Return the shots for which errors of this size are more than single precision allows.

        That goes for each LLR, of hypotheses and of outcomes, and for the lead of the decision.
        """
        doubtful = ~(errors <= SINGLE_TOLERANCE)
        if len(rows := np.flatnonzero(doubtful)):
            logs = found.logs[rows]
            pooled = self.pooling.by_outcome(logs)
            with np.errstate(invalid="ignore"):
                best = np.sort(pooled + self.pooling.log_priors, axis=1)[:, -2:]
                gaps = np.hstack([own[:, 1:] - own[:, :1] for own in (logs, pooled, best)])
            allowed = SINGLE_TOLERANCE * np.abs(gaps).min(axis=1, initial=np.inf)
            doubtful[rows] = ~(errors[rows] <= allowed)
        return doubtful

    def refuse_floor(self, task: str) -> None:
        """Raise if the bank decides by a simple filter, which cannot do a task."""
        if self.floor:
            raise ValueError(
                f"This bank decides by a {self.floor.name}, the floor, because no physical model"
                f" did as well. So it cannot {task}. Calibrate with models= that leave out"
                " 'filter', or use its best physical model, Bank(bank.hypotheses, bank.front_end,"
                " bank.dt)."
            )

    def check(self, records: Records, causal: bool = False) -> None:
        """Raise unless these whole shots suit the bank. `causal` is for running results."""
        self.check_kind(records)
        if causal:
            self.refuse_floor("follow a shot through time, as estimate and stop_error need")
        if self.floor and len(records):
            self.floor.check(self.front_end, records)
        if isinstance(records, TimeTags):
            window_times(self.front_end, records.duration)
        elif records.values.shape[1]:
            self.check_baseline(records.dt, records.values.shape[1], causal)

    def check_kind(self, records: Records) -> None:
        """Raise unless the records are of the kind and the rate that the bank describes."""
        if isinstance(records, Frames):
            raise ValueError(
                "A bank decides one qubit from one signal, and Frames hold many pixels. Use"
                " calibrate_register, or pass one channel as Counts or Traces."
            )
        if not isinstance(records, Traces | Counts | TimeTags):
            raise ValueError(
                f"Expected Traces, Counts or TimeTags, got {type(records).__name__}. Wrap an"
                " array as Traces(values, dt) or Counts(values, dt)."
            )
        if not isinstance(records, tuple(self.record_types)):
            cure = " or ".join(kind.__name__ for kind in self.record_types)
            raise ValueError(
                f"This bank's signal is {self.signals[0].kind}, but the records are"
                f" {type(records).__name__}. Pass {cure}, or use a bank of another kind."
            )
        if isinstance(records, Traces) and self.front_end.frequency is None and len(records):
            if self.iq and records.values.dtype.kind != "c":
                raise ValueError(
                    "This bank's levels are complex, but the traces are real. Pass I + 1j * Q,"
                    " or give the bank FrontEnd(frequency=...) to mix a carrier down."
                )
            if not self.iq and records.values.dtype.kind == "c":
                raise ValueError(
                    "The traces are complex, but this bank's levels are real. Pass one"
                    " quadrature, or write the levels as complex numbers, such as [0j, 1 + 0j]."
                )
        if not isinstance(records, TimeTags):
            self.check_dt(records.dt)

    def check_dt(self, dt: float) -> None:
        """Raise unless the bank holds for raw samples of `dt` seconds."""
        if self.dt is not None and not same_dt(dt, self.dt):
            raise ValueError(
                f"The records have dt={dt} s, but this bank was made for dt={self.dt} s. Sample"
                " at that rate, or calibrate again."
            )
        for signal in self.signals:
            own = signal.dt
            if own is not None and not same_dt(dt * self.front_end.decimate, own):
                raise ValueError(
                    f"This bank's noise model holds for samples of {own} s after the front end,"
                    f" but dt={dt} s and decimate={self.front_end.decimate} give others. Sample"
                    " at its rate, or calibrate again."
                )

    def check_baseline(self, dt: float, samples: int | None, causal: bool) -> None:
        """Check that window and baseline fit, and warn if the baseline's noise matters."""
        window = window_samples(self.front_end, dt, samples)
        baseline = baseline_samples(self.front_end, dt, samples)
        if causal and baseline.stop > window.start:
            raise ValueError(
                f"baseline={self.front_end.baseline} s ends after the window starts. Streaming,"
                " estimates and early stopping cannot look ahead: start the window later."
            )
        if self.ignores_baseline_noise() and len(window) > _HARMLESS_BASELINE * len(baseline):
            endless = samples is None and len(window) > 2**60
            factor = "" if endless else f" up to {1 + len(window) / len(baseline):.3g} times"
            warn(
                f"The noise of the baseline's {len(baseline)} samples shifts each shot as a whole."
                f" This bank ignores that, so its LLRs are{factor} overconfident. Use calibrate(),"
                " which models it, or a baseline ten times as long as the window."
            )

    def ignores_baseline_noise(self) -> bool:
        """Return whether a baseline shifts the signal in a way that no offsets describe."""
        if not self.front_end.baseline or self.front_end.frequency:
            return False  # Mixing down removes a constant shift.
        return not any(signal.with_baseline(1, False) is signal for signal in self.signals)


def _check_hypotheses(hypotheses: Sequence[Hypothesis]) -> None:
    if not 1 <= len(hypotheses) <= MAX_HYPOTHESES:
        raise ValueError(
            f"A bank holds 1 to {MAX_HYPOTHESES:,} hypotheses, got {len(hypotheses):,}."
        )
    for hypothesis in hypotheses:
        if not isinstance(hypothesis, Hypothesis):
            raise ValueError(f"A bank holds Hypothesis objects, got {hypothesis!r:.80}.")
    name, uses = Counter(h.name for h in hypotheses).most_common(1)[0]
    if uses > 1:
        raise ValueError(
            f"The name {name!r} is used by {uses} hypotheses. Give each its own; to report them"
            " as one, give them the same outcome."
        )
    if not 0 < sum(h.prior for h in hypotheses) < np.inf:
        raise ValueError("The priors must have a finite sum above zero. Give one a prior of 1.")

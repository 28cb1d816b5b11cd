"""Checking the given records, and completing the front end with a carrier and a decimation."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qcodes_qreadout._util.arrays import Array
from qcodes_qreadout._util.curve import at
from qcodes_qreadout.calibration.data import carrier
from qcodes_qreadout.calibration.data.decimation import choose_decimation, nulling_tones
from qcodes_qreadout.calibration.data.flaws import clipped_share, without_spikes
from qcodes_qreadout.calibration.data.shots import (
    MOST_SAMPLES,
    Shots,
    Survey,
    bin_tags,
    check_alike,
    window_length,
)
from qcodes_qreadout.detection.bank import Bank, assembled, detector_of
from qcodes_qreadout.detection.floor import Floor
from qcodes_qreadout.model import Hypothesis
from qcodes_qreadout.records import Counts, Records, TimeTags, Traces
from qcodes_qreadout.records.front_end import FrontEnd, window_samples
from qcodes_qreadout.records.timing import first_sample_from
from qcodes_qreadout.signals.fitting.residuals import decimated, quietest
from qcodes_qreadout.signals.kinds import plain_family

LEAST_SHOTS = 10  # Of each prepared state.
PREVIEW = 1e6  # Samples from which the decimation and the starting values are chosen.
_MOST_AVERAGED = 4096  # The largest decimation of voltages that is tried.


@dataclass
class Intake:
    """The records of one calibration. `front_end` is the bank's, and is completed here."""

    given: Mapping[str, Records]
    front_end: FrontEnd
    like: Bank | None
    seed: int
    allowed: frozenset[str]  # The names of the models.

    def __post_init__(self) -> None:
        check_alike(self.given)
        self.asked = self.front_end
        """The front end as the user gave it."""
        self.doubts: list[str] = []
        """The warnings so far."""
        self.clipped = 0.0
        """The share of the raw samples that pile up on single values."""
        self.tones = False
        """Whether the decimation was chosen to null other tones."""
        self._flawed = False  # Whether there are spikes or clipping, which averaging would smear.
        records: list[Any] = list(self.given.values())
        self.photons = not isinstance(records[0], Traces)
        self._tags = isinstance(records[0], TimeTags)
        if self.like and detector_of(self.like).photons != self.photons:
            detector_of(self.like).check_kind(records[0])
        # This refuses a baseline for photons.
        Bank([Hypothesis("any", plain_family(self.photons).placeholder([0]))], self.front_end)
        self.working = FrontEnd() if self._tags else self.front_end
        """What turns the sampled records into the shots that are fitted."""
        self._sampled, self._windows = records, list[TimeTags]()
        if self._tags:
            self._windows, self._sampled = bin_tags(records, self.front_end)
        self.raw: Traces | Counts = self._sampled[0]
        window = window_samples(self.working, self.raw.dt, self.raw.values.shape[1])
        if len(window) > MOST_SAMPLES:
            self.doubts.append(f"Only the first {MOST_SAMPLES:,} samples of each shot were used.")
            ends = window.start * self.raw.dt, (window.start + MOST_SAMPLES) * self.raw.dt
            self.working = replace(self.working, window=ends)
        self._survey()
        for name, survey in zip(self.given, self._surveys, strict=True):
            if survey.invalid:
                self.doubts.append(
                    f"{survey.invalid} shots of {name!r} hold a NaN or an infinity, and were"
                    " left out."
                )

    def _survey(self) -> None:
        self._surveys = [Survey(records, self.working, self.seed) for records in self._sampled]

    @property
    def _real_carrier(self) -> bool:
        return bool(self.working.frequency) and self.raw.values.dtype.kind != "c"

    def _checked(self, preview: list[Array]) -> list[Array]:
        """Return some shots of each state without their spikes. Raises if they have no noise."""
        if (cleaned := without_spikes(np.concatenate(preview), self.photons)) is not None:
            self._flawed = True
            preview = np.split(cleaned, np.cumsum([len(own) for own in preview[:-1]]))
        if self.photons:
            if not any(survey.mean.any() for survey in self._surveys):
                raise ValueError("The signal is constant: there is no photon. Check the detector.")
            return preview
        if all((own == (own[0] if len(own) > 1 else own[0, 0])).all() for own in preview):
            raise ValueError(
                "The signal is constant, or the same in every shot: it has no noise to learn."
                " Check the cabling, the digitizer's range and the window."
            )
        raw = [survey.raw_samples(self.working, 1 << 19) for survey in self._surveys]
        self.clipped = clipped_share(np.concatenate(raw))
        self._flawed |= bool(self.clipped)
        return preview

    def decimate(self, residuals: Array, step: float, dwell: float | None) -> int:
        """Choose the decimation unless the user has, and return the factor that this adds.

        The arguments are those of `choose_decimation`. For photons, `step` is the most counts in
        a bin, and a block is to hold under half a count.
        """
        samples = window_length(self.working, self.raw)
        if self.photons:  # This only saves time in the fit: the bank takes the bins as they are.
            size = int(max(1, min(samples // 64, 0.5 / max(step, 1e-9), 0.1 * (dwell or math.inf))))
        elif self.working.decimate > 1 or samples < 4:
            return 1
        else:
            sizes = list(range(1, min(samples // 8, _MOST_AVERAGED) + 1)) or [1]
            if self.working.frequency and self._real_carrier:
                cycles = self.working.frequency * self.raw.dt
                most = min(samples, max(samples // 8, math.ceil(1 / abs(cycles))), _MOST_AVERAGED)
                sizes = carrier.clean_decimations(cycles, most)
            size = choose_decimation(residuals, math.inf if self._flawed else step, sizes, dwell)
            if "tones" in self.allowed and np.iscomplexobj(residuals):
                shown = self._surveys[0].first(self.working, PREVIEW / 4)
                size, self.tones = nulling_tones(shown, size, sizes)
            self.front_end = replace(self.front_end, decimate=size)
        self.working = replace(self.working, decimate=self.working.decimate * size)
        return size

    def shots(self) -> Shots:
        """Return as many of the shots as calibration holds, after the front end."""
        each = MOST_SAMPLES / len(self._surveys)
        groups = [survey.first(self.working, each) for survey in self._surveys]
        tags = [
            own[s.order[: len(g)]]
            for own, s, g in zip(self._windows, self._surveys, groups, strict=False)
        ]
        shots = Shots.join(groups, self.raw.dt * self.working.decimate, self.photons, tags)
        return replace(shots, cleaned=without_spikes(shots.values, self.photons))

    def labelled(self) -> Shots:
        """Return the shots of the prepared states."""
        for name, survey in zip(self.given, self._surveys, strict=True):
            if len(survey) < LEAST_SHOTS:
                flat = " A flat array is one shot: give integrated points as points[:, None]."
                raise ValueError(
                    f"Too few shots: {name!r} has {len(survey)} valid ones. Give at least"
                    f" {LEAST_SHOTS} of each state, and thousands for a precise bank."
                    + (flat if len(survey) == 1 else "")
                )
        if not self.photons and self.front_end.frequency is None:
            cycles = carrier.find_carrier(np.array([survey.mean for survey in self._surveys]))
            if cycles is not None:
                frequency = cycles / (self.raw.dt * self.working.decimate)
                self.front_end = replace(self.front_end, frequency=frequency)
                self.working = replace(self.working, frequency=frequency)
                self._survey()
        each = max(PREVIEW / 2, 20 * window_length(self.working, self.raw))
        residuals = quietest(
            self._checked([own.first(self.working, each) for own in self._surveys])
        )
        self.decimate(residuals, self._largest_step(residuals), None)
        return self.shots()

    def _largest_step(self, residuals: Array) -> float:
        """Return the largest difference between levels; for photons, the most counts in a bin."""
        means = np.array([survey.mean for survey in self._surveys])
        if self.photons:
            return float(means.mean(axis=1).max())
        step, shots = 0.0, min(map(len, self._surveys))
        for size in 2 ** np.arange(means.shape[1].bit_length()):  # Less four standard errors.
            blocks, error = decimated(means, size), np.std(decimated(residuals[:200], size))
            for one, other in itertools.combinations(blocks, 2):
                step = max(step, np.abs(one - other).max() - 4 * error / math.sqrt(shots))
        if self._real_carrier:
            step /= 1.5  # Until it is averaged, a mixed-down real signal swings to twice its size.
        if self.like:
            levels = np.array([at(v, np.inf) for v in self.like.hypotheses[0].signal.means])
            step = max(step, np.abs(levels - levels[:, np.newaxis]).max())
        return float(step)

    def unlabelled_preview(self, states: int) -> Array:
        """Return some of the unlabelled samples, before any decimation is chosen."""
        (survey,), samples = self._surveys, window_length(self.working, self.raw)
        if len(survey) * samples < 20 * states:
            raise ValueError(
                f"Too few samples: there are {len(survey) * samples} in shots without a NaN or an"
                f" infinity. Give at least {20 * states}, and enough to hold many jumps."
            )
        (preview,) = self._checked([survey.first(self.working, PREVIEW)])
        if not self.photons and self.front_end.frequency is None and carrier.has_line(preview):
            raise ValueError(
                "The signal oscillates as an undemodulated carrier does. Give its frequency, as"
                " front_end=FrontEnd(frequency=...)."
            )
        return preview[:, : int(4 * PREVIEW)]

    def window_start(self) -> float:
        """Return the model's time zero, in s from the trigger."""
        start = (self.front_end.window or (0.0,))[0]
        return start if self._tags else first_sample_from(start, self.raw.dt) * self.raw.dt

    def bank(self, hypotheses: Sequence[Hypothesis], floor: Floor | None) -> Bank:
        """Return the bank for raw records."""
        if self._tags:
            return assembled(hypotheses, self.front_end, None, floor)
        # Counts keep their own bins, unless the bank holds only for those that were fitted.
        fitted_dt_only = floor or hypotheses[0].signal.dt
        size = self.working.decimate if fitted_dt_only else self.front_end.decimate
        return assembled(hypotheses, replace(self.front_end, decimate=size), self.raw.dt, floor)

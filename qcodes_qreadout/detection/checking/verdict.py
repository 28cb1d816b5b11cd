"""The check of a batch, from its first cheap look to its verdict."""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout._util.warnings import warn_of_mismatch
from qcodes_qreadout.detection.checking import causes
from qcodes_qreadout.detection.checking.assignment import Assignment
from qcodes_qreadout.detection.checking.blocks import (
    MOST_RAW,
    MOST_ROWS,
    Layout,
    Rows,
    layout_of,
    read_rows,
    rows_for_a_fit,
)
from qcodes_qreadout.detection.checking.harm import Harm, harm, noise_of
from qcodes_qreadout.detection.checking.mixture import Mixture, Move
from qcodes_qreadout.detection.checking.moves import NEITHER, Finding, explain, pins_the_gain
from qcodes_qreadout.detection.checking.significance import BEYOND_CHANCE, departures
from qcodes_qreadout.detection.checking.simulated import MOST_HYPOTHESES, from_model
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.records import Records, TimeTags
from qcodes_qreadout.records.front_end import window_span
from qcodes_qreadout.records.timing import same_dt

_FIRST_SAMPLES = 2e5  # A first look reads about so many raw samples,
_FEWEST_FIRST, _MOST_FIRST = 64, 256  # but from so many shots.
_SUSPICIOUS = 3.2  # Standard deviations from which more shots are looked at.
_STRICTER = 1.3  # By how much the limits of harm shrink, if a quick fit is to clear a batch.
_NEAR = 0.15  # A larger change of gain is reported only for shots that differ beyond chance.
_KEPT = 4  # Shapes of shot for which a detector keeps its mixture.


@dataclass(frozen=True, repr=False)
class Check:
    """How well a batch fits a bank. Printing it names the likely cause of a mismatch.

    The batch's signal, after the front end, is about `gain * model + offset`.
    """

    ok: bool
    """False if the shots differ from the bank beyond chance, and by enough to do harm."""
    gain: complex
    """Complex for IQ, and else a float. It is 1 where the shots say nothing about it."""
    offset: complex
    """In signal units, or for photons in 1/s. It is 0 unless the shots call for one."""
    noise_ratio: float
    """The standard deviation of the shots' noise, over the bank's."""
    cause: str | None = None
    """A word for the likely cause, if it is not ok."""
    _text: str = field(default="", compare=False)

    def __repr__(self) -> str:
        return self._text

    def __bool__(self) -> bool:
        return self.ok

    def warn(self, prefix: str = "", switch: str = "check=False") -> None:
        """Issue a `MismatchWarning` unless it is ok."""
        if not self.ok:
            warn_of_mismatch(self._text, prefix, switch)


class Examination:
    """Records that `Detector.check` has passed, beside the mixture that they should match.

    Args:
        move: If given, the mixture is moved first.
        most: How many raw samples of a shot to read at most.
    """

    def __init__(
        self, detector: Detector, records: Records, move: Move | None = None, most: int = MOST_RAW
    ) -> None:
        self.detector, self.records = detector, records
        self.layout, self.mixture = _mixture_for(detector, records, most)
        self._simulated = not (detector.memory and self.mixture is detector.memory.mixture)
        if move is not None:
            self.mixture = self.mixture.moved(move)

    @cached_property
    def rows(self) -> Rows:
        """As many of the valid shots as a fit can afford."""
        return rows_for_a_fit(self.detector, self.layout, self.mixture, self.records)

    def is_clearly_fine(self, for_populations: bool) -> bool:
        """Look at a few shots, and at four times as many while they leave a doubt.

        Populations can suffer from a change that only very many shots show, so they get one look
        at as many as a fit does.
        """
        most = int(min(max(_FIRST_SAMPLES / self.layout.samples, _FEWEST_FIRST), _MOST_FIRST))
        available = min(MOST_ROWS, len(self.records) * self.layout.pieces)
        while True:
            last = for_populations or most >= available
            rows = self.rows if last else read_rows(self.detector, self.layout, self.records, most)
            sigmas = departures(Assignment(self.mixture, rows)).largest if rows.shots else 0
            if sigmas > BEYOND_CHANCE and (last or most > _MOST_FIRST):
                return self._is_clearly_harmless(rows)
            if last or (rows.shots and sigmas < _SUSPICIOUS):
                return True
            most *= 4

    def _is_clearly_harmless(self, rows: Rows) -> bool:
        finding = explain(self.mixture, rows, anywhere=False)
        # A move that needs another noise may be a poor stand-in for a move that lies far away.
        sure = finding.best.free == NEITHER or abs(finding.best.move.noise - 1) < 0.1
        return sure and not any(harm(self.mixture, finding, self._simulated, _STRICTER))

    def check(self) -> tuple[Check, Finding]:
        """Return the full verdict, and what it rests on."""
        mixture, found = self.mixture, Harm()
        finding = explain(mixture, self.rows, anywhere=True)
        if departures(Assignment(mixture, self.rows)).largest > BEYOND_CHANCE:
            found = harm(mixture, finding, self._simulated)
        elif abs(finding.best.move.gain - 1) > _NEAR:  # Nothing calls for so much.
            finding = finding._replace(best=finding.unmoved, rivals=[finding.best, *finding.rivals])
        gain, offset, _ = finding.best.move
        small = finding.by_gain.move.gain  # Not needed, but worth reporting if it is measured.
        if finding.best.free == NEITHER and abs(small - 1) < _NEAR:
            gain = small if pins_the_gain(mixture, finding.by_gain) else gain
        gain, offset = (complex(x) if mixture.iq else float(x.real) for x in (gain, offset))
        move = Move(gain, offset, noise_of(finding).ratio)
        cause, text = causes.diagnose(self.detector, self.records, mixture, move, found)
        return Check(cause is None, *move, cause, text), finding


def _mixture_for(detector: Detector, records: Records, most: int) -> tuple[Layout, Mixture]:
    """Return the blocks of these records, and the remembered mixture or else the model's."""
    key = (
        records.duration
        if isinstance(records, TimeTags)
        else (records.dt, records.values.shape[1], records.values.dtype.kind == "c", most)
    )
    found = detector.mixtures.get(key)
    if found is None:
        layout = layout_of(detector, records, most)
        known = detector.memory.mixture if detector.memory else None
        if known and detector.floor and layout.duration > known.step * known.blocks:
            size = round(layout.size * known.step / layout.step)  # A floor reads no further.
            layout = Layout(known.step, size, known.blocks, 1)
        if not (known and known.blocks == layout.blocks and same_dt(known.step, layout.step)):
            known = from_model(detector, layout)
        found = layout, known
        detector.mixtures = dict([*detector.mixtures.items(), (key, found)][-_KEPT:])
    return found


def _can_check(detector: Detector, records: Records) -> bool:
    return len(records) > 0 and len(detector.outcomes) <= MOST_HYPOTHESES


def examination_of(
    detector: Detector, records: Records, move: Move | None = None
) -> Examination | None:
    """Return one, or None if there is no valid shot, or too many outcomes for a mixture."""
    if not _can_check(detector, records):
        return None
    examination = Examination(detector, records, move)
    return examination if examination.rows.shots else None


def examine(detector: Detector, records: Records, move: Move | None = None) -> Check:
    """Check records that `Detector.check` has passed, with every figure."""
    if examination := examination_of(detector, records, move):
        return examination.check()[0]
    nothing = complex(math.nan, math.nan) if detector.iq else math.nan
    text = f"Nothing was checked: that takes a valid shot, and at most {MOST_HYPOTHESES} outcomes."
    return Check(True, nothing, nothing, math.nan, None, text)


def mismatch(
    detector: Detector,
    records: Records,
    move: Move | None = None,
    for_populations: bool = False,
    stop_times: Floats | None = None,
) -> Check | None:
    """Return the check of such records if it is not ok, and else, mostly much sooner, None.

    If all shots have stopped very early, at `stop_times` in s, little more of them is read.
    """
    if not _can_check(detector, records):
        return None
    most = MOST_RAW
    if stop_times is not None and not isinstance(records, TimeTags):
        start, stop = window_span(detector.front_end, records)
        used = np.fmax.reduce(stop_times, initial=start + records.dt) - start
        if 16 * used < stop - start:  # A power of two, so that most batches share one mixture.
            most = min(most, 1 << round(used / records.dt).bit_length())
    examination = Examination(detector, records, move, most)
    if examination.is_clearly_fine(for_populations) and not causes.is_flat(detector, records):
        return None
    if not examination.rows.shots:
        return None
    check = examination.check()[0]
    return None if check.ok else check

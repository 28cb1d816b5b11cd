"""The check of a batch, from its first cheap look to its verdict."""

import math
from dataclasses import dataclass, field

import numpy as np

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout._util.warnings import warn_of_mismatch
from qcodes_qreadout.detection.checking import wording
from qcodes_qreadout.detection.checking.blocks import (
    MOST_RAW,
    MOST_ROWS,
    Layout,
    layout_of,
    many_rows,
    read_blocks,
)
from qcodes_qreadout.detection.checking.evidence import BEYOND_CHANCE, evidence
from qcodes_qreadout.detection.checking.harm import Harm, harm, noise_of
from qcodes_qreadout.detection.checking.moves import NEITHER, Finding, find, pins_the_gain
from qcodes_qreadout.detection.checking.portrait import Move, Portrait, Rows, Weighed
from qcodes_qreadout.detection.checking.sitting import MOST_HYPOTHESES, from_model
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.records import Records, TimeTags
from qcodes_qreadout.records.front_end import window_span
from qcodes_qreadout.records.timing import same_dt

_FIRST_ROWS = 64, 256  # The least and the most of a first look,
_FIRST_SAMPLES = 2e5  # which reads about so many raw samples.
_NEAR = 0.15  # A larger change of gain is reported only for shots that differ beyond chance.
_HASTE = 1.3  # How much stricter a verdict from few shots must be to clear a batch.
_SUSPICIOUS = 3.2  # Standard deviations from which more shots are looked at.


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
    """Checked records beside the portrait that they should match, perhaps once that is moved."""

    def __init__(
        self, detector: Detector, records: Records, move: Move | None = None, most: int = MOST_RAW
    ) -> None:
        self.detector, self.records = detector, records
        self.layout, self.portrait = portrait_for(detector, records, most)
        self.by_model = not (detector.memory and self.portrait is detector.memory.portrait)
        if move:
            self.portrait = self.portrait.moved(move)

    def rows(self) -> Rows:
        """Return as many of the shots as a fit can afford."""
        return many_rows(self.detector, self.layout, self.portrait, self.records)

    def is_clearly_fine(self, for_populations: bool) -> bool:
        """Look at a few shots, and at more while they leave a doubt.

        Populations can suffer from a change that only very many shots show, so they get one look
        at as many as a fit does.
        """
        samples, total = self.layout.size * self.layout.blocks or 1, len(self.records)
        most = int(min(max(_FIRST_SAMPLES / samples, _FIRST_ROWS[0]), _FIRST_ROWS[1]))
        while True:
            last = for_populations or most >= min(MOST_ROWS, total * self.layout.pieces)
            rows = (
                self.rows() if last else read_blocks(self.detector, self.layout, self.records, most)
            )
            strongest = evidence(Weighed(self.portrait, rows)).strongest if rows.shots else 0
            if strongest > BEYOND_CHANCE and (last or most > _FIRST_ROWS[1]):
                finding = find(self.portrait, rows, anywhere=False)
                exact = abs(finding.best.move.noise - 1) < 0.1 or finding.best.free == NEITHER
                return exact and not any(harm(self.portrait, finding, self.by_model, _HASTE))
            if last or strongest < _SUSPICIOUS:
                return True
            most *= 4

    def check(self, rows: Rows) -> tuple[Check, Finding]:
        """Return the verdict on some rows, and what it rests on."""
        portrait, found = self.portrait, Harm(False, False, False)
        finding = find(portrait, rows, anywhere=True)
        if evidence(Weighed(portrait, rows)).strongest > BEYOND_CHANCE:
            found = harm(portrait, finding, self.by_model)
        elif abs(finding.best.move.gain - 1) > _NEAR:  # Nothing calls for so much.
            finding = finding._replace(best=finding.unmoved, rivals=[finding.best, *finding.rivals])
        (gain, offset, _), ratio = finding.best.move, noise_of(finding)[0]
        near = finding.by_gain.move.gain
        if finding.best.free == NEITHER and abs(near - 1) < _NEAR:
            gain = near if pins_the_gain(portrait, finding.by_gain) else gain
        gain, offset = (complex(x) if portrait.iq else float(x.real) for x in (gain, offset))
        move = Move(gain, offset, ratio)
        cause, text = wording.verdict(self.detector, self.records, portrait, move, found)
        return Check(cause is None, *move, cause, text), finding


def portrait_for(detector: Detector, records: Records, most: int) -> tuple[Layout, Portrait]:
    """Return the blocks of these records, and the remembered portrait or else the model's."""
    key = (
        records.duration
        if isinstance(records, TimeTags)
        else (records.dt, records.values.shape[1], records.values.dtype.kind == "c", most)
    )
    found = detector.portraits.get(key)
    if found is None:
        layout, known = (
            layout_of(detector, records, most),
            detector.memory and detector.memory.portrait,
        )
        if known and detector.floor and layout.step * layout.blocks > known.step * known.blocks:
            size = round(layout.size * known.step / layout.step)  # A floor reads no further.
            layout = Layout(known.step, size, known.blocks, 1)
        if not (known and known.blocks == layout.blocks and same_dt(known.step, layout.step)):
            known = from_model(detector, layout)
        found = layout, known
        detector.portraits = dict(list(detector.portraits.items())[-3:]) | {key: found}
    return found


def can_check(detector: Detector, records: Records) -> bool:
    """Return whether there are shots, and few enough outcomes to portray."""
    return len(records) > 0 and len(detector.outcomes) <= MOST_HYPOTHESES


def examine(detector: Detector, records: Records, move: Move | None = None) -> Check:
    """Check records that `Detector.check` has passed, with every figure."""
    if can_check(detector, records):
        examination = Examination(detector, records, move)
        if (rows := examination.rows()).shots:
            return examination.check(rows)[0]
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
    if not can_check(detector, records):
        return None
    most = MOST_RAW
    if stop_times is not None and not isinstance(records, TimeTags):
        start, stop = window_span(detector.front_end, records)
        used = np.fmax.reduce(stop_times, initial=start + records.dt) - start
        if 16 * used < stop - start:
            most = min(most, 1 << round(used / records.dt).bit_length())
    examination = Examination(detector, records, move, most)
    if examination.is_clearly_fine(for_populations) and not wording.is_flat(detector, records):
        return None
    rows = examination.rows()
    return check if rows.shots and not (check := examination.check(rows)[0]).ok else None

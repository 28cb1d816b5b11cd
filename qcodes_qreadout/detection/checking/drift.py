"""Following drift: at once from one batch, or step by step through many."""

from dataclasses import replace

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout.detection.checking.blocks import Layout, Rows
from qcodes_qreadout.detection.checking.causes import BEYOND_REALIGNING
from qcodes_qreadout.detection.checking.harm import harm, noise_of
from qcodes_qreadout.detection.checking.mixture import Mixture, Move
from qcodes_qreadout.detection.checking.moves import (
    NEITHER,
    Finding,
    distance,
    explain,
    pins_the_gain,
    shows_two_outcomes,
)
from qcodes_qreadout.detection.checking.verdict import examination_of
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.detection.storage import Parts
from qcodes_qreadout.records import Records

_STEP = 0.3  # The largest move between two batches that needs no proof, over the contrast.
_POOLED = 500  # Smaller batches are joined with those before them, up to so many shots.


def checked_move(detector: Detector, gain: complex, offset: complex) -> Move:
    """Return the move that a user asks for, in which the noise follows the gain."""
    gain, offset = checks.finite_complex(gain, "gain"), checks.finite_complex(offset, "offset")
    if not detector.iq:
        if gain.imag or offset.imag:
            raise ValueError(
                f"This bank's signal is real, so gain and offset must be, got {gain} and {offset}."
            )
        gain, offset = gain.real, offset.real
    if gain == 0 or (detector.photons and gain.real < 0):
        raise ValueError(f"gain must not be zero, nor for photons below zero, got {gain}.")
    return Move(gain, offset, abs(gain))


def moved_parts(parts: Parts, move: Move, photons: bool) -> Parts:
    """Return all that a bank consists of, for a signal that has moved."""
    signals = {own: own.moved(*move) for own in {h.signal for h in parts.hypotheses}}
    floor, memory = parts.floor, parts.memory
    return parts._replace(
        hypotheses=[replace(h, signal=signals[h.signal]) for h in parts.hypotheses],
        floor=floor and floor.moved(move.gain, move.offset * (floor.dt if photons else 1)),
        memory=memory and replace(memory, mixture=memory.mixture.moved(move)),
    )


def _doubt(mixture: Mixture, finding: Finding) -> str | None:
    """Return why the best fit cannot be relied on, if so."""
    best = finding.best
    if harm(mixture, finding).shape:
        return "no gain and offset make them fit"
    if not pins_the_gain(mixture, best):
        return "they leave the gain open, as too few shots do, or shots without a signal"
    # With two clouds in sight, a rival that needs twice as large a move can be dismissed.
    near = 2 * distance(mixture, best.move) if shows_two_outcomes(best) else np.inf
    if any(distance(mixture, rival.move) < near for rival in finding.rivals):
        return "another gain or offset, with other populations, explains them as well"
    return None


def realignment(detector: Detector, records: Records) -> Move:
    """Return the move that fits checked records, and raise unless there is just one."""
    doubt: str | None = "there is no valid shot, or the bank has too many outcomes"
    if examination := examination_of(detector, records):
        check, finding = examination.check()
        if check.cause in BEYOND_REALIGNING:
            raise ValueError(f"No gain and offset can mend this. {check}")
        if not (doubt := _doubt(examination.mixture, finding)):
            return Move(check.gain, check.offset, noise_of(finding).factor)
    raise ValueError(
        f"These shots cannot tell drift from a change of population: {doubt}. Give some hundred"
        " shots of each outcome in one batch, such as after a pi/2 pulse, or calibrate again."
    )


class Tracker:
    """Follows slow drift. It stays where it is unless the shots have moved beyond chance.

    The noise is taken to follow the gain, so gain and offset alone say how a batch was decided.
    """

    def __init__(self, detector: Detector) -> None:
        self._detector = detector
        self._pooled: tuple[Layout, Rows] | None = None
        self.move = Move(1 + 0j, 0j) if detector.iq else Move()

    def update(self, records: Records) -> Move:
        """Take in a batch of checked records, and return the move by which to decide it."""
        if not (examination := examination_of(self._detector, records, self.move)):
            return self.move
        rows = self._joined(examination.layout, examination.rows)
        if step := _step(examination.mixture, rows):
            gain = step.gain * self.move.gain
            self.move = Move(gain, step.gain * self.move.offset + step.offset, abs(gain))
            self._pooled = None
        return self.move

    def _joined(self, layout: Layout, rows: Rows) -> Rows:
        """Return a small batch together with the latest shots since the last step."""
        if self._pooled and self._pooled[0] == layout and rows.shots < _POOLED:
            pairs = zip(self._pooled[1], rows, strict=True)
            rows = Rows(*(np.concatenate(pair)[-_POOLED:] for pair in pairs))
        self._pooled = (layout, rows) if len(rows.values) == rows.shots else None
        return rows


def _step(mixture: Mixture, rows: Rows) -> Move | None:
    """Return a small move that the shots call for, or a larger one that they leave no doubt of."""
    finding = explain(mixture, rows, anywhere=False)
    found = harm(mixture, finding) if finding.best.free != NEITHER else None
    if found is None and not noise_of(finding).differs:
        return None
    if found is None or found.shape or found.noise or distance(mixture, finding.best.move) > _STEP:
        finding = explain(mixture, rows, anywhere=True)
        if finding.best.free == NEITHER or _doubt(mixture, finding):
            return None
    move = finding.best.move
    # A change beyond these limits is a fault, such as a lost tone, and not drift.
    return move if 0.5 < abs(move.gain) < 2 and 0.25 < move.noise < 4 else None

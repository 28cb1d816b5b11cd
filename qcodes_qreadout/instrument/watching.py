"""What a readout keeps from batch to batch: the drift it follows, and the warnings it has given."""

from collections.abc import Callable
from contextlib import suppress

from qcodes_qreadout._util.warnings import warn_of_mismatch
from qcodes_qreadout.detection.bank import Bank, detector_of, moved_by
from qcodes_qreadout.detection.checking.drift import Tracker
from qcodes_qreadout.detection.checking.mixture import Move
from qcodes_qreadout.records import Records

Report = Callable[[dict[str, str]], None]
"""`MismatchWarner.report`."""


class Follower:
    """Follows the drift of one bank."""

    def __init__(self, bank: Bank) -> None:
        self.bank, self._moved = bank, bank
        self._tracker = Tracker(detector_of(bank))

    @property
    def move(self) -> Move:
        """Where the signal has got to."""
        return self._tracker.move

    def follow(self, records: Records) -> Bank:
        """Take a batch in, and return the bank that decides it."""
        before = self.move
        with suppress(ValueError):  # Records that do not suit the bank raise when they are read.
            detector_of(self.bank).check_kind(records)
            self._tracker.update(records)
        if self.move != before:
            self._moved = moved_by(self.bank, self.move)
        return self._moved


class MismatchWarner:
    """Warns once of each cause of a mismatch, until a batch fits again."""

    def __init__(self, readout: str) -> None:
        self._readout, self._said = readout, set[str]()
        self._fits: list[bool] = []  # The verdict of each check of the latest batch.

    def next_batch(self) -> None:
        """Begin on another batch."""
        if self._fits and all(self._fits):
            self._said.clear()
        self._fits = []

    def report(self, mismatches: dict[str, str]) -> None:
        """Take in what a check of the latest batch has found: a message for each cause."""
        self._fits.append(not mismatches)
        for cause, message in mismatches.items():
            if cause not in self._said:
                self._said.add(cause)
                warn_of_mismatch(message, f"{self._readout}: ", f"{self._readout}.check_fit(False)")

"""Files decided in pieces of bounded size, in this process or on a worker."""

import math
from collections.abc import Generator, Sequence
from dataclasses import replace
from typing import NamedTuple

from qcodes_qreadout._util.warnings import warn
from qcodes_qreadout.detection.bank import Bank, decide_checked, detector_of
from qcodes_qreadout.detection.checking.verdict import Check, mismatch
from qcodes_qreadout.detection.decisions import Decisions
from qcodes_qreadout.files.errors import blaming
from qcodes_qreadout.files.options import Options
from qcodes_qreadout.files.reading import open_records, summary
from qcodes_qreadout.records import Records, TimeTags

PIECE_BYTES = 64 << 20  # The most that is read for one piece.
_RESULTS = 1 << 19  # The most shots times outcomes in one piece.


class Decided(NamedTuple):
    """Some shots' decisions, and their check if they do not fit the bank."""

    decisions: Decisions
    mismatch: Check | None


class Job(NamedTuple):
    """What is done to every file."""

    bank: Bank
    options: Options
    stop_error: float | None
    check_fit: bool = True

    def check(self, path: str, records: Records) -> None:
        """Raise unless a file's records suit the bank."""
        try:
            detector_of(self.bank).check(records, causal=self.stop_error is not None)
        except ValueError as error:
            raise ValueError(f"Cannot decide {path}: {error}") from None

    def pieces(self, records: Records) -> list[slice]:
        """Return the shots of each piece."""
        held = records.times if isinstance(records, TimeTags) else records.values
        fitting = math.floor(PIECE_BYTES * len(records) / max(1, held.nbytes))
        size = max(1, min(fitting, _RESULTS // len(self.bank.outcomes)))
        return [slice(k, min(k + size, len(records))) for k in range(0, len(records), size)]

    def decide(self, path: str, records: Records, shots: slice) -> Decided:
        """Read and decide one piece of checked records."""
        with blaming(path):
            if isinstance(records, TimeTags) or records.values.nbytes <= PIECE_BYTES * len(records):
                piece = records[shots]
            else:  # Even one shot is too large to hold.
                piece = replace(records, values=records.values.item(shots.start).as_rows())
        decisions = decide_checked(self.bank, piece, self.stop_error)
        return Decided(
            decisions, mismatch(detector_of(self.bank), piece) if self.check_fit else None
        )


class Piece(NamedTuple):
    """Some decisions, the index of their file, which share of it they are, and what it holds."""

    file: int
    decided: Decided
    share: float
    summary: str


def decide_here(job: Job, paths: Sequence[str]) -> Generator[Piece, None, None]:
    """Yield the decisions on every shot of every file, in order."""
    for index, path in enumerate(paths):
        found = open_records(path, job.options, warn)
        records, line = found.records, summary(path, found)
        job.check(path, records)
        for shots in job.pieces(records):
            decided = job.decide(path, records, shots)
            yield Piece(index, decided, (shots.stop - shots.start) / len(records), line)

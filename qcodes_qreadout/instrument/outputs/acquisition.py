"""A batch, as outputs get it from their source."""

from __future__ import annotations

from threading import RLock
from typing import NamedTuple, Protocol

from qcodes_qreadout.records import Records


class Acquisition(NamedTuple):
    """One batch, and a number that is higher than any earlier batch's in this process."""

    serial: int
    records: Records
    refusal: str | None = None  # Why nothing may be made of the batch.

    def check(self) -> None:
        """Raise if the batch is not what its source announced."""
        if self.refusal:
            raise ValueError(self.refusal)


class Source(Protocol):
    """What outputs need of a `RecordSource`."""

    last_acquisition: Acquisition | None
    acquisition_lock: RLock

    @property
    def full_name(self) -> str: ...

    def acquire(self) -> Records: ...

"""What a register asks of the model of its records."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from qcodes_qreadout._util import documents
from qcodes_qreadout._util.arrays import Array, Floats
from qcodes_qreadout.records import Sampled


class Scored(NamedTuple):
    """What some shots say of each qubit. All have the shape (shots, qubits)."""

    llr: Floats  # NaN for an invalid shot.
    level: Array  # The signal less the neighbours': about 0 in state 0, and 1 in state 1.
    variance: Array  # That the model expects of the level, up to a factor for each qubit and state.


class Model(Protocol):
    """`Tones` or `Sites`."""

    kind: ClassVar[str]
    """Its name in a register's file."""

    suspects: ClassVar[str]
    """What a user should look at if the shots no longer fit."""

    @property
    def shots_at_once(self) -> int:
        """How many shots `score` should be given."""

    @property
    def dt(self) -> float:
        """The time between samples or frames, in s."""

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one shot."""

    def places(self) -> list[str]:
        """Say where each qubit is."""

    def crosstalk(self) -> Floats:
        """Return at [i, j] how much of a change of qubit j shows at qubit i, over i's own."""

    def obstacle(self, records: object) -> str | None:
        """Name the kind of records that is needed, unless these are of it."""

    def score(self, records: Sampled) -> Scored:
        """Score some shots."""

    def to_json(self) -> dict[str, Any]:
        """Return the model as plain data."""


def checked_array(given: Any, name: str, shape: Sequence[int | None], kind: type = float) -> Array:
    """Return a read-only array of finite numbers. `None` in `shape` stands for any length."""
    try:
        values = np.array(given)
    except (ValueError, OverflowError):
        values = np.array(None)
    fits = values.ndim == len(shape) and all(
        wanted in (None, size) for wanted, size in zip(shape, values.shape, strict=True)
    )
    kinds = {int: "iu", float: "iuf"}[kind]
    if not fits or values.dtype.kind not in kinds or not np.isfinite(values).all():
        sizes = " x ".join("any" if size is None else str(size) for size in shape)
        raise ValueError(f"{name} must hold {sizes} finite {kind.__name__}s, got {given!r:.80}.")
    values = values.astype(kind)
    values.setflags(write=False)
    return values


def fields_of(kind: Any, entry: Any, what: str) -> dict[str, Any]:
    """Return the arguments of the dataclass `kind` from what `documents.plain` gave."""
    return documents.fields(entry, what, " ".join(part.name for part in dataclasses.fields(kind)))

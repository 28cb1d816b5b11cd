"""Several qubits in one record, and the decision on each."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from threadpoolctl import ThreadpoolController

from qcodes_qreadout._util import checks, documents
from qcodes_qreadout._util.arrays import Floats, Integers
from qcodes_qreadout._util.threads import run_all
from qcodes_qreadout._util.warnings import warn_of_invalid, warn_of_mismatch
from qcodes_qreadout.detection import storage
from qcodes_qreadout.detection.register.levels import SUMS, Levels, moments
from qcodes_qreadout.detection.register.model import Model, fields_of
from qcodes_qreadout.detection.register.sites import Sites
from qcodes_qreadout.detection.register.tones import Tones
from qcodes_qreadout.records import Records, Sampled, TimeTags
from qcodes_qreadout.records.timing import same_dt

FORMAT = "qcodes-qreadout register"
VERSION = 1
_MODELS: dict[str, type[Tones | Sites]] = {Tones.kind: Tones, Sites.kind: Sites}
_libraries = cache(ThreadpoolController)  # Finding the loaded libraries is slow.


@dataclass(frozen=True, eq=False, repr=False)
class Register:
    """Decides each of several qubits in every shot. `calibrate_register` makes one.

    A qubit's LLR takes each of the others to be 0 or 1 with equal chances. A shot that holds a NaN
    or an infinity is invalid: all its qubits get decision -1 and a NaN LLR.
    """

    names: tuple[str, ...]
    """The qubits' names, in the order of every result."""
    _model: Model
    _levels: Levels

    def __post_init__(self) -> None:
        vars(self).update(names=checked_names(self.names, len(self._model.places())))
        if len(self._levels.errors) != len(self):
            raise ValueError(f"The levels are not those of {len(self)} qubits.")

    def __len__(self) -> int:
        return len(self.names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Register) and self._document == other._document

    def __hash__(self) -> int:
        return hash(self.names)

    def __reduce__(self) -> tuple[Any, ...]:
        return from_document, (self._document,)

    def __repr__(self) -> str:
        places = map("{} at {}".format, self.names, self._model.places())
        return f"<Register of {listed(list(places))}>"

    def decide(self, records: Records, *, check: bool = True) -> xr.Dataset:
        """Decide each qubit in each shot.

        Args:
            records: Raw records, of the kind and the shape that were calibrated.
            check: Whether to issue a `MismatchWarning` if they no longer fit.

        Returns:
            A Dataset. Over `shot` and `qubit` it has `decision` (0 or 1), `llr` (of 1 against 0)
            and `confidence` (the decision's posterior); and over `shot`, `valid`.
        """
        decided = decide_batch(self, records)
        for message in mismatches(self, decided).values() if check else ():
            warn_of_mismatch(message)
        return decided.dataset(self.names)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the register as versioned JSON. The file appears whole or not at all."""
        cure = "Bin the pixels, or split the array."
        storage.write_document(path, self._document, "register", cure)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Register":
        """Read a register that `save` wrote."""
        try:
            return from_document(storage.read_document(path, "register"))
        except ValueError as error:
            raise ValueError(f"Cannot load a register from {path}: {error}") from None

    @property
    def _document(self) -> dict[str, Any]:
        model = {self._model.kind: self._model.to_json(), "levels": documents.plain(self._levels)}
        return {"format": FORMAT, "version": VERSION, "names": list(self.names), **model}


class Decided(NamedTuple):
    """One batch: the LLRs, shape (shots, qubits), and the `moments` of its levels."""

    llr: Floats
    sums: Floats

    def decision(self) -> Integers:
        """Return 0 or 1, or -1 in an invalid shot."""
        return np.where(np.isnan(self.llr), -1, self.llr > 0).astype(np.int64)

    def confidence(self) -> Floats:
        """Return each decision's posterior."""
        return np.asarray(1 / (1 + np.exp(-np.abs(self.llr))))

    def dataset(self, names: Sequence[str]) -> xr.Dataset:
        """Return what `Register.decide` does."""
        both = "shot", "qubit"
        variables = {
            "decision": (both, self.decision()),
            "llr": (both, self.llr.copy()),
            "confidence": (both, self.confidence()),
            "valid": ("shot", ~np.isnan(self.llr[:, 0])),
        }
        return xr.Dataset(variables, {"qubit": list(names)})


def decide_batch(register: Register, records: Records) -> Decided:
    """Check the records, decide them in groups of bounded size, and warn of invalid shots."""
    model, sampled = register._model, _checked(register, records)
    size = model.shots_at_once
    groups = [slice(first, first + size) for first in range(0, len(records), size)]
    llr = np.empty((len(records), len(register)))
    sums = np.zeros((len(groups), *SUMS, len(register)))

    def work(number: int) -> None:
        scored = model.score(sampled[groups[number]])
        scored.llr[np.isnan(scored.llr).any(axis=1)] = np.nan
        llr[groups[number]], sums[number] = scored.llr, moments(scored)

    with _libraries().limit(limits=1, user_api="blas"):  # Its threads would fight with ours.
        run_all(work, range(len(groups)))
    warn_of_invalid(~np.isnan(llr[:, 0]))
    return Decided(llr, sums.sum(axis=0))


def _checked(register: Register, records: Records) -> Sampled:
    model, qubits = register._model, listed(register.names)
    if (needed := model.obstacle(records)) or isinstance(records, TimeTags):
        raise ValueError(
            f"The register of {qubits} needs {needed}, got {records!r:.80}. Pass those."
        )
    if len(records) and (shape := tuple(records.values.shape[1:])) != model.shape:
        raise ValueError(
            f"The register of {qubits} was calibrated on shots of shape {model.shape}, but these"
            f" have {shape}. Record with the same length, region and binning, or calibrate again."
        )
    if not same_dt(records.dt, model.dt):
        raise ValueError(
            f"The register of {qubits} was calibrated with dt={model.dt} s, but the records have"
            f" dt={records.dt} s. Record at that rate, or calibrate again."
        )
    return records


def mismatches(register: Register, decided: Decided) -> dict[str, str]:
    """Return a message for each way in which a batch differs from the calibration, by cause."""
    return {
        cause: "These shots do not fit the register, so its decisions and LLRs cannot be trusted."
        f" The signal has {cause} for "
        + listed([f"{register.names[qubit]} ({text})" for qubit, text in qubits.items()])
        + f". Check {register._model.suspects}, or calibrate again."
        for cause, qubits in register._levels.causes(decided.sums).items()
    }


def listed(items: Sequence[str]) -> str:
    """Return the first few of some items, for a message."""
    if len(items) > 6:
        return f"{', '.join(items[:5])} and {len(items) - 5} more"
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def checked_names(names: Any, qubits: int) -> tuple[str, ...]:
    """Return a different name for each qubit."""
    given = checks.as_list(names, "names")
    if not all(isinstance(name, str) and name for name in given):
        raise ValueError(f"names must be text, such as 'q0', got {names!r:.80}.")
    if not len(set(given)) == len(given) == qubits > 0:
        raise ValueError(
            f"names needs a different name for each of {qubits} qubits, got {names!r:.80}."
        )
    return tuple(map(str, given))


def as_register(register: Register | str | os.PathLike[str]) -> Register:
    """Return a register, which is loaded if it is given as a path."""
    if isinstance(register, str | os.PathLike):
        return Register.load(register)
    if not isinstance(register, Register):
        raise ValueError(
            f"Expected a Register or its path, got {type(register).__name__}. Use"
            " calibrate_register(...).register."
        )
    return register


def to_document(register: Register) -> dict[str, Any]:
    """Return what `Register.save` writes, as plain data."""
    return register._document


def from_document(document: Any) -> Register:
    """Return the register that `to_document` described."""
    storage.check_format(document, FORMAT, VERSION, "Register")
    kind = next((kind for kind in _MODELS if kind in document), Sites.kind)
    given = documents.fields(document, "the register", f"format version names {kind} levels")
    levels = Levels(**fields_of(Levels, given["levels"], "the levels"))
    return Register(given["names"], _MODELS[kind].from_json(given[kind]), levels)

"""Qubits whose tones share one line.

All tones are mixed down at once, into a few steps each. A linear filter takes a first look at
every qubit. What the others are then expected to add to a tone is subtracted, and the tone's own
bank decides.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np

from qcodes_qreadout._util import checks, documents
from qcodes_qreadout._util.arrays import Array, Floats
from qcodes_qreadout.detection.bank import (
    Bank,
    detector_of,
    from_document,
    to_document,
)
from qcodes_qreadout.detection.register.crosstalk import Crosstalk
from qcodes_qreadout.detection.register.model import Scored, checked_array, fields_of
from qcodes_qreadout.filtering.feeds import units
from qcodes_qreadout.filtering.filter import Likelihoods
from qcodes_qreadout.records import Sampled, Traces

_IN_CACHE = 1 << 19  # Samples that are converted and mixed at once.
_MIXED_AT_ONCE = 1 << 20  # Numbers that are held after the mixer,
_FEWEST_SHOTS = 1024  # but of so many shots at least, since each call of a bank has an overhead.


@dataclass(frozen=True, eq=False)
class Mixer:
    """Mixes traces of `samples` samples down at each frequency, and averages `step` at a time.

    `dt` is in s and the frequencies in Hz. `iq` says whether the raw traces are complex.
    """

    dt: float
    samples: int
    iq: bool
    step: int
    frequencies: Floats

    def __post_init__(self) -> None:
        vars(self).update(
            dt=checks.seconds(self.dt, "dt"),
            step=checks.whole(self.step, "step", 1),
            samples=checks.whole(self.samples, "samples", 1),
            frequencies=checked_array(self.frequencies, "frequencies", [None]),
        )
        if not isinstance(self.iq, bool) or not 1 <= self.steps <= 4096:
            raise ValueError("A mixer needs iq as true or false, and 1 to 4,096 steps in a shot.")

    @property
    def steps(self) -> int:
        """How many steps a shot has."""
        return self.samples // self.step

    @cached_property
    def _weights(self) -> Array:
        """Shape (steps, real numbers in a step, real numbers of all tones)."""
        times = self.dt * np.arange(self.steps * self.step).reshape(self.steps, self.step, 1, 1)
        waves = np.exp(-2j * np.pi * self.frequencies * times) / self.step
        waves = waves * np.array([[1], [1j]] if self.iq else [[2]])  # As in a `FrontEnd`.
        return np.asarray(waves.astype(np.complex64).view(np.float32)).reshape(
            self.steps, -1, 2 * len(self.frequencies)
        )

    def as_traces(self, tone: Array) -> Traces:
        """Return one mixed-down tone, complex and of shape (shots, steps), as records."""
        return Traces(tone, self.dt * self.step)

    def __call__(self, records: Sampled) -> Array:
        """Return the tones as pairs of I and Q, shape (shots, steps, 2 * tones)."""
        scale, offset = units(records)
        weights, kind = self._weights * scale, np.complex64 if self.iq else np.float32
        tones = np.empty((len(records), *weights.shape[::2]), np.float32)
        rows = max(16, _IN_CACHE // self.samples)
        with np.errstate(invalid="ignore", over="ignore"):
            for first in range(0, len(records), rows):
                values = records.values[first : first + rows, : self.steps * self.step]
                values = np.ascontiguousarray(values, kind).view(np.float32)
                steps = values.reshape(len(values), self.steps, -1).swapaxes(0, 1)
                np.matmul(steps, weights, out=tones[first : first + rows].swapaxes(0, 1))
        if offset:
            tones += np.full(self.step, offset, kind).view(np.float32) @ self._weights
        return tones


@dataclass(frozen=True, eq=False)
class Tones:
    """The mixer, the crosstalk, and for each qubit a bank for what those two leave of its tone."""

    kind: ClassVar[str] = "tones"
    suspects: ClassVar[str] = "the tones' phase, power and frequency, and the amplifiers"

    mixer: Mixer
    others: Crosstalk
    banks: tuple[Bank, ...]

    def __post_init__(self) -> None:
        qubits, steps = len(self.mixer.frequencies), self.mixer.steps
        if len(self.banks) != qubits or self.others.middle.shape != (steps, 2 * qubits):
            raise ValueError(
                f"The banks and the crosstalk must be for {qubits} tones of {steps} steps."
            )
        for bank in self.banks:
            if len(bank.outcomes) != 2:
                raise ValueError(f"A qubit's bank needs two outcomes, got {bank.outcomes}.")
            detector_of(bank).check(self.mixer.as_traces(np.zeros((1, steps), complex)))

    @classmethod
    def from_json(cls, entry: Any) -> Self:
        """Return the model that `to_json` described."""
        given = fields_of(cls, entry, "the tones")
        return cls(
            Mixer(**fields_of(Mixer, given["mixer"], "the mixer")),
            Crosstalk(**fields_of(Crosstalk, given["others"], "the crosstalk")),
            tuple(map(from_document, documents.items(given["banks"], "banks"))),
        )

    def to_json(self) -> dict[str, Any]:
        banks = [to_document(bank) for bank in self.banks]
        return {
            "mixer": documents.plain(self.mixer),
            "others": documents.plain(self.others),
            "banks": banks,
        }

    @property
    def dt(self) -> float:
        return self.mixer.dt

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.mixer.samples,)

    @property
    def shots_at_once(self) -> int:
        return max(_FEWEST_SHOTS, _MIXED_AT_ONCE // self.others.middle.size)

    def places(self) -> list[str]:
        return [megahertz(frequency) for frequency in self.mixer.frequencies]

    def crosstalk(self) -> Floats:
        return np.asarray(np.abs(self.others.gains.view(complex)).T)

    def obstacle(self, records: object) -> str | None:
        if isinstance(records, Traces) and (records.values.dtype.kind == "c") == self.mixer.iq:
            return None
        return "complex Traces, I + 1j * Q" if self.mixer.iq else "real Traces"

    def score(self, records: Sampled) -> Scored:
        with np.errstate(invalid="ignore", over="ignore"):
            tones, left = self.others.removed(self.mixer(records))
        llr = np.empty((len(self.banks), len(records)))
        for bank, tone, own in zip(self.banks, tones, llr, strict=True):
            _fill_llr(bank, self.mixer.as_traces(tone), own)
        return Scored(llr.T, left + 0.5, np.ones(left.shape))


def _fill_llr(bank: Bank, records: Traces, llr: Floats) -> None:
    detector = detector_of(bank)

    def deliver(shots: slice, found: Likelihoods) -> None:
        logs = detector.pooling.by_outcome(found.logs)
        with np.errstate(invalid="ignore"):
            llr[shots] = logs[:, 1] - logs[:, 0]

    detector.score(records, deliver)


def megahertz(frequency: float) -> str:
    """Return a frequency in Hz as text."""
    return f"{frequency / 1e6:.5g} MHz"

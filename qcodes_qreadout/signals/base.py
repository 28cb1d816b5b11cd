"""The interface of a kind of signal. `docs/architecture.md` says how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from qcodes_qreadout._util import documents
from qcodes_qreadout._util.arrays import Array, Floats, Integers
from qcodes_qreadout._util.checks import as_list
from qcodes_qreadout._util.curve import Curve, Level, averages
from qcodes_qreadout.kernels.matrices.steps import Branch, Wiring, at_pairs
from qcodes_qreadout.records import Records, TimeTags, Traces
from qcodes_qreadout.records.front_end import FrontEnd, window_samples
from qcodes_qreadout.signals.arrivals import Arrivals
from qcodes_qreadout.signals.laws import Hidden, Law, Span
from qcodes_qreadout.signals.stays import Stays

MAX_STATES = 64


class Jumps(Protocol):
    """What a signal may ask about the hidden state's jumps. Times are in s."""

    def allowed(self) -> list[tuple[int, int]]:
        """Return each (from, to) whose rate is ever above zero."""

    def pairs(self) -> list[tuple[int, int]]:
        """Return every (from, to) that any number of jumps, or none, can lead between."""

    def generators(self, edges: Floats) -> Floats:
        """Return the mean rates between the edges in 1/s, shape (stretches, from, to)."""

    def log_transitions(self, edges: Floats, time: float) -> Floats:
        """Return the log of the transition matrices over `time`, at each stretch's rates."""

    def log_steps(self, span: Span) -> Floats:
        """Return those that lead to each sample's middle, from the one before or from time zero."""

    def draw(self, state: Integers, duration: float, rng: np.random.Generator) -> Stays:
        """Draw a path from each of these first states."""


class Drawn(NamedTuple):
    """Simulated shots."""

    values: Array  # (shots, samples)
    states_at: Callable[[float], Integers]  # Each shot's state at a time in s.


class Signal(ABC):
    """What each hidden state sends to the detector. A kind of signal is a frozen dataclass.

    Nothing outside `signals` asks which kind it has.
    """

    kind: ClassVar[str]
    """Its name in a bank's file."""

    @property
    @abstractmethod
    def record_types(self) -> tuple[type[Records], ...]:
        """The records that it describes."""

    @property
    @abstractmethod
    def means(self) -> tuple[Level, ...]:
        """Each state's mean signal, or its intensity in 1/s."""

    @abstractmethod
    def of_states(self, states: Sequence[int]) -> Self:
        """Return the signal whose states look as these do."""

    @abstractmethod
    def draw(
        self, jumps: Jumps, first: Integers, span: Span, rng: np.random.Generator, as_filtered: bool
    ) -> Drawn:
        """Draw a shot from each first state. `as_filtered` follows `law` where it simplifies."""

    def log_density(self, signal: Array, span: Span) -> Floats:
        """Return the log density of samples, shape (shots, samples), in each state: a last axis.

        A kind needs either this or `law`.
        """
        raise NotImplementedError

    def law(self, jumps: Jumps, span: Span) -> Law:
        """Return the model of some samples, for densities that depend on more than one state."""

        def log_densities(signal: Array, node: int, rows: Integers) -> Floats:
            first = span.first + int(rows[0])
            return self.log_density(signal, span._replace(first=first, last=first + len(rows)))

        pairs, means = jumps.pairs(), averages(self.means, span.edges)[np.newaxis]
        wiring = Wiring(self.states, tuple(Branch(i, j, j) for i, j in pairs))
        chances = at_pairs(jumps.log_steps(span), pairs)[np.newaxis]
        return Law(span, Hidden.plain(self.states), means, wiring, chances, log_densities)

    def to_json(self) -> dict[str, Any]:
        """Return the signal as plain data. The paper's two do not name their kind."""
        named = {} if self.kind in ("Gaussian", "Poisson") else {"kind": self.kind}
        return named | documents.plain_fields(self)

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> Self:
        """Return the signal that `to_json` described, less its `kind`."""
        return cls(**documents.arguments(cls, entry, f"a {cls.kind} signal"))

    @property
    def states(self) -> int:
        """How many states there are."""
        return len(self.means)

    @property
    def iq(self) -> bool:
        """Whether the signal has two quadratures."""
        return any(np.iscomplexobj(m.values if isinstance(m, Curve) else m) for m in self.means)

    @property
    def dt(self) -> float | None:
        """The only sample time that the signal holds for, in s after the front end, if any."""
        return None

    @property
    def lead(self) -> int:
        """For how many samples a change in the model, or the start of a shot, affects the law."""
        return 1

    def models(self) -> list[str]:
        """Return the names, as `calibrate` takes them, of what it has beyond the plain model."""
        return []

    def curves(self) -> list[Curve]:
        """Return everything that varies in time."""
        return [mean for mean in self.means if isinstance(mean, Curve)]

    def arrivals(self) -> Arrivals:
        """Return the model of time tags, for a kind that describes them."""
        raise self._sampled()

    def draw_tags(
        self, stays: Stays, shots: int, duration: float, rng: np.random.Generator
    ) -> TimeTags:
        """Draw arrival times along these stays, for a kind that describes them."""
        raise self._sampled()

    def _sampled(self) -> ValueError:
        return ValueError(f"A {self.kind} signal is sampled. Give the sample time as dt, in s.")

    def draw_raw(
        self,
        draw: Callable[["Signal", Span], Array],
        front_end: FrontEnd,
        raw: Span,
        rng: np.random.Generator,
    ) -> Array:
        """Return the raw samples that the front end turns into what `draw` gives.

        Before the window the record is zero.
        """
        start = window_samples(front_end, raw.dt, raw.last).start
        hold = front_end.decimate if self.dt else 1
        values = draw(self, raw._replace(last=-((start - raw.last) // hold), dt=raw.dt * hold))
        held = np.repeat(values, hold, axis=1)
        if Traces not in self.record_types:  # Counts are summed, so share them out.
            held = (held + np.arange(held.shape[1]) % hold) // hold
        return np.pad(held[:, : raw.last - start], ((0, 0), (start, 0)))

    def with_baseline(self, time: float, iq: bool) -> "Signal":
        """Return the signal once a baseline of `time` s is subtracted: itself, if it knows."""
        return self

    def moved(self, gain: complex, offset: complex, noise: float) -> Self:
        """Return the signal whose means are `gain * means + offset`.

        The noise of voltages turns with the gain's phase, and becomes `noise` times as large. With
        `noise=abs(gain)`, the result describes `gain * records + offset` exactly. Photons ignore
        `noise`; their offset is in 1/s, and no intensity falls below zero.
        """
        raise ValueError(f"A {self.kind} signal cannot be moved by a gain. Calibrate again.")

    def halfway(self, other: "Signal", duration: float) -> "Signal | None":
        """Return a signal that is hard to tell from this one-state signal and from another."""
        return None

    def paper_obstacle(self, method: str, jumps: bool) -> str | None:
        """Return what keeps one of the paper's formulas from covering this signal, and the cure."""
        return f"a {self.kind} signal. Use method='auto'"

    def paper_terms(
        self, signal: Array, span: Span, node: int
    ) -> tuple[Array, Callable[[Array], Floats]]:
        """Return each state's mean, shape (samples, states), and the samples' log density.

        That takes means of shape (..., samples, n), and has shape (shots, samples, n).
        """
        raise NotImplementedError


def as_signal(signal: Any) -> Signal:
    """Return `signal`, and refuse anything that is not one."""
    if not isinstance(signal, Signal):
        raise ValueError(f"signal must be a Gaussian or a Poisson, got {signal!r:.80}.")
    return signal


def one_for_each_state(values: Any, name: str) -> list[Any]:
    """Return the items of a list that has a possible number of states."""
    items = as_list(values, f"{name}, with one value for each state,")
    if not 1 <= len(items) <= MAX_STATES:
        raise ValueError(
            f"{name} must hold one value for each of 1 to {MAX_STATES} states, got {len(items)}."
            " A value that varies in time is a Curve."
        )
    return items

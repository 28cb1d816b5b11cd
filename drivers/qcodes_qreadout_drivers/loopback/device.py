"""What every stand-in shares: the experiment behind it, its triggers and its faults."""

import threading
from collections import deque
from typing import Any, ClassVar, Self, cast

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout import Bank, Records, Simulator, TimeTags, Traces
from qcodes_qreadout_drivers.common.parameters import ExcitedProbability


class Device:
    """A device that takes one simulated shot for each trigger while it is ready for them.

    Args:
        bank: The truth: a `Bank`, or its path. At first, outcomes are drawn by their priors.
        seed: One seed gives one sequence of shots.
        free_running: Whether triggers come all the time. If not, only `trigger` sends them.
    """

    faults: ClassVar[tuple[str, ...]] = ("no trigger", "too few triggers", "device error")
    """What `misbehave` takes."""
    _input: ClassVar[type[Traces | TimeTags]]
    """What arrives at its inputs."""

    def __init__(
        self, bank: Bank | str, *, seed: int | None = None, free_running: bool = True
    ) -> None:
        self._rng, self._free_running = np.random.default_rng(seed), free_running
        self._qubit = Simulator(bank, self._input, self._rng)
        self.running = False
        """Whether it is armed."""
        self.played: deque[Records] = deque(maxlen=100)
        """The latest shots as the device measured them: one entry for each burst of triggers."""
        self.excited_probability = ExcitedProbability(self._qubit)
        """The share of the second outcome. Setting it gives all other shots to the first."""
        self._lock = threading.RLock()
        self._next_fault: str | None = None
        self._fault: str | None = None
        self._ready = False  # Whether it accepts triggers, which may be later than it is armed.
        self._room = self._taken = 0  # The shots that this run holds, and those that it has.

    def prepare(self, outcome: str) -> None:
        """Draw every shot from this outcome, until told otherwise."""
        self.excited_probability.prepare(outcome)

    def trigger(self, count: int | None = None) -> None:
        """Send `count` triggers, by default all that the run lacks. It misses them unless ready."""
        with self._lock:
            limits = {"no trigger": 0, "too few triggers": self._room // 2}
            left = limits.get(self._fault or "", self._room) - self._taken
            shots = left if count is None else min(count, left)
            if self.running and self._ready and shots > 0:
                self.played.append(self._measure(shots))
                self._taken += shots
                if self._taken == self._room:
                    self._finish()

    def misbehave(self, fault: str) -> None:
        """Have one of `faults` strike in the next run."""
        if fault not in self.faults:
            raise ValueError(f"{type(self).__name__} has the faults {self.faults}, not {fault!r}.")
        self._next_fault = fault

    def close(self) -> None:
        """Switch the device off."""
        self.running = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _measure(self, shots: int) -> Records:
        """Put `shots` new shots in the device's memory, and return them."""
        raise NotImplementedError

    def _finish(self) -> None:
        self.running = False

    def _start(self, shots: int, ready: bool = True) -> None:
        """Begin a run with room for `shots`. A fault that was asked for belongs to this run."""
        self.running, self._ready, self._room, self._taken = True, False, shots, 0
        self._fault, self._next_fault = self._next_fault, None
        if ready:
            self._become_ready()

    def _become_ready(self) -> None:
        self._ready = True
        if self._free_running and self._fault != "dropped connection":
            self.trigger()

    def _strikes(self, fault: str) -> bool:
        """Return whether `fault` is due, which it is only once."""
        due = self._fault == fault
        self._fault = None if due else self._fault
        return due

    def _volts(self, shots: int, samples: int, dt: float) -> NDArray[Any]:
        """Return two inputs, I and Q, shape (2, shots, samples). Clipping hits three shots."""
        signal = cast(Traces, self._qubit.draw(shots, samples * dt, dt)).values
        volts = np.stack([signal.real, signal.imag])
        if self._strikes("clipping"):
            volts[0, :2, -2:], volts[0, -1, 0] = 1e9, -1e9
        return volts

    def _total(self, shots: int, delay: float, width: float) -> NDArray[np.int64]:
        """Return the photons in a gate of `width` s, `delay` s after each trigger: (shots,)."""
        tags = cast(TimeTags, self._qubit.draw(shots, delay + width))
        passed = np.concatenate([[0], np.cumsum(tags.times >= delay)])
        return np.diff(passed[tags.offsets])

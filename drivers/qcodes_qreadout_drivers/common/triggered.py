"""What every triggered device shares: runs, waiting, and what follows a fault."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from typing import Any

from qcodes.instrument import VisaInstrument
from qcodes.parameters import Parameter
from qcodes.validators import Numbers

from qcodes_qreadout import Records, RecordSource
from qcodes_qreadout_drivers.common.parameters import add_count, add_setting

OnArmed = Callable[[], object] | None


class TriggeredSource(RecordSource):
    """A device that is armed, takes one shot for each trigger, and is then read.

    A driver overrides `take_shots` and `halt`. After any fault the device is halted. Times
    count from a record's first sample, and a parameter `start_time` says how long after the
    trigger that is, in s.

    Args:
        name: The instrument's name.
        shots: Shots in a batch.
        on_armed: Called in each run, once the device is ready for triggers.
        kwargs: `timeout`, the longest wait in s for the next trigger, and those of `Instrument`.
    """

    timeout: Parameter[Any, Any]

    def __init__(
        self, name: str, *args: Any, shots: int = 1000, on_armed: OnArmed = None, **kwargs: Any
    ) -> None:
        self.on_armed = on_armed
        self._users_error: BaseException | None = None
        timeout = None if isinstance(self, VisaInstrument) else kwargs.pop("timeout", 5.0)
        super().__init__(name, *args, **kwargs)
        if "timeout" not in self.parameters:
            self.timeout = add_setting(self, "timeout", "Timeout", "s", timeout, Numbers(1e-3, 1e6))
        self.run_shots = 0
        """How many triggers the device is waiting for. Read it in `on_armed`."""
        self.shots = add_count(self, "shots", "Shots", shots)
        """Shots in a batch. More than the device holds are taken in several runs."""

    @property
    def on_armed(self) -> OnArmed:
        """Called without arguments in each run, once the device is ready for triggers."""
        return self._on_armed

    @on_armed.setter
    def on_armed(self, callback: OnArmed) -> None:
        if callback is not None and not callable(callback):
            raise ValueError(
                f"on_armed must be a function or None, got {callback!r:.80}. Pass awg.start, not"
                " awg.start()."
            )
        self._on_armed = callback

    def take_batch(self) -> Records:
        self._users_error = None
        try:
            return self.take_shots(self.shots())
        except BaseException as error:
            try:
                self._recover()
            except Exception as second:
                error.add_note(f"{self.name} could not be stopped afterwards: {second}")
            if isinstance(error, KeyboardInterrupt):
                raise KeyboardInterrupt(
                    f"{self.name} was interrupted by Ctrl-C. The batch is discarded."
                ) from error
            named = str(error).startswith((f"{self.name} ", f"{self.name}:"))
            unexpected = isinstance(error, Exception) and not isinstance(error, ImportError)
            if named or error is self._users_error or not unexpected:
                raise
            raise RuntimeError(f"{self.name} failed: {type(error).__name__}: {error}") from error

    def take_shots(self, shots: int) -> Records:
        """Return exactly `shots` new shots, and leave the device stopped. Users call `acquire`."""
        raise NotImplementedError

    def halt(self) -> None:
        """End any acquisition, and return once the device has done so."""
        raise NotImplementedError

    def _recover(self) -> None:
        self.halt()

    def report_armed(self, shots: int) -> None:
        """Call `on_armed`: the device is now waiting for `shots` triggers."""
        self.run_shots = shots
        try:
            if self._on_armed:
                self._on_armed()
        except Exception as error:
            self._users_error = error
            raise

    def _wait_until(self, ready: Callable[[], bool], what: str) -> None:
        """Poll `ready` for at most `timeout`. `what` completes "did not ... within"."""
        deadline = time.monotonic() + self._patience()
        for now in polls():
            if ready():
                return
            if now > deadline:
                raise TimeoutError(
                    f"{self.name} did not {what} within {self._patience():g} s. Check its"
                    " settings, or raise timeout."
                )

    def wait_for_shots(self, done: Callable[[], bool], taken: Callable[[], int]) -> None:
        """Poll `done` for as long as `taken`, the run's shots so far, rises every `timeout`."""
        patience, count = self._patience(), 0
        changed = asked = time.monotonic()
        for now in polls():
            if done():
                return
            if now - asked >= min(patience / 8, 0.25):  # Asking may be slow, so it is done seldom.
                asked, before, count = now, count, taken()
                if count != before:
                    changed = time.monotonic()
                elif now - changed > patience:
                    raise self._too_few_triggers(count)

    def _too_few_triggers(self, taken: int) -> TimeoutError:
        cause = "too few triggers" if taken else "no trigger"
        return TimeoutError(
            f"{self.name} timed out with {cause}: it has {taken} of {self.run_shots} shots, and"
            f" none came for {self._patience():g} s. Check the trigger's cable and level, start"
            " the sequence in on_armed, or raise timeout."
        )

    def _patience(self) -> float:
        """Return `timeout` in s, without asking a session that may be broken."""
        timeout = self.timeout.get_latest()
        return math.inf if timeout is None else float(timeout)


def polls() -> Iterator[float]:
    """Yield the time for ever: at once, then after pauses that grow from 0.5 to 20 ms."""
    pause = 5e-4
    while True:
        yield time.monotonic()
        time.sleep(pause)
        pause = min(1.3 * pause, 0.02)

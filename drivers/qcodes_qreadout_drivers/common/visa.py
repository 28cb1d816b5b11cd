"""Triggered devices that are reached through VISA and report their errors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from qcodes.instrument import Instrument, VisaInstrument

from qcodes_qreadout_drivers.common.link import Link
from qcodes_qreadout_drivers.common.triggered import TriggeredSource

_LONGEST_QUEUE = 100  # Errors that are read at most, in case the queue never empties.


class VisaSource(TriggeredSource, VisaInstrument):
    """`timeout` bounds the wait for a reply, and the wait for the next trigger.

    A driver overrides `take_shots` and `halt`, and `read_errors` unless the device has SCPI's
    error queue. The device must answer `*IDN?`: after a fault, that reply proves the link sound.

    Args:
        name: The instrument's name.
        address: A VISA address. Leave it out to pass a session that is open, as `resource`.
        kwargs: Those of `TriggeredSource` and of QCoDeS's `VisaInstrument`.
    """

    default_terminator = "\n"
    _takes_device_clear = True

    def __init__(self, name: str, address: str | None = None, **kwargs: Any) -> None:
        self._own_link: Link | None = None
        self._held_errors: list[str] = []  # Read before a command that may fail; not yet raised.
        # QCoDeS's own clear fails on USB with PyVISA-py, and never ends on a closed socket.
        self._clears = kwargs.pop("device_clear", self._takes_device_clear)
        try:
            super().__init__(name, address, device_clear=False, **kwargs)
        except BaseException:
            self.close()
            raise
        # The session keeps the timeout, so using that is a command like any other.
        self.timeout.get = self._reconnecting(self.timeout.get)
        self.timeout.set = self._reconnecting(self.timeout.set)

    def snapshot_base(self, *args: Any, **kwargs: Any) -> dict[Any, Any]:
        """Leave out what only a session can tell while there is none, so that a station works."""
        if self._own_link and not self._own_link.connected:
            return Instrument.snapshot_base(self, *args, **kwargs)
        return super().snapshot_base(*args, **kwargs)

    def write_raw(self, cmd: str) -> None:
        self.visa_log.debug("Writing: %s", cmd)
        self._link.write(cmd)

    def ask_raw(self, cmd: str) -> str:
        reply = self._link.ask(cmd)
        self.visa_log.debug("Asked: %s, reply: %s", cmd, reply)
        return reply

    def read_block(self, size: int, *other_sizes: int) -> bytearray:
        """Return the payload of an IEEE 488.2 block, which must have one of these byte counts."""
        return self._link.read_block(size, *other_sizes)

    @property
    def _link(self) -> Link:
        link = self._own_link
        if link is None or link.handle is not self.visa_handle:
            link = Link(self.name, self.visa_handle, self._proof, self._clears)
            link.clear()
            self._greet(link)
            self._own_link = link
        return link

    def _reconnecting(self, action: Callable[..., Any]) -> Callable[..., Any]:
        def with_a_session(*args: Any, **kwargs: Any) -> Any:
            if self._own_link and not self._own_link.connected:
                self._link.resynchronise()
            return action(*args, **kwargs)

        return with_a_session

    def _greet(self, link: Link) -> None:
        """Learn, on a new link, what `_proof` needs."""
        self._identity = link.ask("*IDN?")

    def _proof(self) -> tuple[str, list[str]]:
        """Return a query, and the lines that its reply is known to end with."""
        return "*IDN?", [self._identity]

    @contextmanager
    def _connecting(self) -> Iterator[None]:
        """Enclose the rest of a constructor, so that its failure frees the connection."""
        try:
            yield
        except BaseException:
            self.close()
            raise
        self.connect_message()

    def _recover(self) -> None:
        self._link.resynchronise()  # The fault may have come between a query and its reply.
        self.halt()
        self._forget_errors()

    def read_errors(self) -> list[str]:
        """Empty the device's error queue, and return what it held."""
        errors: list[str] = []
        while len(errors) < _LONGEST_QUEUE:
            reply = self.ask_raw(":SYSTem:ERRor?")
            if self._parse("its error queue", reply.split(",")[0]) == 0:
                break
            errors.append(reply)
        return errors

    def _take_errors(self) -> list[str]:
        errors, self._held_errors = self._held_errors + self.read_errors(), []
        return errors

    def _forget_errors(self) -> None:
        if errors := self._take_errors():
            self.log.info("Cleared the errors %s", errors)

    def send(self, *commands: str) -> None:
        """Send any commands, and raise if the device then has an error to report."""
        for command in commands:
            self.write_raw(command)
        if errors := self._take_errors():
            raise RuntimeError(
                f"{self.name} reports an error: {'; '.join(errors)}. Look it up in the device's"
                " manual; the queue is now clear."
            )

    def _accepts(self, command: str) -> bool:
        """Send a command that some models refuse, and return whether this one took it."""
        self._held_errors += self.read_errors()
        self.write_raw(command)
        return not self.read_errors()

    def _ask_if_able(self, query: str) -> str | None:
        """Return the reply to a query, or None if the device refuses it."""
        self._held_errors += self.read_errors()
        try:
            with self._link.timeout_at_most(1.0):
                reply = self.ask_raw(query)
        except TimeoutError:
            if self.read_errors():
                return None
            reply = self.ask_raw(query)  # It was only slow.
        return None if self.read_errors() else reply

    def _ask_float(self, query: str) -> float:
        return self._parse(query, self.ask_raw(query))

    def _ask_int(self, query: str) -> int:
        return round(self._ask_float(query))

    def _parse(self, about: str, reply: str) -> float:
        try:
            return float(reply)
        except ValueError:
            self._link.in_step = False
            raise RuntimeError(
                f"{self.name} gave {reply!r:.60} for {about}, where a number was due. Check that"
                " no other program is talking to it, and that the port is not a text console."
            ) from None

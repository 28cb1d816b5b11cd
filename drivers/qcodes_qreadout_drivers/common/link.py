"""A VISA session that reads binary blocks and recovers from broken exchanges."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from pyvisa.constants import BufferOperation, StatusCode
from pyvisa.errors import VisaIOError
from pyvisa.resources import MessageBasedResource, SerialInstrument, TCPIPSocket

from qcodes_qreadout_drivers.common.sessions import CHUNK, hang_up, tune

Proof = Callable[[], tuple[str, list[str]]]
"""Returns a query, and the lines that its reply is known to end with."""

_BETWEEN_BLOCKS = b"\r\n ;,"


class Link:
    """Messages to and from the instrument called `name`.

    An exchange that does not complete may leave a reply under way, which would answer the next
    query. So the next exchange first clears the link, and reads up to the known reply of `proof`.

    Args:
        clears: Whether the device may be sent a device clear.

    Raises:
        TimeoutError: No reply came, or only part of one.
        ConnectionError: The link is broken.
    """

    def __init__(
        self, name: str, handle: MessageBasedResource, proof: Proof, clears: bool = True
    ) -> None:
        self.handle = handle
        self.in_step = True
        self._name, self._proof, self._clears = name, proof, clears
        # USB, GPIB and VXI-11 carry messages. Sockets and serial lines are plain streams.
        self._marks_end = not isinstance(handle, TCPIPSocket | SerialInstrument)
        self._ahead = bytearray()  # What has been read of a reply, but not yet used.
        self._reopen: Callable[[], None] | None = None  # While there is no session.
        tune(handle)

    @property
    def connected(self) -> bool:
        """Whether there is a session. There is none after a failed attempt to open it anew."""
        return self._reopen is None

    def write(self, command: str) -> None:
        """Send one command."""
        with self._exchange(f"could not be sent {command}"):
            self._ahead.clear()
            self.handle.write(command)

    def ask(self, query: str) -> str:
        """Send a query, and return its reply without white space at the ends."""
        with self._exchange(f"gave no reply to {query}"):
            self.handle.write(query)
            return self._line()

    def read_line(self, failure: str) -> str:
        """Return the next line that is not blank: a block may have left its terminator."""
        with self._exchange(failure):
            return self._line()

    def learn_terminator(self, query: str) -> None:
        """Find out from the reply to `query` whether lines end in CR (or CR LF) or in LF."""
        with self._exchange(f"gave no reply to {query}"):
            self.handle.write(query)
            reply = b""
            while not (reply.strip() and reply.endswith((b"\r", b"\n"))):
                reply += self.handle.read_bytes(1)
        self.handle.read_termination = chr(reply[-1])

    def read_block(self, size: int, *other_sizes: int) -> bytearray:
        """Return the payload of an IEEE 488.2 block, which must have one of these sizes in bytes.

        A block that does not state its length (`#0`) must have the first size.
        """
        with self._exchange(f"sent a short block or none, of {size:,} bytes due"), self._binary():
            while (mark := self._read(1)) in _BETWEEN_BLOCKS:
                pass
            digits = self._read(1) if mark == b"#" else b""
            try:  # The count of digits may be hexadecimal.
                stated = int(self._read(int(digits, 16))) if digits != b"0" else size
            except ValueError:
                raise RuntimeError(
                    f"{self._name} sent something else where a binary block should start. Check"
                    " that no other program is talking to it."
                ) from None
            if stated not in (size, *other_sizes):
                raise RuntimeError(
                    f"{self._name} sent a {'short' if stated < size else 'long'} block: {stated:,}"
                    f" bytes where {size:,} were due. Check that its settings were left alone."
                )
            # On a stream nothing says whether a terminator follows, so it is not awaited.
            payload = self._read(stated, to_the_end=self._marks_end)
            if digits == b"0" and self._read(1) not in b"\r\n":
                raise RuntimeError(f"{self._name} sent a long block: over {size:,} bytes.")
        return payload

    def clear(self) -> None:
        """Have the device drop its unread replies, where the link and its library can say so."""
        try:
            if isinstance(self.handle, SerialInstrument):
                self.handle.flush(BufferOperation.discard_read_buffer)
            elif self._marks_end and self._clears:
                self.handle.clear()
        except VisaIOError as error:  # PyVISA-py has no device clear on USB.
            if error.error_code != StatusCode.error_nonsupported_operation:
                raise

    def resynchronise(self) -> None:
        """Discard all replies under way, and prove that the next one will be to the next query."""
        self.in_step = False
        self._ahead.clear()
        if self.connected and not isinstance(self.handle, TCPIPSocket):
            # A serial line that is only silent gains nothing from a new session.
            curable = (ConnectionError, TimeoutError) if self._marks_end else (ConnectionError,)
            with suppress(*curable):
                self._prove()
        if not self.in_step:
            self._reopen = self._reopen or hang_up(self.handle)
            with self._explained("could not be reached again"):
                self._reopen()
            self._reopen = None
            self._prove()

    @contextmanager
    def timeout_at_most(self, seconds: float) -> Iterator[None]:
        """Shorten the wait for replies that may never come."""
        if not self.in_step:
            self.resynchronise()
        before = self.handle.timeout
        self.handle.timeout = min(before or math.inf, 1000 * seconds)
        try:
            yield
        finally:
            self.handle.timeout = before

    def _prove(self) -> None:
        query, known = self._proof()
        with self._explained(f"did not give its known reply to {query}"):
            self.clear()
            self.handle.write(query)
            lines: list[str | float] = []
            while lines != [_value(line) for line in known]:
                lines = [*lines, _value(self._line())][-len(known) :]
        self.in_step = True

    def _line(self) -> str:
        while not (line := self.handle.read_raw().decode("latin-1").strip()):
            pass
        return line

    def _read(self, size: int, to_the_end: bool = False) -> bytearray:
        """Return the next `size` bytes. With `to_the_end`, a terminator after them is read too.

        One that is left in the device, and a read that finds nothing, both count as errors there.
        The status of a read does not tell which would happen, since it differs between libraries.
        So the last byte is asked for with room to spare, and the message's end cuts that short.
        """
        data, filled = bytearray(size), 0
        while filled < size:
            left = size - filled - (1 if to_the_end else 0)
            if self._ahead:
                part = bytes(self._ahead[: size - filled])
                del self._ahead[: size - filled]
            elif left:
                part = self.handle.read_bytes(min(CHUNK, left), CHUNK)
            else:
                part = self.handle.read_bytes(4, break_on_termchar=True)
            used = min(len(part), size - filled)
            data[filled : filled + used] = part[:used]
            self._ahead += part[used:]  # Some libraries also give more than is asked for.
            filled += used
        return data

    @contextmanager
    def _binary(self) -> Iterator[None]:
        """Switch the terminator off: each one in the data would end a low-level read."""
        terminator, self.handle.read_termination = self.handle.read_termination, None
        try:
            yield
        finally:
            self.handle.read_termination = terminator

    @contextmanager
    def _exchange(self, failure: str) -> Iterator[None]:
        if not self.in_step:
            self.resynchronise()
        self.in_step = False
        with self._explained(failure):
            yield
        self.in_step = True

    @contextmanager
    def _explained(self, failure: str) -> Iterator[None]:
        try:
            yield
        except (VisaIOError, OSError) as error:
            if getattr(error, "error_code", None) == StatusCode.error_timeout:
                raise TimeoutError(
                    f"{self._name} {failure}: it timed out after {self.handle.timeout / 1000:g} s."
                    " Check the connection, or raise timeout."
                ) from error
            raise ConnectionError(
                f"{self._name} {failure}: the connection was lost ({error}). Check the cable and"
                " the address; the next command connects again."
            ) from error


def _value(line: str) -> str | float:
    """Return a line as a number if it is one, so that its format does not matter."""
    try:
        return float(line)
    except ValueError:
        return line

"""A device behind a TCP port on 127.0.0.1."""

import re
import socket
import socketserver
import sys
import threading
import time
from contextlib import suppress
from typing import Any

from qcodes_qreadout import Bank
from qcodes_qreadout_drivers.loopback.device import Device

_LATENESS = 1.5  # s by which a late transfer is late.


class HangUp(Exception):
    """Ends the connection. Its argument, if any, is the last bytes to send."""


class _Listener(socketserver.ThreadingTCPServer):
    daemon_threads = True
    allow_reuse_address = sys.platform != "win32"  # There it would share a port that is in use.


class Server(Device):
    """Answers lines of text from any number of clients, in threads of its own, until closed.

    Args:
        bank, kwargs: As for every stand-in: `seed` and `free_running`.
        port: By default a free one.
    """

    faults = (
        *Device.faults,
        "short block",
        "dropped connection",
        "dropped transfer",
        "late transfer",
    )

    def __init__(self, bank: Bank | str, *, port: int = 0, **kwargs: Any) -> None:
        super().__init__(bank, **kwargs)
        self._clients: set[socket.socket] = set()
        self._listener = _Listener(("127.0.0.1", port), self._serve)
        self.address = f"TCPIP::127.0.0.1::{self._listener.server_address[1]}::SOCKET"
        """The VISA address."""
        threading.Thread(target=self._listener.serve_forever, args=[0.02], daemon=True).start()

    def close(self) -> None:
        """Drop all clients and free the port."""
        self._listener.shutdown()
        self._listener.server_close()
        for client in list(self._clients):
            with suppress(OSError):
                client.shutdown(socket.SHUT_RDWR)
        super().close()

    def _answer(self, line: str) -> bytes:
        """Carry out a line, and return the reply with its terminator, if there is one."""
        raise NotImplementedError

    def _spoil(self, transfer: bytes) -> bytes:
        """Return a transfer of data, or as much as a fault leaves of it."""
        if self._strikes("late transfer"):
            time.sleep(_LATENESS)
        half = transfer[: len(transfer) // 2]
        if self._strikes("dropped transfer"):
            raise HangUp(half)
        return half if self._strikes("short block") else transfer

    def _serve(self, client: Any, *_: object) -> Any:
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self._clients.add(client)
        pending = b""
        with suppress(OSError):
            try:
                while received := client.recv(4096):
                    *lines, pending = re.split(rb"[\r\n]", pending + received)
                    for line in filter(bytes.strip, lines):
                        with self._lock:
                            if self._ready and self._strikes("dropped connection"):
                                raise HangUp
                            reply = self._answer(line.decode("latin-1"))
                        client.sendall(reply)
            except HangUp as hang_up:
                client.sendall(b"".join(hang_up.args))
        self._clients.discard(client)

"""`python -m qcodes_qreadout_drivers.loopback`: serve one instrument until Ctrl-C."""

import argparse
import time
from collections.abc import Callable, Sequence
from contextlib import suppress

from qcodes_qreadout_drivers import loopback
from qcodes_qreadout_drivers.loopback.server import Server

_SERVERS: dict[str, Callable[..., Server]] = {
    "infiniivision": loopback.InfiniiVisionServer,
    "fastframe": loopback.FastFrameServer,
    "53230a": loopback.Keysight53230AServer,
    "sr400": loopback.SR400Server,
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Print the server's VISA address, and serve."""
    parser = argparse.ArgumentParser(
        prog="python -m qcodes_qreadout_drivers.loopback",
        description="Serve shots simulated from a bank on 127.0.0.1, until Ctrl-C.",
    )
    parser.add_argument("instrument", choices=_SERVERS)
    parser.add_argument("bank", help="a bank's JSON file")
    parser.add_argument("--port", type=int, default=0, help="by default a free one")
    parser.add_argument("--seed", type=int)
    given = parser.parse_args(arguments)
    try:
        server = _SERVERS[given.instrument](given.bank, port=given.port, seed=given.seed)
    except (ValueError, OSError, OverflowError) as error:
        parser.error(str(error))
    with server, suppress(KeyboardInterrupt):
        print(server.address, flush=True)
        while True:
            time.sleep(1)


if __name__ == "__main__":
    main()

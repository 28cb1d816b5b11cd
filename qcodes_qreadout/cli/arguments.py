"""The command's arguments and help."""

import argparse
import math
import re
import sys
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any, NoReturn

from qcodes_qreadout._util.units import rate_exponent, shifted, split_quantity, time_exponent
from qcodes_qreadout._version import __version__
from qcodes_qreadout.files.options import KINDS, ROLES, Options

READING = tuple(f.name for f in fields(Options) if f.init and not f.kw_only)
"""The flags that are arguments of `read`."""


class _Parser(argparse.ArgumentParser):
    def __init__(self, **kwargs: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **kwargs)
        self.add_argument("--version", action="version", version=f"qreadout {__version__}")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Take `--axes shot time` as `--axes shot,time`. A list would swallow a file after it."""
        words: list[str] = []
        for word in sys.argv[1:] if args is None else args:
            if words[-2:-1] == ["--axes"] and word in ROLES:
                words[-1] += f",{word}"
            else:
                words.append(word)
        return super().parse_known_args(words, namespace)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def _quantity(text: str, exponent_of: Callable[[str], int | None], examples: str) -> float:
    """Return a number with an optional unit, in SI units."""
    if quantity := split_quantity(text):
        number, unit = quantity
        if (exponent := exponent_of(unit) if unit else 0) is not None:
            return shifted(number, exponent)
    raise argparse.ArgumentTypeError(f"{text!r} is not {examples}")


def _time(text: str) -> float:
    if text == "inf":
        return math.inf
    return _quantity(text, time_exponent, "a time such as 2e-9 or 2ns")


def _frequency(text: str) -> float:
    return _quantity(text, rate_exponent, "a frequency such as 5e7 or 50MHz")


def _number(text: str) -> complex:
    try:
        return complex(text) if "j" in text else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.1-0.2j") from None


def _truth(text: str) -> bool:
    if text.lower() not in ("yes", "true", "no", "false"):
        raise argparse.ArgumentTypeError(f"{text!r} is not yes or no")
    return text.lower() in ("yes", "true")


def _prepared(text: str) -> tuple[str, str]:
    if found := re.fullmatch(r"([^=]+)=(.+)", text):
        return found[1], found[2]
    raise argparse.ArgumentTypeError(f"{text!r} is not NAME=FILE, such as 0=ground.npy")


def build_parser() -> argparse.ArgumentParser:
    """Return the parser. It sets `command` to the subcommand's name."""
    parser = _Parser(prog="qreadout", description="Optimal qubit readout on recorded data.")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def add(name: str, purpose: str, output: str) -> argparse.ArgumentParser:
        command = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose.capitalize()}.",
            epilog="A TIME is 2e-9 or 2ns.",
        )
        command.add_argument(
            "-o", "--output", type=Path, required=True, metavar="FILE", help=output
        )
        command.add_argument(
            "--plot",
            nargs="?",
            const="",
            metavar="IMAGE",
            help="also save a figure (.png, .pdf or .svg); by default the output's name with .png",
        )
        _add_reading(command)
        return command

    calibrate = add("calibrate", "learn a bank from shots of prepared states", "the bank's JSON")
    calibrate.add_argument(
        "prepared", nargs="+", type=_prepared, metavar="NAME=FILE", help="a state and its shots"
    )
    _add_learning(calibrate)

    fit = add("fit", "learn a bank from an unlabelled recording", "the bank's JSON")
    fit.add_argument("file", metavar="FILE", help="the recording")
    fit.add_argument("--states", type=int, default=2, metavar="N", help="how many (default 2)")
    _add_learning(fit)

    decide = add("decide", "decide every shot with a bank", "netCDF (.nc) or CSV (.csv)")
    decide.add_argument("bank", metavar="BANK", help="a bank's JSON, or a database with --run")
    decide.add_argument("files", nargs="+", metavar="FILE", help="the shots, joined in this order")
    decide.add_argument(
        "--stop-error", type=float, metavar="P", help="end each shot once its error is at most P"
    )
    decide.add_argument(
        "--no-check", action="store_true", help="do not warn if the shots do not fit the bank"
    )
    decide.add_argument("--scheduler", metavar="ADDRESS", help="work on this Dask scheduler")

    purpose = "write a bank as a filter in Verilog, with a test bench"
    _add_export(commands.add_parser("export", help=purpose, description=f"W{purpose[1:]}."))
    return parser


def _add_export(command: argparse.ArgumentParser) -> None:
    add = command.add_argument
    add("bank", metavar="BANK", help="a bank's JSON, or a database with --run")
    add("file", nargs="?", metavar="FILE", help="shots to test on; or give --samples and --dt")
    add("-o", "--output", type=Path, required=True, metavar="FOLDER", help="where to write")
    add("--name", default="readout", help="the module's name (default readout)")
    add("--scale", type=float, metavar="X", help="the signal is scale * code + offset")
    add("--offset", type=_number, metavar="X", help="such as 0.1, or 0.1-0.2j for IQ")
    add("--input-bits", type=int, metavar="N", help="the bits of a code (default 16)")
    add("--fraction-bits", type=int, metavar="N", help="logs are in units of 2**-N nats")
    add("--stop-error", type=float, metavar="P", help="end each shot once its error is at most P")
    add("--at", choices=("start", "end"), help="decide the state at a shot's start, or at its end")
    add("--decimate", type=int, metavar="N", help="sum N samples into a step")
    add("--circuit", metavar="BANK", help="fit the circuit made of this bank with the same flags")
    _add_reading(command)


def _add_reading(command: argparse.ArgumentParser) -> None:
    add = command.add_argument_group("reading").add_argument
    add("--dt", type=_time, metavar="TIME", help="time between samples, if the file does not say")
    add(
        "--channel",
        action="append",
        metavar="NAME",
        help="column, array or detector, by name or by number from 0; twice for I and Q",
    )
    add("--samples", type=int, metavar="N", help="cut a recording into shots of N samples")
    add("--duration", type=_time, metavar="TIME", help="cut a recording into shots this long")
    add("--kind", choices=KINDS, help="what the values are; by default as the bank says")
    add("--sync", help="what starts a shot of time tags: sync, marker1 to 4, an input, or none")
    add("--run", type=int, metavar="ID", help="the run in a QCoDeS database")
    add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark of text: . or ,")
    add(
        "--axes",
        action="extend",
        type=lambda text: text.split(","),
        metavar="NAMES",
        help="each axis as shot, time, iq or channel, such as time,iq,shot; overrides every guess",
    )
    add(
        "--header", type=_truth, metavar="yes|no", help="whether a first row of numbers is a header"
    )
    add(
        "--tick", type=_time, metavar="TIME", help="the unit of time tags, if the file does not say"
    )


def _add_learning(command: argparse.ArgumentParser) -> None:
    command.add_argument("--like", metavar="BANK", help="start from this bank's states and jumps")
    command.add_argument(
        "--models",
        type=lambda names: names.replace(",", " ").split(),
        metavar="NAME,...",
        help="the models that may be used, such as plain,correlated (default: all)",
    )
    command.add_argument("--seed", type=int, default=0, help="one seed gives one bank (default 0)")
    add = command.add_argument_group("front end").add_argument
    stretch: dict[str, Any] = {"nargs": 2, "type": _time, "metavar": ("START", "STOP")}
    add("--baseline", help="subtract each shot's mean between these times", **stretch)
    add("--frequency", type=_frequency, metavar="HZ", help="mix down from 5e7 or 50MHz")
    add("--window", help="keep only this stretch; STOP may be inf", **stretch)
    add("--decimate", type=int, metavar="N", help="average N samples into one")

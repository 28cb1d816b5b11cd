"""The entry point: runs a subcommand, and turns what goes wrong into one line."""

import logging
import re
import sys
import warnings
from collections.abc import Sequence

from tqdm import tqdm

from qcodes_qreadout.cli.arguments import READING, build_parser

_OPTION = re.compile(rf"(?<= )({'|'.join(READING)})=")
_NO_VALUE = re.compile(r"[.,;]?(\s|$)")  # What follows an option that is only named.
_AXES = re.compile(r"axes=(\([^)]*\))")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `qreadout` with these arguments, by default the process's, and return its exit code."""
    given = build_parser().parse_args(arguments)
    said: set[str] = set()

    def show_once(message: Warning | str, *_: object, **__: object) -> None:
        if str(message) not in said:
            said.add(str(message))
            _say("warning", str(message))

    if reconfigure := getattr(sys.stdout, "reconfigure", None):
        reconfigure(errors="backslashreplace")  # A Windows pipe cannot spell every name.
    with warnings.catch_warnings():
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = show_once
        logging.disable()  # Libraries log tracebacks of what they also raise.
        try:
            if given.command == "decide":
                from qcodes_qreadout.cli.decide import run
            elif given.command == "export":
                from qcodes_qreadout.cli.export import run
            else:
                from qcodes_qreadout.cli.learn import run
            run(given)
        except OSError as error:
            _say("error", f"{error.filename}: {error.strerror}." if error.filename else str(error))
        except (ValueError, ImportError) as error:
            _say("error", str(error))
        except MemoryError:
            _say("error", "The memory ran out. Use fewer or shorter shots at a time.")
        except KeyboardInterrupt:
            _say("error", "Interrupted.")
            return 130
        else:
            return 0
        finally:
            logging.disable(logging.NOTSET)
    return 1


def _as_flag(option: re.Match[str]) -> str:
    """Turn `dt=` into `--dt`, with a space if a value follows."""
    return f"--{option[1]}" if _NO_VALUE.match(option.string, option.end()) else f"--{option[1]} "


def _say(level: str, message: str) -> None:
    """Print one line, with the arguments of `read` spelt as flags."""
    message = _AXES.sub(lambda found: "axes=" + ",".join(re.findall(r"\w+", found[1])), message)
    flagged = _OPTION.sub(_as_flag, message)
    tqdm.write(f"qreadout: {level}: {' '.join(flagged.split())}", file=sys.stderr)

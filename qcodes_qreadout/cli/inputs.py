"""What the subcommands read: files, a bank, and the options for reading."""

import glob
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from qcodes_qreadout.cli.arguments import READING
from qcodes_qreadout.detection.bank import Bank, detector_of
from qcodes_qreadout.files.formats import marks
from qcodes_qreadout.files.options import Options


def expand(patterns: Sequence[str]) -> list[str]:
    """Return the files that names and wildcards stand for. Windows leaves this to programs."""
    files = []
    for pattern in patterns:
        matches = [] if Path(pattern).exists() else sorted(glob.glob(pattern))  # noqa: PTH207
        files += matches or [pattern]
    return files


def given_flags(given: Namespace, names: Sequence[str] = READING) -> dict[str, Any]:
    """Return those of some flags that were given: by default, of the arguments of `read`."""
    return {name: getattr(given, name) for name in names if getattr(given, name) is not None}


def reading_options(given: Namespace, files: Sequence[str], bank: Bank | None) -> Options:
    """Return the options for files that are to suit `bank`."""
    counts = bank is not None and detector_of(bank).photons
    options = Options(**given_flags(given), bank_dt=bank.dt if bank else None, bank_counts=counts)
    if bank is not None and not any(map(_is_database, files)):  # A run may be the bank's alone.
        return replace(options, run=None)
    return options


def load_bank(path: str, run: int | None) -> Bank:
    """Return the bank in a JSON file, or that of a run in a database."""
    if not _is_database(path):
        return Bank.load(path)
    from qcodes_qreadout.files.formats.runs import bank_from_run

    return bank_from_run(path, run)


def _is_database(path: str) -> bool:
    with Path(path).open("rb") as file:
        return file.read(16).startswith(marks.DATABASE.marks)

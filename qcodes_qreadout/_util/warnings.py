"""Warnings that point at the user's own line."""

import inspect
import warnings

import numpy as np
from numpy.typing import NDArray


class MismatchWarning(UserWarning):
    """The shots do not fit the bank, by enough to harm its results. See `Bank.check`."""

    def __init__(self, *args: object) -> None:  # Unlike the built-in one, this has a signature.
        super().__init__(*args)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning from the first caller outside this project."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith("qcodes_qreadout"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_mismatch(message: str, prefix: str = "", switch: str = "check=False") -> None:
    """Issue a `MismatchWarning`. `prefix` says whose shots they are, and `switch` turns it off."""
    warn(f"{prefix}{message} To silence this, use {switch}.", MismatchWarning)


def warn_of_invalid(valid: NDArray[np.bool_]) -> None:
    """Warn once if any of `valid`, shape (shots,), is false."""
    if not valid.all():
        bad = np.flatnonzero(~valid)
        shown = ", ".join(map(str, bad[:5])) + (", ..." if len(bad) > 5 else "")
        warn(
            f"{len(bad)} of {len(valid)} shots are invalid (index {shown}): they hold a NaN or an"
            " infinity, or no hypothesis allows them. They get decision -1 and NaN LLRs, and"
            " count in no population."
        )

"""Errors that name the file which caused them."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager


@contextmanager
def blaming(path: str | os.PathLike[str], doubts: Sequence[str] = ()) -> Iterator[None]:
    """Turn whatever a damaged file makes a library raise into a ValueError that names the file.

    A refusal also tells the `doubts` gathered by then, which may be its cause.
    """
    try:
        yield
    except (ImportError, MemoryError, Warning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno and error.filename:
            raise
        if _raised_here(error):
            raise ValueError(
                " ".join([f"Cannot read {path}: {error}", *dict.fromkeys(doubts)])
            ) from None
        raise ValueError(
            f"Cannot read {path}: It is truncated, damaged or in use ({str(error)[:200]}). Copy or"
            " save it again."
        ) from error


def _raised_here(error: Exception) -> bool:
    """Return whether an error is one of this package's own refusals, and not a library's."""
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    module = trace.tb_frame.f_globals.get("__name__", "") if trace else ""
    return type(error) is ValueError and module.startswith("qcodes_qreadout")

"""Names and numbers, as messages show them and as they are compared."""

import re
from collections.abc import Iterable

_MOST_LISTED = 12


def listing(names: Iterable[object]) -> str:
    """Return the first few of some names, for a message."""
    shown = [f"{name!r:.40}" for name in names]
    return ", ".join(shown if len(shown) <= _MOST_LISTED else [*shown[:_MOST_LISTED], "..."])


def counted(number: int, word: str) -> str:
    """Return `1 shot` or `1,000 shots`."""
    return f"1 {word}" if number == 1 else f"{number:,} {word}s"


def plain(name: str) -> str:
    """Return a name without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", name).casefold()


def name_of(path: str) -> str:
    """Return the `signal` of `run1/signal`."""
    return path.rpartition("/")[2]


def group_of(path: str) -> str:
    """Return the `run1` of `run1/signal`. The root is `""`."""
    return path.rpartition("/")[0]

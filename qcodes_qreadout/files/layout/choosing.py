"""Which column or array a user means."""

import re
from collections.abc import Mapping, Sequence

from qcodes_qreadout._util.units import split_unit
from qcodes_qreadout.files.options import Channel
from qcodes_qreadout.files.wording import listing, plain


def channel_number(name: str) -> int | None:
    """Return the number in a name such as `CH 2 (V)`, if it is of that kind."""
    found = re.fullmatch(r"(?:c|ch|chan|channel|kanal)(\d+)v?", plain(split_unit(name)[0]))
    return int(found[1]) if found else None


def choose(
    names: Mapping[int, str], wanted: tuple[Channel, ...], what: str, otherwise: str = ""
) -> list[int]:
    """Return the positions of the one channel, or of I and Q, among `names` by position.

    `otherwise` is a further sentence for a user who has not chosen.
    """
    if not names:
        raise ValueError(f"It holds no {what} of samples. Check that this is the right file.")
    if len(wanted) > 2:
        raise ValueError(f"channel= takes one {what}, or two for I and Q, got {len(wanted)}.")
    if not wanted and len(names) > 1:
        raise ValueError(
            f"It holds {len(names)} {what}s: {listing(names.values())}. Pick one with"
            f" channel=, or two for I and Q.{otherwise}"
        )
    chosen = [_find(names, channel, what) for channel in wanted] or [*names]
    if len(set(chosen)) < len(chosen):
        raise ValueError(f"I and Q are the same {what}, {names[chosen[0]]!r}. Pick two.")
    return chosen


def choose_arrays(
    paths: Sequence[str], main: Sequence[str], wanted: tuple[Channel, ...]
) -> tuple[list[str], tuple[Channel, ...]]:
    """Return the arrays that are wanted, by default from `main`, and what to pick within them.

    `signal/0` or `signal/I` picks within the array `signal`.
    """
    names = dict(enumerate(paths if wanted else main))
    if wanted and not are_among(names, wanted):
        heads, _, tails = zip(*(str(channel).rpartition("/") for channel in wanted), strict=True)
        if len(set(heads)) == 1 and heads[0] and len(found := matching(names, heads[0])) == 1:
            return [names[found[0]]], tails
    return [names[k] for k in choose(names, wanted, "array")], ()


def matching(names: Mapping[int, str], channel: Channel) -> list[int]:
    """Return every position that a name or a number could mean."""
    text = str(channel)
    return (
        [k for k, name in names.items() if name == text.lstrip("/")]
        or [k for k, name in names.items() if plain(text) and plain(text) in _spellings(name)]
        or (_numbered(names, int(text)) if text.isdecimal() else [])
    )


def are_among(names: Mapping[int, str], wanted: Sequence[Channel]) -> bool:
    """Return whether some channels are wanted, and each could be one of `names`."""
    return bool(wanted) and all(matching(names, channel) for channel in wanted)


def _find(names: Mapping[int, str], channel: Channel, what: str) -> int:
    found = matching(names, channel)
    if len(found) > 1:
        raise ValueError(
            f"channel={channel!r} could mean {listing([names[k] for k in found])}, the {what}s"
            f" {listing(found)} counted from 0. Give a name or number that only one has."
        )
    if not found:
        known = listing([f"{k}: {name}" if name != str(k) else k for k, name in names.items()])
        raise ValueError(
            f"channel={channel!r} is none of its {what}s of samples. Pick from {known}."
        )
    return found[0]


def _spellings(name: str) -> set[str]:
    """Return the short forms of `run/signal`, `U/V`, `Channel A` or `CH 1 (V)`."""
    bare, number = split_unit(name)[0], channel_number(name)
    forms = [name, bare, name.rpartition("/")[2], name.partition("/")[0]]
    forms += [re.sub(r"(?i)^channel\W+(?=\D)", "", bare), "" if number is None else f"ch{number}"]
    return set(map(plain, forms))


def _numbered(names: Mapping[int, str], number: int) -> list[int]:
    """Return both readings of a number: a position, and the 2 of `CH2`."""
    return [k for k, name in names.items() if number in (k, channel_number(name))]

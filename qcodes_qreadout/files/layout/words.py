"""What the names of axes and columns mean."""

import re
from collections.abc import Sequence

from qcodes_qreadout._util.units import rate_exponent, split_prefix, split_unit, time_exponent
from qcodes_qreadout.files.timing.sampling import Coordinate, is_time
from qcodes_qreadout.files.wording import name_of, plain

_ROLES = {
    "shot": "shot singleshot rep repetition repeat trial iteration",
    "time": "sample bin",
    "iq": "iq quad quadrature reim ri complex",
    "channel": "channel chan ch detector det input qubit",
}
# These may count shots, but may as well name a signal or the axis along one.
_RECORDS = "run trace record rec segment seg frame wfm waveform acq acquisition sweep scan pulse"
_SWEPT = (
    "wait waiting delay tau idle evolution hold duration length width ramsey echo rabi t1 t2"
    " state prep prepared amp amplitude power frequency freq phase angle detuning flux bias field"
)
_SWEPT_UNITS = "V", "A", "W", "T", "mT", "K", "mK", "dB", "dBm", "rad", "deg"
_FILLERS = "index idx id number num nr no n axis dim"
_PAIRS = ("i", "q"), ("re", "im"), ("real", "imag"), ("real", "imaginary")


def words(name: str) -> list[str]:
    """Return `dac, wait, time` for `dac_waitTime (s)`, and only `shot` for `run/shot_index`."""
    bare = name_of(split_unit(name)[0])
    found = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+\d*|[A-Z]+\d*(?![a-z])|\d+", bare)]
    return [word for word in found if word not in _FILLERS.split()]


def last_word(name: str) -> str:
    """Return the word that says what a name means. An instrument's name may come before it."""
    return "".join(words(name)[-1:])


def _is_among(name: str, known: str) -> bool:
    last = last_word(name)
    return any(re.fullmatch(rf"{word}(?:s|id|index|number|no|nr)?", last) for word in known.split())


def names_a_time(name: str) -> bool:
    """Return whether a name is that of any time, within a shot or not."""
    return is_time(name_of(name)) or last_word(name) == "time"


def role_of(name: str) -> str:
    """Return the role that the name of an axis gives it, or "" for none."""
    if names_a_time(name) and not is_stamp(name) and not is_swept(name):
        return "time"
    return next((role for role, known in _ROLES.items() if _is_among(name, known)), "")


def may_count_shots(name: str) -> bool:
    """Return whether a name is one for shots, at least where it numbers columns or rows."""
    return _is_among(name, f"{_ROLES['shot']} {_RECORDS}")


def is_stamp(name: str) -> bool:
    """Return whether a name is often that of the times at which shots were taken."""
    return "stamp" in name_of(name).lower()


def is_clock(coordinate: Coordinate) -> bool:
    """Return whether values are times, by their name or their unit."""
    return names_a_time(coordinate.name) or time_exponent(coordinate.unit) is not None


def is_swept(name: str, unit: str = "") -> bool:
    """Return whether a name or a unit is that of a setting which is stepped between shots."""
    base = split_prefix(unit)[1]
    if base in _SWEPT_UNITS or (base.endswith("Hz") and rate_exponent(base) is not None):
        return True
    return any(word in _SWEPT.split() for word in words(name)[-2:])


def iq_order(names: Sequence[str]) -> tuple[int, int] | None:
    """Return the places of I and Q, if two names differ only as `I` and `Q` or `re` and `im`."""
    if len(names) == 2:
        (stem, part), (other_stem, other_part) = map(split_quadrature, names)
        if stem == other_stem and {part, other_part} == {0, 1}:
            return (0, 1) if part == 0 else (1, 0)
    return None


def split_quadrature(name: str) -> tuple[str, int | None]:
    """Return `t3_Q` or `Q3` without its quadrature, and 0 for I or 1 for Q."""
    parts = re.findall(r"[^\W\d_]+|\d+(?:\.\d+)?(?:e[-+]?\d+)?", split_unit(name)[0])
    for k in reversed(range(len(parts))):
        for pair in _PAIRS:
            if plain(parts[k]) in pair:
                return " ".join(parts[:k] + parts[k + 1 :]), pair.index(plain(parts[k]))
    return name, None

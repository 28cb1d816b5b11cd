"""Times, rates and their units, as people write them."""

import re
from decimal import Decimal

NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d{1,4})?"

# Unicode's mus, and what those of DOS, Japanese and Chinese code pages read as in Western.
_MICRO = re.compile("^(?:µ|μ|\u039c|æ|ƒÊ|¦Ì)")
_LONGEST_NAME = 200  # Anything longer is prose, on which patterns take time squared.
# The power of ten of each prefix.
_SMALL = {"": 0, "m": -3, "u": -6, "n": -9, "p": -12, "f": -15}
_SMALL |= {"milli": -3, "micro": -6, "nano": -9, "pico": -12}
_LARGE = {"": 0, "k": 3, "K": 3, "M": 6, "G": 9}
_SECOND = re.compile(r"(\w*?)(?:s|secs?|seconds?|sekunden?|secondes?)(?: since .*)?")
_HERTZ = re.compile(r"([kKMG]?)(?i:hz|sa?/s|sps|samples?/s|1/s)|")


def time_exponent(unit: str) -> int | None:
    """Return the power of ten that turns this unit into seconds, or None if it is no time."""
    found = _SECOND.fullmatch(_MICRO.sub("u", unit.strip(" ()[]")).lower())
    return _SMALL.get(found[1]) if found else None


def rate_exponent(unit: str) -> int | None:
    """Return the power of ten that turns this unit into hertz, or None if it is no rate."""
    found = _HERTZ.fullmatch(unit.strip(" ()[]"))
    return _LARGE[found[1] or ""] if found else None


def split_prefix(unit: str) -> tuple[int, str]:
    """Return the power of ten and the base of a signal's unit: -3 and `V` for `mV`."""
    unit = re.sub(r"(?i)volts?$", "V", _MICRO.sub("u", unit.strip(" ()[]")))
    found = re.fullmatch(r"(m|u|n|p|f|k|milli|micro|nano|pico)([VAW])", unit)
    return ((_SMALL | _LARGE)[found[1]], found[2]) if found else (0, unit)


def shifted(value: float | str, exponent: int) -> float:
    """Return `value` times a power of ten, rounded once: 2.3 ns is exactly `2.3e-9`."""
    return float(Decimal(str(value)).scaleb(exponent))


def split_quantity(text: str) -> tuple[str, str] | None:
    """Return the number and the unit of `2.5 ns`, or None if it starts with no number."""
    found = re.fullmatch(rf"({NUMBER})\s*+(\D.*|)", text.strip())
    return (found[1], found[2]) if found else None


def as_seconds(text: str) -> float | None:
    """Return the time in s that text such as `2.5 ns` is, or None if it is none."""
    quantity = split_quantity(text)
    if quantity and (exponent := time_exponent(quantity[1])) is not None:
        return shifted(quantity[0], exponent)
    return None


def split_unit(label: str) -> tuple[str, str]:
    """Return the name and the unit of `Time (ms)`, `U [V]`, `t/ns`, `dt_us` or `time in s`."""
    label = label.strip()
    if len(label) > _LONGEST_NAME:
        return label, ""
    if found := re.fullmatch(r"(.*?)\s*[(\[]([^(\[]*)[)\]]", label):
        return found[1], found[2].strip()
    found = re.fullmatch(r"(.+?)(?:\s+in\s+|\s*[_/, ]\s*|(?<=[a-z])(?=[MUNP]s))([^_/, ]+)", label)
    if found and (time_exponent(found[2]), rate_exponent(found[2])) != (None, None):
        return found[1], found[2]
    return label, ""

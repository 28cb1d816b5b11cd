"""Values as plain data for JSON, and back. `docs/bank-format.md` describes the forms."""

import dataclasses
import math
from typing import Any

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.curve import Curve


def plain(value: Any) -> Any:
    """Return a value as dicts, lists, text and finite numbers."""
    if hasattr(value, "to_json"):
        return value.to_json()
    if isinstance(value, complex):
        return {"iq": [value.real, value.imag]}
    if isinstance(value, tuple):
        return [plain(item) for item in value]
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, Curve):
        points = {"times": value.times.tolist(), "values": value.values.real.tolist()}
        return points | (
            {"imag": value.values.imag.tolist()} if np.iscomplexobj(value.values) else {}
        )
    if isinstance(value, dict):
        return [{"from": i, "to": j, "rate": plain(rate)} for (i, j), rate in value.items()]
    if dataclasses.is_dataclass(value):
        return plain_fields(value)
    return None if value == math.inf else value


def plain_fields(value: Any) -> dict[str, Any]:
    """Return a dataclass's fields as plain data."""
    return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}


def arguments(
    kind: Any, entry: Any, what: str, parts: dict[str, Any] | None = None
) -> dict[str, Any]:
    """Return the fields of a dataclass `kind` from what `plain_fields` gave.

    `parts` has the class of each field that is a dataclass too, or None.
    """
    names = " ".join(field.name for field in dataclasses.fields(kind))
    given = {name: parsed(value) for name, value in fields(entry, what, names).items()}
    for name, part in (parts or {}).items():
        if given[name] is not None:
            given[name] = part(**arguments(part, given[name], name))
    return given


def fields(entry: Any, what: str, names: str) -> dict[str, Any]:
    """Return a copy of `entry`, which must have exactly these fields: a typo is never ignored."""
    if not isinstance(entry, dict):
        raise ValueError(f"{what} must be an object with {names.split()}, got {entry!r:.80}.")
    if odd := sorted(set(entry) ^ set(names.split())):
        problem = "has the unknown field" if odd[0] in entry else "lacks the field"
        raise ValueError(f"{what} {problem} {odd[0]!r:.80}. Its fields are {names.split()}.")
    return dict(entry)


def items(entry: Any, what: str) -> list[Any]:
    """Return `entry`, which must be a list."""
    if not isinstance(entry, list):
        raise ValueError(f"{what} must be a list, got {entry!r:.80}.")
    return entry


def parsed(entry: Any, depth: int = 3) -> Any:
    """Return a number, a Curve, or lists of them. Anything else stays as it is.

    Lists are followed `depth` deep: no field has more, and a damaged file may have thousands.
    """
    if isinstance(entry, list) and depth:
        return [parsed(item, depth - 1) for item in entry]
    if not isinstance(entry, dict) or not entry.keys() & {"iq", "times", "values"}:
        return entry
    if "iq" in entry:
        pair = checks.numbers(fields(entry, "a complex number", "iq")["iq"], "iq")
        if len(pair) != 2:
            raise ValueError(f"iq must be [real, imaginary], got {pair!r:.80}.")
        return complex(*pair)
    names = "times values imag" if "imag" in entry else "times values"
    points = {k: checks.numbers(v, k) for k, v in fields(entry, "a curve", names).items()}
    if "imag" not in points:
        return Curve(**points)
    if len(points["imag"]) != len(points["values"]):
        raise ValueError("a curve's imag and values differ in length. Give one for each time.")
    return Curve(points["times"], list(map(complex, points["values"], points["imag"])))

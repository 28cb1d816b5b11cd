"""The bank's JSON. `docs/bank-format.md` describes the format."""

import json
import os
import re
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.atomic import replacing
from qcodes_qreadout._util.documents import fields, items, parsed, plain
from qcodes_qreadout.detection.checking.memory import Memory
from qcodes_qreadout.detection.detector import MAX_HYPOTHESES
from qcodes_qreadout.detection.floor import Floor
from qcodes_qreadout.model import Hypothesis
from qcodes_qreadout.records.front_end import FrontEnd
from qcodes_qreadout.signals.kinds import signal_from_json

FORMAT = "qcodes-qreadout bank"
VERSION = 2
MAX_BYTES = 64 << 20


class Parts(NamedTuple):
    """All that a bank consists of."""

    hypotheses: Sequence[Hypothesis]
    front_end: FrontEnd | None
    dt: float | None
    floor: Floor | None = None
    memory: Memory | None = None


def encode(parts: Parts) -> dict[str, Any]:
    """Return a bank as plain data, in the oldest version of the format that can hold it."""
    listed = [plain(hypothesis) for hypothesis in parts.hypotheses]
    newer = parts.floor or parts.memory or any("kind" in entry["signal"] for entry in listed)
    document = {
        "format": FORMAT,
        "version": 2 if newer else 1,
        "dt": parts.dt,
        "front_end": plain(parts.front_end),
        "hypotheses": listed,
    }
    if parts.floor:
        document["floor"] = plain(parts.floor)
    if parts.memory:
        document["memory"] = {"of": _checksum(document)} | parts.memory.to_json()
    return document


def _checksum(document: dict[str, Any]) -> int:
    """Return a number that changes if the model is edited, after which the memory is stale."""
    model = [document["front_end"], document["hypotheses"]]
    return zlib.crc32(json.dumps(model, sort_keys=True).encode())


def dumps(document: dict[str, Any]) -> str:
    """Return JSON with each list of numbers on one line. It is ASCII, so any editor keeps it."""
    text = json.dumps(document, indent=2, allow_nan=False)
    numbers = re.compile(r"\[\n[-+.,\deEnul\s]+\]")  # Text cannot hold a raw line break.
    return numbers.sub(lambda found: f"[{' '.join(found[0][1:-1].split())}]", text) + "\n"


def write_document(
    path: str | os.PathLike[str], document: dict[str, Any], what: str, cure: str
) -> None:
    """Write JSON, whole or not at all. `what` and `cure` word the refusal of too large a file."""
    text = dumps(document)
    if len(text) > MAX_BYTES:
        raise ValueError(
            f"This {what} takes {len(text) >> 20} MB, and the limit for a file is"
            f" {MAX_BYTES >> 20} MB. {cure}"
        )
    with replacing(path) as draft:
        draft.write_bytes(text.encode("ascii"))


def read_document(path: str | os.PathLike[str], what: str = "bank") -> Any:
    """Return the parsed JSON of a file, in UTF-8, -16 or -32, with or without a byte-order mark."""
    with Path(path).open("rb") as file:
        data = file.read(MAX_BYTES + 1)
    if len(data) > MAX_BYTES:
        raise ValueError(f"it is larger than the limit of {MAX_BYTES >> 20} MB for a {what}.")
    try:
        return json.loads(data, object_pairs_hook=_without_repeats)
    except UnicodeDecodeError as error:
        raise ValueError(
            f"byte {error.start} is not Unicode text. If this is a {what}, save it as UTF-8."
        ) from None
    except json.JSONDecodeError as error:
        cause = (
            f"it is not valid JSON at line {error.lineno} ({error.msg})" if data else "it is empty"
        )
        raise ValueError(f"{cause}. Mend it, or save the {what} again.") from None
    except RecursionError:
        raise ValueError(f"it is nested far deeper than a {what} is.") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found:
            raise ValueError(f"{key!r:.80} is given twice in one place. Remove one.")
        found[key] = value
    return found


def check_format(document: Any, form: str, newest: int, writer: str) -> None:
    """Raise unless the document has this format, in a version that can be read."""
    if not isinstance(document, dict) or document.get("format") != form:
        raise ValueError(f'it lacks "format": "{form}". Give a file that {writer}.save wrote.')
    version = checks.whole(document.get("version"), "the format version", 1)
    if version > newest:
        raise ValueError(
            f"it has format version {version}, from a newer qcodes-qreadout; this one reads up to"
            f" version {newest}. Upgrade qcodes-qreadout."
        )


def decode(document: Any) -> Parts:
    """Return the arguments of `Bank` from what `encode` gave."""
    check_format(document, FORMAT, VERSION, "Bank")
    optional = [name for name in ("floor", "memory") if name in document]
    fields(document, "the bank", " ".join(["format version dt front_end hypotheses", *optional]))
    front_end, listed = document["front_end"], items(document["hypotheses"], "hypotheses")
    if len(listed) > MAX_HYPOTHESES:
        raise ValueError(f"it has {len(listed):,} hypotheses, and the limit is {MAX_HYPOTHESES:,}.")
    floor = Floor.from_json(document["floor"]) if "floor" in document else None
    memory = _memory(document)
    if front_end is not None:
        front_end = FrontEnd(**fields(front_end, "front_end", "window frequency decimate baseline"))
    return Parts(list(map(_hypothesis, listed)), front_end, document["dt"], floor, memory)


def _memory(document: dict[str, Any]) -> Memory | None:
    """Return the bank's memory, unless it has none or its model has been edited since."""
    if (entry := document.get("memory")) is None:
        return None
    if not isinstance(entry, dict):
        raise ValueError(f"the memory must be an object, got {entry!r:.80}. Remove it.")
    memory = Memory.from_json({name: value for name, value in entry.items() if name != "of"})
    return memory if entry.get("of") == _checksum(document) else None


def _hypothesis(entry: Any) -> Hypothesis:
    given = fields(entry, "a hypothesis", "name signal rates initial prior outcome arming_time")
    rates = {}
    for listed in items(given["rates"], "rates"):
        rate = fields(listed, "a rate", "from to rate")
        jump = checks.whole(rate["from"], "from"), checks.whole(rate["to"], "to")
        if jump in rates:
            raise ValueError(f"the jump {jump} has two rates. Remove one.")
        rates[jump] = parsed(rate["rate"])
    given.update(signal=signal_from_json(given["signal"]), rates=rates)
    return Hypothesis(**given)

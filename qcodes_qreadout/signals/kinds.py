"""Every kind of signal. Each is imported when it is first needed."""

import pkgutil
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

from qcodes_qreadout.signals.base import Signal

if TYPE_CHECKING:
    from qcodes_qreadout.signals.fitting.evidence import Proposer
    from qcodes_qreadout.signals.fitting.family import PlainFamily

# For each name in a bank's file: the folder, and the class in its signal.py.
KINDS = {
    "Gaussian": ("gaussian", "Gaussian"),
    "Poisson": ("poisson", "Poisson"),
    "voltage": ("voltage", "Voltage"),
    "light": ("light", "Light"),
    "table": ("table", "Table"),
}


def _find(folder: str, name: str) -> Any:
    return pkgutil.resolve_name(f"{__package__}.{folder}.{name}")


def signal_from_json(entry: Any) -> Signal:
    """Return the signal that `to_json` described. The paper's two do not name their kind."""
    if not isinstance(entry, dict):
        raise ValueError(f"a signal must be an object, got {entry!r:.80}.")
    entry = dict(entry)
    name = entry.pop("kind", "Poisson" if "intensities" in entry else "Gaussian")
    if not isinstance(name, str) or name not in KINDS:
        raise ValueError(f"a signal has the unknown kind {name!r:.80}. Upgrade qcodes-qreadout.")
    kind: type[Signal] = _find(KINDS[name][0], f"signal:{KINDS[name][1]}")
    return kind.from_json(entry)


def plain_family(photons: bool) -> "type[PlainFamily]":
    """Return the paper's family for photons, or for voltages."""
    folder, name = KINDS["Poisson" if photons else "Gaussian"]
    family: type[PlainFamily] = _find(folder, f"family:{name}Family")
    return family


def proposers(listed_in: str) -> "Iterator[tuple[str, Proposer]]":
    """Yield each model's name and what proposes it, in the order in which they are tried.

    A kind's family.py lists them as `PROPOSERS` if they add to the model so far, and as
    `FALLBACKS` if they replace it by one to which nothing can be added.
    """
    for folder, _ in KINDS.values():
        yield from getattr(_find(folder, "family"), listed_in, ())

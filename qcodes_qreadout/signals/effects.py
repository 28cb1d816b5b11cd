"""What the paper's two signals share once calibration has added effects to them."""

from typing import Any, ClassVar, Self

from qcodes_qreadout._util import documents
from qcodes_qreadout.signals.base import Signal


class WithEffects(Signal):
    """A signal whose effects are fields of its own. None of the paper's formulas covers them."""

    parts: ClassVar[dict[str, type]]
    """The class of each field that is an object in the JSON."""

    def paper_obstacle(self, method: str, jumps: bool) -> str | None:
        return f"a signal with {' and '.join(self.models())}. Use method='auto'"

    @classmethod
    def from_json(cls, entry: dict[str, Any]) -> Self:
        return cls(**documents.arguments(cls, entry, f"a {cls.kind} signal", cls.parts))

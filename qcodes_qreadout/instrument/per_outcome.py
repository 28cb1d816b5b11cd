"""The outputs that a readout has for each outcome of its bank, such as `population_1`."""

import re
from collections.abc import Sequence
from functools import partial

from qcodes_qreadout.instrument.base_readout import BaseReadout
from qcodes_qreadout.instrument.outputs.output import Output
from qcodes_qreadout.instrument.results import Results

# What each outcome has: the start of its name, its label, its value, and whether it is per shot.
_OUTPUTS_OF_AN_OUTCOME = [
    ("llr", "Log-likelihood ratio of", Results.llr, True),
    ("population", "Population of", Results.decided_share, False),
    ("corrected_population", "Corrected population of", Results.corrected_share, False),
]


class OutcomeOutputs:
    """Keeps a readout's parameters in step with the outcomes of its bank."""

    def __init__(self, readout: BaseReadout[Results]) -> None:
        self._readout = readout
        self._outcomes: tuple[str, ...] = ()
        self._made: dict[tuple[str, str], Output] = {}  # By name and outcome, also earlier ones.

    def offer(self, outcomes: tuple[str, ...]) -> None:
        """Have exactly these outcomes' parameters. One that returns is the object that it was."""
        if outcomes == self._outcomes:
            return
        self._outcomes, readout = outcomes, self._readout
        for name, _ in self._made:
            readout.parameters.pop(name, None)
        for outcome, suffix in zip(outcomes, _suffixes(outcomes), strict=True):
            for prefix, label, value, per_shot in _OUTPUTS_OF_AN_OUTCOME:
                name, axes = f"{prefix}_{suffix}", (readout._shot,) if per_shot else ()
                if (name, outcome) not in self._made:
                    self._made[name, outcome] = readout._add_output(
                        name, f"{label} {outcome}", partial(value, outcome=outcome), axes
                    )
                readout.parameters[name] = self._made[name, outcome]


def _suffixes(outcomes: Sequence[str]) -> list[str]:
    """Return a part of a parameter's name for each outcome, distinct even without case."""
    words = {"+": "plus", "-": "minus", "−": "minus", "↑": "up", "↓": "down"}
    suffixes: list[str] = []
    for index, outcome in enumerate(outcomes):
        spelt = "".join(words.get(character, character) for character in outcome)
        suffix = re.sub(r"[^A-Za-z0-9_]+", "_", spelt).strip("_") or str(index)
        reserved = [other for other in outcomes if other != outcome and suffix != outcome]
        while suffix.lower() in {taken.lower() for taken in reserved + suffixes}:
            suffix += f"_{index}"
        suffixes.append(suffix)
    return suffixes

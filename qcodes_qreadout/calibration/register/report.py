"""What the calibration of a register found."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from qcodes_qreadout._util.interval import Interval
from qcodes_qreadout.calibration.register.patterns import Learnt
from qcodes_qreadout.detection.register.levels import Levels
from qcodes_qreadout.detection.register.register import Register

if TYPE_CHECKING:
    from qcodes_qreadout.plots.register import Figure

_SHOWN = 20  # The most qubits that the report lists.


class RegisterCalibration:
    """A learnt register, and how well it reads. `calibrate_register` makes these.

    An error is the mean over a qubit's two states of the share of their shots decided otherwise.
    Failed preparations count as errors.
    """

    def __init__(self, learnt: Learnt, names: Sequence[str], labelled: bool) -> None:
        levels = Levels.of(learnt.scored, [error.value for error in learnt.errors])
        self.register = Register(tuple(names), learnt.model, levels)
        """The learnt register, for raw records."""
        self.errors: dict[str, Interval] = dict(zip(names, learnt.errors, strict=True))
        """Each qubit's error on held-out shots, or without labels as the model predicts it."""
        self.crosstalk = xr.DataArray(
            learnt.model.crosstalk(), {"qubit": list(names), "neighbour": list(names)}
        )
        """How much a neighbour's state changes a qubit's tone or brightest pixel, over its own."""
        self.warnings: tuple[str, ...] = tuple(learnt.doubts)
        """Reasons to doubt the result. Each was also issued as a warning."""
        self._model, self._llr, self._labelled = learnt.model, learnt.scored.llr, labelled

    def plot(self) -> "Figure":
        """Draw each qubit's signal, the crosstalk, the LLRs and the errors."""
        from qcodes_qreadout.plots.register import plot_register

        return plot_register(self._model, self._llr, self.errors, predicted=not self._labelled)

    def __str__(self) -> str:
        names, model = self.register.names, self._model
        errors = np.array([error.value for error in self.errors.values()])
        leaks = self.crosstalk.to_numpy() * (1 - np.eye(len(names)))
        origin = "on held-out shots" if self._labelled else "predicted, as there are no labels"
        rows = [("qubit", "place", "error", "largest crosstalk")]
        places = model.places()
        for k in np.sort(np.argsort(-errors, kind="stable")[:_SHOWN]):
            leak = (
                f"{leaks[k].max():.1%} from {names[leaks[k].argmax()]}"
                if leaks[k].any()
                else "none"
            )
            rows.append((names[k], places[k], f"{self.errors[names[k]]:.2g}", leak))
        widths = [max(map(len, column)) + 2 for column in zip(*rows, strict=True)]
        lines = [
            f"{len(names)} qubit{'s' * (len(names) > 1)}, fitted to {len(self._llr):,} shots of"
            f" {model.shape[0] * model.dt:.4g} s",
            f"Mean error {errors.mean():.2g}, {origin}",
            "",
            *[f"The {_SHOWN} qubits that err most:"] * (len(names) > _SHOWN),
            *("  " + "".join(map(str.ljust, row, widths)).rstrip() for row in rows),
        ]
        return "\n".join(lines + [textwrap.fill(f"Warning: {w}", 100) for w in self.warnings])

    __repr__ = __str__

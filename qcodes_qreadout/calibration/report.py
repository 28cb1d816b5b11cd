"""What a calibration found."""

from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from qcodes_qreadout._util.interval import Interval
from qcodes_qreadout.calibration import released
from qcodes_qreadout.calibration.comparing import simple_filters
from qcodes_qreadout.calibration.comparing.evaluation import summarise
from qcodes_qreadout.calibration.comparing.linear import tune_linear
from qcodes_qreadout.calibration.comparing.scoring import Scores
from qcodes_qreadout.calibration.data.intake import Intake
from qcodes_qreadout.calibration.fitting.uncertainty import Finished
from qcodes_qreadout.calibration.reporting import panels, text
from qcodes_qreadout.detection.bank import Bank, remembering
from qcodes_qreadout.detection.floor import Floor
from qcodes_qreadout.export.linear import LinearFilter, at_end, final_labels, on_raw_samples
from qcodes_qreadout.records.front_end import FrontEnd

if TYPE_CHECKING:
    from qcodes_qreadout.plots.calibration import Figure


class Choice(NamedTuple):
    """What the search found. Models are given by name."""

    models: list[str]  # What the chosen hypotheses have beyond the plain model.
    candidates: dict[str, Interval]  # The error of each that was tried.
    seen: list[str]  # All that the shots show, whether it was chosen or not.
    floor: Floor | None = None


class Calibration:
    """A learnt bank, its numbers, and what it gains. `calibrate` and `fit` make these.

    Every error is the mean over the prepared states of the share of their shots decided
    otherwise. Failed preparations count as errors.
    """

    def __init__(self, intake: Intake, finished: Finished, scores: Scores, choice: Choice) -> None:
        fit = finished.fit
        form = replace(fit.form, skeleton=intake.like.hypotheses) if intake.like else fit.form
        bank = intake.bank(form.hypotheses(finished.cautious(fit.values)), choice.floor)
        self.bank: Bank = remembering(bank, intake.given.values(), intake.asked)
        """The learnt bank, for raw records."""
        models = (["filter"] if choice.floor else choice.models) + ["tones"] * intake.tones
        self.models: tuple[str, ...] = tuple(models or ["plain"])
        """The names of the models that the bank decides by."""
        self.candidates: dict[str, Interval] = choice.candidates
        """The held-out error of each model that was tried, on top of the best before it."""
        self.improvement: Interval = scores.improvement()
        """The share of the best simpler filter's errors that the bank avoids."""
        self.parameters: dict[str, Interval] = finished.parameters
        """The fitted numbers by name, in SI units, with 95 % intervals."""
        self.errors: dict[str, Interval] = scores.errors()
        """The errors of `"optimal"`, `"linear"`, `"boxcar"` and `"peak"` on held-out shots."""
        self.confusion: xr.DataArray = summarise(
            self.bank.outcomes, scores.shots.labels, scores.held.decisions.posterior
        ).confusion
        """The optimal decision's shares over `prepared` and `decided`, on the same shots."""
        self.warnings: tuple[str, ...] = tuple(intake.doubts)
        """Reasons to doubt the result. Each was also issued as a warning."""
        if "blip" in choice.models:  # Both outcomes start at one level, which is named "0".
            level = {k: v for k, v in self.parameters.items() if k.startswith("level_0")}
            twin = {k.replace("level_0", "level_1"): v for k, v in level.items()}
            self.parameters = level | twin | self.parameters
        self._unused = [name for name in choice.seen if name not in choice.models]
        self._scores, self._fitted = scores, fit.problem.shots
        # Whether long traces were cut into stretches.
        self._cut = len(self._fitted) > sum(map(len, intake.given.values()))
        self._form, self._model = fit.form, fit.form.model(fit.values)
        self._start, raw = intake.window_start(), intake.raw
        self._on_raw_samples = partial(
            on_raw_samples,
            front_end=intake.working,
            dt=raw.dt,
            samples=raw.values.shape[1],
            pairs=raw.values.dtype.kind == "c",
            photons=intake.photons,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(released.upgraded(state))

    def linear_filter(
        self, first: str | None = None, second: str | None = None, at: str = "start"
    ) -> LinearFilter:
        """Return the best linear weights and threshold, for a hardware integrator.

        A shot is `second` where `np.real(signal @ weights) > threshold`, with `signal` the raw
        record in its own units from the trigger on. For time tags, it is the counts in bins of
        the result's `dt` from the window's start.

        Args:
            first: An outcome; by default the bank's first.
            second: Another; by default the bank's second.
            at: `"start"` tells the state in which a shot began. `"end"` tells the one in which
                it ends, as active reset needs.
        """
        outcomes = self.bank.outcomes
        names = outcomes[0] if first is None else first, outcomes[1] if second is None else second
        if not set(names) <= set(outcomes) or names[0] == names[1]:
            raise ValueError(f"Name two different outcomes of {outcomes}, got {names}.")
        shots, order = self._scores.shots, slice(None)
        if at_end(at):  # The weights are finest where they begin, so turn time around.
            labels, order = final_labels(self.bank, shots.exact_records, names), np.s_[::-1]
            shots = replace(
                shots, values=shots.despiked.values[:, order], labels=labels, cleaned=None
            )
        rule = tune_linear(*simple_filters.pair(shots.despiked, *map(outcomes.index, names)))
        return self._on_raw_samples(rule.weights[order], rule.threshold)

    def plot(self) -> "Figure":
        """Draw mean traces, LLRs, error against duration, and claimed against observed error."""
        from qcodes_qreadout.plots.calibration import plot_calibration

        scores, outcomes = self._scores, self.bank.outcomes
        names = outcomes if self._form.labelled else ("all shots",)
        return plot_calibration(
            panels.mean_traces(self._model, names, self._fitted, self._start),
            panels.single_points(self._fitted, names),
            panels.llrs(scores, outcomes),
            panels.errors_by_duration(scores),
            panels.reliability(scores),
            predicted=not self._form.labelled,
        )

    def __str__(self) -> str:
        form, outcomes = self._form, self.bank.outcomes
        noun = "stretches" if self._cut else "shots"
        shots = f"{len(self._fitted):,} {noun} of {text.seconds(form.scales.duration)}"
        opening = [f"Outcomes {', '.join(outcomes)}, fitted to {shots}"]
        if self.bank.front_end not in (None, FrontEnd()):
            opening.append(str(self.bank.front_end))
        wrong = dict(zip(outcomes, 1 - np.diag(self.confusion), strict=True))
        parts = [
            opening,
            text.about_errors(self._scores, wrong, form.labelled),
            text.about_models(self.models, self.candidates, self._unused, form.labelled),
            text.about_parameters(self.parameters, form),
            [text.wrapped(f"Warning: {doubt}") for doubt in self.warnings],
        ]
        return "\n\n".join("\n".join(lines) for lines in parts if lines)

    __repr__ = __str__

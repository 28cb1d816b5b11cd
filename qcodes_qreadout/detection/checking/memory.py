"""What a calibrated bank remembers of its shots, and its JSON."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from qcodes_qreadout._util import checks, documents
from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout.detection.checking.blocks import layout_of, rows_for_a_fit
from qcodes_qreadout.detection.checking.fitting import best_of_both, refitted
from qcodes_qreadout.detection.checking.mixture import Mixture
from qcodes_qreadout.detection.checking.simulated import from_model
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.records import Records, TimeTags
from qcodes_qreadout.records.front_end import FrontEnd, window_span


@dataclass(frozen=True, eq=False)
class Memory:
    """The shots that a bank was calibrated on."""

    given: FrontEnd  # What the user gave, without the carrier or decimation that was chosen.
    window: float | None  # How long they lasted after the front end, in s; None without labels.
    samples: int  # How many raw samples each had; 0 for time tags.
    mixture: Mixture

    def to_json(self) -> dict[str, Any]:
        """Return it as plain data."""
        mixture = {
            field.name: np.asarray(getattr(self.mixture, field.name)).tolist()
            for field in fields(Mixture)
        }
        given = documents.plain(self.given)
        return {"given": given, "window": self.window, "samples": self.samples} | mixture

    @classmethod
    def from_json(cls, entry: Any) -> Self:
        """Return the memory that `to_json` described."""
        names = ["given", "window", "samples", *(field.name for field in fields(Mixture))]
        given = documents.fields(entry, "the memory", " ".join(names))
        templates, whitener = _table(given["templates"], "templates"), given["whitener"]
        weights, variances, owners, outcomes = (
            np.array(checks.numbers(given[name], name))
            for name in ("weights", "variances", "owners", "outcomes")
        )
        mixture = Mixture(
            checks.seconds(given["step"], "step"),
            given["iq"] is True,
            templates,
            weights,
            variances,
            owners.clip(-1, 1e6).astype(np.int64),  # Clipped, so that the cast cannot overflow.
            outcomes.clip(-1, 1e6).astype(np.int64),
            None if whitener is None else _table(whitener, "whitener"),
            *(checks.non_negative(given[name], name) for name in ("scatter", "worst", "shots")),
        )
        if not _is_whole(mixture):
            raise ValueError('the tables of "memory" are damaged. Remove it, or calibrate again.')
        return cls(
            FrontEnd(**documents.arguments(FrontEnd, given["given"], "the given front end")),
            None if given["window"] is None else checks.seconds(given["window"], "window"),
            checks.whole(given["samples"], "samples"),
            mixture,
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory.from_json, (self.to_json(),)


def remembered(detector: Detector, groups: Sequence[Records], given: FrontEnd) -> Memory:
    """Return what to keep of calibration's records: one group for each prepared outcome, or all."""
    first, layout = groups[0], layout_of(detector, groups[0])
    model, (start, stop) = from_model(detector, layout), window_span(detector.front_end, first)
    rows = [rows_for_a_fit(detector, layout, model, records) for records in groups]
    mixture = refitted(model, [own for own in rows if own.shots])
    if len(rows) == len(detector.outcomes) > 1 and all(own.shots for own in rows):
        mixture = best_of_both(detector, mixture, rows, np.arange(len(rows)))
    samples = 0 if isinstance(first, TimeTags) else first.values.shape[1]
    return Memory(given, stop - start if len(groups) > 1 else None, samples, _rounded(mixture))


def _table(entry: Any, name: str) -> Floats:
    rows = [checks.numbers(row, name) for row in documents.items(entry, name)]
    if len({len(row) for row in rows}) != 1 or not rows[0]:
        raise ValueError(f"{name} must be rows of numbers, all of one length.")
    return np.array(rows)


def _is_whole(mixture: Mixture) -> bool:
    (count, numbers), whitener = mixture.templates.shape, mixture.whitener
    return bool(
        count == len(mixture.weights) == len(mixture.variances) == len(mixture.owners)
        and min(mixture.weights.min(), mixture.variances.min(), mixture.shots) > 0
        and set(mixture.owners) == set(range(len(mixture.outcomes)))
        and set(mixture.outcomes) == set(range(len(set(mixture.outcomes))))
        and numbers % (1 + mixture.iq) == 0
        and (
            mixture.templates.min() >= 0
            if whitener is None
            else whitener.shape == (numbers, numbers) and np.linalg.slogdet(whitener)[0]
        )
    )


def _rounded(mixture: Mixture) -> Mixture:
    """Return a mixture without the digits that mean nothing, so that its JSON is short."""

    def short(values: Any, digits: int = 4) -> Any:
        return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values)

    templates, whitener = short(mixture.templates, 5), mixture.whitener
    if whitener is not None:  # Levels may lie far from zero, so round to a share of the noise.
        size = np.abs(whitener).max()
        noise = math.sqrt(mixture.variances.min()) / size
        templates = short(mixture.templates.round(3 - math.floor(math.log10(noise))), 15)
        whitener = short(whitener.round(5 - math.floor(math.log10(size))), 15)
    return replace(
        mixture,
        templates=templates,
        weights=short(mixture.weights),
        variances=short(mixture.variances),
        whitener=whitener,
    )

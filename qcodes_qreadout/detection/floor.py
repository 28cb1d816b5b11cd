"""A simple filter with LLRs learnt from shots. It decides where no physical model does as well."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from qcodes_qreadout._util import checks, documents
from qcodes_qreadout._util.arrays import Array, Floats
from qcodes_qreadout._util.curve import Curve
from qcodes_qreadout._util.threads import run_all
from qcodes_qreadout.filtering import batches
from qcodes_qreadout.filtering.feeds import whole_window
from qcodes_qreadout.kernels.exponential import log_sum
from qcodes_qreadout.records import Records, TimeTags
from qcodes_qreadout.records.front_end import FrontEnd, window_span
from qcodes_qreadout.records.timing import same_dt, samples_before


@dataclass(frozen=True)
class Rule:
    """A score that tells two outcomes apart, and the LLR at each score.

    The score is the real part of the weighted sum of some samples. A peak filter tries several
    `positions` of those weights, `stride` samples apart, and takes the largest.
    """

    weights: tuple[float | complex, ...]
    stride: int
    positions: int
    llr: Curve

    def __post_init__(self) -> None:
        if not isinstance(self.llr, Curve) or np.iscomplexobj(self.llr.values):
            raise ValueError(f"A rule's llr must be a real curve, got {self.llr!r:.80}.")
        weights = checks.as_list(self.weights, "weights")
        vars(self).update(
            weights=tuple(checks.finite_complex(weight, "A weight") for weight in weights),
            stride=checks.whole(self.stride, "stride", 1),
            positions=checks.whole(self.positions, "positions", 1),
        )

    @property
    def samples(self) -> int:
        """How many samples it reads."""
        return len(self.weights) + self.stride * (self.positions - 1)

    def scores(self, values: Array) -> Floats:
        """Return each shot's, from values of shape (shots, samples)."""
        windows = np.lib.stride_tricks.sliding_window_view(
            values[:, : self.samples], len(self.weights), axis=1
        )
        return np.asarray(
            np.einsum("spw,w->sp", windows[:, :: self.stride], self.weights).real.max(axis=1)
        )


@dataclass(frozen=True)
class Floor:
    """A rule for each pair of outcomes, on samples of `dt` seconds after the front end."""

    name: str  # Of the filter, in words.
    dt: float
    rules: tuple[Rule, ...]

    def __post_init__(self) -> None:
        vars(self).update(
            name=str(self.name), dt=checks.seconds(self.dt, "dt"), rules=tuple(self.rules)
        )
        if (
            not self.rules
            or math.comb(self.outcomes, 2) != len(self.rules)
            or not all(r.weights for r in self.rules)
        ):
            raise ValueError("A floor needs a rule with weights for each pair of outcomes.")

    @classmethod
    def from_json(cls, entry: Any) -> Self:
        """Return the floor that `documents.plain` described."""
        given = documents.fields(entry, "the floor", "name dt rules")
        rules = [
            Rule(**documents.arguments(Rule, rule, "a rule"))
            for rule in documents.items(given["rules"], "rules")
        ]
        return cls(given["name"], given["dt"], tuple(rules))

    @property
    def outcomes(self) -> int:
        """How many outcomes it tells apart."""
        return math.isqrt(2 * len(self.rules)) + 1

    def logs(self, values: Array) -> Floats:
        """Return each outcome's log-likelihood, up to a constant, shape (shots, outcomes).

        A shot with a NaN or an infinity gets NaN.
        """
        against = np.zeros((self.outcomes, self.outcomes, len(values)))
        valid = np.isfinite(values).all(axis=1)
        values = np.nan_to_num(values, posinf=0, neginf=0)
        for (i, j), rule in zip(
            itertools.combinations(range(self.outcomes), 2), self.rules, strict=True
        ):
            against[i, j] = rule.llr(rule.scores(values))
            against[j, i] = -against[i, j]
        return np.where(valid, -log_sum(against, 1), np.nan).T

    def moved(self, gain: complex, offset: complex) -> Self:
        """Return the floor for samples that are `gain * samples + offset`."""
        rules = []
        for rule in self.rules:
            weights = np.divide(rule.weights, gain)
            llr = Curve(rule.llr.times + (weights.sum() * offset).real, rule.llr.values)
            rules.append(replace(rule, weights=tuple(weights.tolist()), llr=llr))
        return replace(self, rules=tuple(rules))

    def check(self, front_end: FrontEnd, records: Records) -> None:
        """Raise unless the records have the samples that the rules read."""
        start, stop = window_span(front_end, records)
        needed = max(rule.samples for rule in self.rules)
        step = self.dt if isinstance(records, TimeTags) else records.dt * front_end.decimate
        if not same_dt(step, self.dt) or samples_before(stop - start, step) < needed:
            raise ValueError(
                f"This bank decides by a {self.name} on {needed} samples of {self.dt:.6g} s, but"
                f" the window holds {stop - start:.6g} s in steps of {step:.6g} s. Record as you"
                " did for the calibration, or calibrate again."
            )

    def score(
        self, front_end: FrontEnd, records: Records, deliver: Callable[[slice, Floats], None]
    ) -> None:
        """Call `deliver(shots, logs)` for every group of checked records."""
        start, stop = window_span(front_end, records)

        def work(shots: slice) -> None:
            if isinstance(records, TimeTags):
                values = windowed_tags(records[shots], start, stop).binned(self.dt).values
            else:
                values = whole_window(front_end, records, shots)
            deliver(shots, self.logs(values))

        run_all(
            work, batches.groups(len(records), 4 * (stop - start) / self.dt * front_end.decimate)
        )


def windowed_tags(tags: TimeTags, start: float, stop: float) -> TimeTags:
    """Return the photons between two times in s, counted from the first."""
    kept = ~((tags.times < start) | (tags.times > stop))
    return TimeTags(
        tags.times[kept] - start, np.append(0, np.cumsum(kept))[tags.offsets], stop - start
    )

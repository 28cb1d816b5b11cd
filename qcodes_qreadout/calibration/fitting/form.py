"""The model that is fitted: named numbers in, hypotheses out."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout._util.curve import Curve, Level, Quantity, averages, scaled
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.filtering.gradients import Model
from qcodes_qreadout.model import Hypothesis
from qcodes_qreadout.model.hypothesis import initial_probabilities
from qcodes_qreadout.signals.fitting.family import Family
from qcodes_qreadout.signals.fitting.terms import LEAST_EVENTS, Group, Limits, Scales, Term, Values
from qcodes_qreadout.signals.kinds import plain_family


@dataclass(frozen=True)
class Rate(Term):
    """A jump's mean rate in 1/s. Where hypotheses differ in it, each rate is a variant."""

    source: int
    target: int
    variant: int = 0

    @property
    def name(self) -> str:
        """Its key in `Calibration.parameters`."""
        suffix = f"_{self.variant + 1}" if self.variant else ""
        return f"rate_{self.source}_to_{self.target}{suffix}"

    def limits(self, value: float, scales: Scales) -> Limits:
        """The penalty holds a rate down where the shots say nothing about it."""
        fastest = (10 if scales.photons else 3) / scales.dt  # The law of counts is exact for any.
        penalty = 0.3 * scales.duration / (1 + value * scales.duration)
        return Limits.above(scales.least_rate, value, fastest, penalty)


def _of_a_failure(odds: float, scales: Scales) -> Limits:
    """Return the limits of a failure's odds. They stay below 1, or states could swap names."""
    return Limits.above(LEAST_EVENTS / scales.shots, odds, high=0.8, penalty=3.0)


@dataclass(frozen=True)
class Share(Term):
    """The odds of an outcome among the shots of a label: a failed preparation.

    With no label, they are its odds against the first outcome among all shots.
    """

    label: int | None
    outcome: int

    def limits(self, value: float, scales: Scales) -> Limits:
        if self.label is None:
            return Limits.above(LEAST_EVENTS / scales.shots, value, high=1e9)
        return _of_a_failure(value, scales)


@dataclass(frozen=True)
class Stray(Term):
    """The odds that a hypothesis starts in another state than its own. The bank keeps these."""

    hypothesis: int
    state: int

    def limits(self, value: float, scales: Scales) -> Limits:
        return _of_a_failure(value, scales)

    def group(self) -> Group:
        return Group(self, 4.0)


def distinct_levels(skeleton: Sequence[Hypothesis]) -> list[Level]:
    """Return the skeleton's levels. States that have the same one in it stay alike."""
    return list(dict.fromkeys(level for h in skeleton for level in h.signal.means))


@dataclass(frozen=True)
class Form:
    """Everything about a model that is not fitted."""

    skeleton: tuple[Hypothesis, ...]  # Names, states, allowed jumps and what is tied.
    labelled: bool  # Whether each shot's prepared outcome, its *label*, is known.
    family: Family
    # Which of the family's levels each of the skeleton's is, if not the one of the same index.
    order: tuple[int, ...] = ()

    def __getstate__(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)}  # No caches.

    @property
    def scales(self) -> Scales:
        """The size of the fit."""
        return self.family.scales

    @cached_property
    def detector(self) -> Detector:
        """The skeleton's outcomes and priors."""
        return Detector(self.skeleton, None, None)

    @cached_property
    def levels(self) -> list[tuple[int, ...]]:
        """For each hypothesis, which of the family's levels each state has."""
        distinct = distinct_levels(self.skeleton)
        order = self.order or range(len(distinct))
        return [
            tuple(order[distinct.index(mean)] for mean in h.signal.means) for h in self.skeleton
        ]

    @cached_property
    def rates(self) -> dict[tuple[int, int, Quantity], tuple[Rate, float]]:
        """Each of the skeleton's allowed jumps: its term, and its mean rate there."""
        found: dict[tuple[int, int, Quantity], tuple[Rate, float]] = {}
        for hypothesis in self.skeleton:
            for (i, j), rate in hypothesis.rates.items():
                mean = float(averages([rate], np.array([0, self.scales.duration]))[0, 0])
                if mean > 0 and (i, j, rate) not in found:
                    found[i, j, rate] = Rate(i, j, sum(k[:2] == (i, j) for k in found)), mean
        return found

    @cached_property
    def first_hypotheses(self) -> list[int]:
        """The index of each outcome's first hypothesis."""
        outcome_of = self.detector.pooling.outcome_of.tolist()
        return [outcome_of.index(outcome) for outcome in range(len(self.detector.outcomes))]

    def first_states(self) -> list[int]:
        """Return the state in which each outcome most likely starts."""
        hypotheses = (self.skeleton[index] for index in self.first_hypotheses)
        return [int(initial_probabilities(hypothesis).argmax()) for hypothesis in hypotheses]

    def first_levels(self) -> list[int]:
        """Return the level of that state."""
        places = zip(self.first_hypotheses, self.first_states(), strict=True)
        return [self.levels[hypothesis][state] for hypothesis, state in places]

    def respaced(self, values: Values) -> "Form":
        """Return the form with nodes as fine as these values need."""
        return replace(self, family=self.family.respaced(values))

    def jump_weight(self, rate: Rate, values: Values) -> float:
        """Return the family's `jump_weight` for a rate's jump."""
        levels = next(own for own in self.levels if len(own) > max(rate.source, rate.target))
        return self.family.jump_weight(values, levels[rate.source], levels[rate.target])

    def level_names(self) -> list[str]:
        """Name each level after the first state that has it."""
        names: dict[int, str] = {}
        for hypothesis, levels in zip(self.skeleton, self.levels, strict=True):
            for state, level in enumerate(levels):
                taken = str(state) in names.values()
                names.setdefault(level, f"{state}_{hypothesis.name}" if taken else str(state))
        return [names[level] for level in range(self.family.levels)]

    def limits(self, term: Term, values: Values) -> Limits:
        """Return how a term may move from its value."""
        return term.limits(values[term], self.scales)

    def hypotheses(self, values: Values) -> list[Hypothesis]:
        """Return the skeleton with these numbers in it."""
        whole, every = self.family.signal(values), tuple(range(self.family.levels))
        signals = {own: whole if own == every else whole.of_states(own) for own in set(self.levels)}
        found = [
            replace(old, signal=signals[levels], rates=dict(self._rates(old, values)))
            for old, levels in zip(self.skeleton, self.levels, strict=True)
        ]
        for index in {term.hypothesis for term in values if isinstance(term, Stray)}:
            odds = initial_probabilities(found[index])
            odds += [values.get(Stray(index, state), 0) for state in range(len(odds))]
            found[index] = replace(found[index], initial=tuple(odds / odds.sum()))
        return found

    def _rates(self, old: Hypothesis, values: Values) -> Iterator[tuple[tuple[int, int], Quantity]]:
        for (i, j), rate in old.rates.items():
            if (i, j, rate) in self.rates:
                term, mean = self.rates[i, j, rate]
                own = values[term]
                yield (i, j), scaled(rate, own / mean) if isinstance(rate, Curve) else own

    def outcome_shares(self, values: Values) -> Floats:
        """Return the share of each outcome in each label's shots, shape (labels, outcomes)."""
        outcomes = len(self.detector.outcomes)
        odds = np.eye(outcomes) if self.labelled else np.ones((1, outcomes))
        for term, value in values.items():
            if isinstance(term, Share):
                odds[term.label or 0, term.outcome] = value
        return np.asarray(odds / odds.sum(axis=1, keepdims=True))

    def model(self, values: Values) -> Model:
        """Return the hypotheses with their shares."""
        shares = self.detector.pooling.by_hypothesis(self.outcome_shares(values))
        return Model(self.hypotheses(values), shares)


def free_skeleton(names: Sequence[str], photons: bool) -> tuple[Hypothesis, ...]:
    """Return a hypothesis for each initial state, with every jump allowed."""
    states = range(len(names))
    signal = plain_family(photons).placeholder(states)
    rates = {(i, j): 1.0 for i in states for j in states if i != j}
    return tuple(Hypothesis(name, signal, rates, state) for state, name in enumerate(names))

"""Rare errors by importance sampling.

Shots are drawn from a mixture of models that make ambiguous records common: faster jumps, and
signals halfway between two states. The engine gives every model's likelihood of every shot,
and so the exact weight that turns the mixture back into the bank.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout._util.curve import at, averages, scaled
from qcodes_qreadout._util.interval import Z95, Interval
from qcodes_qreadout._util.threads import run_all
from qcodes_qreadout.detection.decisions import Decisions
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.filtering import batches
from qcodes_qreadout.filtering.engine import Engine
from qcodes_qreadout.filtering.samples import SampleEngine
from qcodes_qreadout.filtering.tags import TagEngine
from qcodes_qreadout.model.hypothesis import Hypothesis
from qcodes_qreadout.model.simulation import draw_samples, simulate
from qcodes_qreadout.records import Counts, Traces
from qcodes_qreadout.records.front_end import FrontEnd, baseline_samples
from qcodes_qreadout.records.timing import samples_before
from qcodes_qreadout.signals.laws import Span

_PRECISION = 0.025  # The interval's relative half-width at which sampling stops,
_BUDGET = 2e8  # and the most simulated samples that are spent on it.
_ROUND = 1e7  # Samples between two looks at that interval.
_PIECE = 1 << 19  # Samples in one task of a thread.
_MOST_PROPOSALS = 48
_DEFENCE = 0.1  # The bank's own share of the mixture, which bounds every weight.


class Shape(NamedTuple):
    """A shot after the front end, in s. Time tags have no `dt`."""

    duration: float
    dt: float | None

    def cost(self, hypotheses: Sequence[Hypothesis]) -> float:
        """Return the work of drawing and scoring one shot, in units of one simulated sample."""
        span = np.array([0, self.duration])
        if self.dt is None:
            brightest = max(averages(h.signal.means, span).max() for h in hypotheses)
            steps = 6 * (1 + brightest * self.duration)
        else:
            steps = self.duration / self.dt
        return float((steps + 10) * (1 + len(hypotheses) / 25))


def _proposals(truths: Sequence[Hypothesis], shape: Shape) -> Iterator[Hypothesis]:
    """Yield models under which the outcomes are hard to tell apart."""
    leading = {h.outcome: h for h in sorted(truths, key=lambda h: h.prior)}.values()
    states = dict.fromkeys(h.signal.of_states([k]) for h in leading for k in range(h.signal.states))
    for one, other in itertools.combinations(states, 2):
        if halfway := one.halfway(other, shape.duration):
            yield Hypothesis("-", halfway)
    # Then each jump in turn is made faster, in steps of four, unless the way back is faster still.
    fastest = 1 / shape.dt if shape.dt else shape.cost(truths) / shape.duration
    for level in range(max(1, math.ceil(math.log(fastest * shape.duration, 4)))):
        target = 2 * 4**level / shape.duration
        for hypothesis in leading:
            for jump, rate in hypothesis.rates.items():
                mean = float(averages([rate], np.array([0, shape.duration]))[0, 0])
                undone = at(hypothesis.rates.get(jump[::-1], 0.0), 0.0) > target / 2
                if 0 < 2 * mean < target and not undone:
                    faster = {**hypothesis.rates, jump: scaled(rate, target / mean)}
                    yield replace(hypothesis, rates=faster)


class _Sampler:
    """Draws from a mixture of the truths and the proposals, and weighs what it draws.

    The *truths* are what shots really follow. They differ from the hypotheses that the detector
    believes only by the noise of a baseline that it ignores.
    """

    def __init__(
        self,
        detector: Detector,
        truths: Sequence[Hypothesis],
        proposals: Sequence[Hypothesis],
        shape: Shape,
    ) -> None:
        self._detector, self._shape = detector, shape
        believed = () if truths is detector.hypotheses else detector.hypotheses
        models = [*truths, *proposals, *believed]
        self._models = [replace(model, name=str(k)) for k, model in enumerate(models)]
        self._own = len(truths)
        self._believed = slice(-self._own, None) if believed else slice(self._own)
        self._engine: Engine = (
            TagEngine(self._models)
            if shape.dt is None
            else SampleEngine(self._models, shape.dt, detector.iq)
        )
        passes = sum(
            len(c.members) * len(c.log_start) for c in self._engine.chains if len(c.log_start) > 1
        )
        self.cost = shape.cost([*models, *models[:1] * passes])

    def draw(self, mixture: Floats, shots: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
        """Return each shot's share of the error, and how much of their squares each model drew."""
        rows = max(8, int(_PIECE / self.cost))
        tasks = [
            (model, min(rows, count - first))
            for model, count in zip(self._models, rng.multinomial(shots, mixture), strict=False)
            for first in range(0, count, rows)
        ]
        seeds, results = rng.integers(2**63, size=len(tasks)), [(np.empty(0), mixture)] * len(tasks)

        def work(task: int) -> None:
            results[task] = self._weigh(*tasks[task], mixture, np.random.default_rng(seeds[task]))

        run_all(work, range(len(tasks)))
        return np.concatenate([r[0] for r in results]), np.sum([r[1] for r in results], axis=0)

    def _weigh(
        self, model: Hypothesis, shots: int, mixture: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        detector, (duration, dt) = self._detector, self._shape
        if dt is None:
            records = simulate(model, shots, duration, seed=rng)
        else:
            span = Span(0, samples_before(duration, dt), dt, detector.iq)
            values = draw_samples(model, shots, span, rng, as_filtered=True)[0]
            records = (Counts if detector.photons else Traces)(values, dt)
        logs = batches.likelihoods(self._engine, FrontEnd(), records).logs
        decided = Decisions.empty(shots, len(detector.outcomes))
        decided.fill(slice(None), logs[:, self._believed].copy(), detector.pooling)
        logs = logs[:, : len(mixture)]
        densities = np.exp(logs - logs.max(axis=1, keepdims=True))
        wrong = detector.pooling.outcome_of != decided.decision[:, np.newaxis]
        total = densities @ mixture
        errors = (densities[:, : self._own] * wrong) @ detector.priors / total
        return errors, mixture * ((errors**2 / total) @ densities)


def sampled_error(
    detector: Detector,
    shape: Shape,
    raw_dt: float | None,
    raw_duration: float,
    rng: np.random.Generator,
) -> Interval:
    """Return the detector's error on shots of this shape, drawn from its own hypotheses."""
    truths = detector.hypotheses
    if raw_dt and detector.ignores_baseline_noise():
        samples = baseline_samples(detector.front_end, raw_dt, samples_before(raw_duration, raw_dt))
        truths = [
            replace(h, signal=h.signal.with_baseline(len(samples) * raw_dt, detector.iq))
            for h in truths
        ]
    proposals = list(itertools.islice(_proposals(truths, shape), _MOST_PROPOSALS))
    shares = np.ones(len(proposals))

    def mixed() -> Floats:
        weights = np.concatenate([_DEFENCE * detector.priors, shares / max(shares.sum(), 1e-300)])
        return np.asarray(weights / weights.sum())

    # Pilot rounds move the mixture to the models that drew the heaviest shots, and are not used.
    sampler = _Sampler(detector, truths, proposals, shape)
    for _ in range(2):
        drew = sampler.draw(mixed(), max(200, int(_ROUND / sampler.cost)), rng)[1][len(truths) :]
        if drew.sum() > 0:
            shares = np.sqrt(shares * drew / drew.sum())
            kept = shares > 0.02 * shares.max()
            proposals, shares = list(itertools.compress(proposals, kept)), shares[kept]
            sampler = _Sampler(detector, truths, proposals, shape)

    shots, total, squares = 0, 0.0, 0.0
    while True:
        errors = sampler.draw(mixed(), max(200, int(_ROUND / sampler.cost)), rng)[0]
        shots += len(errors)
        total += errors.sum()
        squares += float(errors @ errors)
        mean = float(total / shots)
        half = Z95 * math.sqrt(max(squares / shots - mean**2, 0) / (shots - 1))
        if half <= _PRECISION * mean or shots * sampler.cost >= _BUDGET:
            return Interval(mean, max(0.0, mean - half), mean + half)

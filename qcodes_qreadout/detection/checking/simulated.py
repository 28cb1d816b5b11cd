"""A bank's mixture from its model alone, by simulation."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats
from qcodes_qreadout._util.curve import extremes, scaled
from qcodes_qreadout.detection.checking.blocks import (
    Layout,
    Rows,
    binned,
    leaving_rates,
    needs_each_sample,
)
from qcodes_qreadout.detection.checking.fitting import (
    best_of_both,
    first_guess,
    noise_around,
    refitted,
)
from qcodes_qreadout.detection.checking.mixture import Mixture
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.model.hypothesis import (
    Hypothesis,
    initial_probabilities,
    jumps_of,
    log_initial,
)
from qcodes_qreadout.model.simulation import draw_samples, draw_tags
from qcodes_qreadout.records.front_end import FrontEnd, baseline_samples
from qcodes_qreadout.signals.laws import Span
from qcodes_qreadout.signals.stays import SampledStays

MOST_HYPOTHESES = 128
"""The most that a mixture holds. Of a larger bank, some of each outcome are picked at random."""

_SHOTS = 4096  # Simulated for a mixture, of all hypotheses together.
_SAMPLES = 2e6  # Fewer shots are simulated if they would have more samples in all.
_MOST_JUMPS = 64  # In a shot. More would only blur its blocks in the same way.
_FEW_HYPOTHESES = 8  # For more, a second mixture from the shots alone would take too long.


def from_model(detector: Detector, layout: Layout) -> Mixture:
    """Return the mixture of the model itself. One bank and layout always give the same."""
    # Priors play no part, so a grid's bank keeps its mixture as its posterior changes.
    hypotheses = tuple(replace(hypothesis, prior=1.0) for hypothesis in detector.hypotheses)
    return _simulated(hypotheses, detector.front_end, layout)


@lru_cache(maxsize=16)
def _simulated(hypotheses: tuple[Hypothesis, ...], front_end: FrontEnd, layout: Layout) -> Mixture:
    detector = Detector(hypotheses, front_end, None)
    rng, outcome_of = np.random.default_rng(0), detector.pooling.outcome_of
    each = MOST_HYPOTHESES // len(detector.outcomes)
    chosen = np.concatenate(
        [
            rng.permutation(np.flatnonzero(outcome_of == k))[:each]
            for k in range(outcome_of.max() + 1)
        ]
    )
    shots = max(64, _SHOTS // len(chosen))
    paths, groups = [], []
    for index in chosen:
        hypothesis = _affordable(detector.hypotheses[index], layout)
        paths.append(_paths(detector, hypothesis, layout, 2 * shots, rng))
        groups.append(Rows.of(_drawn(detector, hypothesis, layout, shots, rng), False))
    noise = noise_around(paths, groups)
    guess = first_guess(detector, layout.step, outcome_of[chosen], paths, noise)
    mixture = refitted(guess, groups, pure=True, simulated=True)
    if len(chosen) <= _FEW_HYPOTHESES and any(signal.models() for signal in detector.signals):
        mixture = best_of_both(detector, mixture, groups, mixture.outcomes)
    return mixture


def _affordable(hypothesis: Hypothesis, layout: Layout) -> Hypothesis:
    """Return a hypothesis that is quick to draw: its jumps are slowed if they blur all the same."""
    jumps = leaving_rates(hypothesis)[1] * layout.duration
    factor, initial = _MOST_JUMPS / max(jumps, _MOST_JUMPS), np.exp(log_initial(hypothesis))
    rates = {jump: scaled(rate, factor) for jump, rate in hypothesis.rates.items()}
    return replace(hypothesis, rates=rates, initial=tuple(initial / initial.sum()), arming_time=0.0)


def _numbers(detector: Detector, blocks: Array) -> Floats:
    return np.ascontiguousarray(blocks, complex if detector.iq else float).view(float)


def _paths(
    detector: Detector, hypothesis: Hypothesis, layout: Layout, shots: int, rng: np.random.Generator
) -> Floats:
    """Return shots without their noise, shape (shots, numbers)."""
    chances = initial_probabilities(hypothesis)
    first = np.searchsorted(chances.cumsum(), (np.arange(shots) + 0.5) / shots)
    stays = jumps_of(hypothesis).draw(first, layout.duration, rng)
    means = SampledStays(stays, (shots, layout.blocks), layout.step, False).mean(
        hypothesis.signal.means
    )
    return _numbers(detector, np.maximum(means, 0) * layout.step if detector.photons else means)


def _drawn(
    detector: Detector, hypothesis: Hypothesis, layout: Layout, shots: int, rng: np.random.Generator
) -> Floats:
    """Return simulated shots, shape (shots, numbers). There may be fewer than were asked for."""
    signal, front_end, samples = hypothesis.signal, detector.front_end, 1
    if needs_each_sample(signal):
        if not layout.size:  # Time tags.
            brightest = max(extremes(mean)[1] for mean in signal.means)  # type: ignore[arg-type]
            shots = min(shots, 16 + int(_SAMPLES / 4 / (1 + layout.duration * brightest)))
            tags = draw_tags(hypothesis, shots, layout.duration, rng)[0]
            return binned(tags, 0.0, layout.step, layout.blocks)
        samples = layout.size // front_end.decimate
    if detector.ignores_baseline_noise():
        dt = layout.step / layout.size
        time = dt * min(len(baseline_samples(front_end, dt, None)), 1 << 30)
        hypothesis = replace(hypothesis, signal=signal.with_baseline(time, detector.iq))
    span = Span(0, samples * layout.blocks, layout.step / samples, detector.iq)
    shots = min(shots, 32 + int(_SAMPLES * shots / _SHOTS / span.last))
    values = draw_samples(hypothesis, shots, span, rng)[0].reshape(shots, layout.blocks, samples)
    return _numbers(detector, values.sum(axis=2) / (1 if detector.photons else samples))

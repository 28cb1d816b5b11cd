"""The error that a bank would make if it were true."""

import math

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.arrays import Seed
from qcodes_qreadout._util.interval import Z95, Interval, binomial
from qcodes_qreadout.detection.bank import Bank, detector_of
from qcodes_qreadout.detection.decisions import decide_whole
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.detection.prediction.importance import Shape, sampled_error
from qcodes_qreadout.detection.prediction.synthesis import draw_sampled, draw_tags
from qcodes_qreadout.records.front_end import window_samples, window_times
from qcodes_qreadout.records.timing import samples_before

_ENOUGH_MISTAKES = 4000  # Counting so many gives 3 %.
_BATCH = 2e6  # The work of one batch, in simulated samples,
_BATCHES = 20  # and about how many batches are spent on counting.


def matched_filter_error(snr: float, prior: float = 0.5) -> float:
    """Return the least error between two known signals in white noise, without jumps.

    These are Eqs. (3.25) to (3.28) of the paper.

    Args:
        snr: The paper's SNR: the integral of `abs(level_1 - level_0)**2 / noise_power` over time.
        prior: The probability of hypothesis 1.
    """
    snr, prior = checks.real(snr, "snr"), checks.real(prior, "prior")
    if snr < 0 or not 0 <= prior <= 1:
        raise ValueError(f"snr must be 0 or more and prior from 0 to 1, got {snr} and {prior}.")
    if snr == 0 or prior in (0, 1):
        return min(prior, 1 - prior)
    shift = 2 * math.log(prior / (1 - prior)) / snr
    plus, minus = (math.erfc(math.sqrt(snr / 8) * (1 + sign * shift)) / 2 for sign in (1, -1))
    return minus * (1 - prior) + plus * prior  # The paper prints these two swapped.


def predict_error(
    bank: Bank, duration: float, dt: float | None = None, seed: Seed = None
) -> Interval:
    """Return the share of shots that `bank.decide` gets wrong, if the bank describes them truly.

    Outcomes are drawn by their priors. Common errors are counted on simulated shots, and rare
    ones are found by importance sampling. The 95 % interval is that of the Monte Carlo sum.

    Args:
        bank: The model.
        duration: Length of a raw shot in s, from the trigger.
        dt: Raw sample time in s; by default the bank's. A Poisson bank without any predicts
            for time tags.
        seed: Anything that `numpy.random.default_rng` takes.
    """
    detector, duration = detector_of(bank), checks.seconds(duration, "duration")
    detector.refuse_floor("predict an error")
    dt = bank.dt if dt is None else checks.seconds(dt, "dt")
    rng, front_end = np.random.default_rng(seed), detector.front_end
    if dt is not None:
        detector.check_dt(dt)
        if samples_before(duration, dt) == 0:
            raise ValueError(f"dt={dt} s is longer than the duration of {duration} s. Shorten it.")
        window = window_samples(front_end, dt, samples_before(duration, dt))
        shape = Shape(len(window) * dt, dt * front_end.decimate)
    else:
        for signal in detector.signals:
            signal.arrivals()  # Refuses a sampled signal.
        start, stop = window_times(front_end, duration)
        shape = Shape(stop - start, None)

    raw_cost = Shape(duration, dt).cost(detector.hypotheses)
    batch, mistakes, shots = max(8, int(_BATCH / raw_cost)), 0, 0
    # Go on counting for as long as the budget promises enough mistakes.
    while mistakes < _ENOUGH_MISTAKES and mistakes * _BATCHES * batch >= _ENOUGH_MISTAKES * shots:
        mistakes, shots = mistakes + _mistakes(detector, batch, duration, dt, rng), shots + batch
    counted = binomial(mistakes / shots, shots)
    if mistakes >= _ENOUGH_MISTAKES or len(detector.outcomes) == 1:
        return counted
    sampled = sampled_error(detector, shape, dt, duration, rng)
    # Importance sampling lets jumps fall between samples only. Where coarse samples make that
    # matter, the two disagree, and the count is the one to believe.
    expected = sampled.value * shots
    slack = 2 * Z95 * math.sqrt(expected) + 3 + (sampled.high - sampled.value) * shots
    return counted if abs(mistakes - expected) > slack or expected == 0 else sampled


def _mistakes(
    detector: Detector, shots: int, duration: float, dt: float | None, rng: np.random.Generator
) -> int:
    chosen = rng.choice(len(detector.priors), shots, p=detector.priors)
    records, _ = (
        draw_tags(detector, chosen, duration, rng)
        if dt is None
        else draw_sampled(detector, chosen, samples_before(duration, dt), dt, rng)
    )
    decisions = decide_whole(detector, records, detector.pooling).decision
    return int(np.count_nonzero(decisions != detector.pooling.outcome_of[chosen]))

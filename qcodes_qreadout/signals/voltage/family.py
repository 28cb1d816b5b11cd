"""What in the shots calls for each of a voltage's effects, and the numbers to start it from."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from qcodes_qreadout._util.arrays import Array
from qcodes_qreadout.signals.fitting.evidence import Evidence, Proposal, Proposer
from qcodes_qreadout.signals.fitting.family import LevelTerm, extended
from qcodes_qreadout.signals.fitting.residuals import burg, decimated, deviation
from qcodes_qreadout.signals.fitting.terms import LEAST_EVENTS, Term, Values
from qcodes_qreadout.signals.gaussian import family as gaussian
from qcodes_qreadout.signals.gaussian.density import parts_of
from qcodes_qreadout.signals.voltage import terms
from qcodes_qreadout.signals.voltage.pickup import learnt_pickup
from qcodes_qreadout.signals.voltage.ringing import Ringing
from qcodes_qreadout.signals.voltage.spikes import Rails
from qcodes_qreadout.signals.voltage.terms import VoltageFamily

_MOST_SLICES, _MOST_STAGES = 8, 12  # The time that a sample takes grows with both.
_FEW_JUMPS = 5  # So few, in all of the shots, cannot show how a jump rings.


def _for_voltages(propose: Callable[[Evidence, VoltageFamily], Proposal | None]) -> Proposer:
    """Call a proposer only on a Gaussian signal that takes many values."""

    @functools.wraps(propose)
    def checked(evidence: Evidence) -> Proposal | None:
        family = evidence.family
        if not isinstance(family, gaussian.GaussianFamily) or family.scales.resolution:
            return None
        return propose(evidence, extended(VoltageFamily, family))

    return checked


def _rails(evidence: Evidence, family: VoltageFamily) -> Proposal | None:
    """Look for samples that pile up at the extremes. A side without any gets a distant rail."""
    scales, ends, piled = family.scales, [], 0
    width = 2e-3 * scales.spread
    for part in parts_of(evidence.samples, scales.iq):
        for sign in (-1, 1):
            outward = sign * part
            top = outward.max()
            on, near = (outward == top).sum(), outward[outward < top]
            # Noise thins out towards its extremes, even in a digitizer's coarse steps.
            clipped = on > 20 + 1e-3 * part.size + (near == near.max(initial=-np.inf)).sum()
            ends.append(sign * (top if clipped else top + 1e3 * scales.spread))
            piled += clipped
    if not piled or evidence.first_levels is None:
        return None
    low, high = (complex(*ends[k::2]) if scales.iq else float(ends[k]) for k in (0, 1))
    dropped = gaussian.KICK, gaussian.FIRST_SAMPLE, *gaussian.ELLIPSE

    def keeps(term: Term) -> bool:
        """Rails need white, round noise."""
        return term not in dropped and not isinstance(term, gaussian.Memory)

    return Proposal(replace(family, rails=Rails(low, high, width)), [{}], keeps, obvious=True)


def _spikes(evidence: Evidence, family: VoltageFamily) -> Proposal | None:
    """Look for samples that leap further from the levels than noise would in 100 such batches."""
    sigma = max(deviation(evidence.noise), 1e-6 * family.scales.spread)
    distances, size = evidence.beyond_levels(), evidence.samples.size
    sudden = distances > 2.5 * np.pad(distances[:, :-1], ((0, 0), (1, 0)))
    if family.ringing:  # Ringing leaps from the levels too, but it does not leap back.
        sudden &= distances > 2.5 * np.pad(distances[:, 1:], ((0, 0), (0, 1)), "edge")
    wild = distances[sudden & (distances > sigma * math.sqrt(2 * math.log(100 * size)))]
    if not len(wild) or family.spike_reach:
        return None
    reach = max(1.2 * float(np.quantile(wild, 0.9, method="lower")), 10 * sigma)
    least = LEAST_EVENTS / (family.scales.shots * family.scales.samples)
    share = replace(terms.SPIKES, low=least, high=0.2)
    return Proposal(replace(family, spike_reach=reach), [{share: len(wild) / size}])


def _gross_spikes(evidence: Evidence, family: VoltageFamily) -> Proposal | None:
    """These come first, as they would swamp any comparison of other models."""
    return _spikes(evidence, family) if evidence.spiked else None


def _step(evidence: Evidence) -> float:
    """Return the largest difference between two levels, in deviations of a sample's noise."""
    levels = evidence.levels
    noise = evidence.noise[:, 1:] - evidence.noise[:, :-1]
    sigma = deviation(noise) / math.sqrt(2) if noise.size else deviation(evidence.noise)
    return float(np.abs(levels - levels[:, np.newaxis]).max() / max(sigma, 1e-300))


def _mid_sample_jump(evidence: Evidence, family: VoltageFamily) -> Proposal | None:
    """A jump's place in a sample matters if the step is large, or the sample is much of a shot."""
    step, samples = _step(evidence), family.scales.samples
    if family.slices or family.ringing or family.levels > 4:
        return None
    if step < (2 if samples <= 8 else 4) or evidence.jumps.sum() < 1:
        return None
    # A slice spans 1.5 deviations of the noise. More levels have more jumps to slice.
    slices = min(math.ceil(step / 1.5), _MOST_SLICES - 2 * (family.levels - 2))
    family = replace(family, slices=slices)
    # Such jumps pass for noise that is correlated.
    white = not evidence.noise[:, 1:].size or abs(burg(evidence.noise[:500], 1)[0][0]) < 0.03

    def keeps(term: Term) -> bool:
        return term != gaussian.KICK and not (white and isinstance(term, gaussian.Memory))

    return Proposal(family, [{}], keeps, obvious=step > 6 or samples <= 8, times_jumps=True)


def _apart_from_noise(term: Term) -> bool:
    return isinstance(term, LevelTerm) or term == terms.SPIKES


def _with_new_noise(family: VoltageFamily, residuals: Array, new: Values) -> Proposal:
    """Propose an effect in place of whatever else stood for slow noise. `residuals` lack it."""
    allowed = family.allowed - {"offsets"} - ({"correlated"} if family.rails else set())
    fresh, noise = replace(family, allowed=allowed).with_noise_like(residuals, False)
    if family.slices:
        noise.pop(gaussian.KICK, None)
    return Proposal(replace(fresh, allowed=family.allowed), [noise | new], _apart_from_noise)


def _fluctuator(evidence: Evidence, family: VoltageFamily) -> Proposal | None:
    """Look for noise whose autocovariance is size² exp(−2 rate lag), as a fluctuator's is."""
    noise, samples = evidence.noise[:2000], family.scales.samples
    if samples < 16 or family.levels > 4:
        return None
    axis: Any = np.exp(0.5j * np.angle((noise[:, 1:] * noise[:, :-1]).sum()))
    along = (noise / axis).real if family.scales.iq else noise
    lags = np.unique(np.geomspace(1, samples // 2, 12).astype(int))
    covariances = np.array([np.mean(along[:, lag:] * along[:, :-lag]) for lag in lags])
    clear = np.logical_and.accumulate(covariances > max(0.3 * covariances[0], 0.02 * along.var()))
    if clear.sum() < 3:
        return None
    slope, height = np.polyfit(lags[clear], np.log(covariances[clear]), 1)
    white = along.var() - math.exp(height)
    if white <= 0 or math.exp(height) / white < max(-slope, 1 / samples):
        return None  # Its two values could not be told apart.
    size = math.exp(height / 2) * (axis if family.scales.iq else 1) / family.scales.spread
    new = family.values_of(terms.FLUCTUATOR, size) | {
        terms.FLIPS: math.log(max(-slope / 2, 0.02 / samples)),
        gaussian.NoisePower(): math.log(white * family.scales.dt),
    }
    return Proposal(family, [new], _apart_from_noise)


def _shot_gain(evidence: Evidence, family: VoltageFamily) -> Proposal | None:
    """Look for a gain that both halves of a shot share."""
    scales = family.scales
    if scales.samples == 1 and not scales.iq:
        return None
    expected, middle = evidence.expected, scales.samples // 2
    residuals = evidence.despiked - expected
    halves = (slice(middle), slice(middle, None)) if middle else (slice(None),) * 2
    overlaps, norms = (
        np.array([products[:, half].sum(axis=1) for half in halves])
        for products in (expected.conj() * residuals, np.abs(expected) ** 2)
    )
    # Each half's own gain is 1 + overlap / norm. Their covariance must be five standard errors.
    both = overlaps.prod(axis=0)
    if (abs(both.sum()) if scales.iq else both.sum()) < 5 * np.linalg.norm(both):
        return None
    gain = np.sqrt(both.sum() / norms.prod(axis=0).sum())
    own = (overlaps.sum(axis=0) / gain).real / (norms.sum(axis=0) + 1e-300)
    if scales.samples > 4:  # With fewer, this would take much of the noise out too.
        residuals = residuals - gain * own[:, np.newaxis] * expected
    new = family.values_of(terms.GAIN, gain) | family.values_of(terms.GAIN_OFFSET, 0j)
    return _with_new_noise(family, residuals, new)


def _pickup(evidence: Evidence, family: VoltageFamily) -> Proposal | None:
    found = learnt_pickup(evidence.noise, family.scales.dt)
    if found is None:
        return None
    pickup, residuals = found
    proposal = _with_new_noise(replace(family, pickup=pickup), residuals, {terms.PICKUP: 1.0})
    return proposal._replace(extra_numbers=len(pickup.nodes) * len(pickup.shapes) // 2)


def _pole(level: Array) -> complex:
    """Return λ, with t in samples, if exp(−λ t) explains most of a level's change, and else 0."""
    size = 1 + len(level) // 128
    level = decimated(level - level.mean(), size)
    level, times = level - level.mean(), np.arange(len(level)) * size
    turns = 1 + 1j * np.linspace(-5, 5, 41) if np.iscomplexobj(level) else np.ones(1)
    poles = np.outer(np.geomspace(0.7 / (size * len(level)), 1, 40), turns).ravel()
    shapes = np.exp(-np.outer(poles, times))
    shapes -= shapes.mean(axis=1, keepdims=True)
    explained = np.abs(shapes.conj() @ level) ** 2 / (np.abs(shapes) ** 2).sum(axis=1)
    fits = explained.max() > 0.7 * (np.abs(level) ** 2).sum() > 1e-20 * np.abs(level).max() ** 2
    return complex(poles[explained.argmax()]) if fits and np.ptp(np.abs(level)) else 0j


def _ring_over(evidence: Evidence, family: VoltageFamily) -> Proposal | None:
    """Take the way in which a level rings up as the way in which jumps to it ring over."""
    scales, jumps, step = family.scales, evidence.jumps, _step(evidence)
    if scales.samples < 6 or evidence.first_levels is None:
        return None
    # The common jumps ring as their target does, or else as its mirror image in detuning.
    own, poles = [_pole(level) for level in evidence.levels], {}
    for i, j in np.argwhere(jumps > max(_FEW_JUMPS, 0.2 * jumps.max())).tolist():
        if (pole := own[j] or own[i].conjugate()) and step**2 > 2 * pole.real:
            poles[i, j] = pole
    if not 1 <= len(poles) <= 3:
        return None
    # The whole ringing, in deviations of the noise, sets how long and how finely it is followed.
    slowest, fastest = min(p.real for p in poles.values()), max(map(abs, poles.values()))
    size = step / math.sqrt(2 * slowest)
    length = min(scales.samples, math.log(4 + 2 * size) / slowest)
    stride = math.ceil(max(1.5 / (size * fastest), length * len(poles) / _MOST_STAGES))
    stages, start = math.ceil(length / stride), dict[Term, float]()
    for jump, pole in poles.items():
        values = math.log(pole.real), pole.imag / pole.real
        start |= dict(zip(terms.pole_terms(*jump)[: 1 + scales.iq], values, strict=False))
    ringing = Ringing(tuple((*jump, 1.0) for jump in poles), stages, stride, scales.samples)
    family = replace(family, slices=0, ringing=ringing)
    return Proposal(family, [start], lambda term: term != gaussian.KICK, costly=True)


def _sharp_jumps(evidence: Evidence, family: VoltageFamily) -> Proposal | None:
    """In a very clean signal these come early, as they would pass for many another effect."""
    if (step := _step(evidence)) < 8:
        return None
    early = evidence.levels[:, : 1 + family.scales.samples // 4]
    widest = np.abs(evidence.levels - evidence.levels[:, np.newaxis]).max()
    rings = np.abs(early - early[:, :1]).max() > max(0.2, 3 / step) * widest
    return None if rings else _mid_sample_jump(evidence, family)


PROPOSERS = [
    (name, _for_voltages(propose))
    for name, propose in (
        ("outliers", _rails),
        ("outliers", _gross_spikes),
        ("mid_sample_jump", _sharp_jumps),
        ("fluctuator", _fluctuator),
        ("shot_gain", _shot_gain),
        ("pickup", _pickup),
        ("ring_over", _ring_over),
        ("mid_sample_jump", _mid_sample_jump),
        ("outliers", _spikes),
    )
]

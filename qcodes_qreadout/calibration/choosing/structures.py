"""Other states and jumps than one state for each outcome: the blip, and leakage."""

from dataclasses import replace

import numpy as np

from qcodes_qreadout._util.arrays import Integers, Mask
from qcodes_qreadout.calibration.data.shots import Shots
from qcodes_qreadout.calibration.fitting.form import Form, Rate, Stray, distinct_levels
from qcodes_qreadout.model import Hypothesis
from qcodes_qreadout.signals.fitting.evidence import Evidence, Proposal
from qcodes_qreadout.signals.fitting.family import PlainFamily
from qcodes_qreadout.signals.fitting.residuals import decimated, deviation
from qcodes_qreadout.signals.kinds import plain_family


def blip(shots: Shots, names: tuple[str, ...]) -> tuple[Hypothesis, ...] | None:
    """Return the spin-to-charge structure, if one outcome's shots leave the other's at odd times.

    Where a share p of them is a step away, their mean is p step away, and their variance grows by
    p (1 − p) step². A level that rings up moves the mean too, but adds no variance.
    """
    samples = shots.values.shape[1]
    if len(names) != 2 or samples < 8 or shots.photons:
        return None
    some = shots.despiked[: max(1000, 2_000_000 // samples)]
    blocks = decimated(some.values, 1 + samples // 40)
    groups = [blocks[some.labels == label] for label in (0, 1)]
    quiet = int(np.argmin([group.var(axis=0).sum() for group in groups]))
    rest, busy = groups[quiet], groups[1 - quiet]  # The spin that stays, and the one that tunnels.
    moved, spread = busy.mean(axis=0) - rest.mean(axis=0), busy.var(axis=0) - rest.var(axis=0)
    peak = int(np.abs(moved).argmax())
    # Until the mean's peak, the added variance must rival the mean's square, and not be chance.
    power, extra = (np.abs(moved[: peak + 1]) ** 2).sum(), spread[: peak + 1].sum()
    chance = rest.var(axis=0).mean() * np.sqrt(8 * (peak + 1) / len(blocks))
    if extra < max(0.4 * power, 3 * chance):
        return None
    step = moved[peak] + max(spread[peak], 0) / np.conj(moved[peak])
    duration, peak_time = samples * shots.dt, (peak + 0.5) / blocks.shape[1] * samples * shots.dt
    time_empty = np.abs(moved).mean() / abs(step) * duration
    up, slow = 1 - quiet, 0.02 / duration  # State 2 is the empty dot.
    rates = {(up, 2): 1.5 / peak_time, (2, quiet): 1 / time_empty}
    rates |= dict.fromkeys([(up, quiet), (quiet, 2), (quiet, up)], slow)
    signal = plain_family(False).placeholder([rest.mean(), rest.mean(), rest.mean() + step])
    return tuple(Hypothesis(name, signal, rates, state) for state, name in enumerate(names))


def _far_ends(evidence: Evidence, sigma: float, late: slice) -> tuple[Mask, complex] | None:
    """Return the shots that end together, far from what the model makes of them, and where.

    `sigma` is the deviation of a shot's mean over the `late` samples.
    """
    ends = evidence.despiked[:, late].mean(axis=1)
    far = np.abs(ends - evidence.expected[:, late].mean(axis=1)) > 4.5 * sigma
    if far.sum() < 6 + 5e-4 * len(ends):
        return None
    points = ends[far][:500]
    crowded = points[(np.abs(points - points[:, np.newaxis]) < 2.5 * sigma).sum(axis=1).argmax()]
    together = far & (np.abs(ends - crowded) < 2.5 * sigma)
    return (together, ends[together].mean()) if together.sum() > far.sum() / 4 else None


def _odd_jumps(evidence: Evidence, sigma: float, labels: Integers) -> tuple[Mask, complex] | None:
    """Return the shots that miss the level to which they seem to jump, and where they land.

    `sigma` is the deviation of one sample, and `labels` has each shot's first level.
    """
    left = np.take_along_axis(evidence.chances, labels.reshape(-1, 1, 1), 2)[..., 0] < 0.2
    delay = left.shape[1] // 5  # In which a resonator rings over.
    left &= np.pad(left, ((0, 0), (delay, 0)))[:, : left.shape[1]]
    lengths = left.sum(axis=1)
    misses = (left * (evidence.despiked - evidence.expected)).sum(axis=1)
    if abs(misses.sum()) <= 3 * sigma * np.sqrt(lengths.sum()):
        return None
    odd = (misses * np.conj(misses.sum())).real > 1.5 * sigma * np.sqrt(lengths) * abs(misses.sum())
    return (odd, np.average(evidence.despiked[odd], weights=left[odd])) if odd.sum() > 5 else None


def leakage(form: Form, evidence: Evidence) -> tuple[Form, Proposal] | None:
    """Return the form with one more state, and its first values, if shots end up elsewhere."""
    family, labels, scales = form.family, evidence.first_levels, form.scales
    if not isinstance(family, PlainFamily) or labels is None or scales.photons or scales.resolution:
        return None
    if scales.samples == 1 and not scales.iq:  # A table describes any such points.
        return None
    if len(form.levels[0]) > family.levels:  # States share a level, as a blip's do.
        return None
    length = max(1, scales.samples // 3)
    late = slice(-length, None)
    sigma = deviation((evidence.despiked - evidence.expected)[:, late].mean(axis=1))
    found = _far_ends(evidence, sigma, late) or _odd_jumps(evidence, sigma * length**0.5, labels)
    if not found:
        return None
    leaked, level = found
    source, new = int(np.bincount(labels[leaked]).argmax()), family.levels
    share = leaked.sum() / (labels == source).sum()
    signal = family.placeholder([*distinct_levels(form.skeleton), new])
    rates = {**form.skeleton[0].rates, (source, new): 1.0, (new, source): 1.0}
    skeleton = tuple(replace(h, signal=signal, rates=rates) for h in form.skeleton)
    family = replace(family, levels=new + 1)
    common = family.level_values(new, {None: level}) | {Rate(new, source): 0.05 / scales.duration}
    starts = [  # The shots may have leaked mostly during the window, or mostly before it.
        common | {Rate(source, new): during / scales.duration, Stray(source, new): before}
        for during, before in share * np.array([(1.3, 0.01), (0.1, 1)])
    ]
    return replace(form, skeleton=skeleton, family=family), Proposal(family, starts)

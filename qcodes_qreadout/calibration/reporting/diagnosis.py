"""What is wrong with the shots or with the fit, in plain words."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import stdtr

from qcodes_qreadout._util.arrays import Array, Floats
from qcodes_qreadout._util.curve import at
from qcodes_qreadout._util.interval import Interval
from qcodes_qreadout.calibration.choosing.models import MODELS
from qcodes_qreadout.calibration.comparing.scoring import Scores, simulated
from qcodes_qreadout.calibration.data.shots import Shots
from qcodes_qreadout.calibration.fitting.form import Form, free_skeleton
from qcodes_qreadout.calibration.fitting.likelihood import Fit, Problem, maximise
from qcodes_qreadout.calibration.fitting.uncertainty import standard_error
from qcodes_qreadout.filtering.gradients import log_likelihoods
from qcodes_qreadout.model.hypothesis import jumps_of, log_initial
from qcodes_qreadout.signals.fitting.family import PlainFamily
from qcodes_qreadout.signals.fitting.residuals import principal_axis
from qcodes_qreadout.signals.fitting.terms import Values

_CHANCE = 1e-3  # How often identical states may pass for different ones.
_FEW_JUMPS = 10  # They give a rate to a third of itself.
_AVERAGED = (
    " No shot was decided wrongly either: is each row a single shot, not averaged, with time along"
    " the row?"
)
_CAUSES = {
    "likelihood": "the noise of some shots is not like that of the others",
    "mean signal": "the gain or an offset drifted, or the qubit has a further state",
    "second quadrature": "the phase drifted, or the qubit has a further state",
    "early signal": "the window starts before the pulse, or the trigger jitters",
    "change within a shot": "the jumps' rates change from shot to shot, or the signal drifts",
}


def check_distinct(shots: Shots, names: tuple[str, ...]) -> None:
    """Raise unless every two prepared states differ beyond chance, in mean or in spread."""
    samples = shots.values.shape[1]
    # Compare sums over the last half of a shot, the quarter before it, and so on, by t-tests.
    edges = np.unique(np.append(0, samples >> np.arange(min(6, samples.bit_length()))))
    blocks = np.add.reduceat(shots.values, edges[:-1], axis=1)
    sums = np.concatenate([blocks, np.cumsum(blocks, axis=1)[:, 1:]], axis=1)
    scatter = np.abs(shots.values - shots.values.mean(axis=0)).mean(axis=1)
    parts = [sums.real, sums.imag] if np.iscomplexobj(sums) else [sums]
    features = np.column_stack([*parts, scatter])
    groups = [features[shots.labels == label] for label in range(len(names))]
    for (first, one), (second, other) in itertools.combinations(zip(names, groups, strict=True), 2):
        variance = one.var(axis=0, ddof=1) / len(one) + other.var(axis=0, ddof=1) / len(other)
        distance = np.abs(one.mean(axis=0) - other.mean(axis=0)) / np.sqrt(variance + 1e-300)
        if 2 * stdtr(min(len(one), len(other)) - 1, -distance.max()) * len(distance) > _CHANCE:
            raise ValueError(
                f"The states {first!r} and {second!r} cannot be told apart: their {len(one)} and"
                f" {len(other)} shots differ by no more than chance. Check the preparation, the"
                " window, and that any carrier is locked to the trigger; or take more shots."
            )


def check_several_states(fit: Fit, family: PlainFamily) -> None:
    """Raise unless unlabelled shots are described better than by a single state."""
    shots, scales = fit.problem.shots.despiked, fit.form.scales
    single, values = replace(family, levels=1).with_noise_like(
        shots.values - shots.values.mean(), False
    )
    values |= single.level_values(
        0, {None: shots.values.mean() / (scales.dt if scales.photons else 1)}
    )
    form = Form(free_skeleton(["one"], scales.photons), False, single.respaced(values))
    alone = maximise(Problem(form, shots, fit.problem.progress, math.inf), values, iterations=25)
    if fit.log_likelihood - alone.log_likelihood < 5 + max(0, len(fit.terms) - len(values)):
        raise ValueError(
            "The states cannot be told apart: one level with noise describes these records as"
            " well. Check the window and the signal, or record for longer."
        )


def occupations(fit: Fit) -> tuple[Floats, Floats]:
    """Return the time in s that all shots spend in each level, and the jumps from each to each."""
    form, model, duration = fit.form, fit.form.model(fit.values), fit.form.scales.duration
    times, whole = np.zeros(form.family.levels), np.array([0, duration])
    jumps = np.zeros((len(times), len(times)))
    counts = np.bincount(fit.problem.shots.labels) @ model.shares
    for hypothesis, count, levels in zip(model.hypotheses, counts, form.levels, strict=True):
        process, moments = jumps_of(hypothesis), (np.arange(16) + 0.5) / 16 * duration
        later = np.mean([np.exp(process.log_transitions(whole, t)[0]) for t in moments], axis=0)
        spent = count * duration * np.exp(log_initial(hypothesis)) @ later
        np.add.at(times, list(levels), spent)
        flows = spent[:, np.newaxis] * process.generators(whole)[0].clip(0)
        np.add.at(jumps, np.ix_(levels, levels), flows)
    return times, jumps


def about_the_fit(fit: Fit, flawless: bool, rates_matter: bool = True) -> Iterator[str]:
    """Yield doubts about the fitted numbers. `flawless` says that no held-out shot erred."""
    form, names = fit.form, fit.form.level_names()
    if not fit.converged:
        yield "The fit did not converge: its likelihood was still rising when it had to stop."
    times, leaving = occupations(fit)
    if (
        rates_matter
        and form.rates
        and form.scales.samples > 1
        and (jumps := leaving.sum()) < _FEW_JUMPS
    ):
        yield (
            f"Few jumps were seen (about {jumps:.0f}), so the rates are little more than upper"
            " bounds. Take more or longer shots if they matter." + _AVERAGED * flawless
        )
    for level in np.flatnonzero(times < 3 * form.scales.dt).tolist():
        yield f"State {names[level]} attracts no data, and means nothing. Fit fewer states."
    if form.labelled or form.skeleton[0].signal.states <= 2:
        return
    for one, other in itertools.combinations(range(len(names)), 2):

        def gap(values: Values, one: int = one, other: int = other) -> float:
            means = form.family.signal(values).means
            return float(abs(at(means[one], np.inf) - at(means[other], np.inf)))

        if gap(fit.values) < 4 * (standard_error(fit, gap) or math.inf):
            yield f"States {names[one]} and {names[other]} cannot be told apart. Fit fewer states."


def _features(fit: Fit, shots: Shots, axis: complex) -> dict[str, Array]:
    """Return numbers for each shot, by the keys of `_CAUSES`. `axis` turns an IQ signal."""
    records = Problem(fit.form, shots, fit.problem.progress, math.inf).records
    values, signal = records.values * axis, fit.form.family.signal(fit.values)
    samples, total = values.shape[1], values.sum(axis=1)
    likelihood = log_likelihoods(fit.form.model(fit.values), records, shots.labels)
    found = {"likelihood": likelihood, "mean signal": total.real}
    if np.iscomplexobj(total) and "offsets" not in signal.models():
        found["second quadrature"] = total.imag
    if samples >= 8:
        found["early signal"] = values[:, : samples // 8].sum(axis=1).real
        found["change within a shot"] = (total - 2 * values[:, : samples // 2].sum(axis=1)).real
    return found


def _differ(real: Floats, fake: Floats) -> bool:
    """Return whether two samples differ, in bulk or in their tails, by enough to matter.

    In bulk, that is Kolmogorov's distance beyond 2 %. The tails hold 1 % of the drawn sample, and
    may hold 1.5 % of the real one. Both allow for chance besides.
    """
    real, fake = np.sort(real), np.sort(fake)
    noise, tail = math.sqrt(1 / len(real) + 1 / len(fake)), len(fake) // 200
    seen, modelled = (np.searchsorted(some, fake, "right") / len(some) for some in (real, fake))
    outliers = np.mean((real < fake[tail]) | (real > fake[-1 - tail]))
    in_bulk = np.abs(seen - modelled).max() > 0.02 + 2.2 * noise
    return bool(in_bulk or outliers > 0.015 + 0.4 * noise + 2 / len(real))


def _misfit(fit: Fit, rng: np.random.Generator, as_filtered: bool) -> tuple[int, str] | None:
    """Return a label and a feature in which the model's shots differ from the real ones."""
    model, shots = fit.form.model(fit.values), fit.problem.shots
    drawn = simulated(model, shots, rng, as_filtered, work=0.3)
    axis = principal_axis(shots.values.sum(axis=1)) if fit.form.scales.iq else 1.0
    seen, expected = (_features(fit, own, axis) for own in (shots, drawn))
    for label, name in itertools.product(range(len(model.shares)), seen):
        if _differ(seen[name][shots.labels == label], expected[name][drawn.labels == label]):
            return label, name
    return None


def about_the_model(
    fit: Fit, rng: np.random.Generator, allowed: frozenset[str], flawless: bool
) -> Iterator[str]:
    """Yield a warning if the model cannot draw such shots, with jumps inside samples or between."""
    form = fit.form
    if misfit := _misfit(fit, rng, as_filtered=False) and _misfit(fit, rng, as_filtered=True):
        whose = f" of {form.detector.outcomes[misfit[0]]!r}" if form.labelled else ""
        cure = f"Perhaps {_CAUSES[misfit[1]]}. Look at plot()."
        yield (
            f"The model fits badly: the shots{whose} differ from it in their {misfit[1]}, so its"
            " LLRs may mislead. "
            + ("Leave models= out, so that all are tried." if allowed != set(MODELS) else cure)
            + _AVERAGED * flawless
        )


def about_the_samples(shots: Shots, clipped: float, models: Sequence[str]) -> Iterator[str]:
    """Yield doubts about spikes and clipping, for a bank that has these models."""
    robust = bool({"outliers", "learnt"} & set(models))
    bank = "The bank allows for that." if robust else "The bank takes them at face value."
    if wild := int((shots.values != shots.despiked.values).sum()):
        yield f"{wild:,} samples lie far from all others, as spikes or bursts do. {bank}"
    if clipped and not ("learnt" in models and clipped > 0.99):
        yield (
            f"The signal is clipped or stuck: {clipped:.1%} of the samples pile up on single"
            f" values. {bank} Check the digitizer's input range."
        )


def about_the_floor(scores: Scores, physical: Interval) -> str:
    """Return the warning for a bank that decides by a simple filter."""
    return (
        f"No physical model does as well as the best {scores.filter_name}: the best one errs in"
        f" {physical.value:.2%} of the shots, and the filter in"
        f" {scores.errors()['optimal'].value:.2%}, or with more honest odds. So the bank decides by"
        " that filter, the floor, with LLRs learnt from the shots. It cannot follow a shot through"
        " time, and the parameters may mislead."
    )


def about_the_scores(scores: Scores) -> Iterator[str]:
    """Yield doubts about the decisions on held-out shots."""
    if scores.errors()["optimal"].high >= 1 - 1 / scores.held.log_chances.shape[1]:
        yield "Single shots cannot be told apart: the error is no better than chance."
    if scores.lead(scores.best_filter) < -3:
        yield (
            f"The model fits badly: the best {scores.filter_name} makes fewer errors than this bank"
            " does. linear_filter() gives linear weights, and models= with 'filter' such a bank."
        )
    chances, wrong = scores.claimed_errors()
    confident = chances < 0.1
    claimed, made = chances[confident].sum(), wrong[confident].sum()
    if made > 1.3 * claimed + 4 * math.sqrt(claimed) + 3:
        yield (
            f"The bank is overconfident: {made} of its confident decisions on held-out shots are"
            f" wrong, where it expects {claimed:.0f}. The model fits badly; look at plot()."
        )

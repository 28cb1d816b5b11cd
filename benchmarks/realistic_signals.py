"""`calibrate` with no hints on signals as labs get them, beside its rivals. Needs scikit-learn.

A figure is error in % / log loss in nats, on fresh shots. `simple` is the best of a tuned boxcar,
a peak threshold and linear discriminant analysis, with LLRs from a logistic fit. `best known` is
the true model, or where that is unknown (*) gradient boosting. Arguments pick scenes by name,
and `coverage` picks the test of the report's interval.
"""

import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from scipy.special import expit
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits
from timing import describe_machine

import qcodes_qreadout as qr
from qcodes_qreadout.calibration.comparing.thresholds import tune_boxcar, tune_peak

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import scenes

CLEAN = "resonator (20, 1, 7)"


def as_arrays(shots, bank):
    """Return both states' shots in turn, mixed down as the bank does, and their labels."""
    records = [
        r.binned(r.duration / 40) if isinstance(r, qr.TimeTags) else r for r in shots.values()
    ]
    values = np.stack([r.values for r in records], axis=1).reshape(-1, records[0].values.shape[1])
    if bank.front_end.frequency:
        turns = bank.front_end.frequency * records[0].dt * np.arange(values.shape[1])
        values = values * np.exp(-2j * np.pi * turns)
    return values + 0.0, np.arange(len(values)) % 2 == 1


@threadpool_limits.wrap(limits=1)
def rivals(training, fresh, bank):
    """Return the LLRs of the simple filters, and of gradient boosting."""
    (values, labels), (others, _) = as_arrays(training, bank), as_arrays(fresh, bank)
    edges = np.unique(np.linspace(0, values.shape[1], 51).astype(int))[:-1]
    blocks = [np.add.reduceat(v, edges, axis=1).view(float) for v in (values, others)]
    lda = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto").fit(blocks[0], labels)
    rules = tune_boxcar(values, labels), tune_peak(values, labels)
    scores = [
        np.column_stack([lda.decision_function(own), *(rule.margins(v) for rule in rules)])
        for v, own in zip((values, others), blocks, strict=True)
    ]
    scores = [own / scores[0].std(axis=0) for own in scores]
    fits = (LogisticRegression(C=1e4).fit(column[:, None], labels) for column in scores[0].T)
    simple = [
        fit.decision_function(column[:, None])
        for fit, column in zip(fits, scores[1].T, strict=True)
    ]
    parts = 1 + np.iscomplexobj(values)
    features = [
        np.column_stack(
            [
                own,
                own.reshape(len(own), -1, parts).cumsum(axis=1).reshape(own.shape),
                own.max(axis=1),
                score,
            ]
        )
        for own, score in zip(blocks, scores, strict=True)
    ]
    trees = HistGradientBoostingClassifier(
        max_iter=80, max_depth=3, l2_regularization=1, random_state=0
    )
    return simple, trees.fit(features[0], labels).decision_function(features[1])


def scored(llrs):
    """Return each shot's error and log loss, shape (2, shots), for the two states in turn."""
    against = np.where(np.arange(len(llrs)) % 2, -llrs, llrs)
    return np.array([(against > 0) + 0.5 * (against == 0), np.logaddexp(0, against)])


def exceeds(ours, theirs, factors):
    """Return whether either figure is above so many times the rival's, by two standard errors."""
    excess = ours - np.c_[factors] * theirs
    return (excess.mean(axis=1) > 2 * excess.std(axis=1) / excess.shape[1] ** 0.5).any()


def rival_scores(name, training, fresh, bank):
    """Return what `scored` does, for the best simple filter and for the best that is known."""
    filters, best = rivals(training, fresh, bank)
    if true_llr := scenes.SCENES[name].true_llr:
        best = np.column_stack([true_llr(records) for records in fresh.values()]).ravel()
    filters = np.array([scored(own) for own in filters])
    return filters[filters.mean(axis=2).argmin(axis=0), [0, 1]], scored(best)


def run(name, unit):
    scene = scenes.SCENES[name]
    training, fresh = (
        scenes.both(scene, scene.shots, 1),
        scenes.both(scene, 4 * max(scene.shots, 5000), 2),
    )
    start = time.process_time()
    calibration = qr.calibrate(training, like=scene.like)
    taken = time.process_time() - start
    llrs = np.column_stack([calibration.bank.decide(r).llr[:, 1] for r in fresh.values()]).ravel()
    ours, (simple, known) = scored(llrs), rival_scores(name, training, fresh, calibration.bank)
    sure = np.abs(llrs) > np.log(1000)
    wrong, claimed = ours[0, sure].sum(), expit(-np.abs(llrs[sure])).sum()
    misses = {
        "simple": exceeds(ours, simple, [1.05, 1.1]),
        "best known": exceeds(ours, known, [1.1, 1.1]),
        "confidence": wrong > 3 * claimed + 2 * (3 * claimed) ** 0.5 + 1,
        "time": taken > 10 * (unit or taken),
    }
    figures = "".join(
        f"{100 * e:7.3f} /{loss:7.4f}"
        for e, loss in (own.mean(axis=1) for own in (ours, simple, known))
    )
    missed = "".join(f"  ABOVE THE LIMIT: {what}" for what, miss in misses.items() if miss)
    print(
        f"{name:<31}{figures}{' ' if scene.true_llr else '*'}{wrong:5.0f} /{claimed:5.1f}"
        f"{taken / (unit or taken):6.1f}  {' '.join(calibration.models)}{missed}",
        flush=True,
    )
    return taken


def coverage():
    """Print how often the reported interval holds the error on fresh shots."""
    scene, covered, chosen = scenes.one_point(0.17, 0.06), 0, Counter()
    fresh = scenes.both(scene, 100_000, 0)
    for seed in range(1, 101):
        calibration = qr.calibrate(scenes.both(scene, 600, seed))
        _, low, high = calibration.errors["optimal"]
        covered += low <= qr.evaluate(calibration.bank, fresh).error.value <= high
        chosen[" ".join(calibration.models)] += 1
    print(f"The interval held the fresh error for {covered} of 100 seeds. Models: {dict(chosen)}")


def table(wanted):
    print(
        f"{'scene':<31}{'calibrate':>16}{'simple':>16}{'best known':>16}  wrong / claimed at 1,000"
        " to 1, time, models"
    )
    qr.calibrate(scenes.both(scenes.SCENES[CLEAN], 300, 0))
    unit = run(CLEAN, None)
    print(f"Processor times are multiples of that one's {unit:.1f} s.")
    for name in scenes.SCENES:
        if name != CLEAN and any(part in name for part in wanted or [""]):
            run(name, unit)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    describe_machine()
    if sys.argv[1:] != ["coverage"]:
        table(sys.argv[1:])
    if sys.argv[1:] in ([], ["coverage"]):
        coverage()

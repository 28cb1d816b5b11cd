"""How fast calibration is, how near it comes to the true model, and how often its intervals hold.

The shots have ring-up, low-pass filtered noise, decay and 1 % failed preparations all at once.
"""

import sys
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import peers
from timing import best_times, describe_machine, report
from workloads import DT, QUBIT

import qcodes_qreadout as qr

sys.path.append(str(Path(__file__).parents[1] / "tests"))
import realistic

CASES = {"filtered signal": realistic.filtered_signal, "sharp jumps": realistic.filtered_noise}
TRUTHS = {
    "level_1": 0.5,
    "rate_1_to_0": 1 / realistic.T1,
    "failed_preparation_0": realistic.FAILED,
    "failed_preparation_1": realistic.FAILED,
}


def speed():
    plain = realistic.as_traces(realistic.prepared(QUBIT, 10_000, 1000, np.random.default_rng(0)))
    both = qr.Traces(np.concatenate([traces.values for traces in plain.values()]), DT)
    model, data, lengths = peers.hmmlearn_model(QUBIT, both)
    (iteration,) = best_times(lambda: model.fit(data, lengths), rounds=2)
    qr.warm_up()
    for name, shots in {
        "white noise": plain,
        **{n: m(10_000, 1000, 0)[0] for n, m in CASES.items()},
    }.items():
        start = time.perf_counter()
        qr.calibrate(shots)
        taken = time.perf_counter() - start
        report(
            f"2 x 10,000 x 1,000, {name}",
            taken / iteration,
            f"x one hmmlearn iteration ({taken:.1f} s)",
            at_most=3,
        )


def accuracy():
    for name, make in CASES.items():
        calibration, (fresh, best) = qr.calibrate(make(4000, 200, 1)[0]), make(100_000, 200, 2)
        error = qr.evaluate(calibration.bank, fresh).error.value
        report(
            f"4,000 shots a state, {name}",
            error / best.value,
            "x the true model's error",
            at_most=1.08,
        )
        print(f"    fresh shots {error:.4g}, reported {calibration.errors['optimal']}")


def coverage(seeds=100):
    covered, fresh = Counter(), realistic.filtered_signal(40_000, 80, seeds)[0]
    for seed in range(seeds):
        calibration = qr.calibrate(realistic.filtered_signal(500, 80, seed)[0])
        truths = TRUTHS | {"optimal": qr.evaluate(calibration.bank, fresh).error.value}
        for name, truth in truths.items():
            _, low, high = (calibration.parameters | calibration.errors)[name]
            covered[name] += low <= truth <= high
    for name, count in covered.items():
        report(
            f"500 shots a state, {name}", count, f"of {seeds} intervals hold the truth", at_least=88
        )


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Few jumps")
    describe_machine()
    speed()
    accuracy()
    coverage()

"""How time and memory grow with the work, and what starting costs."""

import os
import subprocess
import sys
import tempfile
import time
import tracemalloc
from functools import partial

import numpy as np
from timing import best_times, describe_machine, report
from workloads import PHOTONS, QUBIT, SAMPLES, SHOTS, draw, draw_tags

FIRST_BATCH = (
    "import numpy as np, qcodes_qreadout as qr;"
    "qr.qubit(qr.Gaussian([0, 1], 1), t1=500).decide(qr.Traces(np.random.randn(100, 100), 1))"
)


def extra_memory(bank, records):
    """Return the peak in MB beyond the results. Kernels take all their memory from NumPy."""
    tracemalloc.start()
    result = bank.decide(records)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return (peak - result.nbytes) / 1e6


def grow(work, bank, small, large):
    base, grown = best_times(partial(bank.decide, small), partial(bank.decide, large))
    report(f"ten times the {work}", grown / base, "x the time", at_most=13)
    report("", extra_memory(bank, large), "MB beyond input and results", at_most=64)


def python(code, **environment):
    subprocess.run([sys.executable, "-c", code], check=True, env=os.environ | environment)


def main():
    describe_machine()
    traces = draw(QUBIT, np.float32)
    grow("shots", QUBIT, traces, draw(QUBIT, np.float32, 10 * SHOTS))
    grow("samples", QUBIT, traces, draw(QUBIT, np.float32, samples=10 * SAMPLES))
    grow(
        "bins",
        PHOTONS,
        *(draw(PHOTONS, np.int64, samples=n, dt=1e-5) for n in (SAMPLES, 10 * SAMPLES)),
    )
    grow("photons", PHOTONS, draw_tags(SHOTS, 30), draw_tags(SHOTS, 300))
    points = draw(QUBIT, np.float32, 10**7, samples=1, dt=1e-7)
    grow("single points, to 1e7", QUBIT, points[: 10**6], points)

    ours, floor = best_times(
        partial(python, FIRST_BATCH), partial(python, "import numba, xarray"), rounds=5
    )
    report(
        "import and first batch, warm cache",
        ours / floor,
        f"x numba and xarray ({ours:.2f} s)",
        at_most=2.5,
    )
    for work, code in (
        ("first batch", FIRST_BATCH),
        ("warm_up()", "import qcodes_qreadout as qr; qr.warm_up()"),
    ):
        with tempfile.TemporaryDirectory() as empty:
            start = time.perf_counter()
            python(code, NUMBA_CACHE_DIR=empty)
            report(f"import and {work}, cold", time.perf_counter() - start, "s")


if __name__ == "__main__":
    main()

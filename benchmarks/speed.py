"""The speed of every path, each against something else in the same run, as a Markdown table.

Unless a row says otherwise, it is on 10,000 shots of 1,000 samples. One thread is timed by the
processor's clock, and all cores by the wall clock, which needs a quiet machine. H2MM_C and dynamax
are used if they are installed.
"""

import argparse
import contextlib
import dataclasses
import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import peers
import workloads
from timing import best_times, describe_machine
from workloads import DT, PHOTONS, QUBIT, SHOTS, draw, draw_tags

import qcodes_qreadout as qr

SINGLE = {"precision": "single"}


def row(work, ours, against, theirs, times=1.0):
    """Print our time, and its ratio to `times` theirs, on one thread and on all cores."""
    cells = []
    for threads, clock in ((1, time.process_time), (None, time.perf_counter)):
        qr.set_threads(threads)
        one, other = best_times(ours, theirs, rounds=25, seconds=0.4, clock=clock)
        cells += [f"{round(one * 1e3, 1 if one < 0.1 else None)} ms", f"{one / other / times:.3g}"]
    print(f"| {' | '.join([work, against, *cells])} |", flush=True)


def decide(bank, records, **options):
    return partial(bank.decide, records, check=False, **options)


def mean(records):
    return partial(records.values.mean, axis=1)


def traces(plain):
    """Whole shots, against NumPy's mean of each."""
    codes = qr.Traces(np.rint(plain.values * 1000).astype(np.int16), DT, scale=1e-3)
    qutrit = qr.qubit(qr.Gaussian([0, 1 + 0.4j, 0.2 + 1.3j], 5e-8), t1=5e-6, excitation_rate=1e4)
    mixing = qr.Bank(QUBIT.hypotheses, qr.FrontEnd(frequency=2e7, decimate=10))
    iq = draw(qutrit, np.complex64)
    carrier = np.cos(2 * np.pi * 2e7 * DT * np.arange(plain.values.shape[1]))
    tone = dataclasses.replace(codes, values=np.rint(codes.values * carrier).astype(np.int16))
    for work, bank, records, floats in (
        ("Two states, float32", QUBIT, plain, plain),
        ("Two states, int16", QUBIT, codes, plain),
        ("Three states, complex64", qutrit, iq, iq),
        ("A carrier in int16, decimated by 10", mixing, tone, plain),
    ):
        row(work, decide(bank, records), "mean", mean(floats))
        row(f"{work}, single", decide(bank, records, **SINGLE), "mean", mean(floats))
    for work, options in (("Two states, float32", {}), ("Two states, float32, single", SINGLE)):
        checked = partial(QUBIT.decide, plain, **options)
        row(f"{work}, with `check`", checked, "mean", mean(plain))


def running(plain):
    """What follows a shot through time, against `decide` on the same shots."""
    whole = decide(QUBIT, plain)
    clear = qr.qubit(qr.Gaussian([0, 1], 2e-8), t1=5e-4, excitation_rate=1e2)
    early = draw(clear, np.float32)
    last = {"never": QUBIT.decide(plain, 1e-9), "early": clear.decide(early, 1e-2)}
    assert (last["never"].stop_time > 999.5 * DT).all()
    assert (last["early"].stop_time < 200 * DT).mean() > 0.99
    row("`stop_error`, no shot stops", decide(QUBIT, plain, stop_error=1e-9), "`decide`", whole)
    stopped = decide(clear, early, stop_error=1e-2)
    row("`stop_error`, stops in the first fifth", stopped, "`decide`", decide(clear, early))
    bank = qr.qubit(workloads.signals()["offsets"][0], t1=5e-6, excitation_rate=1e4)
    stopped = decide(bank, plain, stop_error=1e-9)
    row("`stop_error`, 9 offsets, no shot stops", stopped, "`decide`", decide(bank, plain))
    row("`final_state`", partial(QUBIT.final_state, plain), "`decide`", whole)
    row("`estimate`", partial(QUBIT.estimate, plain), "`decide`", whole)


def models(plain):
    """Each model that calibration can choose, against the plain one, for each offset or gain."""
    counts = draw(PHOTONS, np.int64, SHOTS // 5, dt=1e-5)
    for kind, base, records, signals in (
        ("", QUBIT, plain, workloads.signals()),
        (" on 2,000 shots of counts", PHOTONS, counts, workloads.lights()),
    ):
        for name, (signal, nodes) in signals.items():
            bank = qr.Bank(dataclasses.replace(h, signal=signal) for h in base.hypotheses)
            some = draw(bank, records.values.dtype, SHOTS // 10, dt=records.dt)
            own = dataclasses.replace(some, values=np.resize(some.values, records.values.shape))
            against = "`plain`" if nodes == 1 else f"{nodes} × `plain`"
            row(f"Model {name}{kind}", decide(bank, own), against, decide(base, records), nodes)
    for name, signals in workloads.resonators().items():
        base, bank = (qr.qubit(signal, t1=5e-6, excitation_rate=1e4) for signal in signals)
        own = draw(base, np.complex64 if name == "IQ" else np.float32)
        row(f"Model ring_over, {name}", decide(bank, own), "`plain`, ringing up", decide(base, own))
    for name, bank in (
        ("blip", qr.elzerman(QUBIT["0"].signal, tunnel_out=1e6, tunnel_in=3e5, t1=1e-4)),
        ("leakage", qr.Bank(qr.qubit(qr.Gaussian([0, 1, 2], 5e-8), 5e-6, 1e4).hypotheses[:2])),
    ):
        own = draw(bank, np.float32)
        row(f"Model {name}", decide(bank, own), "`plain`", decide(QUBIT, plain))


def others(plain):
    """Other kinds of record, and other ways to hand them over."""
    whole, sharp = decide(QUBIT, plain), qr.qubit(qr.Gaussian([0, 1], 1e-9), t1=5e-5)
    row("LLRs of up to 5,000", decide(sharp, draw(sharp, np.float32)), "first row", whole)
    long = qr.Traces(plain.values.ravel(), DT)
    row("One shot of 10,000,000 samples", decide(QUBIT, long), "first row", whole)
    row("Counts", decide(PHOTONS, draw(PHOTONS, np.int64, dt=1e-5)), "first row", whole)
    row("Time tags, 30 photons a shot", decide(PHOTONS, draw_tags(SHOTS, 30)), "first row", whole)
    chunk, state = plain.values[:1, :16].copy(), QUBIT.stream()
    row(
        "1,000 × `stream.push` of 16 samples",
        lambda: [state.push(qr.Traces(chunk, DT)) for _ in range(1000)],
        "mean",
        lambda: [chunk.mean() for _ in range(1000)],
    )


def sweep(plain, points=5):
    """A readout, against deciding and handing the same arrays to plain QCoDeS parameters."""
    from qcodes.dataset import connect, do1d, load_or_create_experiment
    from qcodes.parameters import Parameter, ParameterWithSetpoints
    from qcodes.validators import Arrays

    from qcodes_qreadout_drivers import ReplaySource

    batches = dataclasses.replace(plain, values=np.tile(plain.values, (points, 1)))
    source, x = ReplaySource("source", batches, len(plain)), Parameter("x", set_cmd=None)
    readout, result = qr.OptimalReadout("readout", source, QUBIT), {}
    vals = Arrays(shape=(len(plain),))
    shot = Parameter(
        "shot", get_cmd=partial(np.arange, len(plain)), vals=vals, snapshot_value=False
    )

    def decisions():
        result.update(QUBIT.decide(source.take_batch()))
        return result["decision"].values

    getters = {"decision": decisions, "llr": lambda: result["llr"].values[:, 1]}
    by_hand = [
        ParameterWithSetpoints(n, get_cmd=get, setpoints=[shot], vals=vals)
        for n, get in getters.items()
    ]
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.closing(connect(Path(folder) / "runs.db")) as connection,
    ):
        experiment = load_or_create_experiment("speed", "none", conn=connection)

        def run(*outputs):
            source.rewind()
            with contextlib.redirect_stdout(None):
                do1d(x, 0, 1, points, 0, *outputs, exp=experiment, do_plot=False)

        ours = partial(run, *qr.together(readout.decision, readout.llr))
        row(f"A sweep of {points} points", ours, "`decide` and saving", partial(run, *by_hand))


def packages(plain):
    """Other packages. hmmlearn gets a twentieth of the shots, and its time is scaled up."""
    counts, tags = draw(PHOTONS, np.int64, dt=1e-5), draw_tags(SHOTS, 30)
    for work, bank, records, name, peer, times in (
        ("Two states, float32", QUBIT, plain, "hmmlearn", peers.hmmlearn(QUBIT, plain[::20]), 20),
        ("Counts", PHOTONS, counts, "hmmlearn", peers.hmmlearn(PHOTONS, counts[::20]), 20),
        ("Two states, float32", QUBIT, plain, "dynamax", peers.dynamax(QUBIT, plain), 1),
        ("Time tags", PHOTONS, tags, "H2MM_C", peers.h2mm(PHOTONS, tags), 1),
    ):
        if peer:
            row(work, decide(bank, records), name, peer, times)


def first_decision(*folders):
    """Print how long a new process takes to import and decide, with no cache of compiled code."""
    for kind, signal in (("Traces", "Gaussian([0, 1], 1)"), ("Counts", "Poisson([1, 2])")):
        code = (
            "import numpy as np, qcodes_qreadout as qr;"
            f"qr.qubit(qr.{signal}, t1=50).decide(qr.{kind}(np.ones((100, 100), 'f4'), 1))"
        )
        for folder in folders:
            with tempfile.TemporaryDirectory() as empty:
                environment = os.environ | {"NUMBA_CACHE_DIR": empty, "PYTHONPATH": str(folder)}
                start, before = time.perf_counter(), sum(os.times()[2:4])
                command = [sys.executable, "-W", "ignore", "-c", code]
                subprocess.run(command, check=True, env=environment, cwd=empty)
                wall, busy = time.perf_counter() - start, sum(os.times()[2:4]) - before
            print(f"First decision on {kind} by {folder.name}: {wall:.2f} s, {busy:.2f} s busy")


def main():
    parts = {part.__name__: part for part in (traces, running, models, others, sweep, packages)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"some of {', '.join(parts)} and start")
    parser.add_argument("--older", type=Path, help="a checkout whose start to compare with")
    arguments = parser.parse_args()
    chosen = arguments.parts or [*parts, "start"]
    describe_machine()
    print("\n| work | compared with | one thread | ratio | all cores | ratio |")
    print("| --- | --- | --- | --- | --- | --- |")
    plain = draw(QUBIT, np.float32)
    for name in chosen:
        if name == "start":
            older = [arguments.older.resolve()] if arguments.older else []
            first_decision(Path(qr.__file__).parents[1], *older)
        else:
            parts[name](plain)


if __name__ == "__main__":
    main()

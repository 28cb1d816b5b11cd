"""The `qreadout-demo` command: calibrate and sweep a simulated qubit."""

import argparse
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from numpy.typing import NDArray
from qcodes.dataset import DataSetProtocol, connect, do1d, load_or_create_experiment
from qcodes.station import Station
from scipy.stats import binomtest

import qcodes_qreadout as qr
from qcodes_qreadout_drivers.simulated.from_bank import SimulatedDigitizer

_POINTS = 11
_CALIBRATION_SHOTS = 15_000  # Of each state: enough to show the gain over the best linear filter.


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the demo. It adds a run to a database, and saves a picture, in a folder of its own."""
    parser = argparse.ArgumentParser(
        prog="qreadout-demo",
        description="Calibrate a simulated qubit, sweep it, and compare with a boxcar threshold."
        " Writes demo.db and demo.png to the folder qreadout-demo, under the current one.",
    )
    parser.parse_args(arguments)
    folder = Path("qreadout-demo")
    try:
        folder.mkdir(exist_ok=True)
    except OSError as error:
        parser.exit(1, f"Cannot create {folder.resolve()}: {error.strerror}. Run this elsewhere.\n")

    truth = qr.qubit(qr.Gaussian(levels=[0.0, 1.0], noise_power=2e-8), t1=5e-6)
    with ExitStack() as stack:
        digitizer = SimulatedDigitizer("digitizer", truth, shots=3000, samples=100, dt=1e-8, seed=1)
        stack.callback(digitizer.close)
        readout = stack.enter_context(closing(qr.OptimalReadout("readout", digitizer)))
        Station(digitizer, readout)
        print("Calibrating a simulated qubit.\n", flush=True)
        with digitizer.shots.set_to(_CALIBRATION_SHOTS):
            print(readout.calibrate(digitizer.prepare), end="\n\n")

        signals, prepared = [], []

        def keep(records: qr.Records) -> None:
            assert isinstance(records, qr.Traces)
            signals.append(records.values)
            prepared.append(digitizer.truth)

        digitizer.subscribe(keep)
        connection = stack.enter_context(closing(connect(folder / "demo.db")))
        experiment = load_or_create_experiment("demo", "simulated qubit", conn=connection)
        outputs = (
            readout.decision,
            readout.llr,
            readout.population_1,
            readout.corrected_population_1,
        )
        run = do1d(
            digitizer.excited_probability, 0, 1, _POINTS, 0, *qr.together(*outputs),
            exp=experiment, do_plot=False,
        )[0]  # fmt: skip
        _compare(run, np.concatenate(signals), np.concatenate(prepared) == 1, folder / "demo.png")
        print(f"\nSaved run {run.run_id} in {folder / 'demo.db'}, and {folder / 'demo.png'}")


def _compare(
    run: DataSetProtocol, signals: NDArray[Any], excited: NDArray[Any], picture: Path
) -> None:
    """Print both errors on the sweep's shots, and draw the sweep."""
    data = run.to_xarray_dataset()
    optimal = data["readout_decision"].to_numpy().ravel() == 1
    boxcar = _best_boxcar(signals, excited)
    print(f"\nError on the {len(excited):,} shots of the sweep, with 95 % intervals")
    for name, decisions in (("optimal decision", optimal), ("best boxcar threshold", boxcar)):
        wrong = binomtest(np.count_nonzero(decisions != excited), len(excited))
        print(f"  {name:<24}{qr.Interval(wrong.statistic, *wrong.proportion_ci(method='wilson'))}")

    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    shares = excited.reshape(_POINTS, -1).mean(axis=1)
    for name, marker, found in [
        ("best boxcar threshold", "o", boxcar.reshape(_POINTS, -1).mean(axis=1)),
        ("optimal decision", "s", data["readout_population_1"]),
        ("corrected population", "^", data["readout_corrected_population_1"]),
    ]:
        left.plot(shares, found - shares, marker=marker, ms=4, label=name)
    left.axhline(0, color="0.6", lw=0.8)
    left.set(xlabel="Prepared excited population", ylabel="Measured minus prepared")
    left.set_title("Bias of the measured population")
    left.legend()
    llr = data["readout_llr"].to_numpy().ravel()
    right.hist([llr[~excited], llr[excited]], 80, histtype="step", log=True, label=["0", "1"])
    right.axvline(0, color="0.6", lw=0.8)
    right.set(title="Single shots", xlabel="Log-likelihood ratio", ylabel="Shots")
    right.legend(title="Prepared")
    figure.savefig(picture, dpi=110)


def _best_boxcar(signals: NDArray[Any], excited: NDArray[Any]) -> NDArray[Any]:
    """Decide by a sum from the start, with the length and threshold that suit these very shots."""
    sums = signals.cumsum(axis=1)
    order = sums.argsort(axis=0)
    errors = np.where(excited, 1, -1)[order].cumsum(axis=0)  # Less a constant, for each threshold.
    rank, last = np.unravel_index(errors.argmin(), errors.shape)
    return np.asarray(sums[:, last] > sums[order[rank, last], last])

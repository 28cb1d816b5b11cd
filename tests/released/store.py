"""Store what users store, with the release that is installed: `python store.py FOLDER`.

Each folder beside this script is named after the commit that wrote it, and never changes.
"""

import json
import os
import pickle
import sys
import warnings
from pathlib import Path

import numpy as np
from qcodes.dataset import connect, do1d, load_or_create_experiment
from scipy.signal import lfilter

import qcodes_qreadout as qr
from qcodes_qreadout.cli.main import main
from qcodes_qreadout_drivers import SimulatedDigitizer

sys.path.append(str(Path(__file__).parents[1]))
from surface import surface

DT = 1e-8
RNG = np.random.default_rng(1)
RAMP = qr.Curve([0, 1e-7], [0, 1])
DECAY = qr.qubit(qr.Gaussian([0, RAMP], 2e-8), t1=2e-6, excitation_rate=1e4, arming_time=1e-7)
SPIN = qr.elzerman(qr.Gaussian([-1, 1], [1e-8, 2e-8]), 1e7, 3e6, priors=[2, 1])
ION = qr.qubit(qr.Poisson([4e5, qr.Curve([0, 3e-7], [3e7, 2e7])]), t1=2e-6)
IQ = qr.qubit(qr.Gaussian([0.2 + 0.1j, 0.8 + 0.9j], 1e-8), t1=2e-6)


def rough_shots(state, shots):
    """IQ shots with correlated, squeezed noise and an offset in each shot."""
    values = qr.simulate(IQ[state], shots, 40 * DT, DT, RNG).values
    noise = lfilter([1], [1, -0.7], RNG.normal(size=values.shape))
    return qr.Traces(values + noise + 0.5 * RNG.normal(size=(shots, 1)), DT)


def cases():
    """Return banks by name, each with records that it decides."""
    rough = qr.calibrate({state: rough_shots(state, 1000) for state in "01"})
    counts = {state: qr.simulate(ION[state], 500, 40 * DT, 4 * DT, RNG) for state in "01"}
    front_end = qr.FrontEnd((1e-7, None), 2.5e7, 4, (0, 1e-7))
    codes = qr.Traces(RNG.integers(-900, 900, (6, 40), np.int16), DT, 1e-3, 0.1)
    return rough, {
        "decay": (DECAY, qr.simulate(DECAY["1"], 6, 40 * DT, DT, RNG)),
        "spin": (SPIN, qr.simulate(SPIN["up"], 6, 40 * DT, DT, RNG)),
        "carrier": (qr.Bank(IQ.hypotheses, front_end, DT), codes),
        "tags": (ION, qr.simulate(ION["1"], 6, 40 * DT, seed=RNG)),
        "calibrated_iq": (rough.bank, rough_shots("1", 6)),
        "calibrated_counts": (qr.calibrate(counts).bank, counts["1"][:6]),
    }


def store_calibrations():
    """Each goes with its linear filter, and its lines of mean signal, error and confidence."""
    rng, stored = np.random.default_rng(2), []
    shots = {state: qr.simulate(DECAY[state], 150, 24 * DT, 2 * DT, rng) for state in "01"}
    failed = np.concatenate([shots["1"].values[:130], shots["0"].values[:20]])
    for calibration in (
        qr.calibrate(shots | {"1": qr.Traces(failed, 2 * DT)}),
        qr.calibrate({state: qr.simulate(ION[state], 50, 40 * DT, 8 * DT, rng) for state in "01"}),
    ):
        lines = [[line.get_xydata() for line in axes.lines] for axes in calibration.plot().axes]
        calibration.confusion = calibration.confusion.values  # xarray's pickles are its own affair.
        stored.append((calibration, calibration.linear_filter(), lines))
    Path("calibrations.pickle").write_bytes(pickle.dumps(stored))


def store_run():
    digitizer = SimulatedDigitizer("digitizer", DECAY, shots=4, samples=20, dt=DT, seed=1)
    readout = qr.OptimalReadout("readout", digitizer, DECAY)
    connection = connect("runs.sqlite")
    experiment = load_or_create_experiment("stored", "simulated qubit", conn=connection)
    outputs = qr.together(readout.decision, readout.llr, digitizer.records)
    do1d(digitizer.excited_probability, 0, 1, 3, 0, *outputs, exp=experiment, do_plot=False)
    connection.execute("VACUUM")
    connection.close()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    os.chdir(sys.argv[1])
    calibration, stored = cases()
    for name, (bank, _) in stored.items():
        bank.save(f"{name}.json")
    values = {
        "interval": qr.Interval(0.02, 0.01, 0.04),
        "linear_filter": calibration.linear_filter(),
        "grid": qr.ParameterGrid(lambda t1: qr.qubit(DECAY["0"].signal, t1), t1=[1e-6, 2e-6]),
    }
    Path("objects.pickle").write_bytes(pickle.dumps((stored, values)))
    llrs = {name: bank.llr(records).tolist() for name, (bank, records) in stored.items()}
    Path("llr.json").write_text(json.dumps(llrs) + "\n")
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in surface().items())
    Path("surface.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    np.save("decay.npy", stored["decay"][1].values)
    main(["decide", "decay.json", "decay.npy", "--dt", "10ns", "-o", "decisions.nc"])
    store_run()
    store_calibrations()

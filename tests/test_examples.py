"""The scripts in examples/ and the demo run as a user would run them."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
from qcodes.dataset import connect, load_by_id

import qcodes_qreadout as qr
from qcodes_qreadout_drivers import demo

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(lab, tmp_path, monkeypatch, capsys):
    def run(script, *arguments):
        monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
        names = runpy.run_path(str(EXAMPLES / script), run_name="__main__")
        if "run" in names:
            names["run"].conn.close()
        return names, capsys.readouterr().out

    monkeypatch.chdir(tmp_path)
    yield run
    plt.close("all")


def test_transmon(run):
    names, _ = run("transmon.py")

    assert qr.Bank.load("transmon.json").front_end.frequency == pytest.approx(50e6, rel=1e-3)
    assert names["calibration"].errors["optimal"].high < 0.02


def test_spin(run):
    errors = run("spin.py")[0]["calibration"].errors

    assert errors["optimal"].high < errors["boxcar"].low
    assert Path("spin.png").exists()


def test_ion(run):
    names, _ = run("ion.py")

    assert names["stop_time"].mean() < 145e-6
    assert np.sum(names["decision"] != names["tagger"].truth) < 10


def test_drift(run):
    assert run("drift.py")[0]["grid"].estimate("amplitude").value == pytest.approx(0.7, abs=0.02)


def test_replay(run):
    telegraph = qr.Hypothesis("a", qr.Gaussian([0, 1], 0.05), {(0, 1): 0.005, (1, 0): 0.005})
    signal = qr.simulate(telegraph, 1, 40_000, 1, seed=1).values[0]
    np.save("recording.npy", signal)

    decisions = run("replay.py", "recording.npy", "--dt", 1, "--samples", 100)[0]["decisions"]

    assert np.mean(decisions == (signal[::100] + signal[1::100] > 1)) > 0.98


def test_replay_needs_no_file(run):
    rate = run("replay.py", "--samples", 300)[0]["calibration"].parameters["rate_1_to_0"]

    assert rate.value == pytest.approx(7e3, rel=0.3)


def test_tunnel_rates_need_no_file(run):
    (crossing,) = re.findall(r"cross at (\S+) mV", run("tunnel_rates.py", "--groups", 2)[1])

    assert abs(float(crossing)) < 0.03


def test_tunnel_rates_cross_near_the_middle_of_the_sweep(run, shared):
    path = shared / "data" / "quantum_dot" / "elzerman.npz"
    names, printed = run("tunnel_rates.py", path, "--read", 345, 1120, "--groups", 4)

    (crossing,) = re.findall(r"cross at (\S+) mV", printed)
    assert abs(float(crossing)) < 0.03
    assert all(0.5 < fit["level_1"].value - fit["level_0"].value < 0.57 for fit in names["fits"])


def test_the_demo_beats_the_boxcar_and_leaves_a_run_and_a_picture(run, capsys):
    demo.main([])

    printed = capsys.readouterr().out
    optimal, boxcar = (
        float(re.search(rf"{name} +(0\S+)", printed)[1]) for name in ("decision", "threshold")
    )
    assert optimal < 0.8 * boxcar
    assert "fewer errors than the best linear filter" in printed
    assert Path("qreadout-demo/demo.png").read_bytes().startswith(b"\x89PNG")
    connection = connect("qreadout-demo/demo.db")
    assert load_by_id(1, connection).to_xarray_dataset().readout_decision.shape == (11, 3000)
    connection.close()

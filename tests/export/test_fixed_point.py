"""The integer model against the float bank, and what it refuses."""

import ast
import pickle
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest

import qcodes_qreadout as qr
import scenes
from fixed_scenes import COLOURED, SCENES, STEPS_OF_FIVE, Scene, calibrated
from qcodes_qreadout.detection.bank import remembering
from qcodes_qreadout.signals.table.signal import Table
from qcodes_qreadout.signals.voltage.signal import Voltage

DECAY = SCENES["decay"]


def assert_close_to_the_bank(fixed, shots, llr_error=0.015):
    found = fixed.compare(shots)
    assert found.excess_error <= 0.002
    assert found.differing <= 1e-3
    assert 0 < found.llr_error < llr_error


@pytest.mark.parametrize("name", SCENES)
def test_rounding_costs_next_to_nothing(name):
    scene = SCENES[name]
    shots = scene.shots(1000 if scene.samples > 400 else 3000)

    for options in ({}, {"at": "end"}, {"stop_error": 0.01}):
        fixed = scene.filter(**options)
        if "stop_error" not in options:
            assert_close_to_the_bank(fixed, shots)
            continue
        ours, exact = fixed.decide(shots), fixed.bank.decide(shots, **options)
        same = np.isclose(ours.stop_time, exact.stop_time, rtol=1e-9, atol=0)
        near = same & (abs(exact.llr) < 10).all("outcome").values
        assert same.mean() > 0.99
        assert abs(ours.llr - exact.llr).values[near].max() < 0.05
        assert abs(ours.posterior - exact.posterior)[same].max() < 0.01


def test_a_calibrated_bank_keeps_its_memory():
    scene = calibrated()

    assert scene.bank["0"].signal.noise.memory
    assert_close_to_the_bank(scene.filter(), scene.shots(3000))


def test_without_jumps_the_llr_is_the_matched_filters():
    codes = np.random.default_rng(1).integers(-300, 300, (50, 8))
    bank = qr.qubit(qr.Gaussian([1.0, 2.0], 4.0), priors=[3, 1])
    fixed = pickle.loads(pickle.dumps(qr.fixed_point(bank, 1, 8, scale=0.01, offset=1.5)))

    found = fixed.decide(qr.Traces(codes, 1, 0.01, 1.5))

    llr = 0.01 * codes.sum(axis=1) / 4
    np.testing.assert_allclose(found.llr.sel(outcome="1"), llr, atol=0.003)
    assert (found.decision == (llr > np.log(3))).all()


SIGNAL = qr.Gaussian([0, 1, 2], 0.1)
UNUSUAL = {
    "levels far apart": Scene(qr.qubit(qr.Gaussian([0, 1, 1.1], 1e-4), 3), 0.1, 3, {"scale": 1e-4}),
    "only the noise differs": Scene(
        qr.qubit(qr.Gaussian([0, 0], [1, 3]), t1=50), 1, 20, {"scale": 1e-3}
    ),
    "a large offset": Scene(
        qr.qubit(qr.Gaussian([30e-6, 30.01e-6], 1e-21), t1=1e-4), 1e-6, 60, {"scale": 1e-9}
    ),
    "hypotheses of their own": Scene(
        qr.Bank(
            [
                qr.Hypothesis("a", qr.Gaussian([0.2], 0.1)),
                qr.Hypothesis("b", SIGNAL, {(1, 2): qr.Curve([0, 1], [0, 3])}, 1, 2, "on"),
                qr.Hypothesis("c", SIGNAL, {(2, 0): 4}, [0, 0.3, 0.7], outcome="on"),
            ]
        ),
        0.05,
        20,
        {"scale": 0.01},
    ),
    "no dark counts": Scene(qr.qubit(qr.Poisson([0, 4]), t1=5), 0.1, 10, {"input_bits": 4}),
    "fading counts": Scene(qr.qubit(qr.Poisson([9, qr.Curve([0, 1], [1, 9])]), 4), 0.05, 30, {}),
    "many counts": Scene(qr.qubit(qr.Poisson([300, 280]), t1=40), 1, 12, {}),
    "many steps": Scene(qr.qubit(qr.Poisson([20, 2]), t1=3), 1e-3, 600, {}),
}


@pytest.mark.parametrize("name", UNUSUAL)
def test_unusual_banks_keep_their_posteriors(name):
    scene = UNUSUAL[name]
    shots = scene.shots(1000)

    assert (
        abs(scene.filter().decide(shots).posterior - scene.bank.decide(shots).posterior).max()
        < 0.02
    )


def test_the_loss_from_steps_is_that_which_the_true_outcomes_show():
    bank = SCENES["elzerman"].bank
    qubit, fixed = (
        qr.Simulator(bank, qr.Traces, 1),
        qr.fixed_point(bank, 0.02, 100, 3e-4, decimate=10),
    )
    shots = qubit.draw(10_000, 2, 0.02)

    found = fixed.compare(shots)

    ours, least = (np.mean(f.decide(shots).decision.values != qubit.truth) for f in (fixed, bank))
    assert found.step_loss == pytest.approx(ours / least - 1, rel=0.25)
    assert found.excess_error < 0.002


def test_the_loss_from_rounding_is_the_margin_of_the_decisions_that_differ():
    scene = Scene(qr.qubit(qr.Gaussian([-1, 1], 1), t1=1), 0.02, 50, {"scale": 0.002})
    fixed, shots = scene.filter(fraction_bits=3), scene.shots(2000)

    found = fixed.compare(shots)

    exact = scene.bank.decide(shots)
    p, differ = (
        exact.posterior.values[:, 1],
        (fixed.decide(shots).decision != exact.decision).values,
    )
    assert found.differing == differ.mean() > 0.01
    assert found.excess_error == pytest.approx(abs(2 * p - 1) @ differ / np.minimum(p, 1 - p).sum())
    assert found.step_loss == 0


@pytest.mark.parametrize("decimate", [1, 5])
def test_a_comparison_warns_once_and_only_of_shots_that_the_given_bank_would_warn_of(decimate):
    scene = scenes.SCENES["blockade with mains"]
    poor, seen = qr.qubit(qr.Gaussian([0, 1], 0.36 * scenes.DT)), scenes.both(scene, 1000, 1)
    bank, shots = remembering(poor, seen.values(), qr.FrontEnd()), seen["0"]
    fixed = qr.fixed_point(bank, shots.dt, shots.values.shape[1], 1e-3, decimate=decimate)

    fixed.compare(shots)
    with pytest.warns(qr.MismatchWarning) as caught:
        fixed.compare(qr.Traces(shots.values - 1, shots.dt))

    assert not poor.check(shots).ok
    assert len(caught) == 1


@pytest.mark.parametrize(
    ("name", "signature"), [("decay", 0x104CDAC5), ("ion", 0x2F0AC119), ("own noise", 0x9D311023)]
)
def test_a_circuit_keeps_its_signature_so_that_it_takes_the_words_of_later_versions(
    name, signature, tmp_path
):
    SCENES[name].filter().write(tmp_path)

    assert f"SIGNATURE = 32'h{signature:08x}" in (tmp_path / "readout.v").read_text()


def with_noise(noise, levels=(0, 1), power=0.004):
    return qr.qubit(qr.Gaussian(levels, power, noise), 5, 0.02, front_end=STEPS_OF_FIVE)


def test_a_circuit_takes_a_later_bank_with_fewer_terms():
    scene = SCENES["memory"]
    later = qr.qubit(
        qr.Gaussian([0.1, qr.Curve([0, 0.4], [0.2, 1.3])], 0.005, qr.NoiseModel(0.05, [0.5])),
        t1=3,
        front_end=STEPS_OF_FIVE,
    )

    fixed = scene.filter().reloaded(later)

    assert_close_to_the_bank(fixed, scene._replace(bank=later).shots(2000))
    assert (fixed.bank, len(fixed.words)) == (later, len(scene.filter().words))


@pytest.mark.parametrize(
    ("name", "later", "message"),
    [
        ("decay", qr.qubit(qr.Gaussian([-1, 1], 0.01), 1, 0.1), "no jump from state 0 to 1"),
        ("decay", qr.qubit(qr.Gaussian([-1, 1], 0.001), 1), "weaker signal"),
        ("decay", qr.qubit(qr.Gaussian([-1, 1], 3), 1), "stronger signal"),
        ("decay", qr.qubit(qr.Gaussian([-1, 1], [0.01, 0.02]), 1), "one noise"),
        ("decay", qr.qubit(qr.Gaussian([-1j, 1], 0.01), 1), "kind of record"),
        ("decay", qr.qubit(qr.Gaussian([-1, 1, 2], 0.01), 1), "decides between"),
        ("memory", with_noise(replace(COLOURED, memory=[0.1] * 4)), "memory of 3 steps"),
        ("ion", qr.qubit(qr.Poisson([2e6, 442]), t1=1), "counts"),
    ],
)
def test_a_later_bank_that_the_circuit_has_no_room_for_is_refused(name, later, message):
    with pytest.raises(ValueError, match=message):
        SCENES[name].filter().reloaded(later)


def behind(**front_end):
    return qr.Bank(DECAY.bank.hypotheses, qr.FrontEnd(**front_end))


@pytest.mark.parametrize(
    ("bank", "options", "message"),
    [
        (with_noise(qr.NoiseModel(offsets=[(0, 1), (1, 1)])), {}, "'offsets'.*models="),
        (qr.qubit(Table(0.01, False, [0, 1], [[0.9, 0.1], [0.2, 0.8]])), {}, "'learnt'.*models="),
        (behind(frequency=20), {}, "carrier.*no frequency"),
        (behind(baseline=(0, 0.1)), {}, "baseline"),
        (with_noise(COLOURED), {"decimate": 8}, r"FrontEnd\(decimate=8\)"),
        (
            qr.Bank([with_noise(COLOURED)["0"], with_noise(None)["1"]], STEPS_OF_FIVE),
            {},
            "same memory",
        ),
        (DECAY.bank, {"scale": 1e-6}, "input_bits=16 holds"),
        (DECAY.bank, {"offset": 1j}, "complex"),
        (DECAY.bank, {"at": "end", "stop_error": 0.01}, "no fixed end"),
        (DECAY.bank, {"stop_error": 1e-20}, "saturate"),
        (DECAY.bank, {"input_bits": 64}, "from 2 to 32"),
        (SCENES["ion"].bank, {"scale": 2}, "no scale"),
        (qr.Bank([DECAY.bank["1"]]), {}, "nothing to decide"),
        (qr.qubit(SIGNAL, priors=[1, 1, 0]), {}, "'2' no chance"),
    ],
)
def test_what_the_hardware_cannot_carry_is_refused_by_name(bank, options, message):
    with pytest.raises(ValueError, match=message):
        qr.fixed_point(bank, 0.01, 100, **options)


def test_the_models_that_a_refusal_names_give_a_bank_that_is_carried():
    truth = qr.qubit(qr.Gaussian([0, 1], 0.002), t1=3)  # One sample tells the levels apart.
    shots = {name: qr.simulate(truth[name], 600, 1, 0.125, seed=int(name)) for name in truth}
    with pytest.raises(ValueError, match="'mid_sample_jump'") as refusal:
        qr.fixed_point(qr.qubit(Voltage([0, 1], 0.002, None, 0.125, 3), t1=3), 0.125, 8, scale=1e-4)
    models = ast.literal_eval(re.search(r"models=(\[.*?\])", str(refusal.value))[1])

    with warnings.catch_warnings(action="ignore"):  # It fits worse than the refused bank.
        bank = qr.calibrate(shots, models=models).bank
        found = qr.fixed_point(bank, 0.125, 8, scale=1e-4).compare(shots["1"])

    assert found.differing == 0


def test_records_that_the_codes_cannot_show_are_mentioned():
    fixed, shots = DECAY.filter(), DECAY.shots(5)
    holed = shots.values.copy()
    holed[3, 7] = np.nan

    with pytest.warns(UserWarning, match="clipped.*bare codes"):
        fixed.decide(qr.Traces(shots.values, DECAY.dt))
    with pytest.warns(UserWarning, match="too coarse"):
        DECAY.filter(scale=3).decide(shots)
    with pytest.warns(UserWarning, match="1 of 5 shots are invalid"):
        found = fixed.decide(qr.Traces(holed, DECAY.dt, shots.scale))
    assert found.decision[3] == -1
    assert found.drop_isel(shot=3).equals(fixed.decide(shots).drop_isel(shot=3))
    assert fixed.decide(shots[:0]).sizes["shot"] == 0
    with pytest.raises(ValueError, match="filter is for 500"):
        fixed.decide(qr.Traces(holed[:, :400], DECAY.dt))
    with pytest.raises(ValueError, match="binned"):
        SCENES["ion"].filter().decide(qr.simulate(SCENES["ion"].bank["0"], 2, 420e-6))

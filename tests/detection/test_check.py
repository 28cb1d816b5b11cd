"""A bank notices shots that it does not describe, and is quiet about those that it does."""

import json
import pickle

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qcodes_qreadout as qr
import scenes
from qcodes_qreadout._util.curve import Curve
from qcodes_qreadout.detection.bank import assembled, remembering
from qcodes_qreadout.detection.floor import Floor, Rule

DT = scenes.DT
DECAY = qr.qubit(qr.Gaussian([0, 1], 2e-8), t1=5e-6)
ION = qr.qubit(qr.Poisson([300, 5e4]), t1=5e-3, excitation_rate=15)
RESONATOR = scenes.resonator(20, 0.5, 7, 0.04)


def mixed(scene, share, shots=1000, seed=0):
    """Return shots of a scene, of which the last `share` are of state 1, and their states."""
    rng, ones = np.random.default_rng(seed), round(share * shots)
    parts = [scene.draw(k, n, rng) for k, n in enumerate((shots - ones, ones)) if n]
    values = np.concatenate([part.values for part in parts])
    return type(parts[0])(values, parts[0].dt), np.arange(shots) >= shots - ones


def decays(share, shots=1000, seed=0):
    return mixed(scenes.blockade(2**0.5, 500, samples=100), share, shots, seed)[0].values


def ions(light, kind):
    if kind is qr.Counts:
        photons, rates = scenes.YTTERBIUM
        return mixed(scenes.counted(np.multiply(photons, light), rates, 40), 0.5)[0]
    scene = scenes.tagged(np.multiply([300, 5e4], light), 200, 15, 4e-4)
    shots = [
        np.split(tags.times, tags.offsets[1:-1]) for tags in scenes.both(scene, 500, 0).values()
    ]
    return qr.TimeTags.from_shots(shots[0] + shots[1], 4e-4)


@pytest.fixture(scope="module")
def calibrated():
    return qr.calibrate(scenes.both(RESONATOR, 1500, 1)).bank


@pytest.fixture(scope="module")
def fresh():
    records, truth = mixed(RESONATOR, 0.5, seed=2)
    return records.values, truth


def noise_like(values):
    return scenes.noise(np.random.default_rng(3), values.shape, True)


@pytest.mark.parametrize(
    ("change", "cause", "words"),
    [
        (lambda v: v * np.exp(0.2j), "phase", "turned by 1[12] degrees"),
        (lambda v: v * 1j, "phase", "turned by 90 degrees"),
        (lambda v: -v, "phase", "turned by -?180 degrees"),
        (lambda v: v + 0.3j, "offset", "offset has changed"),
        (noise_like, "no signal", "tone"),
        (lambda v: v * 1000, "units", "units"),
        (lambda v: v / 1000, "units", "units"),
        (lambda v: v + 1.5 * noise_like(v), "noise", r"noise is 1\.[78]"),
        (lambda v: v.T, "transposed", "transposed"),
        (lambda v: np.hstack([v, noise_like(v)[:, :50]]), "length", "past the pulse"),
    ],
)
def test_a_mismatch_is_named_and_changes_no_decision(calibrated, fresh, change, cause, words):
    records = qr.Traces(change(fresh[0]), DT)

    with pytest.warns(qr.MismatchWarning, match=words) as caught:
        result = calibrated.decide(records)

    assert [warning.filename for warning in caught] == [__file__]
    assert result.identical(calibrated.decide(records, check=False))
    assert (calibrated.check(records).ok, calibrated.check(records).cause) == (False, cause)


@pytest.mark.parametrize(
    ("share", "factor", "dt", "words"),
    [
        (0, 1000, DT, "units"),
        (1, 1e-3, DT, "units"),
        (0, 1, 10, "dt=10 s"),
        (0.5, 0.7, DT, "-3[01]%"),
        (0.5, -1, DT, "sign"),
    ],
)
def test_a_bank_made_by_hand_is_checked_against_its_model(share, factor, dt, words):
    records = qr.Traces(factor * decays(share), dt)

    with pytest.warns(qr.MismatchWarning, match=words):
        DECAY.populations(records)
    DECAY.populations(records, check=False)
    DECAY.llr(records)


def test_a_single_shot_in_the_wrong_units_is_noticed():
    assert DECAY.check(qr.Traces(1000 * decays(0, 1), DT)).cause == "units"


@pytest.mark.parametrize("kind", [qr.Counts, qr.TimeTags])
@pytest.mark.parametrize("light", [0.7, 1.3])
def test_a_light_level_that_is_off_is_measured(kind, light):
    records = ions(light, kind)

    with pytest.warns(qr.MismatchWarning, match="light level"):
        ION.decide(records)

    assert ION.check(records).gain == pytest.approx(light, abs=0.04)
    assert ION.realigned(records)["1"].signal.intensities[1] == pytest.approx(5e4 * light, 0.04)


def test_a_carrier_that_has_turned_is_measured_after_the_front_end():
    front_end = qr.FrontEnd(window=(1e-7, None), frequency=5e6)
    bank, rng = qr.qubit(qr.Gaussian([-1, 1], 4e-8), front_end=front_end), np.random.default_rng(0)
    signs, phases = rng.choice([-1, 1], (1000, 1)), 2 * np.pi * 0.05 * np.arange(110)
    noise = 2**0.5 * rng.normal(size=(1000, 110))

    same, turned = (bank.check(qr.Traces(signs * np.cos(phases + a) + noise, DT)) for a in (0, 1))

    assert same.ok
    assert turned.cause == "phase"
    assert turned.gain == pytest.approx(np.exp(1j), abs=0.03)


@pytest.mark.parametrize("share", [0, 0.03, 0.5, 1])
def test_right_shots_are_ok_at_any_population_size_and_priors(calibrated, share):
    lopsided = qr.qubit(DECAY["0"].signal, t1=5e-6, priors=[1, 1e-9])
    for seed, shots in enumerate([1, 2, 5, 10, 30, 100, 300, 3000]):
        lopsided.decide(qr.Traces(decays(share, shots, seed), DT))
        calibrated.decide(mixed(RESONATOR, share, shots, seed)[0])


def test_a_clear_difference_that_does_no_harm_is_ok(calibrated):
    records = mixed(RESONATOR, 0.5, 8000)[0]

    check = calibrated.check(qr.Traces(1.08 * np.exp(0.02j) * records.values, DT))

    assert check.ok
    assert check.gain == pytest.approx(1.08 * np.exp(0.02j), abs=0.01)
    assert check.noise_ratio == pytest.approx(1.08, abs=0.02)
    assert "fit the bank" in str(check)


@pytest.mark.parametrize(
    ("name", "signal"),
    [
        ("blockade with mains", qr.Gaussian([0, 1], 0.36 * DT)),
        ("elzerman", qr.Gaussian([0, 1], 0.12 * DT)),
        ("EMCCD, sum", qr.Gaussian([70, 820], 20.0)),
    ],
)
def test_what_calibration_saw_is_ok_even_where_the_model_is_poor(name, signal):
    scene, poor = scenes.SCENES[name], qr.qubit(signal)
    bank = remembering(poor, scenes.both(scene, 1000, 1).values(), qr.FrontEnd())
    batches = [mixed(scene, share, seed=2)[0] for share in (0, 0.5, 1)]

    assert all(bank.check(records) for records in batches)
    assert not all(poor.check(records) for records in batches)
    assert not bank.check(qr.Traces(2 * batches[1].values, batches[1].dt))


def test_any_hypothesis_of_a_composite_outcome_is_ok():
    grid = qr.ParameterGrid(
        lambda size: qr.qubit(qr.Gaussian([0, size], 2e-8), t1=5e-6), size=np.linspace(0.6, 1.4, 9)
    )
    noise = decays(0, seed=1)

    assert grid.bank.check(qr.Traces(0.6 * decays(0.5) + 0.8 * noise, DT)).ok
    assert not grid.bank.check(qr.Traces(decays(0.5) - 0.4, DT)).ok


def test_one_long_trace_is_checked_in_pieces():
    bank = qr.qubit(qr.Gaussian([0, 1], 0.25 * DT), t1=100 * DT, excitation_rate=0.005 / DT)
    scene = scenes.spin(0.5, {(1, 0): 0.01, (0, 1): 0.005}, [0, 1], samples=50_000)
    trace = scene.draw(0, 1, np.random.default_rng(0)).values

    assert bank.check(qr.Traces(trace, DT)).ok
    assert bank.check(qr.Traces(trace + 0.4, DT)).offset == pytest.approx(0.4, abs=0.03)


def test_a_flat_array_of_points_is_not_taken_for_a_shot_in_silence():
    scene = scenes.one_point()
    bank, points = qr.calibrate(scenes.both(scene, 500, 1)).bank, mixed(scene, 0.5)[0].values

    assert bank.check(qr.Traces(points, DT)).ok
    assert bank.check(qr.Traces(1.5 * points, DT)).gain == pytest.approx(1.5, abs=0.05)
    with pytest.warns(qr.MismatchWarning, match=r"points\[:, None\]"):
        bank.populations(qr.Traces(points[:, 0], DT))


def test_invalid_shots_are_left_out_and_no_shots_say_nothing():
    values = decays(0.5).copy()
    values[::2, 7] = np.nan

    assert DECAY.check(qr.Traces(values, DT)).gain == pytest.approx(1, abs=0.03)
    for nothing in (values[:1], values[:0]):
        check = DECAY.check(qr.Traces(nothing, DT))
        assert check.ok
        assert np.isnan(check.gain)


def test_the_few_valid_shots_of_a_batch_are_found_and_checked():
    values = np.full((2000, 100), np.nan)
    values[1:9] = 1000 * decays(0.5, 8)

    with pytest.warns(UserWarning, match="invalid"), pytest.warns(qr.MismatchWarning):
        DECAY.decide(qr.Traces(values, DT))


def test_lazy_shots_are_checked_when_they_are_computed():
    result = DECAY.decide(qr.Traces(da.from_array(1000 * decays(0.5), (1000, 50)), DT))

    with pytest.warns(qr.MismatchWarning, match="units"):
        result.compute()


@pytest.mark.parametrize(("gain", "offset"), [(1j, 0), (-1000, 0), (0.8 - 0.3j, 1 + 1j)])
def test_a_realigned_bank_decides_as_the_first_did(calibrated, fresh, gain, offset):
    records = qr.Traces(gain * fresh[0] + offset, DT)

    check, bank = calibrated.check(records), calibrated.realigned(records)

    assert check.gain / gain == pytest.approx(1, abs=0.03)
    assert check.offset == pytest.approx(offset, abs=0.03)
    assert np.sum(bank.decide(records).decision != fresh[1]) < 16
    assert bank.check(records).noise_ratio == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize(
    ("levels", "shown"), [([0, 1], 0), ([0, 1], 0.8), ([-1, 1], 1), ([1, 1j], np.exp(0.7j))]
)
def test_one_cloud_that_could_be_either_state_is_not_realigned(levels, shown):
    noise = scenes.noise(np.random.default_rng(0), (1000, 20), np.iscomplexobj(levels))

    with pytest.raises(ValueError, match="cannot tell drift from a change of population"):
        qr.qubit(qr.Gaussian(levels, DT)).realigned(qr.Traces(shown + noise, DT))


def test_a_floor_is_checked_and_moved_with_its_bank():
    floor = Floor("boxcar", DT, (Rule((0.01,) * 100, 1, 1, Curve([-1, 2], [-30, 30])),))
    bank, values = assembled(DECAY.hypotheses, None, DT, floor), decays(0.5)
    moved = qr.Traces(3 * values - 1, DT)

    with pytest.warns(qr.MismatchWarning):
        bank.decide(moved)

    assert_allclose(bank.moved(3, -1).llr(moved), bank.llr(qr.Traces(values, DT)), atol=1e-9)
    with pytest.raises(ValueError, match="cannot fit the gain"):
        bank.populations(moved, free_gain=True)


@pytest.mark.parametrize(
    ("bank", "gain", "words"), [(DECAY, 1j, "real"), (DECAY, 0, "zero"), (ION, -1, "zero")]
)
def test_a_move_that_means_nothing_is_refused(bank, gain, words):
    with pytest.raises(ValueError, match=words):
        bank.moved(gain)


def test_the_memory_outlasts_saving_and_pickling(calibrated, fresh, tmp_path):
    calibrated.save(tmp_path / "bank.json")
    bare = qr.Bank(calibrated.hypotheses, calibrated.front_end, calibrated.dt)
    records = qr.Traces(fresh[0].T, DT)

    for bank in (qr.Bank.load(tmp_path / "bank.json"), pickle.loads(pickle.dumps(calibrated))):
        assert bank.check(qr.Traces(fresh[0], DT)) == calibrated.check(qr.Traces(fresh[0], DT))
        assert bank.check(records).cause == "transposed"
        assert (bank, hash(bank)) == (bare, hash(bare))
    assert bare.check(records).cause not in (None, "transposed")
    with pytest.raises(ValueError, match="made for dt"):
        calibrated.check(qr.Traces(fresh[0], 10))


def test_an_edited_file_forgets_and_a_damaged_one_is_refused(calibrated, tmp_path):
    def saved_again(edit):
        calibrated.save(path := tmp_path / "bank.json")
        edit(document := json.loads(path.read_text()))
        path.write_text(json.dumps(document))
        qr.Bank.load(path).save(path)
        return json.loads(path.read_text())

    assert "memory" in saved_again(lambda document: None)
    assert "memory" not in saved_again(lambda d: d["hypotheses"][1].update(arming_time=1e-6))
    for field in ("weights", "owners", "templates", "whitener"):
        with pytest.raises(ValueError, match="damaged"):
            saved_again(lambda document, field=field: document["memory"][field].pop())


def dim_nv(brightness, shots, rng, share=0.3):
    """Return a room-temperature NV's bank, and shots: the dim state recovers in 300 ns."""
    times = np.linspace(0, 1e-6, 11)
    dim = 1e5 * (1 - 0.3 * np.exp(-times / 3e-7))
    means = np.array([np.full(10, 1e5), (dim[:-1] + dim[1:]) / 2]) * 1e-7 * brightness
    counts = rng.poisson(means[(rng.random(shots) < share) * 1])
    return qr.qubit(qr.Poisson([1e5, qr.Curve(times, dim)])), qr.Counts(counts, 1e-7)


def test_a_free_gain_keeps_a_dim_population_within_its_wider_interval():
    bank, records = dim_nv(0.8, 200_000, np.random.default_rng(0))

    with pytest.warns(qr.MismatchWarning, match="light level"):
        fixed = bank.populations(records)["1"]
    free = bank.populations(records, free_gain=True)["1"]

    assert fixed.low > 0.9
    assert free.low < 0.3 < free.high < 0.8


def test_a_free_gain_of_iq_shots_takes_in_the_phase(calibrated, fresh):
    usual = calibrated.populations(qr.Traces(fresh[0], DT))["1"]

    free = calibrated.populations(qr.Traces(0.7j * fresh[0], DT), free_gain=True)["1"]

    assert_allclose(free, usual, atol=0.004)


def test_totals_alone_cannot_tell_a_dim_population_from_the_brightness():
    counts = qr.Counts(np.random.default_rng(0).poisson(0.09, (5000, 1)), 1e-6)

    free = qr.qubit(qr.Poisson([1e5, 8e4])).populations(counts, free_gain=True)["1"]

    assert_array_equal(free[1:], (0, 1))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("shots", range(300, 4000, 300))
def test_a_moved_state_is_noticed_when_three_are_prepared_in_turn(shots):
    bank = qr.qubit(qr.Gaussian([0, 1, 2], 1), t1=1e6)
    noise = np.random.default_rng(shots).normal(size=(shots, 50))
    traces = qr.Traces(np.resize([0, 1, 1.5], shots)[:, np.newaxis] + noise, 1)

    with pytest.warns(qr.MismatchWarning):
        bank.decide(traces)

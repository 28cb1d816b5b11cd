"""Small versions of signals as labs get them, which `calibrate` must master with no hints."""

import numpy as np
import pytest

import oracles
import qcodes_qreadout as qr
import scenes

pytestmark = pytest.mark.filterwarnings("ignore:Few jumps", "ignore:.*(far from all|is clipped)")

BLOCKADE = scenes.blockade(0.7, 300, samples=40)
BLIP = scenes.spin(0.35, {(1, 2): 1 / 7, (2, 0): 1 / 12}, [0, 0, 1], 50)
IONS = [0.2, 20], {(0, 1): 0.01}


def in_other_units(scene):
    """Flip the sign, add an offset and use microvolts."""

    def llr(records):
        return scene.true_llr(qr.Traces((records.values - 3e-4) / -2e-6, records.dt))

    return scenes.changed(scene, lambda values, _: 3e-4 - 2e-6 * values)._replace(true_llr=llr)


def losses(llrs):
    """Return the error and the log loss, from the LLRs of shots of "0" and of "1"."""
    against = np.concatenate([llrs[0], -llrs[1]])
    return np.array([(against > 0).mean(), np.logaddexp(0, against).mean()])


def assert_as_good(bank, scene, reference, slack):
    def fresh(scene):  # A disturbed scene and its reference share their jumps and their noise.
        return [scene.draw(state, 6000, np.random.default_rng(9 + state)) for state in (0, 1)]

    ours = losses([bank.llr(records)[:, 1] for records in fresh(scene)])
    best = losses([reference.true_llr(records) for records in fresh(reference)])
    assert (ours <= slack * best + [5e-4, 1e-3]).all(), (ours, best)


KNOWN = {
    "blip": in_other_units(BLIP),
    "mid_sample_jump": in_other_units(scenes.one_point()),
    "ring_over": scenes.resonator(5, 3, 7, 0.15, samples=24),
    "leakage": scenes.resonator(20, 1, 12, 0.01, leak=-3, samples=20),
    "fluctuator": scenes.blockade(0.35, 100, samples=60, flips=0.03, size=0.3),
    "learnt": scenes.ancilla(None, flip=0.01),
    "shot_gain": scenes.counted([30, 80], {(1, 0): 0.02}, 4, **scenes.LASER),
    "outliers": scenes.counted(*IONS, 20, bursts=2e-3),
    "dead_time": scenes.tagged([2e6, 9e6], 2e4, 2e3, 3e-6, 1e-7),
}


@pytest.mark.parametrize("model", KNOWN)
def test_it_finds_the_cause_and_does_as_well_as_the_true_model(model, tmp_path):
    scene = KNOWN[model]

    calibration = qr.calibrate(scenes.both(scene, 1500, 1))

    assert model in calibration.models
    assert calibration.errors["optimal"] in calibration.candidates.values()
    assert {"plain", "filter"} <= calibration.candidates.keys()
    assert {"rate_0_to_1", "rate_1_to_0"} <= calibration.parameters.keys()
    assert any(key.startswith(("level_1", "intensity_1")) for key in calibration.parameters)
    calibration.bank.save(tmp_path / "bank.json")
    assert_as_good(qr.Bank.load(tmp_path / "bank.json"), scene, scene, 1.12)


# Each with the model that it needs, and what it may cost over the undisturbed signal.
DISTURBED = {
    "spikes": ("outliers", scenes.spikes(BLOCKADE, 0.7, 3e-3), 1.12),
    "clipping": ("outliers", scenes.changed(BLOCKADE, lambda v, _: v.clip(-0.2, 1.1)), 1.25),
    "mains": ("pickup", scenes.mains(BLOCKADE, 0.4, 1.3), 1.35),
}


@pytest.mark.parametrize("name", DISTURBED)
def test_a_disturbance_costs_little(name):
    model, scene, slack = DISTURBED[name]

    calibration = qr.calibrate(scenes.both(scene, 1000, 1))

    assert model in calibration.models
    assert_as_good(calibration.bank, scene, BLOCKADE, slack)


def test_the_phase_may_jitter_between_shots():
    def jitter(values, rng):
        signal = scenes.mean_level(1, *values.shape, scenes.generator({}, 2), [0, 2], rng)
        turned = (signal + 1j * values) * np.exp(0.15j * scenes.noise(rng, (len(values), 1)))
        return turned + 0.7 * scenes.noise(rng, values.shape, True)

    scene = scenes.changed(scenes.blockade(1e-9, 200, samples=20), jitter)

    calibration = qr.calibrate(scenes.both(scene, 800, 1), models=["shot_gain"])

    assert calibration.parameters["phase_spread"].value == pytest.approx(0.15, rel=0.1)
    oracles.assert_honest(calibration.bank, scenes.both(scene, 4000, 2), slack=1.3)


def test_a_very_clean_signal_gives_its_noise_and_its_lifetime():
    scene = scenes.blockade(1 / 30, 60, samples=30)

    calibration = qr.calibrate(scenes.both(scene, 500, 1))

    assert calibration.parameters["noise_power"].value == pytest.approx(scenes.DT / 900, rel=0.03)
    assert calibration.parameters["rate_1_to_0"].value == pytest.approx(1 / 60e-8, rel=0.2)
    assert qr.evaluate(calibration.bank, scenes.both(scene, 4000, 2)).error.value < 0.003


def test_a_detector_that_is_dead_half_of_the_time_gives_the_true_light_and_rate():
    scene = scenes.tagged([5e4, 9e6], 1.5e5, 0, 2e-6, 1e-7)

    calibration = qr.calibrate(scenes.both(scene, 5000, 1), models=["dead_time"])

    assert calibration.parameters["intensity_1"].value == pytest.approx(9e6, rel=0.012)
    assert calibration.parameters["rate_1_to_0"].value == pytest.approx(1.5e5, rel=0.1)


@pytest.mark.filterwarnings("ignore:The model fits badly")
def test_other_tones_are_nulled():
    scene, allowed = scenes.five_tones(), ["tones"]

    calibration = qr.calibrate(scenes.both(scene, 800, 1), models=allowed)

    assert calibration.models == ("tones",)
    assert qr.evaluate(calibration.bank, scenes.both(scene, 4000, 2)).error.value < 0.011


def test_thresholded_bits_do_as_well_as_the_true_model():
    scene = scenes.SCENES["500 shots of 20 bits"]

    calibration = qr.calibrate(scenes.both(scene, 500, 1))

    assert calibration.bank["0"].signal.levels == pytest.approx((0.08, 0.92), abs=0.02)
    assert_as_good(calibration.bank, scene, scene, 1.12)


@pytest.mark.parametrize("seed", range(3))
def test_a_hundred_clean_shots_keep_the_plain_model(seed):
    assert qr.calibrate(scenes.both(BLOCKADE, 100, seed)).models == ("plain",)


@pytest.mark.filterwarnings("ignore:The (model fits badly|bank is overconfident|fit did not)")
def test_models_limits_what_is_tried_and_the_warning_says_so():
    calibration = qr.calibrate(scenes.both(BLIP, 300, 1), models=[])

    assert list(calibration.candidates) == ["plain"]
    assert calibration.improvement.high < 0
    assert "Leave models= out" in " ".join(calibration.warnings)


def test_a_misspelt_model_is_refused_with_the_names():
    with pytest.raises(ValueError, match=r"No model is named 'spikes'.*'outliers'"):
        qr.calibrate(scenes.both(BLOCKADE, 20, 1), models=["plain", "spikes"])


def test_fit_finds_spikes_without_labels():
    telegraph = scenes.spin(0.5, {(0, 1): 0.01, (1, 0): 0.02}, [0, 1], 400)
    records = scenes.spikes(telegraph, 0.5, 2e-3).draw(0, 100, np.random.default_rng(1))

    calibration = qr.fit(records)

    assert calibration.models == ("outliers",)
    assert calibration.parameters["spike_share"].value == pytest.approx(2e-3, rel=0.4)
    assert calibration.parameters["rate_1_to_0"].value == pytest.approx(2e6, rel=0.2)

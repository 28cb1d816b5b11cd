"""Registers against exact likelihoods and against rivals, on shots that they did not see."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.stats import gamma, norm, poisson

import qcodes_qreadout as qr
from qcodes_qreadout.detection.register.pixels import Sensor
from qcodes_qreadout.detection.register.sites import Sites, Spot
from register_scenes import Camera, Chain, Line, discriminant, honesty, logistic, shots_of


def llr_of(calibration, records):
    return calibration.register.decide(records).llr.to_numpy()


def errors(llr, states):
    return ((llr > 0) != states).mean(axis=0)


def assert_honest(llr, states):
    wrong, claimed = honesty(llr, states)
    assert abs(wrong - claimed) < 0.2 * claimed + 3 * claimed**0.5
    sure = np.abs(llr) > np.log(1000)
    wrong, claimed = honesty(llr[sure], states[sure])
    assert wrong < 1.5 * claimed + 3 * claimed**0.5 + 1


def test_five_tones_are_found_and_each_errs_less_than_a_discriminant_on_all():
    scene = Line()
    states, records = shots_of(scene, 2000, seed=1)
    calibration = qr.calibrate_register(records, states, models=[])
    truth, fresh = shots_of(scene, 10_000, seed=2)

    llr = llr_of(calibration, fresh)

    rival = errors(discriminant(records, states, fresh, scene.sites), truth)
    assert (errors(llr, truth) <= 1.05 * rival).all()
    assert_honest(llr, truth)
    np.testing.assert_allclose(calibration.register._model.mixer.frequencies, scene.sites, atol=3e5)


def test_tones_that_overlap_and_pull_on_each_other(tones):
    scene, states, records, calibration = tones
    truth, fresh = shots_of(scene, 10_000, seed=2)

    llr = llr_of(calibration, fresh)

    rival = errors(discriminant(records, states, fresh, scene.sites, blocks=8), truth)
    assert (errors(llr, truth) <= 1.05 * rival).all()
    assert_honest(llr, truth)


def test_ions_err_as_the_joint_likelihood_does(ions):
    scene, _, _, calibration = ions
    truth, fresh = shots_of(scene, 40_000, seed=2)

    llr = llr_of(calibration, fresh)

    joint = errors(scene.joint_llr(fresh), truth)
    assert (errors(llr, truth) < 1.15 * joint).all()
    assert_honest(llr, truth)
    assert np.mean([e.value for e in calibration.errors.values()]) == pytest.approx(
        joint.mean(), rel=0.3
    )
    np.testing.assert_allclose(calibration.crosstalk, scene.light.T / 15, atol=0.015)


def test_crosstalk_of_a_quarter_is_still_near_the_joint_likelihood():
    scene = Chain(crosstalk=0.25)
    states, records = shots_of(scene, 3000, seed=1)
    truth, fresh = shots_of(scene, 10_000, seed=2)

    llr = llr_of(qr.calibrate_register(records, states), fresh)

    assert errors(llr, truth).mean() < 1.15 * errors(scene.joint_llr(fresh), truth).mean()
    assert_honest(llr, truth)


def test_ions_that_jump_are_followed_and_either_state_may_be_the_bright_one():
    scene = Chain((0, 1, 2), photons=25, frames=6, down=0.15, up=0.01)
    (lit, records), (truth, fresh) = (shots_of(scene, n, seed=n) for n in (3000, 10_000))
    inverted = np.array([0, 1, 0])
    totals = [qr.Frames(r.values.sum(axis=1, keepdims=True), 6e-4) for r in (records, fresh)]

    llr = llr_of(qr.calibrate_register(records, lit ^ inverted), fresh)

    from_totals = llr_of(qr.calibrate_register(totals[0], lit), totals[1])
    assert errors(llr, truth ^ inverted).mean() < 0.75 * errors(from_totals, truth).mean()
    assert_honest(llr, truth ^ inverted)
    assert_honest(from_totals, truth)


@pytest.mark.parametrize(
    "scene",
    [
        Camera((1, 2), photons=25),
        Camera(photons=60, gain=0, read=1, loss=0.03),
        Camera((1, 2), photons=50, gain=0, read=1.5, spread=0.2),
    ],
    ids=["EMCCD with neighbours", "sCMOS with loss", "a brightness that varies"],
)
def test_atoms_err_no_more_than_logistic_regression_also_without_labels(scene):
    (states, records), (truth, fresh) = (shots_of(scene, n, seed=n) for n in (2500, 10_000))
    middle = len(scene.sites) // 2
    rival = min(
        errors(llr, truth[:, middle]) for llr in logistic(records, states[:, middle], fresh)
    )

    labelled = llr_of(qr.calibrate_register(records, states), fresh)
    unlabelled = qr.calibrate_register(records, sites=scene.sites)

    assert errors(labelled, truth)[middle] < 1.1 * rival
    assert errors(llr_of(unlabelled, fresh), truth)[middle] < 1.25 * rival
    assert_honest(labelled, truth)
    assert_honest(llr_of(unlabelled, fresh), truth)
    assert "predicted" in str(unlabelled)


def test_failed_preparations_count_as_errors_and_do_not_blur_the_llrs(ions):
    scene, states, records, _ = ions
    claimed = states ^ (np.random.default_rng(5).random(states.shape) < 0.05)
    truth, fresh = shots_of(scene, 10_000, seed=2)

    calibration = qr.calibrate_register(records, claimed)

    assert calibration.errors["q2"].value == pytest.approx(0.053, abs=0.01)
    llr = llr_of(calibration, fresh)
    assert errors(llr, truth).mean() < 1.2 * errors(scene.joint_llr(fresh), truth).mean()
    assert_honest(llr, truth)


def test_a_cameras_units_pattern_and_cosmic_rays_do_not_matter(atoms):
    scene, states, records, clean = atoms
    truth, fresh = shots_of(scene, 10_000, seed=2)
    rng = np.random.default_rng(3)
    pattern = 500 + rng.normal(0, 1, records.values.shape[2:])
    spoilt, fresh_units = (
        ((r.values + pattern) * 2).round().astype(np.uint16) for r in (records, fresh)
    )
    spoilt.flat[rng.integers(spoilt.size, size=8)] = 65_535

    with pytest.warns(UserWarning, match="far from all others"):
        calibration = qr.calibrate_register(qr.Frames(spoilt, 1e-3), states)

    llr = llr_of(calibration, qr.Frames(fresh_units, 1e-3))
    assert honesty(llr, truth)[0] < 1.3 * honesty(llr_of(clean, fresh), truth)[0] + 5
    assert_honest(llr, truth)


@pytest.mark.parametrize(("unit", "black"), [(1, 1e6), (1e12, 0), (1e-19, 0)])
def test_a_high_black_level_or_an_extreme_unit_changes_no_llr(unit, black):
    states, records = shots_of(Camera((1, 2), photons=50, gain=0, read=1.5), 1000, seed=1)
    other = qr.Frames(unit * records.values + black, records.dt)

    usual, found = (llr_of(qr.calibrate_register(r, states), r) for r in (records, other))

    np.testing.assert_allclose(found, usual, rtol=0.02, atol=0.3)
    with pytest.raises(ValueError, match="Subtract the black level"):
        qr.calibrate_register(qr.Frames(records.values + 1e8, records.dt), states)


def test_a_lone_counter_gives_the_llrs_of_a_poisson_bank():
    bank = qr.qubit(qr.Poisson([2e3, 5e4]), t1=4e-3, excitation_rate=30)
    counts = np.vstack([qr.simulate(bank[s], 1000, 4e-4, 5e-5, seed=1).values for s in "01"])
    spot = Spot([0], [2.4], 1, down=250, up=30)
    model = Sites(5e-5, (8, 1), Sensor(1, 0, -1, 100), [0], [0], [0.1], (spot,))

    llr = model.score(qr.Frames(counts[..., None], 5e-5)).llr[:, 0]

    differences = np.abs(llr - bank.llr(qr.Counts(counts, 5e-5))[:, 1])
    assert np.quantile(differences, 0.99) < 0.03
    assert differences.max() < 0.3  # Two jumps in one frame are only approximated.


@pytest.mark.parametrize("reading", [-0.2, 0.05, 0.3, 1.0, 4.0, 12.0])
def test_a_multiplied_pixel_has_the_density_of_photons_gamma_gain_and_read_noise(reading):
    n = np.arange(1, 60)

    def density(mean):
        def charge(q):
            return poisson.pmf(n, mean) @ gamma.pdf(q, n) * norm.pdf(reading, q, 0.1)

        some = quad(charge, max(0, reading - 0.8), reading + 0.8)[0]
        return some + np.exp(-mean) * norm.pdf(reading, 0, 0.1)

    sensor = Sensor(30, 0.1, -1e3, 1e3)
    terms = sensor.terms(np.array([100 + 30 * reading]), np.array([100]))

    ratio = sensor.log_ratios(terms, np.array([0.05]), [np.array([2.0])])

    assert ratio.item() == pytest.approx(np.log(density(2.05) / density(0.05)), rel=0.03, abs=0.02)

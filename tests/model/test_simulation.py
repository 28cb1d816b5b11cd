import numpy as np
import pytest
from scipy import stats

import qcodes_qreadout as qr

QUIET = qr.Gaussian([0, 1], 1e-24)


def test_jump_times_are_exact_within_a_sample():
    decaying = qr.Hypothesis("a", QUIET, {(1, 0): 1.0}, initial=1)

    lifetimes = qr.simulate(decaying, 5000, 30, dt=3, seed=1).values.sum(axis=1) * 3

    assert stats.kstest(lifetimes, stats.expon.cdf).pvalue > 0.01


def test_a_rate_that_varies_in_time_gives_its_own_law():
    rising = qr.Hypothesis("a", QUIET, {(1, 0): qr.Curve([0, 10], [0, 10])}, initial=1)

    lifetimes = qr.simulate(rising, 5000, 8, dt=1, seed=2).values.sum(axis=1)

    assert stats.kstest(lifetimes, stats.rayleigh.cdf).pvalue > 0.01


def test_the_mean_relaxes_after_the_arming_time_as_the_master_equation_says():
    both = qr.Hypothesis("a", QUIET, {(1, 0): 3.0, (0, 1): 1.0}, initial=1, arming_time=0.1)

    mean = qr.simulate(both, 40_000, 1, dt=0.02, seed=3).values.mean(axis=0)

    times = 0.1 + 0.02 * (np.arange(50) + 0.5)
    np.testing.assert_allclose(mean, 0.25 + 0.75 * np.exp(-4 * times), atol=0.01)


def test_each_quadrature_has_the_variance_of_the_noise_power_over_dt():
    values = qr.simulate(
        qr.Hypothesis("a", qr.Gaussian([1 + 2j], 6e-8)), 300, 1e-5, 2e-8, seed=4
    ).values

    assert values.shape == (300, 500)
    assert (values.real.var(), values.imag.var()) == pytest.approx((3, 3), rel=0.015)
    assert values.mean() == pytest.approx(1 + 2j, abs=0.02)


def test_noise_with_memory_is_stationary_from_the_first_sample():
    noise = qr.NoiseModel(1, [0.5, 0.3])

    values = qr.simulate(
        qr.Hypothesis("a", qr.Gaussian([4], 1, noise)), 60_000, 5, 1, seed=5
    ).values

    variance = 0.7 / (1.3 * (0.7**2 - 0.5**2))  # The Yule-Walker equations.
    np.testing.assert_allclose(values.mean(axis=0), 4, atol=0.03)
    np.testing.assert_allclose(values.var(axis=0), variance, rtol=0.025)
    np.testing.assert_allclose(np.diag(np.corrcoef(values.T), 1), 0.5 / 0.7, atol=0.01)


@pytest.mark.parametrize("dt", [None, 0.5])
def test_photons_follow_their_intensity(dt):
    fading = qr.Hypothesis("a", qr.Poisson([qr.Curve([0, 1], [8, 0])]))

    records = qr.simulate(fading, 20_000, 1.5, dt, seed=6)

    counts = (records if dt else records.binned(0.5)).values
    np.testing.assert_allclose(
        [counts.mean(axis=0), counts.var(axis=0)], [[3, 1, 0]] * 2, rtol=0.04
    )


def test_one_seed_gives_one_result_and_no_shots_give_none():
    hypothesis = qr.qubit(qr.Poisson([1, 9]), t1=1)["1"]

    first, second = (qr.simulate(hypothesis, 9, 1, seed=7) for _ in range(2))

    np.testing.assert_array_equal(first.times, second.times)
    assert len(qr.simulate(hypothesis, 0, 1)) == len(qr.simulate(hypothesis, 0, 1, 0.1)) == 0


def test_a_refused_draw_leaves_the_truth_of_the_last_shots():
    qubit = qr.Simulator(qr.qubit(qr.Gaussian([0, 1], 1e-4)), qr.Traces, seed=1)
    shots = qubit.draw(50, 1, 1)

    with pytest.raises(ValueError, match="dt"):
        qubit.draw(50, 1)

    assert (qubit.truth == (shots.values[:, 0] > 0.5)).all()

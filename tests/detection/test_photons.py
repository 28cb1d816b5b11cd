import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import logsumexp
from scipy.stats import poisson

import oracles
import qcodes_qreadout as qr

BLINKING = qr.qubit(qr.Poisson([2e3, 4e4]), t1=1e-3, excitation_rate=200)


def random_bank(rng, curves):
    def quantity(high):
        values = rng.uniform(0.05, high, 2)
        return qr.Curve([0.3, 2.2], values) if curves and rng.random() < 0.4 else values[0]

    hypotheses = []
    for name in "abc":
        states = range(rng.integers(1, 5))
        rates = {
            (i, j): quantity(2) for i in states for j in states if i != j and rng.random() < 0.6
        }
        signal = qr.Poisson([quantity(6) for _ in states])
        hypotheses.append(
            qr.Hypothesis(name, signal, rates, rng.choice(states), arming_time=rng.choice([0, 0.4]))
        )
    return qr.Bank(hypotheses)


@given(st.integers(0, 10**6))
def test_counts_match_the_chain_over_photons_and_states(seed):
    rng = np.random.default_rng(seed)
    bank, values = random_bank(rng, curves=True), rng.poisson(2, (4, 4))

    expected = oracles.ratios(oracles.counts_by_block_matrix, bank, values, 0.8)

    np.testing.assert_allclose(bank.llr(qr.Counts(values, 0.8)), expected, atol=1e-7)


@given(st.integers(0, 10**6))
def test_time_tags_match_matrix_exponentials(seed):
    rng = np.random.default_rng(seed)
    bank, shots = (
        random_bank(rng, curves=False),
        [np.sort(rng.uniform(0, 5, n)) for n in (0, 3, 40)],
    )

    expected = [oracles.ratios(oracles.tags_by_expm, bank, times, 5) for times in shots]

    np.testing.assert_allclose(bank.llr(qr.TimeTags.from_shots(shots, 5)), expected, atol=1e-9)


@pytest.mark.parametrize(("dark", "bright"), [(0, 30), (50, 3000), (1e6, 1.002e6)])
def test_one_wide_bin_matches_quadrature_over_the_jump_time(dark, bright):
    bank = qr.qubit(qr.Poisson([dark, bright]), t1=2)
    counts = np.rint([dark, (dark + bright) / 2, bright, bright + 30 * bright**0.5]).astype(int)
    nodes, weights = np.polynomial.legendre.leggauss(1500)
    times = (nodes + 1) / 2
    decayed = (
        poisson.logpmf(counts[:, None], dark + (bright - dark) * times)
        - times / 2
        + np.log(weights / 4)
    )
    excited = np.logaddexp(logsumexp(decayed, axis=1), poisson.logpmf(counts, bright) - 0.5)

    llr = bank.llr(qr.Counts(counts[:, None], 1))

    assert llr[:, 1] == pytest.approx(excited - poisson.logpmf(counts, dark), rel=1e-7, abs=1e-7)


def test_curves_that_outlast_one_table_are_followed_bin_by_bin():
    fading = qr.Curve([0, 150], [3, 1])
    values = np.random.default_rng(1).poisson(2, (5, 200))

    llr = qr.qubit(qr.Poisson([2, fading])).llr(qr.Counts(values, 1))

    expected = poisson.logpmf(values, fading(np.arange(200) + 0.5)) - poisson.logpmf(values, 2)
    np.testing.assert_allclose(llr[:, 1], expected.sum(axis=1), atol=1e-9)


def test_curves_for_time_tags_err_by_under_a_quarter_percent_a_photon():
    fading = qr.Curve([0, 1], [40, 10])
    bank = qr.qubit(qr.Poisson([20, fading]))
    tags = qr.simulate(bank["1"], 200, 1.2, seed=2)

    shots = np.split(tags.times, tags.offsets[1:-1])
    exact = [np.log(fading(times) / 20).sum() - (25 + 2 - 24) for times in shots]

    assert (np.abs(bank.llr(tags)[:, 1] - exact) <= 0.0026 * np.diff(tags.offsets)).all()
    assert np.std(bank.llr(tags)[:, 1] - exact) < 0.01


def test_fine_bins_approach_time_tags():
    tags = qr.simulate(BLINKING["1"], 20, 1e-3, seed=3)

    np.testing.assert_allclose(BLINKING.llr(tags.binned(5e-9)), BLINKING.llr(tags), atol=1e-3)


def test_long_and_bright_shots_are_cut_without_a_trace():
    bank = qr.qubit(qr.Poisson([1e5, 1.01e5]))
    tags = qr.simulate(bank["1"], 2, 3, seed=4)

    expected = np.diff(tags.offsets) * np.log(1.01) - 3e3

    np.testing.assert_allclose(bank.llr(tags)[:, 1], expected, atol=1e-6)
    np.testing.assert_allclose(bank.llr(tags.binned(5e-6))[:, 1], expected, atol=1e-6)


def test_a_very_long_dark_gap_is_exact():
    bank = qr.qubit(qr.Poisson([0, 1e6]))

    assert bank.llr(qr.TimeTags.from_shots([[]], 100.0))[0, 1] == pytest.approx(-1e8, rel=1e-10)


@pytest.mark.parametrize("dt", [None, 1e-5, 3e-4])
def test_posteriors_of_simulated_shots_are_calibrated(dt):
    oracles.assert_honest(BLINKING, oracles.shots_of_each(BLINKING, 20_000, 3e-4, dt))


@pytest.mark.parametrize("binned", [False, True])
def test_a_photon_at_zero_intensity_rules_out_only_those_hypotheses(binned):
    bank = qr.Bank(
        [
            qr.Hypothesis(name, qr.Poisson([light]))
            for name, light in zip("abcd", [0, 0, 1, 3], strict=True)
        ]
    )
    tags = qr.TimeTags.from_shots([[0.2, 0.5, 0.6], []], 1)
    records = tags.binned(0.25) if binned else tags

    result = bank.decide(records)

    np.testing.assert_allclose(
        bank.llr(records), [[0, 0, np.inf, np.inf], [0, 0, -1, -3]], atol=1e-10
    )
    np.testing.assert_array_equal(result.llr, bank.llr(records))
    assert result.decision.values.tolist() == [3, 0]
    assert result.posterior[0, 3] == pytest.approx(27 / (27 + np.exp(2)))


def test_a_bin_too_bright_for_an_exact_table_is_refused_with_a_cure():
    with pytest.raises(ValueError, match="narrower bins"):
        qr.qubit(qr.Poisson([0, 1e7]), t1=1).llr(qr.Counts([10**7], 1))

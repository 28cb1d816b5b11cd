import numpy as np
import pytest
from hmmlearn.hmm import GaussianHMM
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import expm, toeplitz
from scipy.signal import lfilter
from scipy.special import logsumexp
from scipy.stats import multivariate_normal

import oracles
import qcodes_qreadout as qr

DT = 1e-8
DECAYING = qr.qubit(qr.Gaussian([0, 1], 5e-8), t1=2e-6, excitation_rate=5e4)


def random_hypothesis(rng, name, iq):
    def quantity(low, high, pairs=False):
        values = rng.uniform(low, high, 3) + (1j * rng.normal(size=3) if pairs else 0)
        return qr.Curve(np.sort(rng.uniform(-1, 5, 3)), values) if rng.random() < 0.4 else values[0]

    states = range(rng.integers(1, 5))
    powers = [quantity(0.1, 2) for _ in states] if rng.random() < 0.5 else quantity(0.1, 2)
    signal = qr.Gaussian([quantity(-2, 2, iq) for _ in states], powers)
    rates = {
        (i, j): quantity(0, 1.5) for i in states for j in states if i != j and rng.random() < 0.6
    }
    initial = rng.dirichlet(np.ones(len(states))) if rng.random() < 0.5 else rng.choice(states)
    return qr.Hypothesis(name, signal, rates, initial, arming_time=rng.choice([0, 0.7]))


@given(st.integers(0, 10**6), st.booleans(), st.integers(1, 4))
def test_llr_is_the_sum_over_all_paths(seed, iq, samples):
    rng = np.random.default_rng(seed)
    bank = qr.Bank([random_hypothesis(rng, name, iq) for name in "abc"])
    values = rng.normal(size=(3, samples)) + (1j * rng.normal(size=(3, samples)) if iq else 0)

    expected = oracles.ratios(oracles.sum_over_paths, bank, values, 0.9)

    np.testing.assert_allclose(bank.llr(qr.Traces(values, 0.9)), expected, atol=1e-9)


def test_llr_matches_hmmlearn():
    traces = qr.simulate(DECAYING["1"], 12, 1003 * DT, DT, seed=1)
    half = expm(oracles.generator(DECAYING["0"], 0, 1) * DT / 2)
    peer = GaussianHMM(2)
    peer.transmat_, peer.means_, peer.covars_ = half @ half, [[0], [1]], [[5], [5]]
    scores = []
    for peer.startprob_ in half:
        scores.append([peer.score(shot[:, None]) for shot in traces.values])

    np.testing.assert_allclose(DECAYING.llr(traces)[:, 1], np.diff(scores, axis=0)[0], atol=1e-9)


@pytest.mark.parametrize("levels", [[0, 1], [0, 1 + 1j], [0, 1, 2.2], [0, 1, 2, 3, 4.5]], ids=str)
@pytest.mark.parametrize("t1", [np.inf, 300, 0.01])
@pytest.mark.parametrize("noise_power", [3, 0.05, 1e-3])
def test_huge_ratios_and_wild_samples_stay_exact(levels, t1, noise_power):
    bank = qr.qubit(qr.Gaussian(levels, noise_power), t1=t1)
    values = np.concatenate([r.values for r in oracles.shots_of_each(bank, 5, 400, 1).values()])
    values[1, 77], values[6, 200] = 5000 * noise_power**0.5, -5000 * noise_power**0.5

    expected = oracles.ratios(oracles.log_domain_forward, bank, values, 1)

    assert bank.llr(qr.Traces(values, 1)) == pytest.approx(expected, rel=1e-8, abs=1e-7)


def test_an_overflow_mark_does_not_swamp_the_rest_of_the_shot():
    values = qr.simulate(DECAYING["1"], 4, 60 * DT, DT, seed=2).values
    marked, merely_large = values.copy(), values.copy()
    marked[:, 30], merely_large[:, 30] = 9.91e37, 1e4

    np.testing.assert_allclose(
        DECAYING.llr(qr.Traces(marked, DT)), DECAYING.llr(qr.Traces(merely_large, DT)), atol=1e-9
    )


def test_curves_that_outlast_one_table_are_followed():
    ramp, power = qr.Curve([0, 9000], [0, 0.1]), qr.Curve([0, 5000], [1, 2])
    bank = qr.qubit(qr.Gaussian([0, ramp], power))
    values = np.random.default_rng(3).normal(size=(3, 10_000))

    levels, variances = ramp(np.arange(10_000) + 0.5), power(np.arange(10_000) + 0.5)

    expected = (values - levels / 2) @ (levels / variances)
    np.testing.assert_allclose(bank.llr(qr.Traces(values, 1))[:, 1], expected, atol=1e-8)


@pytest.mark.parametrize("noise", [None, qr.NoiseModel(1, [0.5, -0.2], 0.3)])
def test_a_long_shot_equals_its_pieces_in_turn(noise):
    levels = [0, qr.Curve([0, 6000], [0, 1e-3])]
    bank = qr.qubit(qr.Gaussian(levels, 1, noise), t1=3e6, excitation_rate=1e-7)
    values = np.random.default_rng(4).normal(size=(2, 1_300_003)).astype("f4")
    stream = bank.stream(2)
    for first in range(0, values.shape[1], 50_000):
        stream.push(qr.Traces(values[:, first : first + 50_000], 1))

    np.testing.assert_allclose(bank.llr(qr.Traces(values, 1)), stream.llr, atol=1e-7)


def test_memory_and_offsets_give_the_multivariate_normal():
    nodes = np.linspace(-7, 7, 141)
    noise = qr.NoiseModel(
        1, [0.6, -0.3], offsets=list(zip(0.5 * nodes, np.exp(-(nodes**2) / 2), strict=True))
    )
    ramp = qr.Curve([0, 5], [0.2, 1])
    values = np.random.default_rng(5).normal(size=(6, 80))
    response = lfilter([1], [1, -0.6, 0.3], np.eye(1, 300)[0])
    covariance = 2 * toeplitz(np.correlate(response, response, "full")[299:379]) + 0.25

    llr = qr.qubit(qr.Gaussian([0, ramp], 2, noise)).llr(qr.Traces(values, 1))

    one, zero = (
        multivariate_normal(m, covariance) for m in (ramp(np.arange(80) + 0.5), np.zeros(80))
    )
    np.testing.assert_allclose(llr[:, 1], one.logpdf(values) - zero.logpdf(values), atol=1e-8)


def test_a_kick_describes_sharp_jumps_in_first_order_noise_exactly():
    bank = qr.qubit(
        qr.Gaussian([0.3, 1.5], 0.4, qr.NoiseModel(1, [0.7], 0.7)), t1=3, excitation_rate=0.1
    )
    values = np.random.default_rng(6).normal(size=(4, 6))
    noise = multivariate_normal(cov=0.4 / (1 - 0.49) * toeplitz(0.7 ** np.arange(6)))

    def oracle(hypothesis):
        paths = oracles.path_probabilities(hypothesis, 6, 1)
        return logsumexp(
            [p + noise.logpdf(values - np.take([0.3, 1.5], path)) for path, p in paths], axis=0
        )

    np.testing.assert_allclose(
        bank.llr(qr.Traces(values, 1)), oracles.ratios(oracle, bank), atol=1e-9
    )


def test_an_ellipse_describes_noise_that_is_not_round():
    ellipse, level = 0.3 - 0.4j, 1 + 0.5j
    bank = qr.Bank(
        [
            qr.Hypothesis("round", qr.Gaussian([0j], 2)),
            qr.Hypothesis("oval", qr.Gaussian([level], 2, qr.NoiseModel(ellipse=ellipse))),
        ]
    )
    points = np.random.default_rng(7).normal(size=(5, 2))
    rounding = np.array([[1.3, -0.4], [-0.4, 0.7]])
    oval = multivariate_normal([1, 0.5], 2 * np.linalg.inv(rounding @ rounding))

    llr = bank.llr(qr.Traces(points.view(complex), 1))

    np.testing.assert_allclose(
        llr[:, 1], oval.logpdf(points) - multivariate_normal([0, 0], 2).logpdf(points)
    )


@pytest.mark.parametrize(
    "bank",
    [
        DECAYING,
        qr.elzerman(qr.Gaussian([0, 1], 3e-8), 3e6, 2e6),
        qr.qubit(
            qr.Gaussian([0, 1j], 4e-9, qr.NoiseModel(DT, [0.8], 0.5, 0.3, [(0.2j, 1), (0, 2)])),
            t1=2e-6,
        ),
    ],
    ids=["qubit", "elzerman", "coloured"],
)
def test_posteriors_of_simulated_shots_are_calibrated(bank):
    oracles.assert_honest(bank, oracles.shots_of_each(bank, 20_000, 100 * DT, DT))

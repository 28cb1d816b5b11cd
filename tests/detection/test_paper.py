"""Each result of Ng and Tsang's paper. `docs/theory.md` lists which test checks which."""

import dataclasses
import warnings

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import norm

import oracles
import qcodes_qreadout as qr

METHODS = ["split-step", "correlator", "closed-form"]
RAMP = qr.Curve([0, 1], [0.6, 1.4])
SIGNALS = {
    "gaussian": qr.Gaussian([-0.3, RAMP], qr.Curve([0, 1], [0.2, 0.3])),
    "iq": qr.Gaussian([0.3j, 1 - 0.2j], 0.3),
    "poisson": qr.Poisson([4, qr.Curve([0, 1], [20, 12])]),
}
JUMPS = {"none": {}, "decay": {(1, 0): RAMP}, "turn-on": {(0, 1): RAMP}}


def two_states(signal, rates):
    return qr.Bank([qr.Hypothesis(str(k), signal, rates, k, arming_time=0.05) for k in (0, 1)])


def against_the_null(signal, rates, initial=1):
    """The paper's own setting: the null hypothesis stays in x = 0."""
    return qr.Bank([qr.Hypothesis("null", signal), qr.Hypothesis("m", signal, rates, initial)])


def paper_filter(increments, growth, decay, excitation, dt):
    """Yield p(t) before each sample and after the last, by the split-step method."""
    jumps, p = (
        expm(dt * np.array([[-excitation, decay], [excitation, -decay]])),
        np.array([0.0, 1.0]),
    )
    for increment in increments:
        yield p
        p = np.array([1, np.exp(growth(increment))]) * (jumps @ p)
    yield p


def test_gaussian_split_step_and_correlator_are_the_papers_sums():
    dt, sigma, bank = (
        0.05,
        2.0,
        against_the_null(qr.Gaussian([0, 1], 0.25), {(1, 0): 1.5, (0, 1): 0.4}),
    )
    traces = qr.simulate(bank["m"], 1, 2, dt, seed=1)
    dy = traces.values[0] * dt / 0.5
    p = np.array(list(paper_filter(dy, lambda d: d * sigma - dt * sigma**2 / 2, 1.5, 0.4, dt)))
    mu = sigma * p[:-1, 1] / p[:-1].sum(axis=1)

    assert bank.llr(traces, "split-step")[0, 1] == pytest.approx(np.log(p[-1].sum()))
    assert bank.llr(traces, "correlator")[0, 1] == pytest.approx(dy @ mu - dt * mu @ mu / 2)


def test_poisson_split_step_and_correlator_are_the_papers_sums():
    dt, dark, alpha = 0.05, 3.0, 4.0
    bank = against_the_null(qr.Poisson([dark, dark * (1 + alpha)]), {(1, 0): 1.5, (0, 1): 0.4})
    counts = qr.simulate(bank["m"], 1, 2, dt, seed=2)
    dn = counts.values[0]
    p = np.array(
        list(paper_filter(dn, lambda n: n * np.log1p(alpha) - dt * dark * alpha, 1.5, 0.4, dt))
    )
    nu = alpha * p[:-1, 1] / p[:-1].sum(axis=1)

    assert bank.llr(counts, "split-step")[0, 1] == pytest.approx(np.log(p[-1].sum()))
    assert bank.llr(counts, "correlator")[0, 1] == pytest.approx(
        dn @ np.log1p(nu) - dt * dark * nu.sum()
    )


def test_without_jumps_every_method_is_the_matched_filter():
    bank = against_the_null(qr.Gaussian([0, RAMP], 0.25), {})
    traces = qr.simulate(bank["m"], 5, 1, 0.01, seed=3)
    sigma = RAMP(0.01 * (np.arange(100) + 0.5)) / 0.5

    for method in ["auto", *METHODS]:
        expected = traces.values * 0.01 / 0.5 @ sigma - 0.01 * sigma @ sigma / 2
        np.testing.assert_allclose(bank.llr(traces, method)[:, 1], expected)


def test_the_no_decay_form_includes_its_own_reference():
    bank = against_the_null(qr.Gaussian([0, 1], 0.1), {(0, 1): 2.0}, initial=0)
    traces = qr.simulate(bank["m"], 20, 1, 1e-3, seed=4)

    expected = oracles.ratios(oracles.log_domain_forward, bank, traces.values, 1e-3)

    np.testing.assert_allclose(bank.llr(traces, "closed-form"), expected, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("jumps", ["decay", "turn-on"])
@pytest.mark.parametrize("signal", SIGNALS)
def test_every_method_converges_on_auto_as_dt_shrinks(signal, jumps, method):
    bank = two_states(SIGNALS[signal], JUMPS[jumps])
    fine = qr.simulate(bank["1" if jumps == "decay" else "0"], 30, 1, 1 / 1600, seed=5)
    gaps = []
    for size in (64, 1):
        coarse = dataclasses.replace(bank, front_end=qr.FrontEnd(decimate=size))
        gaps.append(np.abs(coarse.llr(fine, method) - coarse.llr(fine))[:, 1].mean())

    assert 0 < gaps[1] < gaps[0] / 5
    assert gaps[1] < 0.03


@pytest.mark.parametrize("method", METHODS)
def test_every_method_supports_memory_and_offsets(method):
    noise = qr.NoiseModel(0.002, [0.3], ellipse=0.2, offsets=[(-0.2, 1), (0.1j, 2)])
    bank = two_states(qr.Gaussian([0j, 1 + 0.5j], 0.2, noise), {(1, 0): 1.0})
    traces = qr.simulate(bank["1"], 30, 1, 0.002, seed=6)

    assert np.abs(bank.llr(traces, method) - bank.llr(traces)).mean() < 0.02


def test_poisson_ratios_approach_gaussian_ones_at_high_intensity():
    dt, sigma, rates = 0.01, 3.0, {(1, 0): 1.0, (0, 1): 0.3}
    gaussian, gaps = against_the_null(qr.Gaussian([0, sigma], 1), rates), []
    for dark in (1e3, 1e5, 1e7):
        photons = against_the_null(qr.Poisson([dark, dark + sigma * dark**0.5]), rates)
        counts = qr.simulate(photons["m"], 30, 1, dt, seed=7)
        traces = qr.Traces((counts.values - dark * dt) / dark**0.5 / dt, dt)
        gaps.append(
            np.abs(photons.llr(counts, "split-step") - gaussian.llr(traces, "split-step")).max()
        )

    assert gaps[2] < gaps[1] / 5 < gaps[0] / 25
    np.testing.assert_allclose(photons.llr(counts), gaussian.llr(traces), atol=0.02)


def test_the_estimate_follows_qutips_conditional_population():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        import qutip

    decay, excitation, sigma, dt = 1.0, 0.3, 3.0, 1e-3
    x, lower = qutip.num(2), qutip.destroy(2)
    superposition = (np.sqrt(0.3) * qutip.basis(2, 0) + np.sqrt(0.7) * qutip.basis(2, 1)).proj()
    solved = qutip.smesolve(
        0 * x,
        superposition,
        np.arange(1501) * dt,
        c_ops=[decay**0.5 * lower, excitation**0.5 * lower.dag(), 2.0 * x],
        sc_ops=[sigma / 2 * x],  # The measured signal is then sigma * x plus unit white noise.
        e_ops=[x],
        ntraj=3,
        seeds=8,
        options={
            "dt": dt,
            "store_measurement": "start",
            "keep_runs_results": True,
            "progress_bar": "",
        },
    )
    rates = {(1, 0): decay, (0, 1): excitation}
    bank = qr.Bank([qr.Hypothesis("m", qr.Gaussian([0, sigma], 1), rates, [0.3, 0.7])])

    estimate = bank.estimate(qr.Traces(np.real(solved.measurement)[:, 0], dt))

    populations = np.real(solved.runs_expect[0])[:, :-1]
    assert np.ptp(populations) > 0.7
    np.testing.assert_allclose(estimate.signal[:, 0] / sigma, populations, atol=0.01)


@pytest.mark.parametrize(("snr", "prior"), [(4, 0.8), (4, 0.5), (30, 0.1), (200, 0.5)])
def test_matched_filter_error_is_the_bayes_error_of_two_normals(snr, prior):
    threshold = snr**0.5 / 2 - np.log(prior / (1 - prior)) / snr**0.5
    expected = (1 - prior) * norm.sf(threshold) + prior * norm.cdf(threshold - snr**0.5)

    assert qr.matched_filter_error(snr, prior) == pytest.approx(expected, rel=1e-10)


def test_matched_filter_error_at_its_limits():
    assert [qr.matched_filter_error(*a) for a in ((0, 0.3), (np.inf, 0.3), (1, 1))] == [0.3, 0, 0]
    assert -np.log(qr.matched_filter_error(4000)) == pytest.approx(4000 / 8, rel=0.01)
    with pytest.raises(ValueError, match="got -1"):
        qr.matched_filter_error(-1)


@pytest.mark.parametrize("method", METHODS)
def test_a_nan_spoils_one_shot_in_every_method(method):
    with pytest.warns(UserWarning, match="1 of 2 shots"):
        llr = two_states(SIGNALS["poisson"], JUMPS["decay"]).llr(
            qr.Counts([[1, np.nan], [1, 2]], 0.1), method
        )

    assert np.isnan(llr).tolist() == [[True, True], [False, False]]


@pytest.mark.parametrize(
    ("bank", "records", "method", "message"),
    [
        (
            qr.qubit(SIGNALS["iq"]),
            qr.Traces([1j], 1),
            "euler",
            "'auto', 'split-step', 'correlator', 'closed-form'",
        ),
        (
            qr.qubit(SIGNALS["iq"], 1, 1),
            qr.Traces([1j], 1),
            "closed-form",
            "method='auto' or 'split-step'",
        ),
        (
            qr.elzerman(SIGNALS["iq"], 1, 1),
            qr.Traces([1j], 1),
            "closed-form",
            "one way between two states",
        ),
        (
            qr.qubit(qr.Gaussian([0, 1], [1, 2])),
            qr.Traces([1], 1),
            "correlator",
            "depends on the state",
        ),
        *[
            (qr.qubit(qr.Poisson([0, 1])), qr.Counts([1], 1), m, "intensity of zero")
            for m in METHODS
        ],
        (qr.qubit(SIGNALS["poisson"]), qr.TimeTags.from_shots([[]], 1), "split-step", "binned"),
    ],
)
def test_a_method_refuses_what_it_does_not_cover(bank, records, method, message):
    with pytest.raises(ValueError, match=message):
        bank.llr(records, method)

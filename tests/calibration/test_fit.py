import numpy as np
import pytest
from scipy.signal import lfilter

import qcodes_qreadout as qr

TELEGRAPH = qr.Hypothesis("a", qr.Gaussian([0.3, -0.7], 1), {(0, 1): 0.01, (1, 0): 0.004})


def assert_near(calibration, **truths):
    for name, truth in truths.items():
        value, low, high = calibration.parameters[name]
        assert abs(value - truth) <= 0.8 * (high - low) < 0.6 * abs(truth), name


def test_one_long_trace_gives_states_by_ascending_level():
    calibration = qr.fit(qr.simulate(TELEGRAPH, 1, 100_000, 1, seed=1))

    assert_near(
        calibration, level_0=-0.7, level_1=0.3, noise_power=1, rate_0_to_1=0.004, rate_1_to_0=0.01
    )
    assert [(h.name, h.initial) for h in calibration.bank.hypotheses] == [("0", 0), ("1", 1)]
    assert "predicted from the model" in str(calibration)


def test_many_short_shots_count_no_jump_between_them_and_have_no_order():
    mixed = qr.Hypothesis("a", qr.Gaussian([1j, 1], 1), {(1, 0): 0.01, (0, 1): 0.005}, [0.3, 0.7])
    traces = qr.simulate(mixed, 2500, 20, 1, seed=2)

    calibration = qr.fit(traces)

    assert_near(calibration, level_0_q=1, level_1_i=1, rate_1_to_0=0.01, population_1=0.7)
    assert qr.fit(traces[::-1]).bank == calibration.bank


def test_three_states():
    rates = {(0, 1): 0.01, (1, 0): 0.02, (1, 2): 0.01, (2, 1): 0.03}
    trace = qr.simulate(
        qr.Hypothesis("a", qr.Gaussian([1, 2, 3.5], 0.2), rates), 1, 60_000, 1, seed=3
    )

    assert_near(
        qr.fit(trace, states=3),
        level_0=1,
        level_1=2,
        level_2=3.5,
        rate_1_to_2=0.01,
        rate_2_to_1=0.03,
    )


@pytest.mark.parametrize("dt", [None, 1])
def test_a_blinking_emitter(dt):
    blinking = qr.Hypothesis("a", qr.Poisson([0.5, 0.05]), {(0, 1): 0.004, (1, 0): 0.002})

    calibration = qr.fit(qr.simulate(blinking, 1, 200_000, dt, seed=4))

    assert_near(
        calibration, intensity_0=0.05, intensity_1=0.5, rate_0_to_1=0.002, rate_1_to_0=0.004
    )


def test_an_elzerman_bank_is_learnt_from_mixed_shots():
    truth = qr.elzerman(qr.Gaussian([-1, 1], 0.02), tunnel_out=4, tunnel_in=1)["up"]
    mixed = qr.Hypothesis("mixed", truth.signal, truth.rates, [0.6, 0.4, 0])
    guess = qr.elzerman(qr.Gaussian([0, 0.5], 0.1), tunnel_out=1, tunnel_in=3)

    calibration = qr.fit(qr.simulate(mixed, 1000, 3, 0.03, seed=5), like=guess)

    assert calibration.bank.outcomes == ("down", "up")
    assert_near(calibration, level_0=-1, level_2=1, rate_1_to_2=4, rate_2_to_0=1, population_up=0.4)


def test_the_real_telegraph_signal_needs_no_hints(shared):
    with np.load(shared / "data" / "quantum_dot" / "telegraph.npz") as file:
        rates = qr.fit(qr.Traces(file["signal"], float(file["dt"]))).bank["0"].rates

    assert (rates[0, 1], rates[1, 0]) == pytest.approx((2170, 6900), rel=0.1)


def test_a_wild_sample_captures_no_state():
    values = qr.simulate(TELEGRAPH, 1, 60_000, 1, seed=6).values.astype("f4")
    values[0, 777] = 1e5

    with pytest.warns(UserWarning, match="far from all others"):
        assert_near(qr.fit(qr.Traces(values, 1)), level_0=-0.7, level_1=0.3)


def test_a_state_too_many_is_named():
    with pytest.warns(UserWarning, match=r"States? \d.*Fit fewer states"):
        bank = qr.fit(qr.simulate(TELEGRAPH, 1, 40_000, 1, seed=7), states=3).bank

    assert len(bank.outcomes) == 3


NOISE = np.random.default_rng(8).normal(size=20_000)


@pytest.mark.parametrize(
    ("records", "message"),
    [
        (qr.Traces(NOISE, 1), "cannot be told apart"),
        (qr.Traces(lfilter([1], [1, -0.9], NOISE), 1), "cannot be told apart"),
        (qr.Counts(NOISE > 2, 1), "cannot be told apart"),
        (qr.Traces(np.ones(999), 1), "constant"),
        (qr.Traces(NOISE[:12], 1), "Too few"),
        (qr.Traces(NOISE + 3 * np.sin(np.arange(20_000)), 1), "frequency"),
    ],
)
def test_records_without_states_are_refused(records, message):
    with pytest.raises(ValueError, match=message):
        qr.fit(records)

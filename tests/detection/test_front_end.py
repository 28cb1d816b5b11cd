import numpy as np
import pytest

import qcodes_qreadout as qr

DT = 1e-8
RAW = np.random.default_rng(1).normal(size=(9, 300, 2)) @ [1, 1j]


def bank(levels, front_end=None):
    signal = qr.Gaussian([levels[0], qr.Curve([0, 1e-6], [0, levels[1]])], 3e-8)
    return qr.qubit(signal, t1=1e-6, front_end=front_end)


@pytest.mark.parametrize("pairs", [False, True])
def test_baseline_carrier_window_and_decimation_apply_in_order(pairs):
    raw = RAW if pairs else RAW.real
    front_end = qr.FrontEnd(
        window=(42.3 * DT, 290 * DT), frequency=13e6, decimate=7, baseline=(0, 40 * DT)
    )
    signal = 2 * raw + 5
    signal = signal - signal[:, :40].mean(axis=1, keepdims=True)
    signal = signal * np.exp(-2j * np.pi * 13e6 * DT * np.arange(300)) * (1 if pairs else 2)
    by_hand = signal[:, 43:288].reshape(9, 35, 7).mean(axis=2)

    llr = bank([0j, 1j], front_end).llr(qr.Traces(raw, DT, 2, 5))

    np.testing.assert_allclose(llr, bank([0j, 1j]).llr(qr.Traces(by_hand, 7 * DT)), atol=1e-10)


def test_counts_are_summed_and_time_tags_are_shifted_to_the_window():
    signal = qr.Poisson([2e4, qr.Curve([0, 1e-4], [9e4, 3e4])])
    plain, cut = (
        qr.qubit(signal, t1=1e-4, front_end=f)
        for f in (None, qr.FrontEnd((30e-6, 420e-6), decimate=4))
    )
    tags = qr.simulate(plain["1"], 9, 5e-4, seed=2)
    shots = np.split(tags.times, tags.offsets[1:-1])
    shifted = qr.TimeTags.from_shots(
        [t[(t >= 30e-6) & (t < 420e-6)] - 30e-6 for t in shots], 390e-6
    )

    np.testing.assert_allclose(cut.llr(tags), plain.llr(shifted), atol=1e-9)
    np.testing.assert_allclose(
        cut.llr(tags.binned(1e-5)), plain.llr(shifted.binned(4e-5)), atol=1e-9
    )


def test_a_short_baseline_warns_and_a_long_one_does_not():
    short = qr.FrontEnd(window=(0, 200 * DT), baseline=(250 * DT, 300 * DT))
    long = qr.FrontEnd(window=(280 * DT, None), baseline=(0, 280 * DT))

    with pytest.warns(UserWarning, match="up to 5 times overconfident"):
        bank([0, 1], short).llr(qr.Traces(RAW.real, DT))
    bank([0, 1], long).llr(qr.Traces(RAW.real, DT))


def test_running_results_refuse_a_baseline_after_the_window_starts():
    late = bank([0, 1], qr.FrontEnd(window=(0, 10 * DT), baseline=(20 * DT, 300 * DT)))
    traces = qr.Traces(RAW.real, DT)

    for call in (late.stream, lambda: late.estimate(traces), lambda: late.decide(traces, 0.01)):
        with pytest.raises(ValueError, match="ends after the window starts"):
            call()

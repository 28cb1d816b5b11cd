"""Estimates, streams and early stopping."""

import dataclasses
import itertools
import tracemalloc

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import oracles
import qcodes_qreadout as qr

RAMP = qr.Curve([0, 20], [0.2, 1])
NOISE = qr.NoiseModel(3, [0.4, 0.1], 0.2, 0.1j, [(-0.1, 1), (0.2j, 1)])
WINDOW = qr.FrontEnd(window=(10, 58), decimate=3)
RNG = np.random.default_rng(1)
LIGHT = qr.qubit(
    qr.Poisson([0.2, qr.Curve([0, 20], [1, 0.9])]), t1=40, excitation_rate=0.01, front_end=WINDOW
)
CASES = {
    "plain": (
        qr.qubit(qr.Gaussian([0, RAMP, 2], 3), t1=40),
        qr.Traces(RNG.normal(1, 2, (3, 60)), 1),
    ),
    "front end": (
        qr.qubit(
            qr.Gaussian([0j, RAMP], 3, NOISE),
            t1=40,
            front_end=qr.FrontEnd((10, 58), 0.21, 3, (1, 9)),
        ),
        qr.Traces(RNG.integers(-99, 99, (3, 60)), 1, 0.03, 4),
    ),
    "counts": (LIGHT, qr.Counts(RNG.poisson(0.6, (3, 60)), 1)),
    "tags": (LIGHT, qr.TimeTags.from_shots([RNG.uniform(0, 60, n) for n in (0, 20, 50)], 60)),
}


def between(records, start, stop):
    if isinstance(records, qr.TimeTags):
        shots = np.split(records.times, records.offsets[1:-1])
        return qr.TimeTags.from_shots(
            [t[(t >= start) & (t < stop)] - start for t in shots], stop - start
        )
    return dataclasses.replace(records, values=records.values[:, start:stop])


def llr_until(bank, records, time):
    front_end = bank.front_end or qr.FrontEnd()
    window = (front_end.window or (0,))[0], time
    return qr.Bank(bank.hypotheses, dataclasses.replace(front_end, window=window)).llr(records)


@given(st.sampled_from(list(CASES)), st.sets(st.integers(1, 59)))
def test_any_cutting_of_a_stream_gives_the_llrs_of_the_whole(case, cuts):
    bank, records = CASES[case]
    stream = bank.stream(shots=3)

    for start, stop in itertools.pairwise([0, *sorted(cuts), 60]):
        stream.push(between(records, start, stop))

    np.testing.assert_allclose(stream.llr, bank.llr(records), atol=1e-9)
    xr.testing.assert_allclose(stream.decide(), bank.decide(records))


def test_a_stream_starts_from_the_priors_and_keeps_constant_memory():
    stream, chunk = (
        qr.qubit(qr.Gaussian([0, 1], 1), priors=[1, 3]).stream(),
        qr.Traces(np.ones(64), 1),
    )
    np.testing.assert_allclose(stream.decide().posterior, [[0.25, 0.75]])
    for _ in range(2000):  # Python's own free lists fill first.
        stream.push(chunk)
    tracemalloc.start()

    for _ in range(2000):
        stream.push(chunk)

    kept = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert kept < 30_000
    assert stream.llr[0, 1] == pytest.approx(4000 * 32)


@pytest.mark.parametrize(
    ("chunk", "message"),
    [
        (qr.Counts(np.ones((3, 4)), 2), "began with dt=1.0"),
        (qr.Counts(np.ones((2, 4)), 1), "follows 3 shots"),
        (qr.Traces(np.ones((3, 4)), 1), "records are Traces"),
        (qr.TimeTags.from_shots([[]] * 3, 1), "began with Counts"),
    ],
)
def test_a_stream_refuses_a_chunk_that_does_not_fit_and_keeps_its_state(chunk, message):
    bank, records = CASES["counts"]
    stream = bank.stream(3)
    stream.push(between(records, 0, 20))

    with pytest.raises(ValueError, match=message):
        stream.push(chunk)

    stream.push(between(records, 20, 60))
    np.testing.assert_allclose(stream.llr, bank.llr(records), atol=1e-9)


@pytest.mark.parametrize("case", CASES)
def test_the_running_llr_is_that_of_the_record_so_far(case):
    bank, records = CASES[case]
    step = 1 if case == "plain" else 3

    estimate = bank.estimate(records, dt=3 if case == "tags" else None)

    assert estimate.llr.dims == estimate.signal.dims == ("shot", "hypothesis", "time")
    np.testing.assert_allclose(
        estimate.time, np.arange(0, 60) if step == 1 else np.arange(10, 58, 3)
    )
    for time in estimate.time.values[::5]:
        np.testing.assert_allclose(
            estimate.llr.sel(time=time), llr_until(bank, records, time + step), atol=1e-9
        )


def test_the_estimate_never_sees_its_own_sample():
    bank, traces = CASES["plain"]
    changed = traces.values + 5.0 * (np.arange(60) >= 30)

    before, after = (bank.estimate(qr.Traces(v, 1)).signal for v in (traces.values, changed))

    np.testing.assert_array_equal(before[..., :31], after[..., :31])
    assert (before[:, 2, 31] != after[:, 2, 31]).all()


@pytest.mark.parametrize("dt", [None, 0.1])
def test_the_estimate_in_the_dark_is_the_survival_formula(dt):
    bank, dark = qr.qubit(qr.Poisson([0, 3]), t1=0.5), qr.TimeTags.from_shots([[]], 1)

    estimate = bank.estimate(dark.binned(dt) if dt else dark, dt=0.1).isel(shot=0, hypothesis=1)

    bright = np.exp(-5 * estimate.time)
    np.testing.assert_allclose(estimate.signal, 3 * bright / (bright + 0.4 * (1 - bright)))


def test_the_estimate_with_offsets_learns_the_offset():
    signal = qr.Gaussian([1.0], 1, qr.NoiseModel(offsets=[(-1, 1), (1, 1)]))
    values = np.array([1.5, 0.2, 2.0, 1.7])

    estimate = qr.Bank([qr.Hypothesis("a", signal)]).estimate(qr.Traces(values, 1))

    np.testing.assert_allclose(
        estimate.signal[0, 0], 1 + np.tanh(np.cumsum([0, *(values[:-1] - 1)]))
    )


def test_an_estimate_too_large_is_refused_with_its_size():
    endless = qr.Traces(np.broadcast_to(np.float32(0), (10**6, 10**5)), 1)

    with pytest.raises(ValueError, match=r"4,800\.00 GB"):
        CASES["plain"][0].estimate(endless)
    with pytest.raises(ValueError, match="as dt"):
        LIGHT.estimate(CASES["tags"][1])


@pytest.mark.parametrize("dt", [1, None], ids=["samples", "tags"])
def test_a_stopped_shot_has_the_result_of_its_record_up_to_the_stop(dt):
    bank = qr.qubit(qr.Poisson([0.2, 1]), t1=300, front_end=qr.FrontEnd((4, None), decimate=2))
    records = qr.simulate(
        qr.Hypothesis("both", bank["0"].signal, initial=[0.5, 0.5]), 30, 100, dt, seed=2
    )

    result = bank.decide(records, stop_error=0.01)

    assert result.stop_time.min() < 12 < result.stop_time.max()
    for shot, time in enumerate(result.stop_time.values):
        expected = llr_until(bank, records[shot], time + 1e-9)[0]
        np.testing.assert_allclose(result.llr[shot], expected, atol=1e-6)


def test_a_shot_stops_at_the_first_sample_that_is_sure_enough():
    bank = qr.qubit(qr.Gaussian([0, 1], 12), t1=2000, priors=[1, 2])
    traces = qr.simulate(bank["0"], 500, 200, 1, seed=3)
    sure = np.abs(bank.estimate(traces).llr[:, 1].values + np.log(2)) >= np.log(99)

    result = bank.decide(traces, stop_error=0.01)

    assert 0 < sure.any(axis=1).mean() < 1
    np.testing.assert_array_equal(
        result.stop_time, np.where(sure.any(axis=1), sure.argmax(axis=1) + 1, 200)
    )


@pytest.mark.parametrize(
    ("signal", "dt"),
    [(qr.Gaussian([0, 1], 2), 1), (qr.Poisson([0.1, 1]), 1), (qr.Poisson([0.1, 1]), None)],
)
def test_shots_stopped_early_err_no_more_often_than_asked(signal, dt):
    bank, wrong = qr.qubit(signal, t1=1000), []
    for label, records in enumerate(oracles.shots_of_each(bank, 15_000, 80, dt).values()):
        result = bank.decide(records, stop_error=0.02)
        wrong.append(result.decision[result.stop_time < 80] != label)

    assert 0.005 < np.concatenate(wrong).mean() <= 0.02 + 3 * np.sqrt(0.02 / 30_000)


def test_stopping_reads_little_past_the_stop():
    class Watched:
        shape, dtype, chunks, furthest = (8, 10**6), np.dtype(float), None, 0

        def __getitem__(self, key):
            Watched.furthest = max(Watched.furthest, key[1].stop)
            return np.ones((8, key[1].stop - key[1].start))

    result = qr.qubit(qr.Gaussian([0, 1], 10)).decide(qr.Traces(Watched(), 1), stop_error=1e-3)

    assert (result.stop_time == 139).all()
    assert Watched.furthest < 2 * 139


@pytest.mark.parametrize("error", [0, 1, -0.1, np.nan, "small"])
def test_stop_error_must_be_a_probability(error):
    with pytest.raises(ValueError, match="stop_error must be"):
        LIGHT.decide(CASES["counts"][1], stop_error=error)


def pooled_bank():
    """Three hypotheses with one signal, of which two make up an outcome."""
    bank = qr.qubit(qr.Gaussian([0, 1, 2], 6), t1=300, priors=[5, 1, 2])
    return qr.Bank(dataclasses.replace(h, outcome=min(h.name, "1")) for h in bank.hypotheses)


@pytest.mark.parametrize("error", [0.6, 1e-2, 1e-6, 1e-30])
@pytest.mark.parametrize(
    "bank",
    [
        pooled_bank(),
        qr.qubit(qr.Gaussian([0, 1, 2], 20), t1=300, excitation_rate=1e-3, priors=[1, 2, 0]),
        qr.qubit(qr.Gaussian([0, 1], 0.004), t1=300),  # Too sharp for plain numbers.
        qr.qubit(qr.Gaussian([0j, 1], 9, dataclasses.replace(NOISE, dt=1)), t1=300),
        qr.qubit(qr.Poisson([0.5, 1]), t1=300),
    ],
    ids=["pooled", "three", "sharp", "offsets", "counts"],
)
def test_stops_are_where_the_running_llr_first_gives_the_odds(bank, error):
    records = qr.simulate(bank["1"], 40, 400, 1, seed=7)
    joint = np.exp((llr := bank.estimate(records).llr.values) - llr.max(axis=1, keepdims=True))
    shares = [[h.prior * (h.outcome == o) for h in bank.hypotheses] for o in bank.outcomes]
    joint = np.sort(np.einsum("oh,sht->sto", shares, joint))
    sure = joint[..., :-1].sum(axis=2) <= error * joint.sum(axis=2)
    expected = np.where(sure.any(axis=1), sure.argmax(axis=1) + 1, 400)
    spoilt = np.where(np.arange(400) < expected[:, np.newaxis], records.values, np.nan)

    for values in (records.values, spoilt):  # What comes after a stop plays no part.
        result = bank.decide(dataclasses.replace(records, values=values), error, check=False)

        np.testing.assert_array_equal(result.stop_time, expected)
        whole = bank.decide(between(records, 0, expected[0]))
        np.testing.assert_allclose(result.llr[0], whole.llr[0], atol=1e-8)


def test_the_smallest_errors_stop_where_the_closed_form_says():
    bank = qr.Bank([qr.Hypothesis(str(x), qr.Gaussian([x], 0.5)) for x in (0.0, 1.0)])

    result = bank.decide(qr.Traces(np.ones(800), 1), 1e-305, check=False)

    assert result.stop_time == np.ceil(305 * np.log(10))  # The LLR grows by 1 with each sample.


@pytest.mark.parametrize("count", [3, 130], ids=["traced", "on arrays"])
@pytest.mark.parametrize("shots", [3, 21])
def test_estimates_and_stops_of_several_signals_are_the_matched_filters(count, shots):
    levels = np.linspace(0, 1 + 1j, count)
    bank = qr.Bank(
        qr.Hypothesis(str(k), qr.Gaussian([level], 1), outcome=str(k > 1))
        for k, level in enumerate(levels)
    )
    values = np.random.default_rng(4).normal(0, 1, (shots, 74)).view(complex)
    values[1, 5] = np.nan
    logs = -np.cumsum(np.abs(values[:, np.newaxis] - levels[:, np.newaxis]) ** 2, axis=2) / 2
    odds = np.logaddexp.reduce(np.nan_to_num(logs[:, :2]), 1) - np.logaddexp.reduce(
        np.nan_to_num(logs[:, 2:]), 1
    )
    sure = np.abs(odds) >= np.log(1e6 - 1)
    sure[:, -1] = True

    with pytest.warns(UserWarning, match="NaN"):
        estimate, result = (
            bank.estimate(r := qr.Traces(values, 1)),
            bank.decide(r, 1e-6, check=False),
        )

    np.testing.assert_allclose(estimate.llr, logs - logs[:, :1], atol=1e-9)
    expected = np.tile(levels[:, np.newaxis], (shots, 1, 37))
    expected[1, :, 6:] = np.nan
    np.testing.assert_allclose(estimate.signal, expected)
    stops = np.where(np.arange(shots) == 1, np.nan, sure.argmax(axis=1) + 1)
    np.testing.assert_array_equal(result.stop_time, stops)


def test_an_impossible_hypothesis_has_no_estimate_and_ends_the_shot():
    rates = {"dark": 0.0, "bright": 0.1, "also dark": 0.0}
    bank = qr.Bank(qr.Hypothesis(name, qr.Poisson([rate])) for name, rate in rates.items())
    counts = qr.Counts(np.array([0, 1, 0]), 1)

    estimate, result = bank.estimate(counts).isel(shot=0), bank.decide(counts, 1e-9, check=False)

    np.testing.assert_allclose(estimate.llr, [[0, 0, 0], [-0.1, np.inf, np.inf], [0, 0, 0]])
    np.testing.assert_allclose(estimate.signal, [[0, 0, np.nan], [0.1] * 3, [0, 0, np.nan]])
    assert (result.decision, result.stop_time) == (1, 2)


@pytest.mark.parametrize("case", ["plain", "front end"])
def test_a_shot_has_the_same_estimate_and_stop_among_any_others(case):
    bank, records = CASES[case]
    many = dataclasses.replace(records, values=np.tile(records.values, (7, 1)))

    for answer in (bank.estimate, lambda own: bank.decide(own, 0.1, check=False)):
        xr.testing.assert_equal(answer(many).isel(shot=[19]), answer(records[1:2]))

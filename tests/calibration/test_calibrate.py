import numpy as np
import pytest
from scipy.signal import butter, lfilter

import oracles
import qcodes_qreadout as qr
import realistic
from realistic import DT

REAL = qr.qubit(qr.Gaussian([0, 1], 2e-8), t1=5e-6)
IQ = qr.qubit(qr.Gaussian([0.2 + 0.1j, 0.8 + 0.9j], 2e-8), t1=5e-6)
FEW_JUMPS = pytest.mark.filterwarnings("ignore:Few jumps")


def holds(interval, truth):
    """Whether the truth lies within one and a half times the interval, which is 3 sigma."""
    value, low, high = interval
    return value - 1.5 * (value - low) <= truth <= value + 1.5 * (high - value)


def shots(bank, count, seed=0, change=lambda values, rng: values, samples=100):
    rng = np.random.default_rng(seed)
    arrays = realistic.prepared(bank, count, samples, rng, failed=0)
    return realistic.as_traces(arrays, lambda values: change(values.copy(), rng))


@pytest.mark.parametrize("make", [realistic.filtered_signal, realistic.filtered_noise])
def test_ring_up_filtered_noise_decay_and_failed_preparations_at_once(make):
    calibration = qr.calibrate(make(4000, 120, seed=1)[0])

    fresh, best = make(30_000, 120, seed=2)
    error = qr.evaluate(calibration.bank, fresh).error.value
    assert error <= 1.08 * best.value
    assert calibration.errors["optimal"].low <= error <= calibration.errors["optimal"].high
    truths = {
        "level_1": 0.5,
        "rate_1_to_0": 1e5,
        "noise_correlation": 0.8,
        "failed_preparation_0": 0.01,
    }
    assert [
        name for name, truth in truths.items() if not holds(calibration.parameters[name], truth)
    ] == []
    assert calibration.bank["0"].initial == 0
    oracles.assert_honest(calibration.bank, make(20_000, 120, seed=3, failed=0)[0], slack=1.2)


def noise(rng, shape, iq=False):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if iq else 0)


BASELINE = qr.FrontEnd(window=(20 * DT, None), baseline=(0, 20 * DT))
DISTURBANCES = {
    "drift": (REAL, None, lambda v, rng: v + 0.25 * noise(rng, (len(v), 1))),
    "iq drift": (IQ, None, lambda v, rng: v + 0.25 * noise(rng, (len(v), 1), True)),
    "baseline": (
        REAL,
        BASELINE,
        lambda v, rng: np.hstack([1.4 * noise(rng, (len(v), 20)), v]) + noise(rng, (len(v), 1)),
    ),
    "steep filter": (REAL, None, lambda v, rng: lfilter(*butter(4, 0.2), v, axis=1)),
    "squeezed": (IQ, None, lambda v, rng: v + 3 * noise(rng, v.shape)),
}


@pytest.mark.parametrize("name", DISTURBANCES)
def test_llrs_are_honest_whatever_disturbs_the_signal(name, tmp_path):
    truth, front_end, change = DISTURBANCES[name]

    calibration = qr.calibrate(shots(truth, 1200, 1, change), front_end)

    calibration.bank.save(tmp_path / "bank.json")
    fresh = shots(truth, 10_000, 2, change)
    oracles.assert_honest(qr.Bank.load(tmp_path / "bank.json"), fresh, slack=1.3)
    assert qr.evaluate(calibration.bank, fresh).error.value < calibration.errors["boxcar"].high


@FEW_JUMPS
@pytest.mark.parametrize("seed", range(3))
def test_few_shots_of_strongly_coloured_noise_are_neither_wasted_nor_overrated(seed):
    def make(count, seed):
        return realistic.filtered_noise(count, 120, seed, failed=0, pole=0.95, sigma=5)[0]

    bank, fresh = qr.calibrate(make(100, seed)).bank, make(5000, 9)

    sums = np.cumsum([fresh[name].values for name in "01"], axis=2)
    boxcar = ((sums[0] > 0).mean(axis=0) + (sums[1] <= 0).mean(axis=0)).min() / 2
    assert qr.evaluate(bank, fresh).error.low <= boxcar
    oracles.assert_honest(bank, fresh, slack=2)


@FEW_JUMPS
def test_a_few_dozen_shots_give_a_simple_bank_that_works():
    bank = qr.calibrate(shots(IQ, 20)).bank

    assert bank["1"].signal.noise is None
    assert qr.evaluate(bank, shots(IQ, 5000, 1)).error.value < 0.035


@pytest.mark.parametrize(("cycles", "part"), [(0.1237, np.real), (-0.071, np.asarray)])
def test_a_carrier_is_found(cycles, part):
    def modulate(values, rng):
        return part(values * np.exp(2j * np.pi * cycles * np.arange(400))) + 0.3

    slow = qr.qubit(qr.Gaussian(IQ["0"].signal.levels, 4e-8), t1=2e-5)

    calibration = qr.calibrate(shots(slow, 800, 1, modulate, 400))

    assert calibration.bank.front_end.frequency == pytest.approx(cycles / DT, rel=1e-3)
    assert qr.evaluate(calibration.bank, shots(slow, 4000, 2, modulate, 400)).error.value < 0.03


@pytest.mark.parametrize("dt", [None, 1e-5, 4e-4], ids=["tags", "bins", "one bin"])
def test_photons_give_their_intensities_and_rates(dt):
    truth = qr.qubit(qr.Poisson([2e3, 5e4]), t1=3e-3, excitation_rate=50)

    calibration = qr.calibrate(oracles.shots_of_each(truth, 2000, 4e-4, dt))

    truths = {"intensity_0": 2e3, "intensity_1": 5e4, "rate_1_to_0": 1 / 3e-3, "rate_0_to_1": 50}
    assert [
        name for name, truth in truths.items() if not holds(calibration.parameters[name], truth)
    ] == []
    assert calibration.bank.dt == dt
    assert holds(calibration.errors["optimal"], qr.predict_error(truth, 4e-4, dt, seed=1).value)


def test_like_keeps_the_structure_and_forgives_a_poor_guess():
    truth = qr.elzerman(qr.Gaussian([-1, 1], 0.02), tunnel_out=4, tunnel_in=1)
    guess = qr.elzerman(qr.Gaussian([0, 0.5], 0.1), tunnel_out=1, tunnel_in=3, priors=[2, 1])

    calibration = qr.calibrate(oracles.shots_of_each(truth, 800, 3, 0.03), like=guess)

    up = calibration.bank["up"]
    assert set(up.rates) == {(1, 2), (2, 0)}
    assert up.signal.levels[0] == up.signal.levels[1]
    assert calibration.bank["down"].prior == 2
    assert holds(calibration.parameters["rate_1_to_2"], 4)
    assert holds(calibration.parameters["rate_2_to_0"], 1)
    assert calibration.errors["optimal"].high < calibration.errors["boxcar"].low


def test_one_point_counts_failed_preparations_as_jumps():
    arrays = realistic.prepared(
        qr.qubit(qr.Gaussian([0, 1], 2e-10)), 3000, 1, np.random.default_rng(0), 0.05
    )

    calibration = qr.calibrate(realistic.as_traces(arrays))

    failed = calibration.parameters["failed_preparation_1"]
    assert failed.value == 0 < 0.05 < failed.high
    assert calibration.bank["1"].rates[1, 0] * DT / 2 == pytest.approx(0.05, rel=0.3)


def test_three_real_iq_clouds(shared):
    clouds = np.load(shared / "data" / "iq_clouds" / "three_states.npy").view(complex)
    even, odd = (
        {str(k): qr.Traces(clouds[k, first::2], 1e-6) for k in range(3)} for first in (0, 1)
    )

    assert qr.evaluate(qr.calibrate(even).bank, odd).error.value <= 0.039


@FEW_JUMPS
def test_labels_keep_their_meaning_and_neither_order_nor_units_matter():
    given = shots(REAL, 300)
    flipped = {
        name: qr.Traces(5000 - 1e-3 * traces.values[::-1], DT) for name, traces in given.items()
    }

    plain, again, other = (
        qr.calibrate(given),
        qr.calibrate({k: r[::-1] for k, r in given.items()}),
        qr.calibrate(flipped),
    )

    assert again.bank == plain.bank
    assert again.errors == plain.errors
    np.testing.assert_allclose(
        other.bank.llr(flipped["1"])[::-1], plain.bank.llr(given["1"]), rtol=0.05, atol=0.3
    )


@FEW_JUMPS
def test_scores_come_from_shots_that_the_fit_did_not_see():
    weak = qr.qubit(qr.Gaussian([0, 0.1], 1e-8))  # 400 samples to overfit, with 120 shots.
    errors = [qr.calibrate(shots(weak, 60, seed, samples=400)).errors for seed in range(3)]

    for method in errors[0]:
        assert (
            np.mean([found[method].value for found in errors]) > qr.matched_filter_error(4) - 0.04
        )


def spoil(values, rng):
    values[5, 7], values[9, 3] = 1e6, np.nan
    return values


def leak(values, rng):
    values[: len(values) // 10] += 2.5 * (values.mean() > 0.5)
    return values


@pytest.mark.parametrize(
    ("truth", "change", "message"),
    [
        (REAL, lambda v, rng: np.clip(v, -1.5, 2.5), "clipped"),
        (REAL, lambda v, rng: v * (v.mean() > 0.5), "stuck"),
        (REAL, spoil, "far from all others"),
        (REAL, spoil, "1 shots of '0' hold a NaN"),
        (REAL, leak, "fits badly"),
        (qr.qubit(REAL["0"].signal), lambda v, rng: v, "Few jumps"),
    ],
)
def test_doubts_are_warned_of_and_stay_in_the_report(truth, change, message):
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        calibration = qr.calibrate(shots(truth, 500, 0, change))

    assert [str(warning.message) for warning in caught] == list(calibration.warnings)
    assert message in " ".join(str(calibration).split())
    assert np.isfinite(calibration.bank.llr(shots(truth, 5)["1"])).all()


NOISE = np.random.default_rng(0).normal(size=(2, 300, 50))


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (qr.Traces(NOISE[1], DT), "'0' and '1' cannot be told apart"),
        (qr.Traces(NOISE[1, :4] + 9, DT), "Too few shots: '1' has 4"),
        (qr.Traces(NOISE[1, :0], DT), "Too few shots"),
        (qr.Traces(NOISE[1], 2 * DT), "differ in dt"),
        (qr.Traces(NOISE[1, :, 1:], DT), "differ in length: 50 and 49"),
        (qr.Traces(NOISE[1] + 1j, DT), "Traces and complex Traces"),
        (NOISE[1], "Wrap them"),
    ],
)
def test_shots_that_cannot_give_a_bank_are_refused(second, message):
    with pytest.raises(ValueError, match=message):
        qr.calibrate({"0": qr.Traces(NOISE[0], DT), "1": second})


def test_bad_arguments_are_refused():
    flat = {
        name: qr.Traces(np.full((50, 9), level), DT) for name, level in (("0", 0.1), ("1", 0.7))
    }
    for call, message in [
        (lambda: qr.calibrate(flat), "constant"),
        (
            lambda: qr.calibrate({name: qr.Counts(np.zeros((50, 9)), DT) for name in "01"}),
            "no photon",
        ),
        (lambda: qr.calibrate({"0": flat["0"]}), "use fit"),
        (lambda: qr.calibrate(list(flat.values())), "as a dict"),
        (lambda: qr.calibrate(flat, like=qr.elzerman(qr.Gaussian([0, 1], 1), 1, 1)), "like has"),
        (lambda: qr.calibrate(flat, like=qr.qubit(qr.Poisson([0, 1]))), "Poisson"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()

import pickle
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
from IPython.core.formatters import DisplayFormatter
from scipy.stats import binomtest

import oracles
import qcodes_qreadout as qr
from qcodes_qreadout.detection.prediction.synthesis import draw_sampled

DECAY = qr.qubit(qr.Gaussian([-1, 1], 0.1), t1=1)


@pytest.fixture(scope="module")
def decay():
    return qr.calibrate(oracles.shots_of_each(DECAY, 12_000, 1.2, 0.02))


def test_every_filter_is_tuned_to_its_known_best(decay):
    # Independent Monte Carlo values for this model, good to 3 %.
    for method, known in {"optimal": 0.079, "linear": 0.086, "boxcar": 0.102}.items():
        assert decay.errors[method].value == pytest.approx(known, rel=0.07), method
    assert "fewer errors than the best linear filter" in str(decay)
    assert "24,000 held-out shots" in str(decay)
    assert 1 - np.diag(decay.confusion).mean() == pytest.approx(decay.errors["optimal"].value)


@pytest.mark.filterwarnings("ignore:Few jumps")
def test_the_report_says_when_a_simpler_filter_does_as_well():
    still = qr.qubit(qr.Gaussian([0, 1], 0.1))

    few, many = (qr.calibrate(oracles.shots_of_each(still, n, 1, 0.1)) for n in (100, 5000))

    assert "too few shots to tell" in str(few)
    assert "simpler filter does as well" in str(many)
    assert many.improvement.low < 0.02 > -many.improvement.high


def test_the_picture_shows_the_model_on_the_data_and_every_method(decay):
    traces, _, errors, _ = pickle.loads(pickle.dumps(decay)).plot().axes

    measured, model = (line.get_ydata() for line in traces.lines[2:4])
    np.testing.assert_allclose(model, 2 * np.exp(-traces.lines[3].get_xdata()) - 1, atol=0.03)
    np.testing.assert_allclose(measured, model, atol=0.1)
    assert [line.get_label() for line in errors.lines] == list(decay.errors)


@pytest.mark.parametrize(
    ("bank", "dt"),
    [(DECAY, 0.1), (qr.qubit(qr.Gaussian([0, 1j], 1)), 0.1), (qr.qubit(qr.Poisson([1, 9])), None)],
)
def test_the_picture_of_a_shot_ends_at_its_llr(bank, dt):
    records = qr.simulate(bank["1"], 3, 2, dt, seed=1)

    figure = qr.plot_shot(bank, records, shot=2)

    assert figure.axes[-1].lines[1].get_ydata()[-1] == pytest.approx(bank.llr(records)[2, 1])


@pytest.mark.parametrize(
    ("signal", "front_end"),
    [
        (
            qr.Gaussian([1, 0.4], 0.02),
            qr.FrontEnd(window=(0.25, 1.2), decimate=3, baseline=(0, 0.25)),
        ),
        (qr.Gaussian([1 + 0.2j, 0.7 - 0.4j], 0.03), qr.FrontEnd(window=(0.1, 1.2))),
        (qr.Gaussian([1 + 0.2j, 0.7 - 0.4j], 0.03), qr.FrontEnd(frequency=20, decimate=5)),
        (qr.Poisson([12, 2]), qr.FrontEnd(window=(0.1, 1.2), decimate=2)),
    ],
)
def test_the_linear_weights_work_when_applied_by_hand(signal, front_end):
    truth, rng = qr.qubit(signal, t1=4, front_end=front_end), np.random.default_rng(2)

    def raw(state, shots):
        return draw_sampled(truth._detector, np.full(shots, state), 125, 0.01, rng)[0]

    calibration = qr.calibrate({str(k): raw(k, 1500) for k in (0, 1)}, front_end)
    weights, threshold, dt = calibration.linear_filter()

    error = np.mean([(np.real(raw(k, 8000).values @ weights) > threshold) != k for k in (0, 1)])
    assert error == pytest.approx(
        calibration.errors["linear"].value, abs=np.ptp(calibration.errors["linear"])
    )
    assert (weights.shape, dt) == ((125,), 0.01)
    assert np.abs(weights).max() == pytest.approx(1)


def test_evaluate_weighs_each_prepared_state_equally():
    bank = qr.qubit(qr.Gaussian([-1, 1], 2))
    shots = {"1": qr.Traces([[2.0], [2.0], [2.0], [-1.0]], 1), "0": qr.Traces([[-1.0], [2.0]], 1)}

    found = qr.evaluate(bank, shots)

    assert found.error.value == (0.25 + 0.5) / 2
    assert found.confusion.sel(prepared="1").values.tolist() == [0.25, 0.75]
    losses = np.log1p(np.exp([-2, 1, -1, 2]))
    assert found.log_loss == pytest.approx(losses @ [0.375, 0.125, 0.25, 0.25])


def test_the_error_of_one_state_has_wilsons_interval():
    traces = qr.Traces(np.array([[1.0] * 7 + [-1.0] * 93]).T, 1)

    found = qr.evaluate(qr.qubit(qr.Gaussian([-1, 1], 2)), {"0": traces})

    assert found.error[1:] == pytest.approx(tuple(binomtest(7, 100).proportion_ci(method="wilson")))
    with pytest.raises(ValueError, match="no outcome 'up'"):
        qr.evaluate(DECAY, {"up": traces})


def test_the_picture_ends_at_the_errors_of_the_report(decay):
    lines = decay.plot().axes[2].lines

    assert [line.get_ydata()[-1] for line in lines] == [e.value for e in decay.errors.values()]


def test_the_report_gives_fidelity_t1_bounds_and_the_gain_with_its_interval(decay):
    report, (gain, low, high) = " ".join(str(decay).split()), decay.improvement

    assert f"Assignment fidelity {100 * (1 - decay.errors['optimal'].value):.1f}"[:-1] in report
    t1, milli = re.search(r"T1 ([\d.]+) (m?)s", report).groups()
    assert float(t1) / (1000 if milli else 1) == pytest.approx(1, rel=0.05)
    assert re.search(r"rate_0_to_1 below [\d.]+ /s", report)
    assert f"{gain:.0%} [{low:.0%}, {high:.0%}] fewer errors" in report
    assert gain == pytest.approx(1 - decay.errors["optimal"].value / decay.errors["linear"].value)
    assert low < 1 - 0.079 / 0.086 < high


def test_the_report_names_no_excitation_t1_and_gives_long_times_in_full():
    shots = oracles.shots_of_each(qr.qubit(qr.Gaussian([0, 1], 20), t1=2500), 1500, 400, 20)

    report = " ".join(str(qr.calibrate({"1": shots["1"], "0": shots["0"]})).split())

    assert "'1' in state 0, '0' in state 1" in report
    assert "T1" not in report
    wait = re.search(r"rate_0_to_1 .*? mean wait ([\d,.]+) s", report)[1]
    assert float(wait.replace(",", "")) == pytest.approx(2500, rel=0.2)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_integrated_points_are_drawn_as_clouds():
    shots = oracles.shots_of_each(qr.qubit(qr.Gaussian([0, 1j], 0.1)), 200, 1, 1)

    clouds = qr.calibrate(shots).plot().axes[0]

    drawn = clouds.lines[1].get_xydata() @ [1, 1j]
    np.testing.assert_allclose(np.sort(drawn), np.sort(shots["1"].values[:, 0]))


def test_rows_that_are_not_single_shots_are_asked_about():
    shots = oracles.shots_of_each(qr.qubit(qr.Gaussian([0, 1], 2e-8), t1=5e-6), 400, 4e-7, 1e-8)

    with pytest.warns(UserWarning, match="is each row a single shot"):
        qr.calibrate({name: qr.Traces(own.values.T, 1e-8) for name, own in shots.items()})
    with pytest.raises(ValueError, match=r"points\[:, None\]"):
        qr.calibrate({name: qr.Traces(own.values[:, 0], 1e-8) for name, own in shots.items()})


def test_a_notebook_shows_a_figure_once(monkeypatch):
    figure = qr.plot_shot(DECAY, qr.simulate(DECAY["1"], 1, 1, 0.1, seed=1))
    monkeypatch.setattr(plt, "get_backend", lambda: "module://matplotlib_inline.backend_inline")

    DisplayFormatter().format(figure)

    assert not plt.fignum_exists(figure.number)

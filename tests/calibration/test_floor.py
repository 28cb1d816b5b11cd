"""Where no physical model does as well as a simple filter, the bank decides by that filter."""

import pickle

import numpy as np
import pytest

import oracles
import qcodes_qreadout as qr
import scenes
from qcodes_qreadout.calibration.comparing import simple_filters, thresholds
from qcodes_qreadout.signals.voltage import family

# Without its own model, each of these is best decided by a simple filter.
SCENES = {
    "peak threshold": scenes.spin(0.3, {(1, 2): 1 / 7, (2, 0): 1 / 12}, [0, 0, -1], 50),
    "linear filter|boxcar": scenes.ancilla(None),
}


@pytest.fixture(scope="module", params=SCENES)
def floored(request):
    scene = SCENES[request.param]
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        calibration = qr.calibrate(scenes.both(scene, 1000, 1), models=["filter"])
    assert "No physical model does as well" in str(caught[0].message)
    assert any(name in str(caught[0].message) for name in request.param.split("|"))
    return calibration, scenes.both(scene, 8000, 2)


def test_the_floor_is_the_best_filter_with_honest_llrs(floored):
    calibration, fresh = floored
    errors = calibration.errors

    assert calibration.models == ("filter",)
    assert errors["optimal"].value == pytest.approx(min(e.value for e in errors.values()), abs=1e-3)
    assert calibration.candidates["filter"] == errors["optimal"]
    assert qr.evaluate(calibration.bank, fresh).error.value < 1.1 * errors["optimal"].high
    oracles.assert_honest(calibration.bank, fresh, slack=2.5)
    assert len(calibration.plot().axes) == 4


def test_the_floor_is_stored_and_refuses_by_name(floored, tmp_path):
    bank, records = floored[0].bank, floored[1]["1"][:50]

    bank.save(tmp_path / "bank.json")

    for again in (qr.Bank.load(tmp_path / "bank.json"), pickle.loads(pickle.dumps(bank))):
        np.testing.assert_array_equal(again.llr(records), bank.llr(records))
    for refused in (bank.estimate, bank.final_state, lambda _: bank.stream(3)):
        with pytest.raises(ValueError, match="the floor"):
            refused(records)


def test_a_model_or_a_filter_that_fails_brings_nothing_down(monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError

    monkeypatch.setattr(family, "PROPOSERS", [("outliers", fail)])
    monkeypatch.setitem(simple_filters.TUNERS, "peak", fail)

    errors = qr.calibrate(scenes.both(scenes.blockade(0.7, 100, samples=30), 300, 1)).errors

    assert errors["optimal"].high < 0.1 < errors["peak"].low


def test_peaks_that_all_lie_on_a_rail_have_a_threshold():
    second = np.arange(200) % 2 == 1
    scores = np.where(second, 1.2, np.minimum(1.2, np.random.default_rng(0).normal(1.3, 0.1, 200)))

    error, threshold = thresholds.best_threshold(scores, second)

    assert threshold < 1.21
    assert error == pytest.approx(np.mean(scores[~second] == 1.2) / 2, abs=0.1)

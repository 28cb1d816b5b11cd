"""A readout warns of a mismatch without flooding a sweep, and can follow drift."""

import json
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from qcodes.dataset import do1d
from qcodes.parameters import Parameter

import qcodes_qreadout as qr
from qcodes_qreadout_drivers import ParameterSource, SimulatedPhotonCounter

DT, LEVELS = 1e-8, np.array([1 + 0j, 0.6 + 0.8j])
BANK = qr.qubit(qr.Gaussian(LEVELS, 0.4 * DT))


class Qubit:
    """Shots of 10 samples, with an error of 1.3 %."""

    def __init__(self):
        self.gain, self.offset, self.share, self.shots = 1, 0, 0.5, 1000
        self._rng = np.random.default_rng(0)

    def draw(self):
        self.truth = (self._rng.random(self.shots) < self.share) * 1
        noise = 0.4**0.5 * self._rng.normal(size=(self.shots, 10, 2)) @ [1, 1j]
        return self.gain * (LEVELS[self.truth, None] + noise) + self.offset


@pytest.fixture
def qubit():
    return Qubit()


@pytest.fixture
def source(lab, qubit):
    return ParameterSource("source", Parameter("shots", get_cmd=qubit.draw), DT, shape=(1000, 10))


@pytest.fixture
def readout(source):
    return qr.OptimalReadout("readout", source, BANK)


def test_each_cause_is_told_once_until_a_batch_is_ok(readout, qubit):
    said = []
    for qubit.gain in (1, 1j, 1j, 1000, 1j, 1, 1j):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            for output in qr.together(readout.decision, readout.corrected_population_1):
                output()
        said.append([warning.category for warning in caught])

    assert said == [[qr.MismatchWarning] * times for times in (0, 1, 0, 1, 0, 0, 1)]


def test_a_new_bank_that_does_not_fit_either_is_warned_of_too(readout, qubit):
    qubit.gain = 1j
    for bank in (BANK, BANK.moved(-1)):
        readout.bank = bank
        with pytest.warns(qr.MismatchWarning, match=r"phase.*readout\.check_fit\(False\)"):
            readout.decision()


def test_the_outputs_show_a_mismatch_that_is_not_warned_of(readout, qubit):
    readout.check_fit(False)
    qubit.gain, qubit.offset = 1.2 * np.exp(0.5j), 0.5j
    outputs = readout.fit_ok, readout.drift_gain, readout.drift_phase, readout.drift_offset

    assert_allclose([o() for o in qr.together(*outputs)], [0, 1.2, 0.5, 0.5j], atol=0.06)


def test_a_tracked_rabi_sweep_keeps_its_error_and_can_be_decided_again(readout, source, qubit):
    truths = []
    source.subscribe(lambda _: truths.append(qubit.truth))
    readout.track_drift(True)

    def go_to(point):
        qubit.gain, qubit.share = np.exp(0.05j * point), np.sin(point / 5) ** 2

    drift = readout.drift_gain, readout.drift_phase, readout.drift_offset.named("offset")
    outputs = qr.together(readout.decision, source.records, readout.fit_ok, *drift)
    run = do1d(Parameter("point", set_cmd=go_to), 0, 24, 25, 0, *outputs)[0]

    data = {name: values[name] for name, values in run.get_parameter_data().items()}
    assert np.mean(data["readout_decision"] != truths) < 1.2 * 0.0127
    assert data["readout_fit_ok"].all()
    assert_allclose(data["readout_drift_phase"], 0.05 * np.arange(25), atol=0.06)
    assert json.loads(run.snapshot_raw)["parameters"]["decision"]["track_drift"]
    gains = data["readout_drift_gain"] * np.exp(1j * data["readout_drift_phase"])
    for values, gain, offset, decision in zip(
        data["source_records"], gains, data["offset"], data["readout_decision"], strict=True
    ):
        assert_array_equal(
            BANK.moved(gain, offset).decide(qr.Traces(values, DT)).decision, decision
        )
        assert_array_equal(BANK.decide(qr.Traces((values - offset) / gain, DT)).decision, decision)
    assert readout.bank is BANK


def test_without_drift_tracking_changes_nothing_even_for_pure_batches(readout, source, qubit):
    plain = qr.OptimalReadout("plain", source, BANK)
    readout.track_drift(True)

    for qubit.share in (0, 0, 1, 1, 0.01, 0.5, 1, 0):
        source.acquire()
        assert readout.last.identical(plain.last)


def test_a_lost_tone_is_not_followed_and_a_jump_in_a_mixed_batch_is(readout, qubit):
    readout.track_drift(True)
    qubit.gain = 0.01
    with pytest.warns(qr.MismatchWarning):
        readout.decision()
    assert readout.drift_gain() == 1

    qubit.gain = np.exp(1j)
    assert np.mean(readout.decision() != qubit.truth) < 0.03


def test_tracking_starts_afresh_with_a_new_bank_or_when_it_is_turned_off(readout, qubit):
    def restart():
        readout.track_drift(False)
        readout.track_drift(True)

    readout.track_drift(True)
    readout.check_fit(False)
    for reset in (lambda: setattr(readout, "bank", BANK), restart):
        qubit.gain = np.exp(0.2j)
        assert readout.drift_phase() == pytest.approx(0.2, abs=0.03)
        reset()
        qubit.gain = np.nan
        assert readout.drift_phase() == 0


def test_a_fading_laser_is_followed_through_small_batches(lab):
    def ion(light):
        return qr.qubit(qr.Poisson([5e3 * light, 5e4 * light]), t1=5e-3)

    counter = SimulatedPhotonCounter("counter", ion(1), shots=50, seed=1)
    readout = qr.OptimalReadout("readout", counter, ion(1))
    readout.track_drift(True)

    for light in np.linspace(1, 0.45, 55).clip(0.6):
        counter.bank = ion(light)
        readout.decision()

    assert readout.drift_gain() == pytest.approx(0.6, abs=0.05)
    assert isinstance(readout.drift_offset(), float)

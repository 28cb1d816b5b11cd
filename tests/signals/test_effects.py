"""The effects that calibration can add, against likelihoods that share no code with them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import oracles
import qcodes_qreadout as qr
import scenes
from qcodes_qreadout.signals.light.signal import Bursts, Light
from qcodes_qreadout.signals.voltage.signal import (
    Fluctuator,
    Outliers,
    Rails,
    Ringing,
    Variations,
    Voltage,
)
from scenes import DT


def assert_matches(bank, scene, tolerance, shots=300):
    """Compare the posteriors, as only LLRs near zero need to be exact."""
    for records in scenes.both(scene, shots, 0).values():
        ours, true = (
            np.tanh(llr / 2) for llr in (bank.llr(records)[:, 1], scene.true_llr(records))
        )
        assert_allclose(ours, true, atol=tolerance)


def test_a_jump_inside_one_point():
    signal = Voltage([0, 1], 0.129**2 * DT, None, DT, slices=12)

    assert_matches(qr.qubit(signal, t1=DT / 0.12), scenes.one_point(), 0.003)


def test_ringing_is_the_field_of_a_resonator():
    model = scenes.Resonator(8, 2, 6, 0.5, samples=30)
    times = (np.arange(30) + 0.5) * DT
    levels = [qr.Curve(times, model.field(state)) for state in (0, 1)]
    ringing = Ringing(((1, 0, (4 - 8j) / (30 * DT)),), 30, 1, 30)

    bank = qr.qubit(Voltage(levels, DT, None, DT, ringing=ringing), t1=60 * DT)

    assert_matches(bank, scenes.Scene(model.draw, model.llr), 0.15)


def test_a_fluctuator():
    signal = Voltage([0, 1], 0.25 * DT, None, DT, fluctuator=Fluctuator(0.3, 0.03 / DT))
    scene = scenes.blockade(0.5, 40, samples=20, flips=0.03, size=0.3)

    assert_matches(qr.qubit(signal, t1=40 * DT), scene, 1e-8)


def test_spikes_and_rails_have_their_densities():
    signal = Voltage([0, 1], 1, None, 1, outliers=Outliers(0.01, 50), rails=Rails(-0.5, 60, 0.01))
    values = np.array([-0.5, 0.3, 40])

    logs = qr.qubit(signal).llr(qr.Traces(values[:, None], 1))[:, 1]

    usual = np.array([norm.cdf(-0.49, [0, 1]) / 0.01, *norm.pdf(values[1:, None], [0, 1])])
    assert_allclose(logs, np.diff(np.log(0.99 * usual + 0.01 / 100))[:, 0], atol=1e-9)


def test_gains_and_bursts_in_counts():
    rows = tuple((w, g, g) for g, w in zip(*scenes.LASER.values(), strict=True))
    light = Light([0.1e5, 2e5], rows, Bursts(-np.log1p(-0.01 * 8 / 7) / 1e-5, 7, 1e-7))
    scene = scenes.counted([0.5, 10], {(1, 0): 0.2}, 5, **scenes.LASER, bursts=0.01)

    assert_matches(qr.qubit(light, t1=25e-5), scene, 1e-6)


def test_dead_time_in_time_tags():
    bank = qr.qubit(Light([2e6, 5e6], dead_time=5e-8), t1=1 / 2000, excitation_rate=200)

    assert_matches(bank, scenes.tagged([2e6, 5e6], 2000, 200, 5e-6, 5e-8), 0.08)


def test_simulated_tags_keep_the_dead_time_and_lose_what_it_costs():
    light = Light([8e6], dead_time=1e-7)

    tags = qr.simulate(qr.Hypothesis("a", light), 1, 1e-3, seed=1)

    assert np.diff(tags.times).min() >= 1e-7
    assert len(tags.times) == pytest.approx(8e3 / 1.8, rel=0.03)


def test_a_bank_with_a_dead_time_follows_a_dimmer_laser():
    bank = qr.qubit(Light([2e6, 9e6], dead_time=1e-7))
    dimmer = scenes.tagged([0, 6.3e6], 0, 0, 3e-6, 1e-7).draw(1, 2000, np.random.default_rng(1))
    counted = len(dimmer.times) / (2000 * 3e-6)

    moved = bank["1"].signal.moved(counted / bank["1"].signal.means[1], 0, 1)

    assert moved.intensities[1] == pytest.approx(6.3e6, rel=0.025)
    with pytest.raises(ValueError, match="more photons than a dead time"):
        moved.moved(3, 0, 1)


def test_time_tags_with_bursts_and_gains_are_drawn_as_they_are_decided():
    light = Light([0.3, 6], ((1, 1, 0.7), (2, 1, 1.2)), Bursts(0.1, 6, 0.01))
    bank = qr.qubit(light, t1=9)
    shots = oracles.shots_of_each(bank, 4000, 1)

    oracles.assert_honest(bank, shots)
    tags = shots["1"][:5]
    assert_allclose(bank.estimate(tags, 0.1).llr[..., -1], bank.llr(tags), atol=1e-6)


@pytest.mark.parametrize(
    "effects",
    [
        {"outliers": Outliers(0.01, 9), "rails": Rails(-1.0, 1.5, 0.01), "slices": 3},
        {"variations": Variations((0.1,), ((1, 0.8, -1), (1, 1.2, 1)))},
        {"fluctuator": Fluctuator(0.3, 0.1), "ringing": Ringing(((1, 0, 0.4),), 3, 2, 12)},
    ],
)
def test_a_moved_signal_describes_moved_records(effects):
    signal = Voltage([0.2, 1], 0.5, None, 1, **effects)
    records = qr.simulate(qr.qubit(signal, t1=9)["1"], 20, 12, 1, seed=1)

    moved = qr.qubit(signal.moved(-3.0, 7.0, 3.0), t1=9).llr(qr.Traces(7 - 3 * records.values, 1))

    assert_allclose(moved, qr.qubit(signal, t1=9).llr(records), atol=1e-7)

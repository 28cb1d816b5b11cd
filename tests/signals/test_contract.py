"""What every kind of signal must do. To test a new kind, add an example of it to `SIGNALS`."""

import dataclasses
import json
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import oracles
import qcodes_qreadout as qr
import qcodes_qreadout_drivers as drivers
from qcodes_qreadout._util.curve import averages
from qcodes_qreadout.detection.bank import detector_of
from qcodes_qreadout.detection.checking.verdict import mismatch
from qcodes_qreadout.filtering import gradients, reference
from qcodes_qreadout.model.hypothesis import jumps_of, log_initial
from qcodes_qreadout.signals import kinds, laws, listed
from qcodes_qreadout.signals.base import Drawn, Signal
from qcodes_qreadout.signals.light.signal import Bursts, Light
from qcodes_qreadout.signals.stays import SampledStays
from qcodes_qreadout.signals.table.signal import Table
from qcodes_qreadout.signals.voltage.signal import (
    Fluctuator,
    Outliers,
    Rails,
    Ringing,
    Variations,
    Voltage,
)

SAMPLES = 24
RAMP = qr.Curve([0, 9], [0.2, 1])
NOISE = qr.NoiseModel(1, [0.5, -0.2], 0.3, 0.2j, [(-0.2, 1), (0.3j, 2)])


@dataclasses.dataclass(frozen=True)
class Laplace(Signal):
    """The least that a kind must say: its density, and how to draw from it."""

    kind, record_types = "Laplace", (qr.Traces,)
    levels: tuple
    width: float

    @property
    def means(self):
        return self.levels

    def of_states(self, states):
        return Laplace(tuple(self.levels[k] for k in states), self.width)

    def log_density(self, signal, span):
        return -np.abs(signal[..., None] - self.levels) / self.width - np.log(2 * self.width)

    def draw(self, jumps, first, span, rng, as_filtered):
        stays = jumps.draw(first, span.last * span.dt, rng)
        means = SampledStays(stays, (len(first), span.last), span.dt, True).mean(self.levels)
        return Drawn(rng.laplace(means, self.width), stays.states_at)


# Each is a function of a number near 1, which the test of gradients varies.
SIGNALS = {
    "white": lambda x: qr.Gaussian([0, x], 1.5 * x),
    "memory, kick and offsets": lambda x: qr.Gaussian(
        [0.1j * x, RAMP], [1, 1.3 * x], dataclasses.replace(NOISE, memory=(0.5 * x, -0.2))
    ),
    "Poisson": lambda x: qr.Poisson([0.2 * x, RAMP]),
    "table of counts": lambda x: Table(
        1, True, [0, 1, 2, 3], [[0.8, 0.1 * x, 0.15 - 0.1 * x, 0.05], [0.4, 0.2, 0.3, 0.1]]
    ),
    "table of bits": lambda x: Table(1, False, [-1, 1], [[0.7, 0.3], [0.4 * x, 1 - 0.4 * x]]),
    "spikes": lambda x: Voltage([0, x], 0.8, None, 1, outliers=Outliers(0.02 * x, 40)),
    "rails": lambda x: Voltage(
        [0j, x + 0.5j],
        x,
        None,
        1,
        rails=Rails(-0.5 - 1j, 1.2 + 9j, 0.002),
        outliers=Outliers(1e-3, 9),
    ),
    "jumps inside samples": lambda x: Voltage(
        [0, 2 * x], [0.3, 0.4], qr.NoiseModel(1, [0.3]), 1, 3
    ),
    "ringing": lambda x: Voltage(
        [1j * x, RAMP], 1.5, None, 1, ringing=Ringing(((1, 0, 0.3 * x + 0.4j),), 3, 2, 16)
    ),
    "gains and pick-up": lambda x: Voltage(
        [0, x], 1, None, 1, variations=Variations((RAMP,), ((1, 0.9, 0.3 * x), (2, 1.2 * x, -0.2)))
    ),
    "fluctuator": lambda x: Voltage([0, x], 1, None, 1, fluctuator=Fluctuator(0.4 * x, 0.05 * x)),
    "uneven light with bursts": lambda x: Light(
        [0.2 * x, RAMP], ((1, 1, 0.6), (2, 1.1, 1.3 * x)), Bursts(0.004 * x, 6 * x, 0.01)
    ),
    "only a density": lambda x: Laplace((0.0, x), 0.8 * x),
}


def bank_of(name, x=1.0):
    return qr.qubit(SIGNALS[name](x), t1=30 * x, excitation_rate=0.01, arming_time=0.5)


def shots_of(name, shots, seed=0):
    return oracles.shots_of_each(bank_of(name), shots, SAMPLES, 1, seed)


def by_the_reference(hypothesis, records):
    """Return each shot's log-likelihood from the signal's densities and the readable recursion."""
    values, span = records.values, laws.Span(0, SAMPLES, 1, hypothesis.signal.iq)
    law, nodes = hypothesis.signal.law(jumps_of(hypothesis), span), []
    signal = np.pad(values + 0.0, ((0, 0), (law.memory, 0)))
    for node, start in enumerate(law.hidden.log_start):
        densities = law.log_densities(signal, node, np.arange(SAMPLES))
        chances = law.log_chances[min(node, len(law.log_chances) - 1)]
        steps = np.full((SAMPLES, len(values), *[law.wiring.states] * 2), -np.inf)
        for b, (i, j, density) in enumerate(law.wiring.branches):
            steps[..., i, j] = np.logaddexp(
                steps[..., i, j], (densities[..., density] + chances[:, b]).T
            )
        nodes.append(
            reference.log_likelihood(reference.step(log_initial(hypothesis), start), steps)
        )
    return np.logaddexp.reduce(nodes)


@pytest.fixture(params=SIGNALS)
def name(request):
    return request.param


def test_every_kind_has_an_example():
    assert set(kinds.KINDS) <= {make(1.0).kind for make in SIGNALS.values()}


@pytest.mark.parametrize("kernel", ["its own", "generic"])
def test_the_kernels_give_what_the_reference_does(name, kernel, monkeypatch):
    if kernel == "generic":
        for fused in (laws.FormulaLaw, listed.ListedLaw):
            monkeypatch.setattr(fused, "bind", laws.Law.bind)
    bank, records = bank_of(name), shots_of(name, 21)["1"]

    assert_allclose(bank.llr(records), oracles.ratios(by_the_reference, bank, records), atol=1e-9)


def test_simulated_shots_follow_the_likelihood(name):
    oracles.assert_honest(bank_of(name), shots_of(name, 8000), slack=1.05)


def test_the_likelihood_is_normalised(name):
    """Over shots of one model, the mean of another's likelihood over its own is one."""
    one, other = bank_of(name)["1"], dataclasses.replace(bank_of(name, 0.97)["1"], name="other")

    ratios = np.exp(qr.Bank([one, other]).llr(shots_of(name, 8000)["1"])[:, 1])

    assert ratios.mean() == pytest.approx(1, abs=4 * ratios.std() / 8000**0.5 + 0.003)


def test_a_stream_gives_the_llrs_of_the_whole(name):
    bank, records = bank_of(name), shots_of(name, 5)["1"]
    stream = bank.stream(5)

    for part in np.split(records.values, [1, 2, 11], axis=1):
        stream.push(dataclasses.replace(records, values=part))

    assert_allclose(stream.llr, bank.llr(records), atol=1e-9)
    assert_allclose(bank.estimate(records).llr[..., -1], stream.llr, atol=1e-9)


@pytest.mark.parametrize("mark", [np.nan, np.inf])
def test_an_invalid_sample_spoils_only_its_shot(name, mark):
    records = shots_of(name, 3)["0"]
    values = records.values + 0.0
    values[1, 7] = mark

    with pytest.warns(UserWarning, match="1 of 3 shots are invalid"):
        result = bank_of(name).decide(dataclasses.replace(records, values=values))

    assert result.valid.values.tolist() == [True, False, True]


def test_it_is_stored_whole_in_the_oldest_version_that_can_hold_it(name, tmp_path):
    bank = bank_of(name)
    if bank["0"].signal.kind not in kinds.KINDS:
        pytest.skip("this example is not one of the package's kinds")

    bank.save(tmp_path / "bank.json")

    assert qr.Bank.load(tmp_path / "bank.json") == pickle.loads(pickle.dumps(bank)) == bank
    released = type(bank["0"].signal) in (qr.Gaussian, qr.Poisson)
    assert json.loads((tmp_path / "bank.json").read_text())["version"] == (1 if released else 2)


def test_its_predicted_error_is_that_of_its_shots(name):
    counted = qr.evaluate(bank_of(name), shots_of(name, 8000, seed=1)).error

    predicted = qr.predict_error(bank_of(name), SAMPLES, 1, seed=2)

    assert predicted.value == pytest.approx(counted.value, abs=counted.high - counted.low)


def test_a_station_decides_what_a_simulated_source_draws_from_it(name, lab):
    bank = bank_of(name)
    if bank["0"].signal.kind not in kinds.KINDS:
        pytest.skip("this example is not one of the package's kinds")
    traces = qr.Traces in bank["0"].signal.record_types
    make = drivers.SimulatedDigitizer if traces else drivers.SimulatedPhotonCounter
    source = make("source", bank, shots=4000, samples=SAMPLES, dt=1, seed=1)

    wrong = qr.OptimalReadout("readout", source, bank).decision() != source.truth

    counted = qr.evaluate(bank, shots_of(name, 4000)).error
    assert wrong.mean() == pytest.approx(counted.value, abs=1.5 * (counted.high - counted.low))


def leaves(entry):
    """Yield each container of a JSON document with one of its keys."""
    for key in entry if isinstance(entry, dict) else range(min(len(entry), 3)):
        yield entry, key
        if isinstance(entry[key], dict | list):
            yield from leaves(entry[key])


def test_a_damaged_signal_is_refused_in_words(name):
    document = json.loads(json.dumps(SIGNALS[name](1.0).to_json()))
    refused = 0

    for container, key in leaves(document):
        kept = container[key]
        for container[key] in ("text", None, [], {}, [[1]], -1):
            try:
                kinds.signal_from_json(document)
            except ValueError:
                refused += 1
        container[key] = kept

    assert refused > 10


def test_gradients_for_fitting_are_those_of_the_likelihood(name):
    records, labels = shots_of(name, 13)["1"], np.arange(13) % 2

    def model(x):
        return gradients.Model(
            bank_of(name, x).hypotheses, np.array([[0.9, 0.1], [x - 0.7, 1.7 - x]])
        )

    here, (change,) = gradients.differences(model(1), [model(1 + 1e-6)], records, labels)

    below, above = (gradients.log_likelihoods(model(x), records, labels) for x in (0.9999, 1.0001))
    assert_allclose(change / 1e-6, (above - below) / 2e-4, rtol=2e-4, atol=1e-4)
    assert_allclose(here, (above + below) / 2, atol=1e-5)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_calibration_on_its_shots_does_as_well_as_the_truth(name):
    fresh = shots_of(name, 8000, seed=3)

    bank = qr.calibrate(shots_of(name, 1500, seed=2)).bank

    assert qr.evaluate(bank, fresh).log_loss < 1.04 * qr.evaluate(bank_of(name), fresh).log_loss


@pytest.mark.parametrize("name", [name for name in SIGNALS if name != "only a density"])
def test_a_moved_signal_describes_moved_records(name):
    bank, records, signal = bank_of(name), shots_of(name, 20), SIGNALS[name](1.0)
    if not isinstance(records, qr.Traces):
        means = [averages(s.means, np.arange(3.0)) for s in (signal, signal.moved(1.2, 0.1, 1))]
        assert_allclose(means[1], 1.2 * means[0] + 0.1)
        return
    gain, offset = (3 - 4j, 2j) if signal.iq else (-5, 2)
    moved = signal.moved(gain, offset, 5)

    again = qr.Bank(dataclasses.replace(h, signal=moved) for h in bank.hypotheses)

    assert_allclose(
        again.llr(qr.Traces(gain * records.values + offset, 1)), bank.llr(records), atol=1e-8
    )


@pytest.mark.parametrize("name", SIGNALS)
def test_a_bank_finds_its_own_shots_ok(name):
    for records in shots_of(name, 300).values():
        assert mismatch(detector_of(bank_of(name)), records) is None

"""The contract holds for every source, and catches a source that breaks it."""

import re
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from qcodes.parameters import Parameter

import qcodes_qreadout as qr
import qcodes_qreadout_drivers as drivers
from qcodes_qreadout_drivers.contract import SourceContract

VOLTS = qr.qubit(qr.Gaussian([0.0, 1.0], noise_power=5e-8), t1=5e-6)
PHOTONS = qr.qubit(qr.Poisson([1e4, 9e4]), t1=2e-3)


def noise():
    rng = np.random.default_rng(3)
    return Parameter("noise", get_cmd=lambda: rng.normal(size=(20, 30)))


VIRTUAL = {
    "digitizer": lambda: drivers.SimulatedDigitizer("virtual", VOLTS, shots=20, seed=1),
    "counter": lambda: drivers.SimulatedPhotonCounter("virtual", PHOTONS, shots=20, seed=1),
    "tagger": lambda: drivers.SimulatedTimeTagger("virtual", PHOTONS, shots=20, seed=1),
    "replay": lambda: drivers.ReplaySource(
        "virtual", qr.simulate(VOLTS["1"], 200, 1e-6, 1e-8, 1), 20
    ),
    "parameter": lambda: drivers.ParameterSource("virtual", noise(), 1e-8, shape=(20, 30)),
}


class TestVirtualSources(SourceContract):
    @pytest.fixture(params=VIRTUAL)
    def source(self, request):
        with closing(VIRTUAL[request.param]()) as source:
            yield source

    @pytest.fixture
    def bank(self, source):
        return VOLTS if source.record_type is qr.Traces else PHOTONS


class TestRealDrivers(SourceContract):
    @pytest.fixture
    def made(self, rig, model):
        return rig(model)

    @pytest.fixture
    def source(self, made):
        return made.source

    @pytest.fixture
    def bank(self, made):
        return made.bank


class Careless(qr.RecordSource):
    """Fills one buffer again and again, ignores `shots`, and has no validators."""

    def __init__(self, name):
        super().__init__(name)
        self.add_parameter("shots", initial_value=20, set_cmd=None)
        self._buffer, self._rng = np.empty((19, 30)), np.random.default_rng(0)

    def take_batch(self):
        return qr.Traces(self._rng.random(out=self._buffer), 1e-8)


@pytest.mark.parametrize(
    ("test", "complaint"),
    [
        ("test_a_batch_is_what_was_announced", "shots: 20 != 19"),
        ("test_shots_sets_the_size_of_a_batch", "not 7"),
        ("test_settings_have_units_and_refuse_nonsense", "shots accepts -1"),
        ("test_each_batch_is_new_and_owns_its_data", "overwrote"),
        ("test_it_identifies_itself", "no vendor"),
    ],
)
def test_the_contract_catches_a_careless_source(test, complaint):
    with closing(Careless("careless")) as source, pytest.raises(AssertionError, match=complaint):
        getattr(SourceContract(), test)(source)


def manual():
    """Run the driver and the contract's subclass as the manual prints them."""
    page = Path(__file__).parents[2] / "docs" / "writing-a-driver.md"
    driver, tests = re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL)[:2]
    assert len(driver.splitlines()) <= 30
    names = {"__name__": __name__}
    exec(driver + tests, names)
    return names


TestTheDriverInTheManual = manual()["TestMyDigitizer"]

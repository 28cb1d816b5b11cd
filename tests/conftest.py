import os
import signal
from pathlib import Path

import pytest
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"

# A run in the background inherits an ignored Ctrl-C, and the tests that press it would hang.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=50)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--refresh", action="store_true", help="write the examples' outputs into the manual"
    )


@pytest.fixture(scope="session")
def shared():
    """The folder of reference values and real recordings beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "reference").is_dir():
        pytest.skip("../shared is absent")
    return folder


@pytest.fixture(autouse=True, scope="session")
def _connections_close_in_silence():
    """QCoDeS leaves a connection open for each run. From Python 3.13 on, collecting one warns, in
    whichever test is running just then."""
    from qcodes.dataset.sqlite.connection import AtomicConnection

    AtomicConnection.__del__ = lambda _: None


@pytest.fixture
def lab(tmp_path):
    """A fresh QCoDeS database and experiment. Instruments are closed afterwards."""
    import qcodes as qc
    from qcodes.dataset import initialise_or_create_database_at, load_or_create_experiment
    from qcodes.instrument import Instrument
    from qcodes.station import Station

    before = qc.config.core.db_location
    initialise_or_create_database_at(tmp_path / "lab.db")
    experiment = load_or_create_experiment("test", "simulated")
    yield experiment
    Instrument.close_all()
    Station.default = None
    experiment.conn.close()
    qc.config.core.db_location = before

"""Programs and stored files of every release keep working. `store.py` wrote the folders."""

import json
import pickle
import shutil
import subprocess
import sys
from contextlib import closing
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from qcodes.dataset import connect, load_by_id

import qcodes_qreadout as qr
from surface import surface

RELEASES = [path.parent for path in Path(__file__).parent.glob("*/surface.json")]


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def release(request):
    return request.param


def unpickled(release):
    return pickle.loads((release / "objects.pickle").read_bytes())


@pytest.mark.filterwarnings("ignore:The noise of the baseline")
def test_banks_give_the_numbers_that_they_gave(release):
    cases, expected = unpickled(release)[0], json.loads((release / "llr.json").read_text())

    assert list(cases) == list(expected)
    for name, (bank, records) in cases.items():
        assert qr.Bank.load(release / f"{name}.json") == bank
        assert_allclose(bank.llr(records), expected[name], rtol=1e-9, atol=1e-9, err_msg=name)


def test_a_bank_that_needs_no_newer_format_is_written_as_it_was(release, tmp_path):
    for name in unpickled(release)[0]:
        qr.Bank.load(release / f"{name}.json").save(tmp_path / "again.json")

        assert (tmp_path / "again.json").read_text() == (release / f"{name}.json").read_text()


def test_other_pickled_values_come_back_whole(release):
    cases, values = unpickled(release)
    weights, _, dt = values["linear_filter"]

    assert type(values["interval"]) is qr.Interval
    assert tuple(values["interval"]) == (0.02, 0.01, 0.04)
    assert (weights.shape, dt) == ((40,), 1e-8)
    assert values["grid"].bank.llr(cases["decay"][1]).shape == (6, 4)


def test_a_pickled_calibration_prints_plots_and_gives_its_weights(release):
    stored = pickle.loads((release / "calibrations.pickle").read_bytes())

    for calibration, linear, (traces, _, _, confidence) in stored:
        again = pickle.loads(pickle.dumps(calibration))
        figure = again.plot()
        plt.close(figure)

        assert "rate_1_to_0" in str(again)
        assert_allclose(again.linear_filter().weights, linear.weights)
        assert_allclose(figure.axes[0].lines[2].get_xydata(), traces[2])
        assert_allclose(figure.axes[0].lines[3].get_xydata(), traces[3], rtol=0.05)
        assert_allclose(figure.axes[3].lines[1].get_xydata(), confidence[1])


def test_pickles_open_before_the_package_is_imported(release):
    code = "import pickle, sys; print(len(pickle.load(open(sys.argv[1], 'rb'))))"

    printed = subprocess.check_output([sys.executable, "-c", code, release / "objects.pickle"])

    assert printed.strip() == b"2"


def test_a_result_file_holds_its_bank_and_its_numbers(release, tmp_path):
    with xr.open_dataset(release / "decisions.nc") as result:
        (tmp_path / "bank.json").write_text(result.attrs["bank"])
        again = qr.Bank.load(tmp_path / "bank.json").decide(qr.read(release / "decay.npy", 1e-8))

        assert_array_equal(again.decision, result.decision)
        assert_allclose(again.llr, result.llr, rtol=1e-9, atol=1e-9)


def test_a_database_gives_its_bank_and_its_records(release, tmp_path):
    path = shutil.copy(release / "runs.sqlite", tmp_path / "runs.db")
    with closing(connect(path)) as connection:
        stored = load_by_id(1, connection).get_parameter_data()["readout_llr"]["readout_llr"]

    llr = qr.bank_from_run(path, 1).llr(qr.read(path, run=1))

    assert_allclose(llr[:, 1], np.ravel(stored), rtol=1e-9, atol=1e-9)


def accepts(now, then):
    """Whether every call that the arguments `then` allowed is allowed `now`, and means the same."""
    positional = [line for line in then if line.split()[1].startswith("positional")]

    bare = [line if line in then else line.split(" = ")[0] for line in now]
    added = [line for line, name in zip(now, bare, strict=True) if name not in then]
    return (
        bare[: len(positional)] == positional
        and set(then) <= set(bare)
        and all(" = " in line or " var_" in line for line in added)
    )


def test_every_released_name_takes_the_arguments_that_it_took(release):
    then, now = json.loads((release / "surface.json").read_text()), surface()

    assert [name for name in then if name not in now] == []
    assert [name for name in then if not accepts(now[name], then[name])] == []


@pytest.mark.parametrize(
    "now",
    [
        ["b positional_or_keyword = 1", "a positional_or_keyword"],
        ["a positional_or_keyword", "b positional_or_keyword = 2"],
        ["a positional_or_keyword", "b keyword_only = 1"],
        ["a positional_or_keyword", "b positional_or_keyword = 1", "c keyword_only"],
    ],
)
def test_a_changed_signature_is_noticed(now):
    assert not accepts(now, ["a positional_or_keyword", "b positional_or_keyword = 1"])

"""Frames from tables, and from arrays whose axes have names."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_array_equal

import qcodes_qreadout as qr

COUNTS = np.random.default_rng(0).poisson(5, (30, 4, 3))
ONE_FRAME = COUNTS[:, :1]
SHOT, FRAME = np.repeat(range(30), 4), np.tile(range(4), 30)
CHANNELS = {f"ch{k}": COUNTS[..., k].ravel() for k in range(3)}


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def frames(path, **options):
    return qr.read(path, 1e-3, kind="frames", **options).values


def by_row(dims, values):
    return xr.DataArray(values, dims=dims, name="counts").to_dataframe().reset_index()


TABLES = {
    "shot, frame": ({"shot": SHOT, "frame": FRAME} | CHANNELS, COUNTS),
    "shot, time": ({"shot": SHOT, "time": FRAME * 1e-3} | CHANNELS, COUNTS),
    "shot alone": ({"shot": SHOT} | CHANNELS, COUNTS),
    "a row for each channel": (by_row(("shot", "channel"), COUNTS[:, 0]), ONE_FRAME),
    "a row for each value": (by_row(("shot", "frame", "ion"), COUNTS), COUNTS),
    "many channels": (
        pd.DataFrame(COUNTS.reshape(30, 12)).add_prefix("roi"),
        COUNTS.reshape(30, 1, 12),
    ),
}


@pytest.mark.parametrize(("table", "expected"), TABLES.values(), ids=TABLES)
@pytest.mark.parametrize("index", [False, True])
def test_a_table_says_which_rows_make_a_shot(table, expected, index):
    pd.DataFrame(table).to_csv("a.csv", index=index)

    assert_array_equal(frames("a.csv"), expected)


def test_axes_name_a_table_s_grid_or_its_rows():
    pd.DataFrame(TABLES["shot, time"][0]).to_csv("a.csv", index=False)

    assert qr.read("a.csv", kind="frames").dt == 1e-3
    assert_array_equal(frames("a.csv", axes=("shot", "time", "channel")), COUNTS)
    assert_array_equal(frames("a.csv", axes=("shot", "channel")), COUNTS.reshape(-1, 1, 3))


def test_an_empty_channel_is_mentioned_since_it_moves_the_others():
    pd.DataFrame(CHANNELS | {"ch1": np.nan}).to_csv("a.csv", index=False)

    with pytest.warns(UserWarning, match="'ch1' are skipped"):
        frames("a.csv")


def test_columns_without_names_are_channels():
    np.savetxt("a.txt", COUNTS[:, 0], "%d")

    assert_array_equal(frames("a.txt"), ONE_FRAME)


@pytest.mark.parametrize(
    ("dims", "stored", "expected"),
    [
        (("channel", "shot", "time"), COUNTS.transpose(2, 0, 1), COUNTS),
        (("qubit", "shot"), COUNTS[:, 0].T, ONE_FRAME),
        (("pmt", "shot"), COUNTS[:, 0].T, ONE_FRAME),
        (("shot", "height", "width"), COUNTS, COUNTS[:, np.newaxis]),
        (("gate", "shot", "ion"), COUNTS, COUNTS.reshape(-1, 1, 3)),
    ],
)
def test_a_file_and_an_xarray_follow_the_same_names(dims, stored, expected):
    array = xr.DataArray(stored, dims=dims, name="counts")
    array.to_netcdf("a.nc", engine="h5netcdf")

    assert_array_equal(frames("a.nc"), expected)
    assert_array_equal(qr.Frames(array, 1e-3).values, expected)


def test_a_sweep_is_no_axis_of_frames_and_a_vector_of_times_marks_one():
    xr.DataArray(COUNTS, dims=("shot", "wait", "ion"), name="n").to_netcdf("a.nc", engine="scipy")
    np.savez("a.npz", counts=COUNTS.swapaxes(1, 2), time=np.arange(4) * 1e-3)

    assert_array_equal(frames("a.nc"), COUNTS.reshape(-1, 1, 3))
    assert_array_equal(frames("a.npz"), COUNTS)

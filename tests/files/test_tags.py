"""Time tags in tables and in Photon-HDF5."""

from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import savemat

import qcodes_qreadout as qr

RANDOM = np.random.default_rng(0)
PERIOD = 10**6  # In ps, as all times here.
COUNTS = [3, 0, 5, 1, 2, 0, 0, 7, 4, 1, 6, 2]
SHOTS = [np.sort(RANDOM.integers(1, PERIOD // 2, count)) for count in COUNTS]
SHOT, SINCE = np.repeat(range(12), COUNTS), np.concatenate(SHOTS)
EVENTS = pd.DataFrame(
    {
        "channel": [1] * 12 + [2] * len(SHOT),
        "timestamp (ps)": np.r_[np.arange(12) * PERIOD, SHOT * PERIOD + SINCE],
    }
).sort_values("timestamp (ps)", ignore_index=True)
INPUTS, STAMPS = EVENTS.to_numpy().T


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_shots(tags):
    assert np.diff(tags.offsets).tolist() == COUNTS
    assert_allclose(tags.times, SINCE * 1e-12, rtol=0, atol=1e-18)


def text(lines, newline="\n"):
    Path("a.txt").write_bytes("".join(line + newline for line in lines).encode())


def photon_hdf5(stamps, unit, **more):
    with h5py.File("a.h5", "w") as file:
        file.update({"photon_data/timestamps": stamps} | more)
        file["photon_data/timestamps_specs/timestamps_unit"] = unit
        file["setup/excitation_wavelengths"] = [5e-7, 6e-7]


STREAMS = {
    "a.csv": (lambda: EVENTS.to_csv("a.csv", index=False), []),
    "index.csv": (lambda: EVENTS.to_csv("index.csv"), []),
    "late.csv": (lambda: EVENTS.add([0, 10**15]).to_csv("late.csv", index=False), []),
    "seconds.csv": (
        lambda: pd.DataFrame({"time": STAMPS / 1e12, "detector": INPUTS}).to_csv("seconds.csv"),
        [],
    ),
    "more.csv": (lambda: EVENTS.assign(lost=0).to_csv("more.csv", index=False), ["kind"]),
    "bare.csv": (lambda: EVENTS.to_csv("bare.csv", sep="\t", index=False, header=False), None),
    "a.npy": (lambda: np.save("a.npy", EVENTS.to_numpy()), None),
    "a.npz": (lambda: np.savez("a.npz", timestamps=STAMPS, channels=INPUTS), ["tick"]),
    "a.h5": (lambda: photon_hdf5(STAMPS, 1e-12, **{"photon_data/detectors": INPUTS}), []),
}


@pytest.mark.parametrize("name", STREAMS)
def test_a_stream_of_tags_is_cut_at_a_trigger(advised, name):
    save, needed = STREAMS[name]
    save()
    given = {"sync": 1, "channel": 2} | ({"tick": 1e-12} if needed is None else {})
    tags, taken = advised(name, given, kind="timetags", tick=1e-12)

    assert_shots(tags)
    assert (tags.duration, taken) == (pytest.approx(1e-6), needed or [])


def test_a_stream_is_one_shot_or_is_cut_evenly_and_binned(advised):
    EVENTS.to_csv("a.csv", index=False)
    EVENTS.iloc[:, 1].to_csv("lone.csv", index=False)

    assert_allclose(advised("a.csv", channel=2)[0].times * 1e12, STAMPS[INPUTS == 2])
    assert_allclose(qr.read("lone.csv").times * 1e12, STAMPS)
    counts = qr.read("a.csv", 5e-7, channel=2, duration=1e-6).values
    assert_array_equal(counts, [[count, 0] for count in COUNTS[:-1]])  # The last is not whole.


def test_a_clock_that_began_long_before_invents_no_dark_shots():
    EVENTS.add([0, 10**15]).to_csv("a.csv", index=False)

    with pytest.warns(UserWarning, match="first tag is at 1000 s"):
        assert len(qr.read("a.csv", channel=2, duration=1e-6)) == 11


def matlab_cell():
    cell = np.empty(12, object)
    cell[:] = [shot * 1e-12 for shot in SHOTS]
    savemat("a.mat", {"clicks": cell})


def hdf5_rows():
    with h5py.File("a.hdf5", "w") as file:
        rows = file.create_dataset("clicks", (12,), h5py.vlen_dtype(float))
        for k, shot in enumerate(SHOTS):
            rows[k] = shot * 1e-12


PADDED, LINES = (
    pd.DataFrame([pd.Series(shot * 1e-12) for shot in SHOTS]),
    [",".join(map(str, s)) for s in SHOTS],
)
IN_SHOTS = {
    "a tag to a row": (
        "a.csv",
        lambda: pd.DataFrame({"shot": SHOT, "t_ps": SINCE}).to_csv("a.csv"),
        [],
    ),
    "vectors": ("a.npz", lambda: np.savez("a.npz", shot=SHOT, time=SINCE * 1e-12), []),
    "ragged": ("a.txt", lambda: text(LINES), ["tick"]),
    "ragged, with a unit": ("a.txt", lambda: text(["# Arrival times (ps)", *LINES]), []),
    "ragged, blanks": ("a.txt", lambda: text(" ".join(map(str, s * 1e-12)) for s in SHOTS), []),
    "ragged, from Windows": ("a.txt", lambda: text(LINES, "\r\r\n"), ["tick"]),
    "ragged, numbered": (
        "a.txt",
        lambda: text(["shot,t_ps", *(f"{k},{s}" for k, s in enumerate(LINES))]),
        [],
    ),
    "pandas": ("a.csv", lambda: PADDED.to_csv("a.csv"), []),
    "pandas without index": ("a.csv", lambda: PADDED.to_csv("a.csv", index=False), []),
    "a cell": ("a.mat", matlab_cell, ["kind"]),
    "rows of any length": ("a.hdf5", hdf5_rows, ["kind"]),
}


@pytest.mark.parametrize(("name", "save", "needed"), IN_SHOTS.values(), ids=IN_SHOTS)
def test_tags_that_are_in_shots_already(advised, name, save, needed):
    save()
    tags, taken = advised(name, duration=1e-6, kind="timetags", tick=1e-12)

    assert_shots(tags)
    assert taken == sorted(["duration", *needed])


@pytest.mark.parametrize("padding", [np.nan, 0])
def test_a_padded_array_is_read_on_request(padding):
    np.save("a.npy", PADDED.fillna(padding))

    assert_shots(qr.read("a.npy", kind="timetags", duration=1e-6))


@pytest.mark.parametrize(
    ("row", "message"), [(",5", "lacks the number of some tag's input"), ("about 1,5", "Line 2 ")]
)
def test_a_damaged_input_is_refused(row, message):
    text(["channel,time (ps)", row, *(f"1,{stamp + 9}" for stamp in STAMPS)])

    with pytest.raises(ValueError, match=message):
        qr.read("a.txt")


def test_empty_lines_at_the_end_are_mentioned_if_no_other_shot_is_dark():
    rows = ["1e-7,2e-7", "3e-7", "1e-7,4e-7,5e-7"]
    text([*rows, ""])
    with pytest.warns(UserWarning, match="empty lines at its end"):
        assert qr.read("a.txt", duration=1e-6).offsets.tolist() == [0, 2, 3, 6, 6]
    text([*rows, "NaN"])
    assert qr.read("a.txt", duration=1e-6).offsets.tolist() == [0, 2, 3, 6, 6]


def test_few_photons_need_a_word_from_the_user(advised):
    text(["1e-7,2e-7", "", "3e-7", "1e-7,5e-7", "2e-7,3e-7"])
    tags, taken = advised("a.txt", duration=1e-6, kind="timetags")

    assert (np.diff(tags.offsets).tolist(), taken) == ([2, 0, 1, 2, 2], ["duration", "kind"])


def test_dark_shots_at_either_end_need_a_row_without_a_time():
    text(["shot,time (ns)", "1,5", "1,9", "3,2", "3,7"])
    with pytest.warns(UserWarning, match="count from 0"):
        assert np.diff(qr.read("a.txt", duration=1e-8).offsets).tolist() == [0, 2, 0, 2]
    text(["shot,time (ns)", "0,", "1,5", "1,9", "3,2", "3,7", "4,"])

    assert np.diff(qr.read("a.txt", duration=1e-8).offsets).tolist() == [0, 2, 0, 2, 0]


def test_a_photon_after_the_end_of_its_shot_names_a_duration_that_fits():
    text(LINES)
    with pytest.raises(ValueError, match=r"Give duration=(\S+) or more") as refusal:
        qr.read("a.txt", duration=1e-7, tick=1e-12)

    assert_shots(
        qr.read("a.txt", duration=float(str(refusal.value).split("=")[1].split()[0]), tick=1e-12)
    )


def test_photon_hdf5_adds_nanotimes_and_keeps_dark_shots_to_its_end():
    more = {"photon_data/nanotimes": SINCE, "photon_data/nanotimes_specs/tcspc_unit": 1e-12}
    photon_hdf5(SHOT, 1e-6, acquisition_duration=12e-6, **more)
    assert_shots(qr.read("a.h5", sync="sync"))

    photon_hdf5(SHOT * PERIOD + SINCE, 1e-12, acquisition_duration=2e-5)
    assert np.diff(qr.read("a.h5", duration=1e-6).offsets).tolist() == COUNTS + [0] * 8


def test_photon_hdf5_mentions_nanotimes_that_it_cannot_place():
    photon_hdf5(SHOT * PERIOD + SINCE, 1e-12, **{"photon_data/nanotimes": SINCE})

    with pytest.warns(UserWarning, match="nanotimes are skipped"):
        assert_allclose(qr.read("a.h5").times, (SHOT * PERIOD + SINCE) * 1e-12)


def test_photon_hdf5_with_several_spots(advised):
    with h5py.File("a.h5", "w") as file:
        for spot in (0, 1):
            file[f"photon_data{spot}/timestamps"] = STAMPS[spot + 1 == INPUTS]
            file[f"photon_data{spot}/detectors"] = INPUTS[spot + 1 == INPUTS] * 0
            file[f"photon_data{spot}/timestamps_specs/timestamps_unit"] = 1e-12

    assert_shots(qr.read("a.h5", sync="photon_data0/0"))
    assert advised("a.h5", channel="photon_data1/0")[0].times.size == len(SINCE)


def test_detectors_with_a_shot_in_each_row_are_merged():
    padded = np.zeros((12, 8), int)
    for row, shot in zip(padded, SHOTS, strict=True):
        row[: len(shot)] = shot
    even, odd = padded[:, ::2], padded[:, 1::2]
    options = {"tick": 1e-12, "duration": 1e-6}
    np.savez("two.npz", a=even, b=odd)
    np.save("one.npy", np.stack([even, odd], axis=-1))
    np.savez("streams.npz", a=SINCE, b=SINCE[1:])

    assert_shots(qr.read("two.npz", channel=("a", "b"), **options))
    assert_shots(qr.read("one.npy", channel=(0, 1), axes="shot,time,channel", **options))
    with pytest.raises(ValueError, match="read from one array"):
        qr.read("streams.npz", channel=("a", "b"), **options)


@pytest.mark.parametrize(
    ("clock", "length", "expected"),
    [(500, 1.0, [0] * 5 + [100] * 5), (7000, 0.5, [100] * 5)],
    ids=["a dark start", "a clock that ran before"],
)
def test_a_late_first_photon_invents_no_dark_shots(clock, length, expected):
    photon_hdf5(clock + np.arange(500), 1e-3, acquisition_duration=length)

    assert np.diff(qr.read("a.h5", duration=0.1, sync="none").offsets).tolist() == expected


@pytest.mark.parametrize("first", ["about 5,7,20", "#DIV/0!,7,20"])
def test_a_first_shot_that_is_taken_for_a_heading_is_mentioned(first):
    text(["times (ns)", first, "3", "4,8", "1,6,9"])

    with pytest.warns(UserWarning, match="is read as a heading"):
        assert len(qr.read("a.txt", duration=1e-6, kind="timetags")) == 3


def test_an_empty_line_below_the_heading_is_mentioned_unless_it_says_nan():
    rows = ["5,7,20", "3", "4,8"]
    text(["times (ns)", "", *rows])
    with pytest.warns(UserWarning, match="empty lines at its start"):
        qr.read("a.txt", duration=1e-6, kind="timetags")

    text(["times (ns)", "NaN", *rows])
    assert np.diff(qr.read("a.txt", duration=1e-6, kind="timetags").offsets).tolist() == [
        0,
        3,
        1,
        2,
    ]

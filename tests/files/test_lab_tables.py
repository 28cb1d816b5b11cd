"""Text tables as labs save them, mostly through pandas."""

import bz2
import gzip
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qcodes_qreadout as qr

RANDOM = np.random.default_rng(0)
X, V, T = RANDOM.normal(size=(40, 20)), RANDOM.normal(size=200), np.arange(20) * 1e-8
COUNTS, SHOTS, IQ = RANDOM.poisson(3, (40, 20)), V.reshape(10, 20), X[:, ::2] + 1j * X[:, 1::2]
SHOT, TIME = np.repeat(range(10), 20), np.tile(T, 10)


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def saved(table, **how):
    pd.DataFrame(table).to_csv("a.csv", **{"index": False} | how)
    return "a.csv"


def with_nan(values, place):
    values = values.copy()
    values[place] = np.nan
    return values


@pytest.mark.parametrize("place", [0, 50, 199])
@pytest.mark.parametrize("index", [False, True])
def test_a_missing_value_in_a_lone_column_keeps_its_place(place, index):
    values = with_nan(V, place)

    assert_array_equal(
        qr.read(saved({"V": values}, index=index), 1e-8, samples=20).values.flat, values
    )


def test_a_row_of_empty_cells_is_a_missing_sample_and_is_mentioned():
    values = with_nan(V, 50)
    with pytest.warns(UserWarning, match="after 50 rows of numbers, are read as missing"):
        traces = qr.read(saved({"I": values, "Q": values}), 1e-8, channel=("I", "Q"), samples=20)

    assert np.argwhere(np.isnan(traces.values)).tolist() == [[2, 10]]


@pytest.mark.parametrize("shot", [0, 7, 39])
def test_a_shot_of_empty_cells_is_mentioned_and_kept_once_it_says_nan(shot):
    values = with_nan(X, shot)

    with pytest.warns(UserWarning, match=f"after {shot} rows of numbers, are skipped.*Write NaN"):
        qr.read(saved(values), 1e-8)
    assert_array_equal(qr.read(saved(values, na_rep="NaN"), 1e-8).values, values)
    assert_array_equal(qr.read(saved(values, index=True), 1e-8).values, values)


def test_an_empty_line_in_a_lone_column_is_mentioned_unless_it_parts_even_blocks():
    lines = [f"{value}\n" for value in V]
    Path("odd.txt").write_text("".join([*lines[:50], "\n", *lines[51:]]))
    Path("even.txt").write_text("\n".join("".join(lines[k : k + 20]) for k in range(0, 200, 20)))

    with pytest.warns(UserWarning, match="empty line after value 50"):
        qr.read("odd.txt", 1e-8)
    assert_array_equal(qr.read("even.txt", 1e-8, samples=20).values, SHOTS)


LONG = {
    "shot by shot": {"shot": SHOT, "time": TIME, "V": V},
    "time by time": {"time": np.repeat(T, 10), "shot": np.tile(range(10), 20), "V": SHOTS.T.flat},
    "a clock that runs on": {"Shot #": SHOT + 1, "t (s)": TIME + 1e-3 * SHOT, "V": V},
    "numbers that start again": {"shot": SHOT % 5, "time": TIME, "V": V},
    "a sweep": {"gate (mV)": SHOT // 5 * 0.3, "rep": SHOT % 5, "time": TIME, "V": V},
    "any name": {"id": SHOT, "time_ns": np.tile(range(0, 200, 10), 10), "V": V},
    "a sample's number too": {"trace": SHOT, "sample": np.tile(range(20), 10), "t": TIME, "V": V},
    "names of shots": {"shot": [f"run {k}" for k in SHOT], "time": TIME, "V": V},
    "samples out of order": pd.DataFrame({"shot": SHOT, "time": TIME, "V": V}).iloc[
        RANDOM.permuted(np.arange(200).reshape(10, 20), axis=1).ravel()
    ],
}


@pytest.mark.parametrize("table", LONG.values(), ids=LONG)
@pytest.mark.parametrize("index", [False, True])
@pytest.mark.parametrize("options", [{}, {"dt": 1e-8, "channel": "V"}, {"samples": 20}])
def test_a_row_for_each_sample_gives_the_shots(table, index, options):
    traces = qr.read(saved(table, index=index), **options)

    assert_array_equal(traces.values, SHOTS)
    assert traces.dt == pytest.approx(1e-8, rel=1e-9)


def test_the_axes_offered_for_a_table_with_a_column_of_channels_work(advised):
    first = pd.DataFrame({"shot": SHOT, "wait (s)": TIME, "channel": 0, "V": -V})
    path = saved(pd.concat([first, first.assign(channel=1, V=V)]))
    traces, taken = advised(path, channel=1, axes=("shot", "time", "channel", "channel"))

    assert_array_equal(traces.values, SHOTS)
    assert taken == ["axes", "channel"]


def test_a_column_of_shots_needs_no_time():
    single = {"shot": range(40), "I": X[:, 0], "Q": X[:, 1]}
    prepared = {"state": np.repeat([0, 1], 20), "shot": np.tile(range(20), 2), "V": X[:, 0]}

    assert_array_equal(qr.read(saved({"shot": SHOT, "V": V}), 1e-8).values, SHOTS)
    assert_array_equal(qr.read(saved(single), 1e-6, channel=("I", "Q")).values, IQ[:, :1])
    assert_array_equal(qr.read(saved(prepared), 1e-6, axes=("shot", "shot")).values, X[:, :1])
    with pytest.warns(UserWarning, match="each value is read as a shot"):
        assert_array_equal(qr.read("a.csv", 1e-6).values, X[:, :1])


def test_quadratures_and_channels_may_have_rows_of_their_own():
    table = pd.DataFrame({"shot": SHOT, "time": TIME, "I": V, "Q": -V})
    melted = table.melt(["shot", "time"])
    numbered = melted.assign(variable=np.repeat([1, 2], 200)).rename(columns={"variable": "ch"})

    assert_array_equal(qr.read(saved(melted)).values, SHOTS - 1j * SHOTS)
    unnamed = melted.rename(columns={"variable": ""})
    assert_array_equal(qr.read(saved(unnamed)).values, SHOTS - 1j * SHOTS)
    assert_array_equal(qr.read(saved(numbered), channel=2).values, -SHOTS)


@pytest.mark.parametrize("columns", [["shot", "time", "V"], ["shot", "V"]])
def test_a_missing_row_spoils_only_its_own_shot(columns):
    table = pd.DataFrame(LONG["shot by shot"])[columns].drop(index=50)

    with pytest.warns(UserWarning, match="shots invalid"):
        values = qr.read(saved(table), 1e-8).values
    assert np.isnan(values).any(axis=1).tolist() == [k == 2 for k in range(10)]
    assert_array_equal(np.delete(values, 2, 0), np.delete(SHOTS, 2, 0))


@pytest.mark.parametrize(("cell", "message"), [("", "no value in row 1"), ("about 0", "Line 2")])
def test_a_damaged_shot_number_is_refused(cell, message):
    with pytest.raises(ValueError, match=message):
        qr.read(saved({"shot": [cell, *SHOT[1:]], "n": COUNTS.flat[:200]}), 1e-8, channel="n")


@pytest.mark.parametrize("start", [0, 1e-3])
def test_shots_at_different_rates_are_refused(start):
    table = {"shot": SHOT, "time": TIME * np.where(SHOT == 6, 1.5, 1) + start * SHOT, "V": V}

    with pytest.raises(ValueError, match="uneven"):
        qr.read(saved(table))


WIDE = {
    "t0_I, t0_Q": (X, [f"t{k}_{c}" for k in range(10) for c in "IQ"], IQ),
    "I0, Q0": (X, [f"{c}{k}" for k in range(10) for c in "IQ"], IQ),
    "re 0 to 9, im 0 to 9": (
        np.c_[IQ.real, IQ.imag],
        [f"{c} {k}" for c in ("Re", "Im") for k in range(10)],
        IQ,
    ),
    "shot0_I, shot0_Q": (X, [f"shot{k}_{c}" for k in range(10) for c in "IQ"], IQ.T),
    "times with units": (X, [f"{k * 0.01:.2f} us" for k in range(20)], X),
    "a channel's samples": (X, [f"ch1_s{k}" for k in range(20)], X),
} | {
    prefix: (X[:, :12], [f"{prefix}{k}" for k in range(12)], X[:, :12].T)
    for prefix in ("run", "rep", "frame", "wfm", "acq", "Trace ", "iteration_")
}


@pytest.mark.parametrize(("cells", "names", "expected"), WIDE.values(), ids=WIDE)
@pytest.mark.parametrize("index", [False, True])
def test_the_names_of_columns_say_what_they_are(cells, names, expected, index):
    assert_array_equal(qr.read(saved(cells, header=names, index=index), 1e-8).values, expected)


@pytest.mark.parametrize("names", [["{} ns".format, 100], ["{:.1f}us".format, 0.1]])
def test_times_as_the_names_of_columns_give_dt_and_are_compared_with_it(names):
    spelt, step = names
    path = saved(X[:5], header=[spelt(k * step) for k in range(20)])

    assert qr.read(path).dt == qr.read(path, 1e-7).dt == 1e-7
    with pytest.warns(UserWarning, match="times in its header do not step evenly by dt"):
        qr.read(path, 1e-8)


PAIRS = X + np.tile([3, -3], 10)
DOUBTFUL = {
    "an unknown word": (
        X,
        {"header": [f"meas{k}" for k in range(20)]},
        {"axes": ("time", "shot")},
        X.T,
    ),
    "two numbers in a name": (
        X,
        {"header": [f"q{q}_s{k}" for q in (0, 1) for k in range(10)]},
        {"axes": ("shot", "time")},
        X,
    ),
    "names without numbers": (
        X[:, :3],
        {"header": [*"abc"]},
        {"axes": ("time", "shot")},
        X[:, :3].T,
    ),
    "I and Q in turn": (PAIRS, {"header": False}, {"axes": ("shot", "time", "iq")}, IQ + 3 - 3j),
    "shots without a name": (np.c_[SHOT, V], {"header": False}, {"axes": ("shot", "time")}, SHOTS),
    "shots that share a time": ({"time": np.repeat(T, 10), "V": SHOTS.T.flat}, {}, {}, SHOTS),
    "time that starts again": ({"time": TIME, "V": V}, {}, {"samples": 20}, SHOTS),
    "shots counted twice": (
        {"shot": np.tile(range(20), 2), "V": X[:, 0]},
        {},
        {"axes": ("shot", "shot")},
        X[:, :1],
    ),
    "four counts": (COUNTS[:, :4], {}, {"header": True}, COUNTS[:, :4]),
    "five counts": (COUNTS[:, :5], {}, {"header": True}, COUNTS[:, :5]),
    "one count": (COUNTS[:, 0], {}, {"header": True}, COUNTS[:, :1].T),
    "counts from zero": (
        [0, *COUNTS[:, 0]],
        {"header": False},
        {"header": False},
        [[0, *COUNTS[:, 0]]],
    ),
    "counts like a header": (
        [range(4), *COUNTS[:, :4]],
        {"header": False},
        {"header": False},
        [range(4), *COUNTS[:, :4]],
    ),
}


@pytest.mark.parametrize(("table", "how", "cure", "expected"), DOUBTFUL.values(), ids=DOUBTFUL)
def test_a_doubt_names_the_option_that_settles_it(advised, table, how, cure, expected):
    traces, taken = advised(saved(table, **how), {"dt": 1e-8}, **cure)

    assert_allclose(traces.values, expected, rtol=0, atol=1e-15)
    assert taken == sorted(cure)


@pytest.mark.parametrize("width", [2, 3, 4, 5, 20])
@pytest.mark.parametrize("values", [X, COUNTS, X + 1j * X[::-1]], ids=["real", "whole", "complex"])
def test_what_pandas_writes_by_default(values, width):
    pd.DataFrame(values[:, :width]).to_csv("frame.csv")
    pd.DataFrame(values[:3, :width]).to_csv("short.csv")
    pd.DataFrame(values[:, :width], RANDOM.permutation(40)).to_csv("shuffled.csv")
    pd.Series(values[:, 0]).to_csv("series.csv")

    assert_array_equal(qr.read("frame.csv", 1e-8).values, values[:, :width])
    assert_array_equal(qr.read("short.csv", 1e-8).values, values[:3, :width])
    assert_array_equal(qr.read("shuffled.csv", 1e-8).values, values[:, :width])
    assert_array_equal(qr.read("series.csv", 1e-8).values, [values[:, 0]])


def test_a_number_picks_a_column_beside_the_index_of_pandas_by_its_place():
    pd.DataFrame(X[:, :2]).to_csv("a.csv")

    for pair in ((1, 2), (0, 1), ("column 0", "column 1")):
        assert_array_equal(qr.read("a.csv", 1e-8, channel=pair).values, [X[:, 0] + 1j * X[:, 1]])
    with pytest.warns(UserWarning, match="1 is the column headed 0"):
        assert_array_equal(qr.read("a.csv", 1e-8, channel=1).values, [X[:, 0]])


@pytest.mark.filterwarnings("ignore:.*read as a header")
def test_a_header_of_numbers_is_no_shot():
    assert_array_equal(qr.read(saved(COUNTS[:, :4]), 1e-5, kind="counts").values, COUNTS[:, :4])
    assert_array_equal(qr.read(saved(V), 1e-8, samples=20).values, SHOTS)
    assert qr.read(saved(pd.DataFrame(X[:, :3], columns=T[:3]), index=True)).dt == 1e-8
    assert qr.read(saved(pd.Series(X[0], T), index=True)).dt == 1e-8


@pytest.mark.parametrize("width", [3, 4, 5])
@pytest.mark.parametrize("values", [X, COUNTS], ids=["real", "whole"])
def test_a_header_of_a_few_times_is_no_shot(values, width):
    path = saved(pd.DataFrame(values[:, :width], columns=T[:width]))

    with pytest.warns(UserWarning, match="read as a header"):
        traces = qr.read(path)
    assert_array_equal(traces.values, values[:, :width])
    assert traces.dt == qr.read(path, header=True).dt == 1e-8


@pytest.mark.parametrize("row", ["about 0.0,0.3194", "start,0.3194", "0.0,0.3194 clipped"])
def test_a_first_row_with_a_remark_is_not_taken_for_the_header(row):
    rest = "".join(f"{k / 2},{value}\n" for k, value in enumerate(V[1:], 1))
    Path("a.csv").write_text(f"Time (us),Voltage (V)\n{row}\n{rest}")
    Path("b.csv").write_text(f"Time (us),Voltage (V)\n#{row}\n{rest}")

    with pytest.raises(ValueError, match=r"Line 2 holds .* start the line with #"):
        qr.read("a.csv", 5e-7)
    assert_array_equal(qr.read("b.csv").values, [V[1:]])


def test_a_first_or_last_sample_that_is_skipped_is_mentioned():
    names = [f"s{k}" for k in range(20)]

    with pytest.warns(UserWarning, match="'about 0' are skipped"):
        qr.read(saved(X, header=["about 0", *names[1:]]), 1e-8)
    with pytest.warns(UserWarning, match="'s0' are skipped"):
        qr.read(saved(with_nan(X.T, 0).T, header=names), 1e-8)
    assert_array_equal(qr.read(saved(X, header=["gate", *names[:-1]]), 1e-8).values, X[:, 1:])


@pytest.mark.parametrize("heading", ["#   ", "PAR1\tPAR2", "[2024-05-01, run 7]"])
def test_a_heading_that_starts_oddly_is_still_one(heading):
    Path("a.txt").write_text(f"{heading}\n" + "".join(f"{a} {b}\n" for a, b in X[:, :2]))

    assert_array_equal(qr.read("a.txt", 1e-8, axes=("shot", "time")).values, X[:, :2])


def test_i_and_q_are_brought_to_one_unit():
    rows = "".join(f"{k},{1000 * i},{q}\n" for k, (i, q) in enumerate(X[:, :2]))
    Path("a.csv").write_text(f"Time,Channel A,Channel B\n(us),(mV),(V)\n{rows}")
    Path("b.csv").write_text(f"Time,Channel A,Channel B\n(us),(V),(deg)\n{rows}")

    with pytest.warns(UserWarning, match="Both are read in 'V'"):
        assert_allclose(qr.read("a.csv", channel=("A", "B")).values, IQ[:, :1].T, rtol=1e-14)
    with pytest.warns(UserWarning, match="joined as they are"):
        qr.read("b.csv", channel=("A", "B"))


@pytest.mark.parametrize("suffix", ["gz", "bz2", "xz", "zip"])
def test_compressed_text_is_read(suffix):
    pd.DataFrame(X).to_csv(f"a.csv.{suffix}")
    Path("cut").write_bytes(Path(f"a.csv.{suffix}").read_bytes()[:-30])

    assert_array_equal(qr.read(f"a.csv.{suffix}", 1e-8).values, X)
    with pytest.raises(ValueError, match="truncated"):
        qr.read("cut", 1e-8)


OTHER_FORMATS = {
    "TDMS": b"TDSm\x0e\0\0\0\x69\x12\0\0",
    "PicoQuant.*HT3": b"HydraHarp\0\0\0\0\0\0\x002.0\0",
    "Parquet": b"PAR1\x15\x04\x15\x80",
    "Qiskit": json.dumps({"backend_name": "a", "results": [{"meas_level": 1}]}).encode(),
    "JSON": json.dumps(X.tolist()).encode(),
    "It is JSON": json.dumps(X.ravel().tolist()).encode(),
    "pickle": pickle.dumps(X),
    "XML": b"<?xml version='1.0'?><a/>",
    "CDF-5": b"CDF\x05\0\0\0\0",
    "unpack": gzip.compress(bz2.compress(X.tobytes())),
}


@pytest.mark.parametrize("name", OTHER_FORMATS)
def test_a_format_that_is_not_read_is_named(name):
    Path("data").write_bytes(OTHER_FORMATS[name])

    with pytest.raises(ValueError, match=name):
        qr.read("data", 1e-8)


def test_a_workbook_is_named():
    with zipfile.ZipFile("a.xlsx", "w") as bundle:
        bundle.writestr("[Content_Types].xml", "")
        bundle.writestr("xl/workbook.xml", "")

    with pytest.raises(ValueError, match=r"Excel workbook.*Save it as CSV"):
        qr.read("a.xlsx", 1e-8)


@pytest.mark.parametrize("row", ["{t:.4f},{v:.4f} V", "{v:.4f}mV", "{t:.4f} s;{v:.4f} V"])
def test_units_in_the_cells_are_named_as_the_cause(row):
    Path("a.csv").write_text("".join(row.format(t=k / 2, v=v) + "\n" for k, v in enumerate(V)))

    with pytest.raises(ValueError, match="unit beside the number"):
        qr.read("a.csv", 0.5)


def test_units_in_the_cells_of_the_wanted_column_are_named_as_the_cause():
    path = saved({"CH1": [f"{value:.3f} V" for value in V], "CH2": V})

    with pytest.raises(ValueError, match="unit beside the number"):
        qr.read(path, 0.5, channel="CH1")
    assert_array_equal(qr.read(path, 0.5, channel="CH2").values, [V])


def test_an_empty_cell_leaves_the_other_rows_to_numpy(monkeypatch):
    monkeypatch.delattr("qcodes_qreadout.files.text.table._parse_row")
    values = with_nan(RANDOM.normal(size=3000), slice(0, None, 7))

    assert_array_equal(qr.read(saved({"t": np.arange(3000) * 1e-8, "V": values})).values, [values])


def test_a_setting_is_found_at_the_end_of_a_very_long_comment():
    Path("a.txt").write_text("# " + "note " * 100_000 + "; dt = 2 ns\n" + "0.5\n0.7\n" * 50)

    assert qr.read("a.txt").dt == 2e-9

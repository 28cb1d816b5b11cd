"""Delimited text, as people and oscilloscopes save it."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import qcodes_qreadout as qr

RANDOM = np.random.default_rng(3)
A, B = RANDOM.normal(0, 1, (2, 40)).round(4)
SHOTS = RANDOM.normal(0, 1, (30, 12)).round(4)


@pytest.fixture
def read(tmp_path):
    def read(text, *args, encoding="utf-8", **options):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return qr.read(tmp_path / "data.csv", *args, **options)

    return read


def rows(form, step=2e-9):
    pairs = enumerate(zip(A, B, strict=True))
    return "".join(form.format(k=k, t=(k - 5) * step, a=a, b=b) + "\n" for k, (a, b) in pairs)


def table(values, delimiter=","):
    return "".join(delimiter.join(map(str, row)) + "\n" for row in values)


@pytest.mark.parametrize(
    ("name", "samples", "dt", "first", "last"),
    [
        ("DS1054Z-A", 1200, 5e-10, 3.28, 4.08),
        ("DS1102D-A", 1024, 0.01024 / 1023, 8.08, 4.88),
        ("DS1102E-B", 600, 2e-8, 4.4, -1.36),
        ("DS2072A-6", 1400, 5e-6, 0.016, 0.32),
    ],
)
@pytest.mark.parametrize("channel", ["CH1", "ch 1", 1])
def test_real_oscilloscope_files(shared, name, samples, dt, first, last, channel):
    traces = qr.read(shared / "data" / "oscilloscope" / f"{name}.csv", channel=channel)

    assert traces.values.shape == (1, samples)
    assert traces.dt == pytest.approx(dt, rel=1e-7)
    assert traces.values[0, [0, -1]].tolist() == [first, last]


BESIDE = ["Record Length,40,", "Sample Interval,2e-9,s", "Trigger Point,5,", "Source,CH1,"]
TWO_NANOSECONDS = {
    "plain": "time,signal\n" + rows("{t:.4e},{a}"),
    "no header": rows("{t:.4e},{a}"),
    "blanks": "# Time (ns)   U (V)\n" + rows("  {t:8.1f}  {a:9.4f}", 2),
    "blanks, loose heading": "time in ns and the signal\n" + rows("{t:.1f} {a}", 2),
    "title": "Run 7, 2024-05-01\nGain: 20 dB\n\nt [µs],U [V]\n" + rows("{t:.3f},{a}", 2e-3),
    "unit in the name": "t_ns,u\n" + rows("{t:.0f},{a}", 2),
    "time last": "u,time (s)\n" + rows("{a},{t:.4e}"),
    "capitals": "TIME (µs),U\n".upper() + rows("{t:.3f},{a}", 2e-3),
    "unknown units": "X,CH1\nSecond,degC\n" + rows("{t:.4e},{a}"),
    "a rate of counts": "t,counts/s\n" + rows("{t:.4e},{a}"),
    "another time above": "Rise time (ns),5\nt,u\n" + rows("{t:.4e},{a}"),
    "units between blanks": "Time U\n(ns) (V)\n" + rows("{t:.1f} {a}", 2),
    "a unit for the time alone": "Time,U\nus\n" + rows("{t:.3f},{a}", 2e-3),
    "settings below their names": "Start,Increment\n-1e-8,2e-9\nX,CH1\n" + rows("{k},{a}"),
    "index and time": ",time,u\n" + rows("{k},{t:.4e},{a}"),
    "german": "Zeit;Kanal A\n(us);(V)\n\n" + rows("{t:.5f};{a}", 2e-3).replace(".", ","),
    "quoted commas": "time,u\n" + rows('"{t:.4e}","{a}"').replace(".", ","),
    "tabs with commas": "time\tu\n" + rows("{t:.4e}\t{a}").replace(".", ","),
    "excel's hint": "sep=;\ntime;u\n" + rows("{t:.4e};{a};;"),
    "footer": "time,u\n" + rows("{t:.4e},{a}") + "End of data\n",
    "text column": "time,u,state\n" + rows("{t:.4e},{a},idle"),
    "keysight": "x-axis,1\nsecond,Volt\n" + rows("{t:+.5E},{a:+.7E}"),
    "rigol": "X,CH1,Start,Increment,\nSequence,Volt,-1e-8,2e-9,\n" + rows("{k},{a},"),
    "rigol, german": "X;CH1;Start;Increment\nSequence;Volt;-1e-8;2,0e-9\n"
    + rows("{k};{a}").replace(".", ","),
    "increment in the first row": "X,CH1,Start,Increment\n"
    + rows("{k},{a}").replace("\n", ",-1e-8,2e-9\n", 1),
    "settings in the header": "CH1(V),t0 = -1e-08s, tInc = 2e-09,\n" + rows("{a},,"),
    "setting above a column": "# dt = 2 ns\n" + rows("{a}"),
    "rate above a column": "Sample Rate,500 MSa/s\nCH1\n" + rows("{a}"),
    "tektronix": "Model,MDO3024\nHorizontal Units,s\nSample Interval,2e-09\nRecord Length,40\n"
    "Vertical Scale,0.5\n,\nLabel,\nTIME,CH1\n" + rows("{t:.4e},{a}"),
    "settings beside the data": "".join(
        f"{BESIDE[k] if k < 4 else ',,'},  {(k - 5) * 2e-9:.12f},  {a},\n" for k, a in enumerate(A)
    ),
    "lecroy": "LECROYWR,1234,Waveform\nSegments,1,SegmentSize,40\n"
    "Segment,TrigTime,TimeSinceSegment1\n#1,01-May-2024 10:00:00,0\nTime,Ampl\n"
    + rows("{t:.7g},{a}"),
    "siglent": "Record Length,Analog:40\nSample Interval,CH1:2.0E-09\nSource,CH1\n"
    "Horizontal Scale,0.0000001\nSecond,Value\n" + rows("{t:.11f},{a}"),
}


@pytest.mark.parametrize("text", TWO_NANOSECONDS.values(), ids=TWO_NANOSECONDS)
def test_one_channel_in_many_dresses(read, text):
    traces = read(text)

    assert_array_equal(traces.values, [A])
    assert traces.dt == 2e-9


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850"]
)
def test_microseconds_survive_every_encoding(read, encoding):
    assert read(TWO_NANOSECONDS["title"], encoding=encoding).dt == 2e-9


ROWS = {
    "bare": table(SHOTS),
    "title": "Ground state, 30 shots\n" + table(SHOTS),
    "sample names": ",".join(f"s{k}" for k in range(12)) + "\n" + table(SHOTS),
    "pandas": pd.DataFrame(SHOTS).to_csv(),
    "pandas without index": pd.DataFrame(SHOTS).to_csv(index=False),
    "shot numbers": pd.DataFrame(SHOTS).add_prefix("v").to_csv(index_label="shot"),
    "shot labels": table([f"shot {k}", *shot] for k, shot in enumerate(SHOTS)),
    "sorted by name": pd.DataFrame(SHOTS).add_prefix("s").sort_index(axis=1).to_csv(index=False),
    "times on top": table([np.arange(12) * 1e-8, *SHOTS]),
    "one shot a column": pd.DataFrame(SHOTS.T, np.arange(12) * 1e-8)
    .add_prefix("shot ")
    .to_csv(index_label="time"),
}


@pytest.mark.parametrize("text", ROWS.values(), ids=ROWS)
def test_many_shots_in_many_dresses(read, text):
    assert_array_equal(read(text, 1e-8).values, SHOTS)


def test_complex_cells_as_numpy_writes_them(tmp_path):
    values = SHOTS + 1j * SHOTS[::-1]
    np.savetxt(tmp_path / "iq.txt", values)

    assert_array_equal(qr.read(tmp_path / "iq.txt", 1e-8).values, values)


def test_channels_by_name_by_number_and_as_a_pair(read):
    text = "time,I (V),Q (V)\n" + rows("{t:.4e},{a},{b}")

    assert_array_equal(read(text, channel="Q").values, [B])
    assert_array_equal(read(text, channel=1).values, [A])
    assert_array_equal(read(text, channel=("I", "Q"), samples=10).values.ravel(), A + 1j * B)
    with pytest.raises(ValueError, match=r"2 columns: 'I \(V\)', 'Q \(V\)'.*channel="):
        read(text)


def test_a_number_that_could_be_a_name_or_a_place_is_refused(read):
    with pytest.raises(ValueError, match="could mean 'CH2', 'CH3'"):
        read("X,CH2,CH3\n" + rows("{t:.4e},{a},{b}"), channel=2)


@pytest.mark.parametrize(
    ("form", "start", "dt", "count"),
    [
        ("{:.2E}", -8.192e-6, 2e-9, 8192),  # Five rows share each stamp.
        ("{:.2E}", 0, 1e-9, 1050),
        ("{:.3f}", 0, 1 / 300, 500),
        ("{:.3f}", 12, 1 / 600, 500),
        ("{:.6f}", 1.7e9, 1e-3, 500),
        ("{:g}", -1e-3, 1 / 3e6, 9000),
    ],
)
def test_rounded_time_stamps_give_the_true_step(read, form, start, dt, count):
    text = "t,u\n" + "".join(f"{form.format(start + k * dt)},{k % 7}\n" for k in range(count))

    assert read(text).dt == pytest.approx(dt, rel=1e-9)


@pytest.mark.parametrize("form", ["{:.3f}", "{:.9e}"])
@pytest.mark.parametrize(
    "ticks",
    [
        np.delete(np.arange(1000), 500),
        np.delete(np.arange(1000), 1),
        np.array([0, 1, 2, 4, 5]),
        np.insert(np.arange(1000), 500, 500),
        np.r_[0:500, 500:1500:2],
        np.r_[0:500, 0:500],
        np.r_[0:20, 21, 20, 22:40],
    ],
    ids=["gap", "early gap", "short", "repeat", "two rates", "restart", "swap"],
)
def test_an_uneven_time_axis_is_refused(read, form, ticks):
    text = "time,u\n" + "".join(f"{form.format(k * 1e-3)},0.5\n" for k in ticks)

    with pytest.raises(ValueError, match="uneven"):
        read(text, 1e-3)


def test_time_may_start_again_with_each_shot(read):
    text = "time,u\n" + table(zip(np.tile(np.arange(12) * 1e-8, 30), SHOTS.flat, strict=True))
    traces = read(text, samples=12)

    assert_array_equal(traces.values, SHOTS)
    assert traces.dt == 1e-8


@pytest.mark.parametrize("heading", ["index,u", "time,u", "gate (mV),u", "time (min),u"])
def test_an_axis_of_unknown_unit_gives_no_dt(read, heading):
    text = f"{heading}\n" + rows("{k},{a}")

    with pytest.raises(ValueError, match="Give dt="):
        read(text)
    assert_array_equal(read(text, 1e-6).values, [A])


@pytest.mark.parametrize("line", ["Sample rate: 500,000 Hz", "Sample rate,500,000", "dt = 2,5 ns"])
def test_a_setting_is_never_read_in_part(read, line):
    with pytest.raises(ValueError, match="Give dt="):
        read(f"{line}\n{table(SHOTS)}")


def test_a_missing_column_of_samples_is_refused(read):
    cells = SHOTS.astype(object)
    cells[:, 4] = ""
    named = pd.DataFrame(SHOTS).add_prefix("s").drop(columns="s4").to_csv(index=False)

    for text in (table(cells), named):
        with pytest.raises(ValueError, match="gap after number 3"):
            read(text, 1e-8)


def test_seconds_are_not_assumed_under_a_title_that_names_another_unit(read):
    text = "All times are in ms.\nTime,U\n" + rows("{t:.1f},{a}", 0.5)

    with pytest.raises(ValueError, match="unit of 'Time' is not known"):
        read(text)
    assert read(text, 5e-4).dt == 5e-4


def test_text_in_a_single_column_is_not_taken_for_its_heading(read):
    with pytest.raises(ValueError, match="Line 3 holds 'overload'"):
        read("U\n0.5\noverload\n" + rows("{a}"), 1e-8)


def test_words_that_hold_digits_do_not_pick_out_columns(read):
    with pytest.raises(ValueError, match="6 columns"):
        read("Taken on 01.05.2024 at 20 mK\n" + table(SHOTS[:, :6], " "), 1e-8)


def test_a_dt_that_contradicts_the_file_is_refused(read):
    with pytest.raises(ValueError, match="says 2e-09 s"):
        read(TWO_NANOSECONDS["keysight"], 4e-9)
    with pytest.raises(ValueError, match="Give the right one as dt="):
        read("dt,4e-9\n" + TWO_NANOSECONDS["plain"])


@pytest.mark.parametrize(
    ("text", "comma", "point"),
    [
        ("1,5\n2,25\n7,5\n", [[1.5, 2.25, 7.5]], [[1, 5], [2, 25], [7, 5]]),
        ("1,234\t987\n2,500\t1,001\n", [[1.234, 987], [2.5, 1.001]], [[1234, 987], [2500, 1001]]),
        ("1.234;987\n2.500;1.001\n", [[1234, 987], [2500, 1001]], [[1.234, 987], [2.5, 1.001]]),
    ],
)
def test_an_ambiguous_mark_is_settled_by_an_option(read, text, comma, point):
    with pytest.raises(ValueError, match="decimal="):
        read(text, 1.0)
    assert_allclose(read(text, 1.0, decimal=",").values, comma, rtol=0)
    assert_allclose(read(text, 1.0, decimal=".").values, point, rtol=0)


def test_a_missing_value_spoils_only_its_own_shot(read):
    cells = SHOTS.astype(object)
    cells[0, 0], cells[3, 11], cells[5, 0], cells[29, 4] = "", "", "#N/A", "nan"
    values = read(table(cells), 1e-8).values

    assert np.argwhere(np.isnan(values)).tolist() == [[0, 0], [3, 11], [5, 0], [29, 4]]


@pytest.mark.parametrize("row", [0, 1, 15, 29])
@pytest.mark.parametrize("fault", ["short", "long", "text", "text first", "error first"])
def test_a_damaged_row_is_never_skipped(read, row, fault):
    cells = SHOTS.tolist()
    good = cells[row]
    cells[row] = {
        "short": good[:-3],
        "long": [*good, 0.5],
        "text": [*good[:5], "oops", *good[6:]],
        "text first": ["oops", *good[1:]],
        "error first": ["#DIV/0!", *good[1:]],
    }[fault]

    with pytest.raises(ValueError, match=f"Line {row + 1} |first row"):
        read(table(cells), 1e-8)


@pytest.mark.parametrize("lost", range(2, 24))
def test_a_file_cut_within_its_last_line_is_refused(read, lost):
    with pytest.raises(ValueError, match=r"truncated|Line 42"):
        read(TWO_NANOSECONDS["keysight"][:-lost])


def test_fewer_rows_than_the_header_announces_are_refused(read):
    with pytest.raises(ValueError, match="'Record Length' is 40, and there are 39"):
        read("".join(TWO_NANOSECONDS["tektronix"].splitlines(keepends=True)[:-1]))


@pytest.mark.parametrize(
    "text", ["", "\n\n", "time,u\n", "Dear all,\nsee you at 5.\n", '{"a": [1, 2]}', "1,2\n\0\0\0\0"]
)
def test_text_that_is_no_table_is_refused(read, text):
    with pytest.raises(ValueError, match=r"Cannot read .*data\.csv: It (is|holds no table)"):
        read(text, 1e-8)

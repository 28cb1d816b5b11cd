"""Arrays as labs save them: MATLAB cells, Labber, PycQED, and netCDF with named axes."""

import h5py
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from scipy.io import savemat

import qcodes_qreadout as qr

RANDOM = np.random.default_rng(0)
X, Y = RANDOM.normal(size=(2, 40, 20))
Z, PAIRS, T = X + 1j * Y, np.stack([X, Y], axis=-1), np.arange(20) * 1e-8
WAIT = np.arange(40) * 1e-6


@pytest.fixture(autouse=True)
def _in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def cell(parts):
    array = np.empty(len(parts), object)
    array[:] = list(parts)
    return array


def npz(**arrays):
    np.savez("a.npz", **arrays)
    return "a.npz"


def mat(**arrays):
    savemat("a.mat", arrays)
    return "a.mat"


def hdf5(**arrays):
    with h5py.File("a.h5", "w") as file:
        file.update(arrays)
    return "a.h5"


def netcdf(dims, values, engine="h5netcdf", **coordinates):
    units = {n: (n, c[0], {"units": c[1]}) for n, c in coordinates.items() if type(c) is tuple}
    xr.Dataset({"v": (dims, values)}, coordinates | units).to_netcdf("a.nc", engine=engine)
    return "a.nc"


@pytest.mark.parametrize("beside", [{}, {"gates": [0.1, 0.2, 0.3]}])
def test_a_cell_or_a_struct_array_of_shots_is_read(beside):
    structs = np.array([(shot, k) for k, shot in enumerate(X[:3])], [("v", "O"), ("gate", "O")])

    for shots in (cell(X[:3]), cell(X[:3, :, np.newaxis]), structs):
        traces = qr.read(mat(shots=shots, dt=1e-9, **beside))
        assert_array_equal(traces.values, X[:3])
        assert traces.dt == 1e-9


def test_a_cell_of_matlab_73_and_a_field_of_vectors_are_read():
    with h5py.File("a.mat", "w", userblock_size=512) as file:
        parts = [file.create_dataset(f"#refs#/{k}", data=X[k, :, None]) for k in range(3)]
        shots = file.create_dataset("shots", data=[[p.ref] for p in parts], dtype=h5py.ref_dtype)
        gates = file.create_dataset("gates", data=[[0.1, 0.2, 0.3]])
        for dataset in (*parts, gates, shots):
            dataset.attrs["MATLAB_class"] = np.bytes_("cell" if dataset is shots else "double")
    table = np.array([*zip(WAIT, X, strict=True)], [("gate", float), ("v", float, 20)])

    assert_array_equal(qr.read("a.mat", 1e-9).values, X[:3])
    assert_array_equal(qr.read(hdf5(table=table), 1e-9).values, X)


def test_a_small_cell_beside_the_shots_changes_nothing():
    path = mat(notes=cell(["a", "b"]), limits=cell([[1, 2], [3, 4, 5]]), u=X)

    assert_array_equal(qr.read(path, 1e-9).values, X)
    assert_array_equal(qr.read(path, 1e-9, channel=0).values, X)


@pytest.mark.parametrize("save", [npz, mat])
def test_what_cannot_be_read_is_named_if_it_could_be_the_signal(advised, save):
    shots = cell([X[:3], X[:4]])

    with pytest.raises(ValueError, match=r"'shots' is skipped.*Save it with the shape"):
        qr.read(save(shots=shots, dt=1e-9))
    for other in (X[0, :3], X[:2, :3]):
        traces, taken = advised(save(shots=shots, gates=other, dt=1e-9), channel="gates")
        assert (traces.values.tolist(), taken) == (np.atleast_2d(other).tolist(), ["channel"])


def labber(traces, name="Time", unit="s", even=True):
    """Write a log with a vector channel, shape (traces, samples), and a complex number."""
    parts = [traces.real, traces.imag] if np.iscomplexobj(traces) else [traces]
    parts += [] if even else [np.tile(np.arange(traces.shape[1]) * 2e-9, (len(traces), 1))]
    with h5py.File("a.hdf5", "w") as file:
        steps = np.tile(np.arange(4.0), (10, 1)).T
        file["Data/Data"] = np.stack([steps, *(p[:, 0].reshape(10, 4).T for p in (X, Y))], axis=1)
        names = [("Gate", ""), ("ADC - Value", "Real"), ("ADC - Value", "Imaginary")]
        file["Data/Channel names"] = np.array(names, [("name", "S20"), ("info", "S20")])
        file["Data/Time stamp"] = np.arange(10.0)
        file["Log list"] = np.array([("ADC - Value",)], [("channel_name", "S20")])
        file["Step config/Gate/Step items"] = np.zeros(2, [("start", float), ("stop", float)])
        if traces.size:
            file["Traces/Signal"] = np.stack([part.T for part in parts], axis=1)
            attributes = {"complex": np.iscomplexobj(traces), "x, name": name, "x, unit": unit}
            file["Traces/Signal"].attrs.update(attributes)
            file["Traces/Signal_N"] = [traces.shape[1]]
            file["Traces/Time stamp"] = 4.5 + 3.66 * np.arange(len(traces))
            if even:
                file["Traces/Signal_t0dt"] = [[0, 2e-9]]
    return "a.hdf5"


@pytest.mark.parametrize(
    "traces", [X, Z, Z[:1], Z[:20], Z[:2]], ids=lambda t: f"{t.dtype}{t.shape}"
)
@pytest.mark.parametrize("even", [True, False])
@pytest.mark.parametrize("options", [{}, {"channel": "Signal", "dt": 2e-9}])
def test_labber_s_traces(traces, even, options):
    read = qr.read(labber(traces, even=even), **options)

    assert_array_equal(read.values, traces)
    assert read.dt == 2e-9


def test_labber_s_traces_end_where_the_log_says():
    with h5py.File(labber(Z), "a") as file:
        file["Traces/Signal_N"][0] = 15
    assert_array_equal(qr.read("a.hdf5").values, Z[:, :15])

    with h5py.File("a.hdf5", "a") as file:
        del file["Traces/Signal_N"]
        file["Traces/Signal_N"] = [15, 20] * (len(Z) // 2)
    with pytest.warns(UserWarning, match="Only 15 samples are sure"):
        qr.read("a.hdf5")


def test_channel_needs_one_axis_to_pick_from(advised):
    cube = np.stack([np.stack([X, Y, -X], -1)] * 4)
    traces, taken = advised(
        npz(u=cube), {"dt": 1e-9, "channel": "u/1"}, axes=("shot", "shot", "time", "channel")
    )
    assert_array_equal(traces.values, np.tile(Y, (4, 1)))
    assert taken == ["axes"]

    xr.DataArray(X, dims=("shot", "time"), name="u").to_netcdf("a.nc", engine="scipy")
    with pytest.raises(ValueError, match="no axis to pick from"):
        qr.read("a.nc", 1e-9, channel=1)


def test_labber_s_single_numbers_and_vectors_of_shots():
    assert_array_equal(qr.read(labber(X[:0]), 1e-6).values, Z[:, :1])
    assert_array_equal(qr.read(labber(X), 1e-6, channel="ADC - Value").values, Z[:, :1])
    assert_array_equal(qr.read(labber(Z, "Shot", ""), 1e-6).values, Z.reshape(-1, 1))
    with pytest.raises(ValueError, match="Give dt="):
        qr.read(labber(Z, "Frequency", "Hz"))


def test_axes_name_a_labber_array_as_it_is_stored():
    assert_array_equal(qr.read(labber(Z), axes=("time", "iq", "shot")).values, Z)
    assert_array_equal(qr.read(labber(Z), axes=("time", "shot")).values, Z)
    assert_array_equal(qr.read(labber(X), axes=("time", "iq", "shot")).values, X)
    assert_array_equal(qr.read(labber(Z), 1e-6, axes=("shot", "iq", "time")).values, Z.T)


def pycqed(swept, measured):
    with h5py.File("a.hdf5", "w") as file:
        file["Experimental Data/Data"] = np.column_stack([*swept.values(), *measured.values()])
        file["Experimental Data"].attrs.update(
            sweep_parameter_names=[name.encode() for name, _ in swept],
            sweep_parameter_units=[unit.encode() for _, unit in swept],
            value_names=[name.encode() for name in measured],
            value_units=[b"V"] * len(measured),
        )
        file["Analysis/histogram"] = np.ones((30, 30))
    return "a.hdf5"


def test_pycqed_s_single_shots(advised):
    points, one, pair = (
        {("pts", "arb. unit"): np.arange(40)},
        {"w0": X[:, 0]},
        {"I": X[:, 0], "Q": Y[:, 0]},
    )

    for options in ({}, {"channel": "Data"}, {"channel": "w0"}, {"channel": 1}):
        assert_array_equal(qr.read(pycqed(points, one), 1e-6, **options).values, X[:, :1])
    for options in ({}, {"channel": ("I", "Q")}, {"channel": (1, 2)}):
        assert_array_equal(qr.read(pycqed(points, pair), 1e-6, **options).values, Z[:, :1])
    traces, taken = advised(pycqed(points, one | {"w1": Y[:, 0]}), dt=1e-6, channel="w1")
    assert (traces.values.tolist(), taken) == (Y[:, :1].tolist(), ["channel", "dt"])


def test_pycqed_s_sweep_of_the_time():
    swept = {("Time", "s"): np.tile(T, 40), ("amp", "V"): np.repeat(WAIT, 20)}
    traces = qr.read(pycqed(swept, {"w0": X.ravel()}))

    assert_array_equal(traces.values, X)
    assert traces.dt == 1e-8


@pytest.mark.parametrize("save", [npz, mat, hdf5])
def test_columns_are_picked_within_any_archive(save):
    table = np.column_stack([X[:, 0], Y[:, 0]])

    assert_array_equal(qr.read(save(iq=table), 1e-6, channel=(0, 1)).values, Z[:, :1].T)
    assert_array_equal(qr.read(save(iq=table, state=WAIT), 1e-6, channel=(0, 1)).values, Z[:, :1].T)
    assert_array_equal(qr.read(save(iq=table), 1e-6, axes=("shot", "iq")).values, Z[:, :1])
    assert_array_equal(qr.read(save(a=-table, b=table), 1e-6, channel="b/1").values, Y[:, :1].T)
    assert_array_equal(qr.read(save(iq=PAIRS), 1e-6, channel=(0, 1)).values, Z)
    assert_array_equal(qr.read(save(iq=np.stack([X, Y])), 1e-6, channel=(0, 1)).values, Z)
    with pytest.warns(UserWarning, match="channel='iq/0' for its first column"):
        assert_array_equal(qr.read(save(iq=table), 1e-6, channel=0).values, table)


@pytest.mark.parametrize("shape", [(40, 20, 1), (40, 1, 20), (1, 40, 20), (1, 40, 1, 20)])
@pytest.mark.parametrize("axes", [None, ("shot", "time")])
def test_axes_of_length_1_do_not_count(shape, axes):
    assert_array_equal(qr.read(mat(u=X.reshape(shape)), 1e-8, axes=axes).values, X)


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
@pytest.mark.parametrize("place", [0, 1, 2])
@pytest.mark.parametrize("labels", [["I", "Q"], ["im", "re"]])
def test_an_axis_labelled_i_and_q_is_joined(engine, place, labels):
    dims, parts = ["shot", "time"], [X, Y] if labels[0] == "I" else [Y, X]
    dims.insert(place, "part")
    path = netcdf(dims, np.stack(parts, place), engine, time=T, part=labels)

    assert_array_equal(qr.read(path).values, Z)
    assert_array_equal(qr.read(path, channel=labels).values, parts[0] + 1j * parts[1])
    assert_array_equal(qr.read(path, channel=labels[1]).values, parts[1])


@pytest.mark.parametrize("name", ["wait", "awg_wait_time", "tau"])
def test_a_swept_delay_is_not_the_time_within_a_shot(name):
    path = netcdf((name, "shot"), X, **{name: (WAIT, "s")})

    with pytest.raises(ValueError, match=r"Give dt=.*looks like a sweep"):
        qr.read(path)
    with pytest.warns(UserWarning, match="each value is read as a shot"):
        assert_array_equal(qr.read(path, 1e-6).values, X.reshape(-1, 1))
    assert qr.read(path, axes=("time", "shot")).dt == 1e-6


STAMPS, SINGLE = 4.5 + 3.66 * np.arange(20), X.reshape(-1, 1)
DOUBTFUL = {
    "a delay inside": (
        lambda: netcdf(("shot", "wait"), X.T, wait=(WAIT, "s")),
        {"axes": ("shot", "shot")},
        X.T.reshape(-1, 1),
    ),
    "some time outside": (
        lambda: netcdf(("x", "shot"), X, x=(WAIT, "s")),
        {"axes": ("shot", "shot")},
        SINGLE,
    ),
    "an unknown sweep": (
        lambda: netcdf(("x", "shot"), X, x=WAIT),
        {"axes": ("shot", "shot")},
        SINGLE,
    ),
    "channels": (
        lambda: netcdf(("qubit", "shot", "time"), [X, Y], qubit=[3, 5]),
        {"channel": 5},
        Y,
    ),
    "stamps of shots": (lambda: npz(u=X, timestamps=STAMPS), {"axes": ("time", "shot")}, X.T),
    "times of shots": (lambda: npz(u=X, time=STAMPS), {"axes": ("time", "shot")}, X.T),
    "stamps of shots, three axes": (
        lambda: npz(u=PAIRS.swapaxes(1, 2), timestamps=STAMPS),
        {"axes": ("time", "iq", "shot")},
        Z.T,
    ),
    "stamps on a square": (
        lambda: npz(u=X[:20], time=STAMPS / 100),
        {"axes": ("shot", "time")},
        X[:20],
    ),
    "three bare axes": (lambda: npz(u=PAIRS), {"axes": ("shot", "time", "iq")}, Z),
    "a column of times": (lambda: npz(u=np.c_[T, X[0]]), {"channel": "u/1"}, X[:1]),
    "a row of times": (
        lambda: npz(u=[T, X[0]]),
        {"axes": ("channel", "time"), "channel": 1},
        X[:1],
    ),
    "two arrays": (lambda: npz(a=X, b=Y), {"channel": "b"}, Y),
}


@pytest.mark.parametrize(("save", "cure", "expected"), DOUBTFUL.values(), ids=DOUBTFUL)
def test_a_doubt_names_the_option_that_settles_it(advised, save, cure, expected):
    traces, taken = advised(save(), {"dt": 2e-9}, **cure)

    assert_array_equal(traces.values, expected)
    assert "axes" in taken or "channel" in taken


def test_named_axes_that_leave_no_doubt():
    assert_array_equal(qr.read(netcdf(("shot", "x"), X, x=(T, "s"))).values, X)
    assert_array_equal(
        qr.read(netcdf(("wait", "k"), X, wait=(WAIT, "ms")), 1e-8, axes="shot,time").values, X
    )
    assert_array_equal(qr.read(netcdf(("wait", "time"), X, wait=(WAIT, "s"), time=T)).values, X)
    assert_array_equal(qr.read(netcdf(("rep",), X[0]), 1e-6).values, X[:1].T)
    assert_array_equal(
        qr.read(npz(shot=np.repeat(range(40), 20), t=np.tile(T, 40), u=X.flat)).values, X
    )


@pytest.mark.parametrize("setting", [{"dt": 4}, {"dt": 0.004}, {"sample_rate": 250}, {"fs": 0.25}])
def test_a_setting_without_a_unit_yields_to_the_user(setting):
    assert qr.read(npz(traces=X, **setting), 4e-9).dt == 4e-9


@pytest.mark.parametrize("save", [npz, mat, hdf5])
@pytest.mark.parametrize(
    "beside",
    [
        {"time": np.arange(20) / 2, "time_unit": "ns"},
        {"t": np.arange(20) / 2, "tUnits": "ns"},
        {"dt": 0.5, "dt_units": "ns"},
        {"dt": "0.5 ns"},
    ],
)
def test_a_unit_may_stand_in_a_text_of_its_own(save, beside):
    assert qr.read(save(u=X, **beside)).dt == 5e-10


@pytest.mark.parametrize(
    ("owner", "name", "unit"),
    [("time", "Unit", "ns"), ("time", "units", np.array([b"ns"])), ("/", "time_unit", "ns")],
)
def test_a_unit_s_attribute_may_be_spelt_in_several_ways(owner, name, unit):
    with h5py.File(hdf5(u=X, time=np.arange(20) / 2), "a") as file:
        file[owner].attrs[name] = unit

    assert qr.read("a.h5").dt == 5e-10


def test_a_unit_in_matlab_73_is_read():
    with h5py.File(hdf5(u=X.T, dt=[[0.5]], dt_unit=np.uint16([[110], [115]])), "a") as file:
        for name in file:
            file[name].attrs["MATLAB_class"] = np.bytes_("char" if "unit" in name else "double")

    assert qr.read("a.h5").dt == 5e-10


def test_a_mark_beyond_the_codes_marks_none_and_complex_values_are_scaled():
    codes = np.arange(256, dtype=np.uint8).reshape(16, 16)
    with h5py.File(hdf5(codes=codes, iq=Z), "a") as file:
        file["codes"].attrs["missing_value"] = -9999
        file["iq"].attrs["scale_factor"] = 2.0

    assert_array_equal(qr.read("a.h5", 1e-8, channel="codes").values, codes)
    assert_array_equal(qr.read("a.h5", 1e-8, channel="iq").values, 2 * Z)


def test_a_step_of_1_or_more_without_a_unit_is_not_in_seconds():
    with pytest.raises(ValueError, match=r"unit of 'dt' is not known\. Give dt="):
        qr.read(npz(traces=X, dt=4))
    with pytest.raises(ValueError, match=r"says 4e-09 s. Leave dt= out"):
        qr.read(npz(traces=X, dt_ns=4), 4e-6)
    assert qr.read(npz(traces=X, dt_s=4)).dt == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": ("shot", "sample")}, "must name each axis"),
        ({"axes": ("time", "time")}, "repeat only 'shot'"),
        ({"axes": 2}, "must be a list"),
        ({"axes": ("shot", "time", "iq")}, r"shape \(40, 20\), and axes= names 3"),
        ({"axes": ("shot", "iq")}, "length 20, and I and Q are two"),
        ({"axes": ("shot", "time"), "channel": 3}, "no axis to pick from"),
        ({"header": True}, "no meaning for a NumPy archive"),
    ],
)
def test_axes_that_do_not_fit_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        qr.read(npz(u=X), 1e-8, **options)

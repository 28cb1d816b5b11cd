"""Frames and registers in a station: sources, the readout, datasets and files."""

from contextlib import closing
from functools import partial

import h5py
import numpy as np
import pytest
import xarray as xr
from qcodes.dataset import do1d
from qcodes.parameters import Parameter
from qcodes.station import Station

import qcodes_qreadout as qr
from qcodes_qreadout.detection.register.register import from_document
from qcodes_qreadout_drivers import (
    ParameterSource,
    ReplaySource,
    SimulatedCamera,
    SimulatedFeedline,
    SimulatedIonChain,
)
from qcodes_qreadout_drivers.contract import SourceContract

IMAGES = np.arange(4 * 2 * 3 * 5, dtype=np.uint16).reshape(4, 2, 3, 5)


@pytest.fixture
def chain(lab):
    return SimulatedIonChain("chain", ions=3, shots=2000, seed=1)


@pytest.fixture
def readout(chain):
    calibration = qr.calibrate_register(chain.acquire(), chain.truth)
    return qr.RegisterReadout("readout", chain, calibration.register)


def test_a_sweep_of_a_bell_like_state_exports_its_joint_probabilities(chain, readout):
    def rotate(angle):
        chain.prepare({"001": np.cos(angle) ** 2, "111": np.sin(angle) ** 2})

    seen, angles = [], np.linspace(0, np.pi / 2, 4)
    chain.subscribe(seen.append)
    Station(readout)
    outputs = qr.together(readout.probabilities, readout.population, readout.decision, readout.llr)

    run = do1d(Parameter("angle", set_cmd=rotate), 0, np.pi / 2, 4, 0, *outputs, do_plot=False)[0]

    data, expected = run.to_xarray_dataset(), np.zeros((4, 8))
    expected[:, 0b001], expected[:, 0b111] = np.cos(angles) ** 2, np.sin(angles) ** 2
    assert data.readout_probabilities.dims == ("angle", "readout_bits")
    assert data.readout_decision.dims == ("angle", "readout_shot", "readout_qubit")
    np.testing.assert_allclose(data.readout_probabilities, expected, atol=0.035)
    np.testing.assert_allclose(
        data.readout_population, data.readout_decision.mean("readout_shot"), 1e-5
    )
    assert len(seen) == 4
    for snapshot in (
        run.snapshot["station"]["instruments"]["readout"],
        *(p for p in run.snapshot["parameters"].values() if p["name"] == "llr"),
    ):
        stored = from_document(snapshot["register"])
        np.testing.assert_array_equal(data.readout_llr, [stored.decide(b).llr for b in seen])


def test_a_readout_says_a_mismatch_once_until_the_shots_fit_again(chain, readout):
    for _ in range(2):
        chain.brightness(40e3)
        with pytest.warns(qr.MismatchWarning, match=r"q0.*readout\.check_fit\(False\)"):
            readout.decision()
        readout.decision()
        chain.brightness(75e3)
        readout.decision()
    readout.check_fit(False)
    chain.brightness(40e3)

    assert readout.decision().shape == (2000, 3)


def test_invalid_shots_count_in_no_share(chain, readout):
    chain.prepare("101")
    values = chain.acquire().values[:4].astype(float)
    values[1, 0, 0] = np.nan
    replay = ReplaySource("replay", qr.Frames(values, chain.dt()))
    other = qr.RegisterReadout("other", replay, readout.register)
    outputs = qr.together(
        other.valid_shots, other.population, other.probabilities, other.confidence
    )

    with pytest.warns(UserWarning, match="1 of 4 shots"):
        valid, population, probabilities, confidence = (output() for output in outputs)

    assert (valid, population.tolist(), probabilities[0b101]) == (3, [1, 0, 1], 1)
    np.testing.assert_array_equal(confidence, other.last.confidence)


def test_a_readout_refuses_before_it_acquires(lab, tmp_path):
    chain = SimulatedIonChain("chain", ions=13, shots=400, samples=1, dt=2e-4, seed=1)
    readout = qr.RegisterReadout("readout", chain)
    with pytest.raises(RuntimeError, match="no register"):
        readout.decision()
    qr.calibrate_register(chain.acquire(), chain.truth).register.save(tmp_path / "13.json")
    readout.register, before = tmp_path / "13.json", chain.last_acquisition

    with pytest.raises(ValueError, match="up to 12 qubits"):
        readout.probabilities()
    with pytest.raises(ValueError, match="Expected a Register"):
        readout.register = qr.qubit(qr.Poisson([1, 2]))

    assert chain.last_acquisition is before
    assert readout.population().shape == (13,)


SIMULATED = {
    "tones": partial(SimulatedFeedline, frequencies=[25e6], samples=100, dt=4e-9),
    "ions": partial(SimulatedIonChain, ions=1),
    "atoms": partial(SimulatedCamera, sites=[(4, 5)]),
}


@pytest.fixture(scope="module", params=SIMULATED)
def simulated(request):
    with closing(SIMULATED[request.param]("teacher", seed=1)) as source:
        calibration = qr.calibrate_register(source.acquire(), source.truth, source.sites)
    return SIMULATED[request.param], calibration.register


class TestSimulatedSources(SourceContract):
    @pytest.fixture
    def source(self, simulated):
        with closing(simulated[0]("source", shots=60, seed=2)) as source:
            yield source

    @pytest.fixture
    def bank(self, simulated):
        return simulated[1]

    def test_it_follows_its_state_and_its_lifetime(self, source, bank):
        source.prepare("1")
        assert bank.decide(source.acquire()).decision.mean() > 0.9
        source.lifetime(1e-12)
        assert bank.decide(source.acquire()).decision.mean() < 0.1
        for state in ("2", "11", {"0": 0.5}, {"0": 2, "1": -1}):
            with pytest.raises(ValueError, match=r"digits|sum to 1"):
                source.prepare(state)


def test_a_parameter_delivers_frames_and_a_run_gives_them_back(lab, tmp_path):
    camera = Parameter("camera", get_cmd=lambda: IMAGES)
    source = ParameterSource("source", camera, 1e-3, "frames", IMAGES.shape)

    run = do1d(Parameter("x", set_cmd=None), 0, 1, 2, 0, source.records, do_plot=False)[0]

    run.export("netcdf", tmp_path)
    both = np.vstack([IMAGES, IMAGES])
    for frames, expected in [
        (source.acquire(), IMAGES),
        (qr.read(tmp_path / "lab.db"), both),
        (qr.read(next(tmp_path.glob("*.nc")), kind="frames"), both.reshape(8, 2, 15)),
    ]:
        assert isinstance(frames, qr.Frames)
        assert frames.dt == pytest.approx(1e-3)
        np.testing.assert_array_equal(frames.values, expected)


@pytest.mark.parametrize(
    ("stored", "axes", "expected"),
    [
        (IMAGES, None, IMAGES),
        (IMAGES.astype(">u2"), None, IMAGES),
        (IMAGES[:, :, 0], None, IMAGES[:, :, 0]),
        (IMAGES[:, 0, 0], None, IMAGES[:, :1, 0]),
        (IMAGES[:, 0], ("shot", "channel", "channel"), IMAGES[:, :1]),
        (IMAGES.transpose(2, 3, 1, 0), ("channel", "channel", "time", "shot"), IMAGES),
    ],
)
def test_frames_are_read_from_arrays(stored, axes, expected, tmp_path):
    np.save(tmp_path / "a.npy", stored)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["images"] = stored

    for name in ("a.npy", "a.h5"):
        frames = qr.read(tmp_path / name, 1e-3, kind="frames", axes=axes)
        assert isinstance(frames, qr.Frames)
        np.testing.assert_array_equal(frames.values, expected)


def test_a_table_of_channels_is_read_as_frames_and_bad_options_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("ch0,ch1,ch2\n3,0,14\n0,17,1\n12,1,0\n1,0,0\n")

    frames = qr.read(tmp_path / "a.csv", 1e-3, kind="frames")

    assert frames.values.tolist() == [[[3, 0, 14]], [[0, 17, 1]], [[12, 1, 0]], [[1, 0, 0]]]
    np.save(tmp_path / "a.npy", IMAGES)
    for options, message in [({"samples": 2}, "samples="), ({"axes": ("shot", "time")}, "named")]:
        with pytest.raises(ValueError, match=message):
            qr.read(tmp_path / "a.npy", 1e-3, kind="frames", **options)


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (
            xr.DataArray(IMAGES, dims=("shot", "frame", "y", "x")).transpose(
                "y", "frame", "x", "shot"
            ),
            IMAGES,
        ),
        (xr.DataArray(IMAGES[:, 0], dims=("shot", "y", "x")), IMAGES[:, :1]),
        (xr.DataArray(IMAGES[:, 0], dims=("image", "row", "column")), IMAGES[:, :1]),
        (xr.DataArray(IMAGES), IMAGES),
    ],
)
def test_frames_follow_the_names_of_an_xarrays_axes(array, expected):
    np.testing.assert_array_equal(qr.Frames(array, 1e-3).values, expected)


def test_frames_refuse_what_they_cannot_be():
    for values, message in [
        (IMAGES[0, 0], "np.newaxis"),
        (1j * IMAGES, "real"),
        (IMAGES[:, :0], "shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            qr.Frames(values, 1e-3)


def test_an_axis_of_unknown_name_is_not_taken_for_time_silently():
    with pytest.warns(UserWarning, match="take the axis 'wait' for the time"):
        frames = qr.Frames(xr.DataArray(IMAGES, dims=("shot", "wait", "y", "x")), 1)

    assert frames.values.shape == qr.Frames(xr.DataArray(IMAGES), 1).values.shape == IMAGES.shape

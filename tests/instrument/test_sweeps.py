import itertools

import numpy as np
import pytest
from qcodes.dataset import (
    LinSweep,
    Measurement,
    do0d,
    do1d,
    do2d,
    dond,
    load_by_id,
    load_from_netcdf,
)
from qcodes.parameters import Parameter

import qcodes_qreadout as qr
from qcodes_qreadout_drivers import ReplaySource, SimulatedDigitizer

pytestmark = pytest.mark.filterwarnings("ignore:.*(xarray|compat|join).*:FutureWarning")


@pytest.fixture
def x():
    return Parameter("x", set_cmd=None, initial_value=0)


@pytest.mark.parametrize("threads", [False, True])
@pytest.mark.parametrize("order", list(itertools.permutations(range(3))), ids=str)
def test_together_stores_one_acquisition_a_point_in_any_order(
    source, readout, batches, expected, x, order, threads
):
    outputs = [source.records, readout.llr, readout.population_1]
    readout.llr()
    batches.clear()

    run = dond(
        LinSweep(x, 0, 1, 3),
        *qr.together(*(outputs[k] for k in order), readout.decision),
        use_threads=threads,
    )[0]

    data = run.to_xarray_dataset()
    assert len(batches) == 3
    assert data.readout_llr.dims == data.readout_decision.dims == ("x", "readout_shot")
    np.testing.assert_array_equal(data.source_records, [batch.values for batch in batches])
    np.testing.assert_array_equal(data.source_time, np.arange(20) * 1e-8)
    np.testing.assert_array_equal(data.readout_llr, expected("llr")[..., 1])
    np.testing.assert_array_equal(data.readout_decision, expected("decision"))
    np.testing.assert_allclose(data.readout_population_1, expected("decision").mean(axis=1))


def test_one_tuple_serves_do0d_do1d_and_do2d_and_a_new_number_of_shots(
    source, readout, batches, expected, x
):
    outputs, y = qr.together(readout.decision, readout.llr), source.excited_probability
    sweeps = [
        lambda: do0d(*outputs),
        lambda: do1d(x, 0, 1, 2, 0, *outputs),
        lambda: do2d(x, 0, 1, 2, 0, y, 0, 1, 2, 0, *outputs),
    ]
    for shots, sweep in enumerate(sweeps, 3):
        source.shots(shots)
        batches.clear()

        llr = sweep()[0].to_xarray_dataset().readout_llr

        np.testing.assert_array_equal(llr.values.reshape(-1, shots), expected("llr")[..., 1])


def test_a_hand_written_loop_survives_netcdf(readout, expected, x, tmp_path):
    outputs, measurement = (
        qr.together(readout.llr, readout.decision, readout.valid_shots),
        Measurement(),
    )
    measurement.register_parameter(x)
    for output in outputs:
        measurement.register_parameter(output, setpoints=[x])

    with measurement.run() as saver:
        for value in range(3):
            saver.add_result(*reversed([(output, output()) for output in outputs]), (x, value))

    saver.dataset.export("netcdf", tmp_path)
    data = load_from_netcdf(next(tmp_path.glob("*.nc"))).to_xarray_dataset()
    np.testing.assert_array_equal(data.readout_llr, expected("llr")[..., 1])
    np.testing.assert_array_equal(data.readout_decision, expected("decision"))
    assert data.readout_valid_shots.values.tolist() == [7, 7, 7]


@pytest.mark.parametrize("threads", [False, True])
def test_multiplexed_readouts_share_one_acquisition(lab, x, threads):
    values = np.random.default_rng(1).normal(size=(12, 100))
    banks = [
        qr.qubit(qr.Gaussian([0, 1j], 1), front_end=qr.FrontEnd(frequency=f, decimate=10))
        for f in (0.1, 0.3)
    ]
    source = ReplaySource("line", qr.Traces(values, 1), shots=4)
    readouts = [qr.OptimalReadout(f"q{k}", source, bank) for k, bank in enumerate(banks)]

    run = dond(LinSweep(x, 0, 1, 3), *qr.together(*(r.llr for r in readouts)), use_threads=threads)[
        0
    ]

    for k, bank in enumerate(banks):
        stored = run.to_xarray_dataset()[f"q{k}_llr"].values.ravel()
        np.testing.assert_array_equal(stored, bank.llr(qr.Traces(values, 1))[:, 1])


@pytest.mark.parametrize(
    "misuse",
    [
        lambda s, r: (r.decision, r.llr),
        lambda s, r: (s.records, r.population_1),
        lambda s, r: qr.together(r.decision, r.llr)[::-1],
        lambda s, r: qr.together(r.decision, r.llr)[1:],
        lambda s, r: (*qr.together(r.decision, r.llr), *qr.together(r.confidence, r.stop_time)),
    ],
    ids=["plain", "records", "reordered", "view alone", "two calls"],
)
def test_different_acquisitions_are_never_stored_side_by_side(source, readout, x, misuse, lab):
    outputs = misuse(source, readout)
    readout.llr()

    with pytest.raises(RuntimeError, match="together"):
        do1d(x, 0, 1, 3, 0, *outputs)

    assert lab.last_data_set().number_of_results == 0


def test_together_refuses_what_cannot_share_an_acquisition(source, readout, bank, x):
    other = SimulatedDigitizer("other", bank)
    for parameters, message in [
        ((readout.llr, other.records), "exactly one source"),
        ((readout.llr, x), "belongs neither"),
        ((readout.llr, readout.llr), "twice"),
        ((readout.llr, 3), "takes parameters"),
    ]:
        with pytest.raises(ValueError, match=message):
            qr.together(*parameters)
    settings = source.shots, readout.stop_error
    assert qr.together(*settings, readout.llr) == (*settings, readout.llr)


@pytest.mark.parametrize("error", [OSError, KeyboardInterrupt])
def test_a_sweep_that_stops_keeps_its_points_and_invents_none(
    source, readout, batches, expected, x, lab, error
):
    def fail(_):
        if len(batches) == 3:
            batches.pop()
            raise error

    source.subscribe(fail)
    measurement, outputs = Measurement(), qr.together(readout.decision, readout.llr)
    measurement.register_parameter(x)
    for output in outputs:
        measurement.register_parameter(output, setpoints=[x])
    measurement.set_shapes({output.full_name: (5, 7) for output in outputs})

    with pytest.raises(error), measurement.run() as saver:  # noqa: PT012
        for value in range(5):
            saver.add_result((x, value), *[(output, output()) for output in outputs])

    assert np.isnan(saver.dataset.cache.data()["readout_decision"]["readout_decision"][2:]).all()
    stored = load_by_id(1, lab.conn).to_xarray_dataset().readout_decision.dropna("x")
    np.testing.assert_array_equal(stored, expected("decision"))


def test_the_number_of_shots_cannot_change_under_an_array_but_the_duration_can(source, readout):
    with pytest.raises(ValueError, match="changed its shape"):
        do1d(source.shots, 3, 5, 2, 0, readout.decision)

    assert do1d(source.shots, 3, 5, 2, 0, readout.valid_shots)[0].number_of_results == 2
    assert do1d(source.samples, 10, 30, 3, 0, readout.llr)[0].number_of_results == 3


def test_records_too_large_for_the_database_are_refused_before_acquiring(source, readout, batches):
    source.shots(10**6)
    source.samples(100)

    for attempt in (lambda: do0d(source.records), lambda: qr.together(readout.llr, source.records)):
        with pytest.raises(ValueError, match="fewer shots"):
            attempt()

    assert batches == []


def test_a_real_recording_goes_through_a_station_into_a_dataset(lab, shared):
    with np.load(shared / "data" / "quantum_dot" / "telegraph.npz") as file:
        traces = qr.Traces(file["signal"][: 762 * 1024].reshape(762, 1024), float(file["dt"]))
    signal = qr.Gaussian([-0.130, -0.096], 1.2e-10)
    bank = qr.qubit(signal, t1=1 / 6900, excitation_rate=2170, front_end=qr.FrontEnd(decimate=16))
    readout = qr.OptimalReadout("readout", ReplaySource("dot", traces), bank)

    data = do0d(*qr.together(readout.decision, readout.llr))[0].to_xarray_dataset()

    assert (data.readout_decision.size, data.readout_decision.sum()) == (762, 181)

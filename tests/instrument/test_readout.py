import gc
import json

import numpy as np
import pytest
import xarray as xr
from qcodes.dataset import do0d
from qcodes.instrument import Instrument
from qcodes.station import Station

import qcodes_qreadout as qr
from qcodes_qreadout.instrument import results
from qcodes_qreadout_drivers import ReplaySource, SimulatedDigitizer


def test_each_output_read_alone_acquires_afresh(readout, batches, bank):
    readout.stop_error(0.2)
    readers = {
        "decision": lambda result: result.decision,
        "llr_0": lambda result: result.llr[:, 0],
        "llr_1": lambda result: result.llr[:, 1],
        "confidence": lambda result: result.posterior.max("outcome"),
        "stop_time": lambda result: result.stop_time,
        "population_0": lambda result: (result.decision == 0).mean(),
    }

    for count, (name, reader) in enumerate(readers.items(), 1):
        value = readout.parameters[name]()
        assert len(batches) == count
        np.testing.assert_array_equal(value, reader(bank.decide(batches[-1], stop_error=0.2)))
    assert readout.corrected_population_1() == bank.populations(batches[-1])["1"].value


def test_without_stop_error_every_shot_runs_to_its_end(readout):
    np.testing.assert_allclose(readout.stop_time(), 20e-8)
    with pytest.raises(ValueError, match="stop_error must be"):
        readout.stop_error(2)


def test_last_follows_any_acquisition_and_nothing_is_computed_unread(
    source, readout, bank, monkeypatch
):
    assert readout.last is None
    with monkeypatch.context() as patch:
        patch.delattr(results, "decide_checked")
        source.records()
        readout.corrected_population_1()

    records = source.acquire()
    readout.bank = qr.qubit(qr.Gaussian([1, 0], 1))

    xr.testing.assert_identical(readout.last, bank.decide(records))


def test_a_failed_acquisition_leaves_nothing_to_read(lab, bank):
    readout = qr.OptimalReadout("readout", ReplaySource("once", qr.Traces([0.1], 1e-8)), bank)
    leader, view = qr.together(readout.decision, readout.llr)
    leader()

    with pytest.raises(ValueError, match="run out"):
        leader()

    assert readout.last is None
    with pytest.raises(RuntimeError, match="no new acquisition"):
        view()


def test_invalid_shots_count_in_no_population(lab, bank):
    traces = qr.Traces([[9.0], [np.nan], [-9.0], [9.0]], 1e-8)
    readout = qr.OptimalReadout("readout", ReplaySource("source", traces), bank)
    outputs = qr.together(
        readout.decision, readout.valid_shots, readout.population_1, readout.corrected_population_1
    )

    with pytest.warns(UserWarning, match="1 of 4") as caught:
        decision, valid, share, corrected = (output() for output in outputs)

    assert (decision.tolist(), valid, share, len(caught)) == ([1, -1, 0, 1], 3, 2 / 3, 1)
    assert corrected == pytest.approx(2 / 3, abs=0.01)


def test_a_snapshot_acquires_nothing_and_holds_the_bank(source, readout, batches, bank, tmp_path):
    blank = qr.OptimalReadout("blank", source)

    snapshot = json.loads(
        json.dumps(Station(source, readout, blank).snapshot(update=True), allow_nan=False)
    )

    assert batches == []
    assert snapshot["instruments"]["blank"]["bank"] is None
    (tmp_path / "bank.json").write_text(json.dumps(snapshot["instruments"]["readout"]["bank"]))
    assert qr.Bank.load(tmp_path / "bank.json") == bank


def test_a_run_without_a_station_still_says_how_it_was_decided(readout, bank):
    assert qr.bank_from_run(do0d(readout.population_1)[0]) == bank


@pytest.mark.parametrize("order", [("digitizer", "readout"), ("readout", "digitizer")])
def test_a_station_loads_from_yaml_in_either_order(lab, bank, tmp_path, order):
    bank.save(tmp_path / "bank.json")
    path = json.dumps(str(tmp_path / "bank.json"))
    (tmp_path / "station.yaml").write_text(
        f"""
instruments:
  readout:
    type: qcodes_qreadout.OptimalReadout
    init: {{source: digitizer, bank: {path}}}
    parameters:
      stop_error: {{initial_value: 0.01}}
  digitizer:
    type: qcodes_qreadout_drivers.SimulatedDigitizer
    enable_forced_reconnect: true
    init: {{bank: {path}, shots: 5, samples: 30, seed: 1}}
"""
    )
    station = Station(config_file=str(tmp_path / "station.yaml"))
    for name in order:
        station.load_instrument(name)

    for _ in range(2):
        records = station.digitizer.acquire()
        xr.testing.assert_identical(station.readout.last, bank.decide(records, 0.01))
        station.load_instrument("digitizer")
    assert station.readout.decision().shape == (5,)


def test_the_readout_keeps_its_source_alive_and_closing_unsubscribes(lab, bank):
    readout = qr.OptimalReadout("readout", SimulatedDigitizer("held", bank, shots=2), bank)
    gc.collect()
    source = Instrument.find_instrument("held")

    readout.close()
    readout.close()

    assert len(source.acquire()) == 2  # A closed readout that still listened would raise.


def test_parameters_follow_the_outcomes_of_the_bank(readout):
    kept, dropped = readout.population_0, readout.population_1
    names = ["0", "+", "-1", "↑", "g", "G", "two words", "plus"]

    readout.bank = qr.Bank(
        [qr.Hypothesis(name, qr.Gaussian([k], 1e-7)) for k, name in enumerate(names)]
    )

    suffixes = [name.removeprefix("llr_") for name in readout.parameters if name.startswith("llr_")]
    assert suffixes == ["0", "plus_1", "minus1", "up", "g", "G_5", "two_words", "plus"]
    assert readout.population_0 is kept
    with pytest.raises(RuntimeError, match="no meaning"):
        dropped()
    assert do0d(*qr.together(readout.llr_g, readout.llr_G_5))[0].number_of_results == 2


def test_bad_arguments_name_the_cure(source, batches):
    with pytest.raises(ValueError, match="ParameterSource"):
        qr.OptimalReadout("bad", source.records)
    with pytest.raises(ValueError, match="Expected a Bank"):
        qr.OptimalReadout("bad", source, bank=3)
    with pytest.raises(RuntimeError, match="calibrate"):
        qr.OptimalReadout("blank", source).decision()
    with pytest.raises(KeyError, match="load the source first"):
        qr.OptimalReadout("orphan", "nobody", source.bank).decision()
    assert batches == []


def test_calibrate_prepares_each_state_and_installs_the_bank(source, readout):
    source.shots(600)
    source.samples(100)
    readout.bank = qr.qubit(qr.Gaussian([5, 6], 1), front_end=qr.FrontEnd(window=(0, 8e-7)))
    prepared = []

    calibration = readout.calibrate(
        lambda outcome: (prepared.append(outcome), source.prepare(outcome))
    )

    assert prepared == ["0", "1"]
    assert readout.bank is calibration.bank
    assert readout.bank.front_end.window == (0, 8e-7)
    source.excited_probability(0.5)
    assert np.mean(readout.decision() != source.truth) < 0.05


def test_a_failed_calibration_leaves_the_bank(source, readout, bank):
    source.shots(200)

    with pytest.raises(ValueError, match="cannot be told apart"):
        readout.calibrate(lambda outcome: None)

    assert readout.bank is bank

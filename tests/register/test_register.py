"""What a register does with good and bad input, and how it is stored and shown."""

import copy
import json
import pickle
from pathlib import Path

import dask.array
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import qcodes_qreadout as qr
from qcodes_qreadout.detection.register.register import from_document
from register_scenes import Camera, Chain, Line, shots_of

STORED = Path(__file__).parent / "version_1"


def like(records, values):
    return type(records)(values, records.dt)


def test_the_result_is_labelled_and_consistent(each):
    _, states, records, calibration = each

    result = calibration.register.decide(records)

    assert list(result.qubit) == list(calibration.errors) == list(calibration.register.names)
    assert result.decision.dims == result.llr.dims == ("shot", "qubit")
    assert result.valid.dims == ("shot",)
    assert (result.decision == states).mean() > 0.97
    np.testing.assert_array_equal(result.decision, result.llr > 0)
    np.testing.assert_allclose(result.confidence, 0.5 + np.tanh(abs(result.llr) / 2) / 2)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_one_bad_shot_spoils_no_other(each, bad):
    register, records = each[3].register, each[2][:300]
    values = records.values.astype(float)
    values[7].flat[values[7].size // 2] = bad

    with pytest.warns(UserWarning, match=r"1 of 300 shots are invalid \(index 7\)"):
        result = register.decide(like(records, values))

    assert (result.decision[7] == -1).all()
    assert result.llr[7].isnull().all()
    assert np.flatnonzero(~result.valid) == [7]
    others = register.decide(records).drop_isel(shot=7)
    xr.testing.assert_allclose(result.drop_isel(shot=7), others, atol=1e-3)


def test_a_shot_is_decided_alike_alone_lazily_and_in_any_batch(each):
    register, records = each[3].register, each[2][:200]
    whole = register.decide(records)

    lazy = like(records, dask.array.from_array(records.values, chunks=64))
    xr.testing.assert_identical(register.decide(lazy), whole)
    xr.testing.assert_allclose(register.decide(records[5]), whole.isel(shot=[5]), atol=1e-2)
    assert register.decide(records[:0]).llr.shape == (0, len(register.names))


def test_codes_with_a_scale_and_an_offset_are_decided_as_their_volts(tones):
    register, records = tones[3].register, tones[2][:200]
    codes = ((records.values - 2) * 1000).round().astype(np.int16)

    result = register.decide(qr.Traces(codes, records.dt, 1e-3, 2))

    np.testing.assert_allclose(result.llr, register.decide(records).llr, atol=0.02)


def test_a_register_survives_its_file_and_a_pickle(each, tmp_path):
    register, records = each[3].register, each[2][:100]
    register.save(tmp_path / "register.json")

    for again in (
        qr.Register.load(tmp_path / "register.json"),
        pickle.loads(pickle.dumps(register)),
    ):
        assert again == register
        xr.testing.assert_identical(again.decide(records), register.decide(records))


@pytest.mark.parametrize(
    ("name", "scene"), [("ions", Chain((0, 1))), ("tones", Line((-25e6, 25e6), pull=0))]
)
def test_files_of_version_1_still_open(name, scene):
    states, records = shots_of(scene, 500, seed=4)

    assert (
        qr.Register.load(STORED / f"{name}.json").decide(records).decision == states
    ).mean() > 0.98


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text.replace('"version": 1', '"version": 2', 1), "Upgrade"),
        (lambda text: text[:-40], "not valid JSON"),
        (lambda text: "", "empty"),
        (lambda text: text.replace('"spots"', '"spot"'), "unknown field 'spot'"),
        (lambda text: text.replace("register", "bank"), "Register.save"),
    ],
)
def test_a_damaged_file_is_refused(change, message, tmp_path):
    (tmp_path / "r.json").write_text(change((STORED / "ions.json").read_text()))

    with pytest.raises(ValueError, match=f"Cannot load a register from .*{message}"):
        qr.Register.load(tmp_path / "r.json")


@pytest.mark.parametrize("name", ["ions", "tones"])
@given(
    st.lists(st.integers(0, 99), min_size=1, max_size=6),
    st.sampled_from([None, -1, 0, "a", [], {}, [1]]),
)
def test_any_changed_field_loads_or_is_refused_with_a_value_error(name, path, value):
    document = parent = copy.deepcopy(json.loads((STORED / f"{name}.json").read_text()))
    for step in path:
        keys = list(parent) if isinstance(parent, dict) else range(len(parent))
        holder, key = parent, keys[step % len(keys)]
        if not isinstance(parent := holder[key], dict | list) or not parent:
            break
    holder[key] = value

    try:
        register = from_document(document)
    except ValueError:
        return
    assert len(register.names) == 2


def test_the_report_and_the_picture_show_every_qubit(each):
    calibration = each[3]

    figure = calibration.plot()

    assert all(name in str(calibration) for name in calibration.register.names)
    assert "held-out" in str(calibration)
    (crosstalk,) = (axes for axes in figure.axes if axes.get_title() == "Crosstalk")
    assert crosstalk.images[0].get_array()[0, 1] == 100 * calibration.crosstalk[0, 1]
    plt.close(figure)


def test_one_seed_gives_one_register_under_the_names_given(ions):
    records, states = ions[2][:600], ions[1][:600]

    one, two = (qr.calibrate_register(records, states, names=list("abcde")) for _ in range(2))

    assert one.register == two.register
    assert one.register.names == tuple("abcde")


@pytest.mark.parametrize("filling", [0, 0.02, 0.5, 1])
def test_a_change_of_state_is_no_mismatch(each, filling):
    scene, _, _, calibration = each
    for shots in (30, 2000):
        states, records = shots_of(scene, shots, seed=3, filling=filling)

        assert (calibration.register.decide(records).decision == states).mean() > 0.9


@pytest.mark.parametrize(
    ("platform", "draw", "cause"),
    [
        ("ions", lambda s, n, rng: s._replace(photons=10).draw(n, rng), "moved"),
        ("ions", lambda s, n, rng: s._replace(background=2.5).draw(n, rng), "moved"),
        ("atoms", lambda s, n, rng: s.draw(n, rng, shift=1.0), "moved"),
        ("atoms", lambda s, n, rng: s._replace(gain=15).draw(n, rng), "moved"),
        ("tones", lambda s, n, rng: qr.Traces(np.roll(s.draw(n, rng).values, 2, 1), s.dt), "moved"),
        ("tones", lambda s, n, rng: qr.Traces(rng.normal(size=(len(n), 128)), s.dt), "moved"),
        (
            "tones",
            lambda s, n, rng: qr.Traces(
                s.draw(n, rng).values + rng.normal(0, 1.5, (len(n), 128)), s.dt
            ),
            "noisier",
        ),
    ],
    ids=["dimmer", "stray light", "misaligned", "less gain", "phase", "no tones", "noise"],
)
def test_shots_that_no_longer_fit_give_a_warning(platform, draw, cause, request):
    scene, states, _, calibration = request.getfixturevalue(platform)
    records = draw(scene, states[:2000], np.random.default_rng(6))

    with pytest.warns(qr.MismatchWarning) as caught:
        calibration.register.decide(records)

    assert any(cause in str(w.message) and "q1" in str(w.message) for w in caught)
    calibration.register.decide(records, check=False)


def test_records_of_another_kind_shape_or_rate_are_refused(ions, tones):
    frames, traces = ions[2], tones[2]
    for calibration, records, message in [
        (ions, qr.Frames(frames.values[..., :4], 1e-4), r"q0, .*shape \(1, 5\).*\(1, 4\).*again"),
        (ions, qr.Frames(frames.values, 2e-4), "dt=0.0001"),
        (ions, traces, "needs Frames"),
        (ions, frames.values, "needs Frames"),
        (tones, frames, "needs real Traces"),
        (tones, qr.Traces(traces.values + 0j, traces.dt), "needs real Traces"),
        (tones, qr.Traces(traces.values[:, :100], traces.dt), r"q0 and q1.*\(128,\)"),
    ]:
        with pytest.raises(ValueError, match=message):
            calibration[3].register.decide(records)
    with pytest.raises(ValueError, match="calibrate_register"):
        qr.qubit(qr.Poisson([1, 2])).decide(frames)


def with_column(states, column, values):
    states = states.copy()
    states[:, column] = values
    return states


@pytest.mark.parametrize("scene", [Chain(), Line()], ids=["ions", "tones"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: with_column(s, 3, s[:, 1]), "cannot tell q1 from q3.*at random"),
        (lambda s: with_column(s, 3, 1 - s[:, 1]), "cannot tell q1 from q3"),
        (lambda s: np.eye(5, dtype=int)[np.arange(len(s)) % 5], "cannot tell q0, .* and q4 apart"),
        (lambda s: with_column(s, 2, 0), "q2 is prepared in 0 in 600"),
        (lambda s: with_column(s, 2, s[::-1, 2]), "q2 has no signal"),
        (lambda s: 2 * s, "only 0 and 1"),
        (lambda s: s.T, "a row for each of the 600 shots"),
    ],
)
def test_bad_patterns_are_named(scene, change, message):
    states, records = shots_of(scene, 600, seed=1)

    with pytest.raises(ValueError, match=message):
        qr.calibrate_register(records, change(states))


def test_one_qubit_at_a_time_is_pattern_enough(ions):
    scene, truth, fresh, _ = ions
    states = np.eye(6, 5, dtype=int)[np.arange(6000) % 6]

    register = qr.calibrate_register(scene.draw(states, np.random.default_rng(2)), states).register

    joint = ((scene.joint_llr(fresh) > 0) != truth).sum()
    assert (register.decide(fresh).decision != truth).sum() < 1.2 * joint


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        ((20e6, 20.8e6), "tones of q0 and q1.*too close.*2.5 MHz apart"),
        ((20e6, 519.5e6), "too close"),
    ],
)
@pytest.mark.parametrize("told", [False, True])
def test_tones_too_close_for_the_shot_are_named(sites, message, told):
    states, records = shots_of(Line(sites), 600, seed=1)

    with pytest.raises(ValueError, match=message):
        qr.calibrate_register(records, states, sites if told else None)


def test_a_wrong_tone_is_named_with_the_right_one():
    states, records = shots_of(Line((-65e6, 25e6)), 600, seed=1)

    with pytest.raises(ValueError, match=r"q0 has no signal at 65 MHz.*shows at -6[45]"):
        qr.calibrate_register(records, states, [65e6, 25e6])


@pytest.mark.parametrize("scene", [Chain(), Camera((1, 3)), Camera((1, 3), 6, 60, gain=0, read=1)])
@pytest.mark.parametrize("state", [0, 1])
def test_a_site_that_never_changes_is_named(scene, state):
    rng = np.random.default_rng(1)
    states = rng.integers(0, 2, (1500, len(scene.sites)))
    records = scene.draw(with_column(states, 1, state), rng)

    for prepared in (None, states):
        with pytest.raises(ValueError, match="q1 has no signal"):
            qr.calibrate_register(records, prepared, scene.sites)


def test_bad_arguments_of_a_calibration(atoms, tones):
    scene, states, frames, _ = atoms
    for arguments, message in [
        ((frames,), "Give prepared"),
        ((tones[2], None, [6e7, 7e7]), "Give prepared"),
        ((frames.values, states), "Wrap"),
        ((frames[:50], states[:50]), "Too few shots"),
        ((frames, states, scene.sites[:1]), "2 qubits, but sites has 1"),
        ((frames, None, [3, 7]), "2 indices"),
        ((frames, None, [(3, 3), (3, 70)]), "site of q1.*outside"),
        ((frames, None, [(3, 3), (3, 3)]), "q0 and q1 cannot be told apart"),
        ((qr.Frames(frames.values[:, 0], 1e-3), None, scene.sites), "np.newaxis"),
        ((qr.Frames(0 * frames.values, 1e-3), states), "q0 has no signal"),
        ((frames, states, None, ["a", "a"]), "a different name"),
    ]:
        with pytest.raises(ValueError, match=message):
            qr.calibrate_register(*arguments)


@pytest.mark.parametrize("scene", [Chain((0, 1)), Line((25e6,))], ids=["ions", "tones"])
def test_bad_shots_are_left_out_of_a_calibration(scene):
    states, records = shots_of(scene, 1000, seed=1)
    values = records.values * 1.0
    values[[3, 4], 0], values[5] = np.nan, 1e9

    with pytest.warns(UserWarning, match="left out") as caught:
        calibration = qr.calibrate_register(like(records, values), states)

    assert [str(w.message)[:16] for w in caught] == ["2 shots hold a N", "1 shots lie far "]
    assert calibration.errors["q0"].value < 0.02


def test_frames_that_are_not_alike_are_doubted(atoms):
    rows_as_frames = qr.Frames(atoms[2].values[:1000, 0], 1e-3)

    with pytest.warns(UserWarning, match="q0.* differ.* from frame to frame.*np.newaxis"):
        qr.calibrate_register(rows_as_frames, atoms[1][:1000])


def test_a_tone_that_never_jumps_is_no_reason_for_doubt():
    rng, times = np.random.default_rng(0), 2e-9 * np.arange(100)
    states = rng.integers(0, 2, (600, 1))
    wave = (0.5 - states) * np.exp(2j * np.pi * 25e6 * times)
    records = qr.Traces(wave + rng.normal(size=(600, 100, 2)) @ [1, 1j], 2e-9)
    alone = {str(state): records[states[:, 0] == state] for state in (0, 1)}

    with pytest.warns(UserWarning, match="Few jumps"):
        qr.calibrate(alone, qr.FrontEnd(frequency=25e6, decimate=5), models=[])
    assert qr.calibrate_register(records, states, models=[]).warnings == ()

"""The two gated counters."""

import pytest


@pytest.mark.parametrize("name", ["53230a", "sr400"])
def test_gates_are_never_offered_as_adjacent_bins(rig, name):
    counter = rig(name).source

    with pytest.raises(ValueError, match="not adjacent bins"):
        counter.samples(10)

    assert counter.acquire().values.shape == (40, 1)


@pytest.mark.parametrize(("name", "rounded"), [("53230a", 873e-6), ("sr400", 872.8e-6)])
def test_the_gate_is_reported_as_the_counter_rounded_it(rig, name, rounded):
    made = rig(name, dt=873.14e-6)

    assert made.source.dt.get_latest() == made.acquire_and_compare().dt == rounded


@pytest.mark.parametrize("name", ["53230a", "sr400"])
def test_a_delayed_gate_counts_for_its_whole_width(rig, name):
    made = rig(name, shots=2000, dt=1.1e-3, trigger_delay=1.5e-4, threshold=-0.05)
    made.device.prepare("0")

    # 1e4 counts/s give 11 ± 0.075. An SR400 whose period is cut to one digit would give 8.5.
    assert made.source.acquire().values.mean() == pytest.approx(11, abs=0.3)


def test_a_53230a_keeps_its_threshold_although_configuring_resets_it(rig):
    counter = rig("53230a", channel=2, threshold=0.75, trigger_delay=2e-6).source

    counter.acquire()

    assert (float(counter.ask("INP2:LEV?")), float(counter.ask("TRIG:DEL?"))) == (0.75, 2e-6)


def test_a_53230a_gate_may_outlast_the_factory_timeout(rig):
    assert rig("53230a", shots=2, dt=1.5).acquire_and_compare().dt == 1.5


@pytest.mark.parametrize("terminator", ["\r", "\r\n", "\n"])
def test_an_sr400_may_end_its_replies_in_any_way(rig, terminator):
    made = rig("sr400", {"terminator": terminator})

    assert [len(made.acquire_and_compare()) for _ in range(2)] == [40, 40]


@pytest.mark.parametrize("shots", [1, 2, 40])
@pytest.mark.parametrize("cs_only_arms", [False, True])
@pytest.mark.parametrize("free_running", [False, True])
def test_the_first_sr400_shot_is_a_triggered_one(rig, shots, cs_only_arms, free_running):
    made = rig("sr400", {"cs_only_arms": cs_only_arms, "free_running": free_running}, shots=shots)
    made.device.prepare("1")

    assert [len(made.acquire_and_compare()) for _ in range(2)] == [shots, shots]


def test_an_sr400_whose_status_bits_stay_set_recovers_from_an_overflow(rig):
    made = rig("sr400", {"sticky_status": True})
    made.acquire_and_compare()
    made.device.misbehave("overflow")

    with pytest.raises(RuntimeError, match="overflow"):
        made.source.acquire()

    assert len(made.acquire_and_compare()) == 40


def test_a_53230a_that_does_not_tell_its_gate_is_given_one_that_needs_no_rounding(rig):
    made = rig("53230a", timeout=0.5)
    del made.device._commands["[SENSe:]TOTalize:GATE:TIME?"]

    made.source.dt(12.4e-6)

    assert made.acquire_and_compare().dt == 12e-6

"""The stand-ins behave as devices do, so that they can catch a careless driver."""

import socket
from contextlib import closing, contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

import qcodes_qreadout as qr
from qcodes_qreadout_drivers import KeysightInfiniiVision, SimulatedDigitizer, loopback
from qcodes_qreadout_drivers.loopback import __main__ as command

VOLTS = qr.qubit(qr.Gaussian([0.0, 1.0], noise_power=5e-8))
PHOTONS = qr.qubit(qr.Poisson([1e4, 9e4]))


@contextmanager
def talking_to(server):
    """Yield a function that sends lines over a bare socket, and returns one line of reply."""

    def ask(*lines):
        client.sendall("".join(f"{line}\n" for line in lines).encode())
        return replies.readline().strip().decode()

    port = int(server.address.split("::")[2])
    client = socket.create_connection(("127.0.0.1", port), 10)
    with server, client, client.makefile("rb") as replies:
        yield ask


def test_scpi_takes_short_long_and_compound_forms():
    with talking_to(loopback.InfiniiVisionServer(VOLTS)) as ask:
        assert ask(":wav:form WORD;BYTeorder lsbf;:WAVEFORM:FORMAT?;BYT?;*OPC?") == "WORD;LSBF;1"
        assert ask("*RST", ":WAV:FORM?;BYT?;UNS?;POIN?") == "BYTE;MSBF;+1;+1000"


def test_errors_queue_up_in_order_and_settings_stay_in_range():
    with talking_to(loopback.InfiniiVisionServer(VOLTS)) as ask:
        wrong = ":WAVE:FORM WORD", ":WAV:FORM FLOAT", ":ACQ:SEGM:COUN 5000", ":WAV:DATA?"
        assert ask(*wrong, ":ACQ:SEGM:COUN?") == "+1000"
        assert [ask(":SYST:ERR?")[:4] for _ in range(5)] == ["-113", "-224", "-222", "+109", '+0,"']


def test_a_tektronix_releases_its_events_only_after_the_status_is_read():
    with talking_to(loopback.FastFrameServer(VOLTS)) as ask:
        assert ask("ACQ:STATE?") == ":ACQ:STATE 0"
        assert ask("HEAD OFF", "NONSENSE", "ALLEV?").startswith("0,")
        assert (ask("*ESR?"), ask("ALLEV?")) == ("32", '113,"Undefined header"')


def test_triggers_are_missed_until_the_scope_is_ready():
    server = loopback.InfiniiVisionServer(VOLTS, free_running=False)
    with talking_to(server) as ask:
        assert ask(":ACQ:MODE SEGM;:SING;:AER?") == "+0"
        server.trigger(1)
        assert ask(":AER?;:AER?;:WAV:SEGM:COUN?") == "+1;+0;+0"
        server.trigger(1)
        assert ask(":WAV:SEGM:COUN?") == "+1"


def test_configuring_a_53230a_resets_its_counts():
    with talking_to(loopback.Keysight53230AServer(PHOTONS)) as ask:
        assert ask("TRIG:COUN 5", "CONF:TOT:TIM 1.24e-5,(@1)", "TRIG:COUN?") == "+1"
        assert float(ask("TOT:GATE:TIME?")) == 12e-6


def test_an_sr400_rounds_and_starts_as_its_manual_says():
    with talking_to(loopback.SR400Server(PHOTONS, terminator="\n", free_running=False)) as ask:
        assert float(ask("CP2,12", "CP 2")) == 10
        assert float(ask("GW 0,9.987E-6", "GW 0")) == 9.984e-6
        assert (ask("*IDN?", "SS"), ask("SS")) == ("128", "0")
        assert (ask("NP 5;CR;QA"), ask("CS;NN"), ask("QA 1")) == ("-1", "1", "0")


def test_one_seed_gives_one_sequence_of_shots_of_the_prepared_state(rig):
    def shots(outcome):
        made = rig("53230a", shots=500)
        made.device.prepare(outcome)
        with closing(made.source):
            return made.source.acquire().values

    np.testing.assert_array_equal(shots("0"), shots("0"))
    assert (shots("0").mean(), shots("1").mean()) == pytest.approx((1, 8.8), rel=0.15)


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="needs a bank with a Poisson signal"):
        loopback.SR400Server(VOLTS)
    with pytest.raises(ValueError, match="has the faults"):
        loopback.FakeTagger(PHOTONS).misbehave("clipping")
    with pytest.raises(ValueError, match="Name one of"):
        loopback.FakeTagger(PHOTONS).prepare("up")


def test_the_command_serves_at_the_address_it_prints_until_ctrl_c(tmp_path, capsys, monkeypatch):
    VOLTS.save(tmp_path / "bank.json")
    batches = []

    def use_and_interrupt(_):
        address = capsys.readouterr().out.strip()
        with closing(KeysightInfiniiVision("scope", address, shots=6, visalib="@py")) as scope:
            batches.append(scope.acquire())
        raise KeyboardInterrupt

    monkeypatch.setattr(command, "time", SimpleNamespace(sleep=use_and_interrupt))
    command.main(["infiniivision", str(tmp_path / "bank.json"), "--seed", "1"])

    assert [batch.values.shape for batch in batches] == [(6, 200)]


def test_a_snapshot_follows_what_was_prepared_and_a_new_bank():
    three = qr.qubit(qr.Gaussian([0, 1, 2], 5e-8), priors=[1, 1, 2])
    with loopback.FakeTagger(PHOTONS) as tagger, closing(SimulatedDigitizer("adc", VOLTS)) as adc:
        for device in (tagger, adc):
            device.excited_probability(0.2)
            device.prepare("1")
            assert device.excited_probability.snapshot(update=False)["value"] == 1
        adc.bank = three
        assert adc.excited_probability.snapshot(update=False)["value"] == pytest.approx(0.25)

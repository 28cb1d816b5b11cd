"""Dask arrays, and a scheduler with two worker processes on loopback."""

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import dask
import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
from distributed import Client

import qcodes_qreadout as qr
from qcodes_qreadout.cli import cluster, pieces
from qcodes_qreadout.files.options import Options

ADDRESS = "tcp://127.0.0.1:8786"


@pytest.mark.parametrize(
    "chunks", [-1, (7, -1), (-1, 9), (1, 25), ((0, 59, 0, 1), (0, 1, 49)), ((30, 0, 30), -1)]
)
@pytest.mark.parametrize("stop_error", [None, 0.05])
def test_any_chunks_give_the_result_of_one_array(bank, shots, chunks, stop_error):
    with dask.config.set({"array.chunk-size": "4kB"}):
        lazy = bank.decide(
            qr.Traces(da.from_array(shots, chunks), 1e-8, 2.0, -0.1), stop_error, check=False
        )

    assert all(variable.chunks for variable in lazy.data_vars.values())
    expected = bank.decide(qr.Traces(shots, 1e-8, 2.0, -0.1), stop_error, check=False)
    xr.testing.assert_identical(lazy.compute(), expected)


def test_nothing_is_read_until_asked_and_then_only_what_is_needed(bank, shots):
    reads = []

    def block(first):
        reads.append(first)
        return shots[first : first + 20]

    blocks = [da.from_delayed(dask.delayed(block)(k), (20, 50), float) for k in (0, 20, 40)]
    lazy = bank.decide(qr.Traces(da.concatenate(blocks), 1e-8))
    assert reads == []

    lazy.isel(shot=slice(45, 50)).compute()
    assert reads == [40]


def test_two_banks_on_one_array_do_not_share_results(bank, shots):
    other = qr.qubit(qr.Gaussian([0, 2], 5e-8))
    records = qr.Traces(da.from_array(shots, 20), 1e-8)
    results = dask.compute(bank.decide(records), other.decide(records, check=False))

    for each, result in zip((bank, other), results, strict=True):
        xr.testing.assert_identical(result, each.decide(qr.Traces(shots, 1e-8), check=False))


def test_no_shots_invalid_shots_and_bad_counts(bank, shots):
    shots[47, 0] = np.nan
    photons = qr.qubit(qr.Poisson([1e5, 4e5]))

    assert bank.decide(qr.Traces(da.zeros((0, 50), chunks=9), 1e-8)).compute().sizes["shot"] == 0
    with pytest.warns(UserWarning, match="from index 47"):
        assert bank.decide(qr.Traces(da.from_array(shots, 20), 1e-8)).valid.values.sum() == 59
    with pytest.raises(ValueError, match="whole numbers"):
        photons.decide(qr.Counts(da.from_array(shots, 20), 1e-6)).compute()


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.fixture(scope="module")
def running(tmp_path_factory, manual):
    """A client of a scheduler and two workers, started as the manual says but on a free port."""
    home = tmp_path_factory.mktemp("cluster")
    contact, (scheduler, worker, _) = home / "scheduler.json", manual.shell_lines("cluster.md")

    def start(line, *more):
        command = [sys.executable, "-m", *line.split(), *more]
        return subprocess.Popen(command, cwd=home, stderr=subprocess.DEVNULL)

    processes = [start(scheduler.replace("8786", "0"), "--scheduler-file", contact)]
    try:
        wait_for(lambda: contact.exists() and contact.read_text().rstrip().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        for _ in range(2):  # With no nanny, so that a killed worker stays dead.
            processes.append(start(worker.replace(ADDRESS, address), "--no-nanny", "--nthreads=1"))
        with Client(address, set_as_default=False) as client:
            client.wait_for_workers(2, timeout=180)
            yield client
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.usefixtures("folder")
def test_the_manual_s_command(running, manual, qreadout):
    manual.run_python("cluster.md")
    line = manual.shell_lines("cluster.md")[-1].replace(ADDRESS, running.scheduler.address)

    assert qreadout(line.removeprefix("qreadout "))[::2] == (0, "")
    assert np.bincount(xr.load_dataset("decisions.nc").file).tolist() == [2000] * 3


def test_workers_give_the_result_of_one_process(running, bank, shots):
    lazy = bank.decide(qr.Traces(da.from_array(shots, (7, 20)), 1e-8))

    xr.testing.assert_identical(
        lazy.compute(scheduler=running), bank.decide(qr.Traces(shots, 1e-8))
    )


@pytest.mark.usefixtures("folder")
def test_a_worker_s_warnings_and_errors_reach_the_user(running, qreadout):
    with h5py.File("holes.h5", "w") as file:
        file.create_dataset("u", (40, 10), float, chunks=(10, 10))[:20] = 1
    Path("cut.npy").write_bytes(Path("shots.npy").read_bytes()[:-8])
    flags = f"--dt 10ns --scheduler {running.scheduler.address}"

    assert "never written" in qreadout(f"decide bank.json holes.h5 {flags} -o d.nc")[2]
    code, _, err = qreadout(f"decide bank.json shots.npy cut.npy {flags} -o short.nc")
    assert (code, err.count("\n"), "truncated" in err) == (1, 1, True)
    assert not Path("short.nc").exists()


@pytest.mark.usefixtures("folder")
def test_the_result_survives_a_worker_that_is_killed_in_mid_run(
    running, qreadout, bank, monkeypatch
):
    values = np.random.default_rng(6).normal(0.5, 2, (9000, 2000)).astype(np.float32)
    np.save("large.npy", values)  # More than one piece, so that workers map it themselves.
    np.savetxt("small.csv", values[:5], delimiter=",")
    monkeypatch.setattr(pieces, "PIECE_BYTES", 1 << 20)
    gather, workers = cluster._gather, len(running.nthreads())

    def gather_and_kill(*arguments):
        for count, piece in enumerate(gather(*arguments)):
            if count == 5:
                busy = max(running.has_what().items(), key=lambda held: len(held[1]))[0]
                os.kill(running.run(os.getpid, workers=[busy])[busy], 9)
            yield piece

    monkeypatch.setattr(cluster, "_gather", gather_and_kill)
    line = "decide bank.json shots.npy large.npy small.csv --dt 10ns --no-check"

    assert qreadout(f"{line} -o far.nc --scheduler {running.scheduler.address}")[::2] == (0, "")
    assert qreadout(f"{line} -o here.nc")[0] == 0
    wait_for(lambda: len(running.nthreads()) == workers - 1)
    far = xr.load_dataset("far.nc")
    xr.testing.assert_identical(far, xr.load_dataset("here.nc"))
    assert np.array_equal(far.llr[60:-5], bank.llr(qr.Traces(values, 1e-8)))


@pytest.mark.usefixtures("folder")
@pytest.mark.parametrize("piece_bytes", [200, 40], ids=["two shots", "half a shot"])
def test_binned_time_tags_are_decided_in_pieces(monkeypatch, piece_bytes):
    photons = qr.qubit(qr.Poisson([1e4, 3e5]))
    tags = qr.TimeTags.from_shots([[1e-6, 2e-6, 7e-6], [], [3e-6], [4e-6, 5e-6]], 1e-5)
    Path("tags.txt").write_text("1e-6 2e-6 7e-6\nnan\n3e-6\n4e-6 5e-6\n")
    monkeypatch.setattr(pieces, "PIECE_BYTES", piece_bytes)
    job = pieces.Job(photons, Options(1e-6, duration=1e-5, kind="timetags"), None, False)

    here = [piece.decided for piece in pieces.decide_here(job, ["tags.txt"])]
    on_a_worker = cluster._Worker(job, "tags.txt")().decided

    for decided in (here, on_a_worker):
        llr = np.concatenate([part.decisions.llr for part in decided])
        np.testing.assert_allclose(llr, photons.llr(tags.binned(1e-6)), rtol=1e-12)


@pytest.mark.usefixtures("folder")
def test_a_scheduler_that_does_not_answer_gives_one_line(qreadout, monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        code, _, err = qreadout(f"decide bank.json shots.npy -o d.nc --scheduler {address}")

    assert (code, err.count("\n")) == (1, 1)
    assert "No Dask scheduler answers" in err

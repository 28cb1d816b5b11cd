"""The readable recursion against sums that share nothing with it, and as the kernels' stand-in."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import qcodes_qreadout as qr
from qcodes_qreadout.filtering import reference
from qcodes_qreadout.kernels import forward, pointwise, scalar
from qcodes_qreadout.kernels.preparing import mixing
from qcodes_qreadout.kernels.tracing import machine

RATES = np.array([[-0.2, 0.2], [0.5, -0.5]])
START = np.where(np.eye(2), 0, -np.inf)[:, np.newaxis]
DT = 0.1


def test_the_kernels_split_step_is_the_gaussian_reference():
    bank = qr.qubit(qr.Gaussian([0, 1.5], 0.3), t1=2, excitation_rate=0.2)
    traces = qr.simulate(bank["1"], 9, 7, DT, seed=1)
    sigma, dy = np.array([0, 1.5]) / 0.3**0.5, traces.values.T * DT / 0.3**0.5

    logs = reference.log_likelihood(
        START, (reference.gaussian_matrix(d, sigma, RATES, DT) for d in dy)
    )

    assert_allclose(bank.llr(traces, "split-step")[:, 1], logs[1] - logs[0], atol=1e-9)


def test_the_kernels_split_step_is_the_poisson_reference():
    bank = qr.qubit(qr.Poisson([2, 9]), t1=2, excitation_rate=0.2)
    counts, alpha = qr.simulate(bank["1"], 9, 7, DT, seed=1), np.array([0, 3.5])

    steps = (reference.poisson_matrix(dn, alpha, 2, RATES, DT) for dn in counts.values.T)
    logs = reference.log_likelihood(START, steps)

    assert_allclose(bank.llr(counts, "split-step")[:, 1], logs[1] - logs[0], atol=1e-9)


def test_without_jumps_the_reference_is_the_matched_filter():
    dy, sigma = np.random.default_rng(2).normal(size=(30, 4)), np.array([0, 2.0])

    logs = reference.log_likelihood(
        START, (reference.gaussian_matrix(d, sigma, 0 * RATES, DT) for d in dy)
    )

    assert_allclose(logs, [np.zeros(4), 2 * dy.sum(axis=0) - 30 * DT * 2], atol=1e-12)


NOISE = qr.NoiseModel(3, [0.4, 0.1], 0.2, 0.1j, [(-0.1, 1), (0.2j, 1)])
MIXED = qr.FrontEnd((10, 58), 0.21, 3, (1, 9))


@pytest.mark.parametrize(
    ("make", "dt"),
    [
        (lambda: qr.qubit(qr.Gaussian([0, 1, 2], 3), t1=40), 1),
        (lambda: qr.qubit(qr.Gaussian([0j, 1], 3, NOISE), t1=40, front_end=MIXED), 1),
        (lambda: qr.qubit(qr.Poisson([0, 1]), t1=40, front_end=qr.FrontEnd(decimate=7)), 1),
        (lambda: qr.qubit(qr.Poisson([0.2, 1]), t1=40), None),
    ],
    ids=["plain", "front end", "counts", "tags"],
)
def test_numpy_takes_over_with_a_warning_if_the_kernels_fail_to_compile(make, dt, monkeypatch):
    kind = (
        qr.TimeTags
        if dt is None
        else qr.Counts
        if hasattr(make()["0"].signal, "intensities")
        else qr.Traces
    )
    records = qr.Simulator(make(), kind, seed=3).draw(7, 60, dt)

    def results(bank):
        early, estimate = bank.decide(records, 0.05), bank.estimate(records, None if dt else 5)
        return bank.llr(records), early.llr, early.stop_time, estimate.signal

    expected = results(make())
    monkeypatch.setattr("llvmlite.binding.parse_assembly", None)
    monkeypatch.setattr(machine, "_failed", False)
    forward._kernel.cache_clear()
    mixing._kernel.cache_clear()
    pointwise._kernel.cache_clear()

    with pytest.warns(UserWarning, match="failed to compile"):
        found = results(make())

    for one, other in zip(found, expected, strict=True):
        assert_allclose(one, other, atol=1e-8)


def test_python_takes_over_with_a_warning_if_numba_fails(monkeypatch):
    monkeypatch.setattr("numba.njit", None)

    with pytest.warns(UserWarning, match="Numba failed to compile"):
        assert scalar.compiled(lambda x: 2 * x)(4) == 8

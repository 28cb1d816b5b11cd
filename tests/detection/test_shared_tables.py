"""Kernels read their tables through raw addresses, so threads must agree on one table."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from qcodes_qreadout.kernels.matrices.listed import ListedSteps, Spelt
from qcodes_qreadout.kernels.matrices.steps import Wiring
from qcodes_qreadout.kernels.tracing import wide


def test_two_threads_that_build_a_table_at_once_get_the_one_that_is_kept(monkeypatch):
    steps = ListedSteps(Wiring.direct(1, [(0, 0)]), np.zeros((1, 3, 1)))
    shots, both, from_logs = (
        Spelt.of(np.zeros((1, 2), np.int32)),
        threading.Barrier(2),
        wide.from_logs,
    )

    def together(logs):
        both.wait(30)
        return from_logs(logs)

    with monkeypatch.context() as patch, ThreadPoolExecutor(2) as pool:
        patch.setattr(wide, "from_logs", together)
        first, second = pool.map(lambda _: steps.arguments(shots, 0, "f8"), range(2))

    assert first == second == steps.arguments(shots, 0, "f8")

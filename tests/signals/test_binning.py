"""Sorting samples into bins, against `np.searchsorted`."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from qcodes_qreadout.kernels.preparing import binning
from qcodes_qreadout.kernels.tracing.machine import CannotCompileError

EDGES = {
    "one": [0.25],
    "even": np.linspace(-3, 4, 1023),
    "crowded": np.geomspace(1e-12, 1e6, 200),
    "tiny": [0, 5e-324, 1e-310],
    "huge": [-8e307, 0, 8e307],
}


def expected(signal, edges):
    return np.where(np.isfinite(signal), np.searchsorted(edges, signal, "right"), -1)


def refuse(*_):
    raise CannotCompileError


@pytest.mark.parametrize("compiles", [True, False])
@pytest.mark.parametrize("name", EDGES)
def test_samples_on_and_beside_edges_and_not_finite(name, compiles, monkeypatch):
    if not compiles:
        monkeypatch.setattr(binning, "_kernel", refuse)
    edges = np.array(EDGES[name], float)
    beside = [np.nextafter(edges, end) for end in (-np.inf, np.inf)]
    odd = [np.nan, np.inf, -np.inf, 1.7e308, -1.7e308, -0.0]
    row = np.concatenate([odd, edges, *beside, np.random.default_rng(1).normal(size=99), odd])
    values = np.array([row, row[::-1]])

    for some in (values, values[::-1, 1:], values[:, ::2], values[:, :3], values[:0]):
        assert_array_equal(binning.bins(some, 1, 0, tuple(edges.tolist())), expected(some, edges))


@pytest.mark.parametrize("kind", ["i2", "u2", "i8", "f4"])
@pytest.mark.parametrize("scale", [1e-3, -0.7])
def test_scaled_codes_that_land_on_edges_round_as_in_numpy(kind, scale):
    codes = np.arange(1001).astype(kind)[np.newaxis]
    signal = codes.astype(float) * scale - 0.3
    edges = np.sort(signal[0])

    found = binning.bins(codes, scale, -0.3, tuple(edges.tolist()))

    assert_array_equal(found, expected(signal, edges))

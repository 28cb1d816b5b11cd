"""The front end's kernel, against sums written out in NumPy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from qcodes_qreadout.kernels.preparing import mixing
from qcodes_qreadout.kernels.tracing.machine import CannotCompileError

CASES = [
    ("i2", True, 10),
    ("i2", False, 1),
    ("i2", True, 1),
    ("f4", True, 3),
    ("f4", False, 2),
    ("c8", True, 1),
    ("f8", True, 53),
    ("f8", False, 35),
    ("c8", True, 7),
    ("c16", True, 25),
]


def pushed(values, weights, bias, size, iq, cuts):
    state, sums = np.stack([bias, 0 * bias], axis=1), []
    for first, last in zip([0, *cuts], [*cuts, len(weights)], strict=True):
        part = values[:, first:last], 0.3, weights[first:last]
        sums.append(mixing.sum_blocks(*part, size, first % size, state, iq))
    return np.concatenate(sums, axis=1)


def scene(kind):
    rng = np.random.default_rng(1)
    numbers = rng.normal(size=(6, 331)) + 1j * rng.normal(size=(6, 331))
    weights, bias, values = numbers[0], numbers[0, :5], 1000 * numbers[1:]
    if kind[0] == "c":
        return values.astype(kind), weights, bias
    return values.real.astype(kind), weights, bias.real + 0j


def refuse(*_):
    raise CannotCompileError


@pytest.mark.parametrize("compiles", [True, False])
@pytest.mark.parametrize(("kind", "iq", "size"), CASES)
def test_sums_are_right_wherever_the_record_is_cut(kind, iq, size, compiles, monkeypatch):
    if not compiles:
        monkeypatch.setattr(mixing, "_kernel", refuse)
    values, weights, bias = scene(kind)
    terms = (0.3 * values.astype(complex) + bias[:, np.newaxis]) * weights
    expected = terms[:, : 331 // size * size].reshape(5, -1, size).sum(axis=2)

    for cuts in ([], [1, 2, 2, 3, 150], [size, 3 * size, 4 * size + 1, 330]):
        found = pushed(values, weights, bias, size, iq, cuts)
        assert_allclose(found, expected if iq else expected.real, rtol=0, atol=1e-10)


@pytest.mark.parametrize(
    ("kind", "iq", "size"), [("f4", True, 3), ("f8", False, 35), ("c8", True, 7)]
)
def test_a_nan_spoils_its_own_block_and_nothing_else(kind, iq, size):
    values, weights, bias = scene(kind)
    clean = pushed(values, weights, bias, size, iq, [])
    values[1, 2 * size] = values[2, 0] = values[3, -1] = np.nan

    found = pushed(values, weights, bias, size, iq, [])

    assert np.argwhere(found != clean).tolist() == [[1, 2], [2, 0]]
    assert_array_equal(pushed(values[4:], weights, bias[4:], size, iq, []), clean[4:])

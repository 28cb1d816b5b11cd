"""The forward recursion that every kind of record shares.

Each hypothesis has a vector with a wide number for each state, and each step multiplies it by a
matrix. A block of steps is first multiplied out in plain doubles, which is quick. That is done
only where a bound proves that no entry can leave their range; any other shot takes the block
one wide step at a time. Both ways are exact.
"""

from typing import NamedTuple

from qcodes_qreadout.kernels import wide
from qcodes_qreadout.kernels.compiling import helper, inlined, integer
from qcodes_qreadout.kernels.lanes import (
    LANES,
    Lanes,
    Pointer,
    doubles_at,
    fma,
    if_less,
    load,
    maximum,
    moved,
    splat,
    store,
)
from qcodes_qreadout.kernels.tiles import gather, scatter

BUDGET = 900.0
"""How many powers of two a block's entries may stray from 1."""


class Work(NamedTuple):
    """The scratch slots of eight shots."""

    vectors: int
    states: int
    mantissas: Pointer  # (vectors, states)
    exponents: Pointer  # (vectors, states)
    common: Pointer  # One slot: log2 of a factor that every vector shares.
    matrix: Pointer  # (2, states, states): mantissas, then exponents.
    spare: Pointer


class Steps(NamedTuple):
    """A block of step matrices. Entry `e` of step `k` is a weight times a transition."""

    weights: Pointer  # Slot `k * width + classes[e]`.
    width: int
    classes: Pointer
    transitions: Pointer  # The double `k * stride + e`, the same for all lanes.
    stride: int


def work_slots(vectors: int, states: int) -> int:
    """Return how many slots `lay_out` takes."""
    return 3 * vectors * states + 2 * states * states + 2 * states + vectors + 2


@inlined
def lay_out(address: int, vectors: int, states: int) -> Work:
    """Divide the slots from `address` on."""
    base, size = doubles_at(address), vectors * states * LANES
    matrix = moved(base, 2 * size + LANES)
    spare = moved(matrix, 2 * states * states * LANES)
    return Work(vectors, states, base, moved(base, size), moved(base, 2 * size), matrix, spare)


@helper
def resume(work: Work, state: Pointer, stride: int, rows: int) -> None:
    """Read rows that start with the log of each vector's entries, then of the common factor."""
    size = work.vectors * work.states
    gather(state, stride, rows, size + 1, work.spare)
    for i in range(size):
        mantissa, exponent = wide.from_log2(load(work.spare, i) * wide.LOG2E)
        store(work.mantissas, i, mantissa)
        store(work.exponents, i, exponent)
    store(work.common, 0, load(work.spare, size) * wide.LOG2E)


@helper
def suspend(work: Work, state: Pointer, stride: int, rows: int) -> None:
    """Write what `resume` reads. The largest entry's size moves into the common factor."""
    size, top = work.vectors * work.states, splat(wide.ZERO)
    for i in range(size):
        top = maximum(top, load(work.exponents, i))
    top = if_less(top, wide.ZERO / 2, 0.0, top)
    for i in range(size):
        store(work.spare, i, wide.to_log(load(work.mantissas, i), load(work.exponents, i) - top))
    store(work.spare, size, (load(work.common, 0) + top) * wide.LN2)
    scatter(work.spare, state, stride, rows, size + 1)


@helper
def report(work: Work, out: Pointer, stride: int, rows: int, width: int) -> None:
    """Write the log of each vector's sum, and then of the common factor.

    If `width` has room, each vector's entries follow, divided by their sum.
    """
    for vector in range(work.vectors):
        first = vector * work.states
        mantissa, exponent = load(work.mantissas, first), load(work.exponents, first)
        for i in range(first + 1, first + work.states):
            mantissa, exponent = wide.add(
                mantissa, exponent, load(work.mantissas, i), load(work.exponents, i)
            )
        store(work.spare, vector, wide.to_log(mantissa, exponent))
        if width > work.vectors + 1:
            for i in range(first, first + work.states):
                gap = load(work.exponents, i) - exponent
                share = load(work.mantissas, i) / mantissa * wide.power_of_two(gap)
                store(work.spare, work.vectors + 1 + i, if_less(gap, wide.ZERO / 2, 0.0, share))
    store(work.spare, work.vectors, load(work.common, 0) * wide.LN2)
    scatter(work.spare, out, stride, rows, width)


@helper
def _apply_matrix(work: Work, active: Lanes, common: Lanes) -> None:
    """Multiply each vector by the wide matrix and by 2**common, where `active` is negative."""
    states, entries = work.states, work.states * work.states
    for first in range(0, work.vectors * states, states):
        mantissas = moved(work.mantissas, first * LANES)
        exponents = moved(work.exponents, first * LANES)
        for j in range(states):
            m = load(mantissas, 0) * load(work.matrix, j)
            e = load(exponents, 0) + load(work.matrix, entries + j)
            for i in range(1, states):
                term = load(mantissas, i) * load(work.matrix, i * states + j)
                power = load(exponents, i) + load(work.matrix, entries + i * states + j)
                m, e = wide.add(m, e, term, power)
            m, e = wide.normalised(m, e)
            store(work.spare, j, if_less(active, 0.0, m, load(mantissas, j)))
            store(work.spare, states + j, if_less(active, 0.0, e, load(exponents, j)))
        for j in range(states):
            store(mantissas, j, load(work.spare, j))
            store(exponents, j, load(work.spare, states + j))
    store(work.common, 0, load(work.common, 0) + if_less(active, 0.0, common, 0.0))


@helper
def take_wide_step(work: Work, logs: Steps, k: int, active: Lanes) -> None:
    """Take step `k` where `active` is negative.

    Here the weights and transitions are logarithms to base 2, and a step's last slot holds its
    common factor.
    """
    entries, weights = work.states * work.states, moved(logs.weights, k * logs.width * LANES)
    top = splat(wide.ZERO)  # Taken out first, so that a wild sample cannot swamp the transitions.
    for entry in range(entries):
        top = maximum(top, load(weights, logs.classes[entry]))
    top = if_less(top, wide.ZERO / 2, 0.0, top)
    for entry in range(entries):
        weight = load(weights, logs.classes[entry]) - top
        mantissa, exponent = wide.from_log2(weight + logs.transitions[k * logs.stride + entry])
        store(work.matrix, entry, mantissa)
        store(work.matrix, entries + entry, exponent)
    _apply_matrix(work, active, load(weights, logs.width - 1) + top)


@inlined
def _entry(steps: Steps, k: int, entry: int) -> Lanes:
    weight = load(steps.weights, k * steps.width + steps.classes[entry])
    return weight * steps.transitions[k * steps.stride + entry]


@inlined
def _product_of_two(steps: Steps, count: int, out: Pointer) -> None:
    a, b, c, d = splat(1.0), splat(0.0), splat(0.0), splat(1.0)
    for k in range(count):
        p, q = _entry(steps, k, integer(0)), _entry(steps, k, integer(1))
        r, s = _entry(steps, k, integer(2)), _entry(steps, k, integer(3))
        a, b, c, d = fma(a, p, b * r), fma(a, q, b * s), fma(c, p, d * r), fma(c, q, d * s)
    for entry, value in enumerate((a, b, c, d)):
        store(out, entry, value)


Triple = tuple[Lanes, Lanes, Lanes]


@inlined
def _triple(steps: Steps, k: int, first: int) -> Triple:
    return _entry(steps, k, first), _entry(steps, k, first + 1), _entry(steps, k, first + 2)


@inlined
def _row_times(row: Triple, p: Triple, q: Triple, r: Triple) -> Triple:
    x, y, z = row
    return (
        fma(x, p[0], fma(y, q[0], z * r[0])),
        fma(x, p[1], fma(y, q[1], z * r[1])),
        fma(x, p[2], fma(y, q[2], z * r[2])),
    )


@inlined
def _product_of_three(steps: Steps, count: int, out: Pointer) -> None:
    one, zero = splat(1.0), splat(0.0)
    a, b, c = (one, zero, zero), (zero, one, zero), (zero, zero, one)
    for k in range(count):
        p, q = _triple(steps, k, integer(0)), _triple(steps, k, integer(3))
        r = _triple(steps, k, integer(6))
        a, b, c = _row_times(a, p, q, r), _row_times(b, p, q, r), _row_times(c, p, q, r)
    for entry, value in enumerate(a + b + c):
        store(out, entry, value)


@inlined
def _product_of_many(steps: Steps, count: int, work: Work) -> None:
    states, entries = work.states, work.states * work.states
    step = moved(work.matrix, entries * LANES)
    for entry in range(entries):
        store(work.matrix, entry, 0.0 if entry % (states + 1) else 1.0)
    for k in range(count):
        for entry in range(entries):
            store(step, entry, _entry(steps, k, entry))
        for first in range(0, entries, states):
            for j in range(states):
                total = splat(0.0)
                for i in range(states):
                    total = fma(load(work.matrix, first + i), load(step, i * states + j), total)
                store(work.spare, j, total)
            for j in range(states):
                store(work.matrix, first + j, load(work.spare, j))


@helper
def take_product(work: Work, active: Lanes, common: Lanes) -> None:
    """Apply the plain doubles in `work.matrix` and 2**common, where `active` is negative."""
    entries = work.states * work.states
    for entry in range(entries):
        mantissa, exponent = wide.normalised(load(work.matrix, entry), splat(0.0))
        store(work.matrix, entry, mantissa)
        store(work.matrix, entries + entry, exponent)
    _apply_matrix(work, active, common)


@helper
def multiply_out(work: Work, steps: Steps, count: int) -> None:
    """Write the product of `count` steps to `work.matrix`, in plain doubles."""
    if work.states == 2:
        _product_of_two(steps, count, work.matrix)
    elif work.states == 3:
        _product_of_three(steps, count, work.matrix)
    else:
        _product_of_many(steps, count, work)

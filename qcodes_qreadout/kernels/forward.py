"""The forward recursion, which every kind of signal shares.

Each hypothesis has a vector with a wide number for each hidden state, and each step multiplies it
by a matrix. A *quick* kernel takes a block of steps in plain numbers: it multiplies their matrices
out, or where that is more work, applies them to the vectors. It gives up on a shot if the numbers
may have left their range. Such shots go down a ladder of kernels, to the *careful* one, which takes
one wide step at a time. In double precision all are exact.
"""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout.kernels.matrices.steps import Reader, Steps, Wiring
from qcodes_qreadout.kernels.recursion import Plan, Recursion
from qcodes_qreadout.kernels.state import State
from qcodes_qreadout.kernels.stop_rule import Rule
from qcodes_qreadout.kernels.tracing.lanes import Lanes, Memory, any_lane, loop, when
from qcodes_qreadout.kernels.tracing.machine import Kernel

Ladder = tuple[tuple[Plan, int], ...]  # Kernels, each with the steps in one of its blocks.

_BLOCKS = 128, 64, 32, 16, 8, 4  # Steps in a block. Longer ones would gain little.
_ROOM = {"f4": 52, "f8": 400}  # How far a log may move within a block, less a margin for chance.
_LEAST_SINGLE_BLOCK = 16  # With fewer steps, double precision is as quick.
_MOST_PRODUCTS, _MOST_VECTOR_PRODUCTS = 2000, 600  # In one step. More take too long to compile.


def advance(
    state: State, node: int, steps: Steps, shots: Any, plan: Plan, rule: Rule | None = None
) -> None:
    """Take the next steps of some shots. The plan's precision is tried first."""
    kind = plan.kind if plan.kind == "f8" or steps.suits_single(shots) else "f8"
    plan = plan._replace(kind=kind, outcomes=rule.outcomes if rule else ())
    ladder = _ladder(steps.wiring, state.vectors, steps.suits_vectors, plan, steps.contrast)
    _climb(state, node, steps, shots, node, ladder, rule.numbers if rule else None)


def scan(state: State, node: int, steps: Steps, shots: Any, out: Floats) -> None:
    """Take the next steps, and write the node's report after each into `out`.

    It has shape (steps, rows, shots and spare), with the columns of `state.rows`. If it has rows
    beyond those of `state.report`, they get each vector over its sum.
    """
    assert out.flags.c_contiguous
    assert out.shape[2] == state.rows.shape[2]
    ladder = _ladder(
        steps.wiring, state.vectors, steps.suits_vectors, Plan(report=out.shape[1]), steps.contrast
    )
    _climb(state, node, steps, shots, node, ladder, out)


@functools.lru_cache(maxsize=256)
def _ladder(
    wiring: Wiring, vectors: int, suits_vectors: bool, plan: Plan, contrast: float
) -> Ladder:
    """Return the kernels to try. The quick ones use the method with the least work, if any."""
    filled = np.zeros((wiring.states,) * 2, int)
    filled[*zip(*wiring.entries(), strict=True)] = 1
    products, direct = filled @ filled, vectors * filled.sum()
    keeps_its_zeros = filled.diagonal().all() and ((products > 0) == filled).all()
    work = {"careful": 5 * direct}  # In plain multiplications for one step, as timed.
    if keeps_its_zeros and products.sum() <= _MOST_PRODUCTS and not plan.report:
        work["matrix"] = products.sum() - 1
    if suits_vectors and direct <= _MOST_VECTOR_PRODUCTS and not plan.outcomes:
        work["vectors"] = 1.5 * direct
    quick = plan._replace(method=min(work, key=work.__getitem__))
    double = quick._replace(kind="f8", alone=False)
    careful = (double._replace(method="careful"), _BLOCKS[0])
    if quick.method == "careful":
        return (careful,)
    # About how far a step moves the log of an entry, noise included.
    growth = contrast + 0.6 * math.sqrt(contrast)
    longest = {
        kind: next((block for block in _BLOCKS if block * growth < room), 0)
        for kind, room in _ROOM.items()
    }
    ladder = [(double, block) for block in (longest["f8"], longest["f8"] // 8) if block in _BLOCKS]
    if plan.kind == "f4" and longest["f4"] >= _LEAST_SINGLE_BLOCK:
        ladder.insert(0, (quick, longest["f4"]))
    return (*ladder, careful)


def _climb(
    state: State, place: int, steps: Steps, shots: Any, node: int, ladder: Ladder,
    extra: Floats | None,
) -> None:  # fmt: skip
    """Run the first kernel, and hand the shots that it gives up on to the others.

    The shots are at index `place` of the state's nodes, and are filtered for the model's `node`.
    `extra` is a rule's numbers, or the room for reports, shape (steps, rows, shots and spare).
    """
    if not _run(state, place, steps, shots, node, *ladder[0], extra):
        return
    left = np.flatnonzero(state.gave_up[place])
    if len(left) == state.shots:
        _climb(state, place, steps, shots, node, ladder[1:], extra)
    elif len(left):
        rest, own = state.pick(left, slice(place, place + 1)), extra
        if extra is not None and ladder[0][0].report:
            own = np.empty((*extra.shape[:2], rest.rows.shape[2]))
        _climb(rest, 0, steps, steps.pick(shots, left), node, ladder[1:], own)
        state.rows[place][:, left] = rest.rows[0, :, : len(left)]
        if extra is not None and own is not None and own is not extra:
            extra[..., left] = own[..., : len(left)]


def _run(
    state: State, place: int, steps: Steps, shots: Any, node: int,
    plan: Plan, block: int, extra: Floats | None,
) -> int:  # fmt: skip
    """Return whether the kernel gave up on any shot."""
    key = plan, state.vectors, getattr(shots, "kind", None)
    kernel = steps.kernels.get(key)
    if kernel is None:
        shape = steps.wiring, steps.signature, *steps.reader(shots)
        kernel = steps.kernels[key] = _kernel(plan, state.vectors, steps.past, *shape)
    nodes, rows, _ = state.rows.strides
    own = steps.arguments(shots, node, plan.kind)
    more = (0, 0) if extra is None else (extra.ctypes.data, len(extra) * bool(plan.report))
    return kernel(state.address + place * nodes, rows, state.shots, block, *more, *own)


@functools.lru_cache(maxsize=256)
def _kernel(
    plan: Plan, vectors: int, past: int, wiring: Wiring, signature: str,
    reader: Callable[..., Reader], shape: tuple[Hashable, ...],
) -> Kernel:  # fmt: skip
    """Return the kernel. `count` is the number of steps to report on, if there are reports."""

    def write(
        address: Lanes, stride: Lanes, shots: Lanes, block: Lanes, extra: Lanes, count: Lanes,
        *own: Lanes,
    ) -> Lanes:  # fmt: skip
        source, gave_up = reader(*shape, plan.kind, plan.lanes, None, *own), Memory.local(1, "i8")
        recursion = Recursion(plan, wiring, vectors, past, source, Memory(extra, "f8"))
        block, gave_up[0] = np.minimum(block, source.longest), 0
        for shot in loop(0, shots, plan.lanes):
            saved = Memory(address + 8 * shot, "f8", plan.lanes, stride)
            length = np.maximum(source.start(shots, shot, recursion.resume(saved)), count)
            for first in loop(0, length, block):
                size = np.minimum(block, length - first)
                with when(any_lane(recursion.going())):
                    source.load(first, size)
                    out = Memory(extra + 8 * shot, "f8", plan.lanes, stride)
                    out = out.shifted(first * plan.report)
                    if plan.method == "matrix":
                        recursion.take_matrix(first, size)
                    elif plan.method == "vectors":
                        recursion.take_vectors(size, out)
                    else:
                        for k in loop(0, size):
                            recursion.take_step(first, k)
                            if plan.report:
                                chances = plan.report > 1 + vectors
                                recursion.report(out.shifted(k * plan.report), chances)
                    for n, number in enumerate(source.carry(size)):
                        recursion.past[n] = number
            recursion.suspend(saved)
            gave_up[0] = np.where(any_lane(recursion.gave_up[0] > 0), 1, gave_up[0])
        return gave_up[0]

    return Kernel(write, "qqqqqq" + signature)

"""Exact derivatives of the log-likelihood, from a forward and a backward pass.

The two passes give the chance that a shot took each branch at each step. The derivative of its
log-likelihood is the mean, under those chances, of the derivative of each branch's log weight.
"""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import numpy as np

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout.kernels.matrices.steps import Reader, Steps, Wiring
from qcodes_qreadout.kernels.tracing import wide
from qcodes_qreadout.kernels.tracing.lanes import Lanes, Memory, loop
from qcodes_qreadout.kernels.tracing.machine import Kernel
from qcodes_qreadout.kernels.tracing.wide import Wide, Wides


def slopes(
    steps: Steps, shots: Any, node: int, start: Floats, length: int, columns: int
) -> tuple[Floats, Floats]:
    """Return the derivatives of whole shots' log-likelihoods.

    Args:
        steps: The model.
        shots: What it reads. Every shot has `length` steps.
        node: Which of the model's nodes.
        start: Shape (states, shots): the log of each hidden state's chance before the first step.
        length: See `shots`.
        columns: How many numbers the model has for each step; see its reader's `slopes`.

    Returns:
        The derivatives by those numbers, shape (columns, steps, shots), and by `start`.
    """
    states, count = start.shape
    padded = -(-count // 8) * 8
    first = np.ones((states, 2, padded))
    first[..., :count] = wide.from_logs(start).transpose(0, 2, 1)
    out = np.empty((columns, length, padded))
    scratch = np.empty(8 * (2 * states * (length + 1) + steps.past + 2 * length))
    kernel = _kernel(steps.wiring, steps.signature, *steps.reader(shots))
    addresses = (array.ctypes.data for array in (first, out, scratch))
    kernel(*addresses, 8 * padded, count, length, *steps.arguments(shots, node, "f8"))
    return out[..., :count], first[:, 0, :count]


@functools.lru_cache(maxsize=256)
def _kernel(
    wiring: Wiring, signature: str, reader: Callable[..., Reader], shape: tuple[Hashable, ...]
) -> Kernel:
    states, branches = wiring
    singly, every = [[b] for b in range(len(branches))], list(enumerate(branches))
    into = [[(i, b) for b, (i, j, _) in every if j == state] for state in range(states)]
    out_of = [[(j, b) for b, (i, j, _) in every if i == state] for state in range(states)]

    def write(
        first: Lanes,
        out: Lanes,
        scratch: Lanes,
        stride: Lanes,
        shots: Lanes,
        length: Lanes,
        *own: Lanes,
    ) -> None:
        # The chance of each state with the samples so far, and that of the rest given the state.
        earlier, later = Wides(Memory(scratch, "f8", 8)), Wides.local(states)
        spare = Wides.local(states)
        source = reader(*shape, "f8", 8, earlier.shifted((length + 1) * states).memory, *own)
        weights = Wides.local(len(branches))
        for shot in loop(0, shots, 8):
            start = Wides(Memory(first + 8 * shot, "f8", 8, stride))
            source.start(shots, shot, None)
            source.load(0, length)
            for state in range(states):
                earlier[state], later[state] = start[state], Wide(1.0, 0.0)
            for k in loop(0, length):
                source.wide(k, singly, weights)
                wide.sum_products(into, earlier.shifted(k * states), weights, spare)
                for state in range(states):
                    earlier[(k + 1) * states + state] = spare[state].normalised()
            total = Wide.sum([earlier[length * states + state] for state in range(states)])
            inverse = Wide(1 / total.mantissa, -total.exponent)

            def share(number: Wide, inverse: Wide = inverse) -> Lanes:
                mantissa, exponent = number.times(inverse)
                return mantissa * wide.power_of_two(np.minimum(exponent, 64.0))

            for done in loop(0, length):
                k = length - 1 - done
                source.wide(k, singly, weights)
                here = earlier.shifted(k * states)
                chances = [
                    share(here[i].times(weights[b]).times(later[j])) for b, (i, j, _) in every
                ]
                results = Memory(out + 8 * shot + k * stride, "f8", 8, stride * length)
                for column, slope in enumerate(source.slopes(chances)):
                    results[column] = slope
                wide.sum_products(out_of, later, weights, spare)
                for state in range(states):
                    later[state] = spare[state].normalised()
            for state in range(states):
                start.memory[2 * state] = share(earlier[state].times(later[state]))

    return Kernel(write, "qqqqqq" + signature)

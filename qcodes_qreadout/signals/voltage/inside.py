"""A jump inside a sample, which then reads a mean of two levels.

A step leads from one edge of a sample to the other. The share of the sample that is spent at the
second level takes a few evenly spaced values, and each stands for its neighbourhood.
"""

from collections.abc import Hashable

import numpy as np

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout.kernels.matrices.steps import Branch
from qcodes_qreadout.signals.base import Jumps
from qcodes_qreadout.signals.gaussian.density import Mixture, States
from qcodes_qreadout.signals.gaussian.noise import whitened

_TINY = 1e-300  # Keeps the log of a chance finite where a rate is zero.


def mixture(states: States, jumps: Jumps, slices: int) -> Mixture:
    """Return branches for no jump, for one, and for two that return to the first level."""
    span, allowed = states.span, set(jumps.allowed())
    look = [states.looks.index(own) for own in states.looks]  # The first state that looks alike.
    rates = np.moveaxis(jumps.generators(span.edges), 0, 2) * span.dt  # (from, to, times)
    whole = np.exp(np.moveaxis(jumps.log_transitions(span.edges, span.dt), 0, 2))
    shares = (np.arange(slices)[:, np.newaxis] + 0.5) / slices  # Spent at the second level.

    def between(one: int, other: int, weights: Floats) -> dict[Hashable, Floats]:
        """Key the weight of each share of `other` by its density: (look, look, slice)."""
        ordered = weights if look[one] < look[other] else weights[::-1]
        return {(*sorted((look[one], look[other])), n): own for n, own in enumerate(ordered)}

    found: dict[Hashable, int] = {(own, own, 0): n for n, own in enumerate(dict.fromkeys(look))}
    branches, chances = [], []
    for i, j in states.pairs:
        # The ways from i to j get rough weights, which are then scaled to its exact chance.
        leaving, ways = (rates[i, i] + rates[j, j]) / 2, dict[Hashable, Floats]()
        if look[i] != look[j]:
            ways = between(i, j, np.exp(rates[i, i] * (1 - shares) + rates[j, j] * shares))
        else:
            for k in range(len(look)):  # A trip to another level and back.
                if look[k] != look[i] and {(i, k), (k, j)} <= allowed:
                    waits = np.exp(leaving * (1 - shares) + rates[k, k] * shares)
                    trips = rates[i, k] * rates[k, j] * (1 - shares) * waits / slices
                    ways |= {n: w + ways.get(n, 0) for n, w in between(i, k, trips).items()}
            rest = np.maximum(whole[i, i] - sum(ways.values()), np.exp(leaving))
            ways[look[i], look[i], 0] = rest if i == j else rates[i, j] * np.exp(leaving)
        weights = np.array(list(ways.values())) + _TINY
        chances += list(weights / weights.sum(axis=0) * whole[i, j] + _TINY)
        branches += [Branch(i, j, found.setdefault(name, len(found))) for name in ways]

    first, second, slot = np.array(list(found)).T
    share, levels = shares[slot], whitened(states.levels, states.noise, span.first)
    steps = levels[:, second] - levels[:, first]
    # A share that is spread evenly over its slice adds this variance to each quadrature.
    blur = (np.abs(steps) ** 2).mean(axis=0) / (12 * slices**2 * (1 + span.iq))
    variances = states.variances[first] * (1 - share) + states.variances[second] * share + blur
    return Mixture(
        states._replace(centred=False), branches, np.log(chances),
        levels[:, first] + share * steps, variances,
    )  # fmt: skip

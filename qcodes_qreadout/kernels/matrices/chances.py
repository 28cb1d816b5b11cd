"""The branches' chances, scaled so that a step in plain numbers takes few multiplications."""

import functools

import numpy as np

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout.kernels.matrices.steps import Wiring
from qcodes_qreadout.kernels.tracing import wide

_FAIR_CHANCE = 0.01  # Dividing by a smaller one would use up too much of the numbers' range.


@functools.lru_cache(maxsize=256)
def column_densities(wiring: Wiring) -> list[int | None]:
    """Return the density of all branches into each state, or None where they have several."""
    found = [{b.density for b in wiring.branches if b.target == j} for j in range(wiring.states)]
    return [own.pop() if len(own) == 1 else None for own in found]


@functools.lru_cache(maxsize=256)
def _leaves_and_stays(wiring: Wiring) -> tuple[Floats, Floats]:
    """Return ones for the state that each branch starts in, and stays in: (branches, states)."""
    leaves, enters = np.eye(wiring.states)[np.array(wiring.branches).T[:2]]
    return leaves, leaves * enters


def steady_states(wiring: Wiring, log_chances: Floats) -> tuple[bool, ...]:
    """Return which states always have a fair chance to last through a step."""
    least = (np.exp(log_chances) @ _leaves_and_stays(wiring)[1]).min(axis=(0, 1))
    return tuple(bool(chance > _FAIR_CHANCE) for chance in least)


def plain_chances(wiring: Wiring, steady: tuple[bool, ...], log_chances: Floats) -> Floats:
    """Return chances over those of staying, which turns many factors of a step into ones.

    A steady state's *unit* is its chance to stay, if it is the first state or all branches into it
    have one density. Others take the first's, or 1. The last axis holds the log of the first unit;
    that of the largest sum of a state's chances over it; each unit over it; and each branch's
    chance over its target's unit.
    """
    densities, (leaves, stays) = column_densities(wiring), _leaves_and_stays(wiring)
    chances = np.exp(log_chances) * (log_chances > wide.FLOOR["f8"] * wide.LN2)
    units = chances @ stays
    first = units[..., :1] if steady[0] else np.ones_like(units[..., :1])
    units = np.where(np.array([d is not None for d in densities]) & steady, units, first)
    growth = (chances @ leaves).max(axis=-1, keepdims=True, initial=1) / first
    targets = [branch.target for branch in wiring.branches]
    parts = np.log(first), np.log(growth), units / first, chances / units[..., targets]
    return np.concatenate(parts, axis=-1)

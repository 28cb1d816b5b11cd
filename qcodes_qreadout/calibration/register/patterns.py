"""The states that were prepared, and whether they tell the qubits apart."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats, Mask
from qcodes_qreadout._util.interval import Interval
from qcodes_qreadout.detection.register.model import Model, Scored
from qcodes_qreadout.detection.register.register import listed

LEAST_SHOTS = 20
"""Of each state of each qubit."""

_CURE = "Prepare each qubit at random, or all in 0 and then one at a time in 1."


class Learnt(NamedTuple):
    """What a calibration found, for tones and for sites alike."""

    model: Model
    scored: Scored  # Of the calibration's shots.
    errors: list[Interval]
    doubts: list[str]


def checked_prepared(prepared: Any, shots: int) -> Mask:
    """Return the prepared states, shape (shots, qubits)."""
    if getattr(prepared, "dims", ()) == ("qubit", "shot"):
        prepared = prepared.T
    try:
        states = np.asarray(prepared)
    except ValueError:
        states = np.array(None)
    if states.ndim != 2 or len(states) != shots or not states.size:
        raise ValueError(
            f"prepared must have a row for each of the {shots} shots and a column for each qubit,"
            f" got the shape {states.shape}."
        )
    if states.dtype.kind not in "biuf" or not np.isin(states, (0, 1)).all():
        odd = states[~np.isin(states, (0, 1))].tolist() or [states.dtype]
        raise ValueError(
            f"prepared must hold only 0 and 1, got {odd[0]!r:.40}. Leave out shots whose states"
            " are not known."
        )
    return np.asarray(states == 1)


def check_patterns(states: Mask, names: Sequence[str]) -> None:
    """Raise unless each qubit is seen in both states, and apart from each other qubit."""
    shots, ones = len(states), states.sum(axis=0)
    for name, count in zip(names, ones.tolist(), strict=True):
        if min(count, shots - count) < LEAST_SHOTS:
            raise ValueError(
                f"Too few shots: {name} is prepared in 0 in {shots - count} valid ones, and in 1 in"
                f" {count}. Give at least {LEAST_SHOTS} of each, and thousands for"
                " a precise register."
            )
    if pair := twins(states):
        raise ValueError(
            f"The prepared patterns cannot tell {names[pair[0]]} from {names[pair[1]]}: their"
            f" states are the same, or opposite, in all shots or nearly all. {_CURE}"
        )


def about_wild(wild: Mask) -> list[str]:
    """Return a doubt about shots that were left out for their size."""
    return [f"{wild.sum()} shots lie far from all others, and were left out."] if wild.any() else []


def twins(states: Mask, share: float = 0) -> tuple[int, int] | None:
    """Return two qubits whose states are the same, or opposite, in all but a few shots."""
    signs = np.where(states, np.float32(1), np.float32(-1))
    apart = (len(states) - np.abs(signs.T @ signs)) / 2
    pairs = np.argwhere(np.triu(apart < max(LEAST_SHOTS / 2, share * len(states)), 1))
    return (int(pairs[0, 0]), int(pairs[0, 1])) if len(pairs) else None


def inverse_scatter(scatter: Floats, names: Sequence[str]) -> Floats:
    """Invert the states' sums of centred products, or raise if the patterns leave that open."""
    sizes, directions = np.linalg.eigh(scatter)
    if sizes[0] < 0.5:  # Even one shot that tells them apart adds about 1.
        weights = np.abs(directions[:, 0])
        tied = [name for name, w in zip(names, weights, strict=True) if w > 0.1 * weights.max()]
        raise ValueError(
            f"The prepared patterns cannot tell {listed(tied)} apart: the state of one follows"
            f" from the others'. {_CURE}"
        )
    return np.asarray(directions / sizes @ directions.T)


def regression(states: Array, names: Sequence[str]) -> Floats:
    """Return the matrix, shape (qubits, shots), that gives each state's effect on any signal."""
    centred = states - states.mean(axis=0)
    return np.asarray(inverse_scatter(centred.T @ centred, names) @ centred.T)

"""What a signal tells the filter of time tags: how fast photons arrive in each state."""

from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout._util.curve import Quantity
from qcodes_qreadout.kernels.exponential import log_expm, log_sum
from qcodes_qreadout.signals.laws import Hidden


class Arrivals(NamedTuple):
    """A model of time tags."""

    hidden: Hidden
    intensities: list[tuple[Quantity, ...]]  # For each node, each state's in 1/s.
    dead_time: float = 0.0  # In s.
    switching: tuple[tuple[float, ...], ...] = ((0.0,),)
    """The rates in 1/s among the values of a nuisance. Each has its own copy of the states."""


def log_dead_credit(dark: Floats, dead_time: float) -> Floats:
    """Return the log of the factor on a photon's weight that allows for its dead time.

    No photon can be missed in that time, so the factor takes back the chance of seeing none.
    `dark` is the rates' matrix less the intensities, shape (..., states, states), in 1/s.
    """
    return -log_sum(log_expm(dark * dead_time), -1) if dead_time else np.zeros(dark.shape[:-1])

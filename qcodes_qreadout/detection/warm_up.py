"""Compilation done ahead of a timed acquisition."""

import itertools

import numpy as np

from qcodes_qreadout.detection.presets import qubit
from qcodes_qreadout.records import Counts, Records, TimeTags, Traces
from qcodes_qreadout.records.front_end import FrontEnd
from qcodes_qreadout.signals.base import Signal
from qcodes_qreadout.signals.kinds import plain_family


def warm_up() -> None:
    """Compile the kernels of a plain qubit's bank, for every kind of record.

    A bank of another structure compiles its own when it first decides, in a fraction of a second.
    """
    voltages, photons = (plain_family(photons).placeholder for photons in (False, True))
    cases: list[tuple[Signal, Records]] = [
        *((voltages([0, 1]), Traces(np.zeros((2, 4), t), 1)) for t in ("f8", "f4", "i2")),
        *((voltages([0, 1j]), Traces(np.zeros((2, 4), t), 1)) for t in ("c16", "c8")),
        (photons([1, 2]), Counts(np.ones((2, 4), int), 1)),
        (photons([1, 2]), TimeTags.from_shots([[0.5], []], 4)),
    ]
    for (signal, records), up, size in itertools.product(cases, (0, 0.01), (1, 2)):
        for stop_error in (None, 1e-3):
            bank = qubit(signal, 10, up, front_end=FrontEnd(decimate=size))
            bank.decide(records, stop_error, check=False)

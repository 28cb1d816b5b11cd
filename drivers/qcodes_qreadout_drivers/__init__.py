"""Simulated, replayed and real sources of records for `qcodes_qreadout`."""

from qcodes_qreadout_drivers.parameter_source import ParameterSource
from qcodes_qreadout_drivers.replay import ReplaySource
from qcodes_qreadout_drivers.simulated import (
    SimulatedDigitizer,
    SimulatedPhotonCounter,
    SimulatedTimeTagger,
)

__all__ = [
    "ParameterSource",
    "ReplaySource",
    "SimulatedDigitizer",
    "SimulatedPhotonCounter",
    "SimulatedTimeTagger",
]

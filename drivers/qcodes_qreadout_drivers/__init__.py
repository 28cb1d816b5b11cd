"""Simulated, replayed and real sources of records for `qcodes_qreadout`."""

from qcodes_qreadout_drivers.alazar import AlazarSource
from qcodes_qreadout_drivers.keysight_53230a import Keysight53230A
from qcodes_qreadout_drivers.keysight_infiniivision import KeysightInfiniiVision
from qcodes_qreadout_drivers.parameter_source import ParameterSource
from qcodes_qreadout_drivers.replay import ReplaySource
from qcodes_qreadout_drivers.simulated import (
    SimulatedDigitizer,
    SimulatedPhotonCounter,
    SimulatedTimeTagger,
)
from qcodes_qreadout_drivers.stanford_sr400 import StanfordSR400
from qcodes_qreadout_drivers.swabian import SwabianTimeTagger
from qcodes_qreadout_drivers.tektronix_fastframe import TektronixFastFrame

__all__ = [
    "AlazarSource",
    "Keysight53230A",
    "KeysightInfiniiVision",
    "ParameterSource",
    "ReplaySource",
    "SimulatedDigitizer",
    "SimulatedPhotonCounter",
    "SimulatedTimeTagger",
    "StanfordSR400",
    "SwabianTimeTagger",
    "TektronixFastFrame",
]

"""Optimal single-shot qubit readout for QCoDeS."""

from qcodes_qreadout._version import __version__
from qcodes_qreadout.detection.bank import Bank
from qcodes_qreadout.detection.front_end import FrontEnd
from qcodes_qreadout.detection.interval import Interval
from qcodes_qreadout.detection.presets import elzerman, qubit
from qcodes_qreadout.detection.threads import set_threads
from qcodes_qreadout.model import Curve, Gaussian, Hypothesis, NoiseModel, Poisson, simulate
from qcodes_qreadout.records import Counts, TimeTags, Traces

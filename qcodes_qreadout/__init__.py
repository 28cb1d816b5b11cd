"""Optimal single-shot qubit readout for QCoDeS. Only what `__all__` lists is public."""

import importlib
from typing import TYPE_CHECKING

from qcodes_qreadout import _old_paths as _old_paths
from qcodes_qreadout._util.curve import Curve
from qcodes_qreadout._util.interval import Interval
from qcodes_qreadout._util.threads import set_threads
from qcodes_qreadout._util.warnings import MismatchWarning
from qcodes_qreadout._version import __version__
from qcodes_qreadout.detection.bank import Bank
from qcodes_qreadout.detection.grid import ParameterGrid
from qcodes_qreadout.detection.prediction.errors import matched_filter_error, predict_error
from qcodes_qreadout.detection.prediction.simulator import Simulator
from qcodes_qreadout.detection.presets import elzerman, qubit
from qcodes_qreadout.detection.register.register import Register
from qcodes_qreadout.detection.warm_up import warm_up
from qcodes_qreadout.model import Hypothesis, simulate
from qcodes_qreadout.records import Counts, Frames, Records, TimeTags, Traces
from qcodes_qreadout.records.front_end import FrontEnd
from qcodes_qreadout.signals.gaussian.noise import NoiseModel
from qcodes_qreadout.signals.gaussian.signal import Gaussian
from qcodes_qreadout.signals.poisson.signal import Poisson

__all__ = [
    "Bank",
    "BlueskyDetector",
    "Calibration",
    "Counts",
    "Curve",
    "Frames",
    "FrontEnd",
    "Gaussian",
    "Hypothesis",
    "Interval",
    "MismatchWarning",
    "NoiseModel",
    "OptimalReadout",
    "ParameterGrid",
    "Poisson",
    "RecordSource",
    "Records",
    "Register",
    "RegisterReadout",
    "Simulator",
    "TimeTags",
    "Traces",
    "__version__",
    "bank_from_run",
    "calibrate",
    "calibrate_register",
    "elzerman",
    "evaluate",
    "export_weights",
    "fit",
    "fixed_point",
    "matched_filter_error",
    "plot_shot",
    "predict_error",
    "qubit",
    "read",
    "set_threads",
    "simulate",
    "together",
    "warm_up",
]

# These load on first use, because they bring in QCoDeS, matplotlib or much of SciPy.
_MODULE_OF = {
    "BlueskyDetector": "instrument.bluesky",
    "Calibration": "calibration.report",
    "OptimalReadout": "instrument.readout",
    "RecordSource": "instrument.source",
    "RegisterReadout": "instrument.register_readout",
    "bank_from_run": "files.formats.runs",
    "calibrate": "calibration.api",
    "calibrate_register": "calibration.register.api",
    "evaluate": "calibration.comparing.evaluation",
    "export_weights": "export.weights",
    "fit": "calibration.api",
    "fixed_point": "export.fixed.api",
    "plot_shot": "plots.shot",
    "read": "files.reading",
    "together": "instrument.outputs.together",
}

if TYPE_CHECKING:
    from qcodes_qreadout.calibration.api import calibrate, fit
    from qcodes_qreadout.calibration.comparing.evaluation import evaluate
    from qcodes_qreadout.calibration.register.api import calibrate_register
    from qcodes_qreadout.calibration.report import Calibration
    from qcodes_qreadout.export.fixed.api import fixed_point
    from qcodes_qreadout.export.weights import export_weights
    from qcodes_qreadout.files.formats.runs import bank_from_run
    from qcodes_qreadout.files.reading import read
    from qcodes_qreadout.instrument.bluesky import BlueskyDetector
    from qcodes_qreadout.instrument.outputs.together import together
    from qcodes_qreadout.instrument.readout import OptimalReadout
    from qcodes_qreadout.instrument.register_readout import RegisterReadout
    from qcodes_qreadout.instrument.source import RecordSource
    from qcodes_qreadout.plots.shot import plot_shot
else:

    def __getattr__(name: str) -> object:
        if name not in _MODULE_OF:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        module = importlib.import_module(f"{__name__}.{_MODULE_OF[name]}")
        return globals().setdefault(name, getattr(module, name))

    def __dir__() -> list[str]:
        return __all__

"""Modules that have moved. Pickles name them, so each stays as an alias of its new home."""

import importlib
import sys
from functools import partial
from types import ModuleType

_MOVED = {
    "calibration.evaluation": "calibration.comparing.evaluation",
    "calibration.form": "calibration.released",
    "calibration.intake": "calibration.data.shots",
    "calibration.integrator": "export.linear",
    "calibration.scoring": "calibration.released",
    "detection.front_end": "records.front_end",
    "detection.interval": "_util.interval",
    "files.hdf5": "files.formats.hdf5",
    "files.netcdf3": "files.formats.netcdf3",
    "files.numpy_files": "files.formats.numpy_files",
    "files.packing": "files.formats.packing",
    "model.curve": "_util.curve",
    "model.noise": "signals.gaussian.noise",
    "model.signals": "",
}


def _look_up(home: str, name: str) -> object:
    if name.startswith("__"):  # Tools that walk through all modules must not import anything.
        raise AttributeError(name)
    return getattr(importlib.import_module(f".{home}", "qcodes_qreadout"), name)


for _old, _new in _MOVED.items():
    _alias = sys.modules[f"qcodes_qreadout.{_old}"] = ModuleType(f"qcodes_qreadout.{_old}")
    vars(_alias)["__getattr__"] = partial(_look_up, _new)

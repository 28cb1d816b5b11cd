"""Replay a continuous recording through a station, and store the decisions in a dataset."""

import argparse

from qcodes.dataset import do0d, initialise_or_create_database_at, load_or_create_experiment
from qcodes.station import Station

import qcodes_qreadout as qr
from qcodes_qreadout_drivers import ReplaySource

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path", help="a file that qcodes_qreadout.read opens")
parser.add_argument("--samples", type=int, default=1024, help="samples in a shot")
parser.add_argument("--dt", type=float, help="sample time in s, if the file does not have it")
arguments = parser.parse_args()

records = qr.read(arguments.path, arguments.dt, samples=arguments.samples)
calibration = qr.fit(records)
print(calibration)

recording = ReplaySource("recording", records)
readout = qr.OptimalReadout("readout", recording, calibration.bank)
station = Station(recording, readout)
initialise_or_create_database_at("replay.db")
load_or_create_experiment("replay", "recording")
run, _, _ = do0d(*qr.together(readout.decision, readout.llr))

decisions = run.to_xarray_dataset()["readout_decision"]
print(f"{int((decisions == 1).sum())} of {decisions.size} shots start in the high state.")

"""Tunnel rates against detuning, from unlabelled spin-readout shots that each have an offset.

The file is an .npz with `signal` (shots, samples), `dt` in s, and `detuning_mV` for each shot.
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np

import qcodes_qreadout as qr

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("path")
parser.add_argument(
    "--read", type=int, nargs=2, default=(345, 1120), help="the read stage, in samples"
)
parser.add_argument("--groups", type=int, default=8, help="how many detunings to fit")
arguments = parser.parse_args()

with np.load(arguments.path) as file:
    traces, detunings = qr.Traces(file["signal"], float(file["dt"])), file["detuning_mV"]
read_stage = qr.FrontEnd(window=np.multiply(arguments.read, traces.dt))

centres, fits = [], []
for shots in np.array_split(np.argsort(detunings), arguments.groups):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Printed below, beside the detuning that they are about.
        calibration = qr.fit(traces[shots], front_end=read_stage)
    centres.append(detunings[shots].mean())
    fits.append(calibration.parameters)
    print(f"{centres[-1]:+.3f} mV: levels {fits[-1]['level_0']} and {fits[-1]['level_1']}")
    for doubt in calibration.warnings:
        print(f"    {doubt}")

figure, axes = plt.subplots(layout="constrained")
rates = {}
for name, label in (("rate_0_to_1", "out of the dot"), ("rate_1_to_0", "into the dot")):
    rates[name], low, high = np.transpose([parameters[name] for parameters in fits])
    axes.errorbar(
        centres, rates[name], [rates[name] - low, high - rates[name]], fmt="o-", label=label
    )
axes.set(xlabel="Detuning (mV)", ylabel="Tunnel rate (1/s)", yscale="log")
axes.legend()
figure.savefig("tunnel_rates.png")

balance = np.log(rates["rate_0_to_1"] / rates["rate_1_to_0"])
for k in np.flatnonzero(balance[:-1] * balance[1:] < 0):
    share = balance[k] / (balance[k] - balance[k + 1])
    print(f"The rates cross at {centres[k] + share * (centres[k + 1] - centres[k]):+.3f} mV.")

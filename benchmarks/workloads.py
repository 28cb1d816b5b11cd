"""The banks and shots that the benchmarks share."""

import dataclasses

import numpy as np

import qcodes_qreadout as qr

SHOTS, SAMPLES, DT = 10_000, 1000, 1e-8
QUBIT = qr.qubit(qr.Gaussian([0, 1], 5e-8), t1=5e-6, excitation_rate=1e4)
PHOTONS = qr.qubit(qr.Poisson([2e3, 6e4]), t1=2e-3, excitation_rate=50)


def _mixed(bank):
    first, states = bank.hypotheses[0], len(bank.hypotheses)
    size = len(getattr(first.signal, "levels", None) or first.signal.intensities)
    return dataclasses.replace(first, initial=[1 / states] * states + [0] * (size - states))


def draw(bank, dtype, shots=SHOTS, samples=SAMPLES, dt=DT):
    """Return shots of every hypothesis, mixed at random."""
    records = qr.simulate(_mixed(bank), shots, samples * dt, dt, seed=1)
    return dataclasses.replace(records, values=records.values.astype(dtype))


def draw_tags(shots, photons):
    """Return time tags of `PHOTONS`, with about so many photons in a shot on average."""
    duration = photons / np.mean(PHOTONS["0"].signal.intensities)
    for _ in range(3):
        duration *= (
            photons / np.diff(qr.simulate(_mixed(PHOTONS), 2000, duration, seed=1).offsets).mean()
        )
    return qr.simulate(_mixed(PHOTONS), shots, duration, seed=1)

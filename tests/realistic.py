"""Shots with ring-up, filtered noise, decay and failed preparations, all at once."""

import numpy as np
from scipy.signal import lfilter

import qcodes_qreadout as qr

DT, T1, FAILED, POLE = 1e-8, 1e-5, 0.01, 0.8
_TIMES = np.linspace(0, 6e-7, 31)
_LEVELS = [qr.Curve(_TIMES, level * -np.expm1(-_TIMES / 1e-7)) for level in (-0.5, 0.5)]


def white_bank(noise_power=2e-8):
    return qr.qubit(qr.Gaussian(_LEVELS, noise_power), t1=T1)


def prepared(bank, shots, samples, rng, failed=FAILED):
    """Return an array for each of two states, of which a share was in the other one."""
    signal, rates = bank["0"].signal, bank["0"].rates
    initials = {"0": [1 - failed, failed], "1": [failed, 1 - failed]}
    return {
        name: qr.simulate(
            qr.Hypothesis(name, signal, rates, initial), shots, samples * DT, DT, rng
        ).values
        for name, initial in initials.items()
    }


def as_traces(arrays, change=lambda values: values):
    return {name: qr.Traces(change(values), DT) for name, values in arrays.items()}


def low_pass(values, pole=POLE):
    return lfilter([1 - pole], [1, -pole], values, axis=1)


def filtered_signal(shots, samples, seed, failed=FAILED):
    """Signal and noise pass one filter. Returns the shots, and the true model's error on them."""
    arrays = prepared(white_bank(), shots, samples, np.random.default_rng(seed), failed)
    return as_traces(arrays, low_pass), qr.evaluate(white_bank(), as_traces(arrays)).error


def filtered_noise(shots, samples, seed, failed=FAILED, pole=POLE, sigma=1.5):
    """Sharp jumps under filtered noise. Returns the same."""
    rng = np.random.default_rng(seed)
    arrays = prepared(white_bank(1e-24), shots, samples, rng, failed)
    traces = as_traces(
        arrays, lambda v: v + low_pass(rng.normal(0, sigma, (shots, samples + 200)), pole)[:, 200:]
    )
    signal = qr.Gaussian(
        _LEVELS, (sigma * (1 - pole)) ** 2 * DT, qr.NoiseModel(DT, [pole], kick=pole)
    )
    return traces, qr.evaluate(qr.qubit(signal, t1=T1), traces).error

"""Other packages' ways to the same likelihoods, each as a function of no arguments."""

import os

import numpy as np
from hmmlearn.hmm import GaussianHMM, PoissonHMM
from scipy.linalg import expm

import qcodes_qreadout as qr


def transitions(bank, dt):
    states = len(bank.hypotheses)
    generator = np.zeros((states, states))
    for jump, rate in bank.hypotheses[0].rates.items():
        generator[jump] = rate
    matrix = expm((generator - np.diag(generator.sum(axis=1))) * dt).clip(0)
    return matrix / matrix.sum(axis=1, keepdims=True)


def hmmlearn_model(bank, records):
    """Return hmmlearn's version of a `qubit` bank, its data, and the shots' lengths."""
    signal, states, values = bank.hypotheses[0].signal, len(bank.hypotheses), records.values
    if values.dtype == np.int16:
        values = values * np.float32(records.scale)
    options = {"implementation": "scaling", "init_params": "", "n_iter": 1}
    if isinstance(signal, qr.Poisson):
        model, data = PoissonHMM(states, **options), values.reshape(-1, 1)
        model.lambdas_ = np.reshape(signal.intensities, (states, 1)) * records.dt
    else:
        model, data = GaussianHMM(states, **options), values.reshape(-1, 1).view(values.real.dtype)
        model.means_ = np.reshape(signal.levels, (states, 1)).astype(values.dtype).view(data.dtype)
        model.covars_ = np.full(model.means_.shape, signal.noise_power / records.dt)
    model.startprob_, model.transmat_ = np.full(states, 1 / states), transitions(bank, records.dt)
    return model, data, [values.shape[1]] * len(values)


def hmmlearn(bank, records):
    model, data, lengths = hmmlearn_model(bank, records)
    return lambda: model.predict_proba(data, lengths)


def h2mm(bank, tags):
    """H2MM_C's likelihood of the same arrival times on a 1 ns clock, or None without it.

    Its model tells states apart by a photon's detector, so each photon gets one of two.
    """
    try:
        import H2MM_C
    except ImportError:
        return None
    shots = [t for t in np.split(tags.times, tags.offsets[1:-1]) if len(t) >= 3]
    times = [np.rint(t / 1e-9).astype(np.int64) for t in shots]
    rng = np.random.default_rng(0)
    detectors = [rng.integers(2, size=len(t), dtype=np.uint8) for t in shots]
    model = H2MM_C.h2mm_model(
        np.full(2, 0.5), transitions(bank, 1e-9), np.array([[0.2, 0.8], [0.7, 0.3]])
    )
    return lambda: H2MM_C.H2MM_arr(model, detectors, times, num_cores=os.cpu_count())


def dynamax(bank, traces):
    """dynamax's smoother, compiled and mapped over the shots in float32, or None without it."""
    try:
        import jax
        from dynamax.hidden_markov_model import hmm_smoother
    except ImportError:
        return None
    signal, matrix = bank.hypotheses[0].signal, jax.numpy.array(transitions(bank, traces.dt))
    levels, values = jax.numpy.array(signal.levels), jax.numpy.array(traces.values)

    def first_state(shot):
        logs = -((shot[:, None] - levels) ** 2) * traces.dt / (2 * signal.noise_power)
        return hmm_smoother(jax.numpy.full(2, 0.5), matrix, logs).smoothed_probs[0]

    compiled = jax.jit(jax.vmap(first_state))
    return lambda: compiled(values).block_until_ready()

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


def signals():
    """Return a signal for each model of voltages that calibration can choose, and how many
    offsets or gains it sums over. All have the levels and the noise of `QUBIT`."""
    from qcodes_qreadout.signals.table.signal import Table
    from qcodes_qreadout.signals.voltage import signal as v

    def voltage(**effects):
        return v.Voltage([0, 1], 5e-8, None, DT, **effects)

    def gaussian(**noise):
        return qr.Gaussian([0, 1], 5e-8, qr.NoiseModel(DT, **noise))

    grid, end = np.linspace(-1, 1, 9).tolist(), SAMPLES * DT
    gains = v.Variations((1.0,), tuple((1, 1 + 0.2 * z, 0) for z in grid))
    pickup = v.Variations((qr.Curve([0, end], [-1, 1]),), tuple((1, 1, 0.2 * z) for z in grid))
    readings = np.linspace(-8, 9, 33)
    shares = np.exp(-np.abs(np.subtract.outer([0, 1], readings)) / 1.6)
    shares /= shares.sum(axis=1, keepdims=True)
    return {
        "correlated": (gaussian(memory=[0.6, 0.2], kick=0.2), 1),
        "offsets": (gaussian(offsets=[(0.2 * z, 1) for z in grid]), len(grid)),
        "mid_sample_jump": (voltage(slices=8), 1),
        "outliers, spikes": (voltage(outliers=v.Outliers(1e-3, 50)), 1),
        "outliers, clipping": (voltage(rails=v.Rails(-4, 5, 0.002)), 1),
        "learnt": (Table(DT, False, readings.tolist(), shares.tolist()), 1),
        "shot_gain": (voltage(variations=gains), len(grid)),
        "pickup": (voltage(variations=pickup), len(grid)),
        "fluctuator": (voltage(fluctuator=v.Fluctuator(0.3, 1e5)), 1),
    }


def resonators():
    """Return signals whose levels ring up, without and with `ring_over`, for each kind of sample.

    Calibration chooses that model only for such levels, and never with more stages than these.
    """
    from qcodes_qreadout.signals.voltage import signal as v

    times, found = np.linspace(0, 30 * DT, 31), {}
    for name, pole in (("real", 2e7), ("IQ", 2e7 + 2e7j)):
        levels = [qr.Curve(times, sign * (1 - np.exp(-pole * times))) for sign in (-0.5, 0.5)]
        ringing = v.Ringing(((1, 0, pole),), stages=12, stride=2, samples=SAMPLES)
        found[name] = qr.Gaussian(levels, 5e-8), v.Voltage(levels, 5e-8, None, DT, ringing=ringing)
    return found


def lights():
    """Return the same for photons, with the intensities of `PHOTONS`."""
    from qcodes_qreadout.signals.light.signal import Bursts, Light

    rates = PHOTONS["0"].signal.intensities
    gains = tuple((1, gain, gain) for gain in np.linspace(0.8, 1.2, 9).tolist())
    return {
        "dead_time": (Light(rates, dead_time=5e-8), 1),
        "outliers, bursts": (Light(rates, bursts=Bursts(10, 6, 1e-6)), 1),
        "shot_gain": (Light(rates, gains), len(gains)),
    }

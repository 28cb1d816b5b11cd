"""Learning the tones of a shared line: where they are, their crosstalk, and a bank for each."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats, Mask
from qcodes_qreadout.calibration.register.patterns import Learnt, regression
from qcodes_qreadout.calibration.report import Calibration
from qcodes_qreadout.detection.register.crosstalk import Crosstalk, by_tone
from qcodes_qreadout.detection.register.tones import Mixer, Tones, megahertz
from qcodes_qreadout.records import Traces

Calibrator = Callable[[dict[str, Traces]], Calibration]

_STEPS = 14, 20  # The fewest and the most that a shot is cut into, if it has the samples.
_CLOSEST = 0.7  # Cycles by which two tones must part in a shot.
_SIGNIFICANT = 25.0  # The power of a line, over that of the noise.
_FINER = 16  # How many times finer than a shot resolves them the frequencies are searched.
_LABEL_ODDS = 3  # The LLR that a prepared state counts for, against what its shot shows.


def learn_tones(
    records: Traces, states: Mask, given: Floats | None, names: Sequence[str], calibrate: Calibrator
) -> Learnt:
    """Learn from finite traces in memory. `given` are the tones in Hz, if the user knows them."""
    iq, samples = records.values.dtype.kind == "c", records.values.shape[1]
    if given is not None:
        _check_apart(given, records, names)
    frequencies = _find_tones(records, states, given, names)
    _check_apart(frequencies, records, names)
    step = _best_step(frequencies * records.dt, samples, iq)
    mixer = Mixer(records.dt, samples, iq, step, frequencies)
    tones = mixer(records)
    others = _crosstalk(tones, states, names)
    cleaned = others.removed(tones)[0]
    banks, errors, doubts = [], [], []
    for qubit, name in enumerate(names):
        own = mixer.as_traces(cleaned[qubit])
        try:
            found = calibrate({"0": own[~states[:, qubit]], "1": own[states[:, qubit]]})
        except ValueError as error:
            raise ValueError(f"{name}: {error}") from None
        banks.append(found.bank)
        errors.append(found.errors["optimal"])
        doubts += [f"{name}: {doubt}" for doubt in found.warnings]
    model = Tones(mixer, others, tuple(banks))
    return Learnt(model, model.score(records), errors, doubts)


def _apart(one: Array, other: Array, records: Traces) -> Floats:
    """Return by how many cycles frequencies in Hz part in a shot, as they are sampled."""
    gaps = [one - other] if records.values.dtype.kind == "c" else [one - other, one + other]
    cycles = (np.array(gaps) * records.dt + 0.5) % 1 - 0.5
    return np.asarray(np.abs(cycles).min(axis=0) * records.values.shape[1])


def _check_apart(frequencies: Floats, records: Traces, names: Sequence[str]) -> None:
    for i, j in itertools.combinations(range(len(names)), 2):
        if _apart(frequencies[i], frequencies[j], records) < _CLOSEST:
            raise ValueError(
                f"The tones of {names[i]} and {names[j]}, at {megahertz(frequencies[i])} and"
                f" {megahertz(frequencies[j])}, are too close for a shot of {records.duration:.4g}"
                f" s. Move them {megahertz(1 / records.duration)} apart or more, as they are"
                " sampled, or record for longer."
            )


def _find_tones(
    records: Traces, states: Mask, given: Floats | None, names: Sequence[str]
) -> Floats:
    """Return the line in which each qubit's state shows most, or check the one that is given."""
    kind = np.complex64 if records.values.dtype.kind == "c" else np.float32
    values = records.values.astype(kind)
    values -= values.mean(axis=0)
    values /= max(np.abs(values[:100]).max(), 1e-30)
    effects = regression(states, names)
    shifts, length = effects.astype(np.float32) @ values, _FINER * values.shape[1]
    residuals = values[:256] - (states[:256] - states.mean(axis=0)) @ shifts
    # The noise differs from one frequency to another, most of all near a strong tone.
    noise = (np.abs(np.fft.fft(residuals)) ** 2).mean(axis=0)
    noise *= len(values) / (len(values) - len(names) - 1)
    noise = np.roll(np.repeat(noise, _FINER), -_FINER // 2) + 1e-12 * noise.mean() + 1e-30
    grid, found = np.fft.fftfreq(length, records.dt), []
    for qubit, name in enumerate(names):
        power = np.abs(np.fft.fft(shifts[qubit], length)) ** 2
        power[power < _SIGNIFICANT * noise * (effects[qubit] ** 2).sum()] = 0
        peak = grid[power.argmax()] if kind is np.complex64 else abs(grid[power.argmax()])
        if not power.any():
            raise ValueError(
                f"{name} has no signal: the traces do not depend on its prepared state. Check its"
                " tone, its pulse and its column of prepared, or leave it out."
            )
        if (
            given is not None
            and power[_apart(grid, given[qubit], records) <= 1].max() < power.max() / 4
        ):
            raise ValueError(
                f"{name} has no signal at {megahertz(given[qubit])}: its state shows at"
                f" {megahertz(peak)}. Give sites in Hz as the digitizer sees them, in the order of"
                " prepared's columns, or leave sites out."
            )
        found.append(peak)
    return np.array(found) if given is None else given


def _best_step(cycles: Floats, samples: int, iq: bool) -> int:
    """Return how many samples to average, so that the tones leak least into each other.

    `cycles` are their frequencies in cycles a sample. Samples that are left over count as a loss.
    """
    gaps = np.subtract.outer(cycles, cycles)[~np.eye(len(cycles), dtype=bool)]
    gaps = gaps if iq else np.append(gaps, np.add.outer(cycles, cycles))
    gaps = (gaps + 0.5) % 1 - 0.5

    def cost(step: int) -> float:
        leaks = np.sinc(gaps * step) / np.sinc(gaps)
        return float((leaks**2).sum() / len(cycles) + 3 * (samples % step) / samples)

    return min(range(math.ceil(samples / _STEPS[1]), math.ceil(samples / _STEPS[0]) + 1), key=cost)


def _crosstalk(tones: Array, prepared: Mask, names: Sequence[str]) -> Crosstalk:
    """Regress the `Mixer`'s tones on the prepared states, and again with clear failures put right.

    What is left is regressed on the products of two states.
    """
    states = prepared
    for _ in range(2):
        shifts = np.tensordot(regression(states, names), tones, 1)
        middle = tones.mean(axis=0, dtype=float) - np.tensordot(
            states.mean(axis=0) - 0.5, shifts, 1
        )
        crosstalk = Crosstalk(middle, shifts, 0 * shifts, np.eye(tones.shape[2]))
        scores = crosstalk.scores(by_tone(tones - middle))
        noise = np.cov((scores - (states - 0.5) @ crosstalk.gains).T)
        crosstalk = replace(
            crosstalk, noise=noise + 1e-6 * np.diag(noise).mean() * np.eye(len(noise))
        )
        states = crosstalk.first_look(scores) + np.where(prepared, _LABEL_ODDS, -_LABEL_ODDS) > 0
    left = (tones - middle - np.tensordot(states - 0.5, shifts, 1)).view(complex)
    pairs, signs = np.zeros(shifts.shape), states - 0.5
    for qubit, own in enumerate(crosstalk.own):
        products, along = signs * signs[:, [qubit]], own / np.abs(own).clip(1e-300)
        across = (left[..., qubit] * along.conj()).imag
        effects = np.linalg.lstsq(products - products.mean(axis=0), across, rcond=1e-6)[0]
        pairs.view(complex)[..., qubit] = 1j * along * effects
    return replace(crosstalk, pairs=pairs)

"""Raw records drawn from a bank: what its front end takes out is put back in."""

from dataclasses import replace
from functools import partial

import numpy as np

from qcodes_qreadout._util.arrays import Array, Integers
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.model import simulation
from qcodes_qreadout.records import Counts, TimeTags, Traces
from qcodes_qreadout.records.front_end import window_samples, window_times
from qcodes_qreadout.signals.base import Signal
from qcodes_qreadout.signals.laws import Span


def draw_sampled(
    detector: Detector, chosen: Integers, samples: int, dt: float, rng: np.random.Generator
) -> tuple[Traces | Counts, Integers]:
    """Return a raw shot for each hypothesis in `chosen`, and its state at the window's end."""
    detector.check_dt(dt)
    front_end, finals = detector.front_end, np.empty(len(chosen), np.int64)
    end = len(window_samples(front_end, dt, samples)) * dt
    pairs = detector.iq and not front_end.frequency  # A carrier is drawn as a real signal.
    values = np.zeros(
        (len(chosen), samples), complex if pairs else np.int64 if detector.photons else float
    )

    def draw(index: int, signal: Signal, span: Span) -> Array:
        hypothesis, rows = replace(detector.hypotheses[index], signal=signal), chosen == index
        drawn, finals[rows] = simulation.draw_samples(
            hypothesis, int(rows.sum()), span, rng, end=end
        )
        return drawn

    for index in np.unique(chosen):
        signal, raw = detector.hypotheses[index].signal, Span(0, samples, dt, detector.iq)
        values[chosen == index] = signal.draw_raw(partial(draw, index), front_end, raw, rng)
    return (Counts if detector.photons else Traces)(values, dt), finals


def draw_tags(
    detector: Detector, chosen: Integers, duration: float, rng: np.random.Generator
) -> tuple[TimeTags, Integers]:
    """Do the same for time tags. Photons start with the window."""
    start, stop = window_times(detector.front_end, duration)
    finals = np.empty(len(chosen), np.int64)
    times, photons = [np.empty(0)], [np.zeros(1, np.int64)]
    for index, shots in zip(*np.unique(chosen, return_counts=True), strict=True):
        hypothesis = detector.hypotheses[index]
        tags, finals[chosen == index] = simulation.draw_tags(
            hypothesis, shots, duration - start, rng, stop - start
        )
        times.append(tags.times + start)
        photons.append(np.diff(tags.offsets))
    grouped = TimeTags(np.concatenate(times), np.cumsum(np.concatenate(photons)), duration)
    return grouped[np.argsort(np.argsort(chosen, kind="stable"))], finals

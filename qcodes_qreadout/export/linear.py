"""The best linear filter, in the terms of a hardware integrator."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util.arrays import Integers
from qcodes_qreadout.detection.bank import Bank
from qcodes_qreadout.model.hypothesis import initial_probabilities
from qcodes_qreadout.records import Records
from qcodes_qreadout.records.front_end import FrontEnd, baseline_samples, window_samples

_LEAST_SHOTS = 20  # That must end in each state, for weights to be learnt from them.


class LinearFilter(NamedTuple):
    """A shot is the second outcome where `np.real(signal @ weights) > threshold`.

    `signal` is the raw record in its own units (`scale * values + offset`, or counts), from the
    trigger on. Nothing is conjugated and nothing is divided by the length. Baseline, carrier,
    window and decimation are all in the weights.
    """

    weights: NDArray[Any]
    """Shape (samples,), at most 1 in size. Complex only if the records are."""
    threshold: float
    """In the signal's units."""
    dt: float
    """The time of one weight in s."""


def on_raw_samples(
    weights: NDArray[Any],
    threshold: float,
    front_end: FrontEnd,
    dt: float,
    samples: int,
    pairs: bool,
    photons: bool,
) -> LinearFilter:
    """Return the filter on raw records that does what these weights do after the front end.

    `dt` and `samples` are those of the raw records, and `pairs` says whether they are complex.
    """
    first, size = window_samples(front_end, dt, samples).start, front_end.decimate
    spread = np.repeat(weights, size) / (1 if photons else size)
    weights = np.zeros(samples, complex)
    weights[first : first + len(spread)] = spread
    if front_end.frequency is not None:
        weights *= (1 if pairs else 2) * np.exp(
            -2j * np.pi * front_end.frequency * dt * np.arange(samples)
        )
    if baseline := baseline_samples(front_end, dt, samples):
        weights[baseline.start : baseline.stop] -= weights.sum() / len(baseline)
    final = weights if pairs else weights.real
    largest = float(np.abs(final).max()) or 1.0
    return LinearFilter(final / largest, float(threshold / largest), dt)


def at_end(at: str) -> bool:
    """Return whether the state at the end of a shot is asked for, or else that at its start."""
    if at not in ("start", "end"):
        raise ValueError(f"at must be 'start' or 'end', got {at!r:.80}.")
    return at == "end"


def final_labels(bank: Bank, records: Records, names: Sequence[str]) -> Integers:
    """Return in which of two outcomes' first states each shot ends, as an index into `outcomes`.

    No preparation tells that, so the bank's own model does. A shot that ends elsewhere gets -1.
    The records have passed the front end already.
    """
    final = Bank(bank.hypotheses).final_state(records)["final"].to_numpy()
    labels = np.full(len(final), -1)
    for name in names:
        starts = [initial_probabilities(h) for h in bank.hypotheses if h.outcome == name]
        labels[final == np.sum(starts, axis=0).argmax()] = bank.outcomes.index(name)
    for name in names:
        if (count := np.sum(labels == bank.outcomes.index(name))) < _LEAST_SHOTS:
            raise ValueError(
                f"Only {count} shots end in the state of {name!r}, too few to learn weights for"
                " the end. Calibrate on a shorter window, or use at='start'."
            )
    return labels

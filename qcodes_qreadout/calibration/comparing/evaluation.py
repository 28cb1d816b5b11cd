"""Scoring decisions against the states that were prepared."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from qcodes_qreadout._util.arrays import Array, Floats
from qcodes_qreadout._util.interval import Interval, binomial
from qcodes_qreadout.detection.bank import Bank, detector_of
from qcodes_qreadout.records import Records


@dataclass(frozen=True, eq=False)
class Evaluation:
    """How a bank did on shots of known preparation. Every prepared state counts equally."""

    error: Interval
    """The mean over prepared states of the share of their valid shots decided otherwise."""
    confusion: xr.DataArray
    """Over `prepared` and `decided`: the share of each state's valid shots. Rows sum to 1."""
    log_loss: float
    """The same mean of minus the natural log of the prepared outcome's posterior."""

    def __str__(self) -> str:
        table = self.confusion.to_pandas().to_string(float_format="{:.4f}".format)
        return f"error {self.error}, log loss {self.log_loss:.4g}\n{table}"


def label_weights(labels: Array) -> Floats:
    """Return each shot's weight in a mean in which every label counts equally."""
    sizes = np.bincount(labels)
    return np.asarray(1 / sizes[labels] / np.count_nonzero(sizes))


def mean_error(labels: Array, decisions: Array) -> Interval:
    """Return the mean over labels of their error, with Wilson's interval at its own variance."""
    present = np.unique(labels)
    sizes = np.bincount(labels)[present]
    wrong = np.bincount(labels, decisions != labels)[present]
    smooth = (wrong + 1) / (sizes + 2)  # So that a label without errors has a variance too.
    variance = (smooth * (1 - smooth) / sizes).sum() / len(sizes) ** 2
    return binomial((wrong / sizes).mean(), smooth.mean() * (1 - smooth.mean()) / variance)


def summarise(outcomes: tuple[str, ...], labels: Array, posterior: Array) -> Evaluation:
    """Score posteriors of shape (shots, outcomes) against labels, which index `outcomes`."""
    decisions, present, count = posterior.argmax(axis=1), np.unique(labels), len(outcomes)
    table = np.bincount(labels * count + decisions, minlength=count**2).reshape(count, count)
    shares = table[present] / table[present].sum(axis=1, keepdims=True)
    coordinates = {"prepared": [outcomes[label] for label in present], "decided": list(outcomes)}
    confusion = xr.DataArray(shares, coordinates, name="confusion")
    own = np.maximum(posterior[np.arange(len(labels)), labels], np.finfo(float).tiny)
    log_loss = float(-label_weights(labels) @ np.log(own))
    return Evaluation(mean_error(labels, decisions), confusion, log_loss)


def by_name(shots: Mapping[Any, Records]) -> dict[str, Records]:
    """Return the shots of each prepared state, with names as text."""
    if not isinstance(shots, Mapping) or not shots or len({str(k) for k in shots}) < len(shots):
        raise ValueError(
            "Give the shots as a dict with one entry for each prepared state, such as"
            f" {{'0': records, '1': records}}; got {shots!r:.80}."
        )
    return {str(name): records for name, records in shots.items()}


def evaluate(bank: Bank, shots: Mapping[str, Records]) -> Evaluation:
    """Score a bank on shots that it was not made from.

    Args:
        bank: Any bank.
        shots: For each prepared outcome, by name, its raw records. Invalid shots are left out.
    """
    outcomes, labels, posteriors = detector_of(bank).outcomes, [], []
    for name, records in by_name(shots).items():
        if name not in outcomes:
            raise ValueError(f"The bank has no outcome {name!r}. Name the shots by {outcomes}.")
        result = bank.decide(records, check=False).compute()
        posteriors.append(result["posterior"].to_numpy()[result["valid"].to_numpy()])
        labels.append(np.full(len(posteriors[-1]), outcomes.index(name)))
        if not len(labels[-1]):
            raise ValueError(f"There is no valid shot of {name!r}. Give some, or leave it out.")
    return summarise(outcomes, np.concatenate(labels), np.concatenate(posteriors))

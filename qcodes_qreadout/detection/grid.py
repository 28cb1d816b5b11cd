"""Robust readout and online estimation, over a grid of uncertain parameters."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout._util.interval import Interval
from qcodes_qreadout._util.warnings import warn, warn_of_invalid
from qcodes_qreadout.detection.bank import Bank, detector_of
from qcodes_qreadout.detection.detector import MAX_HYPOTHESES
from qcodes_qreadout.detection.populations import best_shares
from qcodes_qreadout.filtering import batches
from qcodes_qreadout.records import Records


class ParameterGrid:
    """A bank spread over a grid of uncertain parameters, and a posterior over that grid.

    Args:
        make_bank: Takes one value of each parameter, by name, and returns a `Bank`. All of
            these banks must have the same outcomes and front end.
        axes: For each parameter, its possible values in rising order. All points of the grid
            start equally likely.
    """

    def __init__(self, make_bank: Callable[..., Bank], /, **axes: ArrayLike) -> None:
        self._axes = {name: _axis(name, values) for name, values in axes.items()}
        shape = [len(values) for values in self._axes.values()]
        if not axes or math.prod(shape) > MAX_HYPOTHESES:
            raise ValueError(
                f"A grid takes one or more axes, such as amplitude=[0.9, 1, 1.1], and at most"
                f" {MAX_HYPOTHESES:,} points; got the shape {shape}."
            )
        points = itertools.product(*(values.tolist() for values in self._axes.values()))
        self._points = [dict(zip(axes, point, strict=True)) for point in points]
        self._banks = [make_bank(**point) for point in self._points]
        for bank in self._banks:
            detector_of(bank).refuse_floor("be a point of a ParameterGrid")
        if len({(detector_of(b).outcomes, b.front_end, b.dt) for b in self._banks}) > 1:
            raise ValueError("make_bank must give the same outcomes, front end and dt everywhere.")
        self._weights = np.full(shape, 1 / len(self._points))
        self._log_weights = np.log(self._weights)
        self._bank: Bank | None = None
        self._flat = self.bank  # Priors play no part in `update`, so this one serves it throughout.

    @property
    def bank(self) -> Bank:
        """The robust bank: each outcome is a composite over the grid, weighted by the posterior."""
        if self._bank is None:
            hypotheses = []
            for point, bank, weight in zip(
                self._points, self._banks, self._weights.flat, strict=True
            ):
                where = ", ".join(f"{name}={value!r}" for name, value in point.items())
                hypotheses += [
                    replace(hypothesis, name=f"{hypothesis.name} ({where})", prior=weight * prior)
                    for hypothesis, prior in zip(
                        bank.hypotheses, detector_of(bank).priors, strict=True
                    )
                ]
            self._bank = Bank(hypotheses, self._banks[0].front_end, self._banks[0].dt)
        return self._bank

    @property
    def posterior(self) -> xr.DataArray:
        """The probability of each point, with one dimension for each parameter."""
        return xr.DataArray(self._weights.copy(), self._axes, list(self._axes), "posterior")

    def update(self, records: Records, forget: float = 0.0) -> None:
        """Add a batch's evidence to the posterior. The parameters are constant within a batch.

        The share of each outcome in the batch need not be known: it is fitted at every point.

        Args:
            records: Raw records.
            forget: For parameters that drift, the share of the earlier log-evidence that is
                dropped first, from 0 to 1. About `1 / forget` batches are remembered.
        """
        if not 0 <= checks.finite(forget, "forget") <= 1:
            raise ValueError(f"forget must be between 0 and 1, got {forget}.")
        flat = detector_of(self._flat)
        flat.check(records)
        logs = batches.likelihoods(flat.engine(records), flat.front_end, records).logs
        valid = logs.max(axis=1) > -np.inf
        warn_of_invalid(valid)
        cuts = np.cumsum([len(bank.hypotheses) for bank in self._banks])[:-1]
        evidence = map(_evidence, self._banks, np.split(logs[valid], cuts, axis=1))
        total = np.reshape(list(evidence), self._weights.shape)
        total += (1 - forget) * self._log_weights if forget < 1 else 0
        if total.max() == -np.inf:
            raise ValueError("No point of the grid allows all of these shots. Widen the grid.")
        self._log_weights = total - total.max()
        self._weights = np.exp(self._log_weights) / np.exp(self._log_weights).sum()
        self._bank = None

    def estimate(self, name: str) -> Interval:
        """Return a parameter's posterior mean and 95 % interval.

        Each value on the axis stands for everything up to halfway to its neighbours.
        """
        if name not in self._axes:
            raise ValueError(f"The grid has no axis {name!r}. Name one of {list(self._axes)}.")
        values, others = self._axes[name], [axis for axis in self._axes if axis != name]
        weights = self.posterior.sum(others).to_numpy()
        if len(values) > 2 and max(weights[0], weights[-1]) > 0.5:
            warn(f"The posterior of {name} piles up at an end of its axis. Widen the grid.")
        edges = np.concatenate([values[:1], (values[:-1] + values[1:]) / 2, values[-1:]])
        low, high = np.interp([0.025, 0.975], np.append(0, np.cumsum(weights)), edges)
        mean = float(weights @ values)
        return Interval(mean, min(float(low), mean), max(float(high), mean))


def _axis(name: str, values: ArrayLike) -> Floats:
    array = np.asarray(values)
    numbers = array.ndim == 1 and array.size and array.dtype.kind in "iuf"
    if not numbers or not np.isfinite(array).all() or (array[1:] <= array[:-1]).any():
        raise ValueError(f"The axis {name} must be finite numbers that rise, got {values!r:.80}.")
    return array.astype(float)


def _evidence(bank: Bank, logs: Floats) -> float:
    """Return the log-likelihood of a batch at the best shares of the bank's outcomes."""
    outcome_of, log_weights, log_priors = detector_of(bank).pooling
    top = logs.max(axis=1, keepdims=True)
    if not len(logs) or np.isinf(top).any():
        return float(top.sum())
    likelihoods = np.exp(logs - top + log_weights) @ np.eye(len(log_priors))[outcome_of]
    return best_shares(likelihoods)[1] + float(top.sum())

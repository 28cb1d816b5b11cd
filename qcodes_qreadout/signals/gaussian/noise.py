"""Departures from white, circular noise."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.arrays import Array, Floats
from qcodes_qreadout._util.checks import as_list

MAX_MEMORY = 32
MAX_OFFSETS = 4096


@dataclass(frozen=True, init=False)
class NoiseModel:
    """How the noise of a `Gaussian` signal differs from white. Calibration makes these.

    With `m_j[k]` the level of state `j` in sample `k`, and the state `i` one sample earlier:

        y[k] - m_j[k] = sum_l memory[l - 1] (y[k - l] - m_j[k - l])
                        + kick (m_j[k - 1] - m_i[k - 1]) + white noise

    The white noise has the signal's `noise_power`. The first samples of a shot, which lack a
    full past, are those of the stationary process.

    Args:
        dt: The sample time in s, after the front end, that `memory` and `kick` refer to.
        memory: Autoregressive coefficients, nearest sample first.
        kick: How much faster than the noise the signal follows a jump: 0 if both passed the
            same filter, and `memory[0]` for sharp jumps in first-order noise.
        ellipse: For IQ noise `z` that is not round: `z + ellipse * conj(z)` is. Below 1 in size.
        offsets: Pairs (offset in signal units, weight). Each shot is shifted as a whole by one
            of them, as by drift or by the noise of a subtracted baseline.
    """

    dt: float | None
    memory: tuple[float, ...]
    kick: float
    ellipse: float | complex
    offsets: tuple[tuple[float | complex, float], ...]

    def __init__(
        self,
        dt: float | None = None,
        memory: Sequence[float] | Array = (),
        kick: float = 0.0,
        ellipse: complex = 0.0,
        offsets: Sequence[tuple[complex, float]] = (),
    ) -> None:
        vars(self).update(
            dt=None if dt is None else checks.seconds(dt, "The noise model's dt"),
            memory=tuple(checks.finite(a, "memory") for a in as_list(memory, "memory")),
            kick=checks.finite(kick, "kick"),
            ellipse=checks.finite_complex(ellipse, "ellipse"),
            offsets=tuple(_offset(pair) for pair in as_list(offsets, "offsets")),
        )
        if self.dt is None and (self.memory or self.kick):
            raise ValueError("memory and kick hold for one sample time only. Give it as dt.")
        if abs(self.ellipse) >= 1:
            raise ValueError(f"ellipse must be below 1 in size, got {self.ellipse}.")
        if len(self.memory) > MAX_MEMORY or len(self.offsets) > MAX_OFFSETS:
            raise ValueError(
                f"A noise model takes at most {MAX_MEMORY} memory coefficients and {MAX_OFFSETS}"
                f" offsets, got {len(self.memory)} and {len(self.offsets)}. Use fewer."
            )
        if self.offsets and not 0 < sum(weight for _, weight in self.offsets) < np.inf:
            raise ValueError("The offsets' weights must have a finite sum above zero.")
        predictors(self.memory)  # This refuses noise that grows without bound.


def _offset(pair: Any) -> tuple[float | complex, float]:
    items = as_list(pair, "An (offset, weight) pair")
    if len(items) != 2:
        raise ValueError(f"offsets must hold (offset, weight) pairs, got {pair!r:.80}.")
    return checks.finite_complex(items[0], "An offset"), checks.non_negative(items[1], "A weight")


@functools.lru_cache(maxsize=64)
def predictors(memory: tuple[float, ...]) -> tuple[Floats, Floats]:
    """Return the best linear predictors of a stationary process from 0 to p past samples.

    Returns:
        Coefficients, shape (p + 1, p), where row `k` uses `k` samples, nearest first; and
        each row's error variance over the last row's, shape (p + 1,).
    """
    order = len(memory)
    rows, variances = np.zeros((order + 1, order)), np.ones(order + 1)
    rows[order] = memory
    for k in range(order, 0, -1):  # Levinson's recursion, downwards.
        reflection, rest = rows[k, k - 1], rows[k, : k - 1]
        if abs(reflection) >= 1:
            raise ValueError(
                f"memory={tuple(memory)} describes noise that grows without bound. Give the"
                " coefficients of a stationary process."
            )
        rows[k - 1, : k - 1] = (rest + reflection * rest[::-1]) / (1 - reflection**2)
        variances[k - 1] = variances[k] / (1 - reflection**2)
    return rows, variances


def memory_from(partials: Sequence[float]) -> Floats:
    """Return the autoregressive coefficients that have these partial autocorrelations."""
    memory = np.empty(0)
    for partial in partials:
        memory = np.append(memory - partial * memory[::-1], partial)
    return memory


def rounded(values: Array, noise: NoiseModel) -> Array:
    """Return IQ values in the coordinates that make the noise round."""
    return values + noise.ellipse * values.conj() if noise.ellipse else values


def whitened(values: Array, noise: NoiseModel, first: int = 0) -> Array:
    """Return the innovations of `values`, whose last axis is time and starts at sample `first`.

    Unless `first` is 0, the first `len(noise.memory)` of them lack their past and mean nothing.
    """
    values = rounded(values, noise)
    rows, result = predictors(noise.memory)[0], values.copy()
    past = np.minimum(np.arange(values.shape[-1]) + first, len(noise.memory))
    for lag in range(1, len(noise.memory) + 1):
        result[..., lag:] -= rows[past[lag:], lag - 1] * values[..., :-lag]
    return result


WHITE = NoiseModel()

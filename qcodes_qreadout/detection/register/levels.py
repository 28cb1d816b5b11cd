"""Whether a batch looks as the calibration did, judged by each qubit's level in each state."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats
from qcodes_qreadout.detection.checking.harm import NEGLIGIBLE_ERROR
from qcodes_qreadout.detection.register.model import Scored, checked_array

_SURE = 3.5  # Standard errors that are put down to chance.
_LEAST_SHOTS = 12  # Fewer of a state are not judged.
_FAR = 0.5  # A level that moves by so much of the states' distance is reported, harmful or not.

SUMS = 6, 2
"""The shape of `moments` for one qubit."""


def moments(scored: Scored) -> Floats:
    """Return sums over the shots decided 0 and 1, which add over batches: (6, 2, qubits).

    With e a level less its decision, they are of 1, both parts of e, the square of its real part,
    and q and its square, where q is that square over the model's variance.
    """
    valid = ~np.isnan(scored.llr[:, 0])
    llr, level, variance = (
        np.ascontiguousarray((part if valid.all() else part[valid]).T) for part in scored
    )
    terms, ones = np.ones((SUMS[0], *llr.shape)), llr > 0
    terms[1], terms[2] = level.real - ones, level.imag
    np.square(terms[1], out=terms[3])
    np.square(np.divide(terms[3], variance, out=terms[4]), out=terms[5])
    chosen = np.stack([~ones, ones], axis=1).astype(float)
    return np.asarray((chosen @ terms.transpose(1, 2, 0)).T)


class _Statistics(NamedTuple):
    """What `moments` say of each state and qubit. All have the shape (2, qubits)."""

    shots: Floats  # At least 1.
    mean: Array  # Of the level less the decision; complex.
    width: Floats  # The standard deviation of its real part.
    noise: Floats  # The root of the mean of q,
    noise_error: Floats  # and its relative standard error.

    @classmethod
    def of(cls, sums: Floats) -> "_Statistics":
        shots = np.maximum(sums[0], 1)
        along, across, second, squares, fourth = sums[1:] / shots
        width, squares = np.sqrt(np.maximum(second - along**2, 1e-30)), np.maximum(squares, 1e-30)
        error = np.sqrt(np.maximum(fourth / squares**2 - 1, 2) / shots) / 2  # 2 for a Gaussian.
        return cls(shots, along + 1j * across, width, np.sqrt(squares), error)


@dataclass(frozen=True, eq=False)
class Levels:
    """What the calibration's shots showed.

    Args:
        sums: Their `moments`.
        errors: Each qubit's error rate.
    """

    sums: Floats
    errors: Floats

    def __post_init__(self) -> None:
        errors = checked_array(self.errors, "errors", [None])
        vars(self).update(
            errors=errors, sums=checked_array(self.sums, "sums", [*SUMS, len(errors)])
        )

    @classmethod
    def of(cls, scored: Scored, errors: list[float]) -> Self:
        """Return those of the calibration's shots."""
        return cls(moments(scored), np.array(errors))

    def causes(self, sums: Floats) -> dict[str, dict[int, str]]:
        """Return by cause, and then by qubit, how a batch with these `moments` differs.

        A difference counts if it is beyond chance, and would at least double a state's errors.
        """
        from scipy.special import ndtr

        then, now = _Statistics.of(self.sums), _Statistics.of(sums)
        # The few shots of a state that nobody prepared are errors, and lie near the threshold.
        needed = _LEAST_SHOTS + np.minimum(10 * self.errors, 0.4) * now.shots.sum(axis=0)
        judged = (now.shots >= needed) & (then.shots >= _LEAST_SHOTS)
        # How far the threshold lies from either level, in widths, and the errors that are allowed.
        margin = np.abs(1 + then.mean[1] - then.mean[0]) / then.width.sum(axis=0)
        tolerated = ndtr(-margin) + np.maximum(self.errors, NEGLIGIBLE_ERROR)

        shift, size = now.mean - then.mean, np.abs(now.mean - then.mean)
        chance = _SURE * np.sqrt(1 / now.shots + 1 / then.shots) * np.maximum(then.width, now.width)
        inward = shift.real * [[1], [-1]] - chance
        moved = (ndtr(inward / then.width - margin) > tolerated) | (size - 2 * chance > _FAR)
        ratio = now.noise / then.noise
        least = ratio / (1 + _SURE * np.hypot(now.noise_error, then.noise_error))
        # A level that has only moved outwards adds to q, but does no harm.
        noisier = (ndtr(-margin / least.clip(1)) > tolerated) & (size < 0.4 * now.width)

        found: dict[str, dict[int, str]] = {}
        for state, qubit in np.argwhere(judged & (moved | noisier)).tolist():
            if moved[state, qubit]:
                cause, amount = "moved", f"{size[state, qubit]:.0%} of the states' distance"
            else:
                cause, amount = "grown noisier", f"a factor of {ratio[state, qubit]:.2g}"
            found.setdefault(cause, {}).setdefault(qubit, f"state {state} by {amount}")
        return found

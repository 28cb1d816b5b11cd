"""What the qubits on a line add to each other's tones, and its removal."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats
from qcodes_qreadout.detection.register.model import checked_array

_OVERLAP = 0.1  # Two qubits whose matched filters correlate more are looked at jointly.


def by_tone(pairs: Array) -> Array:
    """Turn the `Mixer`'s shape (rows, steps, 2 * tones) into a complex (tones, rows, steps)."""
    return np.asarray(pairs, np.float32).view(np.complex64).transpose(2, 0, 1).copy()


@dataclass(frozen=True, eq=False)
class Crosstalk:
    """What the qubits' states do to the mixed-down tones, in pairs of I and Q as from `Mixer`.

    A tone's *score* is its projection on its own qubit's shift: that qubit's state moves the real
    part by 1. A state is counted from -1/2 to 1/2, so that 0 stands for not knowing it.

    Args:
        middle: Shape (steps, 2 * qubits): the mean over all patterns of states.
        shifts: Shape (qubits, steps, 2 * qubits): what each qubit's state 1 adds over its state 0.
        pairs: Of the same shape: how much more that adds to a tone whose own qubit is in state 1.
            It lies across the tone's own shift, so removing it prejudges no decision.
        noise: Shape (2 * qubits, 2 * qubits): the covariance of the `scores`.
    """

    middle: Floats
    shifts: Floats
    pairs: Floats
    noise: Floats

    def __post_init__(self) -> None:
        middle = checked_array(self.middle, "middle", [None, None])
        width = middle.shape[1]
        shape = width // 2, len(middle), width + width % 2  # No shifts will fit an odd width.
        vars(self).update(
            middle=middle,
            shifts=checked_array(self.shifts, "shifts", shape),
            pairs=checked_array(self.pairs, "pairs", shape),
            noise=checked_array(self.noise, "noise", [width, width]),
        )
        if not self.own.any(axis=1).all() or np.linalg.eigvalsh(self.noise)[0] <= 0:
            raise ValueError("Each qubit must shift its own tone, and noise must be a covariance.")

    @property
    def own(self) -> Array:
        """Each qubit's shift of its own tone, complex, shape (qubits, steps)."""
        return np.asarray(np.einsum("qkq->qk", self.shifts.view(complex)))

    @cached_property
    def _projections(self) -> Array:
        own = self.own[..., np.newaxis]
        return np.asarray(own.conj() / (np.abs(own) ** 2).sum(axis=1, keepdims=True), np.complex64)

    def scores(self, tones: Array) -> Floats:
        """Take tones as from `by_tone`, and return both parts of each score: (rows, 2 * qubits)."""
        return np.array((tones @ self._projections)[..., 0].T, complex, order="C").view(float)

    @cached_property
    def gains(self) -> Floats:
        """How each qubit's state moves the scores, shape (qubits, 2 * qubits)."""
        return self.scores(by_tone(self.shifts))

    @cached_property
    def _matched(self) -> Floats:
        """Each qubit's matched filter on the scores, shape (2 * qubits, qubits)."""
        return np.asarray(np.linalg.solve(self.noise, self.gains.T))

    @cached_property
    def _overlaps(self) -> Floats:
        """How each qubit's state moves each matched filter, shape (qubits, qubits)."""
        return self.gains @ self._matched

    @cached_property
    def _blind(self) -> Floats:
        covariance = np.linalg.pinv(self._overlaps)
        return np.asarray(self._matched @ covariance / covariance.diagonal())

    def first_look(self, scores: Floats) -> Floats:
        """Return each qubit's LLR by a linear filter that is blind to the others' states."""
        return np.asarray(scores @ self._blind)

    @cached_property
    def _effects(self) -> Array:
        """What is subtracted from each tone for each of the terms in `removed`.

        Shape (qubits, 1 + 2 * qubits, 2 * steps).
        """
        effects = by_tone(np.concatenate([self.middle[np.newaxis], self.shifts, self.pairs]))
        for qubit, own in enumerate(effects):
            own[1 + qubit] = 0
        return effects.view(np.float32)

    def removed(self, pairs: Array) -> tuple[Array, Array]:
        """Subtract from each of the `Mixer`'s tones all but its own qubit's part.

        Returns:
            The tones, shape (qubits, shots, steps), and what is left of their scores, shape
            (shots, qubits). Both are complex.
        """
        tones, qubits = by_tone(pairs), len(self.shifts)
        scores = self.scores(tones) - self.scores(by_tone(self.middle[np.newaxis]))
        states = np.tanh(self.first_look(scores).astype(np.float32) / 2) / 2  # As expected.
        # The terms are 1, each state, and each state times that of the tone's own qubit.
        terms = np.ones((1 + 2 * qubits, len(states)), np.float32)
        single, paired = terms[1 : 1 + qubits], terms[1 + qubits :]
        single[:] = states.T
        for tone, state, effects in zip(tones.view(np.float32), single, self._effects, strict=True):
            np.multiply(single, state, out=paired)
            tone -= terms.T @ effects
        others = self.gains * (1 - np.eye(qubits).repeat(2, axis=1))
        left = (scores - states @ others).view(complex)
        for i, j, change in self._joint_looks(scores, states):
            tones[i] -= np.outer(change, self.shifts.view(complex)[j, :, i])
            left[:, i] -= change * self.gains.view(complex)[j, i]
        return tones, left

    def _joint_looks(self, scores: Floats, states: Array) -> Iterator[tuple[int, int, Floats]]:
        """Yield i, j, and by how much to correct j's expected state in i's tone, if they overlap.

        What j is expected to be depends on i. The corrected mean gives i their joint law's LLR.
        """
        overlaps, sizes = self._overlaps, np.sqrt(self._overlaps.diagonal())
        strong = np.abs(overlaps) > _OVERLAP * np.outer(sizes, sizes)
        np.fill_diagonal(strong, False)
        for i, j in np.argwhere(strong).tolist():
            rest = states @ overlaps[j] - states[:, [i, j]] @ overlaps[j, [i, j]]
            llr, half = scores @ self._matched[:, j] - rest, overlaps[i, j] / 2
            mean = (np.logaddexp(0, llr + half) - np.logaddexp(0, llr - half)) / (2 * half)
            yield i, j, mean - 0.5 - states[:, j]

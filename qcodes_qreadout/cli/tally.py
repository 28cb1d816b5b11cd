"""A summary of decisions that stays small however many pass through it."""

from collections.abc import Sequence

import numpy as np

from qcodes_qreadout.detection.decisions import Decisions
from qcodes_qreadout.files.wording import counted

_SAMPLED = 1 << 19  # About so many LLRs are kept for a figure.
_NAMED = 12  # The most outcomes that the summary names.


class Tally:
    """Counts every outcome, and keeps a random sample of the shots.

    Attributes:
        counts: Shape (outcomes,): the valid shots decided for each.
        decision: Shape (sampled,).
        llr: Shape (sampled, outcomes).
    """

    def __init__(self, outcomes: Sequence[str], sample: bool) -> None:
        self._outcomes = outcomes
        self._share = 1.0 if sample else 0.0  # Of the shots that are kept.
        self._random = np.random.default_rng(0)
        self.counts = np.zeros(len(outcomes), np.int64)
        self.decision, self.llr = np.empty(0, np.int64), np.empty((0, len(outcomes)))
        self.shots = 0

    @property
    def invalid(self) -> int:
        """How many shots got no decision."""
        return self.shots - int(self.counts.sum())

    def add(self, decisions: Decisions) -> None:
        """Take in the next shots."""
        self.shots += len(decisions.decision)
        self.counts += np.bincount(decisions.decision + 1, minlength=len(self.counts) + 1)[1:]
        if self._share:
            kept = self._random.random(len(decisions.decision)) < self._share
            self.decision = np.append(self.decision, decisions.decision[kept])
            self.llr = np.concatenate([self.llr, decisions.llr[kept]])
        while self.llr.size > _SAMPLED:
            kept, self._share = self._random.random(len(self.llr)) < 0.5, self._share / 2
            self.decision, self.llr = self.decision[kept], self.llr[kept]

    def __str__(self) -> str:
        shown = sorted(np.argsort(-self.counts, kind="stable")[:_NAMED])
        parts = [f"{self.counts[k]:,} as {self._outcomes[k]!r}" for k in shown]
        if others := self.counts.sum() - self.counts[shown].sum():
            parts.append(f"{others:,} as others")
        if self.invalid:
            parts.append(f"{self.invalid:,} invalid")
        return f"Decided {counted(self.shots, 'shot')}: {', '.join(parts)}"

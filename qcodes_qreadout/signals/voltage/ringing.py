"""A resonator whose field cannot jump, and so rings over from one level to the next.

After a jump from i to j at the time τ, the signal is m_j(t) + (m_i(τ) − m_j(τ)) exp(−λ (t − τ)).
Hidden states count the time since the jump, in *stages*, until the second term has died away.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.curve import Level, at
from qcodes_qreadout.signals.gaussian.density import States
from qcodes_qreadout.signals.laws import Hidden


@dataclass(frozen=True)
class Ringing:
    """Which jumps ring, and how finely that is followed.

    Args:
        poles: For each such jump, (from, to, λ in 1/s). λ is κ/2, plus i times the detuning.
        stages: For how many stages a jump rings.
        stride: The samples in a stage.
        samples: Up to this sample, stages end every `stride` samples. Later they end at random,
            so that the law stops changing.
    """

    poles: tuple[tuple[int, int, float | complex], ...]
    stages: int
    stride: int
    samples: int

    def __post_init__(self) -> None:
        poles = []
        for entry in checks.as_list(self.poles, "poles"):
            if len(entry := checks.as_list(entry, "A pole")) != 3:
                raise ValueError(f"A pole is (from, to, rate), got {entry!r:.80}.")
            jump = (checks.whole(state, "A pole's state") for state in entry[:2])
            poles.append((*jump, checks.finite_complex(entry[2], "A pole")))
        sizes = {n: checks.whole(getattr(self, n), n, 1) for n in ("stages", "stride", "samples")}
        if any(pole.real <= 0 for *_, pole in poles) or len(poles) * sizes["stages"] > 128:
            raise ValueError("Ringing must die away, and take at most 128 stages in all.")
        vars(self).update(sizes, poles=tuple(poles))

    def of_states(self, states: Sequence[int]) -> Self:
        """Return the ringing among states that look as these do."""
        places = [(i, j) for i in range(len(states)) for j in range(len(states))]
        poles = [
            (i, j, pole)
            for source, target, pole in self.poles
            for i, j in places
            if (states[i], states[j]) == (source, target)
        ]
        return replace(self, poles=tuple(poles))

    def applied(self, states: States, means: Sequence[Level]) -> States:
        """Return the states with the stages of each ringing jump after them."""
        span, count, stride = states.span, len(states.looks), self.stride
        sample, stage = np.arange(span.first, span.last), np.arange(self.stages)[:, np.newaxis]
        timed, into = sample < self.samples, sample % stride
        # The mean time in samples since the jump, shape (stages, times), and the jump's time in s.
        ages = np.where(stage, stage * stride + into - (stride - 1) / 2, into / 2)
        ages = np.where(timed, ages, (stage + 0.5) * stride - 0.5) + 0.5
        jumped = (sample + 0.5 - ages).clip(0) * span.dt
        moves = np.where(timed, into == 0, 1 / stride)  # The chance of going on to the next stage.
        with np.errstate(divide="ignore"):
            log_stay, log_move = np.log([1 - moves, moves])

        levels, owners, first_stages = [states.levels], list(range(count)), {}
        for i, j, pole in self.poles:
            if (i, j) in states.pairs:
                step = at(means[i], jumped) - at(means[j], jumped)
                left = step * np.exp(-pole * ages * span.dt)
                levels.append(states.levels[:, j, np.newaxis] + left)
                first_stages[i, j] = len(owners)
                owners += [j] * self.stages

        steps = {}
        for hidden, owner in enumerate(owners):
            for (i, j), log in zip(states.pairs, states.log_chances, strict=True):
                if i != owner:
                    continue
                if j != i or hidden < count:  # A jump, or a stay in a state that does not ring.
                    steps[hidden, first_stages.get((i, j), j)] = log
                    continue
                last_stage = (hidden + 1 - count) % self.stages == 0
                steps[hidden, owner if last_stage else hidden + 1] = log + log_move
                if stride > 1:
                    steps[hidden, hidden] = log + log_stay
        extra = (0, 0), (0, 0), (0, len(owners) - count)
        start = np.pad(states.hidden.log_start, extra, constant_values=-np.inf)
        return states._replace(
            hidden=Hidden(np.array(owners), start),
            levels=np.concatenate(levels, axis=1),
            variances=states.variances[owners],
            looks=[*states.looks, *range(count, len(owners))],
            pairs=list(steps),
            log_chances=np.array(list(steps.values())),
        )

"""The running likelihoods of some shots."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Floats, Mask
from qcodes_qreadout.filtering import reference
from qcodes_qreadout.filtering.engine import Chain, Engine, Page
from qcodes_qreadout.filtering.feeds import Stretch
from qcodes_qreadout.filtering.samples import SampleEngine
from qcodes_qreadout.kernels import forward
from qcodes_qreadout.kernels.exponential import log_matmul, log_sum
from qcodes_qreadout.kernels.matrices.steps import Steps
from qcodes_qreadout.kernels.recursion import Plan
from qcodes_qreadout.kernels.state import MOST_NUMBERS, State
from qcodes_qreadout.kernels.stop_rule import Rule
from qcodes_qreadout.kernels.tracing.machine import CannotCompileError
from qcodes_qreadout.signals.laws import Samples

LONG = 1 << 17
"""From this many samples on, a stretch of one shot is cut into segments that fill the lanes."""


class Likelihoods(NamedTuple):
    """Log-likelihoods as `logs + common`, kept apart so that ratios lose no digits."""

    logs: Floats  # (..., hypotheses); all NaN for a shot that holds a NaN or an infinity.
    common: Floats  # (...)

    def ratios(self) -> Floats:
        """Return each against the first: 0 between two impossible ones, NaN if all are."""
        first = self.logs[..., :1]
        with np.errstate(invalid="ignore"):
            ratios = self.logs - first
        if not np.isfinite(first).all():
            ratios[self.logs == first] = 0
            ratios[~(self.logs > -np.inf).any(axis=-1)] = np.nan
        return ratios


class Filter:
    """Takes stretches of the same shots in turn.

    A chain's *report* has shape (nodes, rows, steps, shots). Its rows hold a log-likelihood that
    the members share, the rest of each member's, and if asked for, the chance of each hidden state
    under each member.
    """

    def __init__(self, engine: Engine, shots: int, single: bool = False) -> None:
        self.engine = engine
        self._plan = Plan(kind="f4" if single else "f8", alone=engine.alone)
        self.states = [chain.start(shots) for chain in engine.chains]

    def advance(self, stretch: Stretch) -> None:
        """Take a stretch in."""
        if isinstance(stretch, Samples) and stretch.values.shape[1] >= LONG:
            stretch = self._advance_long(stretch)
        self._advance(stretch, self.engine.chains, self.states)

    def _advance(self, stretch: Stretch, chains: Sequence[Chain], states: Sequence[State]) -> None:
        for page in self.engine.pages(stretch, False):
            for chain, state in zip(chains, states, strict=True):
                for node in range(len(state.rows)):
                    bound = page.bind(chain, node, state)
                    try:
                        forward.advance(state, node, *bound, self._plan)
                    except CannotCompileError:
                        _in_numpy(state, node, *bound, 0, False)

    def _advance_long(self, stretch: Samples) -> Samples:
        """Take in most of a long stretch, and return the rest.

        Where the model is constant, eight segments each give a matrix, and those are multiplied.
        """
        assert isinstance(self.engine, SampleEngine)
        values, chains = stretch.values, self.engine.chains
        head = max(0, self.engine.settled - stretch.position)
        length = (values.shape[1] - head) // 8
        if length < LONG // 16 or any(len(c.owners) ** 2 > MOST_NUMBERS for c in chains):
            return stretch
        self._advance(stretch._replace(values=values[:, :head]), chains, self.states)
        for chain, state in zip(chains, self.states, strict=True):
            logs, shared, past = state.logs(), np.empty((len(state.rows), state.shots)), state.past
            identity = np.where(np.eye(state.states), 0, -np.inf) + np.zeros((len(logs), 1, 1))
            for shot, row in enumerate(values[:, head : head + 8 * length]):
                part = stretch._replace(values=row.reshape(8, length), position=self.engine.settled)
                segments = State(
                    State.column(identity, past.shape[1]), 8, state.states, state.states
                )
                tails = (
                    part._replace(values=part.values[:, length - past.shape[1] :])
                    .signal()
                    .view(float)
                )
                segments.past[..., 0] = past[..., shot]
                segments.past[..., 1:] = tails[:-1, tails.shape[1] - past.shape[1] :].T
                self._advance(part, [chain], [segments])
                for matrices in segments.logs().swapaxes(0, 1):
                    logs[:, shot] = log_matmul(logs[:, shot], matrices)
                shared[:, shot], past[..., shot] = (
                    segments.report[:, 0].sum(axis=1),
                    segments.past[..., -1],
                )
            for node, own in enumerate(logs):
                state.set_logs(node, own, shared[node])
        done = head + 8 * length
        return stretch._replace(values=values[:, done:], position=stretch.position + done)

    def scan(self, stretch: Stretch, chances: bool = False) -> Iterator[tuple[Page, list[Floats]]]:
        """Take a stretch in, and yield each chain's report after every step of each page."""
        for page in self.engine.pages(stretch, True):
            reports = []
            for chain, state in zip(self.engine.chains, self.states, strict=True):
                rows = _rows(chain, chances)
                room = np.empty((len(state.rows), page.steps, rows, state.rows.shape[2]))
                report = room[..., : state.shots].swapaxes(1, 2)
                for node, out in enumerate(room):
                    arguments = state, node, *page.bind(chain, node, state)
                    try:
                        forward.scan(*arguments, out)
                    except CannotCompileError:
                        report[node] = _in_numpy(*arguments, page.steps, chances)
                reports.append(report)
            yield page, reports

    def watch(self, stretch: Stretch, rule: Rule) -> Iterator[tuple[Page, Floats]]:
        """Take a stretch in under a rule, and yield `State.stopped` after each page.

        The engine must be `alone`. Unlike the other methods, this raises `CannotCompileError`.
        """
        (chain,), (state,) = self.engine.chains, self.states
        for page in self.engine.pages(stretch, True):
            forward.advance(state, 0, *page.bind(chain, 0, state), self._plan, rule)
            yield page, state.stopped[0]

    def errors(self) -> Floats:
        """Return how far single precision may have moved each shot's LLRs."""
        return np.asarray(np.max([state.error.max(axis=0) for state in self.states], axis=0))

    def reports(self) -> list[Floats]:
        """Return each chain's report now, with the chances, as one step."""
        return [
            _with_chances(state.report, state.logs())[:, :, np.newaxis] for state in self.states
        ]

    def hidden_posteriors(self) -> Iterator[Floats]:
        """Yield each chain's chances of its hidden states, shape (members, hidden, shots)."""
        for chain, report in zip(self.engine.chains, self.reports(), strict=True):
            nodes = np.nan_to_num(node_chances(chain, report))[:, :, np.newaxis]
            yield (nodes * hidden_chances(chain, report)).sum(axis=0)[:, :, 0]

    def keep(self, shots: Mask) -> None:
        """Go on with these shots only."""
        self.states = [state.pick(shots) for state in self.states]

    def likelihoods(self) -> Likelihoods:
        """Return the likelihoods so far, shapes (shots, hypotheses) and (shots,)."""
        return combine(self.engine, [state.report for state in self.states])


def _rows(chain: Chain, chances: bool) -> int:
    return 1 + len(chain.members) * (1 + chances * len(chain.owners))


def reported(engine: Engine, chances: bool = False) -> int:
    """Return how many numbers `Filter.scan` reports for each step of a shot."""
    return sum(len(chain.log_start) * _rows(chain, chances) for chain in engine.chains)


def _with_chances(report: Floats, logs: Floats) -> Floats:
    """Add rows to a report, (..., rows, shots), from logs, (..., shots, members, hidden)."""
    with np.errstate(invalid="ignore"):
        chances = np.nan_to_num(np.exp(logs - log_sum(logs, -1)[..., np.newaxis]))
    return np.concatenate([report, chances.reshape(*logs.shape[:-2], -1).swapaxes(-1, -2)], axis=-2)


def _in_numpy(
    state: State, node: int, steps: Steps, shots: Any, count: int, chances: bool
) -> Floats:
    """Do what `forward.scan` does, or with no `count` what `forward.advance` does, uncompiled."""
    branches = steps.log_branches(shots, node, state.past[node, : steps.past])
    logs, reports = state.logs()[node], []
    with np.errstate(invalid="ignore"):
        for weights in branches.swapaxes(0, 1):
            top = np.nan_to_num(weights.max(axis=1), nan=np.nan, neginf=0)
            matrix = np.full((state.shots, 1, state.states, state.states), -np.inf)
            for (i, j), parallel in steps.wiring.entries().items():
                matrix[:, 0, i, j] = np.logaddexp.reduce(weights[:, parallel], axis=1) - top
            logs = reference.step(logs, matrix)
            state.report[node, 0] += top
            if count:
                report = np.vstack([state.report[node, 0], log_sum(logs, -1).T])
                reports.append(_with_chances(report, logs) if chances else report)
    state.set_logs(node, logs, np.zeros(state.shots))
    return np.stack(reports, axis=1) if reports else np.empty((1 + state.vectors, 0, state.shots))


def combine(engine: Engine, reports: Sequence[Floats]) -> Likelihoods:
    """Put the chains' reports together, summing over their nodes. Shots become the first axis."""
    common = reports[0][0, 0].copy()
    logs = np.empty((engine.hypotheses, *common.shape))
    with np.errstate(invalid="ignore"):
        for chain, report in zip(engine.chains, reports, strict=True):
            own = report[:, 1 : 1 + len(chain.members)]
            if len(reports) * len(own) == 1:
                logs[:] = own[0]
            else:
                logs[chain.members] = log_sum(own + (report[:, :1] - common), 0)
                common[~(logs[chain.members] < np.inf).all(axis=0)] = np.nan
    if not np.isfinite(common).all():
        logs[:, ~np.isfinite(common)] = np.nan
    return Likelihoods(logs.T, common.T)


def hidden_chances(chain: Chain, report: Floats) -> Floats:
    """Return a report's chances, shape (nodes, members, hidden, steps, shots)."""
    return report[:, 1 + len(chain.members) :].reshape(*chain.log_start.shape, *report.shape[2:])


def node_chances(chain: Chain, report: Floats) -> Floats:
    """Return each node's chance under each member, shape (nodes, members, steps, shots)."""
    with np.errstate(invalid="ignore"):
        logs = report[:, 1 : 1 + len(chain.members)] + (report[:, :1] - report[:1, :1])
        return np.asarray(np.exp(logs - log_sum(logs, 0)))

"""Each shot's log-likelihood and its exact derivatives, for fitting.

The backward kernel gives the derivatives by every number in a law's tables. Those tables are small
and cheap, so their own derivatives come from differences, and the chain rule joins the two.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Floats, Integers
from qcodes_qreadout._util.threads import run_all
from qcodes_qreadout.filtering import batches
from qcodes_qreadout.filtering.engine import Engine, alike
from qcodes_qreadout.filtering.filter import Filter
from qcodes_qreadout.filtering.samples import SampleEngine, settling_sample
from qcodes_qreadout.filtering.tags import TagEngine
from qcodes_qreadout.kernels import backward
from qcodes_qreadout.kernels.exponential import log_matmul, log_sum
from qcodes_qreadout.kernels.tracing.machine import CannotCompileError
from qcodes_qreadout.model.hypothesis import Hypothesis, log_initial
from qcodes_qreadout.records import Records, TimeTags
from qcodes_qreadout.records.front_end import FrontEnd
from qcodes_qreadout.signals.laws import Law, Samples, Span

_NEGLIGIBLE = 1e-7  # A node that is less likely for a shot adds nothing to its derivatives.
_IN_HAND = 1 << 18  # Derivatives that one task works on at once.
_LONG = 1 << 14  # Samples in a shot.
_MOST_NUMBERS = 3e7  # In the tables of all nearby models together.


class Model(NamedTuple):
    """Hypotheses, and the share of each in the shots of each label, shape (labels, hypotheses)."""

    hypotheses: Sequence[Hypothesis]
    shares: Floats


def _log(shares: Floats) -> Floats:
    with np.errstate(divide="ignore"):
        return np.log(shares)


def _by_node(model: Model, records: Records, labels: Integers) -> Floats:
    """Return the log-likelihood at each node of each chain, shape (nodes, shots)."""
    engine: Engine = (
        TagEngine(model.hypotheses)
        if isinstance(records, TimeTags)
        else SampleEngine(model.hypotheses, records.dt, records.values.dtype.kind == "c")
    )
    logs = np.empty((sum(len(chain.log_start) for chain in engine.chains), len(labels)))
    shares = _log(model.shares).T

    def deliver(shots: slice, done: Filter) -> None:
        logs[:, shots] = np.concatenate(
            [
                state.report[:, 0]
                + log_sum(state.report[:, 1:] + shares[chain.members][:, labels[shots]], 1)
                for chain, state in zip(engine.chains, done.states, strict=True)
            ]
        )

    batches.run(engine, FrontEnd(), records, deliver)
    return logs


def log_likelihoods(model: Model, records: Records, labels: Integers) -> Floats:
    """Return each shot's, shape (shots,). The records have been through the front end."""
    return log_sum(_by_node(model, records, labels), 0)


class _Part(NamedTuple):
    """A chain over whole shots."""

    law: Law
    numbers: Floats | None  # (nodes, rows, columns), if it has a fused kernel.
    log_start: Floats  # (nodes, labels, hidden)


class _Passes:
    """Forward and backward passes over the same shots."""

    def __init__(self, model: Model, records: Any, labels: Integers) -> None:
        self._whole, self._labels = Samples(records.values), labels
        self._span = Span(0, records.values.shape[1], records.dt, records.values.dtype.kind == "c")
        self._laws: dict[Any, tuple[Law, Floats | None]] = {}
        self._shared: dict[Any, Any] = {}
        self.parts = self.parts_of(model)

    def parts_of(self, model: Model) -> list[_Part]:
        """Return a model's chains. Those that an earlier model had are not built again."""
        parts = []
        for key, members in alike(model.hypotheses).items():
            if key not in self._laws:
                last = min(self._span.last, settling_sample(*key, self._span.dt) + 1)
                law = key[0].law(key[1], self._span._replace(last=last))
                self._laws[key] = law, law.numbers(self._whole, self._shared)
            law, numbers = self._laws[key]
            initial = np.array([log_initial(model.hypotheses[member]) for member in members])
            start = log_matmul(
                log_matmul(_log(model.shares[:, members]), initial), law.hidden.log_start
            )
            parts.append(_Part(law, numbers, start))
        return parts

    def total(
        self,
        by_node: Floats,
        width: int,
        use: Callable[[int, int, Any, Floats, Floats, Integers], Floats],
    ) -> Floats:
        """Return the mean over nodes of `use(part, node, shots, slopes, start's slopes, labels)`.

        Both have shape (width, shots).
        """
        chances, tasks = iter(np.exp(by_node - log_sum(by_node, 0))), []
        for index, part in enumerate(self.parts):
            branches, samples = len(part.law.wiring.branches), self._span.last
            columns = branches if part.numbers is None else part.numbers.shape[2]
            # A task takes whole sets of 8 shots, and only one set if they are very long.
            sets = _IN_HAND // (8 * columns * min(samples, 256)) if samples < _LONG else 1
            size = 8 * max(1, sets)
            for node, chance in zip(range(len(part.log_start)), chances, strict=False):
                likely = np.flatnonzero(chance > _NEGLIGIBLE)
                tasks += [
                    (index, node, columns, likely[k : k + size], chance)
                    for k in range(0, len(likely), size)
                ]
        results: list[Any] = [None] * len(tasks)

        def work(task: int) -> None:
            index, node, columns, chosen, chance = tasks[task]
            law, _, start = self.parts[index]
            past = np.zeros((law.memory * (1 + self._span.iq), len(chosen)))
            labels = self._labels[chosen]
            steps, shots = law.bind_some(self._whole, chosen, node, past, self._shared)
            slopes = backward.slopes(
                steps, shots, node, start[node, labels].T, self._span.last, columns
            )
            results[task] = use(index, node, shots, *slopes, labels) * chance[chosen]

        run_all(work, range(len(tasks)))
        total = np.zeros((width, len(self._labels)))
        for (*_, chosen, _), result in zip(tasks, results, strict=True):
            total[:, chosen] += result
        return total


def _change(after: Any, before: Any) -> Floats:
    with np.errstate(invalid="ignore"):
        change = after - before
    return np.where(np.isfinite(change), change, 0)


def differences(
    model: Model, nearby: Sequence[Model], records: Records, labels: Integers
) -> tuple[Floats, Floats]:
    """Return each shot's log-likelihood, and to first order its change under each nearby model.

    Their shapes are (shots,) and (models, shots). A change that the backward pass cannot follow,
    as for a signal that has only its density, takes a forward pass of its own.
    """
    by_node, found = _by_node(model, records, labels), {}
    if not isinstance(records, TimeTags):
        with contextlib.suppress(CannotCompileError):
            found = _by_chain_rule(_Passes(model, records, labels), nearby, by_node)
    here, changes = log_sum(by_node, 0), np.empty((len(nearby), len(labels)))
    for k, other in enumerate(nearby):
        changes[k] = found[k] if k in found else log_likelihoods(other, records, labels) - here
    return here, changes


def _by_chain_rule(passes: _Passes, nearby: Sequence[Model], by_node: Floats) -> dict[int, Floats]:
    """Return the shots' changes, by index, under those models whose tables are laid out alike."""
    base = passes.parts
    size = sum(np.inf if part.numbers is None else part.numbers.size for part in base)
    if not nearby or size * len(nearby) > _MOST_NUMBERS:
        return {}
    layout = [_shape(part) for part in base]
    others = enumerate(map(passes.parts_of, nearby))
    moved = {k: parts for k, parts in others if [_shape(part) for part in parts] == layout}
    if not moved:
        return {}
    tables = [
        np.empty((nodes, len(moved), columns, rows)) for _, (nodes, rows, columns), _ in layout
    ]
    starts = [np.empty((*part.log_start.shape, len(moved))) for part in base]
    for k, parts in enumerate(moved.values()):
        for table, start, after, before in zip(tables, starts, parts, base, strict=True):
            table[:, k] = _change(after.numbers, before.numbers).swapaxes(1, 2)
            start[..., k] = _change(after.log_start, before.log_start)

    def chain_rule(
        index: int, node: int, shots: Any, slopes: Floats, first: Floats, own: Integers
    ) -> Floats:
        by_start = np.einsum("hs,shp->ps", first, starts[index][node, own])
        return np.asarray(by_start + base[index].law.contract(shots, slopes, tables[index][node]))

    return dict(zip(moved, passes.total(by_node, len(moved), chain_rule), strict=True))


def _shape(part: _Part) -> tuple[Any, ...]:
    return part.law.wiring, np.shape(part.numbers), part.log_start.shape  # type: ignore[arg-type]


def state_chances(
    model: Model, records: Records, labels: Integers, columns: Sequence[Sequence[int]]
) -> Floats:
    """Return the chance of each state in each sample given the whole shot: (shots, samples, width).

    `columns[h][k]` is where state `k` of hypothesis `h` is counted.
    """
    passes, width = _Passes(model, records, labels), 1 + max(map(max, columns))
    firsts = [members[0] for members in alike(model.hypotheses).values()]

    def add_up(
        index: int, node: int, shots: Any, slopes: Floats, first: Floats, own: Integers
    ) -> Floats:
        law = passes.parts[index].law
        places = np.array(columns[firsts[index]])[law.hidden.owners]
        ends = np.eye(width)[places[np.array(law.wiring.branches)[:, :2]]]
        shares = ends[:, 1] if law.centred else ends.mean(axis=1)
        return np.tensordot(shares.T, slopes[-len(shares) :], 1).reshape(-1, len(own))

    total = passes.total(_by_node(model, records, labels), width * records.values.shape[1], add_up)  # type: ignore[union-attr]
    return total.reshape(width, -1, len(labels)).T

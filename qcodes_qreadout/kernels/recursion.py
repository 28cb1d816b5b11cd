"""The forward recursion of the shots in the lanes, as it is traced into a kernel."""

from collections.abc import Iterator
from functools import reduce
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Mask
from qcodes_qreadout.kernels.matrices.steps import Block, Reader, Wiring
from qcodes_qreadout.kernels.state import ERROR, GAVE_UP, STOPPED, WIDES
from qcodes_qreadout.kernels.stop_rule import is_sure, outcome_weights
from qcodes_qreadout.kernels.tracing import wide
from qcodes_qreadout.kernels.tracing.lanes import Lanes, Memory, any_lane, each, loop, when
from qcodes_qreadout.kernels.tracing.wide import Wide, Wides

_SAFE_RANGE = 100  # Paths whose densities differ by less than e to this power cannot underflow.


class Plan(NamedTuple):
    """What a kernel does, apart from reading."""

    method: str = "careful"  # Or "matrix" or "vectors".
    kind: str = "f8"
    alone: bool = False  # Whether its vectors are compared only with each other.
    report: int = 0  # How many rows it reports after every step.
    outcomes: tuple[int, ...] = ()  # Those of the `Rule` that it applies.

    @property
    def lanes(self) -> int:
        """How many shots it takes side by side."""
        return 64 // int(self.kind[1])


def _reach(states: int, pairs: list[tuple[int, int]]) -> Mask:
    """Return whether each state can ever lead to each, shape (states, states)."""
    reach = np.eye(states, dtype=bool)
    reach[*zip(*pairs, strict=True)] = True
    for _ in range(states.bit_length()):
        reach = reach @ reach
    return reach


class Recursion:
    """The state of the shots in the lanes. It is laid out as `State`."""

    def __init__(
        self, plan: Plan, wiring: Wiring, vectors: int, past: int, source: Reader, rule: Memory
    ) -> None:
        self._plan, self._source, self._rule = plan, source, rule
        self._states, self._vectors, self._entries = wiring.states, vectors, wiring.entries()
        self._rows = vectors + WIDES + 2 * vectors * wiring.states + past
        self._own = Memory.local(self._rows, "f8", plan.lanes)
        self.gave_up = self._own.shifted(vectors + GAVE_UP)
        self._error = self._own.shifted(vectors + ERROR)
        self._stopped = self._own.shifted(vectors + STOPPED)
        self._numbers = Wides(self._own.shifted(vectors + WIDES))
        self.past = self._own.shifted(self._rows - past)
        self._matrix = Wides.local(len(self._entries), plan.lanes)
        self._spare = Wides.local(wiring.states, plan.lanes)

    def resume(self, saved: Memory) -> Memory:
        """Read the state, and return the latest samples."""
        for row in each(self._rows, 64):
            self._own[row] = saved[row]
        self.gave_up[0] = 0.0
        return self.past

    def suspend(self, saved: Memory) -> None:
        """Write the state of the shots that were not given up, with their largest entry near 1."""
        size, top = self._vectors * self._states, Memory.local(1, "f8", self._plan.lanes)
        top[0] = wide.ZERO
        for n in each(size):
            top[0] = np.maximum(top[0], self._numbers[n].exponent)
        shift = np.where(top[0] < wide.ZERO / 2, 0.0, top[0])
        for n in each(size):
            self._numbers[n] = self._numbers[n].times(Wide(1.0, -shift))
        self._own[0] = self._own[0] + shift * wide.LN2
        self.report(self._own, False)
        for row in each(self._rows, 64):
            saved[row] = np.where(self.gave_up[0] > 0, saved[row], self._own[row])
        saved[self._vectors + GAVE_UP] = self.gave_up[0]

    def report(self, out: Memory, chances: bool) -> None:
        """Write the shared log and each vector's, and perhaps each vector over its sum."""
        out[0] = self._own[0]
        for vector in each(self._vectors, 4):
            numbers = [
                self._numbers[vector * self._states + state] for state in range(self._states)
            ]
            total = Wide.sum(numbers)
            out[1 + vector] = total.log()
            for state, number in enumerate(numbers if chances else ()):
                out[1 + self._vectors + vector * self._states + state] = number.over(total)

    def going(self) -> Lanes:
        """Return where the shots have neither been given up nor stopped."""
        return self.gave_up[0] + (self._stopped[0] if self._plan.outcomes else 0) <= 0

    def take_step(self, first: Lanes, k: Lanes) -> None:
        """Take one of the steps that were loaded from `first` on."""
        going = self.going()
        self._apply(self._source.wide(k, list(self._entries.values()), self._matrix), going)
        if self._plan.outcomes:
            sure = is_sure(self._rule, [sum(own) for own in self._weights()])
            self._stop(going & sure, first + k)

    def take_matrix(self, first: Lanes, size: Lanes) -> None:
        """Take all of the loaded steps at once, by way of their product.

        Under a rule, a shot keeps the product as it was at the step at which it stopped.
        """
        plan, states, going = self._plan, range(self._states), self.going()
        places = {pair: n for n, pair in enumerate(self._entries)}
        product, kept = (Memory.local(len(places), plan.kind, plan.lanes) for _ in range(2))
        for (i, j), n in places.items():
            product[n] = kept[n] = float(i == j)
        weights = self._weights() if plan.outcomes else []
        for k in self._multiplied(product, places, size):
            if plan.outcomes:
                rows = [sum(product[n] for (m, _), n in places.items() if m == i) for i in states]
                odds = [sum(a * b for a, b in zip(own, rows, strict=True)) for own in weights]
                stops = is_sure(self._rule, odds) & (self._stopped[0] <= 0)
                with when(any_lane(stops)):
                    self._stop(stops, first + k)
                    for n in places.values():
                        kept[n] = np.where(stops, product[n], kept[n])
        entries: list[Lanes] = [
            np.where(self._stopped[0] > 0, kept[n], product[n]) if plan.outcomes else product[n]
            for n in places.values()
        ]
        block = self._source.finish()
        self._judge(block, [(entry > block.least) & (entry < np.inf) for entry in entries], going)
        for n, entry in enumerate(entries):
            number = Wide(entry.astype("f8"), 0.0)  # To a double, every single is near 1.
            self._matrix[n] = number.normalised() if plan.kind == "f8" else number
        self._apply(block.shared, going)

    def take_vectors(self, size: Lanes, out: Memory) -> None:
        """Take the loaded steps on the vectors themselves, in plain numbers, and perhaps report.

        Each entry keeps an exponent for the block: the largest of all states that can reach it.
        """
        plan, states, vectors = self._plan, range(self._states), range(self._vectors)
        reach, floor = _reach(self._states, list(self._entries)), wide.FLOOR[plan.kind]
        places = {(v, j): v * self._states + j for v in vectors for j in states}
        plain, tops = Memory.local(len(places), plan.kind, plan.lanes), {}
        for (v, j), n in places.items():
            sources = (self._numbers[places[v, i]].exponent for i in states if reach[i, j])
            tops[v, j] = reduce(np.maximum, sources)
            mantissa, exponent = self._numbers[n]
            number = mantissa * wide.power_of_two(exponent - tops[v, j], floor)
            plain[n] = np.where(exponent < wide.ZERO / 2, 0.0, number).astype(plan.kind)
        drops = {  # What brings a term from the exponent of its source to that of its target.
            (v, i, j): wide.power_of_two(tops[v, i] - tops[v, j], floor).astype(plan.kind)
            for v in vectors
            for i, j in self._entries
            if not reach[j, i]
        }
        peaks = [reduce(np.maximum, (tops[v, j] for j in states)) for v in vectors]
        scales = {
            (v, j): wide.power_of_two(top - peaks[v], -1023.0) for (v, j), top in tops.items()
        }
        shared = Memory.local(1, "f8", plan.lanes)
        shared[0] = self._own[0]
        for k in self._multiplied(plain, places, size, drops):
            if plan.report:
                rows = out.shifted(k * plan.report)
                rows[0] = shared[0] = shared[0] + self._source.log_factor()
                for v in vectors:
                    terms = [plain[places[v, j]] * scales[v, j] for j in states]
                    rows[1 + v], inverse = Wide(sum(terms), peaks[v]).log(), 1 / sum(terms)
                    for j, term in enumerate(terms if plan.report > 1 + len(vectors) else ()):
                        rows[1 + len(vectors) + places[v, j]] = term * inverse
        block, fits = self._source.finish(), []
        # Where some states take many steps to reach, a zero is true if nothing could underflow.
        late = plan.kind == "f8" and reach.sum() > len(self._entries)
        for pair, n in places.items():
            fit = (plain[n] > block.least) & (plain[n] < np.inf) | (tops[pair] < wide.ZERO / 2)
            fits.append(fit | (plain[n] <= 0) & (block.range < _SAFE_RANGE) if late else fit)
            self._numbers[n] = Wide(plain[n].astype("f8"), tops[pair]).normalised()
        self._judge(block, [*fits, block.least < np.inf], self.going())
        self._own[0] += block.shared

    def _multiplied(
        self, rows: Memory, places: dict[tuple[int, int], int], size: Lanes,
        drops: dict[tuple[int, int, int], Lanes] | None = None,
    ) -> Iterator[Lanes]:  # fmt: skip
        """Multiply rows by each loaded step in turn, and yield after each.

        `places` has the index of each (row, state), and `drops` factors for (row, from, to).
        """
        self._source.begin(size)
        for k in loop(0, size):
            entries, columns = self._source.plain(k)
            step = dict(zip(self._entries, entries, strict=True))
            before = {pair: rows[n] for pair, n in places.items()}
            for (row, j), n in places.items():
                # The term of staying comes first, because its factor is often just 1.
                sources = (i for i in dict.fromkeys([j, *range(self._states)]) if (i, j) in step)
                terms = (
                    before[row, i] * (step[i, j] * (drops or {}).get((row, i, j), 1))
                    for i in sources
                    if (row, i) in places
                )
                rows[n] = sum(terms) * columns[j]
            yield k

    def _judge(self, block: Block, fits: list[Lanes], going: Lanes) -> None:
        """Give up on the shots for which the block went wrong, and keep count of rounding."""
        good = reduce(np.bitwise_and, fits, np.abs(block.shared) < np.inf)
        self.gave_up[0] = np.where(good, self.gave_up[0], np.where(going, 1.0, self.gave_up[0]))
        if self._plan.kind == "f4":
            error = block.error if self._plan.alone else 2 * (block.error + block.shared_error)
            self._error[0] += error.astype("f8")

    def _apply(self, shared: Lanes, going: Lanes) -> None:
        """Multiply each vector by the wide matrix and by e**shared, unless it has stopped."""

        def chosen(new: Lanes, old: Lanes) -> Lanes:
            return np.where(going, new, old) if self._plan.outcomes else new

        sums = [
            [(i, n) for n, (i, j) in enumerate(self._entries) if j == state]
            for state in range(self._states)
        ]
        for vector in each(self._vectors, 64 // len(self._entries) or 1):
            numbers = self._numbers.shifted(vector * self._states)
            wide.sum_products(sums, numbers, self._matrix, self._spare)
            for state in each(self._states, 32):
                numbers[state] = Wide(*map(chosen, self._spare[state].normalised(), numbers[state]))
        self._own[0] = chosen(self._own[0] + shared, self._own[0])

    def _weights(self) -> list[list[Lanes]]:
        return outcome_weights(self._rule, self._plan.outcomes, self._numbers, self._states)

    def _stop(self, stops: Lanes, step: Lanes) -> None:
        self._stopped[0] = np.where(stops, (step + 1).astype("f8"), self._stopped[0])

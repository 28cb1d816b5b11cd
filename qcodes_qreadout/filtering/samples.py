"""The engine for traces and counts.

A model that varies in time needs numbers for every sample. To bound their memory, time is cut into
*pages* of equal length, each with a law of its own. Once the model has settled, the last page
serves for all later samples. A model that never varies so has one page, of one sample.
"""

import math
from collections.abc import Hashable, Iterator, Sequence
from functools import partial
from typing import Any

from qcodes_qreadout.filtering.engine import Chain, Engine, Page, curves
from qcodes_qreadout.kernels.matrices.steps import Steps
from qcodes_qreadout.kernels.state import State
from qcodes_qreadout.model.hypothesis import Hypothesis
from qcodes_qreadout.model.jumps import Jumps
from qcodes_qreadout.signals.base import Signal
from qcodes_qreadout.signals.laws import FormulaLaw, Hidden, Law, Samples, Span

_LONGEST_PAGE = 4096  # In samples.
_FULL_PAGE_BYTES = 4 << 20  # About what a law with all its `page_entries` takes, with its tables.


def settling_sample(signal: Signal, jumps: Jumps, dt: float) -> int:
    """Return the sample from which a model's law no longer changes."""
    time = max([0.0, *(float(curve.times[-1]) for curve in curves(signal, jumps))])
    return math.ceil(min(time / dt, 2.0**60)) + signal.lead


def _entries_per_sample(law: Law) -> int:
    return len(law.means) * len(law.wiring.branches)


def _page_samples(law: Law) -> int:
    """Return how long a page of this model may be."""
    shortest = 1 + law.page_entries // 1024  # Even for a large model, so that calls stay few.
    return max(law.page_entries // _entries_per_sample(law), shortest)


class SampleEngine(Engine):
    """Asks each signal for its law, one page of time after another, when that is first needed."""

    def __init__(
        self, hypotheses: Sequence[Hypothesis], dt: float, iq: bool, split_step: bool = False
    ) -> None:
        self.span, self.settled = Span(0, 1, dt, iq, split_step), 0
        self._page_samples, self._longest_stretch = _LONGEST_PAGE, math.inf
        self.fused = True
        super().__init__(hypotheses)

    def _layout(self, signal: Signal, jumps: Jumps) -> tuple[Hidden, int]:
        law = signal.law(jumps, self.span)
        self.settled = max(self.settled, settling_sample(signal, jumps, self.span.dt))
        self.fused &= isinstance(law, FormulaLaw)
        self._page_samples = min(self._page_samples, _page_samples(law))
        self._longest_stretch = min(self._longest_stretch, law.longest_stretch)
        return law.hidden, law.memory * (1 + self.span.iq)

    def pages(self, stretch: Samples, running: bool) -> Iterator[Page]:
        values, scale, offset, position = stretch
        while values.shape[1]:
            first = min(position, self.settled) // self._page_samples * self._page_samples
            last = min(first + self._page_samples, self.settled + 1)
            left_on_page = last - position if last <= self.settled else math.inf
            count = int(min(values.shape[1], self._longest_stretch, left_on_page))
            part = Samples(values[:, :count], scale, offset, position)
            yield Page(partial(self._bind, part, first, last, {}), count, position)
            values, position = values[:, count:], position + count

    def _bind(
        self,
        part: Samples,
        first: int,
        last: int,
        shared: dict[Hashable, Any],
        chain: Chain,
        node: int,
        state: State,
    ) -> tuple[Steps, Any]:
        return self.law(chain, first, last).bind(part, node, state.past[node], shared)

    def law(self, chain: Chain, first: int, last: int) -> Law:
        """Return a chain's law for the samples from `first` up to `last`."""

        def build() -> tuple[Law, int]:
            law = chain.signal.law(chain.jumps, self.span._replace(first=first, last=last))
            entries = (last - first) * _entries_per_sample(law)
            return law, _FULL_PAGE_BYTES * entries // law.page_entries

        return self._table((chain.index, first, last), build)

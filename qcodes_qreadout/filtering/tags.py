"""The engine for time tags: the exact solution of Eq. (4.7) of the paper."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from qcodes_qreadout._util.arrays import Floats, Mask
from qcodes_qreadout._util.curve import Curve, at, averages, extremes
from qcodes_qreadout.filtering.engine import Chain, Engine, Page, curves
from qcodes_qreadout.filtering.feeds import Photons
from qcodes_qreadout.kernels.exponential import log_expm
from qcodes_qreadout.kernels.matrices.listed import ListedSteps, Spelt
from qcodes_qreadout.kernels.matrices.steps import Wiring, at_pairs
from qcodes_qreadout.kernels.preparing import gaps
from qcodes_qreadout.kernels.state import State
from qcodes_qreadout.model.hypothesis import Hypothesis
from qcodes_qreadout.model.jumps import Jumps
from qcodes_qreadout.signals.arrivals import log_dead_credit
from qcodes_qreadout.signals.base import Signal
from qcodes_qreadout.signals.laws import Hidden

_RESOLUTION = 43  # A tick is at most 2**-43 of the shortest mean time between events.
_CHANGE = 0.005  # The most that a Curve's logarithm changes within one constant piece,
_FLOOR = 0.01  # once this share of its largest value has been added to it.
_MOST_PHOTONS = 1 << 17
_MOST_RUNNING = 1 << 20
_MOST_EVENTS = 1e11


class TagEngine(Engine):
    """Goes from photon to photon. Each gap is a product of tabulated matrix exponentials.

    Curves are cut into constant pieces, the same ones for every hypothesis.
    """

    def __init__(self, hypotheses: Sequence[Hypothesis]) -> None:
        super().__init__(hypotheses)
        varying = {curve for chain in self.chains for curve in curves(chain.signal, chain.jumps)}
        self._edges = np.append(_piece_starts(varying), np.inf)
        self._fastest = max(1e-9, *map(_fastest_rate, self.chains))
        self._tick = 2.0 ** (math.floor(-math.log2(self._fastest)) - _RESOLUTION)
        entries = sum(len(chain.log_start) * len(chain.owners) ** 2 for chain in self.chains)
        self._bits = 8 if len(self._edges) * entries <= 256 else 4
        self.check_interval = self._tick * 2.0 ** (_RESOLUTION - 4)
        """The longest time in s between two running reports."""

    def _layout(self, signal: Signal, jumps: Jumps) -> tuple[Hidden, int]:
        return signal.arrivals().hidden, 0

    def pages(self, stretch: Photons, running: bool) -> Iterator[Page]:
        if (stretch.stop - stretch.start) * self._fastest > _MOST_EVENTS:
            raise ValueError(
                f"The model expects up to {self._fastest:.3g} photons and jumps a second, which"
                f" is past the limit of {_MOST_EVENTS:.0e} in a shot. Check its units."
            )
        edges = self._edges + stretch.origin
        piece = max(0, int(np.searchsorted(edges, stretch.start, "right")) - 1)
        while edges[piece + 1] < stretch.stop:
            head, stretch = stretch.cut(edges[piece + 1])
            yield from self._spell(head, piece, running)
            piece += 1
        yield from self._spell(stretch, piece, running)

    def _spell(self, part: Photons, piece: int, running: bool) -> Iterator[Page]:
        """Yield pages of bounded size for a stretch within one piece."""
        stride_bits = _RESOLUTION - 4 if running else gaps.TICK_BITS - 1
        photons, middle = part.highs - part.lows, (part.start + part.stop) / 2
        strides = (part.stop - part.start) / self._tick / 2.0**stride_bits
        if running:
            size = (
                (8 * photons.max(initial=0) + strides) * len(photons) * self.width / _MOST_RUNNING
            )
        else:
            size = (photons.sum() + strides * len(photons) / 8) / _MOST_PHOTONS
        if size > 1 and photons.max() + strides > 2 and part.start < middle < part.stop:
            for half in part.cut(middle):
                yield from self._spell(half, piece, running)
            return
        span = float(part.start), float(part.stop)
        spelt, offsets, ends = gaps.spell(
            part.times, part.lows, part.highs, span, self._tick, self._bits, stride_bits, running
        )
        bind = partial(self._bind, Spelt(spelt, offsets[:-1], offsets[1:]), part.invalid, piece)
        steps = int(np.diff(offsets).max(initial=0)) if running else 1
        yield Page(bind, steps, offsets=offsets, ends=ends)

    def _bind(
        self, spelt: Spelt, invalid: Mask, piece: int, chain: Chain, node: int, state: State
    ) -> tuple[ListedSteps, Spelt]:
        state.report[node, 0, invalid] = np.nan
        return self._table((chain.index, piece), partial(self._build, chain, piece)), spelt

    def _build(self, chain: Chain, piece: int) -> tuple[ListedSteps, int]:
        edges, arrivals = self._edges[piece : piece + 2].copy(), chain.signal.arrivals()
        if edges[1] == np.inf:  # Any stretch of the last piece has the same means.
            edges[1] = 2 * edges[0] + 1
        light = np.array([np.diag(averages(own, edges)[:, 0]) for own in arrivals.intensities])
        copies, states = np.eye(len(arrivals.switching)), np.eye(chain.signal.states)
        jumps = np.kron(copies, chain.jumps.generators(edges)[0])
        dark = jumps + np.kron(arrivals.switching, states) - light
        places = 2.0 ** np.arange(0, gaps.TICK_BITS, self._bits)
        lengths = np.outer(places, np.arange(1 << self._bits)).ravel() * self._tick
        logs = log_expm(lengths[:, np.newaxis, np.newaxis] * dark[:, np.newaxis])
        with np.errstate(divide="ignore"):
            logs[:, 0] = np.log(light) + log_dead_credit(dark, arrivals.dead_time)[:, np.newaxis]
        firsts = range(0, len(jumps), len(states))
        pairs = [(a + i, b + j) for a in firsts for b in firsts for i, j in chain.jumps.pairs()]
        steps = ListedSteps(Wiring.direct(len(chain.owners), pairs), at_pairs(logs, pairs))
        return steps, 6 * steps.logs.nbytes


def _fastest_rate(chain: Chain) -> float:
    """Return a bound on the rate of photons and jumps together, in 1/s."""
    arrivals = chain.signal.arrivals()
    totals = np.max([[extremes(i)[1] for i in own] for own in arrivals.intensities], axis=0)
    for (source, _), rate in chain.jumps.rates.items():
        totals[chain.owners == source] += extremes(rate)[1]
    return float(totals.max() + np.max(arrivals.switching))


def _piece_starts(curves: set[Curve]) -> Floats:
    """Return times from zero on, between which no curve changes by more than `_CHANGE`."""
    knots = np.unique(np.concatenate([[0.0], *(curve.times.clip(0) for curve in curves)]))
    lifted = [at(c, knots) + _FLOOR * c.values.max() for c in curves if c.values.max() > 0]
    starts = [knots]
    for k in range(len(knots) - 1):
        # Curves that change alike share their cuts: only the steepest rise and fall need any.
        growths = [float(np.log(values[k + 1] / values[k])) for values in lifted]
        for growth in (min(growths, default=0), max(growths, default=0)):
            pieces = math.ceil(abs(growth) / _CHANGE)
            shares = np.expm1(growth * np.arange(1, pieces) / pieces) / np.expm1(growth or 1)
            starts.append(knots[k] + shares * (knots[k + 1] - knots[k]))
    return np.unique(np.concatenate(starts))

"""All that synthesis fixes: a circuit's wiring and word lengths, without its coefficients."""

import math
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeVar

import numpy as np

from qcodes_qreadout._util.arrays import Integers
from qcodes_qreadout.export.fixed import densities
from qcodes_qreadout.export.fixed.trellis import Edge, Metric, Trellis

Item = TypeVar("Item")

COARSE_BITS = 5
"""The top bits of the largest metric, which each step subtracts from all."""
WHITE_FRACTION = 9
"""The fraction bits of a whitened step."""

_MULTIPLIER = 18  # The inputs of an FPGA's smallest multiplier.
_HEADROOM = 2  # Bits by which the slopes of a later bank may be larger.
_NEGLIGIBLE = 2.0**-9  # In nats: what the bits that are cut off a sum may be worth.
_SMALL_TABLE = 1 << 12  # Up to so many rows, each step gets its own, for later banks that vary.
_MOST_ROWS = 1 << 18
_LEAST_WHOLE_BITS = 6  # Of a branch, before the point: a range of 32 nats each way.


class Input(NamedTuple):
    """The stream of codes, whose signal is `scale * code + offset`."""

    bits: int  # Of one code.
    parts: int  # 2 for I and Q.
    photons: bool
    skip: int  # Samples between the trigger and the window.
    decimate: int  # Samples that are summed into a step.
    steps: int  # In the window.

    @property
    def limits(self) -> tuple[int, int]:
        """The least and the largest code."""
        low = 0 if self.photons else -(1 << (self.bits - 1))
        return low, low + (1 << self.bits) - 1

    @property
    def sum_bits(self) -> int:
        """The bits of a step's sum, with a sign."""
        return self.bits + self.photons + tree_depth(self.decimate)

    def typical(self, scale: float) -> float:
        """Return the size of a typical signal: an eighth of full scale."""
        return abs(scale) * 2.0 ** (self.bits - 4)


class Forms(NamedTuple):
    """The sizes of a `number` of linear forms, `clip((slopes @ inputs + constant) >> shift)`."""

    number: int = 0
    inputs: tuple[int, ...] = ()  # The bits of each.
    slope_bits: int = 0
    shift: int = 0
    bits: int = 0  # Of the result.

    @property
    def total_bits(self) -> int:
        """The bits of the sum before the shift. A constant has one less."""
        widest = max(self.slope_bits + max(self.inputs, default=0) - 1, self.bits + self.shift)
        return widest + tree_depth(len(self.inputs)) + 2


@dataclass(frozen=True)
class Layout:
    """A circuit. Logs are in units of `2**-fraction` nats, and a branch has `bits` bits.

    A *branch* is what an edge adds to a metric in one step: its log chance and its log density.
    For traces, each distinct density is computed once and is called a *look*. Look 0 is that of the
    first edge, against which all others are counted, so it is zero.
    """

    input: Input
    fraction: int
    bits: int
    metrics: tuple[Metric, ...]
    edges: tuple[Edge, ...]
    ends: tuple[tuple[int, Metric], ...]  # Each result, with each metric that counts towards it.
    at_end: bool  # Whether the results are final states.
    stops: bool  # Whether a shot may end early.
    rows: int  # Of the table, one for each step. The last also holds for any later step.
    look_of: tuple[int, ...]  # For each edge.
    symbols: int = 1  # For counts: how many of them a row lists.
    taps: int = 0  # For traces: on how many steps a look depends,
    drop: int = 0  # and how many low bits each of those loses.
    looks: Forms = Forms()  # noqa: RUF009
    white: Forms = Forms()  # noqa: RUF009
    """The whitened step, whose *energy* is a further input of the looks if the noises differ."""
    energy_drop: int = 0  # How many low bits that loses.

    @property
    def results(self) -> int:
        """Between how many outcomes, or final states, it decides."""
        return 1 + max(result for result, _ in self.ends)

    @property
    def arrivals(self) -> list[list[tuple[int, int]]]:
        """For each metric, the (metric, edge) of every branch that leads to it."""
        places = {metric: place for place, metric in enumerate(self.metrics)}
        return [
            [
                (places[source], index)
                for index, edge in enumerate(self.edges)
                if (edge.chain, edge.target) == (metric.chain, metric.state)
                and (source := metric._replace(state=edge.source)) in places
            ]
            for metric in self.metrics
        ]

    @property
    def members(self) -> list[list[tuple[int, int]]]:
        """For each result, the (metric, end) of every part of it."""
        return [
            [(self.metrics.index(m), end) for end, (own, m) in enumerate(self.ends) if own == k]
            for k in range(self.results)
        ]

    @property
    def clocks_per_step(self) -> int:
        """How many clocks the loop of the recursion takes. Adding two logs takes three."""
        return 2 + max(3 * tree_depth(max(map(len, self.arrivals))), tree_depth(len(self.metrics)))

    @property
    def cell(self) -> int:
        """How many low bits of a distance `corrections` ignores."""
        return max(self.fraction - 6, min(self.fraction - 3, 6))

    @property
    def corrections(self) -> Integers:
        """ln(1 + exp(-distance)) for each cell of distances. The last is 0, and holds beyond."""
        cells = 1 << tree_depth(math.ceil(self.fraction * math.log(2) * 2**self.fraction))
        middles = np.arange(2**self.cell / 2, cells, 2**self.cell) / 2**self.fraction
        table = np.rint(np.log1p(np.exp(-middles)) * 2**self.fraction).astype(np.int64)
        return np.append(table, 0)

    @property
    def columns(self) -> dict[str, tuple[int, int]]:
        """How many numbers of each name a row of the table holds, and their bits."""
        fields = {"chance": (len(self.edges), self.bits)}
        for name, forms in (("look", self.looks), ("white", self.white)):
            fields[f"{name}_slope"] = forms.number * len(forms.inputs), forms.slope_bits
            fields[f"{name}_constant"] = forms.number, forms.total_bits - 1
        return fields

    @property
    def settings(self) -> dict[str, tuple[int, int]]:
        """The same for the numbers that hold for a whole shot."""
        return {
            "start": (len(self.metrics), self.bits + 1),
            "ending": (len(self.ends) * self.at_end, self.bits),
            "prior": (self.results - 1, self.bits),
            "enough": (int(self.stops), self.bits),
        }

    @property
    def signature(self) -> int:
        """32 bits that tell this circuit from others.

        Synthesised circuits hold it, and it is made from the `repr`. So no field of this class, or
        of those within it, may be added or renamed: they would refuse every later load.
        """
        return zlib.crc32(repr(self).encode()) | 1


def tree_depth(items: int) -> int:
    """Return the depth of a binary tree over so many items: the bits that count them."""
    return max(items - 1, 0).bit_length()


def in_pairs(combine: Callable[[Item, Item], Item], items: Sequence[Item]) -> Item:
    """Combine items in a binary tree. Model and hardware must round in the same order."""
    while len(items) > 1:
        items = [*map(combine, items[::2], items[1::2]), *items[len(items) & ~1 :]]
    return items[0]


def integer_bits(reach: float) -> int:
    """Return the bits that hold a branch of this size in nats with its noise, and a sign."""
    return max(_LEAST_WHOLE_BITS, 1 + tree_depth(math.ceil(reach + 4 * math.sqrt(2 * reach))))


def plan(
    trellis: Trellis, stream: Input, scale: float, fraction: int | None, at_end: bool, stops: bool
) -> Layout:
    """Return a circuit for a bank, with room for the coefficients of banks like it."""
    if fraction is None:  # Rounding errors add up over the steps.
        fraction = min(max(11, tree_depth(stream.steps) + 2), 16)
    symbols = 1 << tree_depth(densities.most_counts(trellis) + 1) if stream.photons else 1
    rows = stream.steps if stream.steps * symbols <= _SMALL_TABLE else trellis.rows
    if rows * symbols > _MOST_ROWS:
        raise ValueError(
            f"The table would have {rows * symbols:,} rows, and the limit is {_MOST_ROWS:,}. Use"
            " fewer steps, by a shorter window or a larger decimate. Treat hundreds of counts in"
            " a step as Traces."
        )
    graph = tuple(sorted(trellis.start)), tuple(trellis.edges), tuple(sorted(trellis.ends))
    looks = (0,) * len(trellis.edges)
    bits = _LEAST_WHOLE_BITS + fraction
    layout = Layout(stream, fraction, bits, *graph, at_end, stops, rows, looks, symbols)
    return layout if stream.photons else _with_looks(layout, trellis, scale)


def _with_looks(layout: Layout, trellis: Trellis, scale: float) -> Layout:
    """Return the layout with the word lengths that the densities of traces need."""
    stream, taps = layout.input, 1 + max(law.memory for law in trellis.laws)
    found = densities.expanded(trellis, taps, stream.typical(scale))
    firsts = [next(j for j in range(k + 1) if found.same(j, k)) for k in range(len(layout.edges))]
    distinct, whole = sorted(set(firsts)), integer_bits(found.reach)
    bits, curvature = whole + layout.fraction, float(np.abs(found.curvatures).max())
    # The most that one code in a step's sum moves a look, and the whitened step. That tells how
    # many of the sum's low bits can be dropped, so that it fits one multiplier.
    slope, steepness = (
        float(np.abs(own).max()) * abs(scale) / stream.decimate
        for own in (found.slopes, found.whitening * bool(curvature))
    )
    spare = math.floor(math.log2(_NEGLIGIBLE / (max(slope, steepness) or 1)))
    drop = max(0, min(spare, stream.sum_bits - _MULTIPLIER))
    inputs = (stream.sum_bits - drop,) * (taps * stream.parts)
    slope, white, energy_drop = slope * 2**drop, Forms(), 0
    if curvature:
        white_bits = max(_MULTIPLIER, WHITE_FRACTION + 4 + whole // 2)
        white = _forms(stream.parts, inputs, steepness * 2 ** (drop + WHITE_FRACTION), white_bits)
        curvature /= 4**WHITE_FRACTION
        slope = max(slope, curvature)
        energy_drop = min(WHITE_FRACTION, math.floor(math.log2(slope / curvature)))
        inputs += (2 * white_bits + 1 - energy_drop,)
    looks = _forms(len(distinct) - 1, inputs, slope * 2**layout.fraction, bits)
    look_of = tuple(map(distinct.index, firsts))
    layout = replace(layout, bits=bits, look_of=look_of, taps=taps, drop=drop, looks=looks)
    return replace(layout, white=white, energy_drop=energy_drop)


def _forms(number: int, inputs: tuple[int, ...], slope: float, bits: int) -> Forms:
    """Return forms whose largest slope, in units of the result, leaves the headroom free."""
    size = math.frexp(slope)[1] + _HEADROOM + 1
    shift = max(4, _MULTIPLIER - size)
    forms = Forms(number, inputs, size + shift, shift, bits)
    if forms.total_bits > 63:
        raise ValueError(
            f"This filter would need sums of {forms.total_bits} bits, and the limit is 63. Check"
            " scale, or lower input_bits, fraction_bits or decimate."
        )
    return forms

"""The arithmetic of `model`, laid out in stages. `filter.v.in` holds the rest of the module."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

from qcodes_qreadout.export.fixed.coefficients import width
from qcodes_qreadout.export.fixed.hardware.pipeline import Pipeline, Wire, after
from qcodes_qreadout.export.fixed.layout import COARSE_BITS, Forms, Layout, in_pairs, tree_depth

Fields = dict[str, list[Wire]]


class Datapath(NamedTuple):
    """Verilog that ends in the wires `enough_seen`, `best` and `ratios`, for the last stage."""

    text: str
    latency: int


def llr_bits(layout: Layout) -> int:
    """Return the bits of each LLR that comes out."""
    return layout.bits + 3


def datapath(layout: Layout) -> Datapath:
    """Return the stages from a step's sum to a decision."""
    pipe = Pipeline(layout.clocks_per_step)
    settings = pipe.fields(Wire("settings", 0), layout.settings)
    first, last = (pipe.stage(flag, 1, f"at_{flag}", time=1) for flag in ("first", "last"))
    branches = (_listed if layout.input.photons else _computed)(pipe, layout)
    metrics = _recursion(pipe, layout, branches, settings["start"], first)
    scores = []
    for own in layout.members:
        parts = [
            _sum(pipe, "part", layout.bits + 2, metrics[metric], settings["ending"][end])
            if layout.at_end
            else metrics[metric]
            for metric, end in own
        ]
        scores.append(_log_sum(pipe, parts))
    time = _decision(pipe, layout, scores, settings, last)
    return Datapath(pipe.text(), time + 1)


def _sum(pipe: Pipeline, label: str, bits: int, *terms: Wire) -> Wire:
    return in_pairs(partial(pipe.stage, label, bits, "{} + {}"), terms)


def _log_sum(pipe: Pipeline, terms: Sequence[Wire]) -> Wire:
    def log_add(one: Wire, other: Wire) -> Wire:
        bits = max(one.bits, other.bits)
        gap = pipe.stage("gap", bits + 1, "{} - {}", one, other)
        larger = pipe.stage("larger", bits, f"{{}}[{bits}] ? {{}} : {{}}", gap, other, one)
        return _sum(pipe, "log_sum", bits, larger, pipe.stage("extra", bits, "correction({})", gap))

    return in_pairs(log_add, terms)


def _row(pipe: Pipeline, layout: Layout, address: str, *inputs: Wire) -> Fields:
    """Read the table. A second register follows, since block memory is slow to answer."""
    bits = 32 * width(layout.columns)
    word = pipe.stage("row", bits, f"rows[{address}]", *inputs, time=0 if inputs else 1)
    return pipe.fields(pipe.stage("row", bits, "{}", word), layout.columns)


def _listed(pipe: Pipeline, layout: Layout) -> list[Wire]:
    """Return each edge's branch for counts, which the table lists."""
    bits, most = tree_depth(layout.symbols), layout.symbols - 1
    count = pipe.stage("count", bits, f"sum_0 > {most} ? {most} : sum_0", time=2)
    place = pipe.stage("place", tree_depth(layout.rows) + 1, "place", time=1)
    return _row(pipe, layout, "{{{}, {}}}", place, count)["chance"]


def _forms(pipe: Pipeline, name: str, forms: Forms, row: Fields, inputs: list[Wire]) -> list[Wire]:
    slopes, found = iter(row[f"{name}_slope"]), []
    top, sign = forms.total_bits - 1, forms.shift + forms.bits - 1
    clipped = (  # The middle bits if all above them equal the sign, or else the limit.
        f"&{{0}}[{top}:{sign}] || ~|{{0}}[{top}:{sign}] ? {{0}}[{sign}:{forms.shift}]"
        f" : {{{{{{0}}[{top}], {{{{{forms.bits - 1}{{{{~{{0}}[{top}]}}}}}}}}}}}}"
    )
    for constant in row[f"{name}_constant"]:
        products = [
            pipe.stage("product", forms.slope_bits + x.bits, "{} * {}", next(slopes), x)
            for x in inputs
        ]
        total = _sum(pipe, "total", forms.total_bits, constant, *products)
        found.append(pipe.stage(name, forms.bits, clipped, total))
    return found


def _computed(pipe: Pipeline, layout: Layout) -> list[Wire]:
    """Return each edge's branch for traces: its look and its chance."""
    row, parts = _row(pipe, layout, "place"), layout.input.parts
    inputs = [
        pipe.register("x", bits, 2, True) for bits in layout.looks.inputs[: layout.taps * parts]
    ]
    sources = [f"sum_{part} >>> {layout.drop}" for part in range(parts)] + [x.name for x in inputs]
    for x, source in zip(inputs, sources, strict=False):
        pipe.write(x, source)
    if layout.white.number:
        bits = 2 * layout.white.bits + 1
        white = _forms(pipe, "white", layout.white, row, inputs)
        energy = _sum(
            pipe, "power", bits, *(pipe.stage("square", bits, "{0} * {0}", e) for e in white)
        )
        inputs.append(
            pipe.stage("energy", layout.looks.inputs[-1], f"{{}} >>> {layout.energy_drop}", energy)
        )
    looks = _forms(pipe, "look", layout.looks, row, inputs)
    return [
        _sum(pipe, "branch", layout.bits + 1, looks[look - 1], chance) if look else chance
        for look, chance in zip(layout.look_of, row["chance"], strict=True)
    ]


def _recursion(
    pipe: Pipeline, layout: Layout, branches: list[Wire], starts: list[Wire], first: Wire
) -> list[Wire]:
    """Return the metrics after a step. The next step may read them one clock later."""
    begin, bits = after(*branches), layout.bits + 1
    end, fine = begin + layout.clocks_per_step - 1, bits - COARSE_BITS
    metrics = [pipe.register("metric", bits, end) for _ in layout.metrics]
    fresh, earlier = pipe.stage("fresh", 1, "{}", first, time=begin - 1), []
    for metric, start in zip(metrics, starts, strict=True):
        earlier.append(Wire(f"old_{metric.name}", bits))
        choice = f"{fresh.name} ? {start.name} : {metric.name}"
        pipe.declare(f"wire signed [{bits - 1}:0] {earlier[-1].name} = {choice};")
    coarse = [pipe.stage("top", COARSE_BITS, f"{{}} >>> {fine}", m, time=begin) for m in earlier]
    largest = in_pairs(partial(pipe.stage, "top", COARSE_BITS, "{0} > {1} ? {0} : {1}"), coarse)
    for metric, own in zip(metrics, layout.arrivals, strict=True):
        paths = [
            pipe.stage("path", bits + 1, "{} + {}", branches[edge], earlier[source], time=begin)
            for source, edge in own
        ]
        grown, top = pipe.read(_log_sum(pipe, paths), end), pipe.read(largest, end)
        high = f"high_{metric.name}"
        pipe.declare(f"wire signed [{COARSE_BITS + 1}:0] {high} = ({grown} >>> {fine}) - {top};")
        low = f"{high}[{COARSE_BITS + 1}] && !(&{high}[{COARSE_BITS}:{COARSE_BITS - 1}])"
        kept = f"{{{high}[{COARSE_BITS - 1}:0], {grown}[{fine - 1}:0]}}"
        pipe.write(metric, f"{low} ? {bits}'h{1 << (bits - 1):x} : {kept}")
    return metrics


def _decision(
    pipe: Pipeline, layout: Layout, scores: list[Wire], settings: Fields, last: Wire
) -> int:
    """Declare what the last stage reads, and return that stage."""
    bits, results = llr_bits(layout), range(layout.results)
    lead = partial(pipe.stage, "lead", bits, "{} - {}")
    behind = {(j, k): lead(scores[j], scores[k]) for k in results for j in range(k)}
    ratios = [lead(score, scores[0]) for score in scores[1:]]
    reasons = [last]
    for k in results if layout.stops else ():
        rest = lead(scores[k], _log_sum(pipe, scores[:k] + scores[k + 1 :]))
        reasons.append(pipe.stage("sure", 1, "{} >= {}", rest, settings["enough"][0]))
    time = after(*behind.values(), *reasons)
    read = partial(pipe.read, time=time)
    best = "0"
    for k in results[1:]:  # The last result that beats all before it is the first of the largest.
        beats = " && ".join(f"{read(behind[j, k])}[{bits - 1}]" for j in range(k))
        best = f"{beats} ? {k} : {best}"
    pipe.declare(f"wire enough_seen = {' || '.join([read(reason) for reason in reasons])};")
    pipe.declare(f"wire [{tree_depth(layout.results) - 1}:0] best = {best};")
    pipe.declare(f"wire [{bits * len(ratios) - 1}:0] ratios;")
    for k, (ratio, prior) in enumerate(zip(ratios, settings["prior"], strict=True)):
        place = f"{bits * (k + 1) - 1}:{bits * k}"
        pipe.declare(f"assign ratios[{place}] = {read(ratio)} - {prior.name};")
    return time

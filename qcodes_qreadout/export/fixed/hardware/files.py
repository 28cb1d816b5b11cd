"""A filter's files, from the templates beside this one."""

import re
from importlib import resources
from pathlib import Path
from typing import NamedTuple

import numpy as np

from qcodes_qreadout._util.arrays import Integers
from qcodes_qreadout._util.atomic import replacing
from qcodes_qreadout.export.fixed.coefficients import (
    POLYNOMIAL,
    Coefficients,
    load_words,
    packed,
    width,
)
from qcodes_qreadout.export.fixed.converter import Converter
from qcodes_qreadout.export.fixed.hardware.bench import Script, lane_bits, script
from qcodes_qreadout.export.fixed.hardware.datapath import datapath, llr_bits
from qcodes_qreadout.export.fixed.layout import Layout, tree_depth

_BENCH = "_tb.v", "_tb_inputs.txt", "_tb_results.txt"
_KEYWORD = re.compile(
    "always|and|assign|automatic|begin|buf(if[01])?|case[xz]?|cell|r?[cnp]mos|config|deassign"
    "|default|defparam|design|disable|edge|else|event|for|force|forever|fork|function|generate"
    "|end(case|config|function|generate|module|primitive|specify|table|task)?|genvar|highz[01]|if"
    "|ifnone|incdir|include|initial|inout|input|instance|integer|join|large|liblist|library"
    "|localparam|(macro)?module|medium|nand|(neg|pos)edge|nor|(no)?showcancelled|not(if[01])?|or"
    "|output|parameter|primitive|pull([01]|down|up)|pulsestyle_on(event|detect)|real(time)?|reg"
    "|release|repeat|r?tran(if[01])?|scalared|(un)?signed|small|specify|specparam|strong[01]"
    "|supply[01]|table|task|time|tri([01]|and|or|reg)?|use|u?wire|vectored|wait|wand|weak[01]"
    "|while|wor|xn?or"
)


class Design(NamedTuple):
    """All that the files say."""

    name: str
    layout: Layout
    coefficients: Coefficients
    results: tuple[str, ...]
    converter: Converter


def write(folder: Path, design: Design, codes: Integers | None) -> None:
    """Write the files, with a test bench for codes of shape (shots, samples, parts), if any."""
    name = design.name
    if not isinstance(name, str) or not re.fullmatch("[A-Za-z][A-Za-z0-9_]{0,99}", name):
        raise ValueError(f"name must be a letter, then letters, digits or _, got {name!r:.80}.")
    if _KEYWORD.fullmatch(name):
        raise ValueError(f"The name {name!r} is a keyword of Verilog. Choose another.")
    run = None if codes is None else script(design.layout, design.coefficients, codes)
    written = texts(design, run)
    folder.mkdir(parents=True, exist_ok=True)
    for ending in _BENCH:  # An earlier filter's would fail.
        (folder / (name + ending)).unlink(missing_ok=True)
    for ending, text in written.items():
        with replacing(folder / (name + ending)) as draft:
            draft.write_bytes(text.encode("utf-8"))


def texts(design: Design, run: Script | None) -> dict[str, str]:
    """Return each file's text, by what follows the design's name in its own."""
    layout, coefficients = design.layout, design.coefficients
    words = load_words(layout, coefficients)
    blanks = _sizes(design) | _verilog(design) | _prose(design) | {"words": len(words)}
    found = {
        ".v": _filled("filter.v", blanks),
        ".md": _filled("page.md", blanks),
        "_table.hex": _hexadecimal(packed(layout.columns, coefficients)),
        "_load.hex": _hexadecimal(words[:, np.newaxis]),
    }
    if run:
        bench = _filled("bench.v", blanks | {"count": len(run.results)})
        results = "".join(f"{clock:x} {result}\n" for clock, result in run.results)
        found |= zip(_BENCH, (bench, "".join(run.inputs), results), strict=True)
    return found


def _filled(template: str, blanks: dict[str, object]) -> str:
    text = resources.files(__package__).joinpath(f"{template}.in").read_text(encoding="utf-8")
    return re.sub(r"<<(\w+)>>", lambda blank: str(blanks[blank[1]]), text)


def _hexadecimal(rows: Integers) -> str:
    """Return a line for each row of words, whose lowest comes first."""
    return "".join(row[::-1].astype(">u4").tobytes().hex() + "\n" for row in rows)


def _sizes(design: Design) -> dict[str, object]:
    layout, stream = design.layout, design.layout.input
    return stream._asdict() | {
        "name": design.name,
        "fraction": layout.fraction,
        "data_bits": stream.parts * lane_bits(stream),
        "decision_bits": tree_depth(layout.results),
        "llr_bits": llr_bits(layout),
        "all_llr_bits": llr_bits(layout) * (layout.results - 1),
        "rows": layout.rows,
        "depth": layout.rows * layout.symbols,
        "row_words": width(layout.columns),
        "setting_words": width(layout.settings),
        "clocks_per_step": layout.clocks_per_step,
        "signature": f"{layout.signature:08x}",
        "polynomial": f"{POLYNOMIAL:08x}",
    }


def _verilog(design: Design) -> dict[str, object]:
    layout, stream = design.layout, design.layout.input
    sums, top = [], stream.sum_bits - 1
    for part in range(stream.parts):
        code = f"sample[{part * lane_bits(stream)} +: {stream.bits}]"
        code = f"{{1'b0, {code}}}" if stream.photons else code
        sums += [
            f"    reg signed [{top}:0] sum_{part} = 0;",
            "    always @(posedge aclk) if (taking)"
            f" sum_{part} <= (opening ? {top + 1}'sd0 : sum_{part}) + $signed({code});",
        ]
    table, bits = layout.corrections[:-1].tolist(), range(layout.fraction)
    planes = [sum((entry >> bit & 1) << k for k, entry in enumerate(table)) for bit in bits]
    settings = _hexadecimal(packed(layout.settings, design.coefficients)).strip()
    stages = datapath(layout)
    return {
        "sums": "\n".join(sums),
        "planes": "\n".join(
            f"    localparam [{len(table) - 1}:0] BIT_{bit} = {len(table)}'h{planes[bit]:x};"
            for bit in bits
        ),
        "bits_of_cell": ", ".join(f"BIT_{bit}[k]" for bit in reversed(bits)),
        "cell": layout.cell,
        "cell_bits": tree_depth(len(table)),
        "gap_bits": layout.bits + 3,
        "settings": f"{4 * len(settings)}'h{settings}",
        "datapath": stages.text,
        "latency": stages.latency,
    }


def _prose(design: Design) -> dict[str, object]:
    layout, stream, converter = design.layout, design.layout.input, design.converter
    top, lane = stream.bits - 1, lane_bits(stream)
    data = f"A signed code in bits {top}:0"
    if stream.parts == 2:
        data = f"Signed I in bits {top}:0, and Q in {lane + top}:{lane}"
    data += f". The signal is {converter.scale:.6g} * code + {converter.offset:.6g}"
    slow = stream.decimate < layout.clocks_per_step
    return {
        "question": "state at the end of each shot" if layout.at_end else "outcome of each shot",
        "data": f"The photons in a bin, in bits {top}:0" if stream.photons else data,
        "decisions": ", ".join(f"{k} for {name!r}" for k, name in enumerate(design.results)),
        "dt": f"{converter.dt:.6g}",
        "pace": "So samples **cannot** come in every clock." if slow else "Any stream does that.",
        "last_step": "the first step that is sure enough, or of the last"
        if layout.stops
        else "the last step",
    }

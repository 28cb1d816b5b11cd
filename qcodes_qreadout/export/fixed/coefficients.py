"""A bank's numbers, rounded for a circuit and packed into words."""

import math
from collections.abc import Iterable

import numpy as np

from qcodes_qreadout._util.arrays import Floats, Integers
from qcodes_qreadout.export.fixed import densities
from qcodes_qreadout.export.fixed.layout import WHITE_FRACTION, Forms, Layout, integer_bits
from qcodes_qreadout.export.fixed.trellis import Trellis

Coefficients = dict[str, Integers]
"""By name: shape (rows * symbols, numbers) for a layout's columns, (numbers,) for its settings."""

POLYNOMIAL = 0x04C11DB7
"""That of CRC-32, for the check of a load."""

_LEAST_SLOPE = 2**11  # If even the largest is smaller, rounding would show in the LLRs.


def require(fits: bool | np.bool_, lack: str) -> None:
    """Raise unless the circuit has room for a bank."""
    if not fits:
        raise ValueError(
            f"This bank does not fit the circuit, which {lack}. Calibrate as for the circuit's own"
            " bank, with the same front end, like= and models=; or synthesise a new circuit."
        )


def rounded(
    layout: Layout, trellis: Trellis, scale: float, offset: complex, stop_error: float | None
) -> Coefficients:
    """Return a bank's coefficients. A branch that the bank lacks gets the least chance."""
    require(len(trellis.results) == layout.results, f"has {layout.results} results")
    for edge in trellis.edges:
        require(edge in layout.edges, f"has no jump from state {edge.source} to {edge.target}")
    require(
        set(trellis.start) <= set(layout.metrics) and set(trellis.ends) <= set(layout.ends),
        "lets an outcome reach fewer states",
    )
    require(trellis.rows <= layout.rows, f"varies over only {layout.rows} steps")
    rows = np.arange(layout.rows).clip(max=trellis.rows - 1)
    unit, least = 2.0**layout.fraction, -(1 << (layout.bits - 1))
    if layout.input.photons:
        most = layout.symbols - 1
        require(densities.most_counts(trellis) <= 1.25 * most, f"lists up to {most} counts")
        logs, found = densities.listed(trellis, layout.symbols), {}
        logs = logs - np.nan_to_num(logs.max(axis=2, keepdims=True), neginf=0)
    else:
        logs = densities.log_chances(trellis)[:, np.newaxis]
        found = _looks(layout, trellis, rows, scale, offset)
    chances = np.full((layout.rows, layout.symbols, len(layout.edges)), float(least))
    chances[..., list(map(layout.edges.index, trellis.edges))] = (logs[rows] * unit).clip(least)
    # Round the running sum, or a chance of staying that is close to 1 would be wrong in every step.
    chances = np.diff(np.rint(chances.cumsum(axis=0)), axis=0, prepend=0).clip(least)
    found["chance"] = chances.reshape(-1, len(layout.edges)).astype(np.int64)

    def whole(logs: Iterable[float], floor: int = least) -> Integers:
        return np.asarray(np.rint(np.array(list(logs)) * unit).clip(floor), np.int64)

    top = max(trellis.start.values())
    return found | {
        "start": whole((trellis.start.get(m, -np.inf) - top for m in layout.metrics), 2 * least),
        "ending": whole(trellis.ends.get(end, -np.inf) for end in layout.ends if layout.at_end),
        "prior": whole(trellis.log_priors[1:] - trellis.log_priors[0]),
        "enough": whole([math.log(1 / stop_error - 1)] if stop_error else []),
    }


def _looks(
    layout: Layout, trellis: Trellis, rows: Integers, scale: float, offset: complex
) -> Coefficients:
    """Return the densities of traces. `rows` has the bank's step for each row of the table."""
    stream, taps = layout.input, layout.taps
    require(all(law.memory < taps for law in trellis.laws), f"has a memory of {taps - 1} steps")
    found = densities.expanded(trellis, taps, stream.typical(scale))
    require(
        integer_bits(found.reach / 2) + layout.fraction <= layout.bits, "is for a weaker signal"
    )
    require(bool(layout.white.number) or not found.curvatures.any(), "has one noise for all states")
    standing = {0: 0}  # For each look, an edge that has it.
    for index, edge in enumerate(trellis.edges):
        other = standing.setdefault(layout.look_of[layout.edges.index(edge)], index)
        require(found.same(index, other), "has no kick, or fewer distinct levels")
    edges = [standing.get(look, 0) for look in range(1, 1 + layout.looks.number)]
    # An input is a sum of codes less some bits, and stands for the middle of what those spanned.
    step = scale * 2**layout.drop / stream.decimate
    offsets = np.tile([offset.real, offset.imag][: stream.parts], taps)
    centre = (found.centre[rows] - offsets) / step - (1 - 2.0**-layout.drop) / 2
    slopes, fields = found.slopes[rows][:, edges] * step, {}
    if layout.white.number:
        whitening = found.whitening[rows] * step * 2**WHITE_FRACTION
        fields = _filled("white", layout.white, whitening, np.zeros(whitening.shape[:2]), centre)
        curvatures = found.curvatures[rows][:, edges] * 2**layout.energy_drop / 4**WHITE_FRACTION
        slopes = np.dstack([slopes, curvatures])
        centre = np.column_stack([centre, np.full(len(rows), (2.0**-layout.energy_drop - 1) / 2)])
    unit, values = 2.0**layout.fraction, found.values[rows][:, edges]
    return fields | _filled("look", layout.looks, slopes * unit, values * unit, centre)


def _filled(
    name: str, forms: Forms, slopes: Floats, values: Floats, centre: Floats
) -> Coefficients:
    """Round forms so that they keep their values at the centre, near which the signal is.

    Shapes: `slopes` (rows, forms, inputs), `values` (rows, forms), `centre` (rows, inputs).
    """
    slopes = np.rint(slopes * 2**forms.shift)
    constants = np.rint(
        (values + 0.5) * 2**forms.shift - (slopes @ centre[..., np.newaxis])[..., 0]
    )
    largest = np.abs(slopes).max(initial=0)
    require(
        largest < 2 ** (forms.slope_bits - 1)
        and np.abs(constants).max(initial=0) < 2 ** (forms.total_bits - 2),
        "is for a weaker signal",
    )
    require(not 0 < largest < _LEAST_SLOPE or name == "white", "is for a stronger signal")
    slopes = slopes.reshape(len(slopes), forms.number * len(forms.inputs))
    return {
        f"{name}_slope": slopes.astype(np.int64),
        f"{name}_constant": constants.astype(np.int64),
    }


def width(fields: dict[str, tuple[int, int]]) -> int:
    """Return how many words of 32 bits these fields fill."""
    return -(-sum(number * bits for number, bits in fields.values()) // 32)


def packed(fields: dict[str, tuple[int, int]], coefficients: Coefficients) -> Integers:
    """Return each row's numbers end to end in words of 32 bits, the lowest first."""
    planes = [
        (np.atleast_2d(coefficients[name]).T[:, np.newaxis] >> np.arange(bits)[:, np.newaxis] & 1)
        .astype(np.uint8)
        .reshape(number * bits, -1)
        for name, (number, bits) in fields.items()
        if number
    ]
    rows = np.concatenate(planes).T
    rows = np.pad(rows, ((0, 0), (0, -rows.shape[1] % 32)))
    octets = np.ascontiguousarray(np.packbits(rows, axis=1, bitorder="little"))
    return octets.view("<u4").astype(np.int64)


def load_words(layout: Layout, coefficients: Coefficients) -> Integers:
    """Return what the load port takes: the table, the settings, and a word that checks both."""
    parts = (packed(fields, coefficients).ravel() for fields in (layout.columns, layout.settings))
    words, check = np.concatenate(list(parts)), layout.signature
    for word in [*words.tolist(), 0]:
        check = (check << 1 & 0xFFFFFFFF) ^ (check >> 31) * POLYNOMIAL ^ word
    return np.append(words, check)

"""Numbered columns, such as `s0, s1, s2`: whether they are a shot's samples, or shots."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util.units import as_seconds, split_unit, time_exponent
from qcodes_qreadout.files.layout.axes import MOST_CHANNELS
from qcodes_qreadout.files.layout.choosing import channel_number, matching
from qcodes_qreadout.files.layout.grid import dimension_of
from qcodes_qreadout.files.layout.recording import Dimension, Label
from qcodes_qreadout.files.layout.words import iq_order, may_count_shots, role_of, split_quadrature
from qcodes_qreadout.files.options import Note, Options
from qcodes_qreadout.files.text.keys import only_counts
from qcodes_qreadout.files.text.table import Table
from qcodes_qreadout.files.timing.sampling import Coordinate, confirms
from qcodes_qreadout.files.wording import listing, plain

_NUMBER = re.compile(r"(?:(?<![^\W_])-)?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?")
_SAMPLES = "", "s", "pt", "point"
_SIGNALS = "value val col column data signal sig volt voltage adc count counts amp unnamed"


class Series(NamedTuple):
    """Numbered columns, in the order of their numbers.

    Args:
        columns: Their numbers in the table: shape (length,), or (length, 2) for I and Q.
        prefix: What stands before the numbers in their names.
        numbers: The whole number in each name, if each has one.
        times: The time in s that each name is, if all are such as `20 ns`.
        role: `"time"` or `"shot"`, once that is settled.
    """

    columns: NDArray[np.intp]
    prefix: str
    numbers: list[int]
    times: Coordinate | None = None
    role: str = ""


def find_series(
    table: Table, signals: list[Label], rows: Dimension, headed: bool, options: Options, note: Note
) -> Series | None:
    """Return the columns that are samples or shots, or None if the columns are channels.

    `headed` says that the table has a header of numbers.
    """
    names = {number: name for number, name, _ in signals}
    # channel=("I", "Q") may mean the halves of a series, unless two columns have those names.
    picked = any(str(c).upper() not in ("I", "Q") or matching(names, c) for c in options.channels)
    series = None if picked or len(signals) < 2 else _numbered(signals)
    if series is None or (options.channels and series.columns.ndim == 1):
        return None
    role = (
        _given_role(rows, options)
        if options.axes
        else _role(table, series, rows, headed, options, note)
    )
    if role == "time":
        places = [table.places[k] for k in series.columns] if series.columns.ndim == 1 else []
        _refuse_gaps(series.numbers or places)
        if series.times and confirms(series.times, options.dt, options) is False:
            note("The times in its header do not step evenly by dt, and are ignored. Check both.")
            series = series._replace(times=None)
    held = {*series.columns.ravel().tolist()}
    units = {unit for k, _, unit in signals if k in held and unit and time_exponent(unit) is None}
    if role and len(units) > 1 and not any(map(_NUMBER.match, units)):
        note(f"Its columns have the units {listing(sorted(units))}, and are read as they are.")
    return series._replace(role=role) if role else None


def as_block(
    values: NDArray[Any],
    series: Series,
    rows: Dimension,
    clock: Coordinate | None,
    options: Options,
) -> tuple[NDArray[Any], tuple[Dimension, ...]]:
    """Return a series and its axes. An `iq` in `axes=` may say that the columns come in pairs."""
    axes, block = options.axes or (), values[:, series.columns]
    iq_first = axes[1:2] == ("iq",)
    if block.ndim == 3:
        block = block.swapaxes(1, 2) if iq_first else block
    elif len(axes) == 3 and "iq" in axes and not block.shape[1] % 2:
        block, clock = block.reshape(len(block), *((2, -1) if iq_first else (-1, 2))), None
    if series.role == "shot":
        rows = rows._replace(role="time")
    elif not any(_tells_channels(key) for key in rows.keys):
        rows = Dimension(role="shot")
    dimensions = [rows, Dimension(role=series.role, clock=clock)]
    if block.ndim == 3:
        iq = Dimension(role="iq", labels=[Label(0, "I"), Label(1, "Q")])
        dimensions.insert(1 if iq_first else 2, iq)
    return block, tuple(dimensions)


def _tells_channels(key: Coordinate) -> bool:
    labels = {label.name for label in dimension_of(key).labels}
    return role_of(key.name) in ("iq", "channel") or bool(iq_order([*labels]))


def _given_role(rows: Dimension, options: Options) -> str:
    """Return what `axes=` calls the columns, unless it names channels or the grid of the rows."""
    _, *columns = options.axes or [""]
    times = rows.clock.values if rows.clock and not only_counts(rows.clock) else []
    rows_form_a_grid = 0 < 2 * len(np.unique(times)) <= len(times)  # Their times repeat.
    if "channel" in columns or {*columns} <= {"iq"} or rows_form_a_grid:
        return ""
    return "time" if "time" in columns else "shot"


def _role(
    table: Table, series: Series, rows: Dimension, headed: bool, options: Options, note: Note
) -> str:
    """Return what the names say the columns are. By default, many columns are a shot's samples."""
    word, single = plain(series.prefix), series.columns.ndim == 1
    if may_count_shots(series.prefix):
        return "shot"
    if channel_number(f"{word}0") is not None or role_of(series.prefix) == "channel":
        return ""
    if rows.clock and not only_counts(rows.clock):
        return ""
    timed = word in _SAMPLES or role_of(series.prefix) == "time"
    if options.kind == "frames" and not (timed and word):
        return ""
    named_as_samples = timed and bool(word or (single and not rows.keys))
    rows_are_shots = single and (headed or any(role_of(key.name) == "shot" for key in rows.keys))
    if not (named_as_samples or rows_are_shots or len(series.columns) > MOST_CHANNELS):
        return ""
    if not (timed or rows_are_shots or len(word) == 1 or word in _SIGNALS.split()):
        note(
            f"The columns {series.prefix!r} are read as the samples of a shot. Give"
            " axes=('shot', 'time') to confirm that, or axes=('time', 'shot') if they are shots."
        )
    elif single and _alternate(table.values[:4096, series.columns]):
        note(
            "Its columns are high and low in turn. Give axes=('shot', 'time', 'iq') if they are I"
            " and Q, or axes=('shot', 'time') to confirm that they are samples."
        )
    return "time"


def _numbered(signals: list[Label]) -> Series | None:
    """Return the series that most columns form. A few others may stand at either end."""
    if not any(column.name for column in signals):
        return Series(np.array([column.number for column in signals]), "", [])
    entries = _entries(signals)
    forms = [_form(name) for name, _ in entries]
    form = Counter(forms).most_common(1)[0][0]
    names, places = zip(
        *(e for e, own in zip(entries, forms, strict=True) if own == form), strict=True
    )
    columns = np.array(places)
    span = range(columns.min(), columns.max() + 1)
    side_by_side = columns.size == sum(column.number in span for column in signals)
    if columns.size <= len(signals) / 2 or not side_by_side:
        return None
    digits = [*zip(*map(_NUMBER.findall, names), strict=False)]
    varying = [k for k, numbers in enumerate(digits) if len({*numbers}) > 1]
    if len(varying) != 1:
        return None
    prefix = re.sub(r"[\W_]+", " ", "".join(form.split("#")[varying[0] : varying[0] + 1])).strip()
    texts, endings = digits[varying[0]], {_NUMBER.split(name)[-1] for name in names}
    if len(endings) > 1 or len({*texts}) < len(texts) or not all(map(str.isdecimal, texts)):
        return Series(columns, prefix, [], _times(names))  # 900 ns and 1.0 us keep their order.
    numbers = [*map(int, texts)]
    order = np.argsort(numbers)
    return Series(columns[order], prefix, sorted(numbers), _times([names[k] for k in order]))


def _entries(signals: list[Label]) -> list[tuple[str, Any]]:
    """Return each column's name and number. If most are pairs of I and Q, return those pairs."""
    halves: dict[str, dict[int | None, int]] = {}
    for number, name, _ in signals:
        stem, part = split_quadrature(name)
        halves.setdefault(stem, {})[part] = number
    pairs = [(stem, [half[0], half[1]]) for stem, half in halves.items() if {*half} == {0, 1}]
    if 2 * len(pairs) > len(signals) / 2:
        return pairs
    return [(name, number) for number, name, _ in signals]


def _times(names: Sequence[str]) -> Coordinate | None:
    """Return the times in s, if each name is a number with a unit of time."""
    seconds = [as_seconds(name.replace(",", ".")) for name in names]
    return None if None in seconds else Coordinate("header", np.array(seconds), "s")


def _form(name: str) -> str:
    """Return a name with `#` for each number, and without its unit."""
    *parts, ending = _NUMBER.split(split_unit(name)[0].replace("#", "").lower())
    return "#".join([*parts, ending * (time_exponent(ending) is None)])


def _refuse_gaps(numbers: list[int]) -> None:
    """Raise unless the numbers of a shot's columns, or their places, step evenly."""
    steps = np.diff(numbers)
    if steps.size and (steps != steps.min()).any():
        raise ValueError(
            f"The samples' columns have a gap after number {numbers[int(steps.argmax())]}, which"
            " would shift the later samples in time. Fill it in, with NaN if need be."
        )


def _alternate(values: NDArray[Any]) -> bool:
    """Return whether the columns' means go up and down in turn, far beyond their noise."""
    if values.dtype.kind == "c" or values.shape[1] % 2 or min(values.shape) < 6:
        return False
    with np.errstate(all="ignore"):
        steps = np.diff(values, axis=1) * (-1) ** np.arange(values.shape[1] - 1)
        sigmas = steps.mean(axis=0) / steps.std(axis=0) * len(steps) ** 0.5
    return bool((sigmas > 3).all() or (sigmas < -3).all())

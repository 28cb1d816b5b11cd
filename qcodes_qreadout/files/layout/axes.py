"""The one step that decides, for every format, which axes are shots, time and channels."""

from collections.abc import Sequence
from typing import NamedTuple

from qcodes_qreadout.files.layout.grid import on_grid
from qcodes_qreadout.files.layout.recording import CHANNEL_ROLES, UNKNOWN, Dimension, Recording
from qcodes_qreadout.files.layout.words import iq_order, is_clock, is_stamp, is_swept, role_of
from qcodes_qreadout.files.options import Note, Options
from qcodes_qreadout.files.piecewise import Piecewise
from qcodes_qreadout.files.timing.sampling import Coordinate, confirms, known_dt
from qcodes_qreadout.files.wording import listing

MOST_CHANNELS = 8
"""A longer axis is not taken for one of channels, unless the file or the user says so."""

NOTHING_TO_PICK = "channel= has no axis to pick from. Leave it out, or name one 'channel' in axes=."


class Arranged(NamedTuple):
    """An array with its axes in order.

    Args:
        values: Shape (shots, samples, *channels).
        clock: The stamps of the samples.
        channels: The axes after the samples, each with its role: `"channel"` before `"iq"`.
    """

    values: Piecewise
    clock: Coordinate | None
    channels: list[Dimension]


def arrange(recording: Recording, options: Options, note: Note) -> Arranged:
    """Put the axes in order: as `axes=` says, else as the file says, else by the defaults."""
    if not options.axes:
        recording = on_grid(recording, options, note) or recording
        return in_order(recording, _as_found(recording, options, note))
    recording, roles = _as_given(recording, options.axes, options, note)
    if "iq" in roles and (size := recording.values.shape[roles.index("iq")]) > 2:
        raise ValueError(
            f"The axis that axes= names 'iq' has the length {size}, and I and Q are two. Name it"
            " 'channel', and pick two with channel=."
        )
    arranged = in_order(recording, roles)
    # Stamps that merely fit the axis may be those of the shots, and yield to the user.
    clock, dt = arranged.clock, known_dt(recording.settings, options)
    if clock and dt:
        own = recording.dimensions[roles.index("time")].coordinate and not is_stamp(clock.name)
        if not own and confirms(clock, dt, options) is False:
            return arranged._replace(clock=None)
    return arranged


def in_order(recording: Recording, roles: Sequence[str]) -> Arranged:
    """Join the axes of shots, and put them first. Without one of time, a shot has one sample."""
    shots, time, channel, iq = (
        [k for k, role in enumerate(roles) if role == wanted]
        for wanted in ("shot", "time", "channel", "iq")
    )
    order: list[int | None] = [*shots, time[0] if time else None, *channel, *iq]
    values = recording.values.permuted(order).as_rows(kept=len(order) - len(shots))
    channels = [recording.dimensions[k]._replace(role=roles[k]) for k in channel + iq]
    return Arranged(values, recording.dimensions[time[0]].clock if time else None, channels)


def _as_given(
    flat: Recording, axes: Sequence[str], options: Options, note: Note
) -> tuple[Recording, list[str]]:
    """Match `axes` to the grid that a table's rows form, or else to the array as it is stored.

    Axes of length 1 need no name, nor does one of channels unless `axes` names such an axis.
    """
    names_channels = any(role in CHANNEL_ROLES for role in axes)
    names_table = len(axes) == flat.values.ndim and (names_channels or "time" not in axes)
    grid_doubts: list[str] = []  # They count only if the grid is used.
    grid = None if names_table else on_grid(flat, options, grid_doubts.append)
    for recording in filter(None, (grid, flat)):
        shape = recording.values.shape
        roles = [role if role in CHANNEL_ROLES else "shot" for role in _roles(recording)]
        every = range(len(shape))
        needed = [k for k in every if names_channels or roles[k] == "shot"]
        for places in (every, needed, [k for k in needed if shape[k] > 1]):
            if len(places) == len(axes):
                for k, role in zip(places, axes, strict=True):
                    roles[k] = role
                for doubt in grid_doubts if recording is grid else ():
                    note(doubt)
                return recording, roles
    fault = f"axes= names {len(axes)} {'axis' if len(axes) == 1 else 'axes'}"
    raise _unsettled(grid or flat, _roles(grid or flat), fault)


def _roles(recording: Recording) -> list[str]:
    return [*map(_role, recording.dimensions, recording.values.shape)]


def _role(dimension: Dimension, size: int) -> str:
    """Return the role that the format, the name or the labels give an axis, or "" for none."""
    if dimension.role:
        return dimension.role
    if iq_order([label.name for label in dimension.labels]):
        return "iq"
    role = role_of(dimension.name)
    contradicted = (role == "iq" and size != 2) or (role == "channel" and dimension.clock)
    return "" if contradicted else role


def _as_found(recording: Recording, options: Options, note: Note) -> list[str]:
    """Return each axis's role, from what the file says and else by the defaults."""
    shape, roles = recording.values.shape, _roles(recording)
    if options.channels and not any(role in CHANNEL_ROLES for role in roles):
        roles[_axis_to_pick_from(recording, roles, options)] = "channel"
        if roles == ["", "channel"] and shape[0] <= MOST_CHANNELS < shape[1]:
            note(
                f"channel= picks a column, of only {shape[0]} values. Give axes=('time', 'channel')"
                " to confirm that, or axes=('channel', 'time') to pick a row."
            )
    # The bins of a histogram are called channels too.
    only_called_so = roles[-1] == "channel" and not recording.dimensions[-1].role
    if (
        only_called_so
        and shape[-1] > MOST_CHANNELS
        and not options.channels
        and "time" not in roles
    ):
        roles[-1] = ""
        note(
            f"{_axis_name(recording, -1)} is read as time. Give"
            f" {_axes_option(roles, len(roles) - 1)} to confirm that, or pick from it with"
            " channel=."
        )
    places = [k for k, role in enumerate(roles) if role not in CHANNEL_ROLES]
    # Axes of length 1 do not count, but a row or a column keeps its two.
    for k in [k for k in places if shape[k] == 1 and roles[k] != "time"]:
        if roles[k] == "shot" or len(places) > 2:
            places.remove(k)
            roles[k] = "shot"
    return _with_time_at(roles, _time_axis(recording, roles, places, options, note))


def _axis_to_pick_from(recording: Recording, roles: list[str], options: Options) -> int:
    """Return the axis that has labels, or is I and Q by its length, or is a table's columns."""
    shape, dimensions = recording.values.shape, recording.dimensions
    free = [k for k, role in enumerate(roles) if not role and shape[k] > 1]
    for places in (
        [k for k, dimension in enumerate(dimensions) if dimension.labels],
        [k for k in free if shape[k] == len(options.channels) == 2],
        [1] if len(shape) == 2 and not roles[1] else [],
        [k for k in free if shape[k] <= MOST_CHANNELS],
    ):
        if len(places) == 1:
            return places[0]
    if not free:
        raise ValueError(NOTHING_TO_PICK)
    guess = [*roles]
    guess[min(free, key=shape.__getitem__)] = "channel"
    raise _unsettled(recording, guess, "nothing says which axis channel= picks from")


class _Evidence(NamedTuple):
    """What speaks for an axis being the time within a shot, and what against."""

    timed: bool  # It has the name of a time, or a clock that nothing contradicts.
    swept: bool  # It looks like a stepped setting, or like the times at which shots were taken.
    anywhere: bool  # It could be time even if it is not the last axis.


def _time_axis(
    recording: Recording, roles: Sequence[str], places: list[int], options: Options, note: Note
) -> int | None:
    """Return which of the axes `places` is the time within a shot, or None if each value is a shot.

    `roles` has the role of every axis, or "" where it is open. By default time is the last of
    `places`, but a name or a clock may say otherwise. An axis is in doubt if it looks swept, and
    if it is not the last: one doubt gives a warning, and two rule it out.
    """
    candidates = {
        k: _evidence(recording, roles, k, places, options) for k in places if roles[k] != "shot"
    }
    if not candidates:
        return None
    k = max(candidates, key=lambda k: (candidates[k].timed, k))
    timed, swept, anywhere = candidates[k]
    last, has_shots = k == places[-1], len(candidates) < len(places)
    dimension, name = recording.dimensions[k], _axis_name(recording, k)
    if not last and all(candidate.swept for candidate in candidates.values()):
        note(
            f"{name} looks like a sweep, so each value is read as a shot of one sample. Give"
            f" {_axes_option(roles, None)} to confirm that, or {_axes_option(roles, k)} if it is"
            " time."
        )
        return None
    if UNKNOWN in roles:
        settled = roles[k] == "time" or (last and (has_shots or timed))
    else:
        own_clock = dimension.clock and dimension.coordinate
        settled = len(places) < 3 or timed or (last and bool(has_shots or own_clock))
    if not settled:
        raise _unsettled(recording, roles, "nothing says which axis is time")
    clocks = [j for j in candidates if (c := recording.dimensions[j].coordinate) and is_clock(c)]
    if swept:
        doubt = f"{name} is read as the time within a shot, but may differ from shot to shot."
    elif not last and not anywhere and not (timed and has_shots and not dimension.coordinate):
        doubt = f"{name} is read as time though it is not last, so each column is read as a shot."
    elif clocks and not timed and k not in clocks:
        doubt = f"{_axis_name(recording, clocks[0])} is a time, but is read as one between shots."
    else:
        return k
    other = _axes_option(roles, max(candidates.keys() - {k}, default=None))
    note(f"{doubt} Give {_axes_option(roles, k)} to confirm that, or {other} to correct it.")
    return k


def _evidence(
    recording: Recording, roles: Sequence[str], k: int, places: list[int], options: Options
) -> _Evidence:
    if roles[k] == "time":
        return _Evidence(timed=True, swept=False, anywhere=True)
    dimension, alone, last = recording.dimensions[k], len(places) == 1, k == places[-1]
    clock, own = dimension.clock, dimension.coordinate
    swept = is_swept(own.name, own.unit) if own else is_swept(dimension.name)
    if not clock:
        return _Evidence(False, swept and not alone, anywhere=not own and not dimension.labels)
    if alone:
        return _Evidence(True, swept and is_clock(clock), anywhere=True)
    dt = known_dt(recording.settings, options)
    agrees = confirms(clock, dt, options)  # None if that cannot be told.
    if is_stamp(clock.name) and (not last or (dt and not agrees)):
        swept = True
    if last and not own and agrees is False:  # A vector of times that merely has the right length.
        swept = True
    return _Evidence(agrees is not False and not swept, swept, anywhere=bool(agrees))


def _with_time_at(roles: Sequence[str], time: int | None) -> list[str]:
    """Return the roles with one axis as time, or none, and all others but channels as shots."""
    return [
        r if r in CHANNEL_ROLES else "time" if k == time else "shot" for k, r in enumerate(roles)
    ]


def _axes_option(roles: Sequence[str], time: int | None) -> str:
    """Return the `axes=` that takes one axis for time, for a message."""
    return f"axes={tuple(_with_time_at(roles, time))}"


def _axis_name(recording: Recording, k: int) -> str:
    """Return what a message calls an axis."""
    dimension = recording.dimensions[k]
    return repr(dimension.name or (dimension.clock and dimension.clock.name) or f"axis {k}")


def _unsettled(recording: Recording, roles: Sequence[str], fault: str) -> ValueError:
    """Return a refusal with the likeliest ways to name the axes."""
    shape, guesses = recording.values.shape, [list(roles)]
    pairs = [k for k, role in enumerate(roles) if not role and shape[k] == 2]
    if len(shape) > 2 and pairs and "iq" not in roles:
        guesses.insert(0, ["iq" if k == pairs[-1] else role for k, role in enumerate(roles)])
    ways = []
    for guess in guesses:
        if free := [k for k, role in enumerate(guess) if role not in (*CHANNEL_ROLES, "shot")]:
            ways.append(_axes_option(guess, free[-1]))
    ways.append(_axes_option(guesses[0], None))
    names = [dimension.name for dimension in recording.dimensions if dimension.name]
    over = f" over {listing(names)}" if names else ""
    return ValueError(
        f"The values have the shape {shape}{over}, and {fault}. Name each axis as shot, time, iq or"
        f" channel, as in {' or '.join(ways)}."
    )

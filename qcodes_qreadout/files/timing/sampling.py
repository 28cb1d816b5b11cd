"""The time between samples: what a file says of it, and what the user says."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from qcodes_qreadout._util.units import rate_exponent, shifted, split_unit, time_exponent
from qcodes_qreadout.files.options import Options
from qcodes_qreadout.files.timing.time_axis import Step, even_step
from qcodes_qreadout.files.wording import plain

_TIMES = "t ts time times timeaxis timestamp timestamps tlist zeit temps tiempo tempo"
_INTERVALS = (
    "dt deltat timestep timeinterval increment xincrement xinc tinc tinterval sampleinterval"
    " samplinginterval sampleperiod samplingperiod binwidth"
)
_RATES = "fs samplerate samplingrate samplefrequency samplingfrequency"
_EXPONENTS = -3, -6, -9, -12  # Of the units that a bare time may be in, besides seconds.
_BELOW_ONE = 0.999  # A step of 1, however it was rounded, counts samples.


class Coordinate(NamedTuple):
    """A value for each place along an axis, such as the time stamps of the samples."""

    name: str
    values: Any
    unit: str = ""


class Setting(NamedTuple):
    """A named number from a header or an attribute."""

    name: str
    value: float
    unit: str = ""


def is_time(label: str) -> bool:
    """Return whether this is a usual name for a time axis."""
    return plain(split_unit(label)[0]) in _TIMES.split()


def is_setting(label: str) -> bool:
    """Return whether this is a usual name for the time between samples, or for their rate."""
    return plain(split_unit(label)[0]) in f"{_INTERVALS} {_RATES}".split()


def settle_dt(clock: Coordinate | None, settings: Sequence[Setting], options: Options) -> float:
    """Return the time between samples in s. The file and the user must not disagree."""
    claims = list(_intervals(settings))
    if clock is not None and clock.values.shape[-1] > 1:
        claims = _with_clock(claims, clock, options)
    # An oscilloscope may export fewer points than it sampled, so its rate comes last.
    steps = _believed(claims, options.dt) or _believed(list(_rates(settings)), options.dt)
    if options.dt is not None:
        if steps and not any(step.allows(options.dt) for step in steps):
            hint = " If that axis is not the time within a shot, give axes=." if clock else ""
            raise ValueError(
                f"dt={options.dt:.9g} s is given, but {steps[0].origin} says"
                f" {steps[0].value:.9g} s. Leave dt= out, or correct the file.{hint}"
            )
        return options.dt
    if not steps:
        names = [setting.name for setting in settings if is_setting(setting.name)]
        names += [clock.name] if clock else []
        unit = f" The unit of {names[-1]!r} is not known." if names else ""
        bank = f" The bank is for {options.bank_dt:.9g} s." if options.bank_dt else ""
        raise ValueError(f"It does not say the time between samples.{unit} Give dt=.{bank}")
    best = min(steps, key=lambda step: step.slack)
    for step in steps:
        if not step.allows(best.value):
            raise ValueError(
                f"The time between samples is {best.value:.9g} s by {best.origin}, but"
                f" {step.value:.9g} s by {step.origin}. Give the right one as dt=."
            )
    return options.bank_dt if options.bank_dt and best.allows(options.bank_dt) else best.value


def known_dt(settings: Sequence[Setting], options: Options) -> float | None:
    """Return the time between samples in s that the user gives or a setting states."""
    stated = _believed([*_intervals(settings), *_rates(settings)], None)
    return options.dt or (stated[0].value if stated else None)


def confirms(clock: Coordinate, dt: float | None, options: Options) -> bool | None:
    """Return whether stamps step evenly by `dt` in s, or None if that cannot be told.

    Uneven stamps give False even without a `dt`. Whole numbers without a unit may only count.
    """
    try:
        claims = _with_clock([], clock, options) if clock.values.shape[-1] > 1 else []
    except ValueError:
        return False
    if not dt or not claims:
        return None
    step, has_unit = claims[0]
    if step.allows(dt) or _in_another_unit(claims[0], dt):
        return True
    return False if has_unit or step.value % 1 else None


class _Claim(NamedTuple):
    """A step that the file gives, and whether it gives its unit too."""

    step: Step
    has_unit: bool


def _scaled(step: Step, exponent: int) -> Step:
    return Step(shifted(step.value, exponent), shifted(step.slack, exponent), step.origin)


def _in_another_unit(claim: _Claim, dt: float) -> bool:
    return not claim.has_unit and any(_scaled(claim.step, e).allows(dt) for e in _EXPONENTS)


def _believed(claims: list[_Claim], given: float | None) -> list[Step]:
    """Return the steps that are known in s.

    One without a unit counts if it is below 1, unless in another unit it equals the `given` dt or
    another claim.
    """
    known = [given, *(claim.step.value for claim in claims)]
    return [
        claim.step
        for claim in claims
        if (claim.has_unit or claim.step.value < _BELOW_ONE)
        and not any(dt and _in_another_unit(claim, dt) for dt in known)
    ]


def _with_clock(stated: list[_Claim], clock: Coordinate, options: Options) -> list[_Claim]:
    """Return the steps that settings state, and the clock's own unless its unit is no time."""
    step = even_step(clock.values, clock.name, options.samples)
    if clock.unit.lower() == "sequence":  # It counts increments, which are in s.
        return [_Claim(s._replace(value=s.value * step.value), True) for s, _ in stated]
    if (exponent := time_exponent(clock.unit or "s")) is None:
        return stated
    return [*stated, _Claim(_scaled(step, exponent), bool(clock.unit))]


def _named(settings: Sequence[Setting], names: str) -> Iterable[Setting]:
    for label, value, unit in settings:
        name, own_unit = split_unit(label)
        if plain(name) in names.split() and 0 < value < math.inf:
            yield Setting(label, value, unit or own_unit)


def _intervals(settings: Sequence[Setting]) -> Iterable[_Claim]:
    for name, value, unit in _named(settings, _INTERVALS):
        if (exponent := time_exponent(unit or "s")) is not None:
            yield _Claim(Step(shifted(value, exponent), 0.0, repr(name)), bool(unit))


def _rates(settings: Sequence[Setting]) -> Iterable[_Claim]:
    for name, value, unit in _named(settings, _RATES):
        if (exponent := rate_exponent(unit)) is not None:
            yield _Claim(Step(1 / shifted(value, exponent), 0.0, repr(name)), bool(unit))

"""What a user can say about a file, checked once for every reader."""

import re
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any

from qcodes_qreadout._util import checks
from qcodes_qreadout.files.wording import listing

Channel = int | str
Note = Callable[[str], None]
"""Takes a doubt about a file, for the user."""

ROLES = "shot", "time", "iq", "channel"
KINDS = "traces", "counts", "timetags"


@dataclass(frozen=True)
class Options:
    """The arguments of `read`, which describes them, and two hints from the bank in use.

    Args:
        bank_dt: Taken as `dt` only if the file's own is the same to within its rounding.
        bank_counts: Whether samples are photon counts, unless `kind` or the file says otherwise.
    """

    dt: float | None = None
    channel: Channel | Sequence[Channel] | None = None
    samples: int | None = None
    duration: float | None = None
    kind: str | None = None
    sync: Channel | None = None
    run: int | None = None
    decimal: str | None = None
    axes: Sequence[str] | None = None
    header: bool | None = None
    tick: float | None = None
    _: KW_ONLY
    bank_dt: float | None = None
    bank_counts: bool = False
    channels: tuple[Channel, ...] = field(init=False)

    def __post_init__(self) -> None:
        for name in ("dt", "duration", "tick"):
            if getattr(self, name) is not None:
                vars(self)[name] = checks.seconds(getattr(self, name), name)
        for name in ("samples", "run"):
            if getattr(self, name) is not None:
                vars(self)[name] = checks.whole(getattr(self, name), name, 1)
        if self.samples and self.duration:
            raise ValueError("samples= and duration= both set a shot's length. Give only one.")
        for name, allowed in (
            ("kind", (*KINDS, "frames")),
            ("decimal", (".", ",")),
            ("header", (True, False)),
        ):
            if getattr(self, name) not in (None, *allowed):
                raise ValueError(
                    f"{name} must be one of {listing(allowed)}, got {getattr(self, name)!r:.80}."
                )
        if self.axes is not None:
            vars(self)["axes"] = _checked_axes(self.axes)
        given: Any = () if self.channel is None else self.channel
        listed = given if isinstance(given, list | tuple) else [given]
        channels = tuple(c if isinstance(c, str) else checks.whole(c, "channel") for c in listed)
        vars(self)["channels"] = channels

    @property
    def tags(self) -> bool:
        """Whether the user says that the file holds time tags."""
        return self.kind == "timetags" or self.tick is not None

    def picking(self, channels: Sequence[Channel]) -> "Options":
        """Return the options with what is left of `channel` once an array is chosen."""
        return replace(self, channel=tuple(channels) or None)

    def refuse_unused(self, form: str, *names: str) -> None:
        """Raise if any of these options is given, so that none is silently ignored."""
        for name in names:
            if getattr(self, name) is not None:
                raise ValueError(f"{name}= has no meaning for {form}. Leave it out.")


def _checked_axes(given: Any) -> tuple[str, ...]:
    axes = re.findall(r"\w+", given) if isinstance(given, str) else checks.as_list(given, "axes")
    if not axes or any(role not in ROLES for role in axes):
        raise ValueError(f"axes must name each axis as one of {listing(ROLES)}, got {given!r:.80}.")
    if axes.count("time") > 1 or axes.count("iq") > 1:
        raise ValueError(f"axes may repeat only 'shot' and 'channel', got {given!r:.80}.")
    return tuple(map(str, axes))

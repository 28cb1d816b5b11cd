"""What every reader makes of a file: an array, and all that the file says of its axes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from qcodes_qreadout.files.piecewise import Piecewise
from qcodes_qreadout.files.timing.sampling import Coordinate, Setting
from qcodes_qreadout.records import Records


class Label(NamedTuple):
    """A column, or another named place along an axis. `channel=` takes its number or name."""

    number: int
    name: str = ""
    unit: str = ""


class Dimension(NamedTuple):
    """What a file says of one axis.

    Args:
        name: Its name in the file.
        role: One of `ROLES` if the format settles it, or `UNKNOWN` if no default applies.
        coordinate: The values along it that bear its name.
        clock: The stamps that give `dt`, should it be the time within a shot.
        labels: The name of each place along it.
        keys: For the rows of a table, the columns that say where each row belongs.
    """

    name: str = ""
    role: str = ""
    coordinate: Coordinate | None = None
    clock: Coordinate | None = None
    labels: Sequence[Label] = ()
    keys: Sequence[Coordinate] = ()


UNKNOWN = "unknown"
CHANNEL_ROLES = "channel", "iq"
"""The roles of axes that are picked from, and are neither shots nor time."""


@dataclass(frozen=True)
class Recording:
    """An array of a file.

    Args:
        values: Of any shape.
        dimensions: One for each axis.
        settings: The named numbers that apply to it, such as a sample rate.
        name: As `channel=` names it. The one table of a file has none.
        unit: Of the values.
        kind: One of `KINDS`, if the file says.
    """

    values: Piecewise
    dimensions: tuple[Dimension, ...]
    settings: Sequence[Setting] = ()
    name: str = ""
    unit: str = ""
    kind: str | None = None

    def __post_init__(self) -> None:
        if not self.values.size:
            raise ValueError(f"It holds no samples: the shape is {self.values.shape}.")


class Found(NamedTuple):
    """Records, the names of the arrays or columns that they are, and of those passed over.

    An array without a name has "".
    """

    records: Records
    names: Sequence[str] = ()
    skipped: Sequence[str] = ()

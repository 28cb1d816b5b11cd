"""The axes of outputs that are arrays."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from qcodes.parameters import Parameter
from qcodes.validators import Arrays


class AnnouncedShape(Arrays):
    """Validates arrays whose shape a source may not know before it acquires."""

    def __init__(self, lengths: Sequence[Callable[[], Any]]) -> None:
        super().__init__(shape=lengths, valid_types=(np.integer, np.floating, np.complexfloating))

    @property
    def shape(self) -> tuple[int, ...] | None:
        shape = super().shape
        return None if shape is None or None in shape else shape


class Setpoints(Parameter):
    """One axis of outputs, as it is in the latest batch. Reading it never acquires."""

    def __init__(
        self,
        name: str,
        values: Callable[[], NDArray[Any]],
        length: Callable[[], int | None],
        **kwargs: Any,
    ) -> None:
        self.length = length
        """Returns the length that the next acquisition will give, if it is known."""
        vals = AnnouncedShape([length])
        super().__init__(name, get_cmd=values, vals=vals, snapshot_value=False, **kwargs)


class ShotAxis(Setpoints):
    """The axis that counts a batch's shots."""

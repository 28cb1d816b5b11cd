"""A setting that the device rounds."""

from typing import Any

from qcodes.parameters import Parameter


class ReadBack(Parameter):
    """Is read again after it is set, so that snapshots hold what the device made of the value."""

    def __init__(self, name: str, **kwargs: Any) -> None:
        super().__init__(name, **kwargs)
        if self.settable:
            plain_set = self.set

            def set_and_read(value: Any, **options: Any) -> None:
                plain_set(value, **options)
                self.get()

            self.set = set_and_read

"""Records on a regular time grid: voltage traces and photon counts."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout._util import checks
from qcodes_qreadout.records.arrays import as_shots, pieces, shot_index

MAX_COUNT = 10**8
"""The most photons that one bin may hold."""


@dataclass(frozen=True, eq=False, repr=False, init=False)
class SampledRecords:
    """What traces, counts and frames share: `values` of shape (shots, samples, ...), and `dt` in s.

    A subclass's constructor takes its fields, in their order.
    """

    values: Any
    dt: float

    @property
    def duration(self) -> float:
        """Length of one shot in s."""
        return float(self.values.shape[1] * self.dt)

    def __len__(self) -> int:
        return int(self.values.shape[0])

    def __getitem__(self, shots: Any) -> Self:
        return replace(self, values=self.values[shot_index(shots, len(self))])

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def __repr__(self) -> str:
        settings = ", ".join(f"{f.name}={getattr(self, f.name)!r}" for f in fields(self)[1:])
        return f"{type(self).__name__}(<{self.values.dtype} {self.values.shape}>, {settings})"


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Traces(SampledRecords):
    """Sampled signals: `scale * values + offset`, one sample every `dt` seconds.

    The array is viewed, never copied, so do not change it while the record is in use. All
    times count from a shot's first sample, whatever its delay from the trigger.

    Args:
        values: Shape (shots, samples); one dimension is one shot. Real or complex floats, or
            integer ADC codes, in memory, memory-mapped, or lazy (Dask, h5py). In an xarray or a
            pandas object, axes named `shot` and `time` may come in either order, `shot` alone
            is one sample for each shot, and a coordinate of times must agree with `dt`.
        dt: Time between samples in s.
        scale: Signal units for each unit of `values`.
        offset: The signal when `values` is zero. May be complex if `values` is.
    """

    scale: float
    offset: float | complex

    def __init__(self, values: Any, dt: float, scale: float = 1.0, offset: complex = 0.0) -> None:
        dt = checks.seconds(dt, "dt")
        values = as_shots(values, dt, "Traces", "iufc")
        scale = checks.finite(scale, "scale")
        offset = checks.finite_complex(offset, "offset")
        if scale == 0:
            raise ValueError("scale is 0, which erases the signal. Give the units for each code.")
        if isinstance(offset, complex) and values.dtype.kind != "c":
            raise ValueError(f"offset {offset} is complex but values are real. Give a real one.")
        vars(self).update(values=values, dt=dt, scale=scale, offset=offset)


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Counts(SampledRecords):
    """Photons counted in adjacent bins of `dt` seconds. Times count from the first bin's start.

    Args:
        values: Shape (shots, bins); one dimension is one shot. Whole numbers of any type.
            A NaN or an infinity marks its shot as invalid. Labels are read as by `Traces`.
        dt: Width of a bin in s.
    """

    def __init__(self, values: Any, dt: float) -> None:
        dt = checks.seconds(dt, "dt")
        values = as_shots(values, dt, "Counts", "biuf")
        vars(self).update(values=values, dt=dt)
        if isinstance(values, np.ndarray):  # Lazy arrays are checked as they are read.
            for piece in pieces(values):
                check_counts(piece)


def check_counts(values: NDArray[Any]) -> None:
    """Raise unless every finite value is a possible number of photons."""
    if values.dtype.kind == "f":
        values = values[np.isfinite(values)]
        fractional = values[values != np.rint(values)]
        if fractional.size:
            raise ValueError(
                f"Counts must be whole numbers, got {fractional[0]}. Pass the photons in each"
                " bin, not rates or averages; an analogue signal belongs in Traces."
            )
    if values.size and values.min() < 0:
        raise ValueError(
            f"Counts cannot be negative, got {values.min()}. Pass the photons in each bin with"
            " no background subtracted, and put dark counts in the model's intensities."
        )
    if values.size and int(values.max()) > MAX_COUNT:
        raise ValueError(
            f"A bin holds {values.max()} counts, and the limit is {MAX_COUNT:,}. Set a counter's"
            " overflow marks to NaN, or treat so bright a signal as Traces."
        )

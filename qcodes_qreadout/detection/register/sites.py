"""Ions or atoms whose light falls on the pixels of a counter array or a camera."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from qcodes_qreadout._util import checks, documents
from qcodes_qreadout._util.arrays import Array, Floats, Integers
from qcodes_qreadout.detection.register import paths
from qcodes_qreadout.detection.register.model import Scored, checked_array, fields_of
from qcodes_qreadout.detection.register.neighbours import score
from qcodes_qreadout.detection.register.pixels import Sensor
from qcodes_qreadout.records import Frames, Sampled

_ALL_AT_ONCE = 1 << 24  # Readings that are held, of all sites.
_IN_CACHE = 1 << 18  # Those of one site, which is worked on many times over.


@dataclass(frozen=True, eq=False)
class Spot:
    """The light of one qubit.

    Args:
        pixels: Where it falls, as indices into the `pixels` of its `Sites`.
        light: Photons a frame in each of those.
        bright: The state that shines, 0 or 1.
        down: The rate of going dark, in 1/s.
        up: The rate of lighting up, in 1/s.
        spread: The relative deviation of its brightness from frame to frame.
        excess: How many times the variance of its pixels' sum exceeds that of independent pixels.
    """

    pixels: Integers
    light: Floats
    bright: int
    down: float
    up: float
    spread: float = 0.0
    excess: float = 1.0

    def __post_init__(self) -> None:
        pixels = checked_array(self.pixels, "A spot's pixels", [None], int)
        light = checked_array(self.light, "A spot's light", pixels.shape)
        names = "down", "up", "spread", "excess"
        numbers = {name: checks.non_negative(getattr(self, name), name) for name in names}
        vars(self).update(numbers, pixels=pixels, light=light)
        vars(self).update(bright=checks.whole(self.bright, "bright"))
        if min(light.min(), self.down, self.up) <= 0 or self.excess < 1 or self.bright > 1:
            raise ValueError(
                "A spot needs light and rates above zero, an excess of 1 or more, and 0 or 1 as"
                " its bright state."
            )


class Surroundings(NamedTuple):
    """What follows for a spot from the whole array."""

    neighbours: Integers  # The spots that share a pixel with it.
    leaks: Array  # (pixels, neighbours): their light in its pixels.
    couplings: Floats  # (neighbours,): about how far each one's state moves its LLR.
    weights: Array  # (pixels,): they sum its light to 1, with the least noise.
    contrast: float  # Its light over all else: at the share x, ln p is a ln(1 + contrast x) - b x.
    chances: Floats  # Of its jumps and shares in a frame, from `paths.chances`.


@dataclass(frozen=True, eq=False)
class Sites:
    """Each pixel expects its background, and the light of every spot that is lit.

    Args:
        dt: Length of a frame in s.
        shape: `(frames, *pixels)`.
        sensor: The pixels' noise.
        pixels: Those that are used, as indices into a flattened frame.
        zero: What each would read with no photon, in detector units.
        background: Photons a frame in each.
        spots: One for each qubit.
    """

    kind: ClassVar[str] = "sites"
    suspects: ClassVar[str] = "the light, the background, the sensor's gain and the alignment"

    dt: float
    shape: tuple[int, ...]
    sensor: Sensor
    pixels: Integers
    zero: Floats
    background: Floats
    spots: tuple[Spot, ...]

    def __post_init__(self) -> None:
        pixels = checked_array(self.pixels, "pixels", [None], int)
        vars(self).update(
            dt=checks.seconds(self.dt, "dt"),
            shape=tuple(checks.whole(n, "shape", 1) for n in checks.as_list(self.shape, "shape")),
            pixels=pixels,
            zero=checked_array(self.zero, "zero", pixels.shape),
            background=checked_array(self.background, "background", pixels.shape),
        )
        limits = [(spot.pixels, len(pixels)) for spot in self.spots]
        limits += [(pixels, math.prod(self.shape[1:]))]
        if len(self.shape) < 2 or any(i.min() < 0 or i.max() >= end for i, end in limits):
            raise ValueError(f"A pixel lies outside the frames, whose shape is {self.shape}.")
        if self.background.min() <= 0:
            raise ValueError("Every pixel's background must be above zero.")

    @classmethod
    def from_json(cls, entry: Any) -> Self:
        """Return the model that `to_json` described."""
        given = fields_of(cls, entry, "the sites")
        spots = [
            Spot(**fields_of(Spot, s, "a spot")) for s in documents.items(given["spots"], "spots")
        ]
        sensor = Sensor(**fields_of(Sensor, given["sensor"], "the sensor"))
        given.update(sensor=sensor, spots=tuple(spots))
        return cls(**given)

    def to_json(self) -> dict[str, Any]:
        return documents.plain_fields(self)

    @property
    def shots_at_once(self) -> int:
        widest = max(len(paths.SHARES), *(len(spot.pixels) for spot in self.spots))
        frames = min(_ALL_AT_ONCE // len(self.pixels), _IN_CACHE // widest)
        return max(16, frames // self.shape[0])

    def peaks(self) -> list[tuple[int, ...]]:
        """Return the index of each spot's brightest pixel."""
        flat = (self.pixels[spot.pixels[spot.light.argmax()]] for spot in self.spots)
        return [tuple(map(int, np.unravel_index(pixel, self.shape[1:]))) for pixel in flat]

    def places(self) -> list[str]:
        return [f"pixel {p}" if len(p) > 1 else f"channel {p[0]}" for p in self.peaks()]

    def crosstalk(self) -> Floats:
        matrix = np.eye(len(self.spots))
        for row, spot, near in zip(matrix, self.spots, self.surroundings, strict=True):
            row[near.neighbours] = near.leaks[spot.light.argmax()] / spot.light.max()
        return matrix

    def obstacle(self, records: object) -> str | None:
        return None if isinstance(records, Frames) else "Frames"

    def score(self, records: Sampled) -> Scored:
        return score(self, readings_of(records, self.pixels))

    @cached_property
    def surroundings(self) -> list[Surroundings]:
        """Each spot's."""
        from scipy.sparse import csc_array

        starts = np.cumsum([0, *(len(spot.pixels) for spot in self.spots)])
        entries = (np.concatenate([getattr(s, n) for s in self.spots]) for n in ("light", "pixels"))
        lights = csc_array((*entries, starts), (len(self.pixels), len(self.spots))).tocsr()
        return [self._around(k, lights[spot.pixels]) for k, spot in enumerate(self.spots)]

    def _around(self, site: int, lights: Any) -> Surroundings:
        """Take every spot's light in this one's pixels, as a sparse array (pixels, spots)."""
        spot, neighbours = self.spots[site], np.setdiff1d(lights.indices, site)
        leaks, own = lights.toarray()[:, neighbours], spot.light
        dark = self.background[spot.pixels]
        usual = dark + leaks.sum(axis=1) / 2
        # The mixed second difference of the log-likelihood, for a shot that lies between both.
        shared = np.log1p(own / dark)[:, None] - np.log1p(own[:, None] / (dark[:, None] + leaks))
        couplings = self.shape[0] * (((dark + own / 2)[:, None] + leaks / 2) * shared).sum(axis=0)
        weights = own / self.sensor.variance(usual + own / 2)
        return Surroundings(
            neighbours,
            leaks.astype(np.float32),
            couplings,
            (weights / (weights @ own)).astype(np.float32),
            max(0.1, float(np.expm1(own @ np.log1p(own / usual) / own.sum()))),
            paths.chances(spot.down * self.dt, spot.up * self.dt, spot.spread),
        )


def readings_of(records: Sampled, pixels: Integers) -> Array:
    """Return some pixels of all frames, shape (pixels, frames, shots)."""
    shots, frames, *shape = records.values.shape
    readings = np.empty((len(pixels), frames, shots), np.float32)
    step = max(16, 2 * _IN_CACHE // (frames * math.prod(shape)))
    for first in range(0, shots, step):
        values = np.asarray(records.values[first : first + step])
        values = values.reshape(len(values), frames, -1)
        with np.errstate(over="ignore"):
            readings[..., first : first + step] = values[..., pixels].T
    return readings

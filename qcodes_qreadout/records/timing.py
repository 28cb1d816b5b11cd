"""The one rule that turns times into samples."""

import math

EDGE = 1e-6
"""A time this close to the edge of a sample, in samples, lies on that edge."""


def samples_before(time: float, dt: float) -> int:
    """Return how many whole samples of `dt` seconds end by `time` seconds."""
    return math.floor(time / dt + EDGE)


def first_sample_from(time: float, dt: float) -> int:
    """Return the index of the first sample that starts at or after `time` seconds."""
    return math.ceil(time / dt - EDGE)


def same_dt(one: float, other: float) -> bool:
    """Return whether two sample times agree to a part in a million."""
    return abs(one - other) <= EDGE * other

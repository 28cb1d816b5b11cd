"""Records drawn from a hypothesis."""

import math

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.arrays import Array, Integers, Seed
from qcodes_qreadout.model.hypothesis import Hypothesis, initial_probabilities, jumps_of
from qcodes_qreadout.records import Counts, Records, TimeTags, Traces
from qcodes_qreadout.records.timing import same_dt, samples_before
from qcodes_qreadout.signals.laws import Span

_BATCH = 1 << 19  # The samples that are drawn at once, which bounds the memory for the work.


def simulate(
    hypothesis: Hypothesis, shots: int, duration: float, dt: float | None = None, seed: Seed = None
) -> Records:
    """Draw shots from a hypothesis, with exact jump times in continuous time.

    Args:
        hypothesis: What to draw. Its time zero is the start of each shot.
        shots: How many shots.
        duration: Length of a shot in s. An incomplete last sample is dropped.
        dt: Sample time or bin width in s. Only a Poisson model may leave it out.
        seed: Anything that `numpy.random.default_rng` takes.

    Returns:
        `Traces` or `Counts` of shape (shots, samples), or `TimeTags` if there is no `dt`.
    """
    if not isinstance(hypothesis, Hypothesis):
        raise ValueError(
            f"simulate needs one Hypothesis, such as bank['1'], got {type(hypothesis).__name__}."
        )
    shots, duration = checks.whole(shots, "shots"), checks.seconds(duration, "duration")
    rng = np.random.default_rng(seed)
    if dt is None:
        return draw_tags(hypothesis, shots, duration, rng)[0]
    dt = checks.seconds(dt, "dt")
    samples = samples_before(duration, dt)
    if samples == 0:
        raise ValueError(f"dt={dt} s is longer than the duration of {duration} s. Shorten it.")
    values = draw_samples(hypothesis, shots, Span(0, samples, dt, hypothesis.signal.iq), rng)[0]
    return Traces(values, dt) if Traces in hypothesis.signal.record_types else Counts(values, dt)


def _first_states(hypothesis: Hypothesis, shots: int, rng: np.random.Generator) -> Integers:
    probabilities = initial_probabilities(hypothesis)
    states = rng.choice(len(probabilities), size=shots, p=probabilities)
    if time := hypothesis.arming_time:
        return jumps_of(hypothesis).held().draw(states, time, rng).states_at(time)
    return states


def draw_samples(
    hypothesis: Hypothesis,
    shots: int,
    span: Span,
    rng: np.random.Generator,
    as_filtered: bool = False,
    end: float = math.inf,
) -> tuple[Array, Integers]:
    """Draw whole shots as `Signal.draw` does, and return each one's state at `end` s as well."""
    signal, rows = hypothesis.signal, max(1, _BATCH // span.last)
    if signal.dt is not None and not same_dt(span.dt, signal.dt):
        raise ValueError(f"This noise model holds for dt={signal.dt} s only, got dt={span.dt}.")
    dtype = complex if span.iq else float if Traces in signal.record_types else np.int64
    values, finals = np.empty((shots, span.last), dtype), np.empty(shots, np.int64)
    for row in range(0, shots, rows):
        first = _first_states(hypothesis, min(rows, shots - row), rng)
        drawn = signal.draw(jumps_of(hypothesis), first, span, rng, as_filtered)
        values[row : row + rows], finals[row : row + rows] = drawn.values, drawn.states_at(end)
    return values, finals


def draw_tags(
    hypothesis: Hypothesis,
    shots: int,
    duration: float,
    rng: np.random.Generator,
    end: float = math.inf,
) -> tuple[TimeTags, Integers]:
    """Draw arrival times, and return each shot's state at `end` s as well."""
    stays = jumps_of(hypothesis).draw(_first_states(hypothesis, shots, rng), duration, rng)
    return hypothesis.signal.draw_tags(stays, shots, duration, rng), stays.states_at(end)

"""The exact chance of n photons in a bin, jointly with the state at its end.

It is the coefficient of z**n in exp(Q - L + z L), for the bin's jump generator Q and its
expected counts L. The dimmest state's light is plain Poisson and is convolved in afterwards.
The rest is a series whose terms are all positive, each with a power of two of its own.
"""

import math

import numpy as np

from qcodes_qreadout._util.arrays import Floats, Integers
from qcodes_qreadout.kernels.scalar import compiled

_MOST_WORK = 2e10
_MOST_ENTRIES = 5e6
_HALVES = np.append(0.5 ** np.arange(255), 0)
_ZERO = -(1 << 40)  # The exponent of zero.


def log_count_matrices(generators: Floats, means: Floats, counts: Integers) -> Floats:
    """Return ln P(n photons, state j at the end | state i at the start), times n!.

    Args:
        generators: Shape (bins, states, states): the jump generator times the bin's width.
        means: Shape (bins, states): the photons that each state gives in a whole bin.
        counts: Shape (n,), rising.

    Returns:
        Shape (bins, n, states, states).
    """
    bins, states = means.shape
    floors, diagonal = means.min(axis=1), np.arange(states)
    excess = means - floors[:, np.newaxis]
    others = generators.copy()
    others[:, diagonal, diagonal] -= excess
    shifts = -others[:, diagonal, diagonal].min(axis=1)
    others[:, diagonal, diagonal] += shifts[:, np.newaxis]

    # Of n photons, those beyond the dimmest state's are at most binomial; the series' other
    # events are at most Poisson. Both are cut where their tails are below 1e-25.
    share = (excess.max(axis=1) / np.maximum(means.max(axis=1), 1e-300)).max()
    extra = int(min(counts[-1], _tail(share * counts[-1]) + states))
    events = int(_tail(shifts.max())) + states
    if extra * events * states**3 > _MOST_WORK or extra * states**2 > _MOST_ENTRIES:
        raise ValueError(
            f"A bin holds {counts[-1]:,} counts, and its states differ by up to"
            f" {shifts.max():,.0f} expected photons and jumps. That is past the limit for an"
            " exact likelihood. Use narrower bins, set overflow marks to NaN, or treat so bright"
            " a signal as Traces with a Gaussian model."
        )
    out = np.empty((bins, len(counts), states, states))
    series = np.empty((3, states, states, extra + 2))
    powers = np.empty(series.shape, np.int64)
    _fill(others, excess, floors, shifts, counts, events, series, powers, _HALVES, out)
    return out


def _tail(mean: float) -> float:
    return mean + 11 * math.sqrt(mean) + 24


@compiled
def _fill(
    others: Floats, excess: Floats, floors: Floats, shifts: Floats, counts: Integers, events: int,
    series: Floats, powers: Integers, halves: Floats, out: Floats,
) -> None:  # fmt: skip
    """Sum the series for each bin. Entry n + 1 of its last axis belongs to z**n.

    Its first axis holds the last two terms in turn, and then their running total.
    """
    states, extra = excess.shape[1], series.shape[3] - 2
    for time in range(len(floors)):
        series[:], powers[:] = 0.0, _ZERO
        for i in range(states):
            series[0, i, i, 1], powers[0, i, i, 1] = 1.0, 0
            series[2, i, i, 1], powers[2, i, i, 1] = 1.0, 0
        for term in range(1, extra + events + 1):  # Multiply by (others + z excess) / term.
            new, old, inverse = term % 2, 1 - term % 2, 1 / term
            for i in range(states):
                for j in range(states):
                    for n in range(max(0, term - events) + 1, min(term, extra) + 2):
                        value, power = 0.0, _ZERO
                        for k in range(states + 1):
                            state, at = (k, n) if k < states else (j, n - 1)
                            weight = others[time, k, j] if k < states else excess[time, j]
                            if weight > 0:
                                top = max(power, powers[old, i, state, at])
                                weight *= halves[min(top - powers[old, i, state, at], 255)]
                                value *= halves[min(top - power, 255)]
                                value, power = value + weight * series[old, i, state, at], top
                        value *= inverse
                        while value > 0 and not 1e-9 < value < 1e9:
                            value, power = (
                                (value * 2.0**30, power - 30)
                                if value < 1
                                else (value / 2.0**30, power + 30)
                            )
                        power = power if value > 0 else _ZERO
                        series[new, i, j, n], powers[new, i, j, n] = value, power
                        top = max(power, powers[2, i, j, n])
                        series[2, i, j, n] *= halves[min(top - powers[2, i, j, n], 255)]
                        series[2, i, j, n] += value * halves[min(top - power, 255)]
                        powers[2, i, j, n] = top

        floor, logs = floors[time], series[0]
        for i in range(states):
            for j in range(states):
                for n in range(1, extra + 2):
                    value = series[2, i, j, n]
                    logs[i, j, n] = (
                        math.log(value) + powers[2, i, j, n] * math.log(2) if value else -math.inf
                    )
        weights = series[1, 0, 0]  # Of m extra photons: n! / (n - m)! * floor**(n - m).
        for index in range(len(counts)):
            n = counts[index]
            most = min(n, extra)
            weights[0] = n * math.log(floor) if floor > 0 else -math.inf
            for m in range(1, most + 1):
                weights[m] = (
                    weights[m - 1] + math.log((n - m + 1) / floor) if floor > 0 else -math.inf
                )
            if floor == 0 and n <= extra:
                weights[n] = math.lgamma(n + 1.0)
            for i in range(states):
                for j in range(states):
                    largest, total = -math.inf, 0.0
                    for m in range(most + 1):
                        largest = max(largest, logs[i, j, m + 1] + weights[m])
                    for m in range(most + 1):
                        if logs[i, j, m + 1] + weights[m] > largest - 45:
                            total += math.exp(logs[i, j, m + 1] + weights[m] - largest)
                    largest += math.log(total) if total else 0
                    out[time, index, i, j] = largest - shifts[time] - floor

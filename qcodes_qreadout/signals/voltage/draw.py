"""Shots drawn from a mixture: one branch after another, each with its normal density."""

from collections.abc import Callable

import numpy as np

from qcodes_qreadout._util.arrays import Array, Floats, Integers
from qcodes_qreadout.signals.base import Drawn, Jumps
from qcodes_qreadout.signals.gaussian.density import Mixture
from qcodes_qreadout.signals.gaussian.noise import NoiseModel, predictors
from qcodes_qreadout.signals.laws import Span

_PAGE = 2048  # The samples whose mixture is held at once.


def _picks(chances: Floats, rng: np.random.Generator) -> Integers:
    """Return an index for each row of chances."""
    totals = chances.cumsum(axis=1)
    return np.asarray((totals < rng.random((len(totals), 1)) * totals[:, -1:]).sum(axis=1))


def voltages(
    mixture_of: Callable[[Span], Mixture],
    jumps: Jumps,
    first: Integers,
    span: Span,
    rng: np.random.Generator,
) -> Drawn:
    """Draw a shot from each first state."""
    opening = mixture_of(span._replace(last=1)).states
    (owners, start), shape = opening.hidden, (span.last, len(first))
    entry = _picks(np.exp(start).swapaxes(0, 1).reshape(start.shape[1], -1)[first], rng)
    node, hidden = np.divmod(entry, len(owners))
    values = rng.standard_normal((*shape, 1 + span.iq)).view(complex if span.iq else float)[..., 0]
    path = np.empty(shape, np.int8)
    for page in range(0, span.last, _PAGE):
        mixture = mixture_of(span._replace(first=page, last=min(page + _PAGE, span.last)))
        order = np.argsort([branch.source for branch in mixture.branches], kind="stable")
        sources, targets, densities = np.array(mixture.branches)[order].T
        # Each source's chances sum to 1, so its branches share the stretch from it to the next.
        totals = np.exp(mixture.log_chances[order]).cumsum(axis=0).T.copy()
        lasts = np.searchsorted(sources, np.arange(len(owners)), "right") - 1
        for k in range(page, mixture.states.span.last):
            row = k - mixture.states.span.first
            branch = totals[row].searchsorted(hidden + rng.uniform(1e-12, 1, len(first)))
            branch = np.minimum(branch, lasts[hidden])
            hidden, own = targets[branch], densities[branch]
            values[k] *= np.sqrt(mixture.variances[:, row])[own]
            values[k] += mixture.centres[..., row][node, own]
            path[k] = owners[hidden]

    seed = rng.integers(2**63)  # So that asking for the states changes no later draw.

    def states_at(time: float) -> Integers:
        """Go on from the end of the last step before that time."""
        ends = (np.arange(span.last) + (0.5 if opening.centred else 1)) * span.dt
        time = min(time, span.last * span.dt)
        done = int(ends.searchsorted(time + 1e-9 * span.dt))
        known, since = (path[done - 1], ends[done - 1]) if done else (first, 0.0)
        onward = jumps.log_transitions(since + np.array([0, span.dt]), max(time - since, 1e-300))
        return _picks(np.exp(onward[0])[known], np.random.default_rng(seed))

    return Drawn(_coloured(values, opening.noise).T, states_at)


def _coloured(values: Array, noise: NoiseModel) -> Array:
    """Return the samples that have these innovations, shape (samples, shots)."""
    rows, order = predictors(noise.memory)[0], len(noise.memory)
    for k in range(1, len(values) if order else 0):
        past = min(k, order)
        values[k] += rows[past, :past] @ values[k - past : k][::-1]
    if noise.ellipse:
        return np.asarray((values - noise.ellipse * values.conj()) / (1 - abs(noise.ellipse) ** 2))
    return values

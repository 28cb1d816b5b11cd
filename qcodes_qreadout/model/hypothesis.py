"""One account of how a shot came about."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.arrays import Floats
from qcodes_qreadout._util.checks import as_list
from qcodes_qreadout._util.curve import Quantity, as_quantity
from qcodes_qreadout.model.jumps import Jumps
from qcodes_qreadout.signals.base import Signal, as_signal


class _Rates(dict[tuple[int, int], Quantity]):
    """A dict that cannot change, and so can be hashed. Unlike a mapping proxy, it pickles."""

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise TypeError("rates cannot change. Use dataclasses.replace(hypothesis, rates=...).")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __hash__(self) -> int:  # type: ignore[override]
        return hash(frozenset(self.items()))

    def __reduce__(self) -> tuple[Any, ...]:
        return _Rates, (dict(self),)


@dataclass(frozen=True, init=False)
class Hypothesis:
    """A hidden Markov jump process, and the signal that its states send.

    Args:
        name: Unique within a bank.
        signal: A `Gaussian` or a `Poisson`. It sets the number of states.
        rates: Maps `(from_state, to_state)` to a rate in 1/s, a number or a Curve.
        initial: The index of the first state, or a probability for each state.
        prior: Weight of this hypothesis. Priors are normalised over the bank.
        outcome: What is reported if this hypothesis holds; by default its name. Hypotheses
            that share an outcome form one composite hypothesis.
        arming_time: Time in s for which the state evolves unobserved, with the rates of
            time zero, before the window starts.
    """

    name: str
    signal: Signal
    rates: Mapping[tuple[int, int], Quantity]
    initial: int | tuple[float, ...]
    prior: float
    outcome: str
    arming_time: float

    def __init__(
        self,
        name: str,
        signal: Signal,
        rates: Mapping[tuple[int, int], Quantity] = _Rates(),
        initial: int | Iterable[float] = 0,
        prior: float = 1.0,
        outcome: str | None = None,
        arming_time: float = 0.0,
    ) -> None:
        states = as_signal(signal).states
        vars(self).update(
            name=_text(name, "name"),
            signal=signal,
            rates=_checked_rates(rates, states),
            initial=_checked_initial(initial, states),
            prior=checks.non_negative(prior, "prior"),
            outcome=_text(name if outcome is None else outcome, "outcome"),
            arming_time=checks.non_negative(arming_time, "arming_time"),
        )


def initial_probabilities(hypothesis: Hypothesis) -> Floats:
    """Return each state's probability before the arming time, shape (states,)."""
    if isinstance(hypothesis.initial, tuple):
        return np.array([share / sum(hypothesis.initial) for share in hypothesis.initial])
    probabilities = np.zeros(hypothesis.signal.states)
    probabilities[hypothesis.initial] = 1
    return probabilities


def jumps_of(hypothesis: Hypothesis) -> Jumps:
    """Return the process that the hidden state follows."""
    return Jumps(hypothesis.rates, hypothesis.signal.states)


def log_initial(hypothesis: Hypothesis) -> Floats:
    """Return the log of each state's probability at time zero, after the arming time (III F)."""
    with np.errstate(divide="ignore"):
        logs = np.log(initial_probabilities(hypothesis))
    if not hypothesis.arming_time:
        return logs
    arming = jumps_of(hypothesis).held().log_transitions(np.arange(2.0), hypothesis.arming_time)
    return np.asarray(np.logaddexp.reduce(logs[:, np.newaxis] + arming[0]))


def _text(value: Any, what: str) -> str:
    if not isinstance(value, str) or not value:
        raise ValueError(f"A hypothesis's {what} must be text, such as '0', got {value!r:.80}.")
    return str(value)


def _state(value: Any, states: int, where: str) -> int:
    state = checks.whole(value, f"The state in {where}")
    if state >= states:
        raise ValueError(
            f"{where} names state {state}, but the signal has {states} states, 0 to"
            f" {states - 1}. Give the signal a level or intensity for every state."
        )
    return state


def _checked_rates(rates: Any, states: int) -> _Rates:
    if not isinstance(rates, Mapping):
        raise ValueError(f"rates must be a dict such as {{(1, 0): 2e5}}, got {rates!r:.80}.")
    checked = {}
    for jump, rate in rates.items():
        if not isinstance(jump, tuple) or len(jump) != 2:
            raise ValueError(f"The keys of rates are (from_state, to_state), got {jump!r:.80}.")
        source, target = (_state(state, states, f"rates[{jump}]") for state in jump)
        if source == target:
            raise ValueError(f"rates[{jump}] jumps from a state to itself. Leave it out.")
        checked[source, target] = as_quantity(rate, f"The rate of {jump}")
    return _Rates(checked)


def _checked_initial(initial: Any, states: int) -> int | tuple[float, ...]:
    if not isinstance(initial, Iterable):
        return _state(initial, states, "initial")
    given = as_list(initial, "initial")
    probabilities = tuple(checks.non_negative(p, "An initial probability") for p in given)
    if len(probabilities) != states:
        raise ValueError(
            f"initial has {len(probabilities)} probabilities, but the signal has {states}"
            " states. Give one for each state, or the index of one state."
        )
    if abs(sum(probabilities) - 1) > 1e-6:
        raise ValueError(
            f"initial={list(probabilities)} sums to {sum(probabilities):.9g}. Make it sum to 1."
        )
    return probabilities

"""A calibration's report, in a physicist's words."""

import math
import re
import textwrap
from collections.abc import Mapping, Sequence

from qcodes_qreadout._util.interval import Interval
from qcodes_qreadout.calibration.choosing.models import MODELS
from qcodes_qreadout.calibration.comparing.scoring import Scores
from qcodes_qreadout.calibration.comparing.simple_filters import NAMES
from qcodes_qreadout.calibration.fitting.form import Form

_CLOSE = 0.1  # A gain or a loss of less than this share of the errors is a draw.
_MEANINGS = {
    "noise_power": "a sample's variance times its length in s",
    "noise_correlation": "between adjacent samples",
    "offset_spread": "standard deviation among shots",
    "gain_spread": "relative, among shots",
    "phase_spread": "in rad, among shots",
    "spike_share": "with those that the noise may hide",
}


def wrapped(sentence: str) -> str:
    """Return a paragraph in lines of 100 characters at most."""
    return textwrap.fill(sentence, 100)


def seconds(time: float) -> str:
    """Return a time in the unit that suits it."""
    power = min(max(-math.floor(math.log10(time) / 3), 0), 4) if 0 < time < math.inf else 0
    return f"{_number(time * 1000**power)} {['s', 'ms', 'us', 'ns', 'ps'][power]}"


def _number(value: float, digits: int = 3) -> str:
    rounded = float(f"{value:.{digits}g}")
    return f"{rounded:,.0f}" if 100 <= abs(rounded) < 1e7 else f"{rounded:.{digits}g}"


def _spanned(interval: Interval, unit: str = "", factor: float = 1) -> str:
    """Return an interval with as many digits as it deserves, or the bound that it is."""
    value, low, high = (factor * end for end in interval)
    if low == 0 < high:
        return f"below {_number(high, 2)}{unit}"
    digits = 3 if low == high else 2 + int(math.log10(max(abs(value) / (high - low), 1)) + 0.7)
    ends = f"{_number(low, digits)}, {_number(high, digits)}"
    return f"{_number(value, digits)}{unit}" + (f" [{ends}]" if low < high else "")


def _row(name: str, figure: str, remark: str = "") -> str:
    return f"  {name:<23} {figure:<37} {remark}".rstrip()


def _verdict(scores: Scores) -> str:
    (gain, low, high), name = scores.improvement(), scores.filter_name
    if scores.by_floor:
        return f"The bank decides by the best {name}."
    if low > 0:
        return (
            f"The optimal decision makes {gain:.0%} [{low:.0%}, {high:.0%}] fewer errors than the"
            f" best {name}. That filter is tuned on these shots too, and varies with them."
        )
    if high < 0:
        return f"A simpler filter does better: the best {name} makes fewer errors."
    if max(high, -low) < _CLOSE:
        return (
            f"A simpler filter does as well: the best {name} is within {_CLOSE:.0%} of its errors."
        )
    return (
        f"There are too few shots to tell whether it beats the best {name}: it avoids {gain:.0%}"
        f" [{max(low, -9.99):.0%}, {high:.0%}] of that one's errors."
    )


def about_errors(scores: Scores, wrong: Mapping[str, float], labelled: bool) -> list[str]:
    """Return the lines on the fidelity, each method's error, and the gain."""
    errors, count = scores.errors(), len(scores.shots)
    origin = f"on {count:,} held-out shots"
    if not labelled:
        origin = f"predicted from the model ({count:,} simulated shots), as there are no labels"
    value, low, high = errors["optimal"]
    each = ", ".join(f"{name}: {_number(100 * error)} %" for name, error in wrong.items())
    return [
        f"Assignment fidelity {_spanned(Interval(1 - value, 1 - high, 1 - low), ' %', 100)}",
        f"Mean error, {origin}, with 95 % intervals",
        _row("optimal", _spanned(errors["optimal"], " %", 100), f"by state, {each}"),
        *(_row(name, _spanned(errors[method], " %", 100)) for method, name in NAMES.items()),
        wrapped(_verdict(scores)),
    ]


def about_models(
    models: Sequence[str], candidates: Mapping[str, Interval], unused: Sequence[str], labelled: bool
) -> list[str]:
    """Return the lines on what was chosen, and why. The shots show the `unused` models too."""
    if not candidates:  # The first release had no search.
        return []
    why = "The shots call for nothing more."
    if "filter" in models:
        why = "It does better on held-out shots than any physical model."
    elif unused:
        seen = "; ".join(MODELS[name] for name in unused)
        why = f"The shots also show {seen}. Allowing for that does not improve the decisions."
    elif models != ("plain",):
        why = f"Held-out shots are {'decided' if labelled else 'described'} better with that."
    lines = [f"Model: {', '.join(models)}", *(f"  {MODELS[name]}" for name in models), wrapped(why)]
    if len(candidates.keys() - {"filter"}) > 1:
        lines.append("Mean error of each model that was tried")
        lines += [_row(name, _spanned(error, " %", 100)) for name, error in candidates.items()]
    return lines


def _jump_name(source: int, target: int, parameters: Mapping[str, Interval], form: Form) -> str:
    """Return what a physicist calls a jump's mean wait."""

    def faster(one: str, other: str) -> bool:
        rates = [parameters.get(f"rate_{jump}") for jump in (one, other)]
        return rates[0] is not None and (rates[1] is None or rates[0].low > rates[1].high)

    levels, outcomes = form.levels[0], len(form.detector.outcomes)
    if len(levels) == 3 and levels[0] == levels[1] != levels[2]:  # Two spins and the empty dot.
        if 2 in (source, target):
            return "tunnel out: time" if target == 2 else "tunnel in: time"
        excited = 0 if faster("0_to_2", "1_to_2") else 1
        return "T1" if source == excited else "mean wait"
    if form.labelled and target >= outcomes:
        return "leakage: time"
    # The states are in the order in which they were given, which need not be that of energy.
    decay = outcomes > source == target + 1 and not faster("0_to_1", "1_to_0")
    if form.labelled and decay and not form.scales.photons:
        return "T1" if source == 1 else f"lifetime of {source}:"
    return "mean wait"


def _wait(what: str, rate: Interval) -> str:
    if rate.low == 0:
        return f"{what} above {seconds(1 / rate.high)}" if rate.high else ""
    return f"{what} {seconds(1 / rate.value)} [{seconds(1 / rate.high)}, {seconds(1 / rate.low)}]"


def about_parameters(parameters: Mapping[str, Interval], form: Form) -> list[str]:
    """Return a line for each fitted number: its key, its value, and what it means."""
    lines, outcomes, states = ["Parameters"], form.detector.outcomes, form.first_states()
    if form.labelled and outcomes != tuple(map(str, states)):
        pairs = (f"{name!r} in state {state}" for name, state in zip(outcomes, states, strict=True))
        lines = [wrapped(f"Parameters, where shots start with {', '.join(pairs)}")]
    for name, interval in parameters.items():
        remark = next((said for key, said in _MEANINGS.items() if name.startswith(key)), "")
        if jump := re.match(r"rate_(\d+)_to_(\d+)", name):
            remark = _wait(_jump_name(int(jump[1]), int(jump[2]), parameters, form), interval)
        if name.startswith(("failed", "leaked", "population", "spike")):
            figure = _spanned(interval, " %", 100)
        elif name.startswith(("rate", "intensity", "burst_rate", "fluctuator_rate")):
            figure = _spanned(interval, " /s")
        else:
            figure = _spanned(interval, " s" * name.startswith(("dead", "ring")))
        lines.append(_row(name, figure, remark))
    return lines

"""What a set of decisions looks like."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from qcodes_qreadout._util.arrays import Floats, Integers

_MOST_OUTCOMES = 12  # That get a bar.


def plot_decisions(
    outcomes: Sequence[str],
    counts: Integers,
    decision: Integers,
    llr: Floats,
) -> Figure:
    """Return the shots decided for each outcome, beside a histogram of their LLRs.

    Args:
        outcomes: The names.
        counts: Shape (outcomes,): how many of all shots were decided so.
        decision: Shape (shots,), for all shots or an even sample of them; -1 if invalid.
        llr: Shape (shots, outcomes), for the same shots.
    """
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    bars, histogram = figure.subplots(1, 2, width_ratios=(1, 2))
    shown = np.sort(np.argsort(-counts, kind="stable")[:_MOST_OUTCOMES])
    names = [outcome.replace("$", r"\$") for outcome in outcomes]  # Else matplotlib sets a formula.
    colours = [f"C{k}" for k in range(len(shown))]
    bars.bar_label(bars.bar(range(len(shown)), counts[shown], color=colours), fmt="{:,.0f}")
    bars.set_xticks(range(len(shown)), [names[k] for k in shown])
    some = f" (the {len(shown)} most frequent)" if len(shown) < len(names) else ""
    bars.set(xlabel=f"Decision{some}", ylabel="Shots")

    if len(names) > 2:
        second, best = np.sort(llr, axis=1)[:, -2:].T
        with np.errstate(invalid="ignore"):
            values, label = best - second, "LLR of the likeliest outcome against the next"
    else:
        values, label = llr[:, -1], f"LLR of {names[-1]} against {names[0]}"
    finite = np.isfinite(values)
    if finite.any():
        groups = [values[finite & (decision == k)] for k in shown]
        edges = np.histogram_bin_edges(values[finite], 80).tolist()
        histogram.hist(groups, edges, color=colours, stacked=True, histtype="stepfilled")
    left_out = f" ({(~finite).sum():,} infinite or invalid)" if not finite.all() else ""
    sample = f", of a sample of {len(values):,}" if len(values) < counts.sum() else ""
    histogram.set(xlabel=label + left_out, ylabel=f"Shots{sample}")
    return figure

"""The picture of a sweep of the excited probability."""

from collections.abc import Mapping
from typing import Any

from matplotlib.figure import Figure
from numpy.typing import NDArray

from qcodes_qreadout.plots.calibration import plot_histograms


def plot_sweep(
    prepared: NDArray[Any],
    populations: Mapping[str, NDArray[Any]],
    llrs: Mapping[str, NDArray[Any]],
) -> Figure:
    """Return a figure that needs no screen.

    Args:
        prepared: Shape (points,): the probability of the excited state.
        populations: For each method, by name, the population that it finds at each point.
        llrs: For each prepared state, by name, its shots' LLRs.
    """
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    left.axhline(0, color="0.6", lw=0.8)
    for (name, found), marker in zip(populations.items(), "os^v", strict=False):
        left.plot(prepared, found - prepared, marker=marker, ms=4, label=name)
    left.set(xlabel="Prepared excited population", ylabel="Measured minus prepared")
    left.set_title("Bias of the measured population")
    left.legend()
    plot_histograms(right, llrs)
    right.set_title("Single shots")
    return figure

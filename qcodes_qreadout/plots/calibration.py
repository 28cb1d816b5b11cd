"""The picture of a calibration."""

from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Figure
from matplotlib.ticker import EngFormatter
from numpy.typing import NDArray


def plot_calibration(
    traces: xr.Dataset,
    llrs: Mapping[str, NDArray[Any]],
    errors: xr.DataArray,
    reliability: xr.Dataset,
    predicted: bool,
) -> Figure:
    """Return four panels. `qcodes_qreadout.calibration.panels` describes the arguments."""
    figure, axes = plt.subplots(2, 2, figsize=(11, 7.5), layout="constrained")
    whose = "simulated shots" if predicted else "held-out shots"
    _traces(axes[0, 0], traces)
    plot_histograms(axes[0, 1], llrs)
    axes[0, 1].set_title(f"LLRs of {whose}")
    for method, marker in zip(errors["method"].to_numpy(), "os^v", strict=False):
        own = errors.sel({"method": method})
        axes[1, 0].plot(errors["duration"], own.where(own > 0), marker=marker, ms=4, label=method)
    axes[1, 0].set(title=f"Error on {whose}", xlabel="Duration of the window", ylabel="Mean error")
    axes[1, 0].set_yscale("log" if errors.max() > 0 else "linear")
    axes[1, 0].xaxis.set_major_formatter(EngFormatter("s"))
    axes[1, 0].legend()
    _reliability(axes[1, 1], reliability)
    return figure


def _traces(axes: Axes, traces: xr.Dataset) -> None:
    pairs = np.iscomplexobj(traces["measured"])
    for index, name in enumerate(traces["prepared"].to_numpy()):
        own = traces.isel(prepared=index)
        for part, style, suffix in (("real", "-", ", I"), ("imag", "--", ", Q"))[: 1 + pairs]:
            measured, model = (getattr(own[v].to_numpy(), part) for v in ("measured", "model"))
            axes.plot(own["time"], measured, ".", color=f"C{index}", alpha=0.45, ms=5)
            label = f"{name}{suffix if pairs else ''}"
            marker = "_" if len(model) == 1 else ""
            axes.plot(
                own["time"], model, style, color=f"C{index}", label=label, marker=marker, ms=20
            )
    axes.set(title="Mean traces (dots) and model (lines)", xlabel="Time from the trigger")
    axes.set_ylabel(traces.attrs["quantity"])
    axes.xaxis.set_major_formatter(EngFormatter("s"))
    axes.legend(title="Prepared")


def plot_histograms(axes: Axes, llrs: Mapping[str, NDArray[Any]]) -> None:
    """Draw the LLRs of each prepared state, on a logarithmic count."""
    finite = np.concatenate([[0.0], *(values[np.isfinite(values)] for values in llrs.values())])
    edges = np.histogram_bin_edges(finite, 80)
    for name, values in llrs.items():
        axes.stairs(np.histogram(np.clip(values, edges[0], edges[-1]), edges)[0], edges, label=name)
    axes.axvline(0, color="0.6", lw=0.8)
    axes.set(xlabel="Log-likelihood ratio", ylabel="Shots", yscale="log")
    axes.legend(title="Prepared")


def _reliability(axes: Axes, table: xr.Dataset) -> None:
    claimed = np.maximum(table["claimed"].to_numpy(), 1e-6)
    floor = claimed.min(initial=1e-2) / 3
    observed, low = (np.maximum(table[name].to_numpy(), floor) for name in ("observed", "low"))
    seen = table["observed"].to_numpy() > 0
    axes.plot([floor, 1], [floor, 1], color="0.6", lw=0.8, label="honest")
    axes.vlines(claimed, low, table["high"], label="95 % interval")
    axes.plot(claimed[seen], observed[seen], "o")
    axes.set(xscale="log", yscale="log", xlim=(floor, 1), ylim=(floor, 1))
    axes.set(title="Confidence, allowing for failed preparations")
    axes.set(xlabel="Claimed error", ylabel="Observed error")
    axes.legend()

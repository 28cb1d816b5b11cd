"""The picture of a calibration."""

from collections.abc import Mapping

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure as Figure
from matplotlib.ticker import EngFormatter, MaxNLocator

from qcodes_qreadout._util.arrays import Array
from qcodes_qreadout.plots.figures import subplots


def plot_calibration(
    traces: xr.Dataset,
    points: Mapping[str, Array],
    llrs: Mapping[str, Array],
    errors: xr.DataArray,
    reliability: xr.Dataset,
    predicted: bool,
) -> Figure:
    """Return four panels. `calibration.reporting.panels` describes the arguments."""
    figure, axes = subplots(2, 2, figsize=(11, 7.5))
    whose = "simulated shots" if predicted else "held-out shots"
    if points:
        _points(axes[0, 0], points)
    else:
        _traces(axes[0, 0], traces)
    plot_histograms(axes[0, 1], llrs)
    axes[0, 1].set_title(f"LLRs of {whose}")
    _errors(axes[1, 0], errors)
    axes[1, 0].set(title=f"Error on {whose}, with 95 % intervals", ylabel="Mean error")
    _reliability(axes[1, 1], reliability)
    return figure


def _in_seconds(axes: Axes) -> None:
    axes.xaxis.set_major_formatter(EngFormatter("s"))
    axes.xaxis.set_major_locator(MaxNLocator(5))


def _errors(axes: Axes, errors: xr.DataArray) -> None:
    methods, several = errors["method"].to_numpy(), errors.sizes["duration"] > 1
    for index, (method, marker) in enumerate(zip(methods, "os^v", strict=False)):
        value, low, high = errors.sel({"method": method}).to_numpy().T
        where = errors["duration"].to_numpy() if several else [method]
        shown = np.where(value > 0, value, np.nan) if several else value
        axes.plot(where, shown, marker=marker, ms=5, label=method, color=f"C{index}")
        axes.vlines(where, low, high, color=f"C{index}", alpha=0.5)
    if several:
        axes.set(xlabel="Duration of the window", yscale="log")
        _in_seconds(axes)
        axes.legend()
    else:
        axes.set(xlim=(-0.5, len(methods) - 0.5), ylim=(0, None))


def _points(axes: Axes, points: Mapping[str, Array]) -> None:
    every = np.concatenate(list(points.values()))
    if np.iscomplexobj(every):
        for name, own in points.items():
            axes.plot(
                own[:4000].real, own[:4000].imag, ".", ms=2, alpha=0.4, label=name, rasterized=True
            )
        axes.set(title="Integrated points", xlabel="I", ylabel="Q")
        axes.set_aspect("equal", "datalim")
    else:
        whole = every.dtype.kind == "i" and every.max() < 300
        edges = np.arange(every.max() + 2) - 0.5 if whole else np.histogram_bin_edges(every, 80)
        for name, own in points.items():
            axes.stairs(np.histogram(own, edges)[0], edges, label=name)
        axes.set(title="Integrated points", xlabel="Signal", ylabel="Shots", yscale="log")
    axes.legend(title="Prepared", markerscale=5)


def _traces(axes: Axes, traces: xr.Dataset) -> None:
    pairs = np.iscomplexobj(traces["measured"])
    for index, name in enumerate(traces["prepared"].to_numpy()):
        own = traces.isel(prepared=index)
        for part, style, suffix in (("real", "-", ", I"), ("imag", "--", ", Q"))[: 1 + pairs]:
            measured, model = (getattr(own[v].to_numpy(), part) for v in ("measured", "model"))
            axes.plot(own["time"], measured, ".", color=f"C{index}", alpha=0.45, ms=5)
            label = f"{name}{suffix if pairs else ''}"
            axes.plot(own["time"], model, style, color=f"C{index}", label=label)
    axes.set(title="Mean traces (dots) and model (lines)", xlabel="Time from the trigger")
    axes.set_ylabel(traces.attrs["quantity"])
    _in_seconds(axes)
    axes.legend(title="Prepared")


def plot_histograms(axes: Axes, llrs: Mapping[str, Array]) -> None:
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
    axes.plot(claimed[seen], observed[seen], "o", color="C0", label="observed")
    if not seen.all():
        axes.plot(claimed[~seen], table["high"][~seen], "v", color="C0", label="no error: bound")
    axes.set(xscale="log", yscale="log", xlim=(floor, 1), ylim=(floor, 1))
    axes.set(title="Confidence, allowing for failed preparations")
    axes.set(xlabel="Claimed error", ylabel="Observed error")
    axes.legend()

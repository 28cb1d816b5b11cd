"""The picture of one shot."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter

from qcodes_qreadout.detection.bank import Bank, detector_of
from qcodes_qreadout.filtering.feeds import whole_window
from qcodes_qreadout.plots.figures import subplots
from qcodes_qreadout.records import Counts, Records, TimeTags
from qcodes_qreadout.records.front_end import window_times

_MOST_NAMED = 8  # Hypotheses in the legend.


def plot_shot(bank: Bank, records: Records, shot: int = 0, dt: float | None = None) -> Figure:
    """Draw one shot after the front end, each hypothesis's estimate, and the running LLRs.

    Args:
        bank: The hypotheses.
        records: Raw records.
        shot: Which of them.
        dt: For time tags, the step of the time axis in s; by default 1/400 of the window.
    """
    detector = detector_of(bank)
    detector.check_kind(records)
    if not -len(records) <= shot < len(records):
        raise ValueError(f"There is no shot {shot} among {len(records)}. Pick one of them.")
    one = records[shot]
    if isinstance(one, TimeTags) and dt is None:
        start, stop = window_times(detector.front_end, one.duration)
        dt = (stop - start) / 400
    estimate = bank.estimate(one, dt).isel(shot=0)
    times, signal = estimate["time"].to_numpy(), estimate["signal"].to_numpy()
    parts = [(np.real, "I"), (np.imag, "Q")] if detector.iq else [(np.real, "Signal")]
    figure, rows = subplots(len(parts) + 1, sharex=True, figsize=(8, 5.5))

    if isinstance(one, TimeTags):
        photons = one.times[one.times >= times[0]]
        rows[0].plot(photons, np.zeros(len(photons)), "|", color="0.3", ms=14, label="photons")
        step = dt or 0.0
    else:
        step = one.dt * detector.front_end.decimate
        values = whole_window(detector.front_end, one, slice(0, 1))[0]
        edges, unit = np.append(times, times[-1] + step), step if isinstance(one, Counts) else 1
        for axes, (part, _) in zip(rows, parts, strict=False):
            axes.stairs(part(values) / unit, edges, baseline=None, color="0.75", label="record")
    for index, name in enumerate(estimate["hypothesis"].to_numpy()):
        label = f"if {name}" if index < _MOST_NAMED else None
        for axes, (part, quantity) in zip(rows, parts, strict=False):
            axes.plot(times, part(signal[index]), color=f"C{index}", label=label)
            axes.set_ylabel("Intensity (1/s)" if detector.photons else quantity)
        rows[-1].plot(times + step, estimate["llr"][index], color=f"C{index}")
    rows[0].legend(title="Estimate")
    rows[-1].set(xlabel="Time from the trigger", ylabel=f"LLR against {bank.hypotheses[0].name}")
    rows[-1].xaxis.set_major_formatter(EngFormatter("s"))
    return figure

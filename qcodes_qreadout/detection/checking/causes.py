"""The likely cause of a mismatch, in words."""

import cmath
import math

import numpy as np

from qcodes_qreadout.detection.checking.blocks import leaving_rates
from qcodes_qreadout.detection.checking.harm import NO_SIGNAL, Harm
from qcodes_qreadout.detection.checking.mixture import Mixture, Move
from qcodes_qreadout.detection.detector import Detector
from qcodes_qreadout.records import Records, TimeTags
from qcodes_qreadout.records.front_end import window_span

BEYOND_REALIGNING = "points", "transposed", "dt", "length"
"""The causes that no gain and offset can mend."""

_REALIGN = "Use bank.realigned(records), or calibrate again."
_FLAT = "A flat array is one shot: pass integrated points as points[:, None]."


def is_flat(detector: Detector, records: Records) -> bool:
    """Return whether a bank for one point a shot got a single shot of many."""
    return (
        detector.memory is not None
        and detector.memory.window is not None
        and detector.memory.samples == len(records) == 1
        and not isinstance(records, TimeTags)
        and records.values.shape[1] > 1
    )


def diagnose(
    detector: Detector, records: Records, mixture: Mixture, move: Move, harm: Harm
) -> tuple[str | None, str]:
    """Return a word for the cause, which is None if there is no harm, and the whole text."""
    figures = _figures(mixture, move)
    if is_flat(detector, records):
        return "points", (
            "The shots do not fit the bank, which was calibrated on one point a shot: these"
            f" records are a single, longer shot. {_FLAT}"
        )
    if not any(harm):
        return None, f"The shots fit the bank. {figures}"
    cause, text = _in_the_records(detector, records, move) or _in_the_signal(mixture, move, harm)
    if not (isinstance(records, TimeTags) or detector.memory or cause == "dt"):
        shots, samples = records.values.shape  # Without a memory, their shape can only be a hint.
        if shots == 1 < samples:
            text += f" {_FLAT}"
        elif samples > 1 and (shots < samples or cause == "no signal"):
            text += f" If the array is transposed, its {samples:,} columns are the shots."
    return cause, f"The shots do not fit the bank, so its results may be wrong. {text} {figures}"


def _figures(mixture: Mixture, move: Move) -> str:
    gain = (
        f"{abs(move.gain):.4g}, phase {_degrees(move):.1f} degrees"
        if mixture.iq
        else f"{move.gain:.4g}"
    )
    return (
        f"Against the bank: gain {gain}, offset {move.offset:.3g}{' /s' * mixture.photons},"
        f" noise ratio {move.noise:.3g}."
    )


def _degrees(move: Move) -> float:
    return math.degrees(cmath.phase(move.gain))


def _in_the_records(detector: Detector, records: Records, move: Move) -> tuple[str, str] | None:
    """Return a cause that lies in how the records were passed."""
    memory, (start, stop) = detector.memory, window_span(detector.front_end, records)
    size, time = abs(move.gain), "duration" if isinstance(records, TimeTags) else "dt"
    if not isinstance(records, TimeTags):
        if memory and len(records) == memory.samples != records.values.shape[1]:
            return "transposed", (
                f"The array is probably transposed: it has {len(records):,} rows, and calibration's"
                " shots had so many samples. Pass values.T, of shape (shots, samples)."
            )
        if records.dt * max(leaving_rates(h)[0] for h in detector.hypotheses) > 100:
            return "dt", (
                f"With dt={records.dt:.6g} s, a state would end long before one sample does. Check"
                " the units of dt, which must be in seconds."
            )
    if detector.photons and not 0.05 < size < 20:
        return "no signal" if size < 1 else "units", (
            f"There is {'far less' if size < 1 else 'far more'} light than the bank expects. Check"
            f" that the light and the detector are on, that {time} is in seconds, and the units"
            " of the intensities, which are counts a second."
        )
    if not detector.photons and (size > 10 or not 0.1 < move.noise < 10):
        return "units", (
            f"Their noise is {move.noise:.3g} times the bank's. Check the units and the gain, that"
            " dt is in seconds, and that each row is a single shot and no average."
        )
    if memory and memory.window and stop - start > 1.02 * memory.window and not detector.floor:
        return "length", (
            f"They last {stop - start:.4g} s, longer than the {memory.window:.4g} s that were"
            " calibrated, and may run on past the pulse. Record as for the calibration, or"
            " calibrate again."
        )
    return None


def _in_the_signal(mixture: Mixture, move: Move, harm: Harm) -> tuple[str, str]:
    """Return the change that fits for most."""
    size = abs(move.gain)
    if size < NO_SIGNAL:
        return "no signal", "There is little or no signal. Check that the readout tone is on."
    if harm.shape:
        return "shape", (
            "Their course in time differs from the bank's. Check the trigger's delay, the"
            " lifetimes, and that the window does not run on past the pulse; or calibrate again."
        )
    if not harm.moved:
        return "noise", (
            f"Their noise is {move.noise:.3g} times the bank's. Check the amplifiers, the units, dt"
            " and any averaging, look for leakage to another state, or calibrate again."
        )
    what = "light level" if mixture.photons else "gain"
    turned = (
        f"The phase has turned by {_degrees(move):.0f} degrees"
        if mixture.iq
        else "The sign has changed"
    )
    shifted = "background" if mixture.photons else "offset"
    parts = [  # Each cause, with its own part of the change in gain and in offset.
        ("gain", size - 1, 0.0, f"The {what} has changed by {size - 1:+.0%}"),
        ("phase", move.gain - size, 0.0, turned),
        ("offset", 0.0, move.offset, f"The {shifted} has changed by {move.offset:.3g}"),
    ]
    cause, _, _, text = max(
        parts, key=lambda part: float(np.linalg.norm(mixture.shifted(mixture.means, *part[1:3])))
    )
    return cause, f"{text}. {_REALIGN}"

"""`fixed_point`, and the filter that it returns."""

import os
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from qcodes_qreadout._util import checks
from qcodes_qreadout._util.warnings import MismatchWarning, warn, warn_of_invalid
from qcodes_qreadout.detection.bank import Bank, as_bank, detector_of
from qcodes_qreadout.detection.checking.verdict import mismatch
from qcodes_qreadout.detection.decisions import Decisions, as_dataset
from qcodes_qreadout.detection.running.stopping import checked_stop_error
from qcodes_qreadout.export.fixed import model
from qcodes_qreadout.export.fixed.coefficients import Coefficients, load_words, require, rounded
from qcodes_qreadout.export.fixed.comparison import Comparison, compared
from qcodes_qreadout.export.fixed.converter import Converter
from qcodes_qreadout.export.fixed.hardware import files
from qcodes_qreadout.export.fixed.hardware.datapath import datapath
from qcodes_qreadout.export.fixed.layout import Input, Layout, plan
from qcodes_qreadout.export.fixed.trellis import refuse_what_is_not_carried, trellis_of
from qcodes_qreadout.export.linear import at_end
from qcodes_qreadout.filtering import reference
from qcodes_qreadout.records import Records
from qcodes_qreadout.records.front_end import window_samples
from qcodes_qreadout.records.timing import same_dt

_LEAST_STOP_ERROR = 1e-12  # An LLR of 28 nats, which is about where they saturate.


@dataclass(frozen=True)
class FixedPoint:
    """A bank as a filter of integers, which `fixed_point` makes."""

    bank: Bank
    """The float bank, with a front end that sums the same steps."""
    _given: Bank = field(compare=False)  # As the user gave it, with what it remembers.
    _converter: Converter
    _stop_error: float | None
    _layout: Layout
    _results: tuple[str, ...] = field(compare=False)
    _coefficients: Coefficients = field(compare=False)

    @property
    def latency(self) -> int:
        """The clocks from the edge that takes a shot's last sample to the one that sees `done`."""
        return datapath(self._layout).latency

    @property
    def clocks_per_step(self) -> int:
        """The fewest clocks from the end of one step to the end of the next."""
        return self._layout.clocks_per_step

    @property
    def words(self) -> NDArray[np.uint32]:
        """The coefficients, as the load port takes them."""
        return load_words(self._layout, self._coefficients).astype(np.uint32)

    def __repr__(self) -> str:
        stream = self._layout.input
        return (
            f"A fixed-point filter for {', '.join(self._results)} at the"
            f" {'end' if self._layout.at_end else 'start'} of a shot: {stream.steps} steps of"
            f" {stream.decimate} samples, at least {self.clocks_per_step} clocks a step, and a"
            f" latency of {self.latency} clocks"
        )

    def decide(self, records: Records) -> xr.Dataset:
        """Decide each shot exactly as the hardware does.

        Args:
            records: Raw records in the signal's units, as for `Bank.decide`. Each sample is
                rounded to the nearest code.

        Returns:
            A Dataset as from `Bank.decide`. For the end of a shot, the outcomes are the final
            states, and `llr` is the log of their posterior odds.
        """
        stream, unit = self._layout.input, 2.0**-self._layout.fraction
        pieces = self._converter.codes(self.bank, records, stream)
        result = Decisions.empty(len(records), len(self._results))
        steps, valid = np.empty(len(records)), np.empty(len(records), bool)
        for shots, codes, valid[shots] in pieces:
            result.decision[shots], result.llr[shots], steps[shots] = model.run(
                self._layout, self._coefficients, codes
            )
        result.decision[~valid], result.llr[~valid], steps[~valid] = -1, np.nan, np.nan
        llr, log_priors = result.llr * unit, np.append(0, self._coefficients["prior"]) * unit
        warn_of_invalid(valid)
        times = (stream.skip + steps * stream.decimate) * self._converter.dt
        return as_dataset(
            self._results,
            result.decision,
            llr,
            reference.posterior(llr, log_priors),
            times if self._layout.stops else None,
        )

    def compare(self, records: Records) -> Comparison:
        """Measure on these shots what rounding costs, and apart from that, the steps' length."""
        bank = self.bank
        finest = bank if any(s.dt for s in detector_of(bank).signals) else _stepped(bank, 1)
        fixed = self.decide(records)
        # The losses rest on the bank's posteriors. A calibrated one knows best which shots fit it.
        judge = detector_of(self._given if detector_of(self._given).memory else bank)
        if (found := mismatch(judge, records)) is not None:
            warn(str(found), MismatchWarning)
        return compared(fixed, bank, finest, records, self._layout.at_end, self._stop_error)

    def reloaded(self, bank: Bank | str | os.PathLike[str]) -> "FixedPoint":
        """Return this same circuit with another bank's coefficients, whose `words` it can load."""
        layout, converter, given = self._layout, self._converter, as_bank(bank)
        bank, stream = _prepared(given, converter, layout.input.bits, layout.input.decimate)
        require(stream == layout.input, "has another window or kind of record")
        step = converter.dt * stream.decimate
        trellis = trellis_of(detector_of(bank), step, stream.steps, layout.at_end)
        require(trellis.results == self._results, f"decides between {self._results}")
        found = rounded(layout, trellis, converter.scale, converter.offset, self._stop_error)
        return replace(self, bank=bank, _given=given, _coefficients=found)

    def write(
        self, folder: str | os.PathLike[str], name: str = "readout", records: Records | None = None
    ) -> None:
        """Write the Verilog module `name`, its tables, and a page on its ports and timing.

        Args:
            folder: It is made if need be. Earlier files for this name are replaced.
            name: The module's name, with which each file's begins.
            records: If given, a test bench plays these shots, and compares with `decide`.
        """
        codes = None
        if records is not None:
            pieces = self._converter.codes(self.bank, records, self._layout.input)
            kept = [codes[valid] for _, codes, valid in pieces]
            if not sum(map(len, kept)):
                raise ValueError("A test bench needs a valid shot. Give some, or no records.")
            codes = np.concatenate(kept)
        design = files.Design(
            name, self._layout, self._coefficients, self._results, self._converter
        )
        files.write(Path(folder), design, codes)


def _stepped(bank: Bank, decimate: int) -> Bank:
    return Bank(bank.hypotheses, replace(detector_of(bank).front_end, decimate=decimate), bank.dt)


def _prepared(bank: Bank, converter: Converter, bits: int, decimate: int) -> tuple[Bank, Input]:
    """Check a bank, and return it on steps of `decimate` samples, with the stream for it."""
    detector = detector_of(bank)
    refuse_what_is_not_carried(detector)
    detector.check_dt(converter.dt)
    if any(s.dt and not same_dt(s.dt, converter.dt * decimate) for s in detector.signals):
        raise ValueError(
            f"This bank's memory and kick hold for steps of {detector.front_end.decimate} samples,"
            f" not {decimate}. Calibrate with front_end=FrontEnd(decimate={decimate})."
        )
    bank = _stepped(bank, decimate)
    window = window_samples(detector_of(bank).front_end, converter.dt, converter.samples)
    steps = len(window) // decimate
    stream = Input(bits, 1 + detector.iq, detector.photons, window.start, decimate, steps)
    converter.check_suits(detector, stream)
    return bank, stream


def fixed_point(
    bank: Bank | str | os.PathLike[str],
    dt: float,
    samples: int,
    scale: float = 1.0,
    offset: complex = 0.0,
    input_bits: int = 16,
    fraction_bits: int | None = None,
    stop_error: float | None = None,
    at: str = "start",
    decimate: int | None = None,
) -> FixedPoint:
    """Return a bank as an integer filter of ADC codes or counts, for an FPGA.

    Args:
        bank: A bank, or its path. One that the hardware cannot carry whole is refused.
        dt: The time between raw samples in s.
        samples: How many raw samples a shot has, from the trigger on.
        scale: Signal units for each code: the signal is `scale * code + offset`.
        offset: The signal at code zero. May be complex for IQ.
        input_bits: The bits of a signed code, of each of I and Q, or of a count.
        fraction_bits: Logs are kept in units of `2**-fraction_bits` nats. By default 11, or more
            for over 512 steps.
        stop_error: If given, a shot ends after the first step at which one minus its largest
            posterior is at most this.
        at: `"start"` decides the outcome, and `"end"` the state at the end of the window.
        decimate: How many samples a step sums. By default as in the bank's front end.
    """
    bank, end = as_bank(bank), at_end(at)
    converter = Converter.checked(dt, samples, scale, offset)
    bits = _within(input_bits, "input_bits", 1 if detector_of(bank).photons else 2, 32)
    fraction = None if fraction_bits is None else _within(fraction_bits, "fraction_bits", 3, 18)
    if stop_error is not None:
        stop_error = checked_stop_error(stop_error)
        if end:
            raise ValueError(
                "A shot that stops early has no fixed end. Leave stop_error or at out."
            )
        if not _LEAST_STOP_ERROR <= stop_error <= 1 - _LEAST_STOP_ERROR:
            raise ValueError(
                f"LLRs saturate short of stop_error={stop_error}. Give {_LEAST_STOP_ERROR} or more."
            )
    size = detector_of(bank).front_end.decimate if decimate is None else decimate
    stepped, stream = _prepared(bank, converter, bits, checks.whole(size, "decimate", 1))
    trellis = trellis_of(detector_of(stepped), converter.dt * stream.decimate, stream.steps, end)
    layout = plan(trellis, stream, converter.scale, fraction, end, stop_error is not None)
    found = rounded(layout, trellis, converter.scale, converter.offset, stop_error)
    return FixedPoint(stepped, bank, converter, stop_error, layout, trellis.results, found)


def _within(value: int, name: str, least: int, most: int) -> int:
    if checks.whole(value, name, least) > most:
        raise ValueError(f"{name} must be from {least} to {most}, got {value}.")
    return int(value)

"""`qreadout export`."""

from argparse import Namespace

from qcodes_qreadout.cli.inputs import given_flags, load_bank, reading_options
from qcodes_qreadout.detection.bank import detector_of
from qcodes_qreadout.detection.prediction.simulator import Simulator
from qcodes_qreadout.export.fixed.api import fixed_point
from qcodes_qreadout.files.reading import load, summary
from qcodes_qreadout.records import Counts, Traces

_OPTIONS = "scale", "offset", "input_bits", "fraction_bits", "stop_error", "at", "decimate"
_COMPARED = 4_000_000  # About so many samples are simulated, to compare the filter with the bank.
_PLAYED = 100_000  # About so many go into the test bench, which runs far slower.


def run(given: Namespace) -> None:
    """Write a bank's filter with a test bench, and print what it loses against the bank."""
    if given.output.exists() and not given.output.is_dir():
        raise ValueError(f"{given.output} is a file. Name a folder for -o.")
    bank, records = load_bank(given.bank, given.run), None
    dt, samples = bank.dt if given.dt is None else given.dt, given.samples
    if given.file:
        found = load(given.file, reading_options(given, [given.file], bank))
        print(summary(given.file, found))
        records = found.records
        if not isinstance(records, Traces | Counts):
            raise ValueError(
                f"The filter takes traces or counts in bins, which {given.file} does not hold."
                " Leave the file out, and give --dt and --samples."
            )
        dt, samples = records.dt, records.values.shape[1]
    if dt is None or samples is None:
        missing = " and ".join(
            f for f, value in [("--dt", dt), ("--samples", samples)] if value is None
        )
        raise ValueError(f"The length of a shot is not known. Give {missing}, or a file of shots.")
    options = given_flags(given, _OPTIONS)
    if given.circuit:
        fixed = fixed_point(given.circuit, dt, samples, **options).reloaded(bank)
    else:
        fixed = fixed_point(bank, dt, samples, **options)
    if records is None:
        qubit = Simulator(bank, Counts if detector_of(bank).photons else Traces, seed=0)
        records = qubit.draw(min(max(_COMPARED // samples, 20), 10_000), samples * dt, dt)
    comparison = fixed.compare(records)
    played = records[: min(max(_PLAYED // samples, 3), 100)]
    fixed.write(given.output, given.name, played)
    shots = "shots" if given.file else "simulated shots"
    print(f"{fixed}.", f"On {len(records):,} {shots}:", sep="\n")
    print(comparison, f"Wrote {given.output}. Start with {given.name}.md.", sep="\n")

"""`qreadout calibrate` and `qreadout fit`."""

import os
from argparse import Namespace
from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations

import numpy as np

from qcodes_qreadout._util.warnings import warn
from qcodes_qreadout.calibration.api import calibrate, fit
from qcodes_qreadout.cli.inputs import given_flags, load_bank, reading_options
from qcodes_qreadout.cli.outputs import checked_outputs, save_figure
from qcodes_qreadout.detection.bank import Bank
from qcodes_qreadout.files.reading import load, summary
from qcodes_qreadout.records import Records, Traces
from qcodes_qreadout.records.front_end import FrontEnd


def run(given: Namespace) -> None:
    """Learn a bank, print its report, and save it."""
    labelled = given.command == "calibrate"
    prepared: list[tuple[str, str]] = given.prepared if labelled else [("", given.file)]
    files = [file for _, file in prepared]
    output, image = checked_outputs(given, [*files, *filter(None, [given.like])])
    for (name, file), (other_name, other_file) in combinations(prepared, 2):
        if name == other_name or os.path.samefile(file, other_file):  # noqa: PTH121
            raise ValueError(
                f"{name}={file} and {other_name}={other_file} share a name or a file. Give each"
                " state one file of its own."
            )
    like = load_bank(given.like, given.run) if given.like else None
    front_end, options = _front_end(given, like), reading_options(given, files, like)
    shots, summaries = {}, []
    for name, file in prepared:
        found = load(file, options)
        shots[name] = records = found.records
        summaries.append(summary(file, found))
        # Rounded time stamps give each file a slightly different step, so later ones follow.
        options = replace(options, bank_dt=getattr(records, "dt", None))
    if given.kind is None and like is None:
        _warn_of_counts(shots.values())
    if labelled:
        calibration = calibrate(shots, front_end, like, given.seed, given.models)
    else:
        calibration = fit(shots[""], given.states, front_end, like, given.seed, given.models)
    calibration.bank.save(output)
    print(*summaries, calibration, f"Wrote {output}", sep="\n")
    if image:
        save_figure(calibration.plot(), image)


def _front_end(given: Namespace, like: Bank | None) -> FrontEnd | None:
    """Return the front end of `like`, with the steps that flags give in place of its own."""
    steps = given_flags(given, ["window", "frequency", "decimate", "baseline"])
    return replace((like and like.front_end) or FrontEnd(), **steps) if steps else None


def _warn_of_counts(shots: Iterable[Records]) -> None:
    """Warn if traces look like photon counts, to judge by the start of their first shots."""
    heads = [np.asarray(r.values[:256, :4096]) for r in shots if isinstance(r, Traces)]
    whole = heads and all(h.dtype.kind != "c" and np.array_equal(h, np.rint(h)) for h in heads)
    if whole and 0 <= min(head.min() for head in heads) <= 1:
        warn(
            "The values are whole numbers from zero up, as photon counts are, but are read as"
            " traces. Give kind=counts for photons, or kind=traces for ADC codes."
        )

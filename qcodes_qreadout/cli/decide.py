"""`qreadout decide`."""

from argparse import Namespace
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path

from tqdm import tqdm

from qcodes_qreadout._util.warnings import warn
from qcodes_qreadout.cli.inputs import expand, given_flags, load_bank, reading_options
from qcodes_qreadout.cli.outputs import checked_outputs, save_figure
from qcodes_qreadout.cli.pieces import Job, Piece, decide_here
from qcodes_qreadout.cli.tally import Tally
from qcodes_qreadout.detection.decisions import Decisions
from qcodes_qreadout.detection.running.stopping import checked_stop_error
from qcodes_qreadout.files.results import Origin, write_results


def run(given: Namespace) -> None:
    """Decide the files, and write the result as it comes."""
    files = expand(given.files)
    output, image = checked_outputs(given, [given.bank, *files])
    bank = load_bank(given.bank, given.run)
    stop_error = None if given.stop_error is None else checked_stop_error(given.stop_error)
    job = Job(bank, reading_options(given, files, bank), stop_error, not given.no_check)
    if given.scheduler is None:
        pieces = decide_here(job, files)
    else:
        from qcodes_qreadout.cli.cluster import decide_on_cluster

        pieces = decide_on_cluster(job, files, given.scheduler)
    tally = Tally(bank.outcomes, sample=image is not None)
    read: dict[int, str] = {}
    with closing(pieces), closing(_watched(pieces, files, tally, read)) as watched:
        write_results(output, Origin(bank, files, given_flags(given), stop_error), watched)
    if tally.invalid:
        warn(
            f"{tally.invalid:,} of {tally.shots:,} shots are invalid: they hold a NaN, an infinity"
            " or an empty cell, or no hypothesis allows them. They get decision -1."
        )
    print(*read.values(), tally, f"Wrote {output}", sep="\n")
    if image:
        from qcodes_qreadout.plots.decisions import plot_decisions

        save_figure(plot_decisions(bank.outcomes, tally.counts, tally.decision, tally.llr), image)


def _watched(
    pieces: Iterator[Piece], files: Sequence[str], tally: Tally, read: dict[int, str]
) -> Generator[tuple[int, Decisions], None, None]:
    """Pass the pieces on, count them, note what was `read`, and show progress on a terminal.

    Each cause of a mismatch is told once, with the first file that has it.
    """
    causes: set[str | None] = set()
    sizes = [Path(file).stat().st_size for file in files]
    with tqdm(total=sum(sizes), unit="B", unit_scale=True, leave=False, disable=None) as bar:
        for file, (decisions, mismatch), share, summary in pieces:
            if mismatch is not None and mismatch.cause not in causes:
                causes.add(mismatch.cause)
                mismatch.warn(f"{files[file]}: ", "--no-check")
            read[file] = summary
            tally.add(decisions)
            yield file, decisions
            bar.update(int(share * sizes[file]))

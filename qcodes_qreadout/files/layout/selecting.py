"""Which of an archive's arrays is the signal."""

from collections import Counter

import numpy as np

from qcodes_qreadout.files.layout import tags
from qcodes_qreadout.files.layout.archive import Archive
from qcodes_qreadout.files.layout.axes import MOST_CHANNELS
from qcodes_qreadout.files.layout.choosing import choose_arrays, matching
from qcodes_qreadout.files.layout.describing import describe
from qcodes_qreadout.files.layout.grid import numbers_shots
from qcodes_qreadout.files.layout.recording import CHANNEL_ROLES, Found, Recording
from qcodes_qreadout.files.layout.shots import as_records
from qcodes_qreadout.files.layout.words import last_word, role_of
from qcodes_qreadout.files.options import Note, Options
from qcodes_qreadout.files.timing.sampling import Coordinate, is_setting, is_time
from qcodes_qreadout.files.wording import listing, name_of


def read_archive(archive: Archive, options: Options, note: Note) -> Found:
    """Return the array that the user means, as shots."""
    paths = _candidates(archive)
    if columns := _tag_columns(archive, paths, options):
        return tags.from_columns(columns, options, note)
    main = archive.signals or _without_side_data(archive, paths)
    if not options.channels:
        _mention_unread(archive, main, note)
    if (
        len(main) == 1
        and options.channels
        and _picks_within(archive, main[0], paths, options, note)
    ):
        chosen = main
    else:
        chosen, within = choose_arrays(paths, main, options.channels)
        options = options.picking(within)
    recordings = [describe(archive, path) for path in chosen]
    first = recordings[0]
    if options.tags or last_word(first.dimensions[-1].name) == "photon":
        found = tags.from_arrays(recordings, options, note)
    else:
        if not options.channels and not options.axes and options.kind != "frames":
            _refuse_table(first)
        for doubt in filter(None, (archive.members[path].doubt for path in chosen)):
            note(doubt)
        found = as_records(recordings, options, note)
    used = {*chosen, *(key.name for key in first.dimensions[0].keys)}
    return found._replace(skipped=[path for path in (*paths, *archive.unread) if path not in used])


def _candidates(archive: Archive) -> list[str]:
    """Return the arrays that `channel=` counts: all but axes, times and single numbers."""
    axes = {name for path in archive.members for name in archive.along(path)}
    alone = len(archive.members) == 1 and not archive.unread
    paths = [
        path
        for path, member in archive.members.items()
        if path not in axes and not is_time(name_of(path))
        if member.values.size != 1 or (alone and member.values.ndim and not is_setting(path))
    ]
    return sorted(paths, key=lambda path: archive.members[path].minor)


def _without_side_data(archive: Archive, paths: list[str]) -> list[str]:
    """Return only the array of shots, if the others hold at most a value a shot or sample."""
    members = {path: archive.members[path] for path in paths}
    keys = {name for member in members.values() for name in member.setpoints}
    lengths = Counter(member.values.size for member in members.values() if member.rank == 1)
    for path, member in members.items():
        shared = member.rank == 1 and lengths[member.values.size] > 1
        if shared and numbers_shots(archive.vector(path)):
            keys.add(name_of(path))
    paths = [path for path in paths if name_of(path) not in keys] or paths
    if len(paths) < 2:
        return paths
    largest = max(paths, key=lambda path: members[path].values.size)
    main, others = members[largest], [members[path] for path in paths if path != largest]
    are_side_data = all(
        other.values.size < main.values.size and (other.rank < main.rank or other.minor)
        for other in others
    )
    return [largest] if are_side_data else paths


def _mention_unread(archive: Archive, main: list[str], note: Note) -> None:
    """Warn of what is larger than the array of shots, and refuse if there is no such array."""
    size = max((archive.members[path].values.size for path in main), default=0)
    if larger := [path for path, count in archive.unread.items() if count > size]:
        fault = f"{listing(larger)} is skipped, since it is no plain array of numbers."
        if all(archive.members[path].rank < 2 for path in main):
            other = f", or pick from {listing(main)} with channel=" if main else ""
            raise ValueError(f"{fault} Save it with the shape (shots, samples){other}.")
        note(f"{fault} Name the signal as channel= to confirm that.")


def _picks_within(
    archive: Archive, main: str, paths: list[str], options: Options, note: Note
) -> bool:
    """Return whether `channel=` means places within the main array, and not whole arrays."""
    names, wanted, member = dict(enumerate(paths)), options.channels, archive.members[main]
    arrays = [paths[k] for channel in wanted for k in matching(names, channel)[:1]]
    numbered = all(str(channel).isdecimal() for channel in wanted)
    if not numbered and (arrays or any(matching(names, str(c).rpartition("/")[0]) for c in wanted)):
        return False
    dimensions = describe(archive, main).dimensions
    keys = [role_of(key.name) for key in dimensions[0].keys]
    roles = options.axes or [*keys, *(d.role or role_of(d.name) for d in dimensions)]
    if {*CHANNEL_ROLES} & {*roles} or (not options.axes and any(d.labels for d in dimensions)):
        return True
    if member.rank < 2 or not numbered:
        return False
    # Numbers mean whole arrays only if there are such arrays, and they could be I and Q.
    shapes = {archive.members[path].values.shape for path in arrays}
    if not main or len(arrays) < len(wanted) or len(shapes) > 1:
        return True
    if arrays == [main] and 1 < member.values.shape[-1] <= MOST_CHANNELS and not options.axes:
        note(
            f"channel={wanted[0]} is the whole array {main!r}. Give channel={main!r} to confirm"
            f" that, or channel={f'{main}/0'!r} for its first column."
        )
    return False


def _tag_columns(archive: Archive, paths: list[str], options: Options) -> list[Coordinate]:
    """Return a vector of times and the vectors beside it, if they are time tags."""
    vectors = (archive.vector(p) for p, m in archive.members.items() if m.rank == 1 < m.values.size)
    time = next(filter(tags.is_tag_time, vectors), None)
    if time is None or any(archive.members[p].values.size > time.values.size for p in paths):
        return []
    beside = archive.beside(time.name)
    columns = [*map(archive.vector, beside)]
    is_whole_file = {*paths} <= {*beside}
    return columns if options.tags or (is_whole_file and tags.are_tags(columns, options)) else []


def _refuse_table(recording: Recording) -> None:
    """Raise if a bare array is a few channels beside their time or their shots' numbers."""
    values = recording.values
    if values.ndim != 2 or any(d.name or d.role or d.clock for d in recording.dimensions):
        return
    for table, word, axes in (
        (values, "column", ("time", "channel")),
        (values.transposed(), "row", ("channel", "time")),
    ):
        if len(table) > MOST_CHANNELS >= table.shape[1] > 1:
            steps = np.diff(table[:64].real.astype(float), axis=0)
            even = (steps[0] > 0) & np.isclose(steps, steps[0], 1e-3, 0).all(axis=0)
            if even[0] and not even.all():
                pick = f"{recording.name}/1" if recording.name else 1
                raise ValueError(
                    f"Its first {word} counts up evenly, as a time or a shot's number does. Pick"
                    f" the signal, as in channel={pick!r} with axes={axes}, where 'shot' in place"
                    " of 'time' makes each value a shot. If all are samples, give"
                    " axes=('shot', 'time')."
                )

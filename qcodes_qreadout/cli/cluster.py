"""Files decided by the workers of a Dask scheduler, which read their own pieces."""

from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from qcodes_qreadout._util.warnings import warn
from qcodes_qreadout._version import __version__
from qcodes_qreadout.cli.pieces import Decided, Job, Piece
from qcodes_qreadout.files.reading import open_records, summary
from qcodes_qreadout.records import Records, TimeTags

try:
    from distributed import Client, KilledWorker
    from distributed.client import FutureCancelledError
except ImportError as error:
    raise ImportError(
        "--scheduler needs the extra qcodes-qreadout[cluster]. Add it with: pip install distributed"
    ) from error

_CONNECT_SECONDS = 10

Item = TypeVar("Item")


class _Opened(NamedTuple):
    """A worker's first look at a file.

    Args:
        records: Only a reference to the file, or else no shots at all.
        decided: Every piece, if the file is one that has to be read from its start.
        notes: Doubts about the file, for the user.
        summary: One line on what it holds.
    """

    records: Records
    decided: list[Decided] | None
    notes: list[str]
    summary: str


class _Worker:
    """The tasks. This is no tuple or dataclass, which Dask would take apart."""

    def __init__(self, job: Job, path: str, opened: _Opened | None = None) -> None:
        self._job, self._path, self._opened, self._version = job, path, opened, __version__

    def __call__(self, shots: slice | None = None) -> Any:
        if self._version != __version__:
            raise ValueError(
                f"A worker has qcodes-qreadout {__version__}, and this is {self._version}. Install"
                " the same version everywhere."
            )
        if self._opened and shots:
            return self._job.decide(self._path, self._opened.records, shots)
        return self._open()

    def _open(self) -> _Opened:
        job, path, notes = self._job, self._path, list[str]()
        try:
            found = open_records(path, job.options, notes.append)
        except FileNotFoundError:
            raise ValueError(
                f"A worker does not see {path}. Put it on a disk that all mount at the same path."
            ) from None
        records, line = found.records, summary(path, found)
        job.check(path, records)
        pieces = job.pieces(records)
        if len(pieces) > 1 and not isinstance(records, TimeTags) and records.values.portable:
            return _Opened(records, None, notes, line)
        return _Opened(records[:0], [job.decide(path, records, s) for s in pieces], notes, line)


def decide_on_cluster(job: Job, paths: Sequence[str], address: str) -> Generator[Piece, None, None]:
    """Yield the decisions on every shot of every file, in order. Dask redoes a lost piece."""
    try:
        with _connect(address) as client:
            yield from _gather(client, job, [str(Path(path).absolute()) for path in paths])
    except KilledWorker:
        raise OSError("Workers keep dying on one piece. See their logs, or add memory.") from None
    except FutureCancelledError:
        raise OSError(f"The scheduler at {address} went away. Start it and run again.") from None


def _connect(address: str) -> Client:
    try:
        if not address.strip():  # Dask would start a cluster of its own.
            raise ValueError("the address is empty")
        client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise OSError(
            f"No Dask scheduler answers at {address!r} ({error}). Start one with `dask scheduler`."
        ) from None
    if not client.nthreads():
        warn(f"Waiting for a worker. Start one with `dask worker {address}`.")
    return client


def _gather(client: Client, job: Job, paths: list[str]) -> Iterator[Piece]:
    def submit(task: _Worker, *arguments: slice) -> Any:
        return client.submit(task, *arguments, pure=False)

    def ahead(items: Iterable[Item]) -> Iterator[Item]:
        """Yield items late, so that the workers stay busy and few results wait in memory."""
        waiting: deque[Item] = deque()
        room = 0
        for item in items:
            waiting.append(item)
            if len(waiting) > room:  # Workers may have joined.
                room = 8 + 3 * sum(client.nthreads().values())  # A few tasks for each thread.
            while len(waiting) > room:
                yield waiting.popleft()
        while waiting:
            yield waiting.popleft()

    def submitted() -> Iterator[tuple[int, Any, int, str]]:
        """Yield for each piece: its file, its (future) decisions, the file's shots and summary."""
        for index, future in enumerate(ahead(submit(_Worker(job, path)) for path in paths)):
            opened: _Opened = future.result()
            for note in opened.notes:
                warn(note)
            job.check(paths[index], opened.records)  # Its warnings belong here, not in a log.
            if opened.decided is None:
                task = _Worker(job, paths[index], opened)
                for shots in job.pieces(opened.records):
                    yield index, submit(task, shots), len(opened.records), opened.summary
            else:
                total = sum(len(own.decisions.decision) for own in opened.decided)
                yield from ((index, own, total, opened.summary) for own in opened.decided)

    for index, result, total, line in ahead(submitted()):
        decided = result if isinstance(result, Decided) else result.result()
        yield Piece(index, decided, len(decided.decisions.decision) / total, line)

"""The events in a PicoQuant PTU file, decoded piece by piece through ptufile."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from qcodes_qreadout.files.options import Note
from qcodes_qreadout.files.timing.triggers import Events, Ticks

try:
    import ptufile
except ImportError as error:
    raise ImportError(
        "PTU files need the extra qcodes-qreadout[ptu]. Add it with: pip install ptufile"
    ) from error

_PIECE = 1 << 20  # Records that are decoded at a time.
_SYNC_WORD = 0x40  # The top seven bits of a T2 sync event, which decodes like a photon.
_WRAP_WORD = 0x7F  # Those of a record that counts wraps of the time's counter.
_T2_TIME = (1 << 25) - 1  # The bits below them.
_ORDERLY_STOPS = None, ptufile.PtuStopReason.TIME_OVER, ptufile.PtuStopReason.MANUAL


def read_events(path: Path, note: Note) -> Events:
    """Return every photon, sync and marker. `note` is told if the device lost some."""
    with ptufile.PtuFile(path) as ptu:
        _check(ptu, path.stat().st_size, note)
        photons, delays, triggers = defaultdict(list), defaultdict(list), defaultdict(list)
        has_sync = not ptu.is_t3 and ptu.record_type != ptufile.PtuRecordType.PicoHarpT2
        reached = 0
        for words, rows, ticks, wrapped in _pieces(ptu):
            sync = (words >> 25 == _SYNC_WORD) & has_sync
            inputs = np.where(sync, -1, rows["channel"])
            for number in np.unique(inputs[inputs >= 0]).tolist():
                photons[number].append(ticks[inputs == number])
                if ptu.is_t3:
                    delays[number].append(rows["dtime"][inputs == number])
            kinds = {f"marker{k + 1}": rows["marker"] & (1 << k) > 0 for k in range(4)}
            for name, found in ({"sync": sync} | kinds).items():
                if found.any():
                    triggers[name].append(ticks[found])
            events = (rows["channel"] >= 0) | (rows["marker"] > 0)
            reached = max(reached, wrapped, int(ticks[events].max(initial=0)))
        last = reached * ptu.global_resolution
        return Events(
            tick=ptu.global_resolution,
            photons=_joined(photons),
            delays=_joined(delays),
            delay_tick=ptu.tcspc_resolution,
            reach=ptu.number_bins_max * ptu.tcspc_resolution if ptu.is_t3 else None,
            triggers=_joined(triggers),
            last=last,
            end=_end(ptu, last, note),
            divider=int(ptu.tags.get("HWSync_Divider", 1)),
        )


def _joined(parts: dict[Any, list[NDArray[Any]]]) -> dict[Any, NDArray[Any]]:
    return {key: np.concatenate(parts.pop(key)) for key in sorted(parts)}


def _check(ptu: ptufile.PtuFile, size: int, note: Note) -> None:
    code = ptu.tags["TTResultFormat_TTTRRecType"]
    if code not in {known.value for known in ptufile.PtuRecordType}:
        raise ValueError(f"Its record type 0x{code:08x} is not known. Try a newer ptufile.")
    if not (ptu.global_resolution > 0 and (ptu.tcspc_resolution > 0 or not ptu.is_t3)):
        raise ValueError("Its header gives no time resolution. Save it again.")
    held, rest = divmod(size - ptu.record_offset, 4)
    if rest or held != ptu.number_records:
        fault = "damaged" if held > ptu.number_records else "truncated"
        raise ValueError(
            f"It is {fault}: the header announces {ptu.number_records:,} records, and there are"
            f" {held:,}. Copy it again."
        )
    flags = ptu.measurement_warnings
    if flags and ptufile.PtuMeasurementWarnings.EVENTS_DROPPED in flags:
        note("The device dropped events (EVENTS_DROPPED), so shots may lack photons.")
    if ptu.stop_reason is not None and ptu.stop_reason not in _ORDERLY_STOPS:
        note(f"The recording ended on {ptu.stop_reason.name}, so shots may lack photons.")


def _pieces(ptu: ptufile.PtuFile) -> Iterator[tuple[NDArray[Any], NDArray[Any], Ticks, int]]:
    """Yield words, their rows, their ticks, and the ticks of all counter wraps so far."""
    single = ptufile.PtuRecordType.PicoHarpT2, ptufile.PtuRecordType.HydraHarpT2
    wrapped, counts_wraps = 0, not ptu.is_t3 and ptu.record_type not in single
    ptu.filehandle.seek(ptu.record_offset)
    while data := ptu.filehandle.read(4 * _PIECE):
        # ptufile counts wraps from zero in each piece. A last word of zeros, which is a photon
        # at the counter's zero, shows how far it got.
        words = np.frombuffer(data + bytes(4), np.uint32)
        further = np.zeros(len(words), np.int64)
        if counts_wraps:
            # ptufile multiplies a record's wraps in 32 bits, and so loses 128 or more: a dark
            # gap of 4.3 ms at 1 ps. It is given one wrap a record, and the rest is added here.
            count = (words & _T2_TIME).astype(np.int64)
            further = np.where(words >> 25 == _WRAP_WORD, np.maximum(count - 1, 0), 0)
            words = words - further.astype(np.uint32)
        rows = ptu.decode_records(words)
        ticks = rows["time"].astype(np.int64) + (further.cumsum() << 25) + wrapped
        wrapped = int(ticks[-1])
        yield words[:-1], rows[:-1], ticks[:-1], wrapped


def _end(ptu: ptufile.PtuFile, last: float, note: Note) -> float | None:
    measured = ptu.tags.get("TTResult_StopAfter", 0) / 1000
    ran_out = ptu.stop_reason in (None, ptufile.PtuStopReason.TIME_OVER)
    end = measured or ran_out * ptu.tags.get("MeasDesc_AcquisitionTime", 0) / 1000
    if not end or end < last - 1e-3:  # The header counts whole milliseconds.
        return None
    if not measured and ptu.stop_reason is None and end > 10 * last + 1:
        note(f"It was set to record for {end:g} s, but its last record is at {last:g} s.")
    return float(max(end, last))

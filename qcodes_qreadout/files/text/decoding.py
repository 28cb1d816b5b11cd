"""Bytes to lines, in whatever encoding they were saved."""

import bz2
import codecs
import gzip
import lzma
import re
import zipfile
from pathlib import Path
from typing import Any

_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # Before UTF-16, whose mark it starts with.
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_PACKED = {rb"\x1f\x8b": gzip, rb"BZh\d1AY": bz2, rb"\xfd7zXZ": lzma}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1b-\x1f]")
_LOOKALIKES = {"\ufeff": "", "\u200b": "", "\u2212": "-", "\xa0": " ", "\u202f": " "}
_LOOKALIKES |= {"\uff08": "(", "\uff09": ")"}


def read_lines(path: Path) -> list[str]:
    """Return a file's lines. The last is empty if the file ends in a line break."""
    with _opened(path) as file:
        head = file.read(4096)
        encoding = _marked_encoding(head)
        _refuse_binary(head.decode(encoding or "latin-1", "ignore"))
        data: bytes = head + file.read()
    try:
        text = data.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding:
            raise ValueError(
                f"It starts as {encoding} text, but is cut short or damaged at byte {error.start}."
                " Save it again."
            ) from None
        # Digits are the same in every legacy code page, and an unknown unit is never guessed.
        text = data.decode("cp1252", "replace")
    _refuse_binary(text)
    for odd, usual in _LOOKALIKES.items():
        text = text.replace(odd, usual)
    # Python's csv module on Windows doubles the carriage return, unless it is told not to.
    text = text.rstrip("\x1a").replace("\r\r\n", "\n")
    return text.replace("\r\n", "\n").replace("\r", "\n").split("\n")


def _opened(path: Path) -> Any:
    """Return the file to read bytes from, unpacked if it is compressed."""
    with path.open("rb") as file:
        head = file.read(8)
    if head.startswith(b"PK\x03\x04"):
        with zipfile.ZipFile(path) as bundle:  # The entry keeps the file open.
            return bundle.open(bundle.namelist()[0])
    packer = next((module for mark, module in _PACKED.items() if re.match(mark, head)), None)
    return packer.open(path) if packer else path.open("rb")


def _marked_encoding(head: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte of each digit and Latin letter.
    for encoding, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.7 * len(high_bytes):
            return encoding
    return None


def _refuse_binary(text: str) -> None:
    if _CONTROL.search(text) or text.lstrip().startswith(("{", "<")):
        raise ValueError(
            "It is damaged, or neither a table of numbers nor a NumPy, HDF5, netCDF, MATLAB, PTU"
            " or QCoDeS file. Export it as one of these, and unpack all but text."
        )

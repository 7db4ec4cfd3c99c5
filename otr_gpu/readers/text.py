"""From the bytes of a file to its lines, however it was saved."""

import codecs
import re
import sys
from pathlib import Path

MAX_BYTES = 64 * 2**20
STANDARD_INPUT = Path("-")

# UTF-32 comes first, as its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What copying from a paper, joining files or DOS leaves behind: minus signs and dashes, spaces
# of other widths, byte-order marks, and marks of a page's or a file's end.
_PLAIN = {
    **dict.fromkeys((0x2212, *range(0x2010, 0x2015)), "-"),
    **dict.fromkeys((0xA0, 0x202F, 0x3000, *range(0x2000, 0x200B)), " "),
    **dict.fromkeys((0xFEFF, 0x200B, 0x0C, 0x1A), ""),
}


class EmptyFileError(ValueError):
    """A file has nothing but white space."""


def require_regular(path: Path) -> None:
    """For a file that the user has not named: opening a pipe would wait for ever."""
    if path.exists() and not path.is_file():
        raise ValueError(f"cannot read {path}: it is not a regular file")


def name_of(path: Path) -> str:
    return "<stdin>" if path == STANDARD_INPUT else str(path)


def read_lines(path: Path) -> list[str]:
    """Return the lines of a file, or of standard input for `-`."""
    name = name_of(path)
    try:
        if path == STANDARD_INPUT:
            data = sys.stdin.buffer.read(MAX_BYTES + 1)
        else:
            with path.open("rb") as stream:
                data = stream.read(MAX_BYTES + 1)
    except OSError as error:
        raise ValueError(f"cannot read {name}: {error.strerror}") from error
    if len(data) > MAX_BYTES:
        raise ValueError(f"{name} is larger than the limit of {MAX_BYTES >> 20} MiB; split it")
    text = _decode(data).translate(_PLAIN).rstrip("\0")
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise ValueError(
            f"{name} is not a text file, as line {line} has a NUL byte; "
            "if it is compressed, unpack it"
        )
    if not text.strip():
        raise EmptyFileError(f"{name} is empty")
    # Two conversions to Windows' line ends leave two carriage returns.
    return re.split(r"\r{0,2}\n|\r", text)


def _decode(data: bytes) -> str:
    """Only titles hold anything but ASCII, so the wrong legacy code page does no harm."""
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return data.decode(encoding, errors="replace")
    if (b"\0" in data[0:1]) != (b"\0" in data[1:2]):  # UTF-16 without a mark
        return data.decode("utf-16-le" if data[0] else "utf-16-be", errors="replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")

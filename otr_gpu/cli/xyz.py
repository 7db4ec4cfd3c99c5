"""Reading XYZ files. Their text is only ever data: PySCF's own parser would evaluate it."""

import codecs
import math
import re
from dataclasses import dataclass
from pathlib import Path

_SYMBOL = re.compile(r"([A-Za-z]{1,2})\d*|(\d{1,3})")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eEdD][+-]?\d+)?")


@dataclass(frozen=True)
class Atom:
    """`element` is a symbol or an atomic number, unchecked. `source` names its file and line."""

    element: str | int
    position: tuple[float, ...]
    source: str


def read_xyz(path: Path) -> list[Atom]:
    """Return the atoms of a file that holds one geometry."""
    try:
        lines = re.split(r"\r\n|\r|\n", _decode(path.read_bytes()))
    except OSError as error:
        raise ValueError(f"cannot read {path}: {error.strerror}") from error
    filled = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
    if not filled:
        raise ValueError(f"{path} is empty; an XYZ file has a count, a comment, then the atoms")
    first, header = filled[0]
    if not header.strip().isdecimal() or not int(header):
        raise ValueError(f"{path}:{first}: expected the number of atoms, not {header.strip()!r}")
    rows = [(number, line) for number, line in filled if number > first + 1]
    if len(rows) != int(header):
        raise ValueError(
            f"{path}:{first}: the header announces {int(header)} atoms, but {len(rows)} lines "
            "follow the comment line; correct the count, and give one geometry per file"
        )
    return [_atom(line, f"{path}:{number}") for number, line in rows]


def _decode(data: bytes) -> str:
    """Only the comment can hold anything but ASCII, so a legacy code page does no harm."""
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16", errors="replace")
    return data.decode("utf-8-sig", errors="replace")


def _atom(line: str, source: str) -> Atom:
    label, *numbers = line.split()
    match = _SYMBOL.fullmatch(label)
    if match is None or len(numbers) < 3:
        raise ValueError(f"{source}: expected an element and x, y, z, not {line.strip()!r}")
    element = match[1].capitalize() if match[1] else int(match[2])
    return Atom(element, tuple(_coordinate(text, source) for text in numbers[:3]), source)


def _coordinate(text: str, source: str) -> float:
    value = float(text.lower().replace("d", "e")) if _NUMBER.fullmatch(text) else math.nan
    if not math.isfinite(value):
        raise ValueError(f"{source}: {text!r} is not a coordinate; write it like -1.25")
    return value

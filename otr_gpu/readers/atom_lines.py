"""Lines of an element and three coordinates. They are only ever data: PySCF's own parser would
evaluate them."""

import re
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from otr_gpu.jobs.structure import ATOMIC_NUMBERS, ELEMENTS, Atom, require_few_atoms

CHARGE_AND_MULTIPLICITY = re.compile(r"([+-]?\d{1,2})[\s,]+([1-9]\d?)")

# A symbol may go on as a label: C1, C1a, C_ring, H5', C(2).
_SYMBOL = re.compile(r"([A-Za-z]{1,2})(?:[\d_]\w*|\(\d+\w?\))?['\"]*")
_ATOMIC_NUMBER = re.compile(r"(\d{1,3})(?:\.0*)?", re.ASCII)
# Fortran writes exponents with D, and Mathematica with *^.
_NUMBER = re.compile(r"([+-]?(?:\d+(?:\.\d*)?|\.\d+))(?:(?:[eEdD]|\*\^)([+-]?\d+))?", re.ASCII)
_INTEGER = re.compile(r"[+-]?\d+")
_ISOTOPES = {"D": "H", "T": "H"}


class Line(NamedTuple):
    """`source` is the file and the line number."""

    source: str
    text: str

    @property
    def fields(self) -> list[str]:
        """Commas separate only where that gives four fields, and so they cannot be decimal."""
        separated = [field.strip() for field in self.text.split(",")]
        if len(separated) == 4 and all(len(field.split()) == 1 for field in separated):
            return separated
        return self.text.split()


def numbered(lines: Sequence[str], name: str) -> list[Line]:
    return [Line(f"{name}:{number}", text.strip()) for number, text in enumerate(lines, 1)]


def is_content(text: str) -> bool:
    """Whether a line of a plain list of atoms is neither blank nor a remark."""
    return text.lstrip()[:1] not in ("", "#", "!")


def first_row(lines: Iterable[str]) -> str:
    """Return the first line of such a list, after any charge and multiplicity."""
    rows = (text.strip() for text in lines if is_content(text))
    first = next(rows, "")
    return next(rows, "") if CHARGE_AND_MULTIPLICITY.fullmatch(first) else first


def remarks_in(lines: Iterable[Line]) -> list[Line]:
    marked = (line for line in lines if "#" in line.text or "!" in line.text)
    return [Line(line.source, re.split("[#!]", line.text, maxsplit=1)[1]) for line in marked]


def cut_short(line: Line, ending: str) -> str:
    """The warning for a file that stops at this line."""
    return f"{line.source}: {ending} is missing after this line, so the file may be cut short"


def fixed_position(text: str, start: int, width: int) -> tuple[float, ...] | None:
    """Return x, y and z if they fill the three columns of a format that counts characters."""
    values = [number_of(text[start + index * width :][:width].strip()) for index in range(3)]
    position = tuple(value for value in values if value is not None)
    return position if len(position) == 3 and "\t" not in text else None


def element_of(label: str) -> str:
    """Return the symbol that `label` stands for, or else `label`."""
    if match := _SYMBOL.fullmatch(label):
        symbol = match[1].capitalize()
        return _ISOTOPES.get(symbol, symbol)
    match = _ATOMIC_NUMBER.fullmatch(label)
    return ELEMENTS[int(match[1]) - 1] if match and 1 <= int(match[1]) <= len(ELEMENTS) else label


def number_of(text: str) -> float | None:
    match = _NUMBER.fullmatch(text)
    return None if match is None else float(f"{match[1]}e{match[2] or 0}")


def looks_like_atom(line: Line) -> bool:
    """Whether the line may be meant as an atom, even if its element or a number is misspelled."""
    label, *numbers = line.fields[:4] or [""]
    return (
        len(numbers) == 3
        and (label[0].isalpha() or element_of(label) in ATOMIC_NUMBERS)
        and all(re.match(r"[+-]?[.,]?\d", number) for number in numbers)
    )


def read_atoms(lines: Sequence[Line], columns: tuple[int, int] | None = None) -> tuple[Atom, ...]:
    """`columns` are those of the element and of x, where the file declares them."""
    if lines and looks_like_atom(lines[0]):  # or else that line is the error
        require_few_atoms(len(lines), lines[0].source)
    label, start = columns or (0, _first_coordinate(lines))
    return tuple(_atom(line, label, start) for line in lines)


def _atom(line: Line, label: int, start: int) -> Atom:
    fields = line.fields
    if len(fields) < max(label + 1, start + 3):
        raise ValueError(f"{line.source}: expected an element and x, y, z, not {line.text[:80]!r}")
    name = fields[label][:40]
    return Atom(element_of(name), position_of(fields[start : start + 3], line), line.source, name)


def position_of(fields: Sequence[str], line: Line) -> tuple[float, ...]:
    position = []
    for text in fields:
        value = number_of(text)
        if value is None:
            comma = ", with a decimal point and not a comma" if "," in text else ""
            raise ValueError(
                f"{line.source}: {text[:40]!r} is not a coordinate; write it like -1.25{comma}"
            )
        position.append(value)
    return tuple(position)


def _first_coordinate(lines: Sequence[Line]) -> int:
    """Extra columns usually follow the coordinates. Two common layouts have them in front."""
    rows = [line.fields for line in lines]
    if len(rows) < 2 or min(map(len, rows)) < 5:
        return 1
    if all(row[0] == str(number) and row[1].isalnum() for number, row in enumerate(rows, 1)):
        raise ValueError(
            f"{lines[0].source}: the first column counts the atoms; remove it, so that each line "
            "has an element and x, y, z"
        )
    charges = [ATOMIC_NUMBERS.get(element_of(row[0]), 0) for row in rows]
    if charges != [number_of(row[1]) for row in rows]:
        if all(_INTEGER.fullmatch(row[1]) and all(map(_is_decimal, row[2:5])) for row in rows):
            raise ValueError(
                f"{lines[0].source}: the second column may be x, or a code or a number of the "
                "atom; keep only the element and x, y, z"
            )
        return 1
    if len(set(charges)) == 1:
        raise ValueError(
            f"{lines[0].source}: the second column may be x or the nuclear charge; keep only the "
            "element and x, y, z"
        )
    return 2


def _is_decimal(text: str) -> bool:
    return "." in text and number_of(text) is not None

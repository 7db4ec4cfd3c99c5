"""Z-matrices, which ASE turns into coordinates."""

import re
from bisect import bisect_left
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np

from otr_gpu.jobs.extras import require_extra
from otr_gpu.jobs.structure import ATOMIC_NUMBERS, Atom, Structure, require_few_atoms
from otr_gpu.readers.atom_lines import (
    CHARGE_AND_MULTIPLICITY,
    Line,
    element_of,
    first_row,
    number_of,
    numbered,
    remarks_in,
)
from otr_gpu.readers.remarks import with_remarks

_DUMMIES = ("X", "Xx", "Da")
_HEADING = re.compile(r"(variables|constants)\s*:?", re.IGNORECASE)
_VARIABLE = re.compile(r"([a-z]\w*)[\s=,]+[-+.\d].*")


def resembles(lines: Sequence[str]) -> bool:
    label = first_row(lines)
    return label[:1].isalpha() and element_of(label) in (*ATOMIC_NUMBERS, *_DUMMIES)


def frames(lines: Sequence[str], name: str) -> list[Callable[[], Structure]]:
    """A file of its own holds any charge and multiplicity, the rows, and any variables."""
    return [partial(_structure, numbered(lines, name), name)]


def _structure(lines: list[Line], name: str) -> Structure:
    cut = (Line(line.source, re.split("[#!]", line.text)[0].strip()) for line in lines)
    rows = [line for line in cut if line.text and not _HEADING.fullmatch(line.text)]
    state = CHARGE_AND_MULTIPLICITY.fullmatch(rows[0].text) if rows else None
    rows = rows[bool(state) :]
    # Only a variable has two fields.
    atoms = list(takewhile(lambda row: "=" not in row.text and len(_fields(row)) != 2, rows))
    variables = rows[len(atoms) :]
    if stray := next((row for row in variables if len(_fields(row)) != 2), None):
        raise ValueError(f"{stray.source}: expected a variable and its value, not {stray.text!r}")
    known = (int(state[1]), int(state[2]) - 1) if state else (None, None)
    structure = Structure(read_zmatrix(atoms, variables) if atoms else (), name, *known)
    return with_remarks(structure, remarks_in(lines))


def read_sections(rows: Sequence[Line], later: Sequence[Sequence[Line]]) -> tuple[Atom, ...]:
    """The variables follow a heading among the `rows`, or are somewhere in the `later` sections."""
    end = next((i for i, row in enumerate(rows) if _HEADING.fullmatch(row.text)), len(rows))
    used = {
        word.lstrip("+-") for row in rows[:end] for word in re.split(r"[\s,]+", row.text.lower())
    }
    variables: dict[str, Line] = {}
    for line in (*rows[end:], *(line for section in later for line in section)):
        match = _VARIABLE.fullmatch(line.text.lower())
        if match and match[1] in used:
            # Later sections look alike: "A 2 1 3 F" freezes an angle, and "D 1 1.0" is a shell.
            variables.setdefault(match[1], line)
    return read_zmatrix(rows[:end], list(variables.values()))


def read_zmatrix(rows: Sequence[Line], variables: Sequence[Line] = ()) -> tuple[Atom, ...]:
    """Lengths keep their unit; angles are in degrees. Dummy atoms, X, are left out."""
    require_few_atoms(len(rows), rows[0].source)
    require_extra("ase", "formats", "reading a Z-matrix")
    from ase.io.zmatrix import parse_zmatrix

    values = dict(map(_variable, variables))
    if len(values) < len(variables):
        raise ValueError(f"{variables[0].source}: one of the variables from here on has two values")
    table = [row.text.lower().replace(",", " ").split() for row in rows]
    labels = [fields[0] if fields else "" for fields in table]
    lines = [_plain_row(rows[i], fields, labels[:i], values) for i, fields in enumerate(table)]

    # ASE's errors name no row, and its angles between atoms in line are not numbers.
    def placed(count: int) -> Any:
        with suppress(ValueError, RuntimeError), np.errstate(all="ignore"):
            positions = parse_zmatrix(lines[:count]).positions
            return positions if np.isfinite(positions).all() else None

    positions = placed(len(rows))
    if positions is None:
        bad = bisect_left(range(len(rows)), True, key=lambda row: placed(row + 1) is None)
        raise ValueError(
            f"{rows[bad].source}: this atom cannot be placed, as the atoms that it refers to "
            "coincide or are in line; refer to others, or to a dummy atom X"
        )
    names = [re.split(r"[\s,]", row.text)[0][:40] for row in rows]
    return tuple(
        Atom(element_of(name), tuple(map(float, position)), row.source, name)
        for name, position, row in zip(names, positions, rows, strict=True)
        if element_of(name) not in _DUMMIES
    )


def _fields(line: Line) -> list[str]:
    return re.split(r"[\s=,]+", line.text.lower())


def _variable(line: Line) -> tuple[str, float]:
    name, *rest = _fields(line)
    value = number_of(rest[0]) if rest else None
    # A scan's step count may follow the value, but a decimal comma may not.
    if value is None or re.search(r"[\s=,][+-]?\d+,\d", line.text):
        raise ValueError(f"{line.source}: expected a variable and its value, not {line.text!r}")
    return name, value


def _plain_row(row: Line, fields: list[str], earlier: list[str], values: dict[str, float]) -> str:
    """Resolve labels and variables here, where an error can name the line."""
    pairs = min(len(earlier), 3)
    if fields[1 + 2 * pairs :] not in ([], ["0"]) or len(fields) < 1 + 2 * pairs:
        raise ValueError(
            f"{row.source}: this row of a Z-matrix needs an element and {pairs} pairs of an atom "
            f"and a value, not {row.text[:80]!r}"
        )
    plain = ["X"]
    for atom, text in zip(fields[1::2][:pairs], fields[2::2], strict=False):
        index = int(atom) if atom.isdecimal() else atom in earlier and earlier.index(atom) + 1
        if not 1 <= index <= len(earlier) or (not atom.isdecimal() and earlier.count(atom) > 1):
            raise ValueError(f"{row.source}: {atom!r} does not name one earlier atom")
        if str(index) in plain[1::2]:
            raise ValueError(f"{row.source}: this row refers to atom {atom} twice")
        value = number_of(text)
        if value is None and text.lstrip("+-") in values:
            value = values[text.lstrip("+-")] * (-1 if text.startswith("-") else 1)
        if value is None:
            raise ValueError(f"{row.source}: {text!r} is neither a number nor a variable")
        if len(plain) == 1 and value <= 0:
            raise ValueError(f"{row.source}: a distance must be positive, not {value}")
        plain += [str(index), repr(value)]
    return " ".join(plain)

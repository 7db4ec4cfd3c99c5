"""Basis sets and ECPs in NWChem's format, as the Basis Set Exchange writes them.

PySCF's parser evaluates whatever is no number, and gives an element the functions of any other.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from otr_gpu.jobs.settings import BasisFile
from otr_gpu.jobs.structure import ATOMIC_NUMBERS
from otr_gpu.readers.atom_lines import Line, number_of, numbered
from otr_gpu.readers.text import read_lines

_SHELLS = {**{letter: [n] for n, letter in enumerate("spdfghi")}, "sp": [0, 1], "l": [0, 1]}
_CHANNELS = {"ul": -1, **{letter: n for n, letter in enumerate("spdfgh")}}
_POWERS = 7  # of r, that PySCF has room for
_LARGEST = 1e15
_FITTING = re.compile(r"\b(cd|xc|ri\S*|\S*fit\w*) basis\b")


class _Entry(NamedTuple):
    """A line such as `Fe SP` or `Fe nelec 10`, and its rows of numbers."""

    head: Line
    element: str
    words: list[str]
    rows: list[tuple[Line, list[float]]]


def read_basis_file(path: Path) -> BasisFile:
    """The lines BASIS, ECP and END may be left out around a single block."""
    texts = [re.split("[#!]", text)[0] for text in read_lines(path)]
    functions: dict[str, Any] = {}
    potentials: dict[str, Any] = {}
    warnings = []
    for opening, lines in _blocks([line for line in numbered(texts, str(path)) if line.text]):
        title = opening.text.lower()
        if title.startswith("so") or _FITTING.search(title):
            warnings.append(f"{opening.source}: the block {opening.text[:40]!r} is left out")
            continue
        for element, entries in _by_element(lines).items():
            is_ecp = title.startswith("ecp") or any(e.words[0] == "nelec" for e in entries)
            found = potentials if is_ecp else functions
            if element in found:
                raise ValueError(f"{entries[0].head.source}: an earlier block has {element} too")
            found[element] = _potential(entries) if is_ecp else _shells(entries)
        if "cartesian" in title and any(s[0] > 1 for each in functions.values() for s in each):
            warnings.append(f"{opening.source}: spherical functions are used, not Cartesian ones")
    if not (functions or potentials):
        raise ValueError(f"{path} holds no basis set and no ECP in NWChem's format")
    return BasisFile.of(path, functions, potentials, warnings)


def _blocks(lines: Sequence[Line]) -> Iterator[tuple[Line, list[Line]]]:
    opening: Line | None = None
    body: list[Line] = []
    for line in lines:
        word = line.text.split()[0].lower()
        if word in ("basis", "ecp", "so") and (opening or body):
            raise ValueError(f"{line.source}: expected END before this line")
        if word in ("basis", "ecp", "so"):
            opening = line
        elif word == "end":
            yield opening or Line(line.source, ""), body
            opening, body = None, []
        elif word != "associated_ecp":  # a note in NWChem's library
            body.append(line)
    if opening:
        raise ValueError(f"{opening.source}: this block has no END, so the file may be cut short")
    if body:
        yield Line(body[0].source, ""), body


def _by_element(lines: Sequence[Line]) -> dict[str, list[_Entry]]:
    found: dict[str, list[_Entry]] = {}
    entry = None
    for line in lines:
        first, *words = line.text.lower().split()
        if first.capitalize() in ATOMIC_NUMBERS and words and words[0] != "library":
            entry = _Entry(line, first.capitalize(), words, [])
            found.setdefault(entry.element, []).append(entry)
        elif entry is None or first[0].isalpha():
            raise ValueError(
                f"{line.source}: expected an element and a shell, like `Fe S` in NWChem's format, "
                f"not {line.text[:80]!r}"
                + "; give a library's set by its name"
                * ("library" in words)
            )
        else:
            entry.rows.append((line, [_number(text, line) for text in line.text.split()]))
    return found


def _number(text: str, line: Line) -> float:
    value = number_of(text)
    if value is None or abs(value) > _LARGEST:
        raise ValueError(f"{line.source}: {text[:40]!r} is not a number; write it like 1.25E-01")
    return value


def _shells(entries: Sequence[_Entry]) -> list[Any]:
    """Return PySCF's form: each shell is l, and rows of an exponent and its coefficients."""
    shells = []
    for head, _, words, rows in entries:
        momenta = _SHELLS.get(" ".join(words))
        if momenta is None or not rows:
            raise ValueError(
                f"{head.source}: expected a shell S, SP, P, D, F, G, H or I with rows of numbers "
                f"below it, not {head.text[:80]!r}"
            )
        width = 3 if len(momenta) == 2 else max(len(rows[0][1]), 2)
        for line, row in rows:
            if len(row) != width or row[0] <= 0:
                raise ValueError(
                    f"{line.source}: expected a positive exponent and its coefficients, "
                    f"{width} numbers in all, not {line.text[:80]!r}"
                )
        table = [row for _, row in rows]
        if not all(map(any, zip(*table, strict=True))):
            raise ValueError(f"{head.source}: a function of this shell has only zero coefficients")
        for index, momentum in enumerate(momenta, 1):
            columns = slice(index, index + 1 if len(momenta) == 2 else None)
            shells.append([momentum, *([r[0], *r[columns]] for r in table if any(r[columns]))])
    return sorted(shells, key=lambda shell: shell[0])


def _potential(entries: Sequence[_Entry]) -> list[Any]:
    """Return PySCF's form: the core's electrons, and each channel's terms by their power of r."""
    first, cores, channels = entries[0], [], {}
    for head, _, words, rows in entries:
        channel = _CHANNELS.get(" ".join(words))
        if (core := re.fullmatch(r"nelec ([0-9]{1,3})", " ".join(words))) and not rows:
            cores.append(int(core[1]))
        elif channel is None or channel in channels or not rows:
            raise ValueError(
                f"{head.source}: expected nelec and a number, or once each ul, S, P, D, F, G or H "
                f"with rows of numbers below it, not {head.text[:80]!r}"
            )
        else:
            channels[channel] = _terms(rows)
    if len(cores) != 1 or cores[0] >= ATOMIC_NUMBERS[first.element] or not channels:
        raise ValueError(
            f"{first.head.source}: an ECP needs its channels, and one line `{first.element} nelec "
            "N` with fewer electrons than the atom has"
        )
    return [cores[0], [list(each) for each in sorted(channels.items())]]


def _terms(rows: Sequence[tuple[Line, list[float]]]) -> list[list[list[float]]]:
    terms: list[list[list[float]]] = [[] for _ in range(_POWERS)]
    for line, row in rows:
        # PySCF's own files have a fourth column, for spin-orbit coupling.
        if len(row) not in (3, 4) or row[0] not in range(_POWERS) or row[1] <= 0:
            raise ValueError(
                f"{line.source}: expected a power of r from 0 to {_POWERS - 1}, a positive "
                f"exponent and a coefficient, not {line.text[:80]!r}"
            )
        if row[2]:
            terms[int(row[0])].append(row[1:3])
    return terms

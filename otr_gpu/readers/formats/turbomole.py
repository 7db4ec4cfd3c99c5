"""Turbomole's `coord` files, as xtb writes them too, and the `control` file beside them."""

import re
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import NamedTuple

from otr_gpu.jobs.structure import Atom, Structure, Unit
from otr_gpu.readers.atom_lines import Line, cut_short, element_of, numbered, position_of
from otr_gpu.readers.remarks import statements_in
from otr_gpu.readers.statements import Statement, unread, with_statements

_KEYS = {"chrg": "charge", "charge": "charge", "spin": "unpaired"}
_SHELL = re.compile(r"([a-z])\S*\s+([\d\s,-]+?)\s*\(\s*([12])\s*\)")
_DEGENERACIES = {"e": 2, "t": 3, "g": 4, "h": 5}


class Group(NamedTuple):
    """A line `$name options`, and the rows up to the next one."""

    source: str
    name: str
    options: str
    rows: list[Line]


def groups_of(lines: Sequence[str], name: str) -> list[Group]:
    groups: list[Group] = []
    for line in numbered([text.partition("#")[0] for text in lines], name):
        if match := re.fullmatch(r"\$\s*([\w-]*)\s*(.*)", line.text.lower()):
            groups.append(Group(line.source, match[1], match[2], []))
        elif line.text and groups:
            groups[-1].rows.append(line)
    return groups


def frames(lines: Sequence[str], name: str) -> list[Callable[[], Structure]]:
    """Each $coord is a frame. It has the groups that follow it, up to an $end that parts two."""
    groups = groups_of(lines, name)
    starts = [index for index, group in enumerate(groups) if group.name == "coord"]
    if not starts:
        raise ValueError(f"{name}: found no line $coord, which starts Turbomole's coordinates")
    inner = (
        next((index + 1 for index in range(start, end) if groups[index].name == "end"), end)
        for start, end in pairwise(starts)
    )
    spans = pairwise([0, *inner, len(groups)])
    return [
        partial(_structure, groups[start], groups[first:end], is_last=end == len(groups))
        for start, (first, end) in zip(starts, spans, strict=True)
    ]


def _structure(coord: Group, groups: list[Group], is_last: bool) -> Structure:
    options = re.sub(r"natoms\s*=\s*\d+", "", coord.options).strip()
    if not re.fullmatch(r"|bohrs?|ang\w*", options):
        raise ValueError(
            f"{coord.source}: expected $coord with atoms in bohr or angs, not {options[:80]!r}; "
            "fractions of a cell are not supported, and a file that it names is run by itself"
        )
    unit: Unit = "angstrom" if options.startswith("ang") else "bohr"
    structure = Structure(tuple(map(_atom, coord.rows)), coord.source, unit=unit)
    structure = with_groups(structure, groups)
    if is_last and all(group.name != "end" for group in groups):
        last = (groups[-1].rows or [Line(groups[-1].source, "")])[-1]
        return structure.warned(cut_short(last, "$end"))
    return structure


def _atom(row: Line) -> Atom:
    fields = row.text.split()
    if len(fields) < 4 or not fields[3][0].isalpha():
        raise ValueError(f"{row.source}: expected x, y, z and an element, not {row.text[:80]!r}")
    return Atom(element_of(fields[3][:40]), position_of(fields[:3], row), row.source)


def with_groups(structure: Structure, groups: Sequence[Group]) -> Structure:
    """Apply the charge and the spin that the groups state."""
    structure = with_statements(structure, _statements(groups), strict=True)
    for group in groups:
        if group.name == "periodic" and group.options != "0":
            structure = structure.warned(f"{group.source}: the periodic cell is ignored")
        elif group.name == "point_charges":
            structure = structure.warned(f"{group.source}: the point charges are left out")
    return _with_occupations(structure, groups)


def _statements(groups: Sequence[Group]) -> Iterator[Statement]:
    for source, name, options, rows in groups:
        if name == "eht":
            yield from statements_in(Line(source, options))
        elif name in _KEYS:
            # Turbomole writes "$charge from ridft", and the value on the next line.
            is_below = rows and (not options or options.startswith("from"))
            value = rows[0].text.split()[0] if is_below else options.lstrip("=: ")
            yield Statement(source, _KEYS[name], value)


def _with_occupations(structure: Structure, groups: Sequence[Group]) -> Structure:
    shells = {group.name: group for group in groups if group.options.startswith("shells")}
    if not shells:
        return structure
    source = next(iter(shells.values())).source
    counts = {name: _electrons(group.rows) for name, group in shells.items()}
    if "open" in counts or -1 in counts.values():
        structure = unread(structure, source, "the occupation of the shells", "spin")
        return unread(structure, source, "the number of electrons in the shells", "charge")
    unpaired = abs(counts.get("alpha", 0) - counts.get("beta", 0))
    structure = with_statements(structure, [Statement(source, "unpaired", str(unpaired))])
    charge = structure.electrons + (structure.charge or 0) - sum(counts.values())
    if any(group.name == "ecp" for group in groups):  # the shells lack its electrons
        return unread(structure, source, "the number of electrons beside an ECP", "charge")
    return with_statements(structure, [Statement(source, "charge", str(charge))])


def _electrons(rows: Sequence[Line]) -> int:
    """Count those of rows such as `e 1-2,4 ( 2 )`, or return -1."""
    total = 0
    for row in rows:
        match = _SHELL.fullmatch(row.text.lower()[:200])
        if match is None:
            return -1
        spans = re.findall(r"(\d+)(?:\s*-\s*(\d+))?", match[2])
        orbitals = sum(int(last or first) - int(first) + 1 for first, last in spans)
        total += orbitals * _DEGENERACIES.get(match[1], 1) * int(match[3])
    return total

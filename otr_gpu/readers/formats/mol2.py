"""Tripos mol2 files."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from otr_gpu.jobs.structure import ATOMIC_NUMBERS, Atom, Structure, require_few_atoms
from otr_gpu.readers import atom_names
from otr_gpu.readers.atom_lines import Line, element_of, number_of, numbered, position_of
from otr_gpu.readers.remarks import with_remarks
from otr_gpu.readers.statements import Statement, unread, with_statements

_HEADING = re.compile(r"@\s*<\s*TRIPOS\s*>\s*(\w+)", re.IGNORECASE)
_REMEDY = "give each atom a SYBYL type, such as C.3 or Cl"
_ROUNDING = 0.05  # of the sum of the partial charges

_Sections = dict[str, list[Line]]


def frames(lines: Sequence[str], name: str) -> list[Callable[[], Structure]]:
    """Each molecule is a frame. Remarks belong to the section that follows them."""
    molecules: list[tuple[Line, _Sections]] = []
    section: list[Line] = []
    remarks: list[Line] = []
    for line in numbered(lines, name):
        if heading := _HEADING.match(line.text):
            title = heading[1].upper()
            if title == "MOLECULE":
                molecules.append((line, {}))
            elif not molecules:
                raise ValueError(f"{line.source}: expected @<TRIPOS>MOLECULE before this section")
            section = molecules[-1][1].setdefault(title, [])
            molecules[-1][1].setdefault("COMMENT", []).extend(remarks)
            remarks = []
        elif line.text:
            (remarks if line.text.startswith("#") else section).append(line)
    if not molecules:
        raise ValueError(f"{name}: found no line @<TRIPOS>MOLECULE, which starts a mol2 file")
    molecules[-1][1]["COMMENT"].extend(remarks)
    return [partial(_structure, start.source, sections) for start, sections in molecules]


def _structure(source: str, sections: _Sections) -> Structure:
    header, rows = sections["MOLECULE"], sections.get("ATOM", [])
    require_few_atoms(len(rows), source)
    # The name may be blank, or a number itself.
    counts = [line for line in header[:2] if re.fullmatch(r"\d{1,9}(\s+\d+)*", line.text)]
    if not counts:
        raise ValueError(f"{source}: expected the molecule's name, and then its number of atoms")
    if int(counts[-1].fields[0]) != len(rows):
        raise ValueError(
            f"{counts[-1].source}: the header announces {counts[-1].fields[0]} atoms, but "
            f"@<TRIPOS>ATOM has {len(rows)} lines; correct the count or the atoms"
        )
    read = list(map(_atom, rows))
    title = "" if header[0] is counts[-1] else header[0].text[:200]
    structure = Structure(tuple(atom for atom, _ in read), source, unit="angstrom", title=title)
    guessed = {index for index, (_, is_guessed) in enumerate(read) if is_guessed}
    structure = atom_names.with_checked_guesses(structure, guessed, _REMEDY)
    structure = replace(structure, charge=_formal_charge(sections.get("UNITY_ATOM_ATTR", [])))
    structure = _with_partial_charges(structure, rows)
    structure = with_remarks(structure, [*header, *sections["COMMENT"]])
    return atom_names.with_omissions_named(structure)


def _atom(row: Line) -> tuple[Atom, bool]:
    """Also return whether the element is guessed: a force field's type, like ca, is no symbol."""
    fields = row.text.split()
    if len(fields) < 6:
        raise ValueError(
            f"{row.source}: expected a number, a name, x, y, z and a type, not {row.text[:80]!r}"
        )
    name, position, kind = fields[1], position_of(fields[2:5], row), fields[5][:40]
    symbol, dot, _ = kind.partition(".")
    if dot or symbol in ATOMIC_NUMBERS or symbol.lower() in ("du", "lp"):
        return Atom(element_of(symbol), position, row.source), False
    label = name if re.search("[A-Za-z]", name) else kind
    return atom_names.named_atom(label, position, row, _REMEDY), True


def _formal_charge(attributes: Sequence[Line]) -> int | None:
    charges = []
    for line in attributes:
        if line.text.lower().startswith("charge"):
            if not re.fullmatch(r"\w+\s+[+-]?\d{1,4}", line.text):
                raise ValueError(f"{line.source}: expected a whole charge, not {line.text[:80]!r}")
            charges.append(int(line.fields[1]))
    return sum(charges) if charges else None


def _with_partial_charges(structure: Structure, rows: Sequence[Line]) -> Structure:
    """A sum of zero says nothing: some schemes give it for ions too."""
    total = 0.0
    for row in rows:
        for text in row.text.split()[8:9]:
            value = number_of(text)
            if value is None or abs(value) > 100:
                raise ValueError(f"{row.source}: {text[:40]!r} is not a partial charge")
            total += value
    source = rows[0].source
    if abs(total - round(total)) > _ROUNDING:
        return unread(structure, source, f"the sum of the partial charges, {total:.2f},", "charge")
    charge = Statement(source, "total charge", str(round(total)))
    return with_statements(structure, [charge]) if round(total) else structure

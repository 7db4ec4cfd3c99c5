"""Elements from the names of atoms, for PDB and mol2 files, and what such files often lack."""

import re
from collections.abc import Container
from dataclasses import replace

import numpy as np

from otr_gpu.jobs import bonds
from otr_gpu.jobs.structure import ATOMIC_NUMBERS, Atom, Structure
from otr_gpu.readers.atom_lines import Line

_CHARMM_IONS = {"SOD": "Na", "POT": "K", "RUB": "Rb", "CES": "Cs"}
# Lone pairs, extra points, dummies and Drude particles; D alone or with a place is deuterium.
_NO_ATOMS = re.compile(r"LP|EP|DU|DRU|D[CNOS]")
_PLACES = "abgdezh"  # alpha to eta, in the names of a residue's atoms: SE may be sulfur, SI not
# Relative to the covalent radii. The bonds of CO2 and CS2 are shorter, and those of benzene longer.
_CUMULATED_BOND = 0.91
_TRIPLE_BOND = 0.85


def named_atom(name: str, position: tuple[float, ...], line: Line, remedy: str) -> Atom:
    """Guess the element. Where two letters spell one, `with_checked_guesses` decides."""
    label = name.lstrip("0123456789")
    letters = re.split(r"[^A-Z]", label.upper())[0]
    first = "H" if letters[:1] == "D" else letters[:1]
    if letters in _CHARMM_IONS:
        return Atom(_CHARMM_IONS[letters], position, line.source)
    if letters[:2].capitalize() in bonds.RADII:
        return Atom(letters[:2].capitalize(), position, line.source, label)
    if first not in ATOMIC_NUMBERS or _NO_ATOMS.match(letters):
        raise ValueError(
            f"{line.source}: the name {name[:40]!r} is no element; remove virtual sites and dummy "
            f"atoms, or {remedy}"
        )
    return Atom(first, position, line.source, label)


def with_checked_guesses(structure: Structure, guessed: Container[int], remedy: str) -> Structure:
    """Choose among the readings of the `guessed` atoms' names, and refuse what fits no bond."""
    atoms, doubts = list(structure.atoms), []
    for index, fitting in enumerate(bonds.fitting_elements(structure)):
        atom = atoms[index]
        if index in guessed and fitting:
            atoms[index] = replace(atom, element=fitting[0], label="")
            if len(fitting) > 1 and (fitting[0] != atom.element or atom.element[1] in _PLACES):
                doubts.append(f"{_reading(atom, fitting[0])}, but {fitting[1]} fits its bonds too")
    checked = replace(structure, atoms=tuple(atoms))
    lengths = bonds.relative_lengths(checked)
    for index, (atom, shortest) in enumerate(zip(atoms, lengths.min(axis=1), strict=True)):
        if index not in guessed:
            continue
        if shortest < bonds.SHORTEST_BOND:
            raise ValueError(
                f"{bonds.too_close(checked, lengths, index)}, and its element is only guessed from "
                f"its name; {remedy}"
            )
        longest = bonds.LONG_BOND if atom.element in ("C", "N") else bonds.LONGEST_BOND
        # Fluoride is the only one of these that is usual on its own.
        if atom.element in bonds.ORGANIC and atom.element != "F" and longest < shortest < np.inf:
            reading = _reading(structure.atoms[index], atom.element)
            doubts.append(f"{reading}, but has no bond as short as one of {atom.element}")
    return checked.warned(*(f"{doubt}; {remedy}" for doubt in doubts[:1]))


def with_omissions_named(structure: Structure) -> Structure:
    """These formats often leave out hydrogens and charges, and nothing in them says so."""
    lengths = bonds.relative_lengths(structure)
    neighbours = (lengths <= bonds.LONGEST_BOND).sum(axis=1)
    for atom, count, shortest in zip(structure.atoms, neighbours, lengths.min(axis=1), strict=True):
        limit = _CUMULATED_BOND if count == 2 else _TRIPLE_BOND
        is_bare = atom.element in ("N", "O") and count == 0
        if is_bare or (atom.element == "C" and count < 3 and shortest > limit):
            return structure.warned(
                f"{atom.source}: this {atom.element} has too few neighbours; hydrogens may be "
                "missing, as they often are in this format"
            )
    if structure.electrons % 2 == 0:
        return structure
    return structure.doubting(
        f"{structure.source}: the file gives no charge, and the neutral molecule is a radical; "
        "give the charge with --charge, or add any missing hydrogens",
        "charge",
        "spin",
    )


def _reading(atom: Atom, element: str) -> str:
    return f"{atom.source}: the name {atom.label[:40]!r} is read as {element}"

"""Mol and SDF files: their records, and the charge and the spin that these state."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby, pairwise

from otr_gpu.jobs.extras import require_extra
from otr_gpu.jobs.structure import ATOMIC_NUMBERS, Structure
from otr_gpu.readers.atom_lines import Line, cut_short
from otr_gpu.readers.formats.molfile import DOUBLET, TRIPLET, Table, read_table
from otr_gpu.readers.remarks import with_remarks
from otr_gpu.readers.statements import Statement, with_statements

_COUNTS = re.compile(r"[\d\s]{3,60}v[23]000", re.IGNORECASE)
_DATA_FIELD = re.compile(r"\s*>[^<]*<([^>]*)>")
_END = re.compile(r"\s*M\s+END", re.IGNORECASE)
_HEADER = 3  # lines: the title, the program and a comment
_UNPAIRED = {DOUBLET: 1, TRIPLET: 2}


def frames(lines: Sequence[str], name: str) -> list[Callable[[], Structure]]:
    rows = [Line(f"{name}:{number}", text.rstrip()) for number, text in enumerate(lines, 1)]
    parts = groupby(rows, lambda row: row.text.strip().startswith("$$$$"))
    records = [list(part) for is_border, part in parts if not is_border]
    return [frame for record in records if any(x.text for x in record) for frame in _blocks(record)]


def _blocks(record: list[Line]) -> Iterator[Callable[[], Structure]]:
    """Blank lines of a header get lost or added, and joined mol files have no $$$$ between them."""
    starts = [index for index, line in enumerate(record) if _COUNTS.match(line.text)]
    starts = starts or [min(_HEADER, len(record) - 1)]
    for start, following in pairwise([*starts, len(record) + _HEADER]):
        header = record[max(start - _HEADER, 0) : start]
        yield partial(_structure, header, record[start], record[start + 1 : following - _HEADER])


def _structure(header: list[Line], counts: Line, lines: list[Line]) -> Structure:
    source = (header or [counts])[0].source
    table = read_table(counts, lines)
    charges = [marks.get("CHG", 0) for marks in table.marks]
    radicals = [_UNPAIRED[m["RAD"]] for m in table.marks if m.get("RAD") in _UNPAIRED]
    structure = Structure(
        tuple(table.atoms),
        source,
        charge=sum(charges) if any(charges) else None,
        spin=2 if radicals == [2] else None,
        unit="angstrom",
        title=header[0].text.strip() if len(header) == _HEADER else "",
    )
    _require_listed_hydrogens(table)
    fields = [
        Statement(line.source, match[1], value.text.strip())
        for line, value in pairwise(line for line in lines if line.text)
        if (match := _DATA_FIELD.match(line.text)) and not _DATA_FIELD.match(value.text)
    ]
    structure = with_remarks(with_statements(structure, fields), header)
    if not any(_END.match(line.text) for line in lines):  # the charges stand just before it
        structure = structure.warned(
            cut_short([counts, *(x for x in lines if x.text)][-1], "M  END")
        )
    is_drawing = any(re.search(r"(?i)(?<![a-z])2D", line.text) for line in header[-2:-1])
    if is_drawing and len(charges) > 2 and not any(atom.position[2] for atom in table.atoms):
        structure = structure.warned(f"{source}: the coordinates are marked as a 2D drawing")
    if len(radicals) > 1:
        structure = structure.doubting(
            f"{source}: the file marks {sum(radicals)} radical electrons, but not how they couple; "
            "the spin is the lowest possible unless --multiplicity sets it",
            "spin",
        )
    # Without formal charges the molecule is neutral, unless a text has put that in doubt.
    if structure.charge is None and all("charge" not in d.fields for d in structure.doubts):
        return replace(structure, charge=0)
    return structure


def _require_listed_hydrogens(table: Table) -> None:
    """The format fills each atom's usual valence with hydrogens. RDKit knows those valences."""
    require_extra("rdkit", "formats", "reading mol and SDF files")
    from rdkit import Chem, rdBase

    mol, kinds = Chem.RWMol(), Chem.BondType
    orders = {1: kinds.SINGLE, 2: kinds.DOUBLE, 3: kinds.TRIPLE, 4: kinds.AROMATIC, 9: kinds.DATIVE}
    for ours, marks in zip(table.atoms, table.marks, strict=True):
        atom = Chem.Atom(ATOMIC_NUMBERS[ours.element])
        atom.SetFormalCharge(marks.get("CHG", 0))
        atom.SetNumRadicalElectrons((0, 2, 1, 2)[marks.get("RAD", 0)])
        mol.AddAtom(atom)
    for first, second, kind in table.bonds:
        if mol.GetBondBetweenAtoms(first, second) is None:
            mol.AddBond(first, second, orders.get(kind, kinds.ZERO))
    with rdBase.BlockLogs():
        mol.UpdatePropertyCache(strict=False)
    for atom, ours, marks in zip(mol.GetAtoms(), table.atoms, table.marks, strict=True):
        implied = atom.GetTotalNumHs()
        if marks.get("VAL"):
            implied = marks["VAL"] - (atom.GetTotalValence() - implied)
        if marks.get("HYD", implied) > 0:
            raise ValueError(
                f"{ours.source}: this {ours.element} has hydrogens that the file implies but does "
                "not list; add them with coordinates, or mark the atom as a radical"
            )

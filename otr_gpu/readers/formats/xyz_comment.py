"""What the comment line of an (extended) XYZ file says about the molecule."""

import re
from collections.abc import Sequence
from dataclasses import replace

from otr_gpu.jobs.structure import Structure
from otr_gpu.readers.atom_lines import CHARGE_AND_MULTIPLICITY, Line, number_of
from otr_gpu.readers.remarks import statements_in, with_remarks
from otr_gpu.readers.statements import unread, with_unread_moments

_LEADING_PAIR = re.compile(rf"{CHARGE_AND_MULTIPLICITY.pattern}(?=$|\s+[^\s\d.+-])")
_SUMMED_COLUMNS = {"charge": "charge", "magmom": "spin"}


class Comment:
    def __init__(self, line: Line) -> None:
        self._line = line
        self._values = {each.name: each.value for each in statements_in(line)}
        self._starts: dict[str, int] = {}
        column, declared = 0, self._values.get("properties", "")
        for name, width in re.findall(r"(\w+):[srilSRIL]:(\d{1,4})", declared):
            self._starts[name.lower()], column = column, column + int(width)

    def columns(self) -> tuple[int, int] | None:
        """Return the columns of the element and of x, if `Properties` declares them."""
        starts = self._starts
        label = starts.get("species", starts.get("z"))
        if starts and (label is None or "pos" not in starts):
            raise ValueError(f"{self._line.source}: Properties must list species (or Z) and pos")
        return None if label is None else (label, starts["pos"])

    def applied(self, structure: Structure, rows: Sequence[Line]) -> Structure:
        (source, text), values = self._line, self._values
        structure = with_remarks(replace(structure, title=text[:200]), [self._line], strict=True)
        if re.search("[Tt1]", values.get("pbc", "T" if "lattice" in values else "")):
            structure = structure.warned(f"{source}: the periodic cell is ignored")
        if "timestep" in values and all(atom.label.isdecimal() for atom in structure.atoms):
            structure = structure.warned(
                f"{source}: the first column is read as atomic numbers, but LAMMPS writes its "
                "atom types there; if it holds those, replace them with symbols"
            )
        pair = _LEADING_PAIR.match(text.lstrip("#! "))
        if pair and (int(pair[1]), int(pair[2])) != (0, 1):
            structure = structure.doubting(
                f"{source}: the comment {pair[0]!r} is not taken for a charge and a multiplicity; "
                f"if it is one, write charge={pair[1]} multiplicity={pair[2]}",
                "charge" if int(pair[1]) else "spin",
            )
        for name, start in self._starts.items():
            field = next((field for word, field in _SUMMED_COLUMNS.items() if word in name), None)
            if field is not None:
                column = [number_of("".join(row.fields[start:][:1])) or 0 for row in rows]
                if field == "spin" and min(column) < -0.5 < 0.5 < max(column):
                    structure = with_unread_moments(structure, source, f"the column {name}")
                elif abs(total := sum(column)) > 0.5:
                    what = f"the column {name}, whose sum is {total:.2f},"
                    structure = unread(structure, source, what, field)
        return structure

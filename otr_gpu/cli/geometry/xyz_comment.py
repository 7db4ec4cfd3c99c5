"""What the comment line of an (extended) XYZ file says about the molecule."""

import re
from dataclasses import replace

from otr_gpu.cli.geometry.atom_lines import Line, number_of
from otr_gpu.hosts.jobs.structure import ATOMIC_NUMBERS, Structure, Unit, spin_of

CHARGE_AND_MULTIPLICITY = re.compile(r"([+-]?\d{1,2})[\s,]+([1-9]\d?)")

_PAIR = re.compile(r"""\b(\w+)\s*[=:]\s*(?:"([^"]*)"|'([^']*)'|((?:[^\s;|,]|,(?=\d))+))""")
_CHARGE_KEYS = ("charge", "total_charge", "molecular_charge", "chrg")
_MULTIPLICITY_KEYS = ("multiplicity", "mult", "spin_multiplicity", "molecular_multiplicity")
_UNITS: dict[str, Unit] = {"bohr": "bohr", "au": "bohr", "angstrom": "angstrom", "ang": "angstrom"}


class Comment:
    def __init__(self, line: Line) -> None:
        self._line = line
        self._pairs = [
            (key.lower(), "".join(values).strip(" ()")) for key, *values in _PAIR.findall(line.text)
        ]
        self._values = dict(self._pairs)

    def columns(self) -> tuple[int, int] | None:
        """Return the columns of the element and of x, if `Properties` declares them."""
        declared = re.findall(r"(\w+):[srilSRIL]:(\d{1,4})", self._values.get("properties", ""))
        starts, column = {}, 0
        for name, width in declared:
            starts[name.lower()], column = column, column + int(width)
        label = starts.get("species", starts.get("z"))
        if declared and (label is None or "pos" not in starts):
            raise ValueError(f"{self._line.source}: Properties must list species (or Z) and pos")
        return None if label is None else (label, starts["pos"])

    def applied(self, structure: Structure) -> Structure:
        source, values = self._line.source, self._values
        multiplicity = self._integer(_MULTIPLICITY_KEYS)
        structure = replace(
            structure,
            title=self._line.text[:200],
            charge=self._integer(_CHARGE_KEYS),
            spin=self._integer(("uhf",)) if multiplicity is None else spin_of(multiplicity, source),
            unit=_UNITS.get(values.get("units", values.get("unit", "")).lower()),
        )
        if structure.spin is None and (spin := self._integer(("spin",))) is not None:
            structure = self._with_spin(structure, spin)
        if re.search("[Tt1]", values.get("pbc", "T" if "lattice" in values else "")):
            return structure.warned(f"{source}: the periodic cell is ignored")
        pair = CHARGE_AND_MULTIPLICITY.fullmatch(self._line.text)
        if pair and (int(pair[1]), int(pair[2])) != (0, 1):
            return structure.warned(
                f"{source}: the comment {pair[0]!r} is not taken for a charge and a multiplicity; "
                f"if it is one, write charge={pair[1]} multiplicity={pair[2]}"
            )
        return structure

    def _with_spin(self, structure: Structure, value: int) -> Structure:
        """Some programs mean 2S by `spin`, and others 2S+1. Only one fits the electrons."""
        electrons = sum(map(ATOMIC_NUMBERS.__getitem__, structure.elements))
        is_multiplicity = value > 0 and (electrons - (structure.charge or 0) - value) % 2 == 1
        structure = replace(structure, spin=value - is_multiplicity)
        if value == 0:
            return structure
        return structure.warned(
            f"{self._line.source}: spin={value} is read as {'2S+1' if is_multiplicity else '2S'}, "
            "which fits the number of electrons; write multiplicity= to leave no doubt"
        )

    def _integer(self, keys: tuple[str, ...]) -> int | None:
        found = set()
        for key, text in (pair for pair in self._pairs if pair[0] in keys):
            value = number_of(text)
            if value is None or not value.is_integer():
                raise ValueError(
                    f"{self._line.source}: {key} must be an integer, not {text[:40]!r}"
                )
            found.add(int(value))
        if len(found) > 1:
            raise ValueError(f"{self._line.source}: there are two different values of {keys[0]}")
        return found.pop() if found else None

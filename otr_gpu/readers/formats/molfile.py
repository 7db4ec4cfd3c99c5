"""The atoms and bonds of a mol block, V2000 or V3000.

RDKit's reader names no line, skips `m  chg`, reads 0,96 as 0, and loses a radical's multiplicity.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from otr_gpu.jobs.structure import Atom, require_few_atoms
from otr_gpu.readers.atom_lines import Line, element_of, fixed_position, position_of

_PROPERTY = re.compile(r"\s*M\s+(CHG|ZCH|RAD|HYD|ZBO)(.*)", re.IGNORECASE)
_V30 = re.compile(r"\s*M\s+V30\s+(.*)", re.IGNORECASE)
DOUBLET, TRIPLET = 2, 3  # the codes of RAD; 1 is a singlet carbene or the like
_DOUBLET_AS_CHARGE = 4


@dataclass
class Table:
    """`marks` holds CHG, RAD, VAL and HYD of each atom. A bond is two atoms, from 0, and a type."""

    atoms: list[Atom] = field(default_factory=list)
    marks: list[dict[str, int]] = field(default_factory=list)
    bonds: list[list[int]] = field(default_factory=list)


def read_table(counts: Line, lines: Sequence[Line]) -> Table:
    """`lines` follow the line of the counts, and keep their leading spaces."""
    table = _v3000(counts, lines) if "v3000" in counts.text.lower() else _v2000(counts, lines)
    for atom, marks in zip(table.atoms, table.marks, strict=True):
        if not 0 <= marks.get("RAD", 0) <= TRIPLET or abs(marks.get("CHG", 0)) > 15:
            raise ValueError(f"{atom.source}: this atom needs RAD from 0 to 3, and CHG within 15")
    return table


def _v2000(counts: Line, lines: Sequence[Line]) -> Table:
    atoms, bonds = _integers(counts, 2, "the numbers of atoms and bonds")
    require_few_atoms(atoms, counts.source)
    rows = [line for line in lines if line.text]
    found = next((i for i, row in enumerate(rows) if not re.match(r"[^A-Za-z]*[.,]", row.text)), 0)
    if atoms != (found or min(len(rows), atoms)) or len(rows) < atoms + bonds:
        raise ValueError(
            f"{counts.source}: this line announces {atoms} atoms and {bonds} bonds, but {found} "
            "atoms follow; correct the counts or the atoms"
        )
    table = Table()
    for row in rows[:atoms]:
        _add_v2000_atom(table, row)
    for row in rows[atoms : atoms + bonds]:
        _add_bond(table, row, *_integers(row, 3, "a bond's two atoms and its type"))
    properties = [(row, match) for row in rows if (match := _PROPERTY.match(row.text))]
    if any(match[1].upper() in ("CHG", "RAD") for _, match in properties):
        # By the format's rule, these lines replace all charges and radicals of the atom block.
        table.marks = [{"VAL": marks["VAL"]} for marks in table.marks]
    for row, match in properties:
        _add_property(table, row, match[1].upper(), match[2].split())
    return table


def _integers(line: Line, count: int, what: str) -> list[int]:
    """They are three wide and may touch, unless the spacing is lost."""
    fixed = [line.text[3 * index :][:3] for index in range(count)]
    is_fixed = all(len(text) == 3 and re.fullmatch(r" *[0-9]+", text) for text in fixed)
    fields = fixed if is_fixed else line.text.split()[:count]
    if len(fields) < count or not all(re.fullmatch(r" *[0-9]{1,3}", text) for text in fields):
        raise ValueError(f"{line.source}: expected {what}, not {line.text.strip()[:80]!r}")
    return list(map(int, fields))


def _add_v2000_atom(table: Table, row: Line) -> None:
    position = fixed_position(row.text, 0, 10) if row.text[30:31] == " " else None
    fields = row.text.split()[3:] if position is None else row.text[30:].split()
    if not fields:
        raise ValueError(f"{row.source}: expected x, y, z and an element, not {row.text[:80]!r}")
    if position is None:
        position, codes = position_of(row.text.split()[:3], row), [*fields, *"000000"][2:7:4]
    elif re.fullmatch(r"[ -]\d(?: [ \d]\d)*.?.?|\s*", row.text[34:51]) or len(fields) < 7:
        codes = [row.text[36:39].strip() or "0", row.text[48:51].strip() or "0"]
    else:
        codes = fields[2:7:4]
    if not re.fullmatch(r"[0-7] [0-9]{1,2}", " ".join(codes)):
        raise ValueError(
            f"{row.source}: expected a charge code from 0 to 7 and a valence, not {codes[0][:9]!r} "
            f"and {codes[1][:9]!r}; a line such as `M  CHG  1   2  -1` gives charges as they are"
        )
    code, valence = map(int, codes)
    table.atoms.append(Atom(element_of(fields[0][:40]), position, row.source))
    mark = {"RAD": DOUBLET} if code == _DOUBLET_AS_CHARGE else {"CHG": code and 4 - code}
    table.marks.append({**mark, "VAL": -1 if valence == 15 else valence})


def _add_bond(table: Table, row: Line, first: int, second: int, kind: int) -> None:
    if first == second or not all(1 <= atom <= len(table.atoms) for atom in (first, second)):
        raise ValueError(f"{row.source}: a bond needs two of the {len(table.atoms)} atoms")
    table.bonds.append([first - 1, second - 1, kind])


def _add_property(table: Table, row: Line, name: str, fields: list[str]) -> None:
    is_whole = all(re.fullmatch(r"[+-]?[0-9]{1,3}", text) for text in fields)
    count, *numbers = map(int, fields if is_whole and fields else ["-1"])
    limit = len(table.bonds if name == "ZBO" else table.atoms)
    if len(numbers) != 2 * count or not all(1 <= number <= limit for number in numbers[::2]):
        raise ValueError(
            f"{row.source}: expected a count, and that many pairs of an atom's number and a value, "
            f"not {row.text[:80]!r}"
        )
    for number, value in zip(numbers[::2], numbers[1::2], strict=True):
        if name == "ZBO":
            table.bonds[number - 1][2] = value
        else:
            table.marks[number - 1]["CHG" if name == "ZCH" else name] = value


def _v3000(counts: Line, lines: Sequence[Line]) -> Table:
    table, block, announced = Table(), "", None
    numbers: dict[str, int] = {}
    for row in _joined(lines):
        fields = row.text.split()
        keyword = fields[0].upper()
        if keyword in ("BEGIN", "END"):
            block = fields[-1].upper() if keyword == "BEGIN" else ""
        elif keyword == "COUNTS":
            counts, announced = row, fields[1:3]
        elif block == "ATOM":
            marks = dict(re.findall(r"\b(CHG|RAD|VAL)\s*=\s*(\S*)", row.text.upper()))
            if len(fields) < 5 or not all(re.fullmatch(r"[+-]?\d\d?", v) for v in marks.values()):
                raise ValueError(
                    f"{row.source}: expected a number, an element, x, y, z, and whole values such "
                    f"as CHG=-1, not {row.text[:80]!r}"
                )
            position = position_of(fields[2:5], row)
            table.atoms.append(Atom(element_of(fields[1][:40]), position, row.source))
            table.marks.append({name: int(value) for name, value in marks.items()})
            numbers[fields[0]] = len(table.atoms)
        elif block == "BOND":
            _, kind, first, second, *_ = *fields, "", "", ""
            ends = numbers.get(first, 0), numbers.get(second, 0)
            _add_bond(table, row, *ends, int(kind) if kind.isdecimal() else 0)
    if announced != [str(len(table.atoms)), str(len(table.bonds))]:
        raise ValueError(
            f"{counts.source}: there are {len(table.atoms)} atoms and {len(table.bonds)} bonds, "
            "and the line `M  V30 COUNTS` must say so"
        )
    return table


def _joined(lines: Sequence[Line]) -> list[Line]:
    """A hyphen at the end of a line continues it."""
    rows: list[Line] = []
    for line in lines:
        if match := _V30.match(line.text):
            if rows and rows[-1].text.endswith("-"):
                rows[-1] = Line(rows[-1].source, rows[-1].text[:-1] + match[1])
            else:
                rows.append(Line(line.source, match[1]))
    return [row for row in rows if row.text.strip()]

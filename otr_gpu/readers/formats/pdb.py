"""PDB files. RDKit's reader takes CL1 for carbon and O-1 for a cation, and names no line."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

from otr_gpu.jobs.structure import Atom, Structure, require_few_atoms
from otr_gpu.readers import atom_names
from otr_gpu.readers.atom_lines import Line, cut_short, element_of, fixed_position
from otr_gpu.readers.remarks import leading_remarks, with_remarks

_ATOM = re.compile(r"ATOM(?![A-Z])|HETATM", re.IGNORECASE)
_BORDER = re.compile(r"(END\b)|ENDMDL|MODEL", re.IGNORECASE)
_CLOSING = re.compile(r"END|TER|CONECT|MASTER", re.IGNORECASE)
_REMARK = re.compile(r"(?:TITLE|COMPND|REMARK)\b\s*(.*)", re.IGNORECASE)
# The numbered remarks of the Protein Data Bank describe the experiment.
_EXPERIMENT = re.compile(r"REMARK +(?:[23]|[1-9]\d\d)\b", re.IGNORECASE)
_ELEMENT_AND_CHARGE = re.compile(r"\s*+([A-Za-z]{1,2})?\s*+(\d?[+-]|[+-]\d|\+\+|--|0)?\s*")
_CARD_NUMBER = re.compile(r"\d\w{3} *\d+\s*")  # columns 73 to 80 of old entries
_SPACED = re.compile(
    r"[A-Za-z]+\s*\d+\s+(\S+)\s[^.,]*?"
    + r"\s(-?\d+\.\d{3,})\s*?" * 3
    + r"((?:\s+[-\d.]+\.\d+)*)(\s.*|)"
)
_REMEDY = "give each atom's element in columns 77 and 78"


@dataclass
class _Model:
    """Its `remarks` stand inside it, and its `lead` before it."""

    lead: list[Line] = field(default_factory=list)
    rows: list[Line] = field(default_factory=list)
    remarks: list[Line] = field(default_factory=list)
    above: int = 0  # how many remarks stand above its last atom
    is_closed: bool = False


def frames(lines: Sequence[str], name: str) -> list[Callable[[], Structure]]:
    """Each model is a frame. END closes an entry, and joined files have several."""
    entries = [[_Model()]]
    for number, text in enumerate(lines, 1):
        line, model = Line(f"{name}:{number}", text.strip()), entries[-1][-1]
        if _ATOM.match(line.text):
            model.rows.append(line)
            model.is_closed, model.above = False, len(model.remarks)
        elif (remark := _REMARK.match(line.text)) and not _EXPERIMENT.match(line.text):
            model.remarks.append(Line(line.source, remark[1]))
        border = _BORDER.match(line.text)
        model.is_closed |= bool(border or _CLOSING.match(line.text))
        if border and not model.rows:
            model.lead += model.remarks
            model.remarks = []
        if border and border[1]:
            entries.append([_Model()])
        elif border and model.rows:
            # Where ENDMDL is left out, what follows the atoms leads the next model.
            cut = model.above if border[0].upper() == "MODEL" else len(model.remarks)
            entries[-1].append(_Model(lead=model.remarks[cut:]))
            del model.remarks[cut:]
    return [frame for entry in _with_atoms(entries) for frame in _frames_of(entry)]


def _with_atoms(entries: list[list[_Model]]) -> list[list[_Model]]:
    """Remarks that no atoms follow in their entry go to the last model before them."""
    last, kept = _Model(), []
    for entry in entries:
        if models := [model for model in entry if model.rows]:
            kept.append(models)
            last = models[-1]
        if not entry[-1].rows:
            last.remarks += (*entry[-1].lead, *entry[-1].remarks)
    return kept


def _frames_of(models: list[_Model]) -> list[Callable[[], Structure]]:
    leads = leading_remarks([model.lead for model in models])
    return [partial(_structure, *each) for each in zip(models, leads, strict=True)]


def _structure(model: _Model, led: Callable[[Structure], Structure]) -> Structure:
    rows = model.rows
    source = rows[0].source
    require_few_atoms(len(rows), source)
    atoms, charges, guessed = [], [], set()
    for index, row in enumerate(rows):
        name, position, rest = _fields(row)
        match = _ELEMENT_AND_CHARGE.fullmatch(rest)
        if match is None:
            raise ValueError(
                f"{row.source}: columns 77 to 80 must hold an element and a charge, like O1-, "
                f"not {rest.strip()[:40]!r}"
            )
        symbol, charge = match.groups("")
        if symbol:
            atoms.append(Atom(element_of(symbol), position, row.source, symbol))
        else:
            atoms.append(atom_names.named_atom(name, position, row, _REMEDY))
            guessed.add(index)
        if charge.strip("0"):
            size = int(charge.strip("+-") or len(charge))
            charges.append(-size if "-" in charge else size)
    structure = Structure(tuple(atoms), source, sum(charges) or None, unit="angstrom")
    structure = atom_names.with_checked_guesses(structure, guessed, _REMEDY)
    structure = atom_names.with_omissions_named(led(with_remarks(structure, model.remarks)))
    return structure if model.is_closed else structure.warned(cut_short(rows[-1], "END"))


def _fields(row: Line) -> tuple[str, tuple[float, ...], str]:
    """Return the atom's name, its position, and the text of its element and charge."""
    text = row.text
    position = fixed_position(text, 30, 8)
    if position is None or any(text[start : start + 8].count(".") != 1 for start in (30, 38, 46)):
        spaced = None if "," in text else _SPACED.fullmatch(text[:200])
        if spaced is None:
            raise ValueError(
                f"{row.source}: columns 31 to 54 must hold x, y, z, each 8 wide and with a "
                "decimal point"
            )
        return spaced[1], tuple(map(float, spaced.group(2, 3, 4))), spaced[6]
    # A name of four letters that starts a column late runs into the mark of a location.
    is_long_name = text[12] == " " and " " not in text[13:17] and text[16].isdigit()
    if text[16] not in " Aa1" and not is_long_name:
        raise ValueError(f"{row.source}: this atom has alternate locations; keep only one")
    name = text[12:16].strip()
    if _CARD_NUMBER.fullmatch(text[72:]):
        return name, position, ""
    # The element may stand too early, where a segment's name belongs. It then starts the name.
    early = _ELEMENT_AND_CHARGE.fullmatch(re.sub(r"^[\s\d.-]*\.\d+", "", text[54:]))
    if early and (
        early[2] or name.upper().lstrip("0123456789").startswith((early[1] or "").upper())
    ):
        return name, position, early[0]
    return name, position, text[76:]

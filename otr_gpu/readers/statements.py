"""Keys and prose that state a charge, a spin or a unit, wherever in a file they stand.

What is plain is read. What only may be meant so gets a warning, unless it changes nothing.
"""

import re
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from otr_gpu.jobs.structure import Structure, spin_of
from otr_gpu.readers import spellings
from otr_gpu.readers.atom_lines import Line, number_of

_ADVICE = {
    "charge": "give the charge with --charge",
    "spin": "give the multiplicity with --multiplicity",
    "unit": "give the unit with --unit",
}
_LONGEST_PROSE = 2000


class Statement(NamedTuple):
    source: str
    key: str
    value: str

    @property
    def name(self) -> str:
        return re.sub(r"[\W_]", "", self.key.lower())

    @property
    def kind(self) -> str | None:
        return next(
            (kind for kind, keys in spellings.KINDS.items() if re.fullmatch(keys, self.name)), None
        )


def statements_in(line: Line) -> list[Statement]:
    """Return the pairs of a text such as `charge=-1, mult: 2`."""
    pairs = spellings.PAIR.findall(spellings.BOTH.sub(r"charge=\2 \1=\3", line.text))
    return [Statement(line.source, key, "".join(values).strip(" ()[]{}")) for key, *values in pairs]


def with_remarks(structure: Structure, lines: Iterable[Line], strict: bool = False) -> Structure:
    """Apply free text, such as a title."""
    lines = list(lines)
    structure = with_statements(structure, [s for x in lines for s in statements_in(x)], strict)
    for line in lines:
        text = spellings.PAIR.sub(_prose_of, spellings.BOTH.sub("", line.text[:_LONGEST_PROSE]))
        for field, pattern in spellings.PROSE:
            if match := re.search(pattern, text):
                structure = unread(structure, line.source, repr(match[0]), field)
    return structure


def with_statements(
    structure: Structure, statements: Iterable[Statement], strict: bool = False
) -> Structure:
    """Fill in what the structure leaves open. If `strict`, a value that is none is an error."""
    statements = list(statements)
    names = {each.name for each in statements}
    # Alone, q may be a scanned coordinate. The tmQM data set has it beside the spin, S.
    if "s" in names or any(each.kind == "multiplicity" for each in statements):
        statements = [s._replace(key="charge") if s.name == "q" else s for s in statements]
    known = {field: getattr(structure, field) is not None for field in _ADVICE}
    value: str | int | None
    # `spin` comes last, as its meaning depends on the charge.
    for each in sorted(statements, key=lambda each: each.kind == "spin"):
        if each.kind == "unit":
            field, value = "unit", _unit(each.value)
        elif each.kind is not None:
            field, value = "charge" if each.kind == "charge" else "spin", _integer(each)
        else:
            structure = _with_vague(structure, each)
            continue
        if value is None:
            structure = _with_unusable(structure, each, field, strict)
        elif each.kind == "spin":
            structure = _with_spin(structure, each, int(value))
        else:
            value = spin_of(int(value), each.source) if each.kind == "multiplicity" else value
            if not known[field] and getattr(structure, field) not in (None, value):
                raise ValueError(f"{each.source}: there are two different values of the {field}")
            structure = _with_value(structure, each, field, value)
    return structure


def unread(structure: Structure, source: str, what: str, field: str) -> Structure:
    """Warn, once for each field, for as long as nothing else gives that field."""
    if any(doubt.fields == (field,) for doubt in structure.doubts):
        return structure
    return structure.doubting(f"{source}: {what} is not read; {_ADVICE[field]}", field)


def _prose_of(pair: re.Match[str]) -> str:
    """Of a pair that is not ours, the value may be prose, as in state=triplet."""
    value = "".join(pair.groups("")[1:])
    return " " if Statement("", pair[1], value).kind or "=" in value else f" {value}"


def _with_value(structure: Structure, statement: Statement, field: str, value: Any) -> Structure:
    stated = getattr(structure, field)
    if stated in (None, value):
        return replace(structure, **{field: value})
    name, used = ("multiplicity", stated + 1) if field == "spin" else (field, stated)
    return structure.warned(
        f"{statement.source}: {_quoted(statement)} is not used; the {name} is {used}, "
        f"as the molecule at {structure.source} has it"
    )


def _with_spin(structure: Structure, statement: Statement, value: int) -> Structure:
    """Some programs mean 2S by `spin`, and others 2S+1. Only one fits the electrons."""
    if statement.value.lower() in spellings.STATES:
        return _with_value(structure, statement, "spin", value - 1)
    if structure.spin is not None and value in (structure.spin / 2, structure.spin + 1):
        return structure
    if structure.spin is not None or value == 0:
        return _with_value(structure, statement, "spin", value)
    is_multiplicity = value > 0 and (structure.electrons - value) % 2 == 1
    return replace(structure, spin=value - is_multiplicity).warned(
        f"{statement.source}: spin={value} is read as {'2S+1' if is_multiplicity else '2S'}, "
        "which fits the number of electrons; write multiplicity= to leave no doubt"
    )


def _with_vague(structure: Structure, statement: Statement) -> Structure:
    field = next(
        (field for field, keys in spellings.VAGUE if re.fullmatch(keys, statement.name)), None
    )
    if re.fullmatch(spellings.ELECTRONS, statement.name):
        field = "charge" if _integer(statement) != structure.electrons else None
    is_half = field == "spin" and re.fullmatch(r"[1-9]\.50*|[3-9]/2", statement.value)
    if field and (_integer(statement) or is_half):
        return unread(structure, statement.source, _quoted(statement), field)
    return structure


def _with_unusable(
    structure: Structure, statement: Statement, field: str, strict: bool
) -> Structure:
    source, key, value = statement
    if field != "unit":
        if strict:
            raise ValueError(f"{source}: {key.lower()} must be an integer, not {value[:40]!r}")
        return unread(structure, source, _quoted(statement), field)
    plain = re.sub(r"[\W_]", "", value.lower())
    if re.fullmatch(spellings.OTHER_LENGTHS, value) or (
        strict and not re.fullmatch(spellings.ENERGIES, plain)
    ):
        return structure.warned(
            f"{source}: the unit {value[:40]!r} is ignored; coordinates are in angstrom or bohr"
        )
    return structure


def _unit(text: str) -> str | None:
    plain = re.sub(r"[\W_]", "", text.lower())
    return next(
        (unit for unit, names in spellings.LENGTHS.items() if re.fullmatch(names, plain)), None
    )


def _integer(statement: Statement) -> int | None:
    """Chemists also write 2+, -1e, neutral and triplet."""
    text = statement.value.lower().strip()
    if text in spellings.STATES and statement.kind in ("multiplicity", "spin"):
        return spellings.STATES.index(text) + 1
    if statement.kind == "charge":
        text = re.sub(r"^(\d+)([+-])$", r"\2\1", text.replace("neutral", "0").removesuffix("e"))
    value = number_of(text)
    # A total that a program has summed need not be exact.
    is_whole = value is not None and abs(value) < 1e9 and abs(value - round(value)) < 1e-3
    return round(value) if value is not None and is_whole else None


def _quoted(statement: Statement) -> str:
    return repr(f"{statement.key[:40]} = {statement.value[:40]}")

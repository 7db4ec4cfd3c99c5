"""Keys that state a charge, a spin or a unit, and the flags that overrule them.

What is plain is read. What only may be meant so gets a warning, unless it changes nothing.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from otr_gpu.jobs.structure import Structure
from otr_gpu.readers import spellings
from otr_gpu.readers.atom_lines import number_of

ADVICE = {
    "charge": "give the charge with --charge",
    "spin": "give the multiplicity with --multiplicity",
    "unit": "give the unit with --unit",
}


class Statement(NamedTuple):
    source: str
    key: str
    value: str

    @property
    def name(self) -> str:
        return re.sub(r"[\W_]", "", self.key.lower())

    @property
    def kind(self) -> str | None:
        return _key_matching(spellings.KINDS, self.name)

    @property
    def field(self) -> str | None:
        """That of a Structure, which the statement gives or may be meant to give."""
        kind = self.kind or _key_matching(spellings.VAGUE, self.name)
        return "spin" if kind in ("multiplicity", "unpaired") else kind

    @property
    def quoted(self) -> str:
        return repr(f"{self.key[:40]} = {self.value[:40]}")


def with_statements(
    structure: Structure, statements: Iterable[Statement], strict: bool = False
) -> Structure:
    """Fill in what the structure leaves open. If `strict`, a value that is none is an error."""
    statements = list(statements)
    names = {each.name for each in statements}
    # Alone, q may be a scanned coordinate. The tmQM data set has it beside the spin, S.
    if "s" in names or any(each.kind == "multiplicity" for each in statements):
        statements = [s._replace(key="charge") if s.name == "q" else s for s in statements]
    known = {field: getattr(structure, field) is not None for field in ADVICE}
    # `spin` comes last, as the other keys leave no doubt.
    for each in sorted(statements, key=lambda each: each.kind == "spin"):
        if (field := each.field) is None:
            continue
        value = _unit(each.value) if field == "unit" else _integer(each)
        if each.kind is None:
            structure = _with_vague(structure, each, field)
        elif value is None or (each.kind == "multiplicity" and int(value) < 1):
            structure = _with_unusable(structure, each, field, strict)
        elif each.kind == "spin":
            structure = _with_spin(structure, each, int(value))
        else:
            value = int(value) - 1 if each.kind == "multiplicity" else value
            if not known[field] and getattr(structure, field) not in (None, value):
                cause = f"{each.source}: there are two different values of the {field}"
                structure = refused(structure, cause, field)
            else:
                structure = _with_value(structure, each, field, value)
    return structure


def with_state(structure: Structure, source: str, charge: int, multiplicity: int) -> Structure:
    """Put in a format's own charge and multiplicity, whatever else was read."""
    stated = Statement(source, "multiplicity", str(multiplicity))
    return with_statements(structure.overruled(charge=charge, spin=None), [stated], strict=True)


def with_flags(structure: Structure, given: Mapping[str, Any]) -> Structure:
    """End the reading. The `given` fields replace the file's, and all that was said of those."""
    if structure.spin_key is not None:
        structure = _with_fitting_spin(structure, given.get("charge", structure.charge))
    conflicts = [
        f"{structure.source}: the {name} is {value} by a flag, not {stated} as in the file"
        for name, value in given.items()
        if (stated := getattr(structure, name)) not in (None, value)
    ]
    structure = structure.overruled(**given)
    if errors := structure.reported("error"):
        raise ValueError(errors[0])
    return structure.warned(*structure.reported("warning"), *conflicts)


def unread(structure: Structure, source: str, what: str, field: str) -> Structure:
    """Warn, once for each field, for as long as nothing else gives that field."""
    if any(doubt.fields == (field,) for doubt in structure.doubts):
        return structure
    return structure.doubting(f"{source}: {what} is not read; {ADVICE[field]}", field)


def with_unread_moments(structure: Structure, source: str, where: str) -> Structure:
    """No multiplicity tells of spins that point against each other."""
    text = f"{source}: the opposite spins in {where} are not read; give them with --moments"
    return structure.reporting("warning", "spin", text)


def refused(structure: Structure, cause: str, field: str) -> Structure:
    """Make the frame an error, unless a flag gives the field."""
    return structure.reporting("error", field, f"{cause}; correct that, or {ADVICE[field]}")


def described(structure: Structure, field: str) -> str:
    """Such as "multiplicity 3"."""
    value = getattr(structure, field)
    return f"multiplicity {abs(value) + 1}" if field == "spin" else f"{field} {value}"


def _with_value(structure: Structure, statement: Statement, field: str, value: Any) -> Structure:
    if getattr(structure, field) in (None, value):
        return replace(structure, **{field: value})
    return structure.reporting(
        "warning",
        field,
        f"{statement.source}: {statement.quoted} is not used; the "
        f"{described(structure, field).replace(' ', ' is ')}, as the molecule at "
        f"{structure.source} has it",
    )


def _with_spin(structure: Structure, statement: Statement, value: int) -> Structure:
    if statement.value.lower() in spellings.STATES:
        return _with_value(structure, statement, "spin", value - 1)
    if structure.spin is not None and value in (structure.spin / 2, structure.spin + 1):
        return structure
    if structure.spin is not None or value == 0:
        return _with_value(structure, statement, "spin", value)
    return replace(structure, spin=value, spin_key=statement.source)


def _with_fitting_spin(structure: Structure, charge: int | None) -> Structure:
    """Some programs mean 2S by `spin`, and others 2S+1. Only one fits the final charge."""
    value, electrons = structure.spin or 0, replace(structure, charge=charge).electrons
    is_multiplicity = value > 0 and (electrons - value) % 2 == 1
    return replace(structure, spin=value - is_multiplicity, spin_key=None).reporting(
        "warning",
        "spin",
        f"{structure.spin_key}: spin={value} is read as {'2S+1' if is_multiplicity else '2S'}, "
        "which fits the number of electrons; write multiplicity= to leave no doubt",
    )


def _with_vague(structure: Structure, statement: Statement, field: str) -> Structure:
    usual = structure.electrons if re.fullmatch(spellings.ELECTRONS, statement.name) else 0
    is_half = field == "spin" and re.fullmatch(r"[1-9]\.50*|[3-9]/2", statement.value)
    if _integer(statement) not in (None, usual) or is_half:
        return unread(structure, statement.source, statement.quoted, field)
    return structure


def _with_unusable(
    structure: Structure, statement: Statement, field: str, strict: bool
) -> Structure:
    source, key, value = statement
    if field != "unit":
        if not strict:
            return unread(structure, source, statement.quoted, field)
        least = " of at least 1" * (statement.kind == "multiplicity")
        cause = f"{source}: {key.lower()} must be an integer{least}, not {value[:40]!r}"
        return refused(structure, cause, field)
    plain = re.sub(r"[\W_]", "", value.lower())
    if re.fullmatch(spellings.OTHER_LENGTHS, value) or (
        strict and not re.fullmatch(spellings.ENERGIES, plain)
    ):
        text = f"{source}: the unit {value[:40]!r} is ignored; coordinates are in angstrom or bohr"
        return structure.reporting("warning", "unit", text)
    return structure


def _unit(text: str) -> str | None:
    return _key_matching(spellings.LENGTHS, re.sub(r"[\W_]", "", text.lower()))


def _key_matching(patterns: Mapping[str, str], text: str) -> str | None:
    return next((key for key, pattern in patterns.items() if re.fullmatch(pattern, text)), None)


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

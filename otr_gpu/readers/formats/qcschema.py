"""QCSchema molecules, alone, in a list, or inside an input or a result.

QCElemental's reader skips the keys that it does not know, and its errors name no value.
"""

import json
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from otr_gpu.jobs.structure import Atom, Structure, require_few_atoms
from otr_gpu.readers.atom_lines import Line, element_of, number_of, position_of
from otr_gpu.readers.remarks import with_remarks
from otr_gpu.readers.statements import Statement, unread, with_statements

_HOLDERS = ("molecule", "final_molecule", "initial_molecule")
_ANNEXES = ("extras", "keywords")
_SPACE = re.compile(r"\s*")


def frames(lines: Sequence[str], name: str) -> list[Callable[[], Structure]]:
    """Each entry of a list is a frame, and so is each line of JSON Lines."""
    text, end = "\n".join(lines).rstrip(), 0
    decoder = json.JSONDecoder(object_pairs_hook=partial(_object, name), strict=False)
    entries: list[Any] = []
    try:
        while end < len(text):
            space = _SPACE.match(text, end)
            document, end = decoder.raw_decode(text, space.end() if space else end)
            entries += document if isinstance(document, list) else [document]
    except json.JSONDecodeError as error:
        near = text[error.pos :].partition("\n")[0][:40]
        cause = f"{error.msg.removesuffix(' at')} at {near!r}"
        raise ValueError(f"{name}:{error.lineno}: this is not JSON: {cause}") from error
    except RecursionError as error:
        raise ValueError(f"{name}: this JSON is nested too deeply for QCSchema") from error
    if len(entries) == 1:
        return [partial(_structure, entries[0], name)]
    return [partial(_structure, each, f"{name}, entry {i}") for i, each in enumerate(entries, 1)]


def _object(name: str, pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Spell the keys as QCSchema does: molecularCharge and "Molecular Charge" are the same."""
    fields: dict[str, Any] = {}
    for key, value in pairs:
        plain = re.sub(r"(?<=[a-z])(?=[A-Z])|[\s-]+", "_", key.strip()).lower()
        is_ours = plain in ("symbols", "geometry") or Statement(name, plain, "").kind
        if fields.setdefault(plain, value) != value and is_ours:
            raise ValueError(f"{name}: the key {key[:40]!r} has two different values")
    return {key: value for key, value in fields.items() if value not in (None, "")}


def _structure(document: Any, source: str) -> Structure:
    holders = [document, *map(document.get, _HOLDERS)] if isinstance(document, dict) else []
    fields = next((each for each in holders if isinstance(each, dict) and "symbols" in each), None)
    if fields is None or not all(isinstance(fields.get(k), list) for k in ("symbols", "geometry")):
        raise ValueError(f"{source}: expected a QCSchema molecule, with lists symbols and geometry")
    real = fields.get("real", [])
    if not all(str(each).lower() in ("true", "1") for each in _flat(real)):
        raise ValueError(f"{source}: ghost atoms are not supported; remove them")
    structure = Structure(_atoms(fields, source), source, title=str(fields.get("name", "")))
    structure = with_statements(structure, _statements(fields, source), strict=True)
    structure = _with_fragments(structure, fields)
    around = [document] * (document is not fields)
    around += [holder.get(key) for holder in (fields, *around) for key in _ANNEXES]
    for other in (each for each in around if isinstance(each, dict)):
        structure = with_statements(structure, _statements(other, source))
    texts = (fields.get("name"), fields.get("comment"))
    structure = with_remarks(structure, [Line(source, str(text)) for text in texts if text])
    return replace(structure, unit=structure.unit or "bohr")


def _flat(value: Any) -> list[Any]:
    rows = value if isinstance(value, list) else [value]
    return [each for row in rows for each in (row if isinstance(row, list) else [row])]


def _atoms(fields: dict[str, Any], source: str) -> tuple[Atom, ...]:
    symbols, values = fields["symbols"], _flat(fields["geometry"])
    require_few_atoms(len(symbols), source)
    widths = {len(row) for row in fields["geometry"] if isinstance(row, list)}
    if len(values) != 3 * len(symbols) or widths - {3}:
        raise ValueError(
            f"{source}: geometry needs x, y and z for each of the {len(symbols)} symbols, "
            f"but has {len(values)} values"
        )
    atoms = []
    for index, symbol in enumerate(symbols):
        line, label = Line(f"{source}, atom {index + 1}", ""), str(symbol).strip()[:40]
        position = position_of(
            [json.dumps(each).strip('" ') for each in values[3 * index :][:3]], line
        )
        atoms.append(Atom(element_of(label), position, line.source, label))
    numbers = [element_of(str(each)) for each in _flat(fields.get("atomic_numbers", []))]
    if numbers and numbers != [atom.element for atom in atoms]:
        raise ValueError(f"{source}: atomic_numbers and symbols name different elements")
    return tuple(atoms)


def _statements(fields: dict[str, Any], source: str) -> Iterator[Statement]:
    for key, value in fields.items():
        if key.startswith("fragment"):
            continue
        if isinstance(value, list) and (len(value) == 1 or "charge" in key):
            numbers = [number_of(str(each)) for each in value]
            value = value if None in numbers else f"{sum(each or 0 for each in numbers):g}"
        yield Statement(source, key, str(value).strip())


def _with_fragments(structure: Structure, fields: dict[str, Any]) -> Structure:
    """Without a total, the fragments' charges add up, and their spins are parallel."""
    source = structure.source
    for key, field in (("fragment_charges", "charge"), ("fragment_multiplicities", "spin")):
        values = [number_of(str(each).strip()) for each in _flat(fields.get(key, []))]
        total = sum(value or 0 for value in values)
        if None in values:
            structure = unread(structure, source, key, field)
        elif values and field == "charge":
            stated = Statement(source, "total charge", f"{total:g}")
            structure = with_statements(structure, [stated], strict=True)
        elif values and structure.spin is None:
            stated = Statement(source, "multiplicity", f"{total - len(values) + 1:g}")
            structure = with_statements(structure, [stated], strict=True)
    return structure

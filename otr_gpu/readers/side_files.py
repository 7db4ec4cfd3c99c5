"""The charge and the spin that xtb and Turbomole keep beside a geometry."""

import os
from collections.abc import Iterable
from pathlib import Path

from otr_gpu.jobs.structure import Structure
from otr_gpu.readers.formats import turbomole
from otr_gpu.readers.statements import Statement, described, refused, with_statements
from otr_gpu.readers.text import EmptyFileError, read_lines

_ENDINGS = {".CHRG": ("charge", "charge"), ".UHF": ("uhf", "spin")}  # a key, and its field


def with_side_files(structure: Structure, path: Path) -> Structure:
    """What the file itself says comes first, and then a file of its name, then its folder's."""
    try:
        if path.name.lower() == "coord" and (found := _first_with_text(path, ["control"])):
            structure = turbomole.with_groups(structure, turbomole.groups_of(*found))
    except ValueError as error:
        structure = refused(refused(structure, str(error), "charge"), str(error), "spin")
    for ending, (key, field) in _ENDINGS.items():
        names = (stem + each for stem in (path.stem, "") for each in (ending, ending.lower()))
        try:
            if found := _first_with_text(path, names):
                structure = _with_file(structure, *found, key, field)
        except ValueError as error:
            structure = refused(structure, str(error), field)
    return structure


def _first_with_text(beside: Path, names: Iterable[str]) -> tuple[list[str], str] | None:
    for path in filter(os.path.isfile, map(beside.with_name, names)):
        try:
            return read_lines(path), str(path)
        except EmptyFileError:
            continue
    return None


def _with_file(
    structure: Structure, lines: list[str], name: str, key: str, field: str
) -> Structure:
    number, value = next((n, text.split()[0]) for n, text in enumerate(lines, 1) if text.strip())
    read = with_statements(structure, [Statement(f"{name}:{number}", key, value)], strict=True)
    if getattr(read, field) == getattr(structure, field):
        return read
    if not getattr(read, field):  # the default, and an odd number of electrons keeps its own
        return structure
    # The file is hidden, and may have been meant for another molecule of the folder.
    text = f"{name} gives {structure.source} the {described(read, field)}"
    return read.reporting("warning", field, text)

"""The charge and the spin that xtb and Turbomole keep beside a geometry."""

import os
from pathlib import Path

from otr_gpu.jobs.structure import Structure
from otr_gpu.readers import turbomole
from otr_gpu.readers.statements import Statement, with_statements
from otr_gpu.readers.text import read_lines

_ENDINGS = {".CHRG": "charge", ".UHF": "uhf"}


def with_side_files(structure: Structure, path: Path) -> Structure:
    """What the file itself says comes first, and then a file of its name, then its folder's."""
    control = path.with_name("control")
    if path.name.lower() == "coord" and _has_content(control):
        groups = turbomole.groups_of(read_lines(control), str(control))
        structure = turbomole.with_groups(structure, groups)
    for ending, key in _ENDINGS.items():
        names = (stem + each for stem in (path.stem, "") for each in (ending, ending.lower()))
        side = next(filter(_has_content, map(path.with_name, names)), None)
        if side is not None:
            structure = _with_file(structure, side, key)
    return structure


def _has_content(path: Path) -> bool:
    return os.path.isfile(path) and path.stat().st_size > 0


def _with_file(structure: Structure, side: Path, key: str) -> Structure:
    lines = ((number, text.split()) for number, text in enumerate(read_lines(side), 1))
    number, (value, *_) = next((number, words) for number, words in lines if words)
    read = with_statements(structure, [Statement(f"{side}:{number}", key, value)], strict=True)
    if (read.charge, read.spin) == (structure.charge, structure.spin):
        return read
    given = read.charge if key == "charge" else read.spin
    if not given:  # the default anyway, and an odd number of electrons keeps its lowest spin
        return structure
    # The file is hidden, and may have been meant for another molecule of the folder.
    what = f"the charge {given}" if key == "charge" else f"the multiplicity {given + 1}"
    return read.warned(f"{side} gives {structure.source} {what}")

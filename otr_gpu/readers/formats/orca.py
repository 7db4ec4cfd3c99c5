"""The molecule of an ORCA input file.

The block is found here. ASE's reader drops the charge, the multiplicity and `! Bohrs`.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise, takewhile
from pathlib import Path

from otr_gpu.jobs.structure import Structure, Unit
from otr_gpu.readers.atom_lines import Line, numbered, read_atoms
from otr_gpu.readers.formats import xyz
from otr_gpu.readers.formats.zmatrix import read_zmatrix
from otr_gpu.readers.statements import refused, with_state
from otr_gpu.readers.text import read_lines, require_regular

_BLOCK = re.compile(
    r"\*\s*(xyzfile|xyz|gzmt|internal|int)\s+([+-]?\d{1,4})[\s,]+(\d{1,4})(?:\s+(.+))?",
    re.IGNORECASE,
)
_START = re.compile(r"\*\s*[a-z]", re.IGNORECASE)
_BOHR = re.compile(r"(?:^!.*|\bunits\W+)\bbohrs?\b", re.IGNORECASE)
_LEFT_OUT = {
    r"^%\s*coords\b(?!\s+units\W+\w+\s+end)": "what %coords says, apart from the unit, is",
    r"^%\s*(?:compound|paras|neb)\b|(?:^|%\s*geom\s+)scan\b": "the further geometries or jobs are",
    r"^%\s*pointcharges\b": "the point charges are",
    r"\b(?:brokensym|flipspin|finalms)\b": "the flip of spins is",
}


def frames(lines: Sequence[str], name: str) -> list[Callable[[], Structure]]:
    kept = [
        line for line in numbered([text.partition("#")[0] for text in lines], name) if line.text
    ]
    starts = [index for index, line in enumerate(kept) if _START.match(line.text)]
    if not starts:
        raise ValueError(
            f"{name}: found no ORCA coordinates; expected a line such as `* xyz 0 1`, "
            "with xyz, xyzfile, int or gzmt"
        )
    unit: Unit | None = "bohr" if any(_BOHR.search(line.text) for line in kept) else None
    warnings = [
        f"{line.source}: {what} left out"
        for pattern, what in _LEFT_OUT.items()
        if (line := next((x for x in kept if re.search(pattern, x.text.lower())), None))
    ]
    folder = Path(name).parent

    def frame(start: int, end: int) -> Structure:
        structure = _structure(kept[start:end], unit, folder).warned(*warnings)
        if unit == "bohr" and len(starts) > 1:
            return refused(structure, f"{name}: it is unclear which jobs are in bohr", "unit")
        return structure

    return [partial(frame, *span) for span in pairwise([*starts, len(kept)])]


def _structure(lines: Sequence[Line], unit: Unit | None, folder: Path) -> Structure:
    header, *rest = lines
    block = _BLOCK.fullmatch(header.text)
    if block is None or (block[4] and block[1].lower() != "xyzfile"):
        raise ValueError(
            f"{header.source}: expected xyz, xyzfile, int or gzmt, the charge and the "
            f"multiplicity, as in `* xyz 0 1`, not {header.text[:80]!r}"
        )
    kind, state = block[1].lower(), (header.source, int(block[2]), int(block[3]))
    if kind == "xyzfile":
        included = _included(header, block[4], folder, unit)
        structure = with_state(replace(included, source=header.source), *state)
        spins = (None, structure.spin, state[2] if included.spin_key else None)
        if included.charge not in (None, structure.charge) or included.spin not in spins:
            structure = structure.warned(
                f"{header.source}: this line's charge and multiplicity are used, and not the "
                f"different ones of {included.source}"
            )
        return structure
    rows = list(takewhile(lambda line: line.text.lower() not in ("*", "end"), rest))
    if not 0 < len(rows) < len(rest):
        raise ValueError(f"{header.source}: expected atoms, and then a line with only *")
    rows = [_plain(row) for row in rows]
    if kind == "xyz":
        atoms = read_atoms(rows, (0, 1))
    else:
        atoms = read_zmatrix(rows if kind == "gzmt" else list(map(_interleaved, rows)))
    return with_state(Structure(atoms, header.source, unit=unit), *state)


def _included(header: Line, file: str | None, folder: Path, unit: Unit | None) -> Structure:
    """The unit is the one that the XYZ file states."""
    if file is None:
        raise ValueError(f"{header.source}: xyzfile needs the name of a file")
    path = folder / file.strip('"* ')
    try:
        require_regular(path)
        first, *others = xyz.frames(read_lines(path), str(path))
    except ValueError as error:
        raise ValueError(f"{header.source}: {error}") from error
    if others:
        raise ValueError(f"{header.source}: {path} has several frames; run that file itself")
    included = first()
    if unit == "bohr" and included.unit != "bohr":
        cause = f"{header.source}: the input says bohr, but {path} has no unit=bohr in its comment"
        return refused(included, cause, "unit")
    return included


def _plain(row: Line) -> Line:
    """Drop what does not change the energy: a fragment, a mass, the mark of a frozen value."""
    text = re.sub(r"(?i)\(\d+\)|\bM\s*=?\s*[\d.]+|\$", "", row.text).strip()
    if re.search(r"(?i)[:>{]|\bZ\b|\bnew", text):
        raise ValueError(
            f"{row.source}: ghost atoms, scanned parameters, and an atom's own charge, basis or "
            "ECP are not supported"
        )
    return Line(row.source, text)


def _interleaved(row: Line) -> Line:
    """`* int` lists three atoms and then three values, with atom 0 for those not needed."""
    label, *fields = row.fields or [""]
    pairs = [f"{atom} {value}" for atom, value in zip(fields[:3], fields[3:], strict=False)]
    return Line(row.source, " ".join([label, *(pair for pair in pairs if pair[:2] != "0 ")]))

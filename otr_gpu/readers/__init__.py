"""Reading molecules from the files that people have."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from otr_gpu.jobs.structure import Structure
from otr_gpu.readers.formats import (
    gaussian,
    mol2,
    orca,
    pdb,
    qcschema,
    sdf,
    turbomole,
    xyz,
    zmatrix,
)
from otr_gpu.readers.side_files import with_side_files
from otr_gpu.readers.statements import with_flags
from otr_gpu.readers.text import STANDARD_INPUT, name_of, read_lines

# A frame is parsed when it is called, so that a bad one does not spoil the others of its file.
Frame = Callable[[], Structure]

READERS: dict[str, Callable[[Sequence[str], str], list[Frame]]] = {
    "xyz": xyz.frames,
    "sdf": sdf.frames,
    "pdb": pdb.frames,
    "mol2": mol2.frames,
    "gaussian": gaussian.frames,
    "orca": orca.frames,
    "qcschema": qcschema.frames,
    "turbomole": turbomole.frames,
    "zmatrix": zmatrix.frames,
}
SUFFIXES = {
    **dict.fromkeys((".xyz", ".extxyz"), "xyz"),
    **dict.fromkeys((".sdf", ".sd", ".mol"), "sdf"),
    **dict.fromkeys((".pdb", ".ent"), "pdb"),
    **dict.fromkeys((".gjf", ".com", ".gau"), "gaussian"),
    **dict.fromkeys((".coord", ".tmol"), "turbomole"),
    ".mol2": "mol2",
    ".inp": "orca",
    ".json": "qcschema",
    ".zmat": "zmatrix",
}
_LOG = "a program's log"
_UNREAD_SUFFIXES = {
    **dict.fromkeys((".cube", ".cub"), "a cube file"),
    **dict.fromkeys((".log", ".out"), _LOG),
    ".gro": "a GROMACS file",
}
# A line that only this format has. Those that are not read come first: they hold others' lines.
_SIGNATURES = {
    _LOG: r"Entering (Gaussian System|Link 1)|\* O   R   C   A \*",
    "a Molden file": r"\[(Molden Format|Atoms|GTO)\]",
    "a CIF file": r"_(atom_site|cell)[_.]",
    "a formatted checkpoint": r"Number of atoms\s+I\s",
    "turbomole": r"\$coord\b",
    "mol2": r"@<TRIPOS>",
    "sdf": r"[\d\s]{3,60}V[23]000",
    "pdb": r"(ATOM\s|HETATM)\s*\d+\s.*\d\.\d{3}",
    "orca": r"\*\s*(xyz|int|gzmt)\w*\s+[+-]?\d",
    "qcschema": r'(?=[\[{"]).*"symbols"\s*:|"symbols"\s*:',
    "gaussian": r"%(chk|mem|nproc\w*)\s*=",
}
# These have no such line, and are told by how they start.
_STARTS = {"gaussian": gaussian.resembles, "zmatrix": zmatrix.resembles, "xyz": xyz.resembles}


def format_of(path: Path) -> str | None:
    """Return the format that the name of a file stands for."""
    return "turbomole" if path.name.lower() == "coord" else SUFFIXES.get(path.suffix.lower())


def read_frames(
    path: Path, file_format: str | None = None, given: Mapping[str, Any] | None = None
) -> list[Frame]:
    """Return the geometries of a file. By default its name tells the format, or else its text.

    `given` holds any of `charge`, `spin` and `unit`, which overrule whatever the file says.
    """
    name, lines = name_of(path), read_lines(path)
    frames = READERS[file_format or _chosen_format(path, lines)](lines, name)
    if not frames:
        raise ValueError(f"{name}: there are no atoms")
    return [partial(_placed, frame, path, n, given or {}) for n, frame in enumerate(frames, 1)]


def _chosen_format(path: Path, lines: Sequence[str]) -> str:
    named = format_of(path)
    # All kinds of text are saved under the names of the two formats that have no mark.
    if named not in (None, "xyz", "zmatrix") or (named == "xyz" and xyz.resembles(lines)):
        return str(named)
    found = _recognized(lines)
    if found != "xyz":  # xtb's logs of an optimization are XYZ
        found = _UNREAD_SUFFIXES.get(path.suffix.lower(), found)
    if (chosen := found or named) in READERS:
        return str(chosen)
    start = next(text.strip() for text in lines if text.strip())
    what = f"is {found}, which is" if found else f"starts with {start[:40]!r}, and its format is"
    raise ValueError(
        f"{name_of(path)} {what} not read; convert it to one of {', '.join(READERS)}, or if it is "
        "one of those, name it with --format"
    )


def _recognized(lines: Sequence[str]) -> str | None:
    for file_format, signature in _SIGNATURES.items():
        pattern = re.compile(rf"\s*(?:{signature})", re.IGNORECASE)
        if any(map(pattern.match, lines)):
            return file_format
    return next((name for name, resembles in _STARTS.items() if resembles(lines)), None)


def _placed(frame: Frame, path: Path, number: int, given: Mapping[str, Any]) -> Structure:
    structure = frame() if path == STANDARD_INPUT else with_side_files(frame(), path)
    return replace(with_flags(structure, given), file=name_of(path), frame=number)

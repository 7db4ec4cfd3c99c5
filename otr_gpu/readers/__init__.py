"""Reading molecules from the files that people have."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from otr_gpu.jobs.structure import Structure
from otr_gpu.readers import gaussian, mol2, orca, pdb, qcschema, sdf, turbomole, xyz
from otr_gpu.readers.side_files import with_side_files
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
}
SUFFIXES = {
    **dict.fromkeys((".xyz", ".extxyz"), "xyz"),
    **dict.fromkeys((".sdf", ".sd", ".mol"), "sdf"),
    **dict.fromkeys((".pdb", ".ent"), "pdb"),
    **dict.fromkeys((".gjf", ".com"), "gaussian"),
    **dict.fromkeys((".coord", ".tmol"), "turbomole"),
    ".mol2": "mol2",
    ".inp": "orca",
    ".json": "qcschema",
}
# A line that only this format has, for a file whose name does not tell.
_SIGNATURES = {
    "turbomole": r"\$coord\b",
    "mol2": r"@<TRIPOS>",
    "sdf": r"[\d\s]{3,60}V[23]000",
    "pdb": r"(ATOM\s|HETATM)\s*\d+\s.*\d\.\d{3}",
    "orca": r"\*\s*(xyz|int|gzmt)\w*\s+[+-]?\d",
    "qcschema": r'(?=[\[{"]).*"symbols"\s*:|"symbols"\s*:',
    "gaussian": r"%(chk|mem|nproc\w*)\s*=",
}


def format_of(path: Path) -> str | None:
    """Return the format that the name of a file stands for."""
    return "turbomole" if path.name.lower() == "coord" else SUFFIXES.get(path.suffix.lower())


def read_frames(path: Path, file_format: str | None = None) -> list[Frame]:
    """Return the geometries of a file. By default its name tells the format, or else its text."""
    name, lines = name_of(path), read_lines(path)
    frames = READERS[file_format or format_of(path) or _recognized(lines)](lines, name)
    if not frames:
        raise ValueError(f"{name}: there are no atoms")
    return [partial(_placed, frame, path, number) for number, frame in enumerate(frames, 1)]


def _recognized(lines: Sequence[str]) -> str:
    for file_format, signature in _SIGNATURES.items():
        pattern = re.compile(rf"\s*(?:{signature})", re.IGNORECASE)
        if any(map(pattern.match, lines)):
            return file_format
    return "xyz"


def _placed(frame: Frame, path: Path, number: int) -> Structure:
    structure = frame() if path == STANDARD_INPUT else with_side_files(frame(), path)
    return replace(structure, file=name_of(path), frame=number)

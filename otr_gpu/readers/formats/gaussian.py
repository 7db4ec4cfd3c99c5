"""The molecule of a Gaussian input file.

The sections are found here. The readers of ASE and IOData ignore `Units=Bohr`, and the latter
also drops the charge and the multiplicity.
"""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

from otr_gpu.jobs.structure import Atom, Structure, Unit
from otr_gpu.readers.atom_lines import Line, looks_like_atom, numbered, read_atoms
from otr_gpu.readers.formats.zmatrix import read_sections
from otr_gpu.readers.statements import with_state, with_unread_moments

_STATE = re.compile(r"([+-]?\d{1,4})[\s,]+(\d{1,4})(?:[\s,]+[+-]?\d+)*")
_UNITS = re.compile(r"\bunits?\s*(?:=\s*)?(\([^)]*\)|\w+)")
_STORED_GEOMETRY = re.compile(r"\bgeom\w*\s*(?:=\s*)?(?:\([^)]*?)?(all)?(?:check|chk)")
_LINK = re.compile(r"-+\s*link\s*1\s*-+", re.IGNORECASE)
_CHECKPOINT = re.compile(r"%\s*(old)?chk\s*=\s*(.*?)(?:\.chk)?", re.IGNORECASE)
_MOVING = re.compile(r"\b(?:[fp]?opt|irc|scan)")
_FIRST_LINES = 100
# What these keywords add to the molecule stands in later sections.
_LEFT_OUT = {
    r"(?<![=(,])\bcharge\b": "the point charges of the keyword Charge are",
    r"\bmassage\b": "the changes of the keyword Massage are",
    r"\bqst[23]\b": "the further geometries of QST2 and QST3 are",
    r"\bscan\b": "the further geometries of the scan are",
}


class _Job(NamedTuple):
    """`reads` and `writes` are the names of its checkpoints."""

    sections: list[list[Line]]
    reads: str
    writes: str

    @property
    def route(self) -> str:
        return " ".join(line.text for line in self.sections[0]).lower()


def resembles(lines: Sequence[str]) -> bool:
    """Whether a route, a title and a state start the text."""
    job = next(iter(_jobs(lines[:_FIRST_LINES], "")), None)
    marks = [section[0].text.startswith("#") for section in job.sections[:2]] if job else []
    return job is not None and marks == [True, False] and _state(job) is not None


def frames(lines: Sequence[str], name: str) -> list[Callable[[], Structure]]:
    """Each job is a frame, unless it only goes on with the molecule of an earlier one."""
    found: list[Callable[[], Structure]] = []
    left_out = []
    checkpoints: dict[str, tuple[_Job, _Job]] = {}  # the jobs that gave the geometry and the state
    for job in _jobs(lines, name):
        stored = _STORED_GEOMETRY.search(job.route)
        if stored and job.reads not in checkpoints:
            source = job.sections[0][0].source
            left_out.append(f"{source}: this job is left out; its geometry is in a checkpoint")
            continue
        origin, earlier = checkpoints[job.reads] if stored else (job, job)
        is_same = stored and (stored[1] or _state(job) == _state(earlier))
        # A job that names no checkpoint can only mean the last one.
        checkpoints[job.writes] = checkpoints[""] = origin, earlier if is_same else job
        if not is_same:
            found.append(partial(_continued, origin, job) if stored else partial(_structure, job))
    if not found:
        raise ValueError(f"{name} holds no geometry; one in a Gaussian checkpoint cannot be read")
    return [partial(_warned, frame, left_out) for frame in found]


def _warned(frame: Callable[[], Structure], warnings: list[str]) -> Structure:
    return frame().warned(*warnings)


def _jobs(lines: Sequence[str], name: str) -> list[_Job]:
    kept = [
        Line(line.source, line.text.partition("!")[0].strip())
        for line in numbered(lines, name)
        if not line.text.startswith("!")
    ]
    links = groupby(kept, key=lambda line: bool(_LINK.fullmatch(line.text)))
    return [job for is_link, part in links if not is_link and (job := _job(list(part))).sections]


def _job(lines: list[Line]) -> _Job:
    matches = filter(None, (_CHECKPOINT.fullmatch(line.text) for line in lines))
    names = {bool(match[1]): match[2] for match in matches}
    parts = groupby((x for x in lines if not x.text.startswith("%")), lambda x: bool(x.text))
    sections = [list(part) for filled, part in parts if filled]
    return _Job(sections, names.get(True, names.get(False, "")), names.get(False, ""))


def _state(job: _Job) -> tuple[int, int] | None:
    state = _STATE.fullmatch(job.sections[2][0].text) if len(job.sections) > 2 else None
    return state and (int(state[1]), int(state[2]))


def _head(job: _Job) -> Callable[[Structure], Structure]:
    """Return what gives a geometry the job's title and state."""
    start = job.sections[0][0]
    if not start.text.startswith("#") or len(job.sections) < 3:
        raise ValueError(
            f"{start.source}: expected a route that starts with #, a title and a molecule, "
            "with a blank line after each"
        )
    state, first = _state(job), job.sections[2][0]
    if state is None:
        raise ValueError(
            f"{first.source}: expected the charge and the multiplicity, and then atoms, "
            f"not {first.text[:80]!r}"
        )
    title = " ".join(line.text for line in job.sections[1])
    # The pairs after the first are those of fragments.
    has_flip = any(each[0] == "-" for each in re.split(r"[\s,]+", first.text)[3::2])

    def headed(geometry: Structure) -> Structure:
        placed = replace(geometry, source=first.source, title=title)
        placed = with_state(placed, first.source, *state)
        return with_unread_moments(placed, first.source, "the fragments") if has_flip else placed

    return headed


def _continued(origin: _Job, job: _Job) -> Structure:
    structure = _head(job)(_structure(origin))
    if _MOVING.search(origin.route):
        return structure.warned(
            f"{structure.source}: this job gets the geometry that the earlier one starts from, "
            "and not the one that it would reach"
        )
    return structure


def _structure(job: _Job) -> Structure:
    head = _head(job)
    (start, *_), _, (first, *rows), *later = job.sections
    if not rows:
        raise ValueError(f"{first.source}: expected atoms after this line, with no blank line")
    units = " ".join(_UNITS.findall(job.route))
    if "rad" in units:
        raise ValueError(f"{start.source}: angles in radians are not supported; use degrees")
    unit: Unit | None = "bohr" if re.search(r"\b(au|bohrs?)\b", units) else None
    warnings = [
        f"{start.source}: {what} left out"
        for keyword, what in _LEFT_OUT.items()
        if re.search(keyword, job.route)
    ]
    for line, *_ in later:
        if line.text.startswith("#"):
            warnings.append(f"{line.source}: this job is left out; put --Link1-- before it")
        elif not warnings and looks_like_atom(line) and "." in line.fields[1]:
            warnings.append(f"{line.source}: the atoms after a blank line are left out")
    return head(Structure(_atoms(rows, later), first.source, unit=unit)).warned(*warnings)


def _atoms(rows: list[Line], later: list[list[Line]]) -> tuple[Atom, ...]:
    for row in rows:
        if "znuc" in row.text.lower():
            raise ValueError(f"{row.source}: an atom's own nuclear charge is not supported")
    # Isotopes and fragments, in brackets, do not change the electronic energy.
    rows = [Line(row.source, re.sub(r"\([^()]*\)", "", row.text).strip()) for row in rows]
    if len(rows[0].fields) > 1:
        return read_atoms([_without_freeze_code(row) for row in rows], (0, 1))
    return read_sections(rows, later[:2])


def _without_freeze_code(row: Line) -> Line:
    fields = row.fields
    if len(fields) == 5 and fields[1] in ("0", "-1"):
        del fields[1]
    if len(fields) > 4:
        raise ValueError(
            f"{row.source}: expected an element and x, y, z, not {row.text[:80]!r}; layers and "
            "a mix of coordinates with a Z-matrix are not supported"
        )
    return Line(row.source, " ".join(fields))

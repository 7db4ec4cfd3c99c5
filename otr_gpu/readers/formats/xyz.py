"""XYZ files: frames of a count, a comment and atoms, or one list of atoms with no header."""

import re
from collections.abc import Callable, Sequence
from functools import partial

from otr_gpu.jobs.structure import ATOMIC_NUMBERS, Structure, require_few_atoms
from otr_gpu.readers.atom_lines import (
    CHARGE_AND_MULTIPLICITY,
    Line,
    element_of,
    first_row,
    is_content,
    looks_like_atom,
    numbered,
    read_atoms,
    remarks_in,
)
from otr_gpu.readers.formats.xyz_comment import Comment
from otr_gpu.readers.remarks import leading_remarks, with_remarks

_COUNT = re.compile(r"(\d{1,12})(?:\s+atoms?|\s*[#!].*)?", re.ASCII | re.IGNORECASE)


def resembles(lines: Sequence[str]) -> bool:
    first = first_row(lines)
    return bool(_COUNT.fullmatch(first)) or looks_like_atom(Line("", first))


def frames(lines: Sequence[str], name: str) -> list[Callable[[], Structure]]:
    """Cut at each count, not by it, so that one wrong count spoils only its own frame."""
    pieces: list[list[Line]] = [[]]
    after_count = False
    for line in numbered(lines, name):
        # The line after a count is a comment, whatever it holds.
        after_count = not after_count and _COUNT.fullmatch(line.text) is not None
        if after_count:
            pieces.append([])
        pieces[-1].append(line)
    before, *counted = pieces
    if not counted:
        return [partial(_without_header, before, name)]
    stray = _content(before)
    if stray:
        raise ValueError(
            f"{stray[0].source}: expected the number of atoms, not {stray[0].text[:80]!r}"
        )
    leads = leading_remarks([remarks_in(each) for each in (before, *map(_cut_tail, counted[:-1]))])
    return [partial(_with_header, *each) for each in zip(counted, leads, strict=True)]


def _cut_tail(piece: list[Line]) -> list[Line]:
    """Remove and return the remarks after a frame's atoms, which lead the next frame."""
    tail = []
    while len(piece) > 2 and not is_content(piece[-1].text):
        tail.append(piece.pop())
    return tail[::-1]


def _content(lines: Sequence[Line]) -> list[Line]:
    return [line for line in lines if is_content(line.text)]


def _without_header(lines: Sequence[Line], name: str) -> Structure:
    rows = _content(lines)
    state = CHARGE_AND_MULTIPLICITY.fullmatch(rows[0].text) if rows else None
    if state is None:
        structure = Structure(read_atoms(rows), name)
    else:
        structure = Structure(read_atoms(rows[1:]), name, int(state[1]), int(state[2]) - 1)
    return with_remarks(structure, remarks_in(lines))


def _with_header(piece: Sequence[Line], led: Callable[[Structure], Structure]) -> Structure:
    header, *lines = piece
    count = int(re.split(r"\D", header.text)[0])
    require_few_atoms(count, header.source)
    comment, rows = _split_comment(header, lines, count)
    rows, rest = rows[:count], rows[count:]
    parsed = Comment(comment)
    columns = parsed.columns()
    if len(rows) < count or any(map(looks_like_atom, rest)) or (columns and rest):
        raise _count_error(header, count, len(rows) + len(rest))
    structure = parsed.applied(Structure(read_atoms(rows, columns), header.source), rows)
    structure = led(with_remarks(structure, remarks_in(x for x in piece if x is not comment)))
    if rest:
        ignored = (
            f"{rest[0].source}: the text after the atoms is ignored, from {rest[0].text[:40]!r}"
        )
        return structure.warned(ignored)
    return structure


def _split_comment(header: Line, lines: Sequence[Line], count: int) -> tuple[Line, list[Line]]:
    """The comment may be missing, or stand after a blank line."""
    comment, rows = lines[0] if lines else Line(header.source, ""), _content(lines[1:])
    if not comment.text and len(rows) > count and not looks_like_atom(rows[0]):
        return rows[0], rows[1:]
    # A comment of four numbers, such as a step and three energies, is no atom among symbols.
    alike = not rows or comment.text[:1].isdigit() == rows[0].text[:1].isdigit()
    if looks_like_atom(comment) and element_of(comment.fields[0]) in ATOMIC_NUMBERS and alike:
        if len(rows) + 1 != count:
            raise _count_error(header, count, len(rows) + 1)
        return Line(comment.source, ""), [comment, *rows]
    return comment, rows


def _count_error(header: Line, count: int, found: int) -> ValueError:
    return ValueError(
        f"{header.source}: the header announces {count} atoms, but {found} lines follow; "
        "correct the count or the atoms"
    )

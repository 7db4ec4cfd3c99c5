"""Free text, such as a title. Only its pairs of a key and a value are read, and never in silence.

No sentence is understood. A pair that stands among other words may belong to them, as in "near a
point charge = 1", so reading it gets a warning. So does a word that names a state.
"""

import re
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial

from otr_gpu.jobs.structure import Structure
from otr_gpu.readers import spellings
from otr_gpu.readers.atom_lines import Line
from otr_gpu.readers.statements import ADVICE, Statement, described, unread, with_statements

_LONGEST_PROSE = 2000


def statements_in(line: Line) -> list[Statement]:
    """Return the pairs of a text such as `charge=-1, mult: 2`."""
    pairs = spellings.PAIR.findall(_in_pairs(line.text))
    return [Statement(line.source, key, "".join(values).strip(" ()[]{}")) for key, *values in pairs]


def with_remarks(structure: Structure, lines: Iterable[Line], strict: bool = False) -> Structure:
    return _Remarks(lines).read_into(structure, strict)


def leading_remarks(leads: Sequence[Sequence[Line]]) -> list[Callable[[Structure], Structure]]:
    """For each frame, return what applies the lines that stand before it.

    If only the first frame has any, they are a header of all. Otherwise they are its own.
    """
    first, is_header = _Remarks(leads[0]), not any(leads[1:])

    def later(lines: Sequence[Line], structure: Structure) -> Structure:
        if is_header:
            return first.read_into(structure, is_shared=True)
        return first.left_unread(with_remarks(structure, lines))

    return [first.read_into, *(partial(later, lines) for lines in leads[1:])]


class _Remarks:
    """The lines are searched once, however many frames they serve."""

    def __init__(self, lines: Iterable[Line]) -> None:
        self._lines = list(lines)

    def read_into(
        self, structure: Structure, strict: bool = False, is_shared: bool = False
    ) -> Structure:
        """If `strict`, a value that is none is an error in a line that has only pairs."""
        statements, words, prose = self._contents
        # An unknown unit is no error, but only a strict reading reports it.
        read = with_statements(structure, [s for s in statements if s.kind == "unit"], strict=True)
        others = [s for s in statements if s.kind != "unit"]
        read = with_statements(read, others, strict and not prose)
        for field, usual in (("charge", 0), ("spin", read.electrons % 2), ("unit", "angstrom")):
            value = getattr(read, field)
            if value == getattr(structure, field) or (field == "spin" and read.spin_key):
                continue
            stated = min((s for s in statements if s.field == field), key=lambda s: not s.kind)
            text = f"{stated.source}: the {described(read, field)} is read from"
            if value == usual or not (is_shared or stated.source in prose):
                read = read.reporting("note", field, f"{text} {stated.quoted}")
                continue
            where = "the text before the first frame" if is_shared else prose[stated.source]
            advice = f"if that is not meant, {ADVICE[field]}"
            read = read.reporting("warning", field, f"{text} {where}; {advice}")
        for (word, field), source in words.items():
            if word.lower() != spellings.STATES[read.electrons % 2]:  # the default anyway
                read = unread(read, source, repr(word), field)
        return read

    def left_unread(self, structure: Structure) -> Structure:
        """For a frame to which the lines do not belong."""
        for each in self._contents[0]:
            if each.kind and each.field and each.value != "0":
                what = f"{each.quoted} stands before another frame, and"
                structure = unread(structure, each.source, what, each.field)
        return structure

    @cached_property
    def _contents(self) -> tuple[list[Statement], dict[tuple[str, str], str], dict[str, str]]:
        """The statements; the source of each telling word; the lines with statements in prose."""
        statements: dict[tuple[str, str], Statement] = {}
        words: dict[tuple[str, str], str] = {}
        prose: dict[str, str] = {}
        for line in self._lines:
            pairs, text = statements_in(line), _in_pairs(line.text[:_LONGEST_PROSE])
            is_prose = spellings.WORD.search(spellings.PAIR.sub("", text)) is not None
            has_others = is_prose or not all(each.kind for each in pairs)
            for each in pairs:
                if has_others and re.fullmatch(spellings.ANY_UNIT, f"{each.name}={each.value}"):
                    words.setdefault((f"{each.key} = {each.value}", "unit"), line.source)
                elif each.field:
                    statements.setdefault((each.key, each.value), each)
                    if is_prose:
                        prose[line.source] = f"the text {line.text[:80]!r}"
            text = spellings.PAIR.sub(_prose_of, text)
            for field, pattern in spellings.PROSE.items():
                for match in re.finditer(pattern, text):
                    words.setdefault((match[0], field), line.source)
        return list(statements.values()), words, prose


def _in_pairs(text: str) -> str:
    return spellings.BOTH.sub(r"charge=\2 \1=\3", text)


def _prose_of(pair: re.Match[str]) -> str:
    """Of a pair that is not ours, the value may be prose, as in state=triplet."""
    key, value = Statement("", pair[1], ""), "".join(pair.groups("")[1:])
    return " " if key.kind or key.name == "properties" or "=" in value else f" {value}"

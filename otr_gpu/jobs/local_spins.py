"""The setting `moments`: the unpaired spins that are asked of atoms, by their numbers from 1."""

import re
from collections.abc import Mapping

FORM = "like 1:5,2:-5, with each atom's number once and its alpha minus beta electrons"
_PAIR = re.compile(r"([0-9]{1,6}):([+-]?(?:[0-9]{1,3}(?:\.[0-9]*)?|\.[0-9]+))")


def moments_in(text: str) -> dict[int, float]:
    """Return none if `text` is not of the FORM."""
    found = [_PAIR.fullmatch(part.strip()) for part in text.split(",")]
    moments = {int(each[1]): float(each[2]) for each in found if each and int(each[1])}
    return moments if len(moments) == len(found) else {}


def as_text(moments: Mapping[int, float]) -> str:
    """Spell equal moments alike, so that they are known as the same calculation."""
    pairs = sorted((atom, round(size, 4) + 0.0) for atom, size in moments.items())
    return ",".join(f"{atom}:{size:g}" for atom, size in pairs if size) or "1:0"


def by_atom(text: str, atoms: int) -> list[float]:
    moments = moments_in(text)
    if max(moments) > atoms:
        raise ValueError(f"the moments name atom {max(moments)}, but the molecule has only {atoms}")
    return [moments.get(number, 0.0) for number in range(1, atoms + 1)]


def spin_with(total: float, spin: int | None) -> int | None:
    """Return 2S for moments of this sum, with its sign, or None if a given `spin` is another."""
    if spin is None:
        return round(total)
    return next((each for each in (spin, -spin) if abs(total - each) < 1), None)

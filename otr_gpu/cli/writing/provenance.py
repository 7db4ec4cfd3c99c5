"""Which calculation a file is from, and whether that had finished.

A JSON result says so by its keys. Every other output carries a stamp in a comment.
"""

import hashlib
import json
import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

from otr_gpu.cli.writing.record import FORMAT, Record, is_finished
from otr_gpu.jobs.settings import HAMILTONIAN, OCCUPATIONS, caseless

Kind = Literal["json", "molden", "plot", "cube", "geometry", "trajectory"]

_STAMP = re.compile(rb"otr-gpu:([a-z]+):([0-9a-f]{12}):(converged|NOT-CONVERGED)")
_SEARCHED = 1 << 18  # bytes at each end of a file; a PDF has its metadata last
_LARGEST_RECORD = 1 << 26
_SETTINGS = (
    "charge",
    "multiplicity",
    "basis",
    "ecp",
    "symmetry",
    *HAMILTONIAN,
    *OCCUPATIONS,
    "localization",
)
_COMMANDS = {"localization": "localize", "optimization": "opt"}


@dataclass(frozen=True)
class Origin:
    """`difference` says why a file is not this calculation's. An unknown one counts as finished."""

    difference: str | None
    finished: bool = True


class Provenance:
    def __init__(self, record: Record, mol: Any) -> None:
        """`record` is that of this calculation at any time, and `mol` its first geometry."""
        self._identity, self._mol = _identity(record), mol
        text = json.dumps(self._identity, sort_keys=True)
        self._digest = hashlib.sha256(text.encode()).hexdigest()[:12]

    def stamp(self, kind: Kind, finished: bool) -> str:
        return f"otr-gpu:{kind}:{self._digest}:{'converged' if finished else 'NOT-CONVERGED'}"

    def origin(self, path: Path, kind: Kind) -> Origin:
        if not path.is_file() or not path.stat().st_size:  # as from mktemp
            return Origin(None, finished=False)
        other_kind = Origin(f"is not a {'JSON' if kind == 'json' else kind} file of this command")
        with path.open("rb") as stream:
            content = stream.read(_LARGEST_RECORD if kind == "json" else _SEARCHED)
            stream.seek(max(stream.tell(), path.stat().st_size - _SEARCHED))
            content += stream.read()
        if kind == "json":
            with suppress(ValueError, LookupError, TypeError, AttributeError, RecursionError):
                return self._origin_of_record(json.loads(content.decode("utf-8-sig")))
        elif (found := _STAMP.search(content)) and found[1].decode() == kind:
            is_same = found[2].decode() == self._digest
            return Origin(
                None if is_same else "is from another calculation", found[3] == b"converged"
            )
        elif self._is_unstamped(content, kind):
            return Origin(None)
        return other_kind

    def _origin_of_record(self, record: Record) -> Origin:
        if "job" in record:
            return Origin("holds the results of otr-gpu batch")
        if record["format"] > FORMAT:
            return Origin("is from a later otr-gpu")
        theirs, ours = _identity(record), dict(self._identity)
        if "localization" not in theirs:  # the first release did not store these settings
            ours.pop("localization", None)
        changed = [name for name in {**ours, **theirs} if theirs.get(name) != ours.get(name)]
        difference = f"is from another calculation (other {', '.join(changed[:3])})"
        return Origin(difference if changed else None, is_finished(record))

    def _is_unstamped(self, content: bytes, kind: Kind) -> bool:
        """Whether the first release, which had no stamps, may have written it for this molecule."""
        from otr_gpu.hosts.localization.cube import is_cube_of
        from otr_gpu.hosts.molden import is_molden_of

        test = {"molden": is_molden_of, "cube": is_cube_of}.get(kind)
        return test is not None and test(self._mol, content.decode(errors="replace"))


def _identity(record: Record) -> dict[str, Any]:
    """Leave out what is not set, so that a new setting changes no old stamp."""
    inputs = record["inputs"]
    is_closed = inputs["multiplicity"] == 1 and not inputs.get("moments")
    values = {
        "command": next((name for key, name in _COMMANDS.items() if key in record), "scf"),
        "elements": inputs["elements"],
        "positions": [[round(value, 6) + 0.0 for value in row] for row in inputs["positions"]],
        "method": inputs["method"] or ("rhf" if is_closed else "uhf"),
        **{name: inputs.get(name) for name in _SETTINGS},
    }
    return {
        name: caseless(value)
        for name, value in values.items()
        if value is not None and value is not False
    }

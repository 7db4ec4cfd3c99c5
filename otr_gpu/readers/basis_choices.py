"""The settings `basis` and `ecp` as people give them: names and files, for all elements or some."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from otr_gpu.jobs.settings import DEFAULT, BasisFile, Choice, Settings, own_basis
from otr_gpu.jobs.structure import ATOMIC_NUMBERS
from otr_gpu.readers.formats.nwchem_basis import read_basis_file


def settings_from(values: Mapping[str, Any]) -> Settings:
    """`basis` and `ecp` are each one of the flags' values, a list of them, or a dict by element."""
    basis = _choice("basis", values.get("basis"), own_basis(values.get("xc")))
    if basis is None:
        raise ValueError(
            "a basis is required, such as --basis def2-svp; only b97-3c, r2scan-3c and wb97x-3c "
            "bring their own"
        )
    return Settings(**{**values, "basis": basis, "ecp": _choice("ecp", values.get("ecp"))})


def _choice(setting: str, given: Any, default: str | None = None) -> Choice | None:
    """An element's own choice comes first, then a file that has it, then the last name."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        several = given if isinstance(given, list | tuple) else [given] * (given is not None)
        pairs = list(map(_pair, several))
    chosen: dict[str, str] = {}
    files: list[BasisFile] = []
    for key, value in pairs:
        source = _source(setting, value)
        if key != DEFAULT:
            chosen |= dict.fromkeys(_elements(setting, str(key)), source)
        elif isinstance(source, BasisFile):
            files.append(source)
        else:
            default = source
    if default is None and len(files) == 1:
        default = files.pop()
    chosen = {element: file for file in files for element in file.part(setting)} | chosen
    if not chosen:
        return default
    return ({DEFAULT: default} if default else {}) | dict(sorted(chosen.items()))


def _pair(value: Any) -> tuple[str, Any]:
    if isinstance(value, str) and "=" in value and not os.path.isfile(value):
        key, _, source = value.partition("=")
        return key.strip(), source.strip()
    return DEFAULT, value


def _elements(setting: str, key: str) -> list[str]:
    symbols = [each.strip().capitalize() for each in key.split(",")]
    if not all(symbol in ATOMIC_NUMBERS for symbol in symbols):
        raise ValueError(f"{key!r} is no element; write a {setting} for one like Fe=def2-tzvp")
    return symbols


def _source(setting: str, value: Any) -> str:
    if not isinstance(value, str | os.PathLike) or not str(value).strip():
        raise ValueError(f"{setting} must be a name or a file, not {str(value)[:80]!r}")
    # No name has a folder or a dot.
    if isinstance(value, str) and not (os.path.isfile(value) or {os.sep, "."} & set(value[:200])):
        return value
    file = read_basis_file(Path(value).expanduser())
    if not file.part(setting):
        held, other = ("only ECPs", "ecp") if setting == "basis" else ("no ECP", "basis")
        raise ValueError(f"{value} holds {held}; give it with --{other}")
    return file

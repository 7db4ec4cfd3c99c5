"""Everything about a calculation but its molecule. docs/cli.md explains each setting."""

import difflib
import hashlib
import json
import math
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from pathlib import Path
from typing import Any, Self

from otr_gpu.jobs import local_spins, moves

METHODS = ("rhf", "rohf", "uhf")
SOLVENT_MODELS = ("c-pcm", "ief-pcm", "cosmo", "smd", "ddcosmo")
GUESSES = ("minao", "atom", "huckel", "sap", "hcore")
SMEARING_METHODS = ("fermi", "gaussian")
DEVICES = ("auto", "cpu", "gpu")
# With the molecule and its basis, these define the energy of given orbitals.
HAMILTONIAN = ("xc", "grid_level", "density_fit", "auxbasis", "x2c", "solvent", "solvent_model")
# These ask for another state than the lowest determinant.
OCCUPATIONS = ("smearing", "smearing_method", "excite", "moments")
# In a choice of basis sets or ECPs by element, the key of all the others. It is PySCF's.
DEFAULT = "default"
Choice = str | dict[str, str]

_COMPOSITE_BASES = {"b97": "def2-mTZVP", "r2scan": "def2-mTZVPP", "wb97x": "Grimme vDZP"}
_CHOICES = {
    "method": METHODS,
    "solvent_model": SOLVENT_MODELS,
    "guess": GUESSES,
    "device": DEVICES,
    "smearing_method": SMEARING_METHODS,
}
_COUNTS = {"grid_level": (0, 9), "max_cycle": (1, 10**6), "threads": (1, 4096), "starts": (1, 1000)}
_NAMES = ("basis", "ecp", "xc", "auxbasis", "solvent", "symmetry")
_DEPENDENCIES = {
    "grid_level": "xc",
    "auxbasis": "density_fit",
    "solvent_model": "solvent",
    "smearing_method": "smearing",
}


class BasisFile(str):
    """Stands for a file wherever a name does, and holds its numbers by element, in PySCF's form.

    The text is the file's name and a digest of these, so that a result is tied to the numbers.
    """

    path: Path
    functions: dict[str, Any]
    potentials: dict[str, Any]
    warnings: list[str]

    @classmethod
    def of(
        cls, path: Path, functions: dict[str, Any], potentials: dict[str, Any], warnings: list[str]
    ) -> Self:
        digest = hashlib.sha256(json.dumps([functions, potentials], sort_keys=True).encode())
        file = cls(f"{path.name}#{digest.hexdigest()[:12]}")
        file.path, file.functions, file.potentials = path, functions, potentials
        file.warnings = warnings
        return file

    def part(self, setting: str) -> dict[str, Any]:
        return self.functions if setting == "basis" else self.potentials

    def __deepcopy__(self, _: object) -> Self:
        return self


@dataclass(frozen=True)
class Settings:
    """None leaves a choice to PySCF. `symmetry` is a point group, or "auto" for the highest."""

    basis: Choice
    method: str | None = None
    xc: str | None = None
    grid_level: int | None = None
    density_fit: bool = False
    auxbasis: str | None = None
    x2c: bool = False
    solvent: str | None = None
    solvent_model: str | None = None
    symmetry: str | None = None
    guess: str = "minao"
    starts: int = 1
    follow_external: bool = False
    conv_tol: float = 1e-9
    conv_tol_grad: float | None = None
    max_cycle: int = 50
    device: str = "auto"
    max_memory: float | None = None
    threads: int | None = None
    smearing: float | None = None
    smearing_method: str | None = None
    excite: str | None = None
    ecp: Choice | None = None
    moments: str | None = None
    check_external: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            left_open = value is None and getattr(Settings, name, "required") is None
            requirement = None if left_open else _unmet_requirement(name, value)
            if requirement:
                raise ValueError(f"{_spelled(name)} must be {requirement}, not {value!r}")
        for name, needed in _DEPENDENCIES.items():
            if getattr(self, name) is not None and not getattr(self, needed):
                raise ValueError(f"{_spelled(name)} has no effect without {_spelled(needed)}")
        others = {
            "the method rohf": self.method == "rohf",
            "follow-external": self.follow_external,
            "check-external": self.check_external,
        }
        conflicts: dict[str, Mapping[str, object]] = {
            "smearing": {**others, "starts": self.starts > 1, "excite": self.excite},
            "excite": {**others, "moments": self.moments},
            "moments": {f"the method {self.method}": self.method in ("rhf", "rohf")},
        }
        for name, excluded in conflicts.items():
            for other, is_set in excluded.items():
                if is_set and getattr(self, name):
                    raise ValueError(f"{name} cannot be combined with {other}; drop one of them")

    def canonical(self, names: Iterable[str]) -> dict[str, Any]:
        """Return some settings in a form that can be compared: names have no letter case."""
        return {name: caseless(getattr(self, name)) for name in names}

    @property
    def basis_files(self) -> list[BasisFile]:
        sources = (*by_element(self.basis).values(), *by_element(self.ecp).values())
        return [each for each in dict.fromkeys(sources) if isinstance(each, BasisFile)]


@dataclass(frozen=True)
class Task:
    """What follows the SCF: its nuclear `gradient`, or with `opt` up to so many moves."""

    gradient: bool = False
    opt: bool = False
    max_steps: int = 100

    def __post_init__(self) -> None:
        if self.max_steps < 0:
            raise ValueError(f"max-steps must be at least 0, not {self.max_steps}")


def by_element(choice: Choice | None) -> dict[str, str]:
    return {DEFAULT: choice} if isinstance(choice, str) else choice or {}


def chosen_for(choice: Choice | None, element: str) -> str | None:
    sources = by_element(choice)
    return sources.get(element, sources.get(DEFAULT))


def own_basis(xc: Any) -> str | None:
    """Name the basis with which a composite method is defined."""
    composite = re.fullmatch(r"(?:gga_xc_)?(\w+)[-_]3c", str(xc).lower())
    return _COMPOSITE_BASES.get(composite[1]) if composite else None


def caseless(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: caseless(each) for key, each in value.items()}
    return value.lower() if isinstance(value, str) else value


def suggestion(name: str, known: Iterable[str]) -> str | None:
    """Name the nearest of `known`, whatever the letter case and punctuation."""
    spellings = {re.sub(r"[-_ ]", "", each.lower()): each for each in known}
    near = difflib.get_close_matches(re.sub(r"[-_ ]", "", name.lower()), spellings, cutoff=0.7)
    return f"did you mean {' or '.join(spellings[each] for each in near)}?" if near else None


def _spelled(name: str) -> str:
    return name.replace("_", "-")


def _unmet_requirement(name: str, value: Any) -> str | None:
    if name in _CHOICES:
        met, requirement = value in _CHOICES[name], f"one of {', '.join(_CHOICES[name])}"
    elif name in _COUNTS:
        least, most = _COUNTS[name]
        met = isinstance(value, Integral) and least <= int(value) <= most
        requirement = f"an integer from {least} to {most}"
    elif name in _NAMES:
        names = value.values() if name in ("basis", "ecp") and isinstance(value, dict) else [value]
        met, requirement = all(isinstance(x, str) and x.strip(", ") for x in names), "a name"
    elif name == "excite":
        met, requirement = isinstance(value, str) and bool(moves.moves_in(value)), moves.FORM
    elif name == "moments":
        met = isinstance(value, str) and bool(local_spins.moments_in(value))
        requirement = local_spins.FORM
    elif name in ("conv_tol", "conv_tol_grad", "max_memory", "smearing"):
        met = isinstance(value, Real) and 0 < float(value) < math.inf
        requirement = "a positive finite number"
    else:
        met, requirement = value in (True, False), "True or False"
    return None if met else requirement

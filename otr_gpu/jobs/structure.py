"""A molecule as a file describes it, before any basis set."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

BOHR = 0.52917721092  # in angstrom; PySCF's value, so that a round trip changes nothing
MAX_ATOMS = 2000
MAX_COORDINATE = 1e5

_PERIODS = (
    "H He",
    "Li Be B C N O F Ne",
    "Na Mg Al Si P S Cl Ar",
    "K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr",
    "Rb Sr Y Zr Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe",
    "Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu",
    "Hf Ta W Re Os Ir Pt Au Hg Tl Pb Bi Po At Rn",
    "Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr",
    "Rf Db Sg Bh Hs Mt Ds Rg Cn Nh Fl Mc Lv Ts Og",
)
ELEMENTS = tuple(" ".join(_PERIODS).split())
ATOMIC_NUMBERS = {symbol: number for number, symbol in enumerate(ELEMENTS, 1)}

Unit = Literal["angstrom", "bohr"]
Severity = Literal["note", "warning", "error"]


@dataclass(frozen=True)
class Atom:
    """`source` says where the atom was read, as in `water.xyz:3`, and `label` what stood there."""

    element: str
    position: tuple[float, ...]
    source: str
    label: str = ""

    def __post_init__(self) -> None:
        if self.element not in ATOMIC_NUMBERS:
            raise ValueError(
                f"{self.source}: unknown element {self.element!r}; use a symbol or an atomic "
                "number, and remove dummy and ghost atoms"
            )
        if not all(abs(value) <= MAX_COORDINATE for value in self.position):
            raise ValueError(
                f"{self.source}: coordinates must be finite and within {MAX_COORDINATE:g}, "
                f"not {self.position}"
            )


class Doubt(NamedTuple):
    """A warning that holds only until one of these fields of its Structure is given."""

    fields: tuple[str, ...]
    warning: str


class Report(NamedTuple):
    """What is to be said about the file's value of a field, unless a flag replaces that."""

    severity: Severity
    field: str
    text: str


@dataclass(frozen=True)
class Structure:
    """None stands for what the source does not say. `spin` is 2S; `frame` counts from 1.

    While a file is read, `spin_key` is the place of a key by which `spin` may also be 2S+1.
    """

    atoms: tuple[Atom, ...]
    source: str
    charge: int | None = None
    spin: int | None = None
    unit: Unit | None = None
    title: str = ""
    file: str = ""
    frame: int = 1
    warnings: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()
    reports: tuple[Report, ...] = ()
    spin_key: str | None = None

    def __post_init__(self) -> None:
        if not self.atoms:
            raise ValueError(f"{self.source}: there are no atoms")
        require_few_atoms(len(self.atoms), self.source)
        # Here, so that a doubt ends however its answer comes: later in the file, or by a flag.
        given = {name for name, value in vars(self).items() if value is not None}
        settled = {doubt.warning for doubt in self.doubts if given.intersection(doubt.fields)}
        object.__setattr__(self, "warnings", tuple(w for w in self.warnings if w not in settled))

    @property
    def positions(self) -> list[list[float]]:
        """In angstrom."""
        scale = BOHR if self.unit == "bohr" else 1.0
        return [[scale * value for value in atom.position] for atom in self.atoms]

    @property
    def elements(self) -> list[str]:
        return [atom.element for atom in self.atoms]

    @property
    def electrons(self) -> int:
        """Including those that an ECP would replace."""
        return sum(ATOMIC_NUMBERS[element] for element in self.elements) - (self.charge or 0)

    def doubting(self, warning: str, *fields: str) -> "Structure":
        return replace(self, doubts=(*self.doubts, Doubt(fields, warning))).warned(warning)

    def reporting(self, severity: Severity, field: str, text: str) -> "Structure":
        return replace(self, reports=(*self.reports, Report(severity, field, text)))

    def reported(self, severity: Severity) -> list[str]:
        return [report.text for report in self.reports if report.severity == severity]

    def overruled(self, **values: Any) -> "Structure":
        reports = tuple(report for report in self.reports if report.field not in values)
        spin_key = None if "spin" in values else self.spin_key
        return replace(self, reports=reports, spin_key=spin_key, **values)

    def warned(self, *warnings: str) -> "Structure":
        return replace(self, warnings=(*self.warnings, *warnings))


def require_few_atoms(count: int, source: str) -> None:
    if count > MAX_ATOMS:
        raise ValueError(f"{source}: {count} atoms are more than the limit of {MAX_ATOMS}")


def spin_of(multiplicity: int, source: str) -> int:
    if multiplicity < 1:
        raise ValueError(f"{source}: a multiplicity is 2S+1, at least 1, not {multiplicity}")
    return multiplicity - 1


def formula(elements: list[str]) -> str:
    """In Hill's order."""
    counts = Counter(elements)
    first = ("C", "H") if "C" in counts else ()
    order = sorted(counts, key=lambda symbol: (symbol not in first, symbol))
    return "".join(f"{symbol}{counts[symbol] if counts[symbol] > 1 else ''}" for symbol in order)

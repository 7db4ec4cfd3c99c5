"""Building a PySCF mean field from plain values, with errors that a user can act on."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from pyscf import dft, gto, scf
from pyscf.data import elements
from pyscf.lib.exceptions import BasisNotFoundError

_CLOSEST_APPROACH = 0.1  # angstrom
_BASIS_NAME = re.compile(r"[\w+*(),. -]+")
_CORE_FRACTION = 0.6  # all-electron sets reach more, even when contracted for relativity
# Families of basis sets whose ECPs PySCF files under another name.
_ECPS = (
    (r".*ccp.*zpp$", "cc-pvdz-pp"),
    (r"(ma)?def2", "def2-svp"),
    (r"(ccecp.*?)(aug)?ccpv", r"\1"),
    (r"bfd", "bfd"),
)


class Atom(Protocol):
    @property
    def element(self) -> str | int: ...

    @property
    def position(self) -> tuple[float, ...]: ...

    @property
    def source(self) -> str: ...


def build_molecule(atoms: Sequence[Atom], basis: str, charge: int, spin: int | None) -> Any:
    """Positions are in angstrom. A basis brings its ECPs; no `spin` means the lowest possible."""
    symbols = [_symbol(atom) for atom in atoms]
    _require_separated(atoms)
    mol = gto.Mole(verbose=0, charge=charge, spin=None, basis=basis)
    mol.atom = [(symbol, atom.position) for symbol, atom in zip(symbols, atoms, strict=True)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PySCF's advice on unknown names; ours is in the error
        mol.ecp = {s: name for s in sorted(set(symbols)) if (name := _ecp_for(basis, s))}
    cores = {symbol: gto.basis.load_ecp(name, symbol)[0] for symbol, name in mol.ecp.items()}
    electrons = sum(elements.charge(symbol) - cores.get(symbol, 0) for symbol in symbols) - charge
    if electrons < 1:
        raise ValueError(f"a charge of {charge} leaves no electrons; correct --charge")
    mol.spin = electrons % 2 if spin is None else spin
    if (electrons - mol.spin) % 2 or abs(mol.spin) > electrons:
        raise ValueError(
            f"spin {mol.spin} does not fit {electrons} electrons: --spin is 2S, the number of "
            f"unpaired electrons, and must be {'odd' if electrons % 2 else 'even'} and at most "
            f"{electrons}; correct --spin or --charge"
        )
    return mol.build(dump_input=False, parse_arg=False)


def build_mean_field(mol: Any, method: str | None, xc: str | None, density_fit: bool) -> Any:
    """No `method` means RHF for a closed shell and UHF otherwise; `xc` makes it Kohn-Sham."""
    method = method or ("uhf" if mol.spin else "rhf")
    if method == "rhf" and mol.spin:
        raise ValueError(
            f"spin {mol.spin} does not fit rhf, which pairs all electrons; use --method rohf or uhf"
        )
    if xc is None:
        mf = getattr(scf, method.upper())(mol)
    else:
        mf = getattr(dft, method.upper().replace("HF", "KS"))(mol, xc=xc)
        try:
            mf._numint.rsh_and_hybrid_coeff(xc)
        except (KeyError, ValueError, IndexError) as error:
            raise ValueError(
                f"unknown functional {xc!r}; use a Libxc name such as pbe, b3lyp or wb97x"
            ) from error
        try:
            if mf.do_disp():
                mf.get_dispersion()
        except (ImportError, RuntimeError) as error:
            raise ValueError(f"{xc} needs dispersion; pip install pyscf-dispersion") from error
    mf.chkfile = None
    return mf.density_fit() if density_fit else mf


def _symbol(atom: Atom) -> str:
    known = elements.ELEMENTS[1:]
    if isinstance(atom.element, int) and 1 <= atom.element <= len(known):
        return known[atom.element - 1]
    if atom.element not in known:
        raise ValueError(f"{atom.source}: unknown element {atom.element!r}")
    return str(atom.element)


def _require_separated(atoms: Sequence[Atom]) -> None:
    positions = np.array([atom.position for atom in atoms])
    for index, atom in enumerate(atoms):
        close = np.linalg.norm(positions[:index] - positions[index], axis=1) < _CLOSEST_APPROACH
        if close.any():
            raise ValueError(
                f"{atom.source}: this atom overlaps the one at {atoms[close.argmax()].source}; "
                "remove or move one of them"
            )


def _ecp_for(basis: str, symbol: str) -> str | None:
    """Check that `basis` exists for the element, and name the ECP that it was made for."""
    # PySCF would take a file or a text for basis data, and evaluate parts of it.
    if not _BASIS_NAME.fullmatch(basis) or Path(basis).is_file():
        raise ValueError(f"--basis must be the name of a basis set, not {basis!r}")
    try:
        gto.format_basis({symbol: basis})
    except (BasisNotFoundError, KeyError, OSError) as error:
        raise ValueError(
            f"the basis {basis!r} is unknown, or has no functions for {symbol}; "
            "try def2-svp, which covers H to Rn"
        ) from error
    plain = re.sub(r"[-_ ]", "", basis.lower())
    relatives = [match.expand(ecp) for pattern, ecp in _ECPS if (match := re.match(pattern, plain))]
    for name in (basis, *relatives):
        with suppress(RuntimeError, OSError, TypeError):  # PySCF's ways of saying it has none
            if gto.basis.load_ecp(name, symbol):
                return name
    if not _holds_core(basis, symbol):
        raise ValueError(
            f"the basis {basis!r} has no core functions for {symbol}, and its ECP is not known; "
            "use another basis, or set the ECP in a Python script"
        )
    return None


def _holds_core(basis: str, symbol: str) -> bool:
    """Whether the basis gets most of the energy of the element's one-electron ion."""
    charge = elements.charge(symbol)
    ion = gto.M(atom=[(symbol, (0, 0, 0))], basis=basis, charge=charge - 1, spin=1, verbose=0)
    orthonormal = scf.hf.check_linear_dependency(ion.intor("int1e_ovlp"))
    lowest = np.linalg.eigvalsh(orthonormal.T @ scf.hf.get_hcore(ion) @ orthonormal)[0]
    return bool(lowest < -_CORE_FRACTION * charge**2 / 2)

"""Building a PySCF mean field from plain values, with errors that a user can act on."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from pyscf import dft, gto, scf
from pyscf.data import elements
from pyscf.lib.exceptions import BasisNotFoundError

_CLOSEST_APPROACH = 0.1  # angstrom
_BASIS_NAME = re.compile(r"[\w+*(),. -]+")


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
        mol.ecp = {s: basis for s in sorted(set(symbols)) if _needs_ecp(basis, s)}
    cores = {symbol: gto.basis.load_ecp(basis, symbol)[0] for symbol in mol.ecp}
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


def _needs_ecp(basis: str, symbol: str) -> bool:
    """Check that `basis` exists for the element, and say whether it is made for an ECP."""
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
    try:
        return bool(gto.basis.load_ecp(basis, symbol))
    except (RuntimeError, OSError, TypeError):  # the ways in which PySCF says that there is none
        return False

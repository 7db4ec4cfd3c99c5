"""Orbitals in PySCF's layout, on the host and apart from any mean field."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from array_api_compat import is_cupy_array
from pyscf.scf import addons

from otr_gpu.device.arrays import HostArray, to_host
from otr_gpu.hosts.mean_field import conventions
from otr_gpu.scf.frame import canonicalize


@dataclass(frozen=True)
class Orbitals:
    """Unrestricted ones have a leading axis of two; generalized ones have two rows per function."""

    mo_energy: HostArray
    mo_coeff: HostArray
    mo_occ: HostArray

    @classmethod
    def of(cls, mf: Any) -> "Orbitals":
        return cls(*map(on_host, (mf.mo_energy, mf.mo_coeff, mf.mo_occ)))

    def reference(self, mol: Any) -> str:
        """The method that has this layout."""
        if self.mo_coeff.ndim == 3:
            return "uhf"
        if len(self.mo_coeff) == 2 * mol.nao:
            return "ghf"
        return "rohf" if (self.mo_occ == 1).any() else "rhf"

    @property
    def is_complex(self) -> bool:
        return bool(np.iscomplexobj(self.mo_coeff))


def deferred_orbitals(point: Any) -> Callable[[], Orbitals]:
    """Keep what the orbitals of a solver's Point take, but none of its cached integrals."""
    determinant, fock = point.determinant, point.field.fock

    def orbitals() -> Orbitals:
        canonical, energies = canonicalize(determinant, fock)
        return Orbitals(
            *map(on_host, (conventions.joined(energies), *conventions.orbitals_of(canonical)))
        )

    return orbitals


def density_guess(source: Any, orbitals: Orbitals, mol: Any) -> HostArray:
    """Return the alpha and beta densities of real orbitals of `source`, for the same atoms in
    another geometry or basis."""
    moved = source.set_geom_(mol.atom_coords(), unit="bohr", symmetry=False, inplace=False)
    if orbitals.mo_coeff.ndim == 3:
        spins = list(zip(orbitals.mo_coeff, orbitals.mo_occ, strict=True))
    else:
        alpha = np.minimum(orbitals.mo_occ, 1)
        spins = [(orbitals.mo_coeff, filled) for filled in (alpha, orbitals.mo_occ - alpha)]
    projected = [(addons.project_mo_nr2nr(moved, each, mol), filled) for each, filled in spins]
    return np.stack([(each * filled) @ each.T for each, filled in projected])


def on_host(value: Any) -> HostArray:
    """Return a plain NumPy array, also for a pair of arrays on a device."""
    if isinstance(value, list | tuple):
        return np.stack([on_host(part) for part in value])
    return np.asarray(to_host(value) if is_cupy_array(value) else value)

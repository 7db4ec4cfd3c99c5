"""Orbitals in PySCF's layout, on the host and apart from any mean field."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from array_api_compat import is_cupy_array
from pyscf import scf

from otr_gpu.device.arrays import HostArray, to_host
from otr_gpu.hosts.mean_field.objects import conventions
from otr_gpu.hosts.mean_field.objects.traits import is_smeared
from otr_gpu.scf.point import ScfPoint

_SYMMETRY_TOL = 1e-6


@dataclass(frozen=True)
class Orbitals:
    """Unrestricted ones have a leading axis of two; generalized ones have two rows per function."""

    mo_energy: HostArray
    mo_coeff: HostArray
    mo_occ: HostArray

    @classmethod
    def of(cls, mf: Any) -> "Orbitals":
        kind = SmearedOrbitals if is_smeared(mf) else cls
        return kind(*map(on_host, (mf.mo_energy, mf.mo_coeff, mf.mo_occ)))

    @property
    def is_complex(self) -> bool:
        return bool(np.iscomplexobj(self.mo_coeff))

    def reference(self, mol: Any) -> str:
        """The method that has this layout."""
        if self.mo_coeff.ndim == 3:
            return "uhf"
        if len(self.mo_coeff) == 2 * mol.nao:
            return "ghf"
        return "rohf" if (self.mo_occ == 1).any() else "rhf"

    def are_ordinary(self, mol: Any) -> bool:
        """Whether they are real, and each has one spin."""
        return not self.is_complex and self.reference(mol) != "ghf"

    def densities(self, mol: Any) -> HostArray:
        """Return the real parts of the alpha and the beta density."""
        coefficients, filled, reference = self.mo_coeff, self.mo_occ, self.reference(mol)
        if reference == "ghf":
            coefficients = coefficients.reshape(2, mol.nao, -1)
        elif reference == "rhf":
            filled = np.stack([filled / 2] * 2)
        elif reference == "rohf":
            filled = np.stack([np.minimum(filled, 1), np.maximum(filled - 1, 0)])
        return ((coefficients * filled[..., None, :]) @ coefficients.conj().swapaxes(-1, -2)).real

    def have_symmetry_of(self, mol: Any) -> bool:
        """Whether they are ordinary, and no density couples two irreps of `mol`."""
        if not mol.symmetry or not self.are_ordinary(mol):
            return not mol.symmetry
        overlap, densities = mol.intor_symmetric("int1e_ovlp"), self.densities(mol)
        duals = [overlap @ functions for functions in mol.symm_orb]
        couplings = (left.T @ densities @ right for left, right in combinations(duals, 2))
        return all(np.abs(block).max() < _SYMMETRY_TOL for block in couplings)

    def natural(self, mol: Any) -> "Orbitals":
        """Return the real orbitals and fractional occupations of the same charge density."""
        overlap = mol.intor_symmetric("int1e_ovlp")
        basis = np.asarray(scf.hf.check_linear_dependency(overlap))
        duals = overlap @ basis
        numbers, vectors = np.linalg.eigh(duals.T @ self.densities(mol).sum(axis=0) @ duals)
        return Orbitals(np.zeros_like(numbers), basis @ vectors[:, ::-1], np.abs(numbers[::-1]))


class SmearedOrbitals(Orbitals):
    """One electron in a restricted orbital is half of each spin, and no open shell."""

    def reference(self, mol: Any) -> str:
        return "uhf" if self.mo_coeff.ndim == 3 else "rhf"


def deferred_orbitals(point: ScfPoint) -> Callable[[], Orbitals]:
    """Keep what the orbitals of a solver's Point take, but none of its cached integrals."""
    determinant, fock, canonical = point.determinant, point.build.fock, point.canonical
    kind = SmearedOrbitals if determinant.is_fractional else Orbitals
    return lambda: kind(*map(on_host, conventions.orbitals_at(*canonical(determinant, fock))))


def density_guess(source: Any, orbitals: Orbitals, mol: Any) -> HostArray:
    """Carry the spin densities over to the same atoms in another geometry or basis."""
    moved = source.set_geom_(mol.atom_coords(), unit="bohr", symmetry=False, inplace=False)
    spins = orbitals.densities(source)
    return np.stack([scf.addons.project_dm_nr2nr(moved, density, mol) for density in spins])


def on_host(value: Any) -> HostArray:
    """Return a plain NumPy array, also for a pair of arrays on a device."""
    if isinstance(value, list | tuple):
        return np.stack([on_host(part) for part in value])
    return np.asarray(to_host(value) if is_cupy_array(value) else value)

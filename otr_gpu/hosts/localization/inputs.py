"""Checks of the molecule and orbitals that a caller hands in, and of the memory for them."""

from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj
from pyscf import gto, lib

from otr_gpu.device.arrays import Array, HostArray, namespace, to_host, zeros

_ORTHONORMAL_WITHIN = 1e-6
_ALWAYS_ALLOWED = 50e6  # bytes; a small job runs however much the process holds already


def overlap_of(mol: Any, size: int) -> HostArray:
    """A model Hamiltonian has no atoms, and `size` orthonormal sites."""
    return mol.intor_symmetric("int1e_ovlp") if mol.natm else np.eye(size)


def require_molecule(mol: Any) -> None:
    if hasattr(mol, "lattice_vectors"):
        raise NotImplementedError("periodic cells are not supported; use pyscf.pbc.lo")
    if not isinstance(mol, gto.MoleBase):
        raise TypeError(f"mol must be a PySCF Mole, not a {type(mol).__name__}; pass mf.mol")


def require_atoms(mol: Any) -> None:
    if not mol.natm:
        raise ValueError(
            "mol has no atoms, so its orbitals have no place in space; build it, or for a model "
            "Hamiltonian wrap a lo.PM that has its own atomic_pops"
        )


def checked_orbitals(mol: Any, orbitals: Any) -> tuple[HostArray, Array]:
    """Return the orbitals on the host, and an empty float64 array on their device."""
    require_molecule(mol)
    is_pair = isinstance(orbitals, tuple | list) and all(np.ndim(part) == 2 for part in orbitals)
    if is_pair or getattr(orbitals, "ndim", 0) == 3:
        raise ValueError(
            "orbitals must be one matrix, but several were given; treat each spin in a call of "
            "its own, as in mo_coeff[0][:, mo_occ[0] > 0]"
        )
    if not is_array_api_obj(orbitals):
        raise TypeError(f"orbitals must be a NumPy or CuPy array, not a {type(orbitals).__name__}")
    values = to_host(orbitals)
    if values.ndim != 2 or (mol.natm and len(values) != mol.nao):
        raise ValueError(
            f"orbitals has shape {values.shape}; it must be ({mol.nao}, n), with a row for each "
            "basis function of mol and a column for each orbital"
        )
    if np.iscomplexobj(values):
        raise NotImplementedError("complex orbitals are not supported; pass real ones")
    values = np.array(values, dtype=float)
    if not np.isfinite(values).all():
        raise ValueError("orbitals holds NaN or infinity; check the calculation that made it")
    metric = values.T @ overlap_of(mol, len(values)) @ values
    error = np.abs(metric - np.eye(len(metric))).max(initial=0.0)
    if error > _ORTHONORMAL_WITHIN:
        raise ValueError(
            f"the orbitals are not orthonormal (off by {error:.1e}); check that they belong to "
            "this geometry and basis, or orthonormalize them with pyscf.lo.vec_lowdin"
        )
    xp = namespace(orbitals)
    return values, xp.astype(zeros((0,), like=orbitals), xp.float64)


def free_memory(max_memory: float) -> float:
    """Return the bytes that are left of `max_memory`, which is in MB."""
    return float(max(1e6 * (max_memory - lib.current_memory()[0]), _ALWAYS_ALLOWED))


def require_memory(needed: float, free: float, task: str, remedy: str) -> None:
    if needed > free:
        raise MemoryError(
            f"{task} needs about {needed / 1e6:.0f} MB, but max_memory leaves {free / 1e6:.0f}; "
            f"raise max_memory, or {remedy}"
        )

"""Translation between our determinants and PySCF's `mo_coeff`, `mo_occ` and densities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import lib

from otr_gpu.device.arrays import Array
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.frame import canonicalize


def per_set(reference: Reference, value: Any) -> list[Any]:
    """Return one entry of a PySCF attribute for each set of orbitals."""
    return list(value) if reference is Reference.UNRESTRICTED else [value]


def joined(values: Sequence[Array]) -> Array:
    """The inverse of `per_set`."""
    return values[0] if len(values) == 1 else np.stack(values)


def orbitals_of(determinant: Determinant) -> tuple[Array, Array]:
    """Return `mo_coeff` and `mo_occ`."""
    occupations = [part.occupations for part in determinant.sets]
    return joined(determinant.coefficients), joined(occupations)


def density_for_host(density: Array) -> Array:
    """PySCF's restricted density holds both spins."""
    return 2 * density[0] if len(density) == 1 else density


def fock_from_host(fock: Any) -> Array:
    """Stack one Fock matrix per channel. An open shell's are tags on the Roothaan matrix."""
    if getattr(fock, "focka", None) is not None:
        fock = (fock.focka, fock.fockb)
    matrices = np.asarray(fock)
    return matrices.reshape(-1, *matrices.shape[-2:])


def fock_for_host(reference: Reference, fock: Array) -> Any:
    """The inverse of `fock_from_host`, with the mean in place of the Roothaan matrix."""
    if reference is Reference.RESTRICTED_OPEN:
        return lib.tag_array(fock.mean(axis=0), focka=fock[0], fockb=fock[1])
    return joined(list(fock))


def canonical_orbitals(
    determinant: Determinant, fock: Array, symmetric: bool
) -> tuple[Array, Array, Array]:
    """Return `mo_energy`, `mo_coeff` and `mo_occ`, with the tags that PySCF expects on them."""
    determinant, energies = canonicalize(determinant, fock)
    mo_coeff, mo_occ = orbitals_of(determinant)
    mo_energy = joined(energies)
    if determinant.reference is Reference.RESTRICTED_OPEN:
        alpha, beta = ((mo_coeff * (matrix @ mo_coeff)).sum(axis=0) for matrix in fock)
        mo_energy = lib.tag_array(mo_energy, mo_ea=alpha, mo_eb=beta)
    if symmetric:
        pairs = zip(determinant.coefficients, determinant.sets, strict=True)
        tagged = tuple(lib.tag_array(orbitals, orbsym=part.irreps) for orbitals, part in pairs)
        mo_coeff = tagged[0] if len(tagged) == 1 else tagged
    return mo_energy, mo_coeff, mo_occ

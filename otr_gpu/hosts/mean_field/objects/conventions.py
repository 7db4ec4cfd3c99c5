"""Translation between our determinants and PySCF's `mo_coeff`, `mo_occ` and densities."""

from collections.abc import Sequence
from typing import Any

from otr_gpu.device.arrays import Array, namespace
from otr_gpu.scf.determinant import Determinant, Reference


def per_set(reference: Reference, value: Any) -> list[Any]:
    """Return one entry of a PySCF attribute for each set of orbitals."""
    return list(value) if reference is Reference.UNRESTRICTED else [value]


def joined(values: Sequence[Array]) -> Array:
    """The inverse of `per_set`."""
    return values[0] if len(values) == 1 else namespace(values[0]).stack(values)


def orbitals_of(determinant: Determinant) -> tuple[Array, Array]:
    """Return `mo_coeff` and `mo_occ`."""
    weight = determinant.weight
    occupations = [weight * sum(spin.occupied for spin in s.channels) for s in determinant.sets]
    return joined(determinant.coefficients), joined(occupations)


def orbitals_at(determinant: Determinant, energies: Sequence[Array]) -> tuple[Array, Array, Array]:
    """Return `mo_energy`, `mo_coeff` and `mo_occ` of canonical orbitals, without tags."""
    return joined(energies), *orbitals_of(determinant)


def spin_orbitals_of(determinant: Determinant) -> tuple[Array, Array]:
    """Like `orbitals_of`, but with a set of orbitals for each channel."""
    pairs = zip(determinant.sets, determinant.coefficients, strict=True)
    spins = [(orbitals, spin.occupied) for part, orbitals in pairs for spin in part.channels]
    coefficients, occupations = zip(*spins, strict=True)
    return joined(coefficients), determinant.weight * joined(occupations)

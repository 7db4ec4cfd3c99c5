"""Translation between our determinants and PySCF's `mo_coeff`, `mo_occ` and densities."""

from collections.abc import Sequence
from typing import Any

from otr_gpu.device.arrays import Array, namespace
from otr_gpu.device.complex import overlaps
from otr_gpu.hosts.mean_field.backends.cpu import Backend
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.point import ScfPoint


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


def density_for_host(reference: Reference, density: Array) -> Array:
    """PySCF's restricted density holds both spins."""
    return reference.weight * density[0] if len(density) == 1 else density


def fock_from_host(backend: Backend, fock: Any) -> Array:
    """Stack one Fock matrix per channel. An open shell's are tags on the Roothaan matrix."""
    if getattr(fock, "focka", None) is not None:
        fock = (fock.focka, fock.fockb)
    matrices = backend.array(fock)
    return matrices.reshape(-1, *matrices.shape[-2:])


def fock_for_host(backend: Backend, reference: Reference, fock: Array) -> Any:
    """The inverse of `fock_from_host`, with the mean in place of the Roothaan matrix."""
    if reference is Reference.RESTRICTED_OPEN:
        return backend.tagged(fock.mean(axis=0), focka=fock[0], fockb=fock[1])
    return joined(list(fock))


def canonical_orbitals(
    backend: Backend, kind: type[ScfPoint], determinant: Determinant, fock: Array, symmetric: bool
) -> tuple[Array, Array, Array]:
    """Return `mo_energy`, `mo_coeff` and `mo_occ`, with the tags that PySCF expects on them."""
    determinant, energies = kind.canonical(determinant, fock)
    mo_coeff, mo_occ = orbitals_of(determinant)
    mo_energy = joined(energies)
    if determinant.reference is Reference.RESTRICTED_OPEN:
        alpha, beta = (overlaps(mo_coeff, matrix @ mo_coeff).sum(axis=0) for matrix in fock)
        mo_energy = backend.tagged(mo_energy, mo_ea=alpha, mo_eb=beta)
    if symmetric:
        pairs = zip(determinant.coefficients, determinant.sets, strict=True)
        tagged = tuple(backend.tagged(orbitals, orbsym=part.irreps) for orbitals, part in pairs)
        mo_coeff = tagged[0] if len(tagged) == 1 else tagged
    return mo_energy, mo_coeff, mo_occ

"""The basis and the shapes of a mean field's matrices, against those of the search."""

from collections.abc import Sequence
from typing import Any

from otr_gpu.device.arrays import Array, padded, transposed
from otr_gpu.device.complex import conjugate, is_complex, overlaps
from otr_gpu.hosts.mean_field.backends import backend_of
from otr_gpu.hosts.mean_field.objects import conventions
from otr_gpu.hosts.mean_field.objects.traits import reference_of
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.symmetry import Symmetry


class Layout:
    """A molecule's, where both bases are the same. `CellLayout` overrides it.

    It keeps no mean field, as the Result of a run keeps it.
    """

    k_points = 1
    symmetry: Symmetry | None = None

    def __init__(self, mf: Any) -> None:
        self.backend = backend_of(mf)
        self.host_overlap = self.overlap = self.backend.array(mf.get_ovlp(mf.mol))
        if is_complex(self.overlap):
            raise NotImplementedError("the overlap is complex; the basis functions must be real")

    def breaks_time_reversal(self, determinant: Determinant) -> bool | None:
        """None where it is not looked at."""
        return None

    def joined(self, per_set: Sequence[Array]) -> Array:
        """Return an array of each set of orbitals as one attribute of the mean field."""
        return conventions.joined(per_set)

    def sets_of(self, reference: Reference, mo_coeff: Any) -> list[Array]:
        return [self.backend.array(part) for part in conventions.per_set(reference, mo_coeff)]

    def mo_coeff_of(self, sets: Sequence[Array]) -> Array:
        """The inverse of `sets_of`."""
        return self.joined(sets)

    def orbitals_of(self, determinant: Determinant) -> tuple[Array, Array]:
        """Return `mo_coeff` and `mo_occ`."""
        return conventions.orbitals_of(determinant)

    def orbitals_at(
        self, determinant: Determinant, energies: Sequence[Array]
    ) -> tuple[Array, Array, Array]:
        """Return `mo_energy`, `mo_coeff` and `mo_occ` of canonical orbitals, without tags."""
        return conventions.orbitals_at(determinant, energies)

    def tagged_orbitals(
        self, determinant: Determinant, energies: Sequence[Array], fock: Array, symmetric: bool
    ) -> tuple[Array, Array, Array]:
        """Like `orbitals_at`, with the tags that PySCF expects on a result."""
        mo_energy, mo_coeff, mo_occ = self.orbitals_at(determinant, energies)
        if determinant.reference is Reference.RESTRICTED_OPEN:
            alpha, beta = (overlaps(mo_coeff, matrix @ mo_coeff).sum(axis=0) for matrix in fock)
            mo_energy = self.backend.tagged(mo_energy, mo_ea=alpha, mo_eb=beta)
        if symmetric:
            pairs = zip(determinant.coefficients, determinant.sets, strict=True)
            tagged = tuple(self.backend.tagged(own, orbsym=part.irreps) for own, part in pairs)
            mo_coeff = tagged[0] if len(tagged) == 1 else tagged
        return mo_energy, mo_coeff, mo_occ

    def density_for_host(self, mf: Any, density: Array) -> Array:
        """PySCF's restricted density holds both spins."""
        dm = reference_of(mf).weight * density[0] if len(density) == 1 else density
        return self.backend.factored(mf, dm)

    def density_of_factors(self, mf: Any, occupied: Sequence[Array]) -> Array:
        """Return the densities `C C^H` for the host, of orbitals that need not be orthonormal."""
        left = padded(occupied) if len(occupied) > 1 else occupied[0]
        right = reference_of(mf).weight * conjugate(left)
        return self.backend.factored(mf, left @ transposed(right), (left, right))

    def fock_from_host(self, fock: Any) -> Array:
        """Stack one Fock matrix per channel. An open shell's are tags on the Roothaan matrix."""
        if getattr(fock, "focka", None) is not None:
            fock = (fock.focka, fock.fockb)
        matrices = self.backend.array(fock)
        return matrices.reshape(-1, *matrices.shape[-2:])

    def fock_for_host(self, reference: Reference, fock: Array) -> Any:
        """The inverse of `fock_from_host`, with the mean in place of the Roothaan matrix."""
        if reference is Reference.RESTRICTED_OPEN:
            return self.backend.tagged(fock.mean(axis=0), focka=fock[0], fockb=fock[1])
        return self.joined(list(fock))

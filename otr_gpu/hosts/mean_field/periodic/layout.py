"""A cell's matrices for the search: at every k-point, and in Loewdin's orthonormal functions.

All k-points then share one overlap, the identity, and each function still belongs to its atom.
The surrogate's float32 also never meets the near dependence that is usual in a solid.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from otr_gpu.device.arrays import (
    Array,
    HostArray,
    fetch,
    identity,
    indices_to_device,
    namespace,
    padded,
    to_host,
)
from otr_gpu.device.complex import adjoint, conjugate, is_complex, overlaps, real
from otr_gpu.hosts.mean_field.backends import backend_of
from otr_gpu.hosts.mean_field.objects.layout import Layout
from otr_gpu.hosts.mean_field.objects.traits import (
    has_k_points,
    is_kohn_sham,
    is_on_gpu,
    k_points_of,
    reference_of,
)
from otr_gpu.hosts.mean_field.periodic.symmetry import opposite_k_points, symmetry_of
from otr_gpu.scf.determinant import Determinant, Reference

_NO_ORBITAL = 1e30  # PySCF's energy for the columns of zeros that stand for dropped functions
_BROKEN = 1e-3  # electrons that differ between a density and its image


class CellLayout(Layout):
    """The mean field holds the k-points that are `held`, on a `k_axis` unless it is of one alone.

    For each k-point, `bases` has the independent combinations of the orthonormal functions,
    `roots` the root of the overlap, and `functions` those functions in terms of the AOs.
    """

    def __init__(self, mf: Any) -> None:
        self.backend, self.reference = backend_of(mf), reference_of(mf)
        self.host_overlap = self.backend.array(mf.get_ovlp(mf.mol))
        self.k_points = len(k_points_of(mf))
        self.held = np.asarray(getattr(mf.kpts, "ibz2bz", np.arange(self.k_points)))
        self.k_axis = (len(self.held),) * has_k_points(mf)
        self._opposites = opposite_k_points(mf) if self.k_axis else None
        size = self.host_overlap.shape[-1]
        self.overlap = identity(size, like=real(self.host_overlap))
        # At Gamma alone, only PySCF's Hartree-Fock takes complex densities.
        self.allows_complex = is_complex(self.host_overlap) or not (
            is_kohn_sham(mf) or is_on_gpu(mf)
        )
        self.is_complex = self.allows_complex if self.k_axis else is_complex(self.host_overlap)
        overlap = self.host_overlap.reshape(1, -1, size, size).astype(
            complex if self.is_complex else float
        )
        self.symmetry = symmetry_of(mf, like=overlap)
        kept = mf.check_linear_dependency(self.host_overlap)
        counts = np.array([own.shape[1] for own in (kept if self.k_axis else [kept])])
        if self.symmetry is not None and self._is_reduced:
            overlap, counts = self.symmetry.stars.applied(overlap), counts[mf.kpts.bz2ibz]
        self._orthogonalize(to_host(overlap)[0], counts)

    def joined(self, per_set: Sequence[Array]) -> Array:
        """With k-points, PySCF pads all to the number of functions."""
        held = [per_set[number] for number in self._held_sets]
        return self._shaped(padded(held, len(self.overlap) if self.k_axis else None))

    def sets_of(self, reference: Reference, mo_coeff: Any) -> list[Array]:
        orbitals = self.backend.array(stacked(mo_coeff))
        orbitals = self._at_held(self.roots) @ self._by_spin(orbitals, 2)
        if self.symmetry is not None and self._is_reduced:
            orbitals = self.symmetry.stars.turned(orbitals)
        return list(orbitals.reshape(-1, *orbitals.shape[2:]))

    def fillings_of(self, mo_occ: HostArray) -> list[HostArray]:
        """Return the occupations of each set."""
        by_spin = mo_occ.reshape(self.reference.sets, len(self.held), -1)
        if self.symmetry is not None and self._is_reduced:
            by_spin = by_spin[:, to_host(self.symmetry.stars.sources)]
        return list(by_spin.reshape(-1, by_spin.shape[2]))

    def mo_coeff_of(self, sets: Sequence[Array]) -> Array:
        orbitals = self.joined(sets)
        return self._shaped(self._at_held(self.functions) @ self._by_spin(orbitals, 2), 2)

    def orbitals_of(self, determinant: Determinant) -> tuple[Array, Array]:
        filled = [determinant.weight * channel.occupied for channel in determinant.channels]
        return self.mo_coeff_of(determinant.coefficients), self.joined(filled)

    def orbitals_at(
        self, determinant: Determinant, energies: Sequence[Array]
    ) -> tuple[Array, Array, Array]:
        missing = 1 - self.joined([0 * own + 1 for own in energies])
        return self.joined(energies) + _NO_ORBITAL * missing, *self.orbitals_of(determinant)

    def density_for_host(self, mf: Any, density: Array) -> Array:
        return self.reference.weight * self.for_host(density, self.functions)

    def density_of_factors(self, mf: Any, occupied: Sequence[Array]) -> Array:
        filled = [self.reference.weight + 0 * real(part[0, :]) for part in occupied]
        return self.backend.density(mf, self.mo_coeff_of(occupied), self.joined(filled))

    def fock_from_host(self, fock: Any) -> Array:
        return self.from_host(fock, self.functions)

    def fock_for_host(self, reference: Reference, fock: Array) -> Any:
        return self.for_host(fock, self.roots)

    def from_host(self, matrices: Any, factors: Array) -> Array:
        """Return one for each channel. `factors` are `functions`, or `roots` for a density."""
        factors, size = self._at_held(factors), len(self.overlap)
        matrices = self.backend.array(matrices).reshape(-1, len(self.held), size, size)
        matrices = factors @ matrices @ factors
        if self.symmetry is not None:
            symmetric = self.symmetry.unfolded if self._is_reduced else self.symmetry.averaged
            matrices = symmetric(matrices)
        # The functions magnify the round-off of the lattice sums, which is not Hermitian.
        return ((matrices + adjoint(matrices)) / 2).reshape(-1, size, size)

    def for_host(self, matrices: Array, factors: Array) -> Array:
        """The inverse of `from_host`, with the other factors. Leading axes follow the spin's."""
        xp, factors, size = namespace(matrices), self._at_held(factors), len(self.overlap)
        by_spin = xp.reshape(matrices, (self.reference.sets, self.k_points, size, size))
        held = xp.take(by_spin, indices_to_device(self.held, like=matrices), axis=1)
        return self._shaped(factors @ held @ factors, 2)

    def breaks_time_reversal(self, determinant: Determinant) -> bool | None:
        """Whether a spin's density at -k is not the conjugate of that at k. None without -k."""
        if self._opposites is None:
            return None
        xp, size = namespace(self.overlap), len(self.overlap)
        density = xp.reshape(determinant.density, (-1, self.k_points, size, size))
        image = xp.take(density, indices_to_device(self._opposites, like=density), axis=1)
        change = density - conjugate(image)
        return bool(fetch(xp.sum(overlaps(change, change)))[0] / 2 > _BROKEN)

    @property
    def _is_reduced(self) -> bool:
        return len(self.held) < self.k_points

    @property
    def _held_sets(self) -> list[int]:
        spins = np.arange(self.reference.sets)[:, None]
        return (self.k_points * spins + self.held).ravel().tolist()

    def _at_held(self, per_k_point: Array) -> Array:
        held = indices_to_device(self.held, like=per_k_point)
        return namespace(per_k_point).take(per_k_point, held, axis=0)

    def _by_spin(self, value: Array, axes: int) -> Array:
        """Give an attribute the leading axes of spins and held k-points, before its last `axes`."""
        return value.reshape(self.reference.sets, len(self.held), *value.shape[-axes:])

    def _shaped(self, stack: Array, leading: int = 1) -> Array:
        """Replace the `leading` axes by those that the mean field has."""
        spins = (2,) * (self.reference is Reference.UNRESTRICTED)
        return stack.reshape(*spins, *self.k_axis, *stack.shape[leading:])

    def _orthogonalize(self, overlaps: HostArray, counts: HostArray) -> None:
        """Keep as many functions at each k-point as the mean field does."""
        values, vectors = np.linalg.eigh((overlaps + adjoint(overlaps)) / 2)
        is_kept = np.arange(values.shape[1]) >= values.shape[1] - counts[:, None]
        roots, array = np.sqrt(np.where(is_kept, values, 1.0)), self.backend.array
        self.bases = [array(own[:, kept]) for own, kept in zip(vectors, is_kept, strict=True)]
        self.roots, self.functions = (
            array(vectors * (is_kept * scales)[:, None, :] @ adjoint(vectors))
            for scales in (roots, 1 / roots)
        )


def stacked(value: Any) -> Any:
    """Pad nested lists, whose k-points may have different numbers of orbitals, to one array."""
    if not (isinstance(value, list | tuple) and value and all(np.ndim(v) for v in value[:1])):
        return value
    parts = [stacked(part) for part in value]
    return padded(
        [np.asarray(part) if isinstance(part, list | np.ndarray) else part for part in parts]
    )

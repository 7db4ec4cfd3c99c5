"""Natural orbitals with fractional occupations, in the shape of a Determinant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, columns_of, namespace, to_device, to_host
from otr_gpu.device.complex import is_complex, real
from otr_gpu.orbitals.rotations import ComplexRotations, Rotations
from otr_gpu.scf.determinant import Channel, Determinant, Filling, OrbitalSet, Reference
from otr_gpu.scf.smearing.bath import Bath


@dataclass(frozen=True)
class Ensemble(Determinant):
    """Orbitals of a restricted or an unrestricted reference, sorted by rising `levels`.

    A full or an empty orbital has an infinite level.
    """

    bath: Bath
    levels: tuple[HostArray, ...]
    is_fractional = True

    @classmethod
    def of(
        cls,
        bath: Bath,
        coefficients: Sequence[Array],
        levels: Sequence[HostArray],
        irreps: Sequence[HostArray],
        near: Sequence[OrbitalSet] = (),
    ) -> "Ensemble":
        """The `levels` are balanced already. Sets that are `near` may lend their index maps."""
        sets, ordered, rising = [], [], []
        for number, orbitals in enumerate(coefficients):
            order = np.lexsort((irreps[number], levels[number]))
            own, labels = levels[number][order], irreps[number][order]
            filled = bath.occupations(own)
            count, full = int(np.sum(own < np.inf)), int(np.sum(own == -np.inf))
            channel = Channel(number, count, to_device(filled, like=real(orbitals)), full)
            pairs = _pairs(channel, labels, near, is_complex(orbitals))
            sets.append(OrbitalSet(filled, labels, (channel,), pairs))
            ordered.append(columns_of(orbitals, order))
            rising.append(own)
        reference = Reference.RESTRICTED if len(sets) == bath.k_points else Reference.UNRESTRICTED
        return cls(reference, tuple(sets), tuple(ordered), bath, tuple(rising))

    @classmethod
    def of_densities(
        cls,
        bath: Bath,
        bases: Sequence[Array],
        densities: Sequence[Array],
        irreps: Sequence[HostArray],
        near: Sequence[OrbitalSet] = (),
    ) -> "Ensemble":
        """Each of the `densities` is given in the orthonormal columns of its basis."""
        values, orbitals, labels = zip(
            *map(eigenvectors_by_irrep, densities, bases, irreps), strict=True
        )
        return cls.of(
            bath, orbitals, bath.balanced(list(map(bath.levels_of, values))), labels, near
        )

    @property
    def occupied(self) -> list[Array]:
        """Each orbital times the root of its occupation, so that the density is still `C C^H`."""
        xp = namespace(self.coefficients[0])
        return [
            orbitals[:, : spin.count] * xp.sqrt(spin.occupied[: spin.count])
            for orbitals, spin in zip(self.coefficients, self.channels, strict=True)
        ]

    @property
    def irreps(self) -> list[HostArray]:
        return [part.irreps for part in self.sets]

    @property
    def filling(self) -> Filling:
        """Steps move electrons between the irreps, so there is none to keep."""
        return ()

    @property
    def has_irreps(self) -> bool:
        return False

    @property
    def has_other_fillings(self) -> bool:
        return False

    @property
    def entropy(self) -> float:
        levels = np.concatenate(self.levels)
        return self.weight * float(self.bath.distribution.entropy(levels).sum())

    @property
    def bath_energy(self) -> float:
        taken = sum(
            (reservoir.potential or 0.0) * float(self.sets[number].occupations.sum())
            for reservoir in self.bath.reservoirs
            for number in reservoir.sets
        )
        return -self.bath.width * self.entropy - self.weight * taken

    def at_width(self, width: float) -> "Ensemble":
        """Return the same density in another bath."""
        return replace(self, bath=replace(self.bath, width=width))

    def rounded(self) -> Determinant:
        """Return the nearest determinant, which may have another number of electrons."""
        filled = [self.weight * (levels < 0.0) * 1.0 for levels in self.levels]
        return Determinant.from_orbitals(self.reference, self.coefficients, filled, self.irreps)


def _pairs(
    channel: Channel, irreps: HostArray, near: Sequence[OrbitalSet], has_phases: bool
) -> Rotations:
    """Their index maps are large, and most steps leave them as they are."""
    for part in near:
        same_counts = (part.channels[0].count, part.channels[0].full) == (
            channel.count,
            channel.full,
        )
        if same_counts and np.array_equal(part.irreps, irreps):
            return part.rotations
    has_holes = np.arange(len(irreps)) >= channel.full
    allowed = has_holes[:, None] & (irreps[:, None] == irreps[: channel.count])
    kind = ComplexRotations if has_phases else Rotations
    return kind(allowed, channel.occupied, width=channel.count, with_diagonal=True)


def eigenvectors_by_irrep(
    matrix: Array, basis: Array, irreps: HostArray
) -> tuple[HostArray, Array, HostArray]:
    """Return eigenvalues, combinations of the columns of `basis`, and irreps, by rising irrep."""
    xp, values, vectors = namespace(matrix), [], []
    for members in (np.flatnonzero(irreps == label) for label in np.unique(irreps)):
        own, unitary = xp.linalg.eigh(block_of(matrix, members))
        values.append(own)
        vectors.append(columns_of(basis, members) @ unitary)
    return to_host(xp.concat(values)), xp.concat(vectors, axis=1), np.sort(irreps)


def block_of(matrix: Array, members: HostArray) -> Array:
    """Return some rows and columns of a matrix."""
    return columns_of(columns_of(matrix, members).T, members).T

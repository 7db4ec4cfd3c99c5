"""A Slater determinant as sets of orbitals that are seen through spin channels.

| Reference             | Orbital sets | Channels | Electrons per occupied orbital of a channel |
|-----------------------|--------------|----------|---------------------------------------------|
| restricted            | 1            | 1        | 2                                           |
| restricted open-shell | 1            | 2        | 1                                           |
| unrestricted          | 2            | 2        | 1                                           |
| generalized           | 1            | 1        | 1                                           |

A generalized orbital has its alpha rows above its beta rows. The orbitals of any reference may be
complex, and the real and imaginary parts of a rotation are then separate parameters.

A cell has these sets and channels once for each of its k-points, which run fastest. Its energy is
the sum over them, that of the supercell, so that no curvature shrinks as the mesh grows.

Orbitals are sorted by falling occupation, so a channel occupies the first columns of its set.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cached_property
from typing import ClassVar, TypeVar

import numpy as np

from otr_gpu.device.arrays import (
    Array,
    HostArray,
    columns_of,
    fetch,
    namespace,
    padded,
    to_device,
    transposed,
)
from otr_gpu.device.complex import adjoint, conjugate, is_complex, phases, real
from otr_gpu.orbitals.rotations import ComplexRotations, Rotations

# How many electrons each irrep and k-point holds. No allowed rotation changes that.
Filling = tuple[bytes, ...]
_Item = TypeVar("_Item")


class Reference(Enum):
    RESTRICTED = "restricted"
    RESTRICTED_OPEN = "restricted open-shell"
    UNRESTRICTED = "unrestricted"
    GENERALIZED = "generalized"

    @property
    def channels(self) -> int:
        return 1 if self in (Reference.RESTRICTED, Reference.GENERALIZED) else 2

    @property
    def sets(self) -> int:
        return 2 if self is Reference.UNRESTRICTED else 1

    @property
    def weight(self) -> int:
        """The electrons in an occupied orbital of a channel."""
        return 2 if self is Reference.RESTRICTED else 1


@dataclass(frozen=True)
class Channel:
    """`occupied` is the diagonal of the occupation matrix `N`: `count` nonzeros, then zeros.

    The first `full` of them are ones. In a determinant all are.
    """

    index: int
    count: int
    occupied: Array
    full: int


@dataclass(frozen=True)
class OrbitalSet:
    """What stays fixed about one set of orbitals while they rotate."""

    occupations: HostArray
    irreps: HostArray
    channels: tuple[Channel, ...]
    rotations: Rotations

    @property
    def allowed(self) -> HostArray:
        """Which pairs of orbitals rotate into one another."""
        return _allowed(self.occupations, self.irreps)

    @cached_property
    def blocks(self) -> list[slice]:
        """Runs of equal occupation and irrep. Rotations within them change nothing."""
        edges = [0, *(np.flatnonzero(self._borders) + 1).tolist(), len(self.irreps)]
        return [slice(start, stop) for start, stop in itertools.pairwise(edges)]

    @property
    def _borders(self) -> HostArray:
        return (np.diff(self.occupations) != 0) | (np.diff(self.irreps) != 0)


@dataclass(frozen=True)
class PartlyFrozenSet(OrbitalSet):
    """The `frozen` orbitals mix with no other."""

    frozen: HostArray

    @classmethod
    def of(cls, part: OrbitalSet, frozen: HostArray, like: Array) -> "PartlyFrozenSet":
        own = cls(part.occupations, part.irreps, part.channels, part.rotations, frozen)
        rotations = type(part.rotations)(own.allowed, real(like), width=part.rotations.width)
        return replace(own, rotations=rotations)

    @property
    def allowed(self) -> HostArray:
        return super().allowed & ~(self.frozen[:, None] | self.frozen)

    @property
    def _borders(self) -> HostArray:
        return super()._borders | self.frozen[1:] | self.frozen[:-1]


@dataclass(frozen=True)
class Determinant:
    """One `(nao, nmo)` matrix of `coefficients` for each of the `sets`."""

    reference: Reference
    sets: tuple[OrbitalSet, ...]
    coefficients: tuple[Array, ...]
    is_fractional: ClassVar[bool] = False

    @classmethod
    def from_orbitals(
        cls,
        reference: Reference,
        coefficients: Sequence[Array],
        occupations: Sequence[HostArray],
        irreps: Sequence[HostArray],
    ) -> "Determinant":
        """Sort the orbitals of each set. Only orbitals of one irrep will mix."""
        sets, ordered = [], []
        for number, orbitals in enumerate(coefficients):
            order = np.lexsort((irreps[number], -occupations[number]))
            filled, labels = occupations[number][order], irreps[number][order]
            masks = [filled > 0, filled > 1][: 2 if reference is Reference.RESTRICTED_OPEN else 1]
            like = real(orbitals)
            channels = tuple(
                Channel(number + spin, count, to_device(masks[spin] * 1.0, like=like), count)
                for spin, count in enumerate(int(mask.sum()) for mask in masks)
            )
            kind = ComplexRotations if is_complex(orbitals) else Rotations
            rotations = kind(_allowed(filled, labels), like, width=channels[0].count)
            sets.append(OrbitalSet(filled, labels, channels, rotations))
            ordered.append(columns_of(orbitals, order))
        return cls(reference, tuple(sets), tuple(ordered))

    @property
    def weight(self) -> int:
        return self.reference.weight

    @property
    def k_points(self) -> int:
        """A molecule has one."""
        return len(self.sets) // self.reference.sets

    @property
    def channels(self) -> list[Channel]:
        return [channel for part in self.sets for channel in part.channels]

    def by_spin(self, items: Sequence[_Item]) -> list[Sequence[_Item]]:
        """Group an item of each set, or of each channel, with those of the other k-points."""
        return [
            items[start : start + self.k_points] for start in range(0, len(items), self.k_points)
        ]

    @property
    def filling(self) -> Filling:
        return tuple(np.append(part.irreps, part.occupations).tobytes() for part in self.sets)

    @property
    def has_irreps(self) -> bool:
        """Whether symmetry fixes the electrons of more than one group of orbitals."""
        return any(np.ptp(part.irreps) for part in self.sets)

    @property
    def has_other_fillings(self) -> bool:
        """Whether one may well be lower: with irreps, or with a band that is partly filled."""
        counts = self.by_spin([channel.count for channel in self.channels])
        return self.has_irreps or any(min(own) < max(own) for own in counts)

    @property
    def entropy(self) -> float:
        return 0.0

    @property
    def bath_energy(self) -> float:
        """What fractional occupations add to the energy that is minimized."""
        return 0.0

    @property
    def is_complex(self) -> bool:
        return is_complex(self.coefficients[0])

    @property
    def occupied(self) -> list[Array]:
        """The occupied orbitals of each channel."""
        return [
            orbitals[:, : channel.count]
            for orbital_set, orbitals in zip(self.sets, self.coefficients, strict=True)
            for channel in orbital_set.channels
        ]

    @property
    def density(self) -> Array:
        """The density matrix of one spin for each channel, `(channels, nao, nao)`."""
        xp = namespace(self.coefficients[0])
        return xp.stack([part @ adjoint(part) for part in self.occupied])

    def electrons_moved(self, other: "Determinant", overlap: Array) -> float:
        """The squared distance of the densities, which is one for a single excitation."""
        xp, change = namespace(overlap), (self.density - other.density) @ overlap
        return float(fetch(xp.abs(xp.sum(change * transposed(change))))[0]) / 2

    def factors_near(self, old: Sequence[Array], overlap: Array) -> tuple[list[Array], list[Array]]:
        """Return factors of the `old` densities and of these that are as close as can be."""
        pairs = [
            (before, aligned(new, overlap @ before))
            if before.shape == new.shape and not self.is_fractional
            else _matched(before, new, overlap)
            for before, new in zip(old, self.occupied, strict=True)
        ]
        return [pair[0] for pair in pairs], [pair[1] for pair in pairs]

    def rounded(self) -> "Determinant":
        """Return the nearest determinant with whole occupations."""
        return self

    def split(self, vectors: Array) -> list[Array]:
        """Cut `(k, n)` parameters into those of each set."""
        edges = [0, *itertools.accumulate(part.rotations.count for part in self.sets)]
        return [vectors[:, start:stop] for start, stop in itertools.pairwise(edges)]

    def refilled(
        self, occupations: Sequence[HostArray], irreps: Sequence[HostArray]
    ) -> "Determinant":
        """Return these orbitals with other occupations or irreps."""
        return self.from_orbitals(self.reference, self.coefficients, occupations, irreps)

    def rotated(self, unitaries: Sequence[Array]) -> "Determinant":
        """Return the determinant with each set's orbitals multiplied by its unitary."""
        pairs = zip(self.coefficients, unitaries, strict=True)
        return replace(self, coefficients=tuple(orbitals @ unitary for orbitals, unitary in pairs))


def aligned(orbitals: Array, duals: Array) -> Array:
    """Mix `orbitals` among themselves so that each is near its column of `duals`.

    For a small step QR does that as well as an SVD, which is slow on a GPU.
    """
    if not orbitals.shape[1]:
        return orbitals
    xp = namespace(orbitals)
    unitary, triangle = xp.linalg.qr(adjoint(orbitals) @ duals)
    return orbitals @ (unitary * conjugate(phases(xp.linalg.diagonal(triangle))))


def _matched(old: Array, new: Array, overlap: Array) -> tuple[Array, Array]:
    """Return factors of the same two densities that are as wide, and as close, as can be.

    If they differ in number or in norm, QR can align them only along the principal axes of their
    overlap. That is the polar decomposition, without the SVD that is slow on a GPU.
    """
    both = padded([old, new])
    old, new = both[0, ...], both[1, ...]
    if not old.shape[1]:
        return old, new
    duals = overlap @ old
    across = adjoint(new) @ duals
    axes = namespace(old).linalg.eigh(-(adjoint(across) @ across))[1]
    return old, aligned(new, duals @ axes) @ adjoint(axes)


def _allowed(occupations: HostArray, irreps: HostArray) -> HostArray:
    return (occupations[:, None] != occupations) & (irreps[:, None] == irreps)

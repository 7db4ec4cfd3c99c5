"""All that the surrogate asks of a host. Arrays are float64 and on the host's device.

On a CPU, several threads ask for AO values and three-centre integrals at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

from otr_gpu.device.arrays import Array, HostArray


@dataclass(frozen=True)
class Geometry:
    """The atoms, in bohr, and their shells: on which atom, from which AO, and how diffuse."""

    positions: HostArray
    charges: HostArray
    shell_atoms: HostArray
    shell_offsets: HostArray
    smallest_exponents: HostArray


@dataclass(frozen=True)
class Quadrature:
    """Points in space, their weights, and the atom that each belongs to."""

    points: HostArray
    weights: HostArray
    atoms: HostArray


@dataclass(frozen=True)
class AtomicFit:
    """The fitting functions that some atoms have in common, as radial times angular parts.

    `functions` has their indices for each of the `atoms`. `potentials` has a row for each shell,
    whose angular momenta are `momenta`. `harmonics[l]` turns the monomials of a unit vector, in the
    order xx, xy, xz, yy, ..., into the angular parts.
    """

    atoms: HostArray
    functions: HostArray
    momenta: HostArray
    potentials: HostArray
    harmonics: Sequence[HostArray]


@dataclass(frozen=True)
class Cavity:
    """A solvent's surface. `potentials` has a column for each fitting function, and `charges`
    are those that it induces."""

    potentials: Array
    charges: Array


class IntegralProvider(Protocol):
    @property
    def geometry(self) -> Geometry: ...

    @property
    def overlap(self) -> Array:
        """That of the spatial basis functions."""

    def quadrature(self) -> Quadrature:
        """Return a coarse grid."""

    def own_quadrature(self, for_vv10: bool = False) -> Quadrature:
        """Return a grid of the exact build, without its `atoms`."""

    def vv10_quadrature(self) -> Quadrature:
        """Return a very coarse grid: the term is small and smooth, and costs the square."""

    def cavity(self) -> Cavity:
        """Return a coarse surface of the job's solvent."""

    def ao_values(self, points: Array, gradients: bool, shells: HostArray | None = None) -> Array:
        """Return `(1 or 4, AOs, points)`, for the ascending `shells` or for all."""

    def functional(self, density: Array, order: int) -> Sequence[Array]:
        """Return the energy per electron, and the derivatives up to `order` of that per volume.

        `density` is `(1 or 2 spins, variables, points)`, and one spin stands for the total.
        """

    def fitting_metric(self, omega: float = 0.0) -> Array:
        """Return the fitting functions' repulsion, or its long-range part for a nonzero `omega`."""

    def fitting_potentials(self, radii: HostArray) -> list[AtomicFit]:
        """Tabulate the potentials of spherical fitting functions."""

    def three_centre(self, first: range, second: range) -> Array:
        """Return `(P|nm)` for two ranges of shells, with `m` in the first."""

    def free_atoms(self) -> Array:
        """Return the density matrix of the neutral, spherical free atoms."""

    def atomic_coulomb(self, density: Array) -> Array:
        """Return the Coulomb matrix of spherical atoms."""

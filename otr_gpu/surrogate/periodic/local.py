"""Coulomb and exchange-correlation on a uniform mesh: the terms that see the density alone.

A complex orbital is two real ones, its real and its imaginary part, in twice as many real
functions. Each k-point is then to the contractions what a block of a molecule's grid is, but
for the sum of the densities.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from otr_gpu.device.arrays import (
    Array,
    indices_to_device,
    namespace,
    padded,
    to_device,
    transposed,
    zeros,
)
from otr_gpu.device.complex import as_complex, is_complex, single
from otr_gpu.scf.fock import Response
from otr_gpu.surrogate.contractions import ByOrbitals, half_matrices
from otr_gpu.surrogate.exchange_correlation import GridDensity, GridTerm
from otr_gpu.surrogate.grid import Grid
from otr_gpu.surrogate.machines import Batches
from otr_gpu.surrogate.periodic.mesh import Mesh


@dataclass(frozen=True)
class MeshTerm(GridTerm):
    """The `grid` has the weights of the supercell. `coulomb` is the kernel of the plane waves."""

    mesh: Mesh
    coulomb: Array
    has_functional: bool

    @classmethod
    def of(cls, mesh: Mesh, variables: int, sizes: Batches) -> "MeshTerm":
        host, like, count = mesh.host, mesh.host.overlap, len(mesh.points)
        weights = zeros((count,), like) + mesh.weight * len(host.k_points)
        grid = Grid(host, to_device(mesh.points, like), weights, count, [], sizes)
        coulomb = to_device(host.coulomb_kernel(mesh.shape), like)
        return cls(grid, max(variables, 1), mesh, coulomb, bool(variables))

    def response(self, state: GridDensity, occupied: Sequence[Array]) -> Response:
        xp, spins = namespace(state.density), state.density.shape[0]
        kernel_for = self._kernel(state.density, occupied) if self.has_functional else None

        def apply(factors: Sequence[Array]) -> list[Array]:
            way, kept = self._contraction(factors, occupied)
            change = self._summed(way, kept)
            potential = kernel_for(factors)(slice(None), change) if kernel_for else 0 * change
            by_row = xp.reshape(change[:, 0, :], (-1, spins, change.shape[2]))
            field = self._hartree(xp.mean(by_row, axis=1) * 2) * single(self.grid.weights)
            potential[:, 0, :] += xp.reshape(field[:, None, :] + 0 * by_row, change[:, 0, :].shape)
            total = sum(
                way.applied(v, kept, potential[None, ..., s]) for s, v in self.mesh.values()
            )
            results = [xp.permute_dims(part, (2, 0, 1, 3)) for part in way.by_channel(total)]
            results = [_joined(part) if is_complex(occupied[0]) else part for part in results]
            count = kept.shape[0]
            return [
                results[number // count][:, number % count, :, : part.shape[1]]
                for number, part in enumerate(occupied)
            ]

        return apply

    def _potential(self, density: Array) -> tuple[Array, Array]:
        xp = namespace(density)
        energy, potential = super()._potential(density) if self.has_functional else (0, 0 * density)
        total = 2 * xp.mean(density[:, 0, :], axis=0)
        field = self._hartree(total)
        potential[:, 0, :] += field
        return energy + total * field / 2, potential

    def _hartree(self, density: Array) -> Array:
        xp, waves = namespace(density), self.mesh.transformed(as_complex(density))
        waves *= xp.astype(self.coulomb, density.dtype, copy=False)
        return xp.real(self.mesh.transformed(waves, inverse=True))

    def _change(self, factors: Sequence[Array], right: Sequence[Array]) -> Array:
        change = self._summed(*self._contraction(factors, right))
        return namespace(change).astype(change, self.grid.weights.dtype)

    def _matrices(self, weighted: Array, like: Array) -> Array:
        xp = namespace(weighted)
        half: Array = sum(
            half_matrices(v, weighted[None, ..., span]) for span, v in self.mesh.values()
        )
        size = like.shape[0] * (1 + is_complex(like))
        half = xp.permute_dims(xp.reshape(half, (half.shape[0], -1, size, size)), (1, 0, 2, 3))
        matrices = xp.reshape(half + transposed(half), (-1, size, size))
        return _joined(matrices) if is_complex(like) else matrices

    def _contraction(
        self, factors: Sequence[Array], right: Sequence[Array]
    ) -> tuple[ByOrbitals, Array]:
        """Return that of each spin's k-points one below the other, and the rows of each."""
        xp, count = namespace(right[0]), len(self.mesh.host.k_points)
        lefts, rights = [], []
        for start in range(0, len(right), count):
            width = max(1, *(part.shape[1] for part in right[start : start + count]))
            left, own = (
                _as_real(padded(x[start : start + count], width)) for x in (factors, right)
            )
            left = xp.permute_dims(left, (1, 0, 2, 3))
            lefts.append(xp.reshape(left, (left.shape[0], -1, left.shape[3])))
            rights.append(xp.reshape(own, (-1, own.shape[2])))
        kept = indices_to_device(np.arange(rights[0].shape[0]).reshape(count, -1), rights[0])
        return ByOrbitals(self.variables, lefts, rights), kept

    def _summed(self, way: ByOrbitals, kept: Array) -> Array:
        xp, parts = namespace(kept), []
        for _, values in self.mesh.values():
            change = way.change(values, kept)
            parts.append(xp.sum(xp.reshape(change, (*change.shape[:2], kept.shape[0], -1)), axis=2))
        return xp.concat(parts, axis=2)


def _as_real(orbitals: Array) -> Array:
    """Return the real and then the imaginary parts, in the real and imaginary functions."""
    if not is_complex(orbitals):
        return orbitals
    xp = namespace(orbitals)
    real, imaginary = xp.real(orbitals), xp.imag(orbitals)
    rows = xp.concat([real, imaginary], axis=-1), xp.concat([-imaginary, real], axis=-1)
    return xp.concat(rows, axis=-2)


def _joined(matrices: Array) -> Array:
    """Return complex matrix elements from those between real and imaginary parts."""
    rows, columns = (size // 2 for size in matrices.shape[-2:])
    upper, lower = matrices[..., :rows, :], matrices[..., rows:, :]
    real = upper[..., :columns] + lower[..., columns:]
    return as_complex(real) + 1j * as_complex(upper[..., columns:] - lower[..., :columns])

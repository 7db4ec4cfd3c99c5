"""A uniform mesh of the cell, and the Bloch functions of all k-points on it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, namespace, spans
from otr_gpu.device.complex import is_complex, single
from otr_gpu.surrogate.provider import IntegralProvider

# In steps of the mesh. On a nucleus a pseudo-density all but vanishes, and a kernel is singular.
_OFF_THE_NUCLEI = np.array([0.37, 0.5, 0.63])
_DENORMAL_GUARD = 1e-12


class CellProvider(IntegralProvider, Protocol):
    """What the surrogate asks of a cell. Its functions are the orthonormal ones of the search."""

    @property
    def lattice(self) -> HostArray:
        """The lattice vectors as rows, in bohr."""

    @property
    def k_points(self) -> HostArray: ...

    def bloch_values(self, points: HostArray, gradients: bool) -> Array:
        """Return `(1 or 4, k-points, functions, points)`, normalized on the supercell."""

    def pair_metric(self) -> Array:
        """Return, for each k-point, the matrix that says which orbitals matter."""

    def coulomb_kernel(self, shape: tuple[int, ...]) -> HostArray:
        """Return the repulsion of the plane waves of a mesh."""

    def exchange_kernel(self, shape: tuple[int, ...], transfer: HostArray) -> HostArray:
        """The same with a momentum `transfer`, times the functional's shares of exchange."""

    def madelung_shift(self) -> float:
        """Return by how much the correction for the kernel's divergence lowers a full orbital."""


@dataclass(frozen=True)
class Mesh:
    """`cached` has the values on the first `batches` of the points."""

    host: CellProvider
    shape: tuple[int, ...]
    points: HostArray
    gradients: bool
    batches: list[slice]
    cached: list[Array]

    @classmethod
    def of(
        cls,
        host: CellProvider,
        shape: tuple[int, ...],
        is_own: bool,
        gradients: bool,
        batch_points: int,
        cache_bytes: float,
    ) -> "Mesh":
        """The job's own mesh has to stay where it is."""
        steps = np.indices(shape).reshape(3, -1).T + _OFF_THE_NUCLEI * (not is_own)
        points = steps / shape @ host.lattice
        mesh = cls(host, shape, points, gradients, spans(len(points), batch_points), [])
        for span in mesh.batches:
            cache_bytes -= 4 * math.prod((values := mesh._evaluated(span)).shape)
            if cache_bytes < 0:
                break
            mesh.cached.append(values)
        return mesh

    @property
    def weight(self) -> float:
        """The volume of a point in one cell."""
        return abs(float(np.linalg.det(self.host.lattice))) / len(self.points)

    def values(self) -> Iterator[tuple[slice, Array]]:
        """Yield each batch with `(1 or 4, k-points, functions, points)` real numbers in float32.

        The imaginary parts of complex functions follow as so many more functions.
        """
        for number, span in enumerate(self.batches):
            yield span, self.cached[number] if number < len(self.cached) else self._evaluated(span)

    def transformed(self, values: Array, inverse: bool = False) -> Array:
        """Return the Fourier transform along the last axis, in the same precision."""
        xp, shape = namespace(values), values.shape
        transform = xp.fft.ifftn if inverse else xp.fft.fftn
        waves = transform(xp.reshape(values, (-1, *self.shape)), axes=(1, 2, 3))
        return xp.astype(xp.reshape(waves, shape), values.dtype, copy=False)

    def _evaluated(self, span: slice) -> Array:
        values = self.host.bloch_values(self.points[span], self.gradients)
        if is_complex(values):
            xp = namespace(values)
            values = xp.concat([xp.real(values), xp.imag(values)], axis=2)
        return single(values, _DENORMAL_GUARD)

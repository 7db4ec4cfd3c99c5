"""Rotations within a set of orbitals in which every pair may mix."""

import numpy as np

from otr_gpu.device.arrays import Array, identity, indices_to_device, namespace
from otr_gpu.orbitals.rotations import Rotations


class WholeSet(Rotations):
    """The parameters are the strict lower triangle of `K`, row by row, as in PySCF's localizers."""

    def __init__(self, size: int, like: Array) -> None:
        super().__init__(np.ones((size, size), dtype=bool), like)
        self._lower = indices_to_device(np.flatnonzero(np.tri(size, k=-1)), like)

    def pair_sums(self, matrix: Array) -> Array:
        """Return `M[p, q] + M[q, p]` for each parameter."""
        xp = namespace(matrix)
        return xp.take(xp.reshape(matrix + matrix.T, (-1,)), self._lower)

    def rotation(self, step: Array) -> Array:
        """Return Cayley's transform of the step's generator.

        It agrees with `exp(K)` to second order, so the derivatives are the same. For the long
        steps of a localization, its one inversion costs a third of the exponential.
        """
        unit = identity(self.size, like=step)
        generator = self.unpack(step[None, :])[0, :, :]
        return 2 * namespace(step).linalg.inv(unit - generator / 2) - unit

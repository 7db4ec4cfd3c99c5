"""The symmetry that relates the k-points of a cell: space-group operations and time reversal.

The search keeps a set of orbitals at every k-point, and confines its matrices and steps to those
that all operations leave as they are. Curvatures are then those of the cell without symmetry.
"""

from dataclasses import dataclass

from otr_gpu.device.arrays import Array, namespace
from otr_gpu.device.complex import adjoint, conjugate


@dataclass(frozen=True)
class Operations:
    """Each takes the matrix M of one of the `sources` to `R M R^H`, with R among the `unitaries`.

    Where it `reverses` time, the conjugate follows. Each row of `means` averages the operations
    that have one source.
    """

    sources: Array
    unitaries: Array
    reverses: Array
    means: Array

    def applied(self, matrices: Array) -> Array:
        chosen = namespace(matrices).take(matrices, self.sources, axis=1)
        return self._reversed(self.unitaries @ chosen @ adjoint(self.unitaries))

    def turned(self, orbitals: Array) -> Array:
        """Like `applied`, for the columns of orbitals."""
        chosen = namespace(orbitals).take(orbitals, self.sources, axis=1)
        return self._reversed(self.unitaries @ chosen)

    def undone(self, images: Array) -> Array:
        """Take each image back, and return the mean for each source."""
        xp, shape = namespace(images), images.shape
        back = adjoint(self.unitaries) @ self._reversed(images) @ self.unitaries
        means = self.means @ xp.reshape(back, (*shape[:2], -1))
        return xp.reshape(means, (shape[0], -1, *shape[2:]))

    def _reversed(self, matrices: Array) -> Array:
        return namespace(matrices).where(
            self.reverses[:, None, None], conjugate(matrices), matrices
        )


@dataclass(frozen=True)
class Symmetry:
    """`stars` reach each k-point from an irreducible one, and `little_groups` leave those in place.

    Stacks of matrices are in an orthonormal basis, with the k-points running fastest.
    """

    stars: Operations
    little_groups: Operations

    def averaged(self, matrices: Array) -> Array:
        """Return the symmetric part of matrices at all k-points."""
        xp, count = namespace(matrices), self.stars.sources.shape[0]
        irreducible = self.stars.undone(xp.reshape(matrices, (-1, count, *matrices.shape[-2:])))
        return xp.reshape(self.unfolded(irreducible), matrices.shape)

    def unfolded(self, irreducible: Array) -> Array:
        """Return symmetric matrices at all k-points, from `(spins, irreducible k-points, n, n)`."""
        xp, groups = namespace(irreducible), self.little_groups
        return self.stars.applied(groups.undone(xp.take(irreducible, groups.sources, axis=1)))

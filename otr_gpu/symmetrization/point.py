"""The summed squares of the forbidden elements of the operations, as a Point.

Under the rotation `exp(K)` an operation `R` becomes `R + [R, K] + [[R, K], K] / 2`. With `E` its
forbidden part, the cost is the sum over operations of `sum(E * E)`.
"""

from functools import cached_property

from otr_gpu.device.arrays import Array, fetch, identity, namespace, transposed
from otr_gpu.orbitals.whole_set import WholeSet


class SymmetrizationPoint:
    """`operations` is `(order, n, n)`, and `forbidden` is one where an element should vanish."""

    def __init__(
        self, operations: Array, forbidden: Array, rotations: WholeSet, rotation: Array
    ) -> None:
        self.operations, self.rotation = operations, rotation
        self._forbidden, self._rotations = forbidden, rotations
        errors = self._errors
        self.value = float(fetch(namespace(self.operations).sum(errors * errors))[0])

    @classmethod
    def start(cls, operations: Array, forbidden: Array) -> "SymmetrizationPoint":
        size = operations.shape[1]
        return cls(operations, forbidden, WholeSet(size, operations), identity(size, operations))

    @property
    def _errors(self) -> Array:
        return self._forbidden * self.operations

    @cached_property
    def gradient(self) -> Array:
        return 2 * self._rotations.pack(self._pulled_back(self.operations, self._errors))[0, :]

    @property
    def hessian_diagonal(self) -> Array:
        """At a solution the Hessian is this constant times a projector, less the identity's part.

        A constant also keeps each step off the many rotations that leave the cost unchanged, which
        would change the orbitals for nothing.
        """
        return namespace(self.operations).full_like(self.gradient, 8.0 * self.operations.shape[0])

    def hessian_product(self, vectors: Array) -> Array:
        operations, errors, products = self.operations, self._errors, []
        for row in range(vectors.shape[0]):
            generator = self._rotations.unpack(vectors[row : row + 1, :])
            change = operations @ generator - generator @ operations
            residue = 2 * self._forbidden * change + generator @ errors - errors @ generator
            matrix = self._pulled_back(operations, residue) + self._pulled_back(change, errors)
            products.append(self._rotations.pack(matrix))
        return namespace(self.operations).concat(products)

    def move(self, step: Array) -> "SymmetrizationPoint":
        rotation = self._rotations.rotation(step)
        operations = rotation.T @ self.operations @ rotation
        return SymmetrizationPoint(
            operations, self._forbidden, self._rotations, self.rotation @ rotation
        )

    def _pulled_back(self, matrices: Array, weights: Array) -> Array:
        """Return the derivative by `K` of `sum(weights * [matrices, K])`, as `(1, n, n)`."""
        turned = transposed(matrices)
        return namespace(self.operations).sum(
            turned @ weights - weights @ turned, axis=0, keepdims=True
        )

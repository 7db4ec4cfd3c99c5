"""The correction equation of Jacobi-Davidson, solved roughly by conjugate gradients."""

import numpy as np

from otr_gpu.device.arrays import Array, fetch, row_dots
from otr_gpu.solver.expansion import Expansion, require_finite


class Directions:
    """Up to `capacity` conjugate directions of one shifted Hessian, each of unit curvature.

    Conjugate gradients spend their first steps on the few softest modes. Those steps serve every
    later right-hand side too.
    """

    def __init__(self, capacity: int = 0) -> None:
        self._capacity = capacity
        self._pairs: list[tuple[Array, Array]] = []

    def add(self, direction: Array, product: Array) -> None:
        """The newest is always held, as the recurrence needs it."""
        self._pairs = [*self._pairs[: self._capacity], (direction, product)]

    def conjugated(self, vector: Array) -> Array:
        for direction, product in self._pairs:
            vector = vector - row_dots(vector, product) * direction
        return vector

    def solve(self, residual: Array) -> tuple[Array, Array]:
        """Return the best solution within these directions, and the residual that it leaves."""
        solution = residual * 0.0
        for direction, product in self._pairs:
            length = row_dots(residual, direction)
            solution, residual = solution + length * direction, residual - length * product
        return solution, residual


def solve_correction(
    model: Expansion,
    residual: Array,
    shift: float,
    excluded: Array,
    reduction: float = 0.1,
    max_iterations: int = 10,
    known: Directions | None = None,
) -> Array:
    """Solve `(H - shift) t = residual`, both `(1, n)`, orthogonally to the `excluded` rows.

    A direction of negative curvature ends the solve and is returned, for it is what the caller's
    subspace most lacks. The `known` directions, of the same equations, gain this solve's.
    """

    def deflate(vectors: Array) -> Array:
        return vectors - (vectors @ excluded.T) @ excluded

    def preconditioned(vector: Array) -> tuple[Array, float]:
        result = deflate(model.precondition(vector, np.array([shift])))
        return result, fetch(row_dots(vector, result))[0].item()

    residual, known = deflate(residual), known or Directions()
    direction, first = preconditioned(residual)
    solution, rest = known.solve(residual)
    direction, weight = (direction, first) if rest is residual else preconditioned(rest)
    for _ in range(max_iterations):
        if not weight > reduction**2 * first:
            break
        direction = known.conjugated(direction)
        product = deflate(model.product(direction) - shift * direction)
        (curvature,) = fetch(row_dots(direction, product))
        require_finite("hessian_product", curvature)
        if curvature.item() <= 0:
            return direction
        scale = curvature.item() ** -0.5
        direction, product = scale * direction, scale * product
        known.add(direction, product)
        length = row_dots(rest, direction)
        solution, rest = solution + length * direction, rest - length * product
        direction, weight = preconditioned(rest)
    return solution

"""The correction equation of Jacobi-Davidson, solved roughly by conjugate gradients."""

import numpy as np

from otr_gpu.device.arrays import Array, fetch, row_dots
from otr_gpu.solver.expansion import Expansion, require_finite


def solve_correction(
    model: Expansion,
    residual: Array,
    shift: float,
    excluded: Array,
    reduction: float = 0.1,
    max_iterations: int = 10,
) -> Array:
    """Solve `(H - shift) t = residual`, both `(1, n)`, orthogonally to the `excluded` rows.

    A direction of negative curvature ends the solve and is returned, for it is what the caller's
    subspace most lacks.
    """

    def deflate(vectors: Array) -> Array:
        return vectors - (vectors @ excluded.T) @ excluded

    def precondition(vectors: Array) -> Array:
        return deflate(model.precondition(vectors, np.array([shift])))

    residual = deflate(residual)
    solution = residual * 0.0
    direction = precondition(residual)
    first = weight = fetch(row_dots(residual, direction))[0].item()
    for _ in range(max_iterations):
        if not weight > reduction**2 * first:
            break
        product = deflate(model.product(direction) - shift * direction)
        (curvature,) = fetch(row_dots(direction, product))
        require_finite("hessian_product", curvature)
        if curvature.item() <= 0:
            return direction
        length = weight / curvature.item()
        solution = solution + length * direction
        residual = residual - length * product
        preconditioned = precondition(residual)
        previous, weight = weight, fetch(row_dots(residual, preconditioned))[0].item()
        direction = preconditioned + (weight / previous) * direction
    return solution

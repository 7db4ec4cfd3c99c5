"""The truncated conjugate gradients of Steihaug and Toint, which need no subspace."""

import math

import numpy as np

from otr_gpu.device.arrays import fetch
from otr_gpu.solver.expansion import Expansion, require_finite
from otr_gpu.solver.subproblem import Step, residual_tolerance


class TruncatedCG:
    """Follows the preconditioned path until it converges or meets the boundary."""

    def __init__(self, model: Expansion) -> None:
        self._model = model

    def solve(self, radius: float) -> Step:
        model = self._model
        tolerance = residual_tolerance(model)
        residual = model.gradient
        step = direction = residual * 0.0
        step_square = change = 0.0
        weight, convex = math.inf, True
        for _ in range(model.options.max_micro_iterations):
            preconditioned = model.precondition(residual[None, :], np.zeros(1))[0, :]
            square, new_weight = map(float, fetch(residual @ residual, residual @ preconditioned))
            if math.sqrt(square) <= tolerance:
                break
            if not new_weight > 0:
                raise ValueError("Point.precondition must be finite and positive definite")
            direction = (new_weight / weight) * direction - preconditioned
            weight = new_weight
            product = model.product(direction[None, :])[0, :]
            numbers = fetch(direction @ product, step @ direction, direction @ direction)
            require_finite("hessian_product", numbers[0])
            curvature, overlap, direction_square = map(float, numbers)
            room = math.sqrt(overlap**2 + direction_square * max(radius**2 - step_square, 0.0))
            to_boundary = (room - overlap) / direction_square
            convex = curvature > 0
            length = min(weight / curvature, to_boundary) if convex else to_boundary
            step = step + length * direction
            step_square += length * (2 * overlap + length * direction_square)
            change += length * (length * curvature / 2 - weight)
            if length == to_boundary:
                break
            residual = residual + length * product
        return Step(step, math.sqrt(step_square), change, convex)

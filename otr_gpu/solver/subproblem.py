"""What the subproblem solvers share: the step they return and when they stop."""

from dataclasses import dataclass
from typing import Protocol

from otr_gpu.device.arrays import Array
from otr_gpu.solver.expansion import Expansion


@dataclass(frozen=True)
class Step:
    """A proposed step, with the change of value that the quadratic model predicts for it."""

    vector: Array
    norm: float
    predicted_change: float
    convex: bool


class Subproblem(Protocol):
    """Minimizes the model of one Point within a radius, and never evaluates the objective."""

    def solve(self, radius: float) -> Step:
        """Return the step. After a rejection this is called again with a smaller radius."""


def residual_tolerance(model: Expansion, shift_times_step: float = 0.0) -> float:
    """Solve loosely far from the minimum and tightly near it, but no tighter than is needed.

    Beside a saddle point the gradient vanishes, and the level shift sets the scale instead.
    """
    options, norm = model.options, model.gradient_norm
    scale = max(norm, shift_times_step)
    reduction = min(options.global_reduction, max(scale, options.local_reduction))
    sufficient = min(0.3 * options.gradient_tol, options.global_reduction * norm)
    return max(reduction * scale, sufficient)

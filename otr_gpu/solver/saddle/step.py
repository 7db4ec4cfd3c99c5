"""The trust-region step towards a saddle point, in Davidson's subspace.

It minimizes the image of the quadratic model, in which the uphill modes are mirrored (Helgaker,
Chem. Phys. Lett. 182, 503, 1991). If those are the modes of negative curvature, that is Newton's
step within the radius.
"""

from dataclasses import dataclass

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, at_least, row_dots
from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.reduced import eigenpairs, lift_for_radius
from otr_gpu.solver.subproblem import residual_tolerance
from otr_gpu.solver.subspace import Subspace

# The diagonal passes through zero somewhere, and is no better than this there.
_SMALLEST_DIAGONAL = 0.1


@dataclass(frozen=True)
class SaddleStep:
    """Rises and falls may cancel in `predicted_change`. `travel` is the sum of their sizes."""

    vector: Array
    norm: float
    predicted_change: float
    travel: float


def by_size_of_diagonal(model: Expansion, vectors: Array, lift: float = 0.0) -> Array:
    """A positive preconditioner for an indefinite Hessian."""
    sizes = at_least(model.xp.abs(model.diagonal), _SMALLEST_DIAGONAL) + lift
    return model.project(vectors / sizes)


class ImageDavidson:
    """The uphill modes are those of a curvature below `border`, or else the lowest `order`.

    In that case the subspace comes with those modes and the next. No curvature counts as smaller
    than `damping`.
    """

    def __init__(
        self, subspace: Subspace, damping: float, order: int | None = None, border: float = 0.0
    ) -> None:
        self._subspace, self._damping, self._order, self._border = subspace, damping, order, border
        self.curvatures: HostArray = np.zeros(0)  # those that the last step met
        subspace.extend(self._corrections(subspace.model.gradient[None, :], 0.0))

    def solve(self, radius: float) -> SaddleStep:
        subspace, model = self._subspace, self._subspace.model
        if not subspace.size:
            return SaddleStep(model.gradient * 0.0, 0.0, 0.0, 0.0)
        for remaining in range(model.options.max_micro_iterations, -1, -1):
            values, vectors = eigenpairs(subspace.hessian)
            slopes, sizes = vectors @ subspace.gradient, np.maximum(abs(values), self._damping)
            is_long = np.linalg.norm(slopes / sizes) > radius
            lift = lift_for_radius(slopes, sizes, radius, 0.0) if is_long else 0.0
            uphill = np.sum(values < self._border) if self._order is None else self._order
            is_uphill = np.arange(len(values)) < uphill
            lengths = np.where(is_uphill, slopes, -slopes) / (sizes + lift)
            step = (lengths @ vectors)[None, :]
            vector = subspace.combine(step)[0, :]
            if not (remaining and self._improve(step, lift, values, vectors)):
                break
        self.curvatures, changes = values, slopes * lengths + values * lengths**2 / 2
        norm, travel = float(np.linalg.norm(lengths)), float(abs(changes).sum())
        return SaddleStep(vector, norm, float(changes.sum()), travel)

    def _improve(self, step: HostArray, lift: float, values: HostArray, vectors: HostArray) -> bool:
        """Add one vector. Return False if the step is converged or nothing new is left."""
        subspace = self._subspace
        residual = subspace.residuals(step, np.zeros(1), with_gradient=True)
        residual = residual - subspace.combine(subspace.gradient + step @ subspace.hessian)
        new = subspace.measure(self._corrections(residual, lift), row_dots(residual, residual))
        if new.residual_norms[0] <= residual_tolerance(subspace.model):
            return False
        if subspace.lacks_room(1):
            ranking = np.argsort(abs(values) if self._order is None else values)
            subspace.collapse(np.vstack([step, vectors[ranking[: subspace.capacity // 2]]]))
            return True
        return bool(subspace.append(new) or subspace.extend(residual))

    def _corrections(self, residual: Array, lift: float) -> Array:
        model = self._subspace.model
        vectors = by_size_of_diagonal(model, residual, lift)
        return model.project(model.xp.where(model.diagonal < 0, -vectors, vectors))

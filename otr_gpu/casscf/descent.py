"""The step rule of CASSCF: a trust region that is narrow along the heavily weighted rotations."""

from dataclasses import replace
from typing import cast

from otr_gpu.casscf.point import CasPoint
from otr_gpu.device.arrays import HostArray
from otr_gpu.solver.descent import Descent
from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.subproblem import Step, Subproblem


class WeightedDescent(Descent):
    """Only the steps feel the weights. The gradient's norm and the eigenvalues do not."""

    corrects_exact_steps = True

    def _new_subproblem(self, model: Expansion) -> Subproblem:
        point = _WeightedPoint(cast(CasPoint, model.point))
        weighted = super()._new_subproblem(Expansion(point, model.options, model.work))
        return _Unweighted(weighted, point)


class _WeightedPoint:
    """The parameters are those of `point`, times their weights.

    An x and a y rotation that have to stay alike can differ in weight, hence the projections.
    """

    def __init__(self, point: CasPoint) -> None:
        self._point, self._weights, self.project = point, point.step_weights, point.project
        self.value, self.gradient = point.value, self._weighted(point.gradient[None])[0]
        self.hessian_diagonal = point.hessian_diagonal / self._weights**2

    def hessian_product(self, vectors: HostArray) -> HostArray:
        return self._weighted(self._point.hessian_product(self.unweighted(vectors)))

    def move(self, step: HostArray) -> CasPoint:
        return self._point.move(self.unweighted(step[None])[0])

    def unweighted(self, steps: HostArray) -> HostArray:
        return self._point.project_angles(steps / self._weights)

    def _weighted(self, derivatives: HostArray) -> HostArray:
        return self._point.project_angles(derivatives) / self._weights


class _Unweighted:
    def __init__(self, weighted: Subproblem, point: _WeightedPoint) -> None:
        self._weighted, self._point = weighted, point

    def solve(self, radius: float) -> Step:
        step = self._weighted.solve(radius)
        return replace(step, vector=self._point.unweighted(step.vector[None])[0])

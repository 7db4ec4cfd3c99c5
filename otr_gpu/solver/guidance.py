"""The one rule for when a surrogate's Hessian may decide, and how it guides where it may not.

Alone it may only call a point stable, and only if it lacks no term and all its eigenvalues lie far
above an error measured in this run. Otherwise it proposes modes, and exact products decide.
"""

import math
from dataclasses import dataclass

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, at_least, fetch, row_dots
from otr_gpu.solver.eigensolver import Goal, Modes
from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.jacobi_davidson import Directions, solve_correction
from otr_gpu.solver.protocols import HasRoughProducts, HasSurrogate, Measuring, SurrogatePoint
from otr_gpu.solver.run import Run
from otr_gpu.solver.subspace import Candidates, Subspace

# A surrogate that has not led to a decision after so many exact steps is of no help.
_MAX_GUIDED_STEPS = 12
# About the surrogate's relative error: solving its equations further saves no exact product.
_GUIDE_REDUCTION, _ROUGH_REDUCTION = 5e-3, 5e-2
_CORRECTION_REDUCTION = 0.1
_MAX_GUIDE_PRODUCTS = 30
_KEPT_DIRECTIONS = 24  # only where exact products are so cheap that the guide counts beside them


def surrogate_of(model: Expansion) -> SurrogatePoint | None:
    """Return the Point's surrogate, if it has one and the options allow it."""
    point = model.point
    if model.options.surrogate and model.size and isinstance(point, HasSurrogate):
        return point.surrogate() if callable(point.surrogate) else None
    return None


@dataclass(frozen=True)
class Trust:
    """A surrogate's eigenvalues may be wrong by `error_margin`, and prove nothing below `floor`."""

    cheap: Expansion
    error_margin: float
    floor: float
    is_measured: bool

    def is_clear(self, modes: Modes) -> bool:
        return min(modes.bound, modes.lowest) >= self.floor

    def decides(self, modes: Modes, exact: Subspace | None = None) -> bool:
        """Whether its `modes` prove stability. One `exact` product can measure the error."""
        if not self.is_clear(modes) or exact is None:
            return self.is_clear(modes) and self.is_measured
        error = self.cheap.options.surrogate_margin * self._error_along(exact)
        return min(modes.bound, modes.lowest) >= error

    def _error_along(self, subspace: Subspace) -> float:
        """Bound the error of curvature along the one vector of an exact subspace.

        All of the product's error counts, and not only its part along the vector, but the less the
        stiffer the parameter is that it falls on.
        """
        model, cheap, xp, vector = subspace.model, self.cheap, self.cheap.xp, subspace.basis
        wrong = subspace.sigma - cheap.product(xp.astype(vector, cheap.gradient.dtype))
        scales = at_least(model.diagonal, model.options.preconditioner_floor)
        return math.sqrt(math.prod(fetch(xp.sum(wrong**2 / scales), xp.sum(vector**2 * scales))))


def trust_in(run: Run, model: Expansion) -> Trust | None:
    """Return None if the Point has no surrogate."""
    if (surrogate := surrogate_of(model)) is None:
        return None
    is_measured, least = False, 0.0
    if isinstance(surrogate, Measuring):
        is_measured, least = surrogate.is_measured, surrogate.least_margin
    margin = model.options.surrogate_margin * surrogate.hessian_error
    floor = max(margin, least) if surrogate.complete else math.inf
    cheap = Expansion(surrogate, model.options, run.work["surrogate"])
    return Trust(cheap, margin, floor, is_measured)


class Guided(Goal):
    """A Goal of the exact Hessian, with the surrogate's inverse as the preconditioner.

    That leaves out the lowest `count` of the surrogate's `modes`, which the exact subspace holds.
    """

    def __init__(self, goal: Goal, trust: Trust, modes: Modes, count: int) -> None:
        super().__init__(goal.model)
        self._goal, self._trust, self.max_iterations = goal, trust, _MAX_GUIDED_STEPS
        self._cheap, self._reduction, point = trust.cheap, _GUIDE_REDUCTION, trust.cheap.point
        self._kept, self._shift, self._known = 0, math.nan, Directions()
        if isinstance(point, HasRoughProducts) and (rough := point.rough()) is not None:
            self._cheap, self._reduction = trust.cheap.at(rough), _ROUGH_REDUCTION
            self._kept = _KEPT_DIRECTIONS
        self._values, self._excluded = modes.values[:count], modes.vectors[:count, :]
        self._next = float(modes.values[min(count, len(modes.values) - 1)])

    def is_contradicted_by(self, exact_values: HostArray) -> bool:
        errors = np.abs(exact_values - self._values[: len(exact_values)])
        return bool(errors.max() > max(self._trust.error_margin, self._next / 2))

    def tolerances(self, values: HostArray) -> HostArray:
        return self._goal.tolerances(values)

    def threshold(self, values: HostArray) -> float | None:
        return self._goal.threshold(values)

    def corrections(self, subspace: Subspace, values: HostArray, vectors: HostArray) -> Candidates:
        """A value's error is what its correction would lower it by: far less than the residual."""
        xp, residuals = self.model.xp, subspace.residuals(vectors, values, with_gradient=False)
        new = xp.concat(
            [
                self.precondition(value, residuals[root : root + 1, :], _CORRECTION_REDUCTION)
                for root, value in enumerate(values.tolist())
            ]
        )
        return subspace.measure(self.model.project(new), row_dots(residuals, new) ** 2)

    def precondition(self, threshold: float, residual: Array, reduction: float = 0.0) -> Array:
        cheap, xp = self._cheap, self.model.xp
        shift = min(threshold, self._next - self._trust.error_margin / 2)
        if shift != self._shift or not self._kept:
            self._shift, self._known = shift, Directions(self._kept)
        solution = solve_correction(
            cheap,
            xp.astype(residual, cheap.gradient.dtype),
            shift,
            self._excluded,
            max(reduction, self._reduction),
            _MAX_GUIDE_PRODUCTS,
            self._known,
        )
        return xp.astype(solution, residual.dtype)

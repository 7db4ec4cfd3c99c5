"""Steps that search on a cheap surrogate and spend one exact evaluation on the outcome."""

import math
from dataclasses import replace
from typing import cast

from otr_gpu.solver.descent import Descent, Trial
from otr_gpu.solver.options import Options
from otr_gpu.solver.protocols import Point, SurrogatePoint
from otr_gpu.solver.run import Run
from otr_gpu.solver.stability import surrogate_of

# A good surrogate cuts the exact gradient about a thousandfold per exact evaluation, so
# converging it much further than that is wasted.
_USEFUL_REDUCTION = 2e-4
_MAX_POOR_STEPS = 6  # after these, exact Hessian products take over
_TOO_STIFF_RATIO = 1.5  # the surrogate's step went less than half of the way


class TwoLevelDescent(Descent):
    """The exact level. Without a surrogate, or once it has failed, this is a plain Descent."""

    def __init__(self, run: Run, point: Point) -> None:
        super().__init__(run, point, "exact", run.options)
        self._surrogate_reach = math.inf
        self._poor_steps = 0

    def attempt(self) -> Trial:
        surrogate = surrogate_of(self.model) if self._poor_steps < _MAX_POOR_STEPS else None
        if surrogate is None:
            return super().attempt()
        options, norm = self.options, self.model.gradient_norm
        tolerance = max(_USEFUL_REDUCTION * norm, min(0.3 * options.gradient_tol, 0.1 * norm))
        inner = Descent(
            self.run,
            surrogate,
            "surrogate",
            replace(
                _surrogate_options(options, tolerance),
                stability=False,
                # The correction is linear, so it can tilt a zero mode by the surrogate's error.
                flat_curvature=max(options.flat_curvature, surrogate.hessian_error),
            ),
        )
        inner.reach, inner.explore = self._surrogate_reach, False
        inner.minimize(options.max_surrogate_iterations)
        if not inner.travelled:
            self._poor_steps = _MAX_POOR_STEPS
            return super().attempt()
        point = cast(SurrogatePoint, inner.model.point).exact()
        value = self.run.evaluate(point, "exact")
        ratio = self.ratio(value, inner.model.value - self.model.value)
        self._poor_steps += not options.shrink_below <= ratio <= _TOO_STIFF_RATIO
        if ratio < options.shrink_below:
            self._surrogate_reach = options.shrink_factor**2 * inner.travelled
        elif ratio > options.grow_above:
            self._surrogate_reach *= options.grow_factor**2
        return Trial(point, value, inner.travelled, ratio)


def descend_on_surrogate(run: Run, start: SurrogatePoint, gradient_tol: float) -> Point:
    """Minimize a surrogate that no exact evaluation has corrected yet; return the exact Point."""
    descent = Descent(run, start, "surrogate", _surrogate_options(run.options, gradient_tol))
    descent.margin = run.options.surrogate_margin * start.hessian_error
    descent.announce()
    descent.minimize(run.options.max_surrogate_iterations)
    return cast(SurrogatePoint, descent.model.point).exact()


def _surrogate_options(options: Options, gradient_tol: float) -> Options:
    return replace(options, gradient_tol=gradient_tol, convergence_test=None, surrogate=False)

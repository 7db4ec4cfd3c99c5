"""Steps that search on a cheap surrogate and spend one exact evaluation on the outcome."""

import math
from dataclasses import replace
from typing import cast

from otr_gpu.solver.descent import Descent, Trial
from otr_gpu.solver.guidance import surrogate_of
from otr_gpu.solver.options import Options
from otr_gpu.solver.protocols import Refinable, SurrogatePoint

# A good surrogate cuts the exact gradient about a thousandfold per exact evaluation, so
# converging it much further than that is wasted.
_USEFUL_REDUCTION = 2e-4
_COARSE_VALLEY_STEPS = 3  # a coarse surrogate may have another valley than the objective


class TwoLevel(Descent):
    """The exact level. Without a surrogate, or once that has failed, it takes plain steps.

    The step rule is that of the next class in line: Descent's, or a SaddleSearch's. A surrogate
    that predicts badly or meets a valley gives way to a finer one, if it has one.
    """

    _surrogate_path_limit = math.inf
    _poor_steps = 0
    _is_refined = False

    def attempt(self) -> Trial:
        start = surrogate_of(self.model) if self._poor_steps < self.max_poor_steps else None
        if start is None:
            return super().attempt()
        search = self._search_from(start)
        if not self.has_gained_by(search):
            self._poor_steps = self.max_poor_steps
            return super().attempt()
        point = cast(SurrogatePoint, search.model.point).exact()
        value, options = self.run.evaluate(point, "exact"), self.options
        ratio, faults = self.rate(search, point, value)
        self._poor_steps += faults
        if (faults or search.valley_steps) and not self._is_refined and _can_refine(start):
            self._is_refined = True
        elif ratio < options.shrink_below:
            self._surrogate_path_limit = options.shrink_factor**2 * search.travelled
        elif ratio > options.grow_above:
            self._surrogate_path_limit *= options.grow_factor**2
        return Trial(point, value, search.travelled, ratio)

    def _search_from(self, start: SurrogatePoint) -> Descent:
        if self._is_refined and _can_refine(start):
            start = cast(Refinable, start).refined()
        options, norm = self.options, self.model.gradient_norm
        tolerance = max(_USEFUL_REDUCTION * norm, min(0.3 * options.gradient_tol, 0.1 * norm))
        search = self.on_surrogate(start, surrogate_options(options, tolerance))
        search.path_limit = self._surrogate_path_limit
        if _can_refine(start):
            search.max_valley_steps = min(search.max_valley_steps, _COARSE_VALLEY_STEPS)
        search.minimize(options.max_surrogate_iterations)
        self.met_negative_curvature |= search.met_negative_curvature
        return search


def surrogate_options(options: Options, gradient_tol: float, stability: bool = False) -> Options:
    """The options of a search that stays on the surrogate."""
    return replace(
        options,
        gradient_tol=gradient_tol,
        convergence_test=None,
        surrogate=False,
        stability=stability and options.stability,
    )


def _can_refine(point: SurrogatePoint) -> bool:
    return isinstance(point, Refinable) and point.is_coarse

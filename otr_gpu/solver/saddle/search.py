"""The step rule for a saddle point, which takes the place of a descent's in the outer loop."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from otr_gpu.device.arrays import Array, HostArray
from otr_gpu.solver.davidson import MAX_DAMPING
from otr_gpu.solver.descent import Descent, Trial
from otr_gpu.solver.eigensolver import find_modes
from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.options import Options
from otr_gpu.solver.protocols import Point, SurrogatePoint, Transporting
from otr_gpu.solver.results import Level
from otr_gpu.solver.run import Run
from otr_gpu.solver.saddle.order import IndefiniteGoal
from otr_gpu.solver.saddle.step import ImageDavidson
from otr_gpu.solver.subspace import Subspace
from otr_gpu.solver.two_level import TwoLevel

_SHORTEST_AT_BORDER = 0.1
_FLAT = 1.2  # a step is flat if it is nearly as long as the damping allows
_MODE_RESIDUAL = 0.2  # of the gap between the last uphill and the first downhill mode
_LEAST_MODE_RESIDUAL = 3e-3
# After so many idle steps at so small a gradient, curvatures of this size are those of a valley.
_IDLE_STEPS, _VALLEY_GRADIENT, _VALLEY_CURVATURE = 2, 1e-2, 0.02
_VALLEY_RADIUS = 5e-3  # a model that holds for less does not describe a valley

Region = Callable[[Point], bool]


class SaddleSearch(Descent):
    """Goes uphill where the curvature is negative, and downhill elsewhere.

    It stays within `region`, and ends with the status STATIONARY or with a failure. A point of
    inflection on the way stalls it. A valley is full of those, as where an open shell turns over a
    grid, but any stationary point on its floor will do: there the exact level takes all
    soft modes one way.
    """

    max_poor_steps = 3

    def __init__(self, run: Run, point: Point, level: Level, options: Options, region: Region):
        super().__init__(run, point, level, replace(options, stability=False))
        self.region, self.radius = region, options.radius / 2
        self.at_border = False
        self._damping = 0.0  # a step takes no curvature to be smaller
        self._uphill_below = 0.0  # a curvature, which is not zero only in a valley
        self._furthest = -np.inf  # along that valley, as a value with the sign of the way
        self._image: tuple[Point, ImageDavidson] | None = None

    def attempt(self) -> Trial:
        """No value is better than another here, so a step is judged by the model's error alone."""
        options, model = self.options, self.model
        if self._image is None or self._image[0] is not model.point:
            self._uphill_below = self._uphill_below or self._way_along_a_valley()
            damping = max(min(model.gradient_norm, MAX_DAMPING), self._damping)
            self._image = model.point, self._new_image(damping)
        step = self._image[1].solve(self.radius)
        point, value = self._evaluate(step.vector)
        error = abs(value - model.value - step.predicted_change)
        ratio = 1 - max(error - model.noise, 0.0) / (step.travel + model.noise)
        if not self.region(point):
            ratio, self.at_border = -1.0, step.norm <= _SHORTEST_AT_BORDER
            self.radius = 0.0 if self.at_border else options.shrink_factor * step.norm
        elif ratio < 2 * options.shrink_below:
            self.radius = options.shrink_factor * step.norm
        elif ratio > options.grow_above and step.norm > 0.99 * self.radius:
            self.radius = min(self.radius * options.grow_factor, options.radius)
        return Trial(point, value, step.norm, ratio)

    def on_surrogate(self, start: SurrogatePoint, options: Options) -> "SaddleSearch":
        return surrogate_search(self.run, start, options, self.region)

    def has_gained_by(self, search: Descent) -> bool:
        return search.model.gradient_norm < self.model.gradient_norm

    def rate(self, search: Descent, point: Point, value: float) -> tuple[float, int]:
        is_poor = self.model.at(point).gradient_norm > self.model.gradient_norm / 2
        return 1.0, is_poor * (self.max_poor_steps if search.valley_steps else 1)

    def _new_image(self, damping: float) -> ImageDavidson:
        return ImageDavidson(self.run.subspace(self.model), damping, border=self._uphill_below)

    def _way_along_a_valley(self) -> float:
        """The stiffest soft mode keeps its way: its other extremum can be another state."""
        is_idle = self._idle_steps >= _IDLE_STEPS and self.model.gradient_norm < _VALLEY_GRADIENT
        if self.level != "exact" or self._image is None or not is_idle:
            return 0.0
        curvatures = self._image[1].curvatures
        stiffest = max(curvatures[abs(curvatures) < _VALLEY_CURVATURE], key=abs, default=0.0)
        return -_VALLEY_CURVATURE * float(np.sign(stiffest))

    def _is_progress(self, change: float) -> bool:
        """Only a new extreme counts: on a rough surface, short steps go to and fro without end."""
        if not self._uphill_below or self.radius < _VALLEY_RADIUS:
            return False
        reached, furthest = self.model.value * np.sign(self._uphill_below), self._furthest
        self._furthest = max(reached, furthest)
        return bool(reached > furthest + self.model.noise)


def surrogate_search(
    run: Run, start: SurrogatePoint, options: Options, region: Region
) -> SaddleSearch:
    """Return a search that ends in a valley, along which a surrogate would only creep."""
    search = SaddleSearch(run, start, "surrogate", options, region)
    search._damping, search.valley_curvature = start.hessian_error, _FLAT * start.hessian_error
    search.max_valley_steps = 1
    return search


class FixedOrderSearch(SaddleSearch):
    """Goes uphill along all but the last of the lowest `modes`, whatever their curvature.

    That carries it over a point of inflection, at the price of following those modes.
    """

    patience = 20

    def __init__(
        self, run: Run, point: Point, level: Level, options: Options, region: Region, modes: Array
    ) -> None:
        super().__init__(run, point, level, options, region)
        self._modes, self._source = modes, point

    def _new_image(self, damping: float) -> ImageDavidson:
        model, modes, order = self.model, self._modes, self._modes.shape[0] - 1
        if isinstance(model.point, Transporting) and model.point is not self._source:
            modes = model.point.transport(modes, self._source)
        subspace = Subspace(model, 2 * order + 2 * self.options.subspace_size)
        self._modes = find_modes(subspace, _Border(model, order), 0, modes).vectors[: order + 1, :]
        self._source = model.point
        return ImageDavidson(subspace, damping, order)

    def _way_along_a_valley(self) -> float:
        return 0.0


class _Border(IndefiniteGoal):
    """The last of `order` uphill modes and the first downhill one, far enough to part them."""

    def __init__(self, model: Expansion, order: int) -> None:
        super().__init__(model)
        self._order, self.max_iterations = order, 3 * model.options.subspace_size // 4

    def tolerances(self, values: HostArray) -> HostArray:
        values, border = values[: self._order + 1], slice(max(self._order - 1, 0), None)
        allowed = np.full(len(values), np.inf)
        allowed[border] = max(_MODE_RESIDUAL * np.ptp(values[border]), _LEAST_MODE_RESIDUAL)
        return allowed


class TwoLevelSaddleSearch(TwoLevel, SaddleSearch):
    """The two-level loop, with the step rule for saddle points."""

"""The outer loop: propose a step, try it, compare with the model, resize, accept."""

import math
from dataclasses import dataclass, replace

from otr_gpu.device.arrays import Array, fetch
from otr_gpu.solver.davidson import Davidson
from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.line_search import search_line
from otr_gpu.solver.options import Options
from otr_gpu.solver.protocols import Point, SurrogatePoint
from otr_gpu.solver.results import Level, Status, StepKind, Verdict
from otr_gpu.solver.run import Run
from otr_gpu.solver.stability import KnownModes, judge, lowest_modes, verdict_of
from otr_gpu.solver.subproblem import Step, Subproblem
from otr_gpu.solver.truncated_cg import TruncatedCG

_MAX_IDLE_STEPS = 6  # in a row, that lower neither the value nor the gradient
_MAX_FAILED_ESCAPES = 3
_ESCAPE_LENGTH = 0.4
_ESCAPE_SHRINK = 0.3
_ESCAPE_TRIALS = 5
# A step with less curvature runs along a valley, such as the turning of an open shell. Corrections
# take no curvature to be smaller than their damping, and so go across it.
_VALLEY_CURVATURE, _CORRECTION_DAMPING, _VALLEY_CORRECTIONS = 5e-3, 0.03, 3
# A surrogate's correction tilts a valley. Its own slope is lost below this share of the error.
_LEAST_SLOPE = 0.01
_TOO_STIFF_RATIO = 1.5  # the surrogate's step went less than half of the way


@dataclass(frozen=True)
class Trial:
    """An evaluated step. `ratio` is the actual over the predicted change of the model's step."""

    point: Point
    value: float
    step_norm: float
    ratio: float


class Descent:
    """Trust-region minimization on one level, from a Point that the caller has counted.

    The `known` modes start its first stability check. After one, `modes` has those of the
    surrogate level, if they showed no instability.
    """

    patience = _MAX_IDLE_STEPS
    max_poor_steps = 6  # of a surrogate; after these, exact Hessian products take over
    corrects_exact_steps = False  # in a valley, for up to three more evaluations each

    def __init__(
        self,
        run: Run,
        point: Point,
        level: Level,
        options: Options,
        known: KnownModes | None = None,
    ) -> None:
        self.run, self.level, self.options = run, level, options
        self.model = Expansion(point, options, run.work[level])
        self.verdict: Verdict | None = None
        self.modes: Array | None = None
        self.radius = options.radius
        self.steps = 0  # rejected ones included
        self.travelled, self.path_limit = 0.0, math.inf
        self.margin = 0.0  # negative curvature weaker than this is not followed
        # Steps along a smaller curvature are counted, and so many of them end the descent.
        self.valley_curvature, self.valley_steps, self.max_valley_steps = 0.0, 0, math.inf
        self.explore = True
        # The modes of a check nearby. The diagonal overrates all but the last, so steps need them.
        self.soft_modes: KnownModes | None = None
        self.met_negative_curvature = False
        self._known = known
        self._idle_steps = 0
        self._smallest_gradient = self.model.gradient_norm
        self._subproblem: Subproblem | None = None
        self._converged = self.model.gradient_norm <= options.gradient_tol

    def announce(self) -> None:
        """Record the starting point, which a caller's convergence test then sees."""
        self._record_accepted("start", None, 0.0)

    def minimize(self, max_steps: int) -> Status:
        """Step until a minimum is verified or something else ends the descent."""
        failed_escapes = 0
        while not self.run.stopped:
            if self._converged:
                status = self._classify()
                if status is not Status.SADDLE_POINT or failed_escapes == _MAX_FAILED_ESCAPES:
                    return status
            if (
                self.steps >= max_steps
                or self.valley_steps >= self.max_valley_steps
                or self.travelled >= 0.99 * self.path_limit
            ):
                return Status.MAX_ITERATIONS
            if self._converged:
                failed_escapes = 0 if self.escape(max_steps, failed_escapes) else failed_escapes + 1
                # A gradient that is not quite zero can fake negative curvature along a zero
                # mode. An ordinary step, before the next check, removes it.
                self._converged = self.model.gradient_norm == 0
            elif self.radius < self.options.min_radius or self._idle_steps >= self.patience:
                return Status.SADDLE_POINT if failed_escapes else Status.STALLED
            else:
                self._conclude("step", self.attempt())
        return Status.STOPPED

    def attempt(self) -> Trial:
        """Try the step that minimizes the quadratic model, and resize the radius."""
        options, model = self.options, self.model
        if self._subproblem is None:
            self._subproblem = self._new_subproblem(model)
        step = self._subproblem.solve(min(self.radius, self.path_limit - self.travelled))
        # Once the model is convex, the stability check takes over the search for lower modes.
        self.explore = not step.convex or (self.explore and not self.run.options.stability)
        self.met_negative_curvature |= not step.convex
        point, value = self._evaluate(step.vector)
        is_flat = model.noise < -step.predicted_change < _VALLEY_CURVATURE * step.norm**2
        if is_flat and (self.level == "surrogate" or self.corrects_exact_steps):
            point, value = self._back_to_the_floor(point, value, step)
        ratio = self.ratio(value, step.predicted_change)
        if ratio < options.shrink_below:
            self.radius = options.shrink_factor * step.norm
        elif ratio > options.grow_above and step.norm > 0.99 * self.radius:
            self.radius *= options.grow_factor
        trial = Trial(point, value, step.norm, ratio)
        return self._search(trial, step.vector) if -step.predicted_change > model.noise else trial

    def escape(self, max_steps: int, failures: int) -> bool:
        """Leave a saddle point along the verdict's direction, backtracking until it pays."""
        assert self.verdict is not None
        model, self.met_negative_curvature = self.model, True
        direction: Array = self.verdict.direction
        slope = float(fetch(model.gradient @ direction)[0])
        # A slope of the order of the tolerance is noise, and must not pick the side.
        sign = -1.0 if slope > 10 * self.options.gradient_tol else 1.0
        length = _ESCAPE_LENGTH * _ESCAPE_SHRINK ** (failures * _ESCAPE_TRIALS // 2)
        length = min(length, self.path_limit - self.travelled)
        for _ in range(min(_ESCAPE_TRIALS, max_steps - self.steps)):
            vector = (sign * length) * direction
            point, value = self._evaluate(vector)
            downhill = value < model.value - model.noise
            trial = self._search(Trial(point, value, length, 1.0 if downhill else -1.0), vector)
            self._conclude("escape", trial)
            if trial.ratio > 0 or self.run.stopped:
                self.radius, self.explore = max(self.radius, trial.step_norm), True
                return True
            length *= _ESCAPE_SHRINK
            sign = -1.0 if slope > 0 else 1.0
        return False

    def ratio(self, value: float, predicted_change: float) -> float:
        """Compare the actual with the predicted change.

        Near convergence both are round-off. Adding the noise to each then gives one, and the
        step is taken on the word of the model.
        """
        noise = self.model.noise
        return (self.model.value - value + noise) / (max(-predicted_change, 0.0) + noise)

    def on_surrogate(self, start: SurrogatePoint, options: Options) -> "Descent":
        """Return a search with the same step rule, on the corrected surrogate."""
        # The correction is linear, so it can tilt a zero mode by the surrogate's error.
        flat = max(options.flat_curvature, start.hessian_error)
        search = Descent(self.run, start, "surrogate", replace(options, flat_curvature=flat))
        search.explore, search.valley_curvature = False, start.hessian_error
        search.soft_modes = self._known
        return search

    def has_gained_by(self, search: "Descent") -> bool:
        """Whether the end of a `search` on the surrogate is worth an exact evaluation."""
        return search.travelled > 0

    def rate(self, search: "Descent", point: Point, value: float) -> tuple[float, int]:
        """Return the ratio at that end, and how many poor steps it counts for."""
        ratio = self.ratio(value, search.model.value - self.model.value)
        is_stuck = not search.max_valley_steps and search.steps == 1
        is_poor = not self.options.shrink_below <= ratio <= _TOO_STIFF_RATIO
        return ratio, self.max_poor_steps // 2 if is_stuck else is_poor

    def _back_to_the_floor(self, point: Point, value: float, step: Step) -> tuple[Point, float]:
        """A straight step leaves a curved valley, so it is judged after a few short corrections."""
        for _ in range(_VALLEY_CORRECTIONS):
            if (
                value == math.inf
                or self.ratio(value, step.predicted_change) > self.options.grow_above
            ):
                break
            there, self._subproblem = self.model.at(point), None  # it loses the run's subspace
            back = Davidson(self.run.subspace(there), False, 0, _CORRECTION_DAMPING).solve(
                step.norm / 2
            )
            corrected = point.move(back.vector)
            if not (lower := self.run.evaluate(corrected, self.level)) < value:
                break
            point, value = corrected, lower
        return point, value

    def _classify(self) -> Status:
        if not self.options.stability:
            return Status.STATIONARY
        self._subproblem = None  # the check takes over the run's subspace
        run, model, known, self._known = self.run, self.model, self._known, None
        if self.level == "exact":
            self.verdict = judge(run, model, known, loose=True)
        else:  # this only steers a search, so nothing is proved
            modes = lowest_modes(run, model, known, self.margin, loose=True, floor=math.inf)
            self.verdict = verdict_of(model, modes, self.level)
            is_whole = modes.settled and -self.margin < modes.lowest < math.inf
            self.modes = modes.vectors if is_whole else None
        if self.verdict.stable or -self.margin < self.verdict.lowest_eigenvalue < 0:
            return Status.MINIMUM
        return Status.SADDLE_POINT if self.verdict.settled else Status.STABILITY_UNSETTLED

    def _new_subproblem(self, model: Expansion) -> Subproblem:
        if self.options.subproblem == "truncated-cg":
            return TruncatedCG(model)
        subspace = self.run.subspace(model)
        davidson = Davidson(subspace, self.explore, self.run.next_seed())
        if self.soft_modes is not None and (modes := self.soft_modes(model.point)).shape[0] > 1:
            subspace.extend(modes[: min(modes.shape[0] - 1, subspace.capacity // 4), :])
        return davidson

    def _evaluate(self, vector: Array) -> tuple[Point, float]:
        point = self.model.point.move(vector)
        if point is self.model.point:
            raise ValueError("Point.move returned the same object; it must return a new Point")
        return point, self.run.evaluate(point, self.level)

    def _search(self, trial: Trial, vector: Array) -> Trial:
        if not self.options.line_search:
            return trial
        scale, point, value = search_line(
            lambda scale: self._evaluate(scale * vector),
            self.model.value,
            (trial.point, trial.value),
            self.options.max_line_search_points,
        )
        downhill = value < self.model.value - self.model.noise
        return Trial(point, value, scale * trial.step_norm, 1.0 if downhill else trial.ratio)

    def _conclude(self, kind: StepKind, trial: Trial) -> None:
        """Accept the trial if it went downhill, and record it either way."""
        self.steps += 1
        change = trial.value - self.model.value
        if not trial.ratio > 0:
            self.run.record(
                self.level, kind, trial.point, trial.value, change, None, trial.step_norm
            )
            return
        if self.model.gradient_norm < self.valley_curvature * trial.step_norm:
            self.valley_steps += 1
            if self.model.gradient_norm < _LEAST_SLOPE * self.valley_curvature:
                self.max_valley_steps = 0
        self.model = self.model.at(trial.point)
        self.verdict = self.modes = self._subproblem = None
        self.travelled += trial.step_norm
        norm = self.model.gradient_norm
        if self._is_progress(change) or norm < 0.9 * self._smallest_gradient:
            self._idle_steps, self._smallest_gradient = 0, norm
        else:
            self._idle_steps += 1
        self._record_accepted(kind, change, trial.step_norm)

    def _is_progress(self, change: float) -> bool:
        """Whether a step got somewhere, even if the gradient did not fall."""
        return change < -self.model.noise

    def _record_accepted(self, kind: StepKind, change: float | None, step_norm: float) -> None:
        model, test = self.model, self.options.convergence_test
        iteration = self.run.record(
            self.level, kind, model.point, model.value, change, model.gradient_norm, step_norm
        )
        if test is None:
            self._converged = model.gradient_norm <= self.options.gradient_tol
        else:
            # At a zero gradient no step can bring the caller's test any closer.
            self._converged = bool(test(iteration, model.point)) or model.gradient_norm == 0

"""From a start down to a Candidate, on the start's own level."""

from dataclasses import dataclass, replace
from typing import cast

from otr_gpu.scf.point import ScfPoint, known_modes
from otr_gpu.scf.search.candidates import Candidate, Candidates
from otr_gpu.scf.search.problem import ScfProblem
from otr_gpu.scf.two_level import FockCorrection, SurrogateScfPoint
from otr_gpu.solver.descent import Descent
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Iteration, Status
from otr_gpu.solver.run import Run
from otr_gpu.solver.stability import KnownModes
from otr_gpu.solver.two_level import TwoLevel, surrogate_options

# The first exact gradient is the surrogate's error, of this order, however far it was converged.
FIRST_STAGE_GRADIENT = 1e-3
# On the corrected surrogate: tight enough to rank minima, even along a soft mode.
_RANKING_GRADIENT, _WEAK_CURVATURE = 3e-4, 1e-3
# A descent has joined a known minimum if it is no higher than this, and has the same density.
_JOINING = 2e-3
_FIT_STEPS = 2  # more would run along a valley, where the grid's error matters as well


@dataclass(frozen=True)
class Start:
    """An evaluated and counted Point. It `is_convex` unless an electron jumped on the way to it."""

    point: ScfPoint
    modes: KnownModes | None = None
    is_convex: bool = True


def descend(
    problem: ScfProblem, run: Run, found: Candidates, start: Start
) -> tuple[Candidate, ScfPoint]:
    """Each start has all the steps of its level for itself.

    A descent that joins a known minimum ends there, and needs no second stability check.
    """
    descent, is_exact = _descent_from(run, found, start), start.point.level == "exact"
    steps = run.options.max_iterations if is_exact else run.options.max_surrogate_iterations
    with problem.keeping(lambda: descent.model.point):
        descent.announce()
        status, point = descent.minimize(steps), cast(ScfPoint, descent.model.point)
        known = found.near(point, _JOINING)
        if status is Status.STATIONARY and not (known or found.has_image_of(point)):
            descent.options = replace(descent.options, stability=run.options.stability)
            status, point = descent.minimize(steps), cast(ScfPoint, descent.model.point)
            known = found.near(point, _JOINING)
    point.release()
    is_convex, modes = start.is_convex and not descent.met_negative_curvature, start.modes
    if known is not None:
        return replace(known, is_convex=is_convex), point
    if descent.modes is not None:
        modes = known_modes(point.semicanonical.determinant, descent.modes)
    end = Candidate.at(point, status)
    return replace(end, verdict=descent.verdict, modes=modes, is_convex=is_convex), point


def without_fit_error(problem: ScfProblem, run: Run, point: SurrogateScfPoint) -> SurrogateScfPoint:
    """Move an uncorrected minimum nearer to the exact one, if the surrogate knows a cheap way."""
    surrogate, determinant = problem.levels.surrogate, point.determinant
    if surrogate.fit_error is None or point.build.correction is not None or run.stopped:
        return point
    correction = FockCorrection(determinant, surrogate.fit_error(determinant), 0.0)
    options = surrogate_options(run.options, max(FIRST_STAGE_GRADIENT, run.options.gradient_tol))
    descent = Descent(
        run, problem.cheap_point(run, determinant, None, correction), "surrogate", options
    )
    descent.explore = False
    descent.minimize(_FIT_STEPS)
    return cast(SurrogateScfPoint, descent.model.point)


def _descent_from(run: Run, found: Candidates, start: Start) -> Descent:
    """Return one that ends at a stationary point, or near a known minimum."""
    point, options = start.point, run.options
    is_ranking = bool(found.ranked) and found.best.is_exact
    if point.level == "surrogate":
        tolerance = _RANKING_GRADIENT if is_ranking else FIRST_STAGE_GRADIENT
        options = surrogate_options(options, max(tolerance, options.gradient_tol))

    def has_ended(iteration: Iteration, point: Point) -> bool:
        if found.near(cast(ScfPoint, point), _JOINING):
            return True
        if options.convergence_test is not None:
            return options.convergence_test(iteration, point)
        return cast(float, iteration.gradient_norm) <= options.gradient_tol

    ending = replace(options, convergence_test=has_ended, stability=False)
    if point.level == "exact":
        return TwoLevel(run, point, "exact", ending, start.modes)
    descent = Descent(run, point, "surrogate", ending, start.modes)
    # An end that ranks high gets no exact check, so even its weak instabilities are followed here.
    error = cast(SurrogateScfPoint, point).hessian_error
    descent.margin = _WEAK_CURVATURE if is_ranking else options.surrogate_margin * error
    return descent

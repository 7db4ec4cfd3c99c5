"""From a start down to a Candidate, on the start's own level."""

from dataclasses import dataclass, replace
from typing import cast

from otr_gpu.scf.point import ScfPoint, known_modes
from otr_gpu.scf.search.candidates import Candidate, Candidates
from otr_gpu.scf.search.problem import ScfProblem
from otr_gpu.scf.two_level import SurrogateScfPoint
from otr_gpu.solver.descent import Descent
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Iteration, Status
from otr_gpu.solver.run import Run
from otr_gpu.solver.stability import KnownModes
from otr_gpu.solver.two_level import TwoLevel, surrogate_options

# The first exact gradient is the surrogate's error, of this order, however far it was converged.
FIRST_STAGE_GRADIENT = 1e-3
# On the corrected surrogate: tight enough to rank minima, even along a soft mode.
_RANKING_GRADIENT = 3e-4
# A descent has joined a known minimum if it is no higher than this, and has the same density.
_JOINING = 2e-3


@dataclass(frozen=True)
class Start:
    """An evaluated and counted Point. It `is_convex` unless an electron jumped on the way to it."""

    point: ScfPoint
    modes: KnownModes | None = None
    is_convex: bool = True


def descend(
    problem: ScfProblem, run: Run, found: Candidates, start: Start
) -> tuple[Candidate, ScfPoint]:
    """On the exact level, each start has all of `max_iterations` for itself."""
    if start.point.level == "exact":
        descent: Descent = TwoLevel(run, start.point, "exact", run.options, start.modes)
    else:
        descent = _on_surrogate(run, found, start)
    with problem.keeping(lambda: descent.model.point):
        descent.announce()
        if descent.level == "exact":
            status = descent.minimize(run.options.max_iterations)
        else:
            status = _minimize_surrogate(descent, found)
    point = cast(ScfPoint, descent.model.point)
    point.release()
    is_convex = start.is_convex and not descent.met_negative_curvature
    if descent.level == "surrogate" and (known := found.near(point, _JOINING)):
        return replace(known, is_convex=is_convex), point
    modes = None
    if descent.modes is not None:
        modes = known_modes(point.semicanonical.determinant, descent.modes)
    end = Candidate.at(point, status)
    return replace(
        end, verdict=descent.verdict, modes=modes or start.modes, is_convex=is_convex
    ), point


def _on_surrogate(run: Run, found: Candidates, start: Start) -> Descent:
    is_ranking = bool(found.ranked) and found.best.is_exact
    tolerance = _RANKING_GRADIENT if is_ranking else FIRST_STAGE_GRADIENT
    tolerance = max(tolerance, run.options.gradient_tol)

    def has_ended(iteration: Iteration, point: Point) -> bool:
        is_stationary = cast(float, iteration.gradient_norm) <= tolerance
        return is_stationary or found.near(cast(ScfPoint, point), _JOINING) is not None

    options = replace(surrogate_options(run.options, tolerance), convergence_test=has_ended)
    descent = Descent(run, start.point, "surrogate", options, start.modes)
    descent.margin = options.surrogate_margin * cast(SurrogateScfPoint, start.point).hessian_error
    return descent


def _minimize_surrogate(descent: Descent, found: Candidates) -> Status:
    """A known minimum, or its image under a symmetry, needs no second stability check."""
    options = descent.run.options
    status = descent.minimize(options.max_surrogate_iterations)
    point = cast(ScfPoint, descent.model.point)
    if status is Status.STATIONARY and not (
        found.near(point, _JOINING) or found.has_image_of(point)
    ):
        descent.options = replace(descent.options, stability=options.stability)
        status = descent.minimize(options.max_surrogate_iterations)
    return status

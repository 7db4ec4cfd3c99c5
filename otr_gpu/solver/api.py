"""The solver's entry points."""

from dataclasses import replace
from typing import Any

from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.options import Options
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Result, Verdict
from otr_gpu.solver.run import Run
from otr_gpu.solver.stability import judge
from otr_gpu.solver.two_level import TwoLevelDescent


def minimize(point: Point, **options: Any) -> Result:
    """Minimize an objective from `point`, and verify that the end is a minimum.

    The work stays in the array library, device and dtype of `point.gradient`. Instabilities are
    followed, so a start on a saddle point is fine. The options are listed in docs/solver.md.
    """
    return minimize_within(Run(Options.from_keywords(options)), point)


def check_stability(point: Point, **options: Any) -> Verdict:
    """Find the lowest Hessian eigenvalue at `point`, and say whether it rules out a minimum.

    Only the curvature is examined: whether the gradient vanishes is the caller's concern.
    """
    run = Run(Options.from_keywords(options))
    return judge(run, Expansion(point, run.options, run.work["exact"]))


def minimize_within(run: Run, point: Point) -> Result:
    """Minimize as one stage of `run`, whose earlier steps count towards the limit and Result."""
    descent = TwoLevelDescent(run, point)
    descent.announce()
    status = descent.minimize(run.options.max_iterations - run.exact_steps)
    run.exact_steps += descent.steps
    return Result(
        descent.model.point,
        status,
        descent.verdict,
        tuple(run.history),
        replace(run.work["exact"]),
        replace(run.work["surrogate"]),
    )

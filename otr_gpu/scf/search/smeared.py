"""The start of a descent with smearing."""

from dataclasses import dataclass
from typing import cast

from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.search.problem import ScfProblem
from otr_gpu.scf.search.proposals import Guess
from otr_gpu.scf.smearing.ensemble import Ensemble
from otr_gpu.solver.descent import Descent
from otr_gpu.solver.run import Run
from otr_gpu.solver.two_level import surrogate_options

_WARM_WIDTH, _WARM_GRADIENT = 0.01, 0.01


@dataclass(frozen=True)
class SmearedGuess(Guess):
    """The density is itself a start, once it is made the `nearest` ensemble."""

    nearest: Ensemble | None = None
    suits_diis = False

    def first_point(
        self, problem: ScfProblem, run: Run, near: ScfPoint | None, occupied: Determinant
    ) -> ScfPoint:
        """One diagonalization can empty the d shells of a metal, so the guess may be far lower.

        A wider smearing has fewer minima, and as a rule leads to a low one.
        """
        starts = [occupied] if self.nearest is None else [occupied, self.nearest]
        points = (problem.cheap_point(run, start, near) for start in starts)
        point = min(points, key=lambda point: point.value)
        first = cast(Ensemble, point.determinant)
        if problem.surrogate is None or first.bath.width >= _WARM_WIDTH:
            return point
        options = surrogate_options(run.options, max(_WARM_GRADIENT, run.options.gradient_tol))
        warm = Descent(run, point.relabelled(first.at_width(_WARM_WIDTH)), "surrogate", options)
        warm.announce()
        warm.minimize(options.max_surrogate_iterations)
        end = cast(ScfPoint, warm.model.point)
        return end.relabelled(cast(Ensemble, end.determinant).at_width(first.bath.width))

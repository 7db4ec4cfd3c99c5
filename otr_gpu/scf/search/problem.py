"""What a host reads from its object, and all that the search knows of it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from otr_gpu.device.arrays import Array, at_least, fetch, namespace
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.fock import FockBuilder, Surrogate
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.search.moments import SpinPattern
from otr_gpu.scf.semicanonical import Metric
from otr_gpu.scf.two_level import (
    DETERMINANT_POINTS,
    CorrectedBuild,
    FockCorrection,
    Levels,
    Points,
)
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Iteration
from otr_gpu.solver.run import Run

_SMALLEST_GAP = 0.1


class OutOfMemory(Exception):
    """A search has to go on with a smaller surrogate, from the determinants that it `reached`."""

    def __init__(self) -> None:
        super().__init__()
        self.reached: list[Determinant] = []


@dataclass(frozen=True)
class ScfProblem:
    """`occupy` turns Fock matrices into filled orbitals, within the problem's constraints.

    States that have the `pattern` of local spins rank before all others, however low those are.

    The search reaches orbitals only through their Determinant and the `points`, so it does not
    depend on the number of orbital sets.
    """

    exact: FockBuilder
    surrogate: Surrogate | None
    metric: Metric
    occupy: Callable[[Array], Determinant]
    points: Points = DETERMINANT_POINTS
    is_out_of_memory: Callable[[Exception], bool] = lambda _: False
    pattern: SpinPattern | None = None

    def exact_point(self, run: Run, determinant: Determinant) -> ScfPoint:
        run.work["exact"].points += 1
        build = self.exact.at(determinant)
        if self.surrogate is None:
            return self.points.plain(determinant, build, self.metric)
        return self.points.exact(determinant, build, self.levels)

    def cheap_point(
        self,
        run: Run,
        determinant: Determinant,
        near: ScfPoint | None = None,
        correction: FockCorrection | None = None,
    ) -> ScfPoint:
        """Evaluate on the cheapest level. Energies compare best if all come from one `near`."""
        if near is None and self.surrogate is None:
            return self.exact_point(run, determinant)
        run.work["surrogate" if self.surrogate else "exact"].points += 1
        if near is not None:
            return near.cheap_point_at(determinant)
        cheap = (self.levels.surrogate.builder if correction else self.cheapest).at(determinant)
        build = CorrectedBuild(cheap, correction, determinant)
        return self.points.surrogate(determinant, build, self.levels)

    def fock_of(self, run: Run, density: Array) -> Array:
        """Return the Fock matrices of a guess, on the cheapest level."""
        run.work["surrogate" if self.surrogate else "exact"].points += 1
        return self.cheapest.at_density(density).fock

    def nearest_to(self, density: Array) -> Determinant:
        """Fill the natural orbitals of a guess by their occupations."""
        overlap = self.metric.overlap
        return self.occupy(self.metric.tie_break - overlap @ density @ overlap)

    def without_surrogate(self, point: ScfPoint) -> ScfPoint:
        """Return an exact Point for the Result, which outlives the run."""
        return self.points.plain(point.determinant, point.build, point.metric, point.semicanonical)

    @property
    def levels(self) -> Levels:
        assert self.surrogate is not None
        return Levels(self.exact, self.surrogate, self.metric, self.points)

    @property
    def cheapest(self) -> FockBuilder:
        surrogate = self.surrogate
        return self.exact if surrogate is None else surrogate.coarser or surrogate.builder

    @contextmanager
    def keeping(self, reached: Callable[[], Point | None]) -> Iterator[None]:
        """If memory runs out in this block, note where it had got to."""
        try:
            yield
        except Exception as error:
            is_noted = isinstance(error, OutOfMemory)
            if not (is_noted or (self.surrogate and self.is_out_of_memory(error))):
                raise
            noted = error if isinstance(error, OutOfMemory) else OutOfMemory()
            if isinstance(point := reached(), ScfPoint):
                noted.reached.append(point.determinant)
            raise noted from None


def convergence_test(energy_tol: float, gradient_tol: float) -> Callable[[Iteration, Point], bool]:
    """Require a small gradient and a small change of energy.

    One exact step can span several orders of magnitude, so the change that the next
    diagonalization would bring counts as well as the last one: no build is spent to see it.
    """

    def test(iteration: Iteration, point: Point) -> bool:
        if iteration.gradient_norm is None or iteration.gradient_norm > gradient_tol:
            return False
        if iteration.change is not None and abs(iteration.change) < energy_tol:
            return True
        xp = namespace(point.gradient)
        curvature = at_least(xp.abs(point.hessian_diagonal), _SMALLEST_GAP)
        return bool(fetch(xp.sum(point.gradient**2 / curvature))[0] / 2 < energy_tol)

    return test

"""One SCF calculation from start orbitals to a Result, on two levels or on one."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from otr_gpu.device.arrays import Array, fetch, namespace
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.field import Model, Surrogate
from otr_gpu.scf.frame import Basis
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.two_level import (
    Anchor,
    CorrectedField,
    ExactScfPoint,
    Levels,
    SurrogateScfPoint,
)
from otr_gpu.solver.api import minimize_within
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Iteration, Result
from otr_gpu.solver.run import Run
from otr_gpu.solver.two_level import descend_on_surrogate

# The first exact gradient is the surrogate's error, of this order, however far it was converged.
_FIRST_STAGE_GRADIENT = 1e-3
_SMALLEST_GAP = 0.1


@dataclass(frozen=True)
class Guess:
    """A start from a density, which `occupy` turns into orbitals by way of its Fock matrix."""

    density: Array
    occupy: Callable[[Array], Determinant]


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
        curvature = xp.clip(xp.abs(point.hessian_diagonal), min=_SMALLEST_GAP)
        return bool(fetch(xp.sum(point.gradient**2 / curvature))[0] / 2 < energy_tol)

    return test


def optimize(
    run: Run, start: Determinant | Guess, exact: Model, surrogate: Surrogate | None, basis: Basis
) -> Result:
    """Minimize the exact energy. The Result's Point holds none of the surrogate's memory."""
    run.forget_modes()
    if surrogate is None:
        point = _plain_start(run, start, exact, basis)
    else:
        point = _two_level_start(run, start, Levels(exact, surrogate, basis))
    result = minimize_within(run, point)
    end = result.point
    assert isinstance(end, ScfPoint)
    return replace(result, point=ScfPoint(end.determinant, end.field, basis, end.frame))


def _plain_start(run: Run, start: Determinant | Guess, exact: Model, basis: Basis) -> Point:
    if isinstance(start, Determinant):
        return ScfPoint(start, exact.at(start), basis)
    run.work["exact"].points += 1
    field = exact.at_density(start.density)
    determinant = start.occupy(field.fock + basis.tie_break)
    return ScfPoint(determinant, field.moved(determinant), basis)


def _two_level_start(run: Run, start: Determinant | Guess, levels: Levels) -> Point:
    if isinstance(start, Determinant):
        # Given orbitals may be better than the uncorrected surrogate, so it starts corrected.
        return ExactScfPoint(start, levels.exact.at(start), levels)
    model, anchor = levels.surrogate.model, None
    run.work["surrogate"].points += 1
    field = model.at_density(start.density)
    if not levels.surrogate.self_sufficient:
        run.work["exact"].points += 1
        anchor = Anchor(levels, start.density, levels.exact.at_density(start.density), field, None)
        field = anchor.exact
    determinant = start.occupy(field.fock + levels.basis.tie_break)
    corrected = CorrectedField(model.at(determinant), anchor, determinant)
    point = SurrogateScfPoint(determinant, corrected, levels)
    tolerance = max(_FIRST_STAGE_GRADIENT, run.options.gradient_tol)
    return descend_on_surrogate(run, point, tolerance)

"""From an excited determinant to the stationary point that has its character.

First all other orbitals relax around the frozen holes and particles, which as a rule is a
minimization. That brings the curvatures near those of the state, and their signs then say which
modes go uphill. Where a sign changes on the way, both orders are tried in turn.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

from otr_gpu.device.arrays import HostArray
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.excited.character import Character, frozen, is_excited
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.search.descents import FIRST_STAGE_GRADIENT
from otr_gpu.scf.search.problem import ScfProblem
from otr_gpu.scf.search.proposals import WarmStart
from otr_gpu.scf.two_level import ExactScfPoint, SurrogateScfPoint
from otr_gpu.solver.descent import Descent
from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.options import Options
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Status, Verdict
from otr_gpu.solver.run import Run
from otr_gpu.solver.saddle.order import modes_below, order_of
from otr_gpu.solver.saddle.search import (
    FixedOrderSearch,
    Region,
    SaddleSearch,
    TwoLevelSaddleSearch,
    surrogate_search,
)
from otr_gpu.solver.two_level import surrogate_options

_FROZEN_GRADIENT = 2e-2  # the gradient of the frozen rotations is seldom smaller
_SOFT_CURVATURE = 0.1


@dataclass(frozen=True)
class Excitation:
    """The `pattern` has each set's occupations in the order in which the orbitals were given."""

    start: Determinant
    character: Character
    pattern: Sequence[HostArray]


@dataclass(frozen=True)
class ExcitedState:
    point: ScfPoint
    status: Status
    verdict: Verdict | None
    order: int | None
    overlap: float


def converge_state(
    problem: ScfProblem, run: Run, excitation: Excitation, warm_start: WarmStart | None
) -> ExcitedState:
    """Orbitals that are no fresh excitation may be better than the uncorrected surrogate."""
    start, character, is_fresh = (
        excitation.start,
        excitation.character,
        is_excited(excitation.pattern),
    )

    def keeps_character(point: Point) -> bool:
        return character.is_kept_by(cast(ScfPoint, point).determinant)

    if warm_start is not None:
        point = warm_start(start, problem, run).point
    else:
        point = problem.cheap_point(run, start) if is_fresh else problem.exact_point(run, start)
    if is_fresh and run.options.max_iterations:
        point = _relaxed(run, point, excitation.pattern, keeps_character)
    search, status = _converge(problem, run, point, keeps_character)
    is_noise = search.level == "exact" and search.model.gradient_norm < FIRST_STAGE_GRADIENT
    if status is Status.STALLED and not is_noise:
        stop = point if search.at_border else cast(ScfPoint, search.model.point)
        search, status = _with_fixed_orders(problem, run, stop, keeps_character)

    end, order, verdict = cast(ScfPoint, search.model.point), None, None
    if status is Status.STATIONARY and run.options.stability:
        with problem.keeping(lambda: end):
            order, verdict = order_of(run, search.model)
        by_order = {None: Status.STABILITY_UNSETTLED, 0: Status.MINIMUM}
        status = by_order.get(order, Status.EXCITED_STATE)
    if not character.is_kept_by(end.determinant):
        status = Status.COLLAPSED if order == 0 else Status.DRIFTED
    return ExcitedState(end, status, verdict, order, character.overlap(end.determinant))


def _relaxed(run: Run, point: ScfPoint, pattern: Sequence[HostArray], region: Region) -> ScfPoint:
    """An electron may find another way back, so even here a negative curvature leads uphill."""
    start = point.relabelled(frozen(point.determinant, point.build.fock, pattern))
    options = surrogate_options(run.options, _FROZEN_GRADIENT)
    search = SaddleSearch(run, start, point.level, options, region)
    search.radius = options.radius
    _step(search)
    end = cast(ScfPoint, search.model.point)
    return end.relabelled(replace(end.determinant, sets=point.determinant.sets))


def _converge(
    problem: ScfProblem, run: Run, point: Point, region: Region, insist: bool = False
) -> tuple[SaddleSearch, Status]:
    """Unless told to `insist`, spend no exact build after a failure on the surrogate."""
    if isinstance(point, SurrogateScfPoint):
        search = surrogate_search(run, point, _loose_options(run), region)
        has_failed = _step(search) is not Status.STATIONARY and not search.valley_steps
        if has_failed and not (insist or run.stopped):
            return search, Status.STALLED
        point = cast(SurrogateScfPoint, search.model.point).exact()
        run.work["exact"].points += 1
    search = TwoLevelSaddleSearch(run, point, "exact", run.options, region)
    with problem.keeping(lambda: search.model.point):
        return search, _step(search)


def _with_fixed_orders(
    problem: ScfProblem, run: Run, point: ScfPoint, region: Region
) -> tuple[SaddleSearch, Status]:
    """Take the softest mode downhill, and then uphill.

    If neither leads to the state, go on downhill and see what becomes of it.
    """
    point = point.surrogate() if isinstance(point, ExactScfPoint) else point
    options, level = _loose_options(run), point.level
    modes = modes_below(run, Expansion(point, options, run.work[level]), _SOFT_CURVATURE)
    lower = int(abs(modes.values).argmin())

    def end_with(order: int, region: Region) -> tuple[Status, Point]:
        fixed = FixedOrderSearch(run, point, level, options, region, modes.vectors[: order + 1, :])
        return _step(fixed), fixed.model.point

    for order in range(lower, min(lower + 2, len(modes.values))):
        status, end = end_with(order, region)
        if status is Status.STATIONARY:
            search, status = _converge(problem, run, end, region)
            if status is not Status.STALLED:
                return search, status
    return _converge(problem, run, end_with(lower, _anywhere)[1], _anywhere, insist=True)


def _loose_options(run: Run) -> Options:
    return surrogate_options(run.options, max(FIRST_STAGE_GRADIENT, run.options.gradient_tol))


def _step(search: Descent) -> Status:
    run = search.run
    search.announce()
    if search.level == "surrogate":
        return search.minimize(run.options.max_surrogate_iterations)
    return search.minimize(run.options.max_iterations - run.exact_steps)


def _anywhere(point: Point) -> bool:
    return True

"""From an excited determinant to the stationary point that has its character.

First all other orbitals relax around the frozen holes and particles, which as a rule is a
minimization. That brings the curvatures near those of the state, and their signs then say which
modes go uphill. Where that fails, as when a sign changes on the way, both orders are tried in turn,
and then DIIS with maximum overlap on the exact level.
"""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

from otr_gpu.device.arrays import HostArray, fetch
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.excited.character import Character, frozen, is_excited
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.search.descents import FIRST_STAGE_GRADIENT
from otr_gpu.scf.search.diis import diis_path
from otr_gpu.scf.search.problem import ScfProblem
from otr_gpu.scf.search.proposals import WarmStart
from otr_gpu.scf.two_level import ExactScfPoint, SurrogateScfPoint
from otr_gpu.solver.descent import Descent
from otr_gpu.solver.expansion import Expansion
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
_NOISY_GRADIENT = 1e-5  # a stall below it is the tolerance's fault
_AMPLE_STEPS = 30  # a search that is on its way takes about five
_MAX_DIIS_STEPS, _DIIS_GRADIENT = 35, 2e-2  # from there on, Newton's steps can finish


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
    start, character = excitation.start, excitation.character
    is_fresh, searches = is_excited(excitation.pattern), _Searches(problem, run, character)
    if warm_start is not None:
        point = warm_start(start, problem, run).point
    else:
        point = problem.cheap_point(run, start) if is_fresh else problem.exact_point(run, start)
    if is_fresh and run.options.max_iterations:
        point = searches.relaxed(point, excitation.pattern)
    search, status = searches.converge(point)
    is_noise = search.level == "exact" and search.model.gradient_norm < _NOISY_GRADIENT
    if searches.has_failed(status) and not is_noise:
        stop = point if search.at_border else cast(ScfPoint, search.model.point)
        search, status = searches.after_a_stall(stop, start)

    end, order, verdict = cast(ScfPoint, search.model.point), None, None
    if status is Status.STATIONARY and run.options.stability:
        with problem.keeping(lambda: end):
            order, verdict = order_of(run, search.model)
        by_order = {None: Status.STABILITY_UNSETTLED, 0: Status.MINIMUM}
        status = by_order.get(order, Status.EXCITED_STATE)
    if not character.is_kept_by(end.determinant):
        status = Status.COLLAPSED if order == 0 else Status.DRIFTED
    return ExcitedState(end, status, verdict, order, character.overlap(end.determinant))


class _Searches:
    """The ways to the state. Each has `max_iterations` exact steps of its own."""

    def __init__(self, problem: ScfProblem, run: Run, character: Character) -> None:
        self._problem, self._run, self._character = problem, run, character
        self._last_step, tolerance = run.options.max_iterations, run.options.gradient_tol
        self._loose = surrogate_options(run.options, max(FIRST_STAGE_GRADIENT, tolerance))

    def has_failed(self, status: Status) -> bool:
        """To run out of a few steps is no failure: the next run goes on from there."""
        had_enough = self._run.options.max_iterations >= _AMPLE_STEPS
        return status is Status.STALLED or (status is Status.MAX_ITERATIONS and had_enough)

    def relaxed(self, point: ScfPoint, pattern: Sequence[HostArray]) -> ScfPoint:
        """An electron may find another way back, so even here a negative curvature leads uphill."""
        start = point.relabelled(frozen(point.determinant, point.build.fock, pattern))
        options = surrogate_options(self._run.options, _FROZEN_GRADIENT)
        search = SaddleSearch(self._run, start, point.level, options, self._keeps_character)
        search.radius = options.radius
        self._step(search)
        end = cast(ScfPoint, search.model.point)
        return end.relabelled(replace(end.determinant, sets=point.determinant.sets))

    def converge(self, point: Point, anywhere: bool = False) -> tuple[SaddleSearch, Status]:
        """Unless it may end `anywhere`, spend no exact build after a failure on the surrogate."""
        run, region = self._run, _anywhere if anywhere else self._keeps_character
        if isinstance(point, SurrogateScfPoint):
            search = surrogate_search(run, point, self._loose, region)
            has_failed = self._step(search) is not Status.STATIONARY and not search.valley_steps
            if has_failed and not (anywhere or run.stopped):
                return search, Status.STALLED
            point = cast(SurrogateScfPoint, search.model.point).exact()
            run.work["exact"].points += 1
        search = TwoLevelSaddleSearch(run, point, "exact", run.options, region)
        with self._problem.keeping(lambda: search.model.point):
            return search, self._step(search)

    def after_a_stall(self, point: ScfPoint, start: Determinant) -> tuple[SaddleSearch, Status]:
        """Take the softest mode at `point` downhill, then uphill, and then try DIIS from `start`.

        If none leads to the state, go on downhill and see what becomes of it.
        """
        point = point.surrogate() if isinstance(point, ExactScfPoint) else point
        run, options, level = self._run, self._loose, point.level
        modes = modes_below(run, Expansion(point, options, run.work[level]), _SOFT_CURVATURE)
        lower = int(abs(modes.values).argmin())

        def with_order(order: int, region: Region) -> tuple[Status, Point]:
            uphill = modes.vectors[: order + 1, :]
            fixed = FixedOrderSearch(run, point, level, options, region, uphill)
            return self._step(fixed), fixed.model.point

        orders = range(lower, min(lower + 2, len(modes.values)))
        ways = [partial(with_order, order, self._keeps_character) for order in orders]
        tried = set[float]()
        for way in (*ways, partial(self._by_maximum_overlap, start)):
            self._last_step = run.exact_steps + run.options.max_iterations
            status, end = way()
            if (status is Status.STATIONARY and end.value not in tried) or run.stopped:
                tried.add(end.value)
                search, status = self.converge(end)
                if not self.has_failed(status):
                    return search, status
        self._last_step = run.exact_steps + run.options.max_iterations
        return self.converge(with_order(lower, _anywhere)[1], anywhere=True)

    def _by_maximum_overlap(self, start: Determinant) -> tuple[Status, Point]:
        """Near the character's border, the state may exist on the exact level alone."""
        problem, run = self._problem, self._run
        point = problem.exact_point(run, start)
        path = diis_path(
            point.build.fock,
            lambda determinant, _: problem.exact_point(run, determinant),
            self._character.occupy,
            problem.metric,
        )
        best, least = None, _DIIS_GRADIENT
        for new in itertools.islice(path, min(_MAX_DIIS_STEPS, run.options.max_iterations)):
            norm = math.sqrt(fetch(new.gradient @ new.gradient)[0])
            run.record("exact", "diis", new, new.value, new.value - point.value, norm, 0.0)
            point = new
            if norm < least and self._keeps_character(new):
                best, least = new, norm
            if run.stopped:
                break
        return (Status.STALLED, point) if best is None else (Status.STATIONARY, best)

    def _keeps_character(self, point: Point) -> bool:
        return self._character.is_kept_by(cast(ScfPoint, point).determinant)

    def _step(self, search: Descent) -> Status:
        search.announce()
        if search.level == "surrogate":
            return search.minimize(self._run.options.max_surrogate_iterations)
        return search.minimize(self._last_step - self._run.exact_steps)


def _anywhere(point: Point) -> bool:
    return True

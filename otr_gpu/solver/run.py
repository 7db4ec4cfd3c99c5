"""The state that one call of the solver owns: counts, history, random stream and workspace."""

import math
from dataclasses import replace

from otr_gpu.solver.expansion import Expansion, value_of
from otr_gpu.solver.options import SMALLEST_SUBSPACE, Options
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Iteration, Level, Result, Status, StepKind, Verdict, Work
from otr_gpu.solver.subspace import Subspace


class Run:
    """Shared by the descents on both levels, so that their work adds up in one Result."""

    def __init__(self, options: Options) -> None:
        self.options = options
        self.work: dict[Level, Work] = {"exact": Work(), "surrogate": Work()}
        self.history: list[Iteration] = []
        self.stopped = False
        self.subspace_bytes = math.inf
        self._draws = 0
        self._recorded_products = 0
        self._recorded_points: dict[Level, int] = {"exact": 0, "surrogate": 0}
        self._subspace: Subspace | None = None

    @property
    def exact_steps(self) -> int:
        return sum(row.level == "exact" and row.kind != "start" for row in self.history)

    def result(self, point: Point, status: Status, verdict: Verdict | None) -> Result:
        """Return a Result with the history and the work of the whole run so far."""
        exact, surrogate = replace(self.work["exact"]), replace(self.work["surrogate"])
        return Result(point, status, verdict, tuple(self.history), exact, surrogate)

    def next_seed(self) -> int:
        self._draws += 1
        return self.options.seed + 1009 * self._draws

    def restart_seeds(self) -> None:
        """Draw those of a new run, so that a descent from the same start takes the same path."""
        self._draws = 0

    def subspace(self, model: Expansion) -> Subspace:
        """Return the run's one subspace, emptied. Large blocks are slow to allocate on a GPU."""
        last, like = self._subspace, model.gradient
        if last is None or last.model.size != model.size or last.basis.dtype != like.dtype:
            self._subspace = last = None  # so that the old blocks go before the new ones come
            row_bytes = max(model.size, 1) * model.xp.finfo(like.dtype).bits / 4
            room = max(self.subspace_bytes / row_bytes, SMALLEST_SUBSPACE)
            self._subspace = Subspace(model, int(min(room, self.options.subspace_size)))
        assert self._subspace is not None
        self._subspace.reset(model)
        return self._subspace

    def limit_subspace(self, size: float) -> None:
        """Free the subspace, and keep the next one's two blocks within `size` bytes."""
        self._subspace, self.subspace_bytes = None, size

    def evaluate(self, point: Point, level: Level) -> float:
        """Count `point` and return its value, or infinity if that is not finite."""
        self.work[level].points += 1
        value = value_of(point)
        return value if math.isfinite(value) else math.inf

    def record(
        self,
        level: Level,
        kind: StepKind,
        point: Point,
        value: float,
        change: float | None,
        gradient_norm: float | None,
        step_norm: float,
    ) -> Iteration:
        """Add an Iteration to the history and show it to the callback."""
        products = sum(work.products for work in self.work.values())
        iteration = Iteration(
            number=len(self.history),
            level=level,
            kind=kind,
            accepted=gradient_norm is not None,
            value=value,
            change=change,
            gradient_norm=gradient_norm,
            step_norm=step_norm,
            products=products - self._recorded_products,
            points=self.work[level].points - self._recorded_points[level],
        )
        self._recorded_products, self._recorded_points[level] = products, self.work[level].points
        self.history.append(iteration)
        if self.options.callback is not None:
            try:
                self.options.callback(iteration, point)
            except StopIteration:
                self.stopped = True
        return iteration

"""The order of a stationary point: how many Hessian eigenvalues lie below `-stability_tol`.

Ritz values bound eigenvalues from above, and the test of a lower bound proves that a subspace lacks
none, so the count needs no converged eigenvectors. A surrogate only proposes the modes.
"""

from dataclasses import replace

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, fetch
from otr_gpu.solver.eigensolver import DENSE_SIZE, Goal, Modes, find_modes
from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.guidance import Guided, trust_in
from otr_gpu.solver.results import Verdict
from otr_gpu.solver.run import Run
from otr_gpu.solver.saddle.step import by_size_of_diagonal
from otr_gpu.solver.stability import LOOSENESS, judge, verdict_of
from otr_gpu.solver.start_vectors import lowest_diagonal_vectors
from otr_gpu.solver.subspace import Subspace

_SOFT_RESIDUAL = 0.05  # of the threshold, for the modes within it of zero
_UPHILL_RESIDUAL = 0.3  # of its eigenvalue, for a mode that the caller will remove or follow
# Times a value's distance from the limit: the test of a lower bound magnifies round-off as much.
_NEAR_RESIDUAL = 30


class IndefiniteGoal(Goal):
    """For a Hessian whose diagonal has negative elements."""

    def shifts(self, values: HostArray) -> HostArray:
        return values

    def precondition(self, threshold: float, residual: Array) -> Array:
        return by_size_of_diagonal(self.model, residual)


class _ModesBelow(IndefiniteGoal):
    """All modes below a limit, and the next. A negative limit asks for little but their number."""

    def __init__(self, model: Expansion, limit: float) -> None:
        super().__init__(model)
        self._limit = limit

    def tolerances(self, values: HostArray) -> HostArray:
        options, limit = self.model.options, self._limit
        values = values[: int(np.sum(values < limit)) + 1]
        allowed = np.where((values < limit) & (limit > 0), _UPHILL_RESIDUAL * abs(values), np.inf)
        allowed[abs(values) < limit] = _SOFT_RESIDUAL * limit
        allowed[0] = min(allowed[0], LOOSENESS**2 * options.stability_reduction * abs(values[0]))
        allowed, distances = np.maximum(allowed, options.stability_tol), abs(values - limit)
        is_near = distances < options.stability_tol / 2
        return np.where(is_near, np.minimum(allowed, _NEAR_RESIDUAL * distances), allowed)

    def threshold(self, values: HostArray) -> float:
        return self._limit


def order_of(run: Run, model: Expansion) -> tuple[int | None, Verdict]:
    """Return the order, or None if the count did not settle, and the lowest mode's Verdict."""
    run.limit_subspace(run.subspace_bytes)  # the count needs a larger one in its place
    limit, guesses, modes = -model.options.stability_tol, None, None
    if (trust := trust_in(run, model)) is not None:
        cheap = modes_below(run, trust.cheap, trust.error_margin)
        count = max(int(np.sum(cheap.values < trust.error_margin)), 1)
        guesses = cheap.vectors[:count, :]
        if cheap.lowest > trust.error_margin:
            modes = cheap
        elif cheap.settled:
            goal = Guided(_ModesBelow(model, limit), trust, cheap, count)
            modes = find_modes(_subspace(model, count), goal, run.next_seed(), guesses)
    if modes is None or not modes.settled:
        modes = modes_below(run, model, limit, guesses)
    if modes.lowest < limit:
        order = int(np.sum(modes.values < limit)) if modes.settled else None
        return order, replace(verdict_of(model, modes, "exact"), settled=modes.settled)
    verdict = judge(run, model, loose=True)
    if verdict.stable or not verdict.settled:
        return 0 if verdict.stable else None, verdict
    modes = modes_below(run, model, limit, verdict.direction[None, :])  # type: ignore[index]
    return int(np.sum(modes.values < limit)) if modes.settled else None, verdict


def modes_below(run: Run, model: Expansion, limit: float, guesses: Array | None = None) -> Modes:
    """Return all modes below `limit`, and the next one, loosely converged."""
    xp = model.xp
    expected = int(fetch(xp.sum(xp.astype(model.diagonal < limit, model.diagonal.dtype)))[0])
    if guesses is None and model.size:
        guesses = lowest_diagonal_vectors(model, expected + 1)
    goal = _ModesBelow(model, limit)
    modes = find_modes(_subspace(model, expected), goal, run.next_seed(), guesses)
    count = int(np.sum(modes.values < limit)) + 1
    vectors = modes.vectors[: min(count, len(modes.values)), :]
    return Modes(modes.values[:count], vectors, modes.settled, modes.bound)


def _subspace(model: Expansion, modes: int) -> Subspace:
    return Subspace(model, 4 * modes + max(model.options.subspace_size, DENSE_SIZE))

"""Block Davidson for the low end of a Hessian's spectrum.

There is one loop. A Goal tells it which Ritz pairs to converge, and which lower bound to prove.
"""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, identity
from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.jacobi_davidson import solve_correction
from otr_gpu.solver.lower_bound import check_lower_bound
from otr_gpu.solver.reduced import eigenpairs
from otr_gpu.solver.start_vectors import MILD_FOCUS, random_vectors
from otr_gpu.solver.subspace import Candidates, Subspace

# Up to this size the whole Hessian costs no more products than an iterative solve.
DENSE_SIZE = 24


@dataclass(frozen=True)
class Modes:
    """Ascending Ritz values, and unit vectors as rows. Both are empty without parameters.

    Below `bound` the Hessian has no more eigenvalues than these.
    """

    values: HostArray
    vectors: Array
    settled: bool
    bound: float = -math.inf

    @property
    def lowest(self) -> float:
        return float(self.values[0]) if self.values.size else math.inf


class Goal:
    """What is wanted of the spectrum of `model`."""

    # Whether each further root brings a random vector, which reaches the partners of a mode.
    explores = False

    def __init__(self, model: Expansion) -> None:
        self.model, self.max_iterations = model, model.options.max_stability_iterations

    def tolerances(self, values: HostArray) -> HostArray:
        """Return the error allowed to each root that matters, from the lowest up.

        Where it is infinite, the root is kept but not refined.
        """
        raise NotImplementedError

    def threshold(self, values: HostArray) -> float | None:
        """Return the value below which no mode may be missing, if that is to be proved."""
        return None

    def corrections(self, subspace: Subspace, values: HostArray, vectors: HostArray) -> Candidates:
        """Their `residual_norms` stand for the errors of the `values`."""
        return subspace.corrections(vectors, values, self.shifts(values), with_gradient=False)

    def shifts(self, values: HostArray) -> HostArray:
        """A shift above a diagonal element would steer towards interior eigenvalues."""
        lowest = self.model.lowest_diagonal
        return np.minimum(values, lowest - abs(lowest) / 10)

    def precondition(self, threshold: float, residual: Array) -> Array:
        """Apply a positive approximation of `(H - threshold)^-1`. It need not be quite linear."""
        return self.model.precondition(residual, self.shifts(np.array([threshold])))


def find_modes(subspace: Subspace, goal: Goal, seed: int, guesses: Array | None = None) -> Modes:
    """Add the `guesses` to what the subspace holds, and go on until the `goal` is met."""
    model = subspace.model
    is_dense = model.size <= min(DENSE_SIZE, subspace.capacity)
    if model.size and (is_dense or guesses is not None):
        subspace.extend(identity(model.size, like=model.gradient) if is_dense else guesses)
    if model.size and not subspace.size:  # the guesses were no allowed steps, and prove nothing
        subspace.extend(random_vectors(model, 1, seed, MILD_FOCUS))
    if not subspace.size:
        return Modes(np.zeros(0), subspace.basis, settled=True, bound=math.inf)
    if is_dense:
        values, vectors = eigenpairs(subspace.hessian)
        return Modes(values, subspace.combine(vectors), settled=True, bound=math.inf)

    previous, roots, settled, bound = np.zeros((0, 0)), 0, False, -math.inf
    for iteration in range(goal.max_iterations):
        values, vectors = eigenpairs(subspace.hessian)
        allowed = goal.tolerances(values)
        has_grown, roots = 0 < roots < len(allowed), len(allowed)
        chosen = np.flatnonzero(np.isfinite(allowed))
        if subspace.lacks_room(len(chosen) + 1):
            # The roots' predecessors keep the direction of the search, as in conjugate gradients.
            padded = np.pad(previous, ((0, 0), (0, subspace.size - previous.shape[1])))
            kept = np.vstack([vectors[: roots + len(chosen)], padded])
            if len(kept) >= subspace.capacity:
                break
            subspace.collapse(kept)
            values, vectors = eigenpairs(subspace.hessian)
        previous, added = vectors[chosen], 0
        round_off = 10 * model.epsilon * np.abs(subspace.hessian).max()
        if chosen.size:
            new = goal.corrections(subspace, values[chosen], previous)
            wanted = new.residual_norms > np.maximum(allowed[chosen], round_off)
            if wanted.any():
                added = _add(subspace, new, wanted, values[chosen], previous, iteration)
                if not added:
                    break
        if has_grown and goal.explores:
            added += subspace.extend(random_vectors(model, 1, seed + roots, MILD_FOCUS))
        if added:
            continue
        if (threshold := goal.threshold(values)) is None:
            settled = True
            break
        precondition = partial(goal.precondition, threshold)
        test = check_lower_bound(
            subspace, threshold, seed + iteration, precondition, goal.max_iterations
        )
        if test.hidden is None or not subspace.extend(test.hidden):
            settled = test.hidden is None and test.settled
            bound = threshold if settled else bound
            break
    values, vectors = eigenpairs(subspace.hessian)
    roots = len(goal.tolerances(values))
    return Modes(values[:roots], subspace.combine(vectors[:roots]), settled, bound)


def _add(
    subspace: Subspace,
    candidates: Candidates,
    wanted: HostArray,
    values: HostArray,
    vectors: HostArray,
    iteration: int,
) -> int:
    model, options = subspace.model, subspace.model.options
    if options.subproblem == "jacobi-davidson" and iteration >= options.jacobi_davidson_start:
        residuals = subspace.residuals(vectors, values, with_gradient=False)
        excluded = subspace.combine(vectors)
        corrections = [
            solve_correction(model, residuals[root : root + 1, :], float(values[root]), excluded)
            for root in np.flatnonzero(wanted).tolist()
        ]
        added = subspace.extend(model.xp.concat(corrections))
    else:
        added = subspace.append(candidates, wanted)
    # If the preconditioner led back into the subspace, the residuals are orthogonal to it.
    return added or subspace.extend(
        subspace.residuals(vectors[wanted], values[wanted], with_gradient=False)
    )

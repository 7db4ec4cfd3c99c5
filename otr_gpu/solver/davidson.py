"""The level-shifted Davidson solver of the trust-region subproblem (the paper's section 3)."""

import numpy as np

from otr_gpu.solver.jacobi_davidson import solve_correction
from otr_gpu.solver.reduced import ReducedStep, solve_reduced
from otr_gpu.solver.start_vectors import lowest_diagonal_vectors, random_vectors
from otr_gpu.solver.subproblem import Step, residual_tolerance
from otr_gpu.solver.subspace import Subspace

# A zero mode shows a false curvature of the order of the gradient. Damping by the gradient norm
# hides it and keeps the convergence quadratic; the cap leaves the global steps alone.
MAX_DAMPING = 1e-3


class Davidson:
    """Solves the subproblem in a subspace that survives a rejected step."""

    def __init__(self, subspace: Subspace, explore: bool, seed: int, damping: float = 0.0) -> None:
        """Start from the gradient and, to `explore` for negative curvature, from more vectors.

        With `damping`, the step is a loose one that takes no curvature to be smaller.
        """
        self._subspace, self._damping = subspace, damping
        model, options = subspace.model, subspace.model.options
        starts = [model.precondition(model.gradient[None, :], np.zeros(1))]
        if explore and options.diagonal_vectors:
            starts.append(lowest_diagonal_vectors(model, options.diagonal_vectors))
        if explore and options.random_vectors:
            starts.append(random_vectors(model, options.random_vectors, seed))
        if not subspace.extend(model.xp.concat(starts)):
            subspace.extend(model.gradient[None, :])

    def solve(self, radius: float) -> Step:
        subspace = self._subspace
        model, options = subspace.model, subspace.model.options
        if not subspace.size:
            return Step(model.gradient * 0.0, 0.0, 0.0, convex=True)
        damping = max(min(model.gradient_norm, MAX_DAMPING), self._damping)
        flat = max(options.flat_curvature, damping)
        for iteration in range(options.max_micro_iterations + 1):
            if subspace.lacks_room(1):
                self._collapse(radius, flat, damping)
            reduced = solve_reduced(subspace.hessian, subspace.gradient, radius, flat, damping)
            if iteration == options.max_micro_iterations or not self._improve(reduced, iteration):
                break
        return Step(
            subspace.combine(reduced.coefficients[None, :])[0, :],
            float(np.linalg.norm(reduced.coefficients)),
            reduced.predicted_change,
            convex=bool(reduced.eigenvalues[0] > -flat),
        )

    def _improve(self, reduced: ReducedStep, iteration: int) -> bool:
        """Add one vector. Return False if the step is converged or nothing new is left."""
        subspace = self._subspace
        model, options = subspace.model, subspace.model.options
        coefficients, shifts = reduced.coefficients[None, :], np.array([reduced.shift])
        candidates = subspace.corrections(coefficients, shifts, shifts, with_gradient=True)
        length = float(np.linalg.norm(coefficients))
        if candidates.residual_norms[0] <= max(
            residual_tolerance(model, -reduced.shift * length),
            options.global_reduction * model.gradient_norm * bool(self._damping),
        ):
            return False
        if options.subproblem == "jacobi-davidson" and iteration >= options.jacobi_davidson_start:
            residual = subspace.residuals(coefficients, shifts, with_gradient=True)
            # On the boundary the length is fixed, so the correction turns the step only.
            fixed = coefficients[: int(reduced.shift < 0 and length > 0)] / (length or 1.0)
            correction = solve_correction(model, residual, reduced.shift, subspace.combine(fixed))
            candidates = subspace.measure(correction)
        if subspace.append(candidates):
            return True
        # The preconditioner led back into the subspace; the residual itself is orthogonal to it.
        return bool(subspace.extend(subspace.residuals(coefficients, shifts, with_gradient=True)))

    def _collapse(self, radius: float, flat: float, damping: float) -> None:
        """Keep the step, its predecessor (as conjugate gradients would) and the lowest modes."""
        subspace = self._subspace
        hessian, gradient = subspace.hessian, subspace.gradient
        now = solve_reduced(hessian, gradient, radius, flat, damping)
        before = solve_reduced(hessian[:-1, :-1], gradient[:-1], radius, flat, damping)
        modes = now.eigenvectors[: max(subspace.capacity // 10, 1)]
        subspace.collapse(np.vstack([now.coefficients, np.append(before.coefficients, 0), modes]))

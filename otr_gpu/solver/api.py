"""The solver's entry points."""

from typing import Unpack

from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.options import Options, SolverKeywords
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Result, Verdict
from otr_gpu.solver.run import Run
from otr_gpu.solver.stability import judge
from otr_gpu.solver.two_level import TwoLevel


def minimize(point: Point, **options: Unpack[SolverKeywords]) -> Result:
    """Minimize an objective from `point`, and verify that the end is a minimum.

    The work stays in the array library, device and dtype of `point.gradient`: NumPy, CuPy,
    PyTorch or JAX. Instabilities are followed, so a start on a saddle point is fine.

    Args:
        point: The start: any object with the five members of `otr_gpu.Point`.

    Options:
        gradient_tol (1e-6): Converged when the gradient's norm is no larger.
        max_iterations (150): Steps on the exact objective, rejected ones included.
        convergence_test: `test(iteration, point) -> bool`, in place of the gradient test.
        callback: `callback(iteration, point)` after every step. `StopIteration` ends the run.
        seed (42): Of the random start vectors.
        radius (0.4), min_radius (1e-10): The first trust radius, and the least.
        shrink_below (0.25), shrink_factor (0.5), grow_above (0.75), grow_factor (1.5): How the
            actual over the predicted change resizes the radius.
        line_search (False), max_line_search_points (8): Search along each step.
        subproblem ("davidson"): Or "jacobi-davidson" or "truncated-cg".
        jacobi_davidson_start (5): Plain Davidson iterations before Jacobi-Davidson takes over.
        max_micro_iterations (50), subspace_size (40): Iterations and vectors of a subproblem.
        global_reduction (0.1), local_reduction (1e-3): A subproblem's residual over the
            gradient, far from the minimum and near it.
        diagonal_vectors (1), random_vectors (1): Start vectors beside the gradient.
        preconditioner_floor (1e-2): The least denominator of the diagonal preconditioner.
        flat_curvature (1e-5): A Newton step is allowed down to minus this curvature.
        stability (True): Check each stationary point, and follow an instability.
        stability_tol (1e-4): An eigenvalue below minus this is unstable.
        stability_reduction (1e-3): A mode's relative residual, and the risk of missing one.
        stability_roots (2), max_stability_iterations (300): Modes and iterations of a check.
        surrogate (True), max_surrogate_iterations (200): Search on the Point's cheap model, with
            so many steps between two exact evaluations.
        surrogate_margin (3.0): That model decides a verdict only beyond so many times its error.

    Returns:
        A `Result`: the last `point`, the `status`, `converged`, `stable`, the `history` and counts.

    Example:
        >>> import numpy as np, otr_gpu
        >>> class Well:
        ...     def __init__(self, x):
        ...         self.x, self.value = x, float(np.sum((x**2 - 1) ** 2))
        ...         self.gradient, self.hessian_diagonal = 4 * x * (x**2 - 1), 12 * x**2 - 4
        ...     def hessian_product(self, vectors):
        ...         return vectors * self.hessian_diagonal
        ...     def move(self, step):
        ...         return Well(self.x + step)
        >>> result = otr_gpu.minimize(Well(np.zeros(3)), gradient_tol=1e-8)
        >>> result.stable, abs(result.point.x).round(6).tolist()
        (True, [1.0, 1.0, 1.0])
    """
    return minimize_within(Run(Options.from_keywords(options)), point)


def check_stability(point: Point, **options: Unpack[SolverKeywords]) -> Verdict:
    """Find the lowest Hessian eigenvalue at `point`, and say whether it rules out a minimum.

    Only the curvature is examined: whether the gradient vanishes is the caller's concern.

    Args:
        point: Any `otr_gpu.Point`.
        **options: Those of `minimize`, chiefly stability_tol (1e-4), below minus which an
            eigenvalue is unstable, and stability_reduction (1e-3), the risk of missing a mode.

    Returns:
        A `Verdict`: `stable`, the `lowest_eigenvalue` and its unit eigenvector, `direction`.

    Example:
        >>> import otr_gpu, pyscf
        >>> mf = pyscf.M(atom="H 0 0 0; H 0 0 0.74", basis="6-31g", verbose=0).RHF()
        >>> point = otr_gpu.trust_region(mf, stability=False).run().result.point
        >>> otr_gpu.check_stability(point).stable
        True
    """
    run = Run(Options.from_keywords(options))
    return judge(run, Expansion(point, run.options, run.work["exact"]))


def minimize_within(run: Run, point: Point) -> Result:
    """Minimize as one part of `run`, whose earlier steps count towards the limit and Result."""
    run.work["exact"].points += 1
    descent = TwoLevel(run, point, "exact", run.options)
    descent.announce()
    status = descent.minimize(run.options.max_iterations - run.exact_steps)
    return run.result(descent.model.point, status, descent.verdict)

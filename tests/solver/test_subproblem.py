"""The subproblem solvers against the optimality conditions, by dense algebra."""

import numpy as np
import pytest
from scipy.optimize import brentq

from otr_gpu.solver.davidson import Davidson
from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.jacobi_davidson import Directions, solve_correction
from otr_gpu.solver.options import Options
from otr_gpu.solver.reduced import solve_reduced
from otr_gpu.solver.results import Work
from otr_gpu.solver.subspace import Subspace
from otr_gpu.solver.truncated_cg import TruncatedCG
from tests.objectives import DensePoint, quartic, random_hessian

TIGHT = {
    "global_reduction": 1e-9,
    "local_reduction": 1e-9,
    "gradient_tol": 1e-14,
    "max_micro_iterations": 500,
}


def problem(kind, size, seed):
    rng = np.random.default_rng(seed)
    hessian = random_hessian(rng, size, 0.3 if kind in ("interior", "boundary") else -0.5)
    gradient = rng.standard_normal(size) / np.sqrt(size)
    lowest = np.linalg.eigh(hessian)[1][:, 0]
    if kind in ("hard", "nearly hard"):
        gradient -= lowest * (lowest @ gradient) * (1 if kind == "hard" else 1 - 1e-9)
        gradient *= 0.01
    radius = {"interior": 100.0, "boundary": 0.01}.get(kind, 1.0)
    return hessian, gradient * (kind != "saddle"), radius


def assert_global_minimum(hessian, gradient, radius, step, tolerance):
    length = np.linalg.norm(step)
    slope = hessian @ step + gradient
    shift = slope @ step / length**2
    assert length <= radius * (1 + 1e-9)
    assert np.linalg.norm(slope - shift * step) < tolerance
    assert shift <= min(np.linalg.eigvalsh(hessian)[0], 0) + tolerance
    assert abs(shift) * (radius - length) < tolerance * radius


def davidson(backend, hessian, gradient, **options):
    point = DensePoint(quartic(hessian, gradient), np.zeros(len(gradient)), backend)
    model = Expansion(point, Options(**{**TIGHT, **options}), Work())
    return Davidson(Subspace(model, model.options.subspace_size), explore=True, seed=1), model


KINDS = ["interior", "boundary", "indefinite", "hard", "nearly hard", "saddle"]


@pytest.mark.parametrize("kind", KINDS)
def test_reduced_solution_is_the_global_minimum(kind):
    for seed in range(60):
        hessian, gradient, radius = problem(kind, 1 + seed % 12, seed)
        step = solve_reduced(hessian, gradient, radius)
        x = step.coefficients
        assert_global_minimum(hessian, gradient, radius, x, 1e-9)
        assert step.predicted_change == pytest.approx(gradient @ x + x @ hessian @ x / 2)


def test_level_shift_is_the_lowest_eigenvalue_of_the_augmented_hessian():
    hessian, gradient, radius = problem("indefinite", 8, seed=3)

    def augmented(alpha):
        matrix = np.block([[0, alpha * gradient], [alpha * gradient[:, None], hessian]])
        values, vectors = np.linalg.eigh(matrix)
        return values[0], vectors[1:, 0] / vectors[0, 0] / alpha

    shift, expected = augmented(
        brentq(lambda a: np.linalg.norm(augmented(a)[1]) - radius, 1e-3, 1e3)
    )
    step = solve_reduced(hessian, gradient, radius)
    assert step.shift == pytest.approx(shift)
    np.testing.assert_allclose(step.coefficients, expected, atol=1e-8)


def test_convex_region_takes_the_plain_newton_step():
    hessian, gradient, radius = problem("interior", 9, seed=0)
    step = solve_reduced(hessian, gradient, radius, flat=1e-3, damping=1e-3)
    assert step.shift == 0
    np.testing.assert_allclose(step.coefficients, -np.linalg.solve(hessian, gradient))


def test_a_zero_mode_does_not_draw_the_step_to_the_boundary():
    step = solve_reduced(np.diag([-1e-7, 1.0]), np.array([1e-10, 1e-4]), 0.5, 1e-4, 1e-4)
    assert np.linalg.norm(step.coefficients) < 2e-4


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", ["davidson", "jacobi-davidson"])
@pytest.mark.parametrize("size", [1, 2, 3, 60])
def test_davidson_finds_the_global_minimum(backend, kind, method, size):
    hessian, gradient, radius = problem(kind, size, seed=size)
    solver, _ = davidson(backend, hessian, gradient, subproblem=method)
    step = solver.solve(radius)
    x = backend.get(step.vector)
    assert_global_minimum(hessian, gradient, radius, x, 1e-7)
    assert step.norm == pytest.approx(np.linalg.norm(x))
    assert step.predicted_change == pytest.approx(gradient @ x + x @ hessian @ x / 2)


def test_hard_case_in_a_block_that_the_gradient_cannot_reach(backend):
    rng = np.random.default_rng(0)
    hessian = np.zeros((60, 60))
    hessian[:30, :30], hessian[30:, 30:] = random_hessian(rng, 30, 1), random_hessian(rng, 30, -1)
    gradient = np.append(rng.standard_normal(30) * 0.01, np.zeros(30))
    step = davidson(backend, hessian, gradient)[0].solve(1.0)
    assert_global_minimum(hessian, gradient, 1.0, backend.get(step.vector), 1e-7)


def test_a_full_subspace_collapses_and_still_converges(backend):
    hessian, gradient, radius = problem("indefinite", 80, seed=5)
    solver, model = davidson(backend, hessian, gradient, subspace_size=8)
    assert_global_minimum(hessian, gradient, radius, backend.get(solver.solve(radius).vector), 1e-7)
    assert model.work.products > 8


def test_the_subspace_survives_a_rejected_step(numpy_backend):
    hessian, gradient, radius = problem("indefinite", 80, seed=6)
    options = {"global_reduction": 1e-3, "local_reduction": 1e-3}
    solver, model = davidson(numpy_backend, hessian, gradient, **options)
    solver.solve(radius)
    first = model.work.products
    assert solver.solve(radius / 2).norm == pytest.approx(radius / 2)
    assert model.work.products - first < first / 3


@pytest.mark.parametrize("kind", ["interior", "boundary", "indefinite"])
@pytest.mark.parametrize("size", [1, 2, 3, 60])
def test_truncated_cg(backend, kind, size):
    hessian, gradient, radius = problem(kind, size, seed=size)
    step = TruncatedCG(davidson(backend, hessian, gradient)[1]).solve(radius)
    x = backend.get(step.vector)
    assert step.predicted_change == pytest.approx(gradient @ x + x @ hessian @ x / 2)
    assert step.predicted_change < 0
    if kind == "interior":
        np.testing.assert_allclose(x, -np.linalg.solve(hessian, gradient), atol=1e-7)
    else:
        assert np.linalg.norm(x) == pytest.approx(radius)


@pytest.mark.parametrize("seed", range(3))
def test_kept_directions_solve_the_same_equations_in_fewer_products(numpy_backend, seed):
    rng, size, shift = np.random.default_rng(seed), 80, -1e-3
    hessian, rights = random_hessian(rng, size, 1e-3), rng.standard_normal((4, 1, size))
    point = DensePoint(quartic(hessian), np.zeros(size), numpy_backend)
    nothing, products = np.zeros((0, size)), []
    for known in (None, Directions(24)):
        model = Expansion(point, Options(), Work())
        for right in rights:
            found = solve_correction(model, right, shift, nothing, 1e-4, 99, known)
            residual = found @ hessian - shift * found - right
            assert np.linalg.norm(residual) < 1e-3 * np.linalg.norm(right)
        products.append(model.work.products)
    assert products[1] < 0.8 * products[0]

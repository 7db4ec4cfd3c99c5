"""PyTorch and JAX: both precisions, and derivatives by automatic differentiation."""

import numpy as np
import pytest

from otr_gpu import Status, check_stability, minimize
from otr_gpu.device.random import uniform
from otr_gpu.solver.options import SUBPROBLEM_SOLVERS
from tests.objectives import DensePoint, quartic, random_hessian
from tests.solver.libraries import library

pytestmark = [pytest.mark.autodiff, pytest.mark.filterwarnings("error")]


SIZE = 30  # too large for the dense check


@pytest.fixture(
    params=[
        ("torch", "float32"),
        ("torch-grad", "float32"),
        ("jax-32", "float32"),
        ("jax", "float64"),
    ],
    ids="-".join,
)
def at_origin(request):
    """Return a function that makes a Point, of any subclass, at the origin of an objective."""
    name, dtype = request.param
    with library(name) as backend:
        yield lambda function, kind=DensePoint: kind(function, np.zeros(SIZE), backend, dtype)


def hessian_with(lowest):
    return random_hessian(np.random.default_rng(0), SIZE, lowest)


@pytest.mark.parametrize("subproblem", SUBPROBLEM_SOLVERS)
def test_a_saddle_is_left(at_origin, subproblem):
    start = at_origin(quartic(hessian_with(-0.7)))
    result = minimize(start, subproblem=subproblem, gradient_tol=1e-4, jacobi_davidson_start=1)
    _, gradient, hessian = start.function(result.point.x)
    assert result.status is Status.MINIMUM
    assert np.linalg.norm(gradient) < 1e-4
    assert result.lowest_eigenvalue == pytest.approx(np.linalg.eigvalsh(hessian)[0], rel=0.02)
    assert start.backend.get(result.verdict.direction).dtype == start.dtype


@pytest.mark.parametrize("lowest", [-1.0, -1.5e-4, 0.0, 1e-3])
def test_verdicts(at_origin, lowest):
    verdict = check_stability(at_origin(quartic(hessian_with(lowest))), subspace_size=8)
    assert (verdict.settled, verdict.stable) == (True, lowest > -1e-4)
    assert verdict.lowest_eigenvalue == pytest.approx(lowest, rel=0.01, abs=1e-5)


def test_a_projection_a_preconditioner_and_a_line_search(at_origin):
    class Confined(DensePoint):
        def project(self, vectors):
            return vectors * self.backend.put(np.arange(SIZE) >= 10, self.dtype)

        def precondition(self, residuals, shift):
            return residuals / (abs(self.hessian_diagonal - shift) + 0.01)

    hessian = hessian_with(0.5)
    hessian[0, 0] = -5
    start = at_origin(quartic(hessian, 1.0), Confined)
    result = minimize(start, gradient_tol=1e-4, line_search=True, subspace_size=8)
    assert result.stable
    assert not result.point.x[:10].any()
    assert np.linalg.norm(start.function(result.point.x)[1][10:]) < 1e-4


def test_the_random_numbers_are_numpys(at_origin):
    point = at_origin(quartic(np.eye(SIZE)))
    drawn = point.backend.get(uniform((3, 50), 7, like=point.gradient))
    np.testing.assert_array_equal(drawn, uniform((3, 50), 7, like=np.zeros(1, point.dtype)))


@pytest.mark.parametrize("dtype", ["float16", "bfloat16"])
def test_half_precision_is_refused(at_origin, dtype):
    point = at_origin(quartic(np.eye(SIZE)))
    point.gradient = point.backend.xp.zeros(SIZE, dtype=getattr(point.backend.xp, dtype))
    with pytest.raises(TypeError, match="32 bits or more"):
        check_stability(point)


def test_a_value_and_derivatives_may_carry_their_graphs():
    import torch

    class Attached:
        def __init__(self, x):
            self.x = x.detach().requires_grad_()
            self.value = torch.sum((self.x**2 - 1) ** 2) + torch.sum(torch.diff(self.x) ** 2)
            (self.gradient,) = torch.autograd.grad(self.value, self.x, create_graph=True)
            self.hessian_diagonal = 12 * self.x**2

        def hessian_product(self, vectors):
            assert not vectors.requires_grad
            options = {"is_grads_batched": True, "create_graph": True}
            return torch.autograd.grad(self.gradient, self.x, vectors, **options)[0]

        def move(self, step):
            assert not step.requires_grad
            return Attached(self.x + step)

    result = minimize(Attached(torch.full((30,), 0.1, dtype=torch.float64)))
    assert result.stable
    assert result.point.x.tolist() == pytest.approx([1] * 30)
    assert result.lowest_eigenvalue == pytest.approx(8, rel=0.02)

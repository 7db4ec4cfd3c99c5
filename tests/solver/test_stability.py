import numpy as np
import pytest

from otr_gpu import check_stability
from tests.objectives import DensePoint, quartic, random_hessian


def origin_of(hessian, backend):
    return DensePoint(quartic(hessian), np.zeros(len(hessian)), backend)


@pytest.mark.parametrize("size", [1, 2, 3, 30, 150])
@pytest.mark.parametrize("lowest", [-1.0, -2.3e-3, -1.5e-4, -5e-5, 0.0, 1e-3, 0.5])
def test_verdict_against_dense_diagonalization(backend, size, lowest):
    hessian = random_hessian(np.random.default_rng(size), size, lowest)
    verdict = check_stability(origin_of(hessian, backend))
    direction = backend.get(verdict.direction)
    assert verdict.settled
    assert verdict.stable == (lowest > -1e-4)
    assert verdict.lowest_eigenvalue == pytest.approx(lowest, rel=0.01, abs=1e-5)
    assert np.linalg.norm(direction) == pytest.approx(1)
    assert direction @ hessian @ direction == pytest.approx(verdict.lowest_eigenvalue, abs=1e-10)


@pytest.mark.parametrize("subproblem", ["davidson", "jacobi-davidson"])
@pytest.mark.parametrize("seed", range(20))
def test_an_instability_of_another_symmetry_than_the_lowest_diagonal(
    numpy_backend, seed, subproblem
):
    rng = np.random.default_rng(seed)
    hessian = np.zeros((200, 200))
    hessian[:4, :4] = np.diag([0.0, 0.0, 0.0, 0.05])  # exact eigenvectors, which converge at once
    hessian[4:100, 4:100] = random_hessian(rng, 96, 0.1)
    hessian[100:, 100:] = random_hessian(rng, 100, -2e-3)
    verdict = check_stability(origin_of(hessian, numpy_backend), seed=seed, subproblem=subproblem)
    assert not verdict.stable


@pytest.mark.parametrize("seed", range(20))
def test_an_instability_that_the_diagonal_does_not_hint_at(numpy_backend, seed):
    rng = np.random.default_rng(seed)
    hessian = np.zeros((402, 402))
    hessian[:400, :400] = random_hessian(rng, 400, 0.5)
    hessian[400:, 400:] = [[2.0, 2.05], [2.05, 2.0]]
    assert not check_stability(origin_of(hessian, numpy_backend), seed=seed).stable


def test_a_diagonal_hessian(backend):
    verdict = check_stability(origin_of(np.diag(np.linspace(0.3, 9, 90)), backend))
    assert verdict.stable
    assert verdict.lowest_eigenvalue == pytest.approx(0.3, rel=0.01)


def test_a_zero_hessian(backend):
    assert check_stability(origin_of(np.zeros((60, 60)), backend)).stable


def test_no_parameters(backend):
    verdict = check_stability(origin_of(np.zeros((0, 0)), backend))
    assert (verdict.stable, verdict.lowest_eigenvalue, verdict.direction) == (True, np.inf, None)


@pytest.mark.parametrize("index", [20, 60, 120, 180])
def test_an_instability_among_stiff_modes_of_a_diagonal_hessian(numpy_backend, index):
    hessian = np.diag(np.linspace(0.3, 5, 200))
    coupling = 1.05 * np.sqrt(hessian[index, index] * hessian[index + 1, index + 1])
    hessian[index, index + 1] = hessian[index + 1, index] = coupling
    point = origin_of(hessian, numpy_backend)
    assert sum(check_stability(point, seed=seed).stable for seed in range(20)) == 0

import array_api_strict
import numpy as np
import pytest

from otr_gpu.compat import StabilitySettings, stability_check
from tests.objectives import random_hessian


def check(hessian, kappa=None, products=None, **values):
    def hess_x(x, out):
        np.dot(hessian, x, out=out)
        if products is not None:
            products.append(x)

    settings = StabilitySettings(**values)
    return stability_check(hessian.diagonal(), hess_x, len(hessian), settings, kappa=kappa)


@pytest.mark.parametrize("method", ["davidson", "jacobi-davidson"])
@pytest.mark.parametrize("size", [1, 5, 22, 30, 150])
@pytest.mark.parametrize("lowest", [-0.5, -2e-3, 0.0, 0.2])
def test_against_dense_diagonalization(lowest, size, method):
    hessian, kappa = random_hessian(np.random.default_rng(size), size, lowest), np.ones(size)
    stable = check(hessian, kappa, diag_solver=method, jacobi_davidson_start=2)
    assert stable is (lowest >= 0)
    assert check(hessian, n_random_trial_vectors=0) is stable
    assert np.linalg.norm(kappa) == pytest.approx(0 if stable else 1)
    assert np.sqrt(np.mean((hessian @ kappa - lowest * kappa) ** 2)) < 1e-8


def test_conv_tol_is_the_rms_residual_of_kappa():
    hessian, kappa, counts = random_hessian(np.random.default_rng(0), 150, -0.1), np.empty(150), []
    for conv_tol in (1e-6, 1e-12):
        counts.append([])
        check(hessian, kappa, counts[-1], conv_tol=conv_tol)
        assert np.sqrt(np.mean((hessian @ kappa + 0.1 * kappa) ** 2)) < conv_tol
    assert len(counts[0]) < len(counts[1])


@pytest.mark.parametrize("allowed", [0, 3, 50])
@pytest.mark.parametrize("inside", [False, True])
def test_only_projected_directions_count(allowed, inside):
    def project(vector):
        vector[allowed:] = 0

    diagonal, kappa = np.linspace(1, 2, 60), np.empty(60)
    diagonal[1 if inside else -1] = -1
    unstable = inside and allowed > 0
    assert check(np.diag(diagonal), kappa, project=project) is not unstable
    assert abs(kappa[1]) == pytest.approx(float(unstable))


def test_precond_replaces_the_diagonal():
    hessian, plain, helped = random_hessian(np.random.default_rng(0), 150, 0.1), [], []

    def precond(residual, mu, out):
        out[:] = np.linalg.solve(hessian - (mu - 0.05) * np.eye(150), residual)

    assert check(hessian, products=plain)
    assert check(hessian, products=helped, precond=precond)
    assert len(helped) < len(plain)


def test_no_verdict_is_a_failure_and_not_a_yes():
    hessian = random_hessian(np.random.default_rng(0), 150, -1e-3)
    with pytest.raises(RuntimeError, match="n_iter"):
        check(hessian, n_iter=1)


def test_the_library_is_that_of_h_diag_or_the_named_one():
    xp = array_api_strict
    diagonal = xp.asarray([1.0, -1.0, 2.0])

    def hess_x(x, out):
        out[...] = diagonal * x

    for h_diag, named in [(diagonal, None), ([1, -1, 2], xp)]:
        kappa = xp.zeros(3)
        assert not stability_check(h_diag, hess_x, 3, StabilitySettings(), kappa, xp=named)
        assert abs(np.from_dlpack(kappa)) == pytest.approx([0, 1, 0])


def test_the_log_gives_the_eigenvalue():
    lines = []
    check(np.diag([-0.25, 1.0]), verbose=2, logger=lines.append)
    check(np.diag([0.25, 1.0]), verbose=2, logger=lines.append)
    assert lines == ["unstable: the lowest eigenvalue is -0.25"]


def test_mistakes_are_named():
    with pytest.raises(RuntimeError, match="h_diag has shape"):
        stability_check(np.ones(3), np.copyto, 2, StabilitySettings())
    for kappa in (np.zeros(3), np.zeros(2, dtype=int), [0.0, 0.0]):
        with pytest.raises(RuntimeError, match="kappa"):
            check(np.eye(2), kappa)
    with pytest.raises(RuntimeError, match="diag_solver"):
        check(np.eye(2), diag_solver="tcg")
    with pytest.raises(RuntimeError, match="hess_x raised") as caught:
        stability_check(np.ones(2), lambda x, out: 1 / 0, 2, StabilitySettings())
    assert isinstance(caught.value.__cause__, ZeroDivisionError)

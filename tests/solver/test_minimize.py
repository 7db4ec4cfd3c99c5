import re
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest

from otr_gpu import Status, minimize
from otr_gpu.solver.options import SUBPROBLEM_SOLVERS, Options
from tests.objectives import DensePoint, quartic, random_hessian, rosenbrock


def assert_minimum(result, tolerance=1e-6):
    _, gradient, hessian = result.point.function(result.point.x)
    assert result.status is Status.MINIMUM
    assert result.converged
    assert result.stable
    assert np.linalg.norm(gradient) <= tolerance
    lowest = np.linalg.eigvalsh(hessian)[0]
    assert lowest > -1e-4
    assert result.lowest_eigenvalue == pytest.approx(lowest, rel=0.02, abs=1e-4)


@pytest.mark.parametrize("subproblem", SUBPROBLEM_SOLVERS)
@pytest.mark.parametrize("line_search", [False, True])
def test_rosenbrock(backend, subproblem, line_search):
    start = DensePoint(rosenbrock, [-1.2, 1.0, 0.5], backend)
    result = minimize(start, subproblem=subproblem, line_search=line_search)
    assert_minimum(result)
    np.testing.assert_allclose(result.point.x, 1, atol=1e-5)


@pytest.mark.parametrize("subproblem", SUBPROBLEM_SOLVERS)
@pytest.mark.parametrize("size", [1, 2, 3, 50])
def test_a_start_exactly_on_a_saddle_ends_in_a_minimum(backend, subproblem, size):
    hessian = random_hessian(np.random.default_rng(size), size, lowest=-0.7)
    result = minimize(DensePoint(quartic(hessian), np.zeros(size), backend), subproblem=subproblem)
    assert_minimum(result)
    assert result.point.value < 0
    assert result.history[1].kind == "escape"
    backend.get(result.verdict.direction)  # asserts the library and the device


def test_no_parameters(backend):
    result = minimize(DensePoint(quartic(np.zeros((0, 0))), [], backend))
    assert (result.status, result.lowest_eigenvalue) == (Status.MINIMUM, np.inf)
    assert result.exact.products == 0


@pytest.mark.parametrize("seed", range(40))
def test_random_objectives_end_in_a_minimum_and_never_go_up(numpy_backend, seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 70))
    function = quartic(random_hessian(rng, size, rng.uniform(-3, 1)), rng.standard_normal(size))
    start = DensePoint(function, rng.standard_normal(size), numpy_backend)
    result = minimize(start, subproblem=SUBPROBLEM_SOLVERS[seed % 3], line_search=seed % 2 == 0)
    assert_minimum(result)
    accepted = [iteration.value for iteration in result.history if iteration.accepted]
    assert np.diff(accepted).max() < 1e-10


def test_a_ring_of_minima_is_stable(backend):
    def hat(x):
        excess = x @ x - 1
        return excess**2, 4 * excess * x, 4 * excess * np.eye(3) + 8 * np.outer(x, x)

    assert_minimum(minimize(DensePoint(hat, [0.1, 0.2, 0.0], backend)))


def test_float32_stays_float32(backend):
    hessian = random_hessian(np.random.default_rng(0), 40, lowest=-0.5)
    start = DensePoint(quartic(hessian), np.full(40, 0.3), backend, "float32")
    result = minimize(start, gradient_tol=1e-4)
    assert_minimum(result, 1e-4)
    assert backend.get(result.verdict.direction).dtype == np.float32


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
@pytest.mark.parametrize("line_search", [False, True])
def test_a_non_finite_trial_point_is_a_rejected_step(numpy_backend, bad, line_search):
    def barrier(x):
        value = x[0] - np.log(x[0]) if x[0] > 0 else bad
        return value, 1 - 1 / x, np.diag(1 / x**2)

    result = minimize(DensePoint(barrier, [5.0], numpy_backend), radius=50, line_search=line_search)
    assert result.point.x == pytest.approx([1.0], abs=1e-5)
    assert line_search or not result.history[1].accepted


def test_line_search_goes_beyond_a_short_step(numpy_backend):
    start = DensePoint(quartic(np.eye(2), strength=0), [30.0, 40.0], numpy_backend)
    searched = minimize(start, line_search=True, max_line_search_points=12)
    assert searched.history[1].step_norm == pytest.approx(50, rel=0.05)


def test_the_radius_grows_and_shrinks_by_the_given_factors(numpy_backend):
    start = DensePoint(quartic(np.eye(2), strength=0), [30.0, 40.0], numpy_backend)
    norms = [step.step_norm for step in minimize(start, radius=1, grow_factor=2).history[1:4]]
    assert norms == pytest.approx([1, 2, 4])
    start = DensePoint(quartic(-np.eye(1)), [0.1], numpy_backend)
    norms = [step.step_norm for step in minimize(start, radius=64, shrink_factor=0.25).history[1:4]]
    assert norms == pytest.approx([64, 16, 4])


def test_out_of_iterations_returns_the_best_point(numpy_backend):
    result = minimize(DensePoint(rosenbrock, [-1.2, 1.0], numpy_backend), max_iterations=4)
    assert result.status is Status.MAX_ITERATIONS
    assert not result.converged
    assert not result.stable
    assert result.lowest_eigenvalue is None
    assert len(result.history) == 5
    assert result.point.value == min(iteration.value for iteration in result.history)


def test_without_the_check_nothing_is_called_stable(numpy_backend):
    result = minimize(DensePoint(quartic(-np.eye(2)), [0, 0], numpy_backend), stability=False)
    assert (result.status, result.converged, result.stable) == (Status.STATIONARY, True, False)


def test_a_wrong_gradient_stalls(numpy_backend):
    result = minimize(DensePoint(lambda x: (x @ x, -2 * x, 2 * np.eye(1)), [1.0], numpy_backend))
    assert (result.status, result.converged) == (Status.STALLED, False)


def test_an_instability_that_cannot_be_followed_is_reported(numpy_backend):
    result = minimize(DensePoint(lambda x: (x @ x, 2 * x, -np.eye(1)), [0.0], numpy_backend))
    assert (result.status, result.converged, result.stable) == (Status.SADDLE_POINT, False, False)
    assert result.lowest_eigenvalue == pytest.approx(-1)


def test_an_unsettled_check_is_not_stable(numpy_backend):
    hessian = random_hessian(np.random.default_rng(0), 80, lowest=0.1)
    start = DensePoint(quartic(hessian), np.zeros(80), numpy_backend)
    result = minimize(start, max_stability_iterations=1)
    assert (result.status, result.stable) == (Status.STABILITY_UNSETTLED, False)


def test_the_callback_sees_every_iteration_and_can_stop(numpy_backend):
    seen = []

    def callback(iteration, point):
        assert point.value == iteration.value
        seen.append(iteration)
        if len(seen) == 4:
            raise StopIteration

    result = minimize(DensePoint(rosenbrock, [-1.2, 1.0], numpy_backend), callback=callback)
    assert (result.status, result.converged) == (Status.STOPPED, False)
    assert result.history == tuple(seen)


def test_the_callers_convergence_test_replaces_ours(numpy_backend):
    start = DensePoint(rosenbrock, [-1.2, 1.0], numpy_backend)
    result = minimize(start, convergence_test=lambda _, point: point.value < 0.01)
    assert result.converged
    assert result.history[-1].gradient_norm > 1e-3
    assert min(iteration.value for iteration in result.history[:-1]) >= 0.01


@pytest.mark.parametrize("subproblem", SUBPROBLEM_SOLVERS)
def test_projection_confines_steps_and_verdict(backend, subproblem):
    class Confined(DensePoint):
        def project(self, vectors):
            return vectors * backend.put(np.arange(40) >= 10)

    hessian = random_hessian(np.random.default_rng(1), 40, lowest=0.5)
    hessian[0, 0] = -5
    start = Confined(quartic(hessian, 1.0), np.zeros(40), backend)
    result = minimize(start, subproblem=subproblem)
    assert result.stable
    assert not result.point.x[:10].any()
    assert np.linalg.norm(backend.get(result.point.gradient)[10:]) < 1e-6
    lowest = np.linalg.eigvalsh(result.point.hessian[10:, 10:])[0]
    assert result.lowest_eigenvalue == pytest.approx(lowest, rel=0.02)


@pytest.mark.parametrize("subproblem", SUBPROBLEM_SOLVERS)
def test_a_better_preconditioner_saves_products(backend, subproblem):
    class Inverted(DensePoint):
        def precondition(self, residuals, shift):
            shifted = self.hessian - min(shift, 0) * np.eye(50)
            return backend.put(np.linalg.solve(shifted, backend.get(residuals).T).T)

    rotation = np.linalg.qr(np.random.default_rng(2).standard_normal((50, 50)))[0]
    function = quartic(rotation * np.geomspace(0.1, 100, 50) @ rotation.T, 0.01)
    options = {"subproblem": subproblem, "stability": False, "random_vectors": 0}
    plain, better = (
        minimize(kind(function, np.zeros(50), backend), **options)
        for kind in (DensePoint, Inverted)
    )
    assert better.point.value == pytest.approx(plain.point.value)
    assert better.exact.products < plain.exact.products / 3


def test_counts_are_the_calls_made(numpy_backend):
    calls = {"points": 1, "products": 0}

    class Counted(DensePoint):
        def hessian_product(self, vectors):
            calls["products"] += len(vectors)
            return super().hessian_product(vectors)

        def move(self, step):
            calls["points"] += 1
            return super().move(step)

    result = minimize(Counted(rosenbrock, np.zeros(30), numpy_backend), line_search=True)
    assert vars(result.exact) == calls


def test_the_solver_imports_no_chemistry():
    script = (
        "import sys, numpy, otr_gpu\n"
        "from tests.conftest import BACKENDS\n"
        "from tests.objectives import DensePoint, quartic\n"
        "start = DensePoint(quartic(-numpy.eye(2)), [0, 0], BACKENDS['numpy'])\n"
        "assert otr_gpu.minimize(start).stable\n"
        "assert not {'pyscf', 'gpu4pyscf', 'cupy'} & set(sys.modules)\n"
    )
    subprocess.run([sys.executable, "-c", script], check=True, cwd=Path(__file__).parents[2])


def test_the_manual_lists_every_option_with_its_default():
    text = (Path(__file__).parents[2] / "docs" / "solver.md").read_text()
    rows = re.findall(r"^\| `(\w+)` \| `([^`]+)` \|", text.split("## Options")[1], re.MULTILINE)
    documented = {name: eval(default) for name, default in rows}
    assert documented == {option.name: option.default for option in fields(Options)}


@pytest.mark.parametrize(
    ("offset", "strength", "dtype"), [(1e3, 1, "float32"), (0, 1e6, "float64")]
)
def test_a_saddle_is_left_despite_round_off_or_a_narrow_well(
    numpy_backend, offset, strength, dtype
):
    well = quartic(np.diag([-1.0, 1.0]), strength=strength)
    start = DensePoint(lambda x: (well(x)[0] + offset, *well(x)[1:]), [0, 0], numpy_backend, dtype)
    assert_minimum(minimize(start, gradient_tol=1e-5), 1e-5)

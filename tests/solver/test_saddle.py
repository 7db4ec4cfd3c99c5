"""The saddle search and the count of the order, on objectives with a known answer."""

from dataclasses import dataclass

import numpy as np
import pytest

from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.options import Options
from otr_gpu.solver.results import Status
from otr_gpu.solver.run import Run
from otr_gpu.solver.saddle.order import modes_below, order_of
from otr_gpu.solver.saddle.search import FixedOrderSearch, SaddleSearch


@dataclass
class Polynomial:
    """`x.H.x / 2`, plus a polynomial in the first variable."""

    hessian: np.ndarray
    position: np.ndarray
    extra: np.polynomial.Polynomial

    @property
    def value(self):
        return self.position @ self.hessian @ self.position / 2 + self.extra(self.position[0])

    @property
    def gradient(self):
        return self.hessian @ self.position + self._first * self.extra.deriv()(self.position[0])

    @property
    def hessian_diagonal(self):
        return self.hessian.diagonal()

    def hessian_product(self, vectors):
        return vectors @ self.hessian + vectors * self._first * self.extra.deriv(2)(
            self.position[0]
        )

    def move(self, step):
        return Polynomial(self.hessian, self.position + step, self.extra)

    @property
    def _first(self):
        return np.eye(len(self.position))[0]


def quadratic(seed, size=120):
    """Some negative modes show in the diagonal, and one hides among its large elements."""
    random = np.random.default_rng(seed)
    diagonal = random.uniform(0.2, 3, size)
    diagonal[: random.integers(0, 50)] *= -1
    noise = 0.01 * random.normal(size=(size, size))
    hessian = np.diag(diagonal) + noise + noise.T
    hessian[-1, -2] = hessian[-2, -1] = 3.5
    return Polynomial(hessian, 0.05 * random.normal(size=size), np.polynomial.Polynomial([0]))


def anywhere(point):
    return True


@pytest.mark.parametrize("seed", range(5))
def test_the_stationary_point_and_its_order(seed):
    point, run = quadratic(seed), Run(Options())
    search = SaddleSearch(run, point, "exact", run.options, anywhere)
    assert search.minimize(50) is Status.STATIONARY
    assert np.linalg.norm(search.model.point.position) < 1e-4
    order, verdict = order_of(run, search.model)
    values = np.linalg.eigvalsh(point.hessian)
    assert order == np.sum(values < 0)
    assert not verdict.stable
    assert verdict.lowest_eigenvalue == pytest.approx(values[0], rel=0.1)


def test_a_search_stays_in_its_region():
    point, run = quadratic(0), Run(Options())
    search = SaddleSearch(
        run, point, "exact", run.options, lambda p: p.position @ p.position > 0.04
    )
    assert search.minimize(50) is Status.STALLED
    assert search.at_border


def test_a_fixed_order_passes_a_point_of_inflection():
    """The slope `0.1 + x^2 - x^3` has a minimum at 0, and its only zero beyond 1."""
    extra, run = np.polynomial.Polynomial([0.1, 0, 1, -1]).integ(), Run(Options())
    point = Polynomial(np.diag([0.0, -1, 2, 3]), np.array([-0.2, 0.1, 0.1, 0.1]), extra)
    assert SaddleSearch(run, point, "exact", run.options, anywhere).minimize(50) is Status.STALLED
    modes = modes_below(run, Expansion(point, run.options, run.work["exact"]), 0.0).vectors
    search = FixedOrderSearch(run, point, "exact", run.options, anywhere, modes)
    assert search.minimize(50) is Status.STATIONARY
    assert search.model.point.position[0] == pytest.approx(extra.deriv().roots().real.max())


@pytest.mark.parametrize("sign", [1, -1])
def test_a_valley_with_a_point_of_inflection_is_followed_one_way(sign):
    """The gentle slope `0.1 + x^2 - x^4` has a minimum at 0, and a zero on either side."""
    slope, run = sign * 1e-3 * np.polynomial.Polynomial([0.1, 0, 1, 0, -1]), Run(Options())
    point = Polynomial(np.diag([0.0, -1, 2, 3]), np.array([-0.2, 0.1, 0.1, 0.1]), slope.integ())
    search = SaddleSearch(run, point, "exact", run.options, anywhere)
    assert search.minimize(50) is Status.STATIONARY
    root = slope.roots().real.max()
    assert abs(search.model.point.position) == pytest.approx([root, 0, 0, 0], abs=2e-3)


class Rounding(Polynomial):
    def hessian_product(self, vectors):
        return (vectors.astype(np.float32) @ self.hessian.astype(np.float32)).astype(float)


@pytest.mark.parametrize("distance", [1e-9, 1e-7, 1e-6, -1e-7])
def test_the_count_settles_with_a_ritz_value_on_the_threshold(distance):
    """The guess for the softest negative mode has so much of a stiff one in it."""
    run, (values, vectors) = Run(Options()), np.linalg.eigh(quadratic(1).hessian)
    order, limit = int(np.sum(values < 0)), -run.options.stability_tol
    values[order - 1] = 2 * limit
    point = Rounding((vectors * values) @ vectors.T, np.zeros(120), np.polynomial.Polynomial([0]))
    share, guesses = (limit - distance - 2 * limit) / (values[-1] - 2 * limit), vectors.T[:order]
    guesses[-1] = np.sqrt(1 - share) * guesses[-1] + np.sqrt(share) * vectors[:, -1]
    modes = modes_below(run, Expansion(point, run.options, run.work["exact"]), limit, guesses)
    assert modes.settled
    assert np.sum(modes.values < limit) == order
    assert run.work["exact"].products < order + 30


@dataclass
class Rippled:
    """A saddle with soft modes, and waves so short that no model holds for a step of any use."""

    position: np.ndarray
    hessian_diagonal = np.array([0.01, -1, -0.01, 0.005, 1, 2])
    waves, height = 3e3 * np.random.default_rng(0).normal(size=(3, 6)), 1e-7

    @property
    def value(self):
        ripples = self.height * np.sin(self.waves @ self.position + 1).sum()
        return self.hessian_diagonal @ self.position**2 / 2 + ripples

    @property
    def gradient(self):
        ripples = self.height * np.cos(self.waves @ self.position + 1) @ self.waves
        return self.hessian_diagonal * self.position + ripples

    def hessian_product(self, vectors):
        curvatures = -self.height * np.sin(self.waves @ self.position + 1)
        return vectors * self.hessian_diagonal + (vectors @ self.waves.T * curvatures) @ self.waves

    def move(self, step):
        return Rippled(self.position + step)


def test_ripples_are_not_taken_for_progress_along_a_valley():
    for start in (np.random.default_rng(seed).normal(size=6) for seed in range(12)):
        run = Run(Options(gradient_tol=1e-7))
        search = SaddleSearch(run, Rippled(0.1 * start), "exact", run.options, anywhere)
        assert search.minimize(50) is not Status.MAX_ITERATIONS

"""Costs and their derivatives, against PySCF, quadrature and finite differences."""

import math

import numpy as np
import pytest
from pyscf import dft, lo

import otr_gpu
from otr_gpu.hosts.localization import charges
from otr_gpu.hosts.localization.problem import Builder
from otr_gpu.hosts.localization.settings import CostSettings
from otr_gpu.localization.costs import PowerSum
from otr_gpu.localization.operators import FactoredCharges
from otr_gpu.localization.point import starting_point
from tests.molecules import taylor_slopes
from tests.orbital_sets import canonical, scrambled

SETTINGS = [
    CostSettings("boys", 1),
    CostSettings("boys", 2),
    CostSettings("boys", 1.5),
    CostSettings("fourth-moment", 1),
    CostSettings("fourth-moment", 2),
    CostSettings("er", 2, density_fit=False),
    CostSettings("er", 2, density_fit=True),
    CostSettings("pm", 2, "becke"),
    CostSettings("pm", 4, "iao"),
    CostSettings("pm", 2, "iao-biorth"),
    CostSettings("pm", 3, "meta-lowdin"),
    CostSettings("pm", 2, "lowdin"),
    CostSettings("pm", 3, "mulliken"),
    CostSettings("pm", 2.5, "mulliken"),
]
IN_PYSCF = [SETTINGS[0], SETTINGS[5], *SETTINGS[7:-1]]


def label(settings):
    return f"{settings.cost}-{settings.exponent}-{settings.charges}-{settings.density_fit}"


def point_at(mol, orbitals, settings, exact_within=math.inf):
    builder = Builder(mol, orbitals, np.zeros(0), 4000, 24)
    return starting_point(*builder.build(settings)).changed(exact_within=exact_within)


def water():
    mol, occupied, _ = canonical("water")
    return mol, scrambled(occupied)


def dense_hessian(point):
    return point.hessian_product(np.eye(point.gradient.size))


@pytest.mark.parametrize("settings", SETTINGS, ids=label)
def test_derivatives_against_the_value(settings):
    point = point_at(*water(), settings)
    assert taylor_slopes(point) == pytest.approx([2, 3], abs=0.1)
    hessian = dense_hessian(point)
    assert hessian == pytest.approx(hessian.T, abs=1e-10 * np.abs(hessian).max())
    assert point.hessian_diagonal == pytest.approx(hessian.diagonal())


@pytest.mark.parametrize("settings", IN_PYSCF, ids=label)
def test_against_pyscf(settings):
    mol, orbitals = water()
    theirs = {"boys": lo.Boys, "er": lo.ER, "pm": lo.PM}[settings.cost](mol, orbitals)
    if settings.cost == "pm":
        theirs.pop_method, theirs.exponent = settings.charges, int(settings.exponent)
    gradient, product, _ = theirs.gen_g_hop()
    point = point_at(mol, orbitals, settings)
    assert abs(point.value) == pytest.approx(theirs.cost_function(), abs=1e-8)
    assert point.gradient == pytest.approx(gradient, abs=1e-8)
    assert dense_hessian(point) == pytest.approx(np.array([*map(product, np.eye(10))]), abs=1e-7)


@pytest.mark.parametrize(("cost", "order"), [("boys", 2), ("fourth-moment", 4)])
def test_moments_against_quadrature(cost, order):
    mol, orbitals = water()
    grids = dft.Grids(mol).build()
    densities = grids.weights * (mol.eval_gto("GTOval", grids.coords) @ orbitals).T ** 2
    distances = np.linalg.norm(grids.coords - (densities @ grids.coords)[:, None], axis=2)
    moments = (densities * distances**order).sum(axis=1)
    assert point_at(mol, orbitals, CostSettings(cost, 2)).value == pytest.approx(
        (moments**2).sum(), rel=1e-5
    )


def test_fitted_repulsion_is_close_to_the_exact_one():
    fitted, exact = (
        point_at(*water(), CostSettings("er", 2, density_fit=fit)) for fit in (True, False)
    )
    assert 1e-8 < fitted.value - exact.value < 1e-3  # a Coulomb fit never overestimates


@pytest.mark.parametrize("shift", [0.0, -0.1], ids=["positive", "indefinite"])
def test_low_rank_charges_equal_dense_ones(shift):
    mol, orbitals = water()
    matrices = [m + shift * np.eye(5) for m in charges.becke_matrices(mol, orbitals)]
    factors, edges = charges.low_rank_factors(iter(matrices))
    assert len(factors) == (2 if shift else 1)
    dense = Builder(mol, orbitals, np.zeros(0), 4000, 24).given_charges(matrices)
    one, other = (starting_point(PowerSum(), o) for o in (dense, FactoredCharges(factors, edges)))
    assert dense_hessian(other) == pytest.approx(dense_hessian(one), abs=1e-8)
    assert other.value == pytest.approx(one.value)


def test_a_rough_hessian_is_close_and_a_converged_point_has_none():
    mol, _, virtual = canonical("chain")
    done = otr_gpu.localize(mol, virtual, "pm", gradient_tol=1e-2)
    exact, rough = (point_at(mol, done.orbitals, CostSettings("pm", 2), t) for t in (math.inf, 0))
    vectors = np.random.default_rng(0).standard_normal((3, exact.gradient.size))
    expected = exact.hessian_product(vectors)
    error = np.linalg.norm(rough.hessian_product(vectors) - expected) / np.linalg.norm(expected)
    assert 1e-5 < error < 1e-2  # more than float32 alone would cause: atoms are left out
    assert done.result.point.hessian_product(vectors) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    ("name", "settings"),
    [("water", SETTINGS[4]), ("water", SETTINGS[-1]), ("chain", CostSettings("pm", 2, "becke"))],
)
def test_any_array_library(backend, name, settings):
    mol, occupied, _ = canonical(name, "sto-3g")
    arguments = {"charges": settings.charges} if settings.cost == "pm" else {}
    ours, reference = (
        otr_gpu.localize(mol, orbitals, settings.cost, exponent=settings.exponent, **arguments)
        for orbitals in (backend.put(occupied), occupied)
    )
    assert ours.result.stable
    assert ours.cost == pytest.approx(reference.cost, abs=1e-8)
    assert backend.get(ours.spreads) == pytest.approx(reference.spreads, abs=1e-4)
    assert backend.get(ours.result.point.gradient).dtype == float

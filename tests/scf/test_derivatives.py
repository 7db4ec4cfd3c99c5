"""Gradients and Hessians against the energy itself, away from any stationary point."""

import numpy as np
import pytest

from otr_gpu.hosts.mean_field.objects.functional import has_kernel
from otr_gpu.scf.point import ScfPoint
from tests.molecules import (
    GENERALIZED,
    REFERENCES,
    displaced_point,
    mean_field,
    random_direction,
    some_slow,
    surrogate_of,
    taylor_slopes,
)


def assert_derivatives(mf, is_complex=False):
    point, _ = displaced_point(mf, is_complex)
    assert np.linalg.norm(point.gradient) > 0.1
    first, second = taylor_slopes(point)
    assert first == pytest.approx(2, abs=0.05)
    assert second == pytest.approx(3, abs=0.15)
    vectors = np.stack([random_direction(point, seed) for seed in (2, 3)])
    overlaps = point.hessian_product(vectors) @ vectors.T
    assert overlaps[0, 1] == pytest.approx(overlaps[1, 0], abs=1e-6)


@pytest.mark.parametrize("method", REFERENCES)
@pytest.mark.parametrize("variant", ["plain", "fitted", "symmetric", "x2c", "solvent"])
def test_every_reference(method, variant):
    mf = mean_field(method, "b3lyp", symmetry=variant == "symmetric")
    if variant == "solvent":
        mf = mf.PCM()
        mf.with_solvent.lebedev_order = 11
    assert_derivatives(
        mf.density_fit() if variant == "fitted" else mf.x2c() if variant == "x2c" else mf
    )


@pytest.mark.parametrize("method", ["RKS", "ROKS", "UKS"])
@pytest.mark.parametrize("xc", ["lda,vwn", "pbe", "tpss", "camb3lyp", "hjs_pbe"])
def test_every_kind_of_functional(method, xc):
    assert_derivatives(mean_field(method, xc))


@pytest.mark.parametrize(
    ("method", "is_complex"),
    [(method, True) for method in REFERENCES + GENERALIZED] + [(m, False) for m in GENERALIZED],
)
@pytest.mark.parametrize(
    "variant", some_slow(["plain", "fitted", "symmetric"], "fitted", "symmetric")
)
def test_complex_and_generalized_orbitals(method, is_complex, variant):
    mf = mean_field(method, "camb3lyp", basis="sto-3g", symmetry=variant == "symmetric")
    mf = mf.density_fit() if variant == "fitted" else mf
    assert_derivatives(mf, is_complex)


@pytest.mark.parametrize(("method", "is_complex"), [("UKS", True), ("GKS", False), ("GKS", True)])
def test_the_surrogate_of_complex_and_generalized_orbitals(method, is_complex):
    point, exact = displaced_point(mean_field(method, "b3lyp", basis="sto-3g"), is_complex)
    build = surrogate_of(exact, "tensor", True, is_complex).builder.at(point.determinant)
    cheap = ScfPoint(point.determinant, build, point.metric, point.semicanonical)
    step = random_direction(point, seed=6)
    np.testing.assert_allclose(build.fock, point.build.fock, atol=2e-3)
    np.testing.assert_allclose(
        cheap.hessian_product(step[None]), point.hessian_product(step[None]), atol=2e-3
    )
    assert cheap.move(0.2 * step).value == pytest.approx(point.move(0.2 * step).value, abs=2e-3)


@pytest.mark.parametrize("method", ["RKS", "UKS"])
def test_hse06_between_its_jumps(method):
    """libxc's energy jumps wherever the reduced gradient at a grid point passes one."""
    point, _ = displaced_point(mean_field(method, "hse06", basis="sto-3g"))
    direction, step = random_direction(point, seed=1), 3e-4
    above, below = (point.move(t * direction).value for t in (step, -step))
    assert point.gradient @ direction == pytest.approx((above - below) / (2 * step), abs=1e-6)
    assert point.hessian_product(direction[None])[0] @ direction == pytest.approx(
        (above + below - 2 * point.value) / step**2, abs=1e-4
    )


@pytest.mark.parametrize("xc", ["lda,vwn", "b3lyp", "hse06", "wb97m_v", "scan", "r2scan", "m062x"])
def test_the_kernels_of_libxc_pass_their_check(xc):
    assert all(has_kernel(mean_field(method, xc)) for method in ("RKS", "ROKS", "UKS", "GKS"))


def test_vv10():
    assert_derivatives(mean_field("RKS", "wb97x_v"))


def test_an_overridden_potential_reaches_the_hessian():
    mf = mean_field("RHF")
    stock = mf.get_veff
    mf.get_veff = lambda mol, dm, *last: np.asarray(stock(mol, dm)) + 0.3 * dm
    assert_derivatives(mf)


@pytest.mark.parametrize("method", REFERENCES)
def test_gradient_is_twice_pyscfs(method):
    mf = mean_field(method)
    point, _ = displaced_point(mf)
    sets, orbitals = point.determinant.sets, np.squeeze(point.determinant.coefficients)
    theirs = mf.get_grad(orbitals, np.squeeze([part.occupations for part in sets]))
    assert np.linalg.norm(point.gradient) == pytest.approx(2 * np.linalg.norm(theirs))


def test_transport_follows_the_orbitals():
    point, _ = displaced_point(mean_field("ROHF"))
    nearby = point.move(1e-3 * random_direction(point, seed=4))
    vector = random_direction(point, seed=5)[None]
    carried = nearby.transport(vector, point)
    curvature = (point.hessian_product(vector) @ vector.T).item()
    assert (nearby.hessian_product(carried) @ carried.T).item() == pytest.approx(
        curvature, rel=1e-3
    )

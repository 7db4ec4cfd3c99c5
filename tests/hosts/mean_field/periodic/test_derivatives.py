"""A cell's gradient and Hessian against its energy, and k-points against their supercell."""

import numpy as np
import pytest
from pyscf.pbc import dft, tools

from otr_gpu import audit, trust_region
from tests.cells import WITH_P, allowed_direction, cell_of, displaced_point, mean_field
from tests.scf.test_free_energy import assert_derivatives as assert_smeared_derivatives

CUBIC = {"atom": "He 0 0 0", "a": 2.4 * np.eye(3), "basis": WITH_P, "space_group_symmetry": True}


def assert_derivatives(point, step=1e-3):
    vectors = np.stack([allowed_direction(point, seed) for seed in (1, 2)])
    curvatures = point.hessian_product(vectors) @ vectors.T
    assert np.linalg.norm(point.gradient) > 0.01
    assert curvatures[0, 1] == pytest.approx(curvatures[1, 0], abs=1e-6)
    above, below = (point.move(t * vectors[0]).value for t in (step, -step))
    assert (above - below) / (2 * step) == pytest.approx(point.gradient @ vectors[0], abs=2e-6)
    assert (above + below - 2 * point.value) / step**2 == pytest.approx(curvatures[0, 0], rel=1e-4)


@pytest.mark.parametrize(
    ("method", "xc", "kmesh"),
    [
        ("RHF", None, None),
        ("UKS", "pbe0", None),
        ("KRKS", "pbe0", (1, 1, 1)),
        ("KRHF", None, (1, 1, 1)),
        ("KUHF", None, (3, 1, 1)),
        ("KRKS", "pbe", (3, 1, 1)),
        ("KUKS", "r2scan", (2, 1, 1)),
        ("KRKS", "camb3lyp", (2, 1, 1)),
    ],
)
def test_derivatives(method, xc, kmesh):
    assert_derivatives(displaced_point(mean_field(method, xc, kmesh=kmesh))[0])


@pytest.mark.parametrize("exxdiv", [None, "vcut_sph"])
def test_any_treatment_of_the_divergence(exxdiv):
    assert_derivatives(displaced_point(mean_field("KRHF").set(exxdiv=exxdiv))[0])


def test_a_single_k_point_off_gamma():
    cell = cell_of()
    assert_derivatives(displaced_point(dft.RKS(cell, np.array([0.1, 0.2, 0]), xc="pbe0"))[0])


@pytest.mark.extended
@pytest.mark.parametrize(("method", "xc"), [("KUHF", None), ("KRKS", "pbe0")])
def test_gaussian_fitting(method, xc):
    mf = mean_field(method, xc).density_fit()
    if xc:
        mf.grids.level = 0
    assert_derivatives(displaced_point(mf)[0])


@pytest.mark.extended
def test_multigrid():
    assert_derivatives(displaced_point(mean_field("KRKS", "pbe").multigrid_numint())[0])


@pytest.mark.parametrize(("method", "xc"), [("KRKS", "pbe"), ("KUHF", None)])
def test_with_time_reversal(method, xc):
    mf = mean_field(method, xc, time_reversal_symmetry=True)
    assert_derivatives(displaced_point(mf)[0])


def test_with_a_space_group():
    cell = cell_of(**CUBIC)
    mf = mean_field("KRKS", "pbe", cell, (3, 3, 1), space_group_symmetry=True)
    assert_derivatives(displaced_point(mf)[0])


@pytest.mark.parametrize(("method", "xc"), [("KRKS", "pbe"), ("KUHF", None)])
def test_with_smearing(method, xc):
    point, _ = displaced_point(mean_field(method, xc).smearing(0.2), length=0.02)
    for _ in range(3):  # until the tails are seeded
        point = point.move(0 * point.gradient)
    assert_smeared_derivatives(point)


@pytest.mark.parametrize("xc", [None, "lda"])
def test_k_points_are_the_supercell_without_momentum_transfer(xc):
    """The rotations that keep k are among the supercell's, and their curvature does not shrink."""
    cell, name = cell_of(), "RKS" if xc else "RHF"
    small = trust_region(mean_field(f"K{name}", xc, cell).set(conv_tol=1e-10)).run()
    large = mean_field(name, xc, tools.super_cell(cell, (3, 1, 1))).set(conv_tol=1e-10)
    large = trust_region(large, surrogate=False).run()
    assert small.e_tot == pytest.approx(large.e_tot / 3, abs=1e-7)
    assert small.result.point.value == pytest.approx(large.e_tot, abs=3e-7)
    if xc:  # PySCF has no complex orbitals there
        return
    large.kernel(large.mo_coeff + 0j, large.mo_occ)
    point = large.result.point
    spectrum = np.linalg.eigvalsh(point.hessian_product(np.eye(point.gradient.size)))
    lowest = audit(small, surrogate=False).internal.lowest_eigenvalue
    assert np.abs(spectrum - lowest).min() < 1e-4
    assert spectrum[0] <= lowest + 1e-4

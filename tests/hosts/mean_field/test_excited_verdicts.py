"""Excited states with diffuse functions: their order, and the ways out of a stall."""

import numpy as np
import pytest
from pyscf import gto

from benchmarks import dense, excited_verdicts, verdicts
from otr_gpu import Status, trust_region
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.excited.character import Character
from tests.molecules import some_slow


def job(atom, xc, moves, seed):
    closed = gto.M(atom=atom, basis="6-31++g", verbose=0).RKS(xc=xc)
    return excited_verdicts.excited(closed, moves, seed)


def test_the_order_with_a_soft_mode():
    """The grid tilts the turn of the pi orbital: at this orientation, its curvature is negative."""
    mf, *start = job("B 0 0 0; H 0 0 1.23", "blyp", [(0, 2, 3)], 0)
    ours = trust_region(mf, excited=True).run(*start)
    values = np.linalg.eigvalsh(dense.free_spin_hessian(ours.undo_trust_region()))
    assert ours.result.order == np.sum(values < -1e-4) == 2
    assert ours.e_tot == pytest.approx(-25.210651, abs=1e-6)


@pytest.mark.parametrize("orientation", some_slow([4, 8, 9, 11, 13], 8, 9, 11, 13))
def test_open_shells_that_turn_over_the_grid(orientation):
    """Hole and particle are parallel or crossed, and the grid ripples their common turn."""
    mf, *start = job("F 0 0 0; H 0 0 0.92", "b3lyp", [(0, 4, 8)], orientation)
    ours = trust_region(mf, excited=True).run(*start)
    assert ours.result.status is Status.EXCITED_STATE
    assert min(abs(ours.e_tot - np.array([-99.84559, -99.84679]))) < 2e-5
    assert np.linalg.norm(mf.get_grad(ours.mo_coeff, ours.mo_occ)) < 4e-5
    assert ours.result.exact.points <= 30


@pytest.mark.extended
def test_a_state_at_the_border_of_its_character_is_reached_by_maximum_overlap():
    closed = gto.M(atom="Li 0 0 0; H 0 0 1.616", basis="6-31++g", verbose=0).RKS(xc="tpss")
    closed.grids.level = 2
    mf, *start = excited_verdicts.excited(closed, [(0, 0, 3), (1, 0, 3)], 2)
    with verdicts.forced("fewer points"):
        ours = trust_region(mf, excited=True).run(*start)
    assert ours.result.status is Status.EXCITED_STATE
    assert any(step.kind == "diis" for step in ours.result.history)
    assert ours.e_tot == pytest.approx(-1.92991, abs=2e-5)  # PySCF's


@pytest.mark.parametrize(
    "seeds",
    [
        (11, 14, 27, 30, 38),
        pytest.param((40,), marks=pytest.mark.extended, id="a density with nodes"),
        pytest.param((1, 16, 133), marks=pytest.mark.slow),
        pytest.param((52,), marks=pytest.mark.slow, id="a mode beside the threshold"),
        pytest.param((82,), marks=pytest.mark.slow, id="a rough surface on the way"),
    ],
)
def test_the_sweep(seeds):
    outcomes = [excited_verdicts.judge(seed) for seed in seeds]
    assert [one for one in outcomes if one.faults or set(one.traits) - {"soft modes"}] == []


@pytest.mark.parametrize("reference", [Reference.RESTRICTED, Reference.RESTRICTED_OPEN])
def test_maximum_overlap_keeps_each_irreps_filling_whatever_the_energies(reference):
    rng, irreps = np.random.default_rng(0), np.array([0, 1, 0, 1, 0, 1, 0])
    filled = np.array([0, 2, 2, 0, 0, 0, 2]) + np.eye(7)[3] * (reference.channels - 1)
    start = Determinant.from_orbitals(reference, [np.eye(7)], [filled], [irreps])
    noise = 0.05 * rng.standard_normal((7, 7)) * (irreps[:, None] == irreps)
    fock = np.diag(rng.permutation(7)) + noise + noise.T
    found = Character(start, np.eye(7)).occupy(np.stack([fock] * reference.channels))
    assert found.filling == start.filling
    assert np.allclose(found.density @ fock, fock @ found.density)
    assert abs(found.density - start.density).max() < 0.2

"""Active orbitals that are nearly empty or full: soft saddle points, plateaus and swaps."""

import io

import numpy as np
import pyscf
import pytest
from pyscf import mcscf, mrpt
from pyscf.mcscf import avas

from benchmarks import casscf_verdicts, dense
from otr_gpu import Status, trust_region
from otr_gpu.casscf.axial import Axis
from otr_gpu.casscf.search import minimize_casscf
from otr_gpu.solver.options import Options
from otr_gpu.solver.run import Run
from tests.hosts.casscf.systems import BENT, WATER, casscf, dense_hessian, mean_field

FORMAMIDE = (
    "C 0 0.4165 0; O 1.1958 0.2386 0; N -0.9373 -0.5616 0; H -0.4463 1.4270 0; "
    "H -0.6424 -1.5246 0; H -1.9206 -0.3548 0"
)


def lowest_of_pyscfs_hessian(mc):
    return np.linalg.eigvalsh(dense.casscf_hessian(mc.undo_trust_region()))[0]


def test_a_soft_saddle_point_is_left():
    """The start is ROHF, which is stationary, with a lowest eigenvalue just above -1e-4."""
    mc = casscf("Be 0 0 0; H 0 0 1.29", 5, 3, spin=3)
    ours = trust_region(mc).run()
    assert ours.result.stable
    assert ours.e_tot == pytest.approx(-14.9464459, abs=1e-7)
    assert lowest_of_pyscfs_hessian(ours) > -1e-7
    unfinished = trust_region(mc).run(max_cycle_macro=0)
    assert unfinished.result.status is Status.MAX_ITERATIONS
    assert unfinished.e_tot - ours.e_tot == pytest.approx(1.39e-3, abs=1e-5)


def test_a_true_zero_mode_is_no_instability():
    """One component of a Pi state turns into the other."""
    ours = trust_region(casscf("O 0 0 0; H 0 0 1", 3, 3, spin=1)).run()
    assert ours.result.stable
    assert abs(ours.result.lowest_eigenvalue) < 1e-7
    assert abs(lowest_of_pyscfs_hessian(ours)) < 1e-7


def test_a_saddle_point_of_third_order_is_left():
    """The triplet's empty pi orbitals correlate only if both turn into sigma ones."""
    basis = {"He": "cc-pvdz", "H": "6-31g"}
    mf = pyscf.M(atom="He 0 0 0; H 0 0 0.8", basis=basis, charge=1, spin=2, verbose=0).RHF().run()
    sideways = abs(mf.mo_coeff[mf.mol.search_ao_label(["2px", "2py"])]).sum(axis=0) > 0.5
    mc = mcscf.CASSCF(mf, 4, 2)
    start = mc.sort_mo([0, 1, *np.flatnonzero(sideways)], base=0)
    saddle = trust_region(mc, stability=False).run(start)
    assert saddle.e_tot == pytest.approx(mf.e_tot, abs=1e-9)
    assert lowest_of_pyscfs_hessian(saddle) > -1e-9
    ours = trust_region(mc).run(start)
    assert ours.result.stable
    mc.run(mc.sort_mo(np.flatnonzero(~sideways)[:4], base=0), conv_tol=1e-10)
    assert ours.e_tot == pytest.approx(mc.e_tot, abs=1e-8)
    assert ours.e_tot < mf.e_tot - 1e-5


def test_a_plateau_is_crossed():
    """One active orbital is all but full for most of the way."""
    mc = casscf("Cu 0 0 0; H 0 0 1.463", 3, 4, symmetry="C2v")
    symmetric = np.flatnonzero(mc.mo_coeff.orbsym == 0)
    lumo = np.searchsorted(symmetric, mc.mol.nelec[0])
    ours = trust_region(mc).run(mc.sort_mo(symmetric[lumo - 2 : lumo + 1], base=0))
    assert ours.result.stable
    assert ours.e_tot == pytest.approx(-1639.1735562, abs=1e-7)
    assert ours.result.exact.points <= 25


def test_weighted_steps_keep_x_and_y_orbitals_alike():
    """One component of a Pi state gives them different energies, and so different weights."""
    mc = casscf("O 0 0 0; H 0 0 1", 4, 5, spin=1, symmetry=True)
    orbitals = mean_field("O 0 0 0; H 0 0 1", charge=-1, symmetry=True).mo_coeff
    free = trust_region(mc, max_iterations=0, stability=False).run(orbitals).result.point
    axis = Axis(mc.mol.intor("int1e_cg_irxp")[2], free.problem, orbitals, orbitals.orbsym)
    start = axis.confined().start(free.integrals, [[]], seed=0)
    result = minimize_casscf(Run(Options()), start, energy_tol=1e-8)
    assert result.stable
    assert result.point.value < start.value - 1e-3
    turn = start.problem.quarter_turn
    rotation = orbitals.T @ mc._scf.get_ovlp() @ result.point.integrals.orbitals
    assert np.allclose(rotation @ turn, turn @ rotation, atol=1e-9)


@pytest.mark.parametrize(
    "seeds", [(23, 32, 58), pytest.param((71, 85, 194), marks=pytest.mark.extended)]
)
def test_the_sweep(seeds):
    outcomes = [casscf_verdicts.judge(seed) for seed in seeds]
    assert [outcome for outcome in outcomes if outcome.faults] == []
    assert any("zero modes" in outcome.traits for outcome in outcomes)


@pytest.mark.parametrize("averaged", [False, True])
def test_the_dense_hessians_agree(averaged):
    if averaged:
        mc = casscf(BENT, 4, 4, basis="sto-3g").state_average([0.5, 0.5])
    else:
        mc = casscf(WATER, 4, 4, basis="sto-3g", symmetry=True)
    ours = trust_region(mc).run(conv_tol=1e-14)
    hessians = dense.casscf_hessian(ours.undo_trust_region()), dense_hessian(ours.result.point)[0]
    assert np.allclose(*map(np.linalg.eigvalsh, hessians), atol=1e-5)


def pi_space(symmetry=False, frozen_core=False):
    """Return the finished run of formamide, and its warnings."""
    mf = mean_field(FORMAMIDE, "cc-pvdz", symmetry=symmetry)
    orbital_count, electrons, start = avas.avas(mf, ["C 2pz", "N 2pz", "O 2pz"])
    mc = trust_region(mcscf.CASSCF(mf, orbital_count, electrons))
    mc.run(start, verbose=2, stdout=io.StringIO(), frozen=mc.ncore if frozen_core else None)
    overlaps = start[:, 10:13].T @ mf.get_ovlp() @ mc.mo_coeff[:, 10:13]
    assert mc.result.stable
    assert mc.result.active_overlap == pytest.approx(np.linalg.norm(overlaps, -2))
    return mc.set(verbose=0), mc.stdout.getvalue()


def test_a_swap_is_reported_and_symmetry_prevents_it():
    swapped, warning = pi_space()
    assert swapped.result.active_overlap == pytest.approx(0.29, abs=0.01)
    assert "overlap of only 0.29" in warning
    assert "symmetry=True" in warning
    held, warning = pi_space(symmetry=True)
    assert held.result.active_overlap == pytest.approx(0.972, abs=1e-3)
    assert not warning
    assert held.e_tot == pytest.approx(-168.9757103, abs=1e-7)  # PySCF's, which stays in the space
    second_order = [mc.e_tot + mrpt.NEVPT(mc).kernel() for mc in (swapped, held)]
    assert 627.5 * np.ptp(second_order) == pytest.approx(2.9, abs=0.05)


@pytest.mark.extended
def test_freezing_prevents_a_swap_without_symmetry():
    held, warning = pi_space(frozen_core=True)
    assert held.result.active_overlap == pytest.approx(0.97, abs=0.01)
    assert not warning
    assert held.e_tot + mrpt.NEVPT(held.set(frozen=None)).kernel() == pytest.approx(
        -169.4371, abs=2e-3
    )

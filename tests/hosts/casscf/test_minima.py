"""Verified minima, no higher than PySCF's, of the state that was asked for."""

import numpy as np
import pyscf
import pytest
from pyscf import ao2mo, fci, mcscf

from benchmarks.casscf import CASES, timed_peer
from otr_gpu import Status, trust_region
from tests.hosts.casscf.systems import BENT, CARBENE, WATER, casscf, mean_field, mixed

OXYGEN = "O 0 0 0; O 0 0 1.21"


def spin_squares(mc):
    if hasattr(mc, "weights"):
        return mc.fcisolver.states_spin_square(mc.ci, mc.ncas, mc.nelecas)[0]
    return [mc.fcisolver.spin_square(mc.ci, mc.ncas, mc.nelecas)[0]]


def assert_stationary_for_pyscf(mc):
    densities = mc.fcisolver.make_rdm12(mc.ci, mc.ncas, mc.nelecas)
    assert np.linalg.norm(mc.get_grad(casdm1_casdm2=densities)) < 3e-4


def assert_like_pyscf(mc, tolerance=1e-6):
    ours = trust_region(mc).run()
    assert ours.result.stable
    assert_stationary_for_pyscf(ours)
    # From our solution PySCF solves its own CI, and finds nothing to improve.
    mc.kernel(ours.mo_coeff)
    assert mc.converged
    assert ours.e_tot == pytest.approx(mc.e_tot, abs=tolerance)
    return ours


@pytest.mark.parametrize(
    "name",
    [
        "n2-1.1",
        "n2-2.5",
        "water",
        "lif-2-states",
        pytest.param("cro-quintet", marks=pytest.mark.slow),
    ],
)
@pytest.mark.extended
def test_no_higher_than_pyscf(name):
    mc = CASES[name]()
    ours, theirs = trust_region(mc).run(), timed_peer(mc)[0]
    assert ours.converged
    assert ours.result.stable
    assert ours.e_tot < theirs.e_tot + 1e-8
    assert ours.result.exact.points <= 15
    spin = mc.mol.spin / 2
    assert np.allclose(spin_squares(ours), spin * (spin + 1), atol=1e-10)
    assert_stationary_for_pyscf(ours)


def test_a_transition_metal():
    mc = casscf("Sc 0 0 0; H 0 0 1.8", 5, 4, basis="3-21g").fix_spin_(ss=0)
    ours = trust_region(mc).run()
    assert ours.result.stable
    assert ours.e_tot < mc.run().e_tot + 1e-8
    assert spin_squares(ours) == pytest.approx([0], abs=1e-10)


def test_a_saddle_point_of_pyscf_is_left():
    theirs = casscf("F 0 0 0; H 0 0 0.92", 2, 2).run()
    assert theirs.converged
    unchecked = trust_region(theirs, max_iterations=0, gradient_tol=1e-3).run(conv_tol=1e-3)
    assert unchecked.result.lowest_eigenvalue < -1e-3
    assert not unchecked.converged
    ours = trust_region(theirs).run()
    assert ours.result.stable
    assert ours.e_tot < theirs.e_tot - 1e-3


def test_a_start_on_a_higher_root_of_another_symmetry_is_left():
    mc = casscf(WATER, 4, 4, frozen=13)
    roots = trust_region(mc.state_average([0.5, 0.5])).run()
    assert trust_region(mc).kernel(ci0=roots.ci[1])[0] == pytest.approx(roots.e_states[0], abs=1e-7)


def test_the_singlet_stays_above_a_lower_triplet():
    singlet = assert_like_pyscf(casscf(CARBENE, 4, 4).fix_spin_(ss=0))
    unfixed = trust_region(casscf(CARBENE, 4, 4)).run()
    assert unfixed.e_tot == pytest.approx(singlet.e_tot, abs=1e-8)
    triplets = [
        casscf(CARBENE, 4, (3, 1)),
        casscf(CARBENE, 4, 4).fix_spin_(ss=2),
        casscf(CARBENE, 4, 4),
    ]
    triplets[2].fcisolver.spin = 2
    triplets = [trust_region(mc).run() for mc in triplets]
    assert np.allclose([spin_squares(mc) for mc in triplets], 2)
    assert np.ptp([mc.e_tot for mc in triplets]) < 1e-7
    assert triplets[0].e_tot < singlet.e_tot - 0.02
    # Not even a start from the triplet leads to it.
    restarted = trust_region(casscf(CARBENE, 4, 4)).run(triplets[1].mo_coeff, triplets[1].ci)
    assert spin_squares(restarted) == pytest.approx([0], abs=1e-10)


@pytest.mark.parametrize("weights", [(0.5, 0.5), (0.7, 0.3), (0.3, 0.7), (0.333, 0.333, 0.333)])
def test_weights_belong_to_the_roots_in_their_order(weights):
    mc = casscf(BENT, 4, 4).fix_spin_(shift=1.0, ss=0)
    ours = trust_region(mc.state_average(weights)).run()
    assert ours.result.stable
    casci = mcscf.CASCI(mc._scf, 4, 4).fix_spin_(shift=1.0, ss=0)
    casci.fcisolver.nroots = len(weights)
    assert ours.e_states == pytest.approx(casci.kernel(ours.mo_coeff)[0], abs=1e-7)
    assert ours.e_tot == pytest.approx(ours.e_average, abs=1e-10)


def test_states_of_several_spins_and_irreps():
    mc = casscf(WATER, 4, 4, symmetry=True)
    ours = assert_like_pyscf(mixed(mc, [0.2, 0.5, 0.3], (0, 2, "A1"), (2, 1, "B1")))
    assert spin_squares(ours) == pytest.approx([0, 0, 2], abs=1e-10)


def test_frozen_orbitals_with_density_fitting():
    mc = casscf(BENT, 4, 4, frozen=[0, 1, 12]).density_fit()
    start = mc.mo_coeff
    assert np.allclose(assert_like_pyscf(mc).mo_coeff[:, mc.frozen], start[:, mc.frozen])


@pytest.mark.parametrize("irrep", ["A1", "B1"])
def test_an_irrep_is_kept(irrep):
    mc = casscf(WATER, 4, 4, symmetry=True).fix_spin_(ss=0).set(wfnsym=irrep)
    ours = assert_like_pyscf(mc)
    found = fci.addons.guess_wfnsym(ours.ci, 4, ours.nelecas, ours.mo_coeff.orbsym[3:7])
    assert pyscf.symm.irrep_id2name("C2v", found) == irrep


def test_sigma_and_delta_are_told_apart():
    """In D2h both singlets of O2 are Ag, and the Delta state is the lower."""

    def energy(irrep, symmetry=True):
        mf = mean_field(OXYGEN, spin=2, symmetry=symmetry)
        mc = mcscf.CASSCF(mf, 6, (4, 4)).fix_spin_(ss=0).set(wfnsym=irrep)
        return assert_like_pyscf(mc).e_tot

    delta = energy("E2gx")
    assert energy("A1g") > delta + 0.01
    assert energy("Ag", "D2h") == pytest.approx(delta, abs=1e-7)


def test_a_delta_state_above_a_sigma_state():
    mc = casscf("N 0 0 0; N 0 0 1.3", 6, 6, symmetry=True)
    x, y = (trust_region(mc).run(wfnsym=irrep) for irrep in ("E2gx", "E2gy"))
    assert x.result.stable
    assert x.e_tot == pytest.approx(y.e_tot, abs=1e-7)
    assert x.e_tot > trust_region(mc).run().e_tot + 0.1


def test_a_gamma_state_is_not_taken_for_a_sigma_state():
    """In D2h, the third Ag singlet of N2 has four units of angular momentum."""
    linear, abelian = (
        trust_region(casscf("N 0 0 0; N 1 1 1", 6, 6, symmetry=group).state_average([1 / 3] * 3))
        for group in (True, "D2h")
    )
    gaps = linear.run().e_states - abelian.run().e_states
    assert abs(gaps[:2]).max() < 5e-3
    assert gaps[2] > 0.05


def test_a_cusp_is_not_called_converged():
    """The larger weight on the upper of two degenerate states pins them to their crossing."""
    mc = casscf("O 0 0 0; H 0 0 1", 4, 5, spin=1).state_average([0.3, 0.7])
    assert not trust_region(mc).run().converged


def test_one_component_of_a_pi_state_is_as_low_as_in_pyscf():
    mc = casscf("O 0 0 0; H 0 0 1", 4, 5, spin=1, symmetry=True)
    assert trust_region(mc).run().e_tot < mc.run().e_tot + 1e-8


def test_either_component_of_a_pi_state_may_be_the_default():
    mc = casscf("O 0 0 0; H 0 0 1", 4, 5, spin=1, symmetry=True)
    swapped = np.array(mc.mo_coeff)[:, [0, 1, 2, 4, 3, *range(5, 11)]]
    assert trust_region(mc).kernel(swapped)[0] == pytest.approx(
        trust_region(mc).kernel()[0], abs=1e-7
    )


@pytest.mark.parametrize(("ncas", "nelecas"), [(1, 2), (2, 4), (2, (2, 0)), (1, 0)])
def test_one_determinant_is_hartree_fock(ncas, nelecas):
    """An empty or full active orbital has redundant rotations, which are no instability."""
    spin = 2 * (nelecas == (2, 0))
    mc = trust_region(casscf(BENT, ncas, nelecas)).run()
    assert mc.result.stable
    assert mc.e_tot == pytest.approx(mean_field(BENT, spin=spin).e_tot, abs=1e-7)


def test_all_orbitals_active_on_a_model_hamiltonian_is_full_ci():
    hopping, repulsion = -np.eye(6, k=1) - np.eye(6, k=-1), np.zeros((6,) * 4)
    repulsion[(range(6),) * 4] = 4
    mf = pyscf.M(verbose=0).set(nelectron=6, incore_anyway=True).RHF()
    mf.get_hcore, mf.get_ovlp = lambda *_: hopping, lambda *_: np.eye(6)
    mf._eri = ao2mo.restore(8, repulsion, 6)
    mc = trust_region(mcscf.CASSCF(mf.run(), 6, 6)).run()
    assert mc.result.stable
    assert mc.e_tot == pytest.approx(fci.direct_spin1.kernel(hopping, repulsion, 6, 6)[0], abs=1e-8)


def test_running_out_of_steps_loses_nothing():
    mc = trust_region(casscf(BENT, 4, 4)).run(max_cycle_macro=2)
    assert mc.result.status is Status.MAX_ITERATIONS
    assert not mc.converged
    reached = mc.e_tot
    assert mc.run(max_cycle_macro=50).result.stable
    assert mc.e_tot < mc.result.history[0].value <= reached

"""Excited determinants, against PySCF's maximum overlap and against dense Hessians."""

import functools
import pickle

import numpy as np
import pytest
from pyscf import scf

from otr_gpu import Status, trust_region
from tests.molecules import FORMS, mean_field, some_slow

TIGHT = {"conv_tol": 1e-12, "conv_tol_grad": 1e-7}
NITROUS_ACID = "N 0 0 0; O 0 0 1.17; O 1.34 0 -0.5; H 1.2 0.1 -1.46"
# Water has five electrons of each spin. A move is (spin, hole, spin, particle).
STATES = {
    "valence": [(0, 4, 0, 5)],
    "higher": [(0, 2, 0, 6)],
    "double": [(0, 4, 0, 5), (1, 4, 1, 5)],
    "core": [(0, 0, 0, 5)],
}


@functools.cache
def ground(method="UHF", **settings):
    return mean_field(method, spin=0, **settings).run()


def moved(mo_occ, moves):
    mo_occ = np.array(mo_occ)
    for spin, hole, new_spin, particle in moves:
        mo_occ[spin, hole], mo_occ[new_spin, particle] = 0, 1
    return mo_occ


def start(state="valence", method="UHF", **settings):
    known = ground(method, **settings)
    return known.mo_coeff, moved(known.mo_occ, STATES.get(state) if type(state) is str else state)


def maximum_overlap(mf, mo_coeff, mo_occ):
    total = mo_occ.sum(axis=0) if mf.istype("ROHF") else mo_occ
    scf.addons.mom_occ(mf, mo_coeff, mo_occ).run(mf.make_rdm1(mo_coeff, total), conv_tol=1e-11)
    assert mf.converged
    return mf


def dense_spectrum(point):
    return np.linalg.eigvalsh(point.hessian_product(np.eye(len(point.gradient))))


def assert_is_saddle(result):
    values = dense_spectrum(result.point)
    assert result.status is Status.EXCITED_STATE
    assert result.converged
    assert not result.stable
    assert result.order == np.sum(values < -1e-4)
    assert result.lowest_eigenvalue == pytest.approx(values[0], rel=0.05)


@pytest.mark.parametrize("form", some_slow(["none", *FORMS], "none", "hypercontracted"))
@pytest.mark.parametrize("state", STATES)
def test_the_energy_is_pyscfs_and_the_order_the_dense_hessians(state, form, offer):
    offer(form)
    orbitals, mf = start(state), mean_field("UHF", spin=0)
    ours = trust_region(mf, excited=True).run(*orbitals)
    assert ours.e_tot == pytest.approx(maximum_overlap(mf, *orbitals).e_tot, abs=1e-7)
    assert_is_saddle(ours.result)
    expected = scf.uhf.det_ovlp(orbitals[0], ours.mo_coeff, orbitals[1], ours.mo_occ, mf.get_ovlp())
    assert ours.result.overlap == pytest.approx(abs(expected[0]))
    # One exact product for each negative mode, and a few that show that there is no other.
    builds = ours.result.exact.points + ours.result.exact.products
    assert form != "tensor" or builds <= 7 + ours.result.order


@pytest.mark.slow
def test_a_functional():
    orbitals, mf = start(method="UKS"), mean_field("UKS", spin=0)
    ours = trust_region(mf, excited=True).run(*orbitals)
    assert ours.e_tot == pytest.approx(maximum_overlap(mf, *orbitals).e_tot, abs=1e-7)
    assert (ours.result.order, ours.result.verdict.hessian) == (1, "exact")


def test_a_restricted_double_excitation():
    mo_coeff, mo_occ = start("double")
    ours = trust_region(mean_field("RHF"), excited=True).run(mo_coeff[0], mo_occ.sum(axis=0))
    theirs = maximum_overlap(mean_field("UHF", spin=0), np.stack([mo_coeff[0]] * 2), mo_occ)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)
    assert_is_saddle(ours.result)


def test_restricted_open_shell_and_generalized_orbitals():
    mo_coeff, mo_occ = start([(1, 3, 0, 5)])
    theirs = maximum_overlap(mean_field("ROHF", spin=2), mo_coeff[0], mo_occ)
    ours = trust_region(scf.addons.mom_occ(mean_field("ROHF", spin=2), mo_coeff[0], mo_occ)).run()
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)
    assert_is_saddle(ours.result)

    known = ground(basis="sto-3g").to_ghf()
    mo_occ = known.mo_occ.copy()
    mo_occ[[8, 10]] = mo_occ[[10, 8]]
    ours = trust_region(known, excited=True).run(known.mo_coeff, mo_occ)
    theirs = maximum_overlap(mean_field("GHF", spin=0, basis="sto-3g"), known.mo_coeff, mo_occ)
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)
    assert_is_saddle(ours.result)


@pytest.mark.parametrize("wrap_first", [True, False])
def test_maximum_overlap_means_the_same(wrap_first):
    """The object holds the ground state, which must not be taken for the start."""
    orbitals, mf = start("higher"), ground().copy()
    expected = trust_region(mf, excited=True).run(*orbitals)
    if wrap_first:
        ours = scf.addons.mom_occ(trust_region(mf), *orbitals)
    else:
        ours = trust_region(scf.addons.mom_occ(mf, *orbitals))
    for arguments in ((), (mf.make_rdm1(*orbitals),), (mf.get_init_guess(),), ()):
        assert ours.kernel(*arguments) == pytest.approx(expected.e_tot, abs=1e-8)
        assert ours.result.overlap == pytest.approx(expected.result.overlap, abs=1e-4)


def test_a_state_that_is_a_minimum_is_called_stable():
    """Within its irrep, the lowest excited state has no way down."""
    ours = trust_region(mean_field("UHF", spin=0, symmetry=True), excited=True)
    ours.run(*start(symmetry=True))
    assert (ours.result.status, ours.result.order) == (Status.MINIMUM, 0)
    assert ours.e_tot == pytest.approx(trust_region(ground(), excited=True).kernel(*start()))


@pytest.mark.parametrize(
    ("weights", "status"),
    [((0.45, 0.3, 0.25, 0), Status.COLLAPSED), ((0, 0.3, 0.4, 0.3), Status.DRIFTED)],
)
def test_a_state_that_does_not_exist_is_no_success_however_often_it_is_run(weights, status):
    """The stationary points of one electron are its eigenstates, and none is half of this mix."""
    mf = scf.uhf.UHF(mean_field("UHF", atom="He 0 0 0; H 0 0 1", charge=2, spin=1).mol)
    energies, orbitals = scf.hf.eig(mf.get_hcore(), mf.get_ovlp())
    mixed = (orbitals @ np.sqrt(weights))[:, None]
    ours = trust_region(mf, excited=True).run(np.stack([mixed, mixed]), np.array([[1.0], [0.0]]))
    for _ in range(2):
        assert ours.result.status is status
        assert not ours.converged
        assert ours.e_tot - mf.energy_nuc() == pytest.approx(energies[ours.result.order])
        assert ours.result.overlap**2 == pytest.approx(weights[ours.result.order], abs=1e-4)
        ours.kernel()


@pytest.mark.slow
def test_a_curvature_that_changes_its_sign_on_the_way():
    """Maximum overlap does not converge here."""
    ours = trust_region(mean_field("UHF", atom=NITROUS_ACID, spin=0), excited=True)
    assert_is_saddle(ours.run(*start([(0, 9, 0, 12)], atom=NITROUS_ACID)).result)


def test_a_search_that_runs_out_of_ample_steps_is_followed_by_the_other_ways():
    """The radius is too small for any search that is not near the state already."""
    plain = trust_region(mean_field("UHF", spin=0), excited=True).run(*start("core"))
    ours = trust_region(mean_field("UHF", spin=0), excited=True, radius=1e-3, surrogate=False)
    result = ours.run(*start("core"), max_cycle=30).result
    assert (result.status, result.order) == (Status.EXCITED_STATE, plain.result.order)
    assert ours.e_tot == pytest.approx(plain.e_tot, abs=1e-8)
    assert any(step.kind == "diis" for step in result.history)


def test_a_second_run_goes_on_towards_the_same_state():
    ours = trust_region(mean_field("UHF", spin=0), excited=True).run(*start("core"), max_cycle=1)
    assert (ours.result.status, ours.result.order) == (Status.MAX_ITERATIONS, None)
    ours = pickle.loads(pickle.dumps(ours)).run(max_cycle=50)
    expected = trust_region(ground(), excited=True).run(*start("core"))
    assert ours.e_tot == pytest.approx(expected.e_tot, abs=1e-8)
    assert ours.result.overlap == pytest.approx(expected.result.overlap, abs=1e-4)
    ours.mo_coeff, ours.mo_occ = start("valence")
    assert ours.run().result.order == 1


@pytest.mark.parametrize("form", some_slow(["none", "tensor"], "tensor"))
@pytest.mark.parametrize("by_rule", [False, True])
def test_a_scanner_follows_the_state_and_has_its_gradient(form, by_rule, offer):
    offer(form)
    mf, orbitals = mean_field("UHF", spin=0, basis="sto-3g"), start(basis="sto-3g")
    if by_rule:
        mf = trust_region(scf.addons.mom_occ(mf, *orbitals))
    else:
        mf = trust_region(mf, excited=True).run(*orbitals)
    scanner, step = mf.set(**TIGHT).nuc_grad_method().as_scanner(), 1e-3

    def at(shift):
        moved = mf.mol.atom_coords() + np.array([[0, 0, 0], [0, 0, 0], [0, shift, 0]])
        found = scanner(mf.mol.set_geom_(moved, unit="bohr", inplace=False))
        assert scanner.base.result.status is Status.EXCITED_STATE
        return found

    slope = [at(shift) for shift in (0.0, 0.2, 0.4)][-1][1][2, 1]
    assert slope == pytest.approx((at(0.4 + step)[0] - at(0.4 - step)[0]) / (2 * step), abs=1e-6)
    assert scanner.base.result.overlap > 0.999


def test_without_the_check_there_is_no_order():
    result = trust_region(ground(), excited=True, stability=False).run(*start()).result
    assert (result.status, result.order) == (Status.STATIONARY, None)


def test_bad_requests_are_named():
    mf = mean_field("UHF", spin=0)
    with pytest.raises(ValueError, match="needs a determinant to start from"):
        trust_region(mf, excited=True).run()
    with pytest.raises(ValueError, match="excited must be True or False"):
        trust_region(mf, excited="HOMO:LUMO")
    with pytest.raises(ValueError, match="starts would leave an excited state"):
        trust_region(mf, excited=True, starts=2).run(*start())
    with pytest.raises(ValueError, match="smearing would leave an excited state"):
        trust_region(mf.smearing(0.1), excited=True).run(*start())

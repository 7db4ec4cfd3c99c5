"""Generalized and complex references, and `follow_external`."""

import io
import pickle

import numpy as np
import pytest
import scipy.linalg
from pyscf import qmmm, scf

from otr_gpu import Status, audit, trust_region
from otr_gpu.hosts.mean_field.objects import conversion
from otr_gpu.scf.determinant import Reference
from tests.molecules import METHANOL, TRIANGLE, hubbard_ring, mean_field

HYDROGEN = {"atom": "H 0 0 0; H 0 0 8", "unit": "bohr", "basis": "cc-pvdz", "spin": 0}
TETRAHEDRON = {
    "atom": "H 0 0 0; H 1.3 1.3 0; H 1.3 0 1.3; H 0 1.3 1.3",
    "spin": 0,
    "basis": "sto-3g",
}


class ScaledCore(scf.hf.RHF):
    def get_hcore(self, mol=None):
        return 1.01 * super().get_hcore(mol)


def assert_pyscf_agrees(ours):
    """PySCF's own iterations stay where we ended."""
    plain = ours.undo_trust_region()
    assert np.linalg.norm(plain.get_grad(plain.mo_coeff, plain.mo_occ, plain.get_fock())) < 4e-5
    assert plain.energy_tot() == pytest.approx(ours.e_tot, abs=1e-9)
    assert (ours.converged, ours.result.stable) == (True, True)


@pytest.mark.parametrize("symmetry", [False, True])
def test_stretched_hydrogen_becomes_unrestricted(symmetry):
    mf = mean_field("RHF", symmetry=symmetry, **HYDROGEN)
    ours = trust_region(mf, follow_external=True).run()
    assert ours.e_tot == pytest.approx(-0.9985648, abs=5e-8)
    assert isinstance(ours, scf.uhf.UHF)
    assert ours.result.followed == ("symmetry", "unrestricted")[not symmetry :]
    assert {name: v.stable for name, v in ours.result.external.items()} == {
        "generalized": True,
        "complex": True,
    }
    assert (type(mf).__name__[-3:], mf.mol.symmetry, ours.mol.symmetry) == ("RHF", symmetry, False)
    assert_pyscf_agrees(ours)
    assert pickle.loads(pickle.dumps(ours)).kernel() == pytest.approx(ours.e_tot, abs=1e-9)


def test_a_stable_molecule_stays_as_it_is():
    ours = trust_region(mean_field("RHF", symmetry=True), follow_external=True).run()
    assert (ours.result.followed, ours.mol.groupname) == ((), "C2v")
    assert list(ours.result.external) == ["symmetry", "unrestricted", "complex"]
    for name, verdict in audit(ours).external.items():
        overlap = np.vdot(verdict.direction, ours.result.external[name].direction)
        assert abs(overlap) == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("spin", [1, -1])
def test_an_open_shell_keeps_its_spin(spin):
    ours = trust_region(mean_field("ROHF", charge=1, spin=spin), follow_external=True).run()
    assert ours.e_tot == pytest.approx(mean_field("UHF").kernel(), abs=1e-8)
    assert ours.mo_occ.sum(axis=1).tolist() == list(ours.mol.nelec)


@pytest.mark.parametrize(
    "add",
    [
        lambda mf: mf,
        lambda mf: mf.density_fit(),
        lambda mf: mf.x2c(),
        lambda mf: qmmm.mm_charge(mf, [(0, 0, 3)], [0.3]),
        lambda mf: mf.set(get_hcore=lambda *_: 1.01 * scf.hf.get_hcore(mf.mol)),
    ],
    ids=["plain", "fitted", "x2c", "qmmm", "override"],
)
def test_frustrated_spins_become_generalized(add):
    mf = add(mean_field("UHF", **TRIANGLE))
    collinear, ours = trust_region(mf).run(), trust_region(mf, follow_external=True).run()
    assert (ours.istype("GHF"), ours.result.followed) == (True, ("generalized",))
    assert collinear.e_tot - 1e-2 < ours.e_tot < collinear.e_tot - 1e-4
    start = [step.value for step in ours.result.history if step.kind == "start"][-1]
    assert start == pytest.approx(collinear.e_tot, abs=1e-9)
    assert_pyscf_agrees(ours)
    assert ours.undo_trust_region().stability(return_status=True)[1]


def test_generalized_orbitals_follow_a_new_geometry_and_new_charges():
    def embedded(mol, charge):
        return qmmm.mm_charge(mol.UHF(), [(0, 0, 2)], [charge])

    mol = mean_field("UHF", **TRIANGLE).mol
    ours = trust_region(embedded(mol, 0.5), follow_external=True).run()
    wider = mol.set_geom_(1.05 * mol.atom_coords("angstrom"), inplace=False)
    ours = qmmm.mm_charge(pickle.loads(pickle.dumps(ours)).reset(wider), [(0, 0, 2)], [0.2]).run()
    expected = scipy.linalg.block_diag(*[embedded(wider, 0.2).get_hcore()] * 2)
    np.testing.assert_allclose(ours.get_hcore(), expected, atol=1e-12)
    assert_pyscf_agrees(ours)


def test_a_core_hamiltonian_for_each_spin(offer):
    def in_a_field(mf):
        core, field = mf.get_hcore(), 1e-3 * mf.mol.intor("int1e_r")[0]
        return mf.set(get_hcore=lambda *_: np.stack([core + field, core - field]))

    offer("tensor")
    mf = in_a_field(mean_field("UHF", atom="Li; H 1 1.6", basis="6-311++g(2d,2p)"))
    ours = trust_region(mf).run()
    assert ours.result.surrogate.points
    assert ours.e_tot == pytest.approx(mf.run(conv_tol=1e-11).e_tot, abs=1e-8)
    offer("none")
    mf = in_a_field(mean_field("UHF", **TRIANGLE))
    ours = trust_region(mf, follow_external=True).run()
    np.testing.assert_array_equal(ours.get_hcore(), scipy.linalg.block_diag(*mf.get_hcore()))
    assert_pyscf_agrees(ours)


def test_the_forces_of_a_followed_object():
    mf = qmmm.mm_charge(mean_field("ROHF", **TRIANGLE), [(0, 0, 2)], [0.5])
    ours = trust_region(mf, follow_external=True).run(conv_tol=1e-12)
    assert ours.result.followed == ("unrestricted", "generalized")
    step = np.zeros((3, 3))
    step[1, 0] = 1e-3
    above, below = (
        ours.as_scanner()(ours.mol.set_geom_(ours.mol.atom_coords() + s, "bohr", inplace=False))
        for s in (step, -step)
    )
    assert ours.Gradients().kernel()[1, 0] == pytest.approx((above - below) / 2e-3, abs=5e-6)


def test_every_constraint_in_turn():
    ours = trust_region(mean_field("RHF", **TETRAHEDRON), follow_external=True).run()
    assert ours.result.followed == ("unrestricted", "generalized", "complex")
    assert (ours.mo_coeff.dtype, ours.result.external) == (complex, {})
    assert_pyscf_agrees(ours)


def test_a_functional_keeps_its_range_parameter():
    mf = mean_field("UKS", "lc_wpbe", **TRIANGLE).set(omega=5.0)
    relaxed = conversion.with_reference(mf.run(), Reference.GENERALIZED)
    dm = scipy.linalg.block_diag(*mf.make_rdm1())
    assert relaxed.energy_tot(dm) == pytest.approx(mf.e_tot, abs=1e-9)


def test_a_model_hamiltonian_is_followed():
    ours = trust_region(hubbard_ring("RHF"), follow_external=True).run()
    assert ours.e_tot == pytest.approx(trust_region(hubbard_ring("UHF")).kernel(), abs=1e-8)
    odd = hubbard_ring("UHF", sites=5, repulsion=8.0)
    ours = trust_region(odd, follow_external=True).run()
    assert ours.istype("GHF")
    assert ours.e_tot < trust_region(odd).kernel() - 1e-3


def test_what_cannot_be_followed_is_reported():
    solvated = mean_field("UHF", **TRIANGLE).PCM()
    solvated.with_solvent.lebedev_order = 7
    scanner = mean_field("RHF", **HYDROGEN).as_scanner()
    added_electron = mean_field("UHF", atom=TRIANGLE["atom"], charge=1, spin=0).set(nelec=(2, 1))
    for mf, name, reason in (
        (ScaledCore(mean_field("RHF", **HYDROGEN).mol), "unrestricted", "super() in get_hcore"),
        (added_electron, "generalized", "nelec"),
        (solvated, "generalized", "solvents"),
        (scanner, "unrestricted", "scan"),
    ):
        ours = trust_region(mf, follow_external=True).run(verbose=2, stdout=io.StringIO())
        assert (ours.result.followed, ours.result.external[name].stable) == ((), False)
        assert reason in ours.stdout.getvalue().partition("not following")[2]


def test_a_stop_keeps_a_consistent_object():
    def stop_when_unrestricted(iteration, point):
        if len(point.determinant.sets) == 2 and iteration.kind == "step":
            raise StopIteration

    mf = mean_field("RHF", **HYDROGEN)
    ours = trust_region(mf, follow_external=True, callback=stop_when_unrestricted).run()
    assert (ours.result.status, ours.converged) == (Status.STOPPED, False)
    assert ours.e_tot == pytest.approx(min(step.value for step in ours.result.history))
    assert ours.energy_tot() == pytest.approx(ours.e_tot)


@pytest.mark.parametrize("method", ["RHF", "RKS"])
def test_a_complex_start_finds_the_complex_minimum(method):
    mf = mean_field(method, "pbe0", atom="O 0 0 0; O 0 0 1.21", spin=0)
    real, ours = trust_region(mf).run(), trust_region(mf).run(mf.get_init_guess() + 0j)
    assert ours.e_tot < real.e_tot - 1e-3
    assert_pyscf_agrees(ours)
    assert ours.kernel() == pytest.approx(ours.undo_trust_region().kernel(), abs=1e-8)


def test_complex_orbitals_with_fitted_coulomb_alone():
    mf = mean_field("RKS", "lda", atom="H; H 1 1").density_fit()
    ours = trust_region(mf).run(mf.get_init_guess() + 0j)
    assert (ours.mo_coeff.dtype, ours.e_tot) == (complex, pytest.approx(mf.kernel(), abs=1e-8))


def test_spin_orbit_coupling():
    mf = mean_field("GHF", atom="F; H 1 0.92", spin=0).x2c()
    ours = trust_region(mf).run()
    assert ours.e_tot == pytest.approx(mf.run(conv_tol=1e-11).e_tot, abs=1e-8)
    assert ours.mo_coeff.dtype == complex


@pytest.mark.parametrize(("method", "is_complex"), [("GHF", False), ("GKS", True), ("ROHF", True)])
def test_two_levels_serve_these_references_too(offer, method, is_complex):
    offer("tensor")
    size = {"atom": METHANOL, "basis": "6-31+g"} if method.endswith("HF") else {}
    mf = mean_field(method, "pbe0", spin=0, **size)
    guess = mf.get_init_guess()
    ours = trust_region(mf).run(guess + 0j if is_complex else guess)
    assert ours.e_tot == pytest.approx(mf.run(conv_tol=1e-11).e_tot, abs=1e-8)
    assert ours.result.exact.points + ours.result.exact.products <= 7


@pytest.mark.slow
def test_a_noncollinear_functional_and_symmetric_ghf():
    for mf in (
        mean_field("GKS", "lda,vwn", spin=0).set(collinear="ncol"),
        mean_field("GHF", symmetry=True, spin=0),
    ):
        assert trust_region(mf).kernel() == pytest.approx(mf.run(conv_tol=1e-11).e_tot, abs=1e-8)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"follow_externl": True}, TypeError, "did you mean 'follow_external'"),
        ({"follow_external": "yes"}, ValueError, "True or False"),
        ({"follow_external": True, "stability": False}, ValueError, "needs the stability check"),
        ({"starts": 0}, ValueError, "starts must be"),
        ({"starts": True}, ValueError, "starts must be"),
    ],
)
def test_a_bad_option(options, error, message):
    with pytest.raises(error, match=message):
        trust_region(mean_field("RHF"), **options)

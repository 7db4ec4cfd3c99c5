"""The wrapped object is still PySCF's CASSCF, and what cannot be done is refused by name."""

import gc
import io
import pickle
import weakref

import numpy as np
import pyscf
import pytest
from pyscf import fci, mcscf, mrpt

from otr_gpu import trust_region
from tests.hosts.casscf.systems import BENT, WATER, casscf, mean_field, mixed

LITHIUM_HYDRIDE = "Li 0 0 0; H 0 0 {}"


def test_the_original_is_untouched_and_pyscf_reads_the_outcome():
    original = casscf(WATER, 4, 4, symmetry=True).state_average([0.5, 0.5])
    mc = trust_region(original)
    assert mc.result is None
    e_tot, e_cas, ci, mo_coeff, mo_energy = mc.kernel()
    assert (original.ci, original.e_states, original.fcisolver.orbsym) == (None, [None], None)
    assert isinstance(mc, type(original))
    assert ci is mc.ci
    assert e_tot - e_cas == pytest.approx(mc.get_h1eff()[1], abs=1e-9)
    fock = mo_coeff.T @ mc.get_fock() @ mo_coeff
    assert fock[7:, 7:] == pytest.approx(np.diag(mo_energy[7:]), abs=1e-9)
    labels = pyscf.symm.label_orb_symm(mc.mol, mc.mol.irrep_id, mc.mol.symm_orb, mo_coeff)
    assert list(labels) == list(mo_coeff.orbsym)
    assert np.trace(sum(mc.analyze()) @ mc._scf.get_ovlp()) == pytest.approx(10)


@pytest.mark.parametrize("symmetry", [False, True])
def test_natural_orbitals_and_nevpt2(symmetry):
    plain = casscf(WATER, 4, 4, symmetry=symmetry).set(conv_tol=1e-11)
    mc = trust_region(plain).run(natorb=True, sorting_mo_energy=True)
    density = mc.fcisolver.make_rdm1(mc.ci, 4, mc.nelecas)
    assert density == pytest.approx(np.diag(mc.mo_occ[3:7]), abs=1e-9)
    casci = mcscf.CASCI(mc._scf, 4, 4).run(mc.mo_coeff)
    assert mc.e_tot == pytest.approx(casci.e_tot, abs=1e-8)
    assert mrpt.NEVPT(mc).kernel() == pytest.approx(mrpt.NEVPT(casci).kernel(), abs=1e-6)
    assert mc.run().result.exact.points <= 2


def test_labels_that_pyscfs_sorting_left_wrong_are_not_trusted():
    theirs = casscf(WATER, 4, 4, symmetry=True).run(natorb=True, sorting_mo_energy=True)
    ours = trust_region(theirs).run()
    assert ours.result.exact.points <= 3
    assert ours.e_tot == pytest.approx(theirs.e_tot, abs=1e-7)


def turned_in_place(first, second):
    """Water with two orbitals of different irreps mixed, and their tags as they were."""
    mc = casscf(WATER, 4, 4, symmetry=True, basis="sto-3g")
    mc.mo_coeff = pyscf.lib.tag_array(np.array(mc.mo_coeff), orbsym=mc.mo_coeff.orbsym)
    mc.mo_coeff[:, [first, second]] = mc.mo_coeff[:, [first, second]] @ [[0.8, 0.6], [-0.6, 0.8]]
    return mc


def test_active_orbitals_that_mix_irreps_are_symmetrized_whatever_their_tags():
    ours = trust_region(turned_in_place(4, 5)).run()
    pure = trust_region(casscf(WATER, 4, 4, symmetry=True, basis="sto-3g")).run()
    assert ours.result.history[0].value == pytest.approx(pure.result.history[0].value, abs=1e-5)
    assert ours.e_tot == pytest.approx(pure.e_tot, abs=1e-7)


@pytest.mark.parametrize("natorb", [False, True])
def test_the_final_orbitals_keep_to_extrasym(natorb):
    labels = np.array([0, 1, 0, 0, 1, 0, 1])
    plain = casscf(BENT, 4, 4, basis="sto-3g").set(extrasym=labels, natorb=natorb)
    mc = trust_region(plain).run()
    overlaps = mc.mo_coeff.T @ mc._scf.get_ovlp() @ plain.mo_coeff
    assert overlaps[labels[:, None] != labels] == pytest.approx(0, abs=1e-10)
    assert mc.e_tot == pytest.approx(mcscf.CASCI(mc._scf, 4, 4).kernel(mc.mo_coeff)[0], abs=1e-7)


@pytest.mark.parametrize("variant", ["plain", "fitted", "averaged", "symmetric average"])
def test_gradients_are_the_slope_of_the_scanner(variant):
    mc = casscf(LITHIUM_HYDRIDE.format(1.8), 2, 2, symmetry="symmetric" in variant)
    mc = mcscf.CASSCF(mc._scf.density_fit("weigend"), 2, 2) if variant == "fitted" else mc
    averaged = "average" in variant
    mc = mc.fix_spin_(ss=0).state_average([0.5, 0.5]) if averaged else mc
    mc = trust_region(mc).run(conv_tol=1e-12)
    gradient = mc.nuc_grad_method().kernel(**({"state": 1} if averaged else {}))
    scanner, energies = mc.as_scanner(), []
    for distance in (1.801, 1.799):
        energy = scanner(LITHIUM_HYDRIDE.format(distance))
        energies.append(scanner.e_states[1] if averaged else energy)
        assert scanner.converged
        assert scanner.result.stable
    slope = (energies[0] - energies[1]) / 0.002 * pyscf.lib.param.BOHR
    assert gradient[1, 2] == pytest.approx(slope, abs=2e-6)


def test_every_entry_and_later_changes_keep_the_solver():
    mc = trust_region(casscf(LITHIUM_HYDRIDE.format(1.8), 2, 2), seed=1)
    energy = mc.copy().kernel()[0]
    for run in (mc.copy().mc1step, mc.copy().mc2step, trust_region(mc.newton()).kernel):
        assert run()[0] == pytest.approx(energy, abs=1e-8)
        assert run.__self__.result.stable
    mc.run()
    for changed in (mc.density_fit("weigend"), trust_region(mc).state_average([0.5, 0.5])):
        assert changed.result is None
        assert changed.run().result.stable
    assert trust_region(mc, radius=0.1)._trust_region_options == {"seed": 1, "radius": 0.1}
    assert mc.copy().reset().result is None


def test_unwrapping_and_pickling():
    plain = casscf(LITHIUM_HYDRIDE.format(1.8), 2, 2)
    mc = trust_region(plain, callback=lambda *_: None).run()
    unwrapped, restored = mc.undo_trust_region(), pickle.loads(pickle.dumps(mc))
    assert type(unwrapped) is type(plain)
    assert unwrapped.kernel()[0] == pytest.approx(mc.e_tot, abs=1e-8)
    assert (restored.e_tot, restored.result) == (mc.e_tot, None)
    assert restored.run().result.stable


def test_an_override_of_the_integrals_is_used():
    mc = casscf(BENT, 4, 4)
    fitted = mc.density_fit()
    mc.ao2mo, mc.get_jk = fitted.ao2mo, fitted.get_jk
    assert trust_region(mc).kernel()[0] == pytest.approx(trust_region(fitted).kernel()[0], abs=1e-8)


def test_a_scan_keeps_sigma_states_and_their_symmetry():
    mc = casscf("N 0 0 0; N 0 0 1.3", 6, 6, symmetry=True).state_average([0.4, 0.3, 0.3])
    scanner = trust_region(mc).run().as_scanner()
    scanner("N 0 0 0; N 0 0 1.4")
    fresh = casscf("N 0 0 0; N 0 0 1.4", 6, 6, symmetry=True).state_average([0.4, 0.3, 0.3])
    assert scanner.e_states == pytest.approx(trust_region(fresh).run().e_states, abs=1e-5)


def test_other_full_ci_solvers_and_a_mean_field_that_has_not_run():
    mol = mean_field(LITHIUM_HYDRIDE.format(1.8)).mol
    energy = trust_region(mcscf.CASSCF(mol, 2, 2)).kernel()[0]
    singlet, lowest = mcscf.CASSCF(mol, 2, 2), mcscf.CASSCF(mol, 2, 2).state_specific_(0)
    singlet.fcisolver = fci.direct_spin0.FCI(mol)
    for mc in (singlet, lowest):
        assert trust_region(mc).kernel()[0] == pytest.approx(energy, abs=1e-8)


def test_log_callbacks_and_checkpoint(tmp_path):
    theirs, ours, log = [], [], io.StringIO()
    mc = trust_region(casscf(BENT, 4, 4), callback=lambda iteration, _: ours.append(iteration))
    mc.set(verbose=4, stdout=log, chkfile=str(tmp_path / "chk"), chk_ci=True)
    mc.kernel(callback=lambda state: theirs.append(state["e_tot"]))
    assert tuple(ours) == mc.result.history
    assert theirs == pytest.approx([step.value for step in ours[1:] if step.accepted])
    assert "verified minimum" in log.getvalue()
    assert "WARN: verified" not in log.getvalue()
    restored = trust_region(casscf(BENT, 4, 4)).update_from_chk(mc.chkfile)
    assert restored.e_tot == mc.e_tot
    assert restored.run().result.exact.points <= 2


def test_dropping_the_object_frees_its_integrals():
    mc = trust_region(casscf(LITHIUM_HYDRIDE.format(1.8), 2, 2)).run()
    integrals = weakref.ref(mc.result.point.integrals)
    gc.disable()
    try:
        del mc
        assert integrals() is None
    finally:
        gc.enable()


def with_solver(**attributes):
    mc = casscf(BENT, 4, 4)
    vars(mc.fcisolver).update(attributes)
    return mc


def half_of_a_pi_shell():
    mf = mean_field("O 0 0 0; O 0 0 1.21", spin=2, symmetry=True)
    mc = mcscf.CASSCF(mf, 2, (1, 1), frozen=[int(np.flatnonzero(mf.mo_coeff.orbsym == 6)[0])])
    return mc.set(wfnsym="A1g")


REFUSED = {
    "CASCI keeps": lambda: mcscf.CASCI(mean_field(BENT), 4, 4),
    "UCASSCF": lambda: mcscf.UCASSCF(mean_field(BENT).to_uhf(), 4, 4),
    "solvent": lambda: casscf(BENT, 4, 4).PCM(),
    "in a solvent": lambda: pyscf.solvent.PCM(trust_region(casscf(BENT, 4, 4))),
    "selected_ci": lambda: casscf(BENT, 4, 4).set(fcisolver=fci.SCI()),
    "CI solver object": lambda: casscf(BENT, 4, 4).set(fcisolver=type("object", (), {})()),
    "of your script": lambda: with_solver(contract_2e=print),
    "replaces its casci": lambda: casscf(BENT, 4, 4).set(casci=print),
    "excited state": lambda: casscf(BENT, 4, 4).state_specific_(1),
    "without weight": lambda: casscf(BENT, 4, 4).state_average([0.0, 1.0]),
    "two Hamiltonians": lambda: mcscf.mc1step.CASSCF(mean_field(BENT).density_fit(), 4, 4),
    "complex": lambda: casscf(BENT, 4, 4).set(mo_coeff=mean_field(BENT).mo_coeff + 0j),
}
INVALID = {
    "nroots": lambda: with_solver(nroots=2),
    "fcisolver.spin = 1": lambda: with_solver(spin=1),
    r"ss is S\(S\+1\)": lambda: casscf(BENT, 4, 4).fix_spin_(ss=1),
    "no state of spin 2S = 6": lambda: casscf(BENT, 4, 4).fix_spin_(ss=12),
    "irrep A2": lambda: casscf(WATER, 2, 2, symmetry=True).set(wfnsym="A2"),
    "only 3 of spin": lambda: casscf(BENT, 2, 2).state_average([0.25] * 4),
    "only 1 of spin": lambda: mixed(casscf(BENT, 2, 2), [0.5, 0.5], (2, 2)),
    "not symmetric about the axis": half_of_a_pi_shell,
    "not orthonormal": lambda: casscf(BENT, 4, 4).set(mo_coeff=mean_field(WATER).mo_coeff),
    "lacks the symmetry C2v": lambda: turned_in_place(2, 4),
    "has shape": lambda: casscf(BENT, 4, 4).set(mo_coeff=np.eye(3)),
    "conv_tol": lambda: casscf(BENT, 4, 4).set(conv_tol=0),
}


@pytest.mark.parametrize("cause", [*REFUSED, *INVALID])
def test_refusals(cause):
    mc = (REFUSED | INVALID)[cause]()
    with pytest.raises(NotImplementedError if cause in REFUSED else ValueError, match=cause):
        (mc if hasattr(type(mc), "result") else trust_region(mc)).kernel()


def test_an_unknown_option_is_named_at_once():
    with pytest.raises(TypeError, match="gradient_tol"):
        trust_region(casscf(BENT, 4, 4), gradient_toll=1e-6)

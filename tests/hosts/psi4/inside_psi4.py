"""The tests of the Psi4 host, which `test_psi4.py` runs with Psi4's Python."""

import json
import os
import re
import sys
from pathlib import Path

import numpy as np
import psi4
import pytest

from otr_gpu import Status, trust_region
from tests.hosts.psi4.cases import BASIS, CASES, STRETCHED_HYDROGEN, WATER

SMALL_GRID = {"dft_radial_points": 25, "dft_spherical_points": 74}
BENT = "O 0 0 0.2; H 0.2 1.5 -0.9; H 0 -1.7 -1.1"


@pytest.fixture(autouse=True)
def fresh_psi4():
    psi4.core.set_output_file("output.dat", False)
    yield
    psi4.core.clean()
    psi4.core.clean_options()
    psi4.core.clean_variables()
    vars(psi4.core).pop("EXTERN", None)


def psi4_scf(atom, method="scf", spin=0, charge=0, symmetry="symmetry c1", **options):
    lines = [f"{charge} {spin + 1}", *atom.split("; "), "units bohr", "no_com", "no_reorient"]
    psi4.geometry("\n".join([*lines, symmetry]))
    options = {"basis": "6-31g", "scf_type": "pk", "guess": "gwh", **SMALL_GRID, **options}
    psi4.set_options({name: value for name, value in options.items() if value is not None})
    return psi4.energy(method, return_wfn=True)[1]


def rough(atom, *arguments, **options):
    """Psi4's orbitals after two iterations."""
    wfn = psi4_scf(
        atom, *arguments, maxiter=2, fail_on_maxiter=False, df_scf_guess=False, **options
    )
    psi4.set_options({"maxiter": 100, "fail_on_maxiter": True})
    return wfn


@pytest.mark.parametrize("name", CASES)
def test_hartree_fock_matches_the_pyscf_host(name):
    atom, spin, restricted = CASES[name]
    reference = "rhf" if restricted else "uhf"
    theirs = psi4_scf(atom, spin=spin, reference=reference, basis=BASIS, guess="auto")
    ours = trust_region(theirs).run()
    assert ours.result.stable
    assert ours.energy() == pytest.approx(json.loads(os.environ["PYSCF_ENERGIES"])[name], abs=1e-7)
    if name in ("stretched hydrogen", "twisted ethylene"):
        assert ours.energy() < theirs.energy() - 0.05


def test_pyscf_is_not_imported():
    trust_region(psi4_scf(STRETCHED_HYDROGEN)).run()
    assert "pyscf" not in sys.modules


@pytest.mark.parametrize(
    ("method", "reference", "scf_type"),
    [
        ("scf", "rhf", "direct"),
        ("scf", "uhf", None),  # Psi4 then fits the density
        ("pbe", "rhf", "pk"),
        ("b3lyp", "uhf", "df"),
        ("tpss", "uhf", "pk"),
        ("wb97x", "rhf", "pk"),
    ],
)
def test_derivatives_and_psi4s_own_minimum(method, reference, scf_type):
    ions = int(reference == "uhf")
    settings = {"spin": ions, "charge": ions, "reference": reference, "scf_type": scf_type}
    norms = []

    def check(iteration, point):
        if iteration.kind != "start":
            return
        direction = np.random.default_rng(0).standard_normal(point.gradient.size)
        direction /= np.linalg.norm(direction)
        ahead, behind = (point.move(h * direction).value - point.value for h in (1e-3, -1e-3))
        curvature = point.hessian_product(direction[None])[0] @ direction
        assert point.gradient @ direction == pytest.approx((ahead - behind) / 2e-3, abs=1e-5)
        assert curvature == pytest.approx((ahead + behind) / 1e-6, rel=1e-4)
        norms.append(iteration.gradient_norm)

    ours = trust_region(rough(BENT, method, **settings), callback=check).run()
    assert norms[0] > 0.01
    assert ours.result.stable
    theirs = psi4_scf(BENT, method, e_convergence=10, guess="sad", **settings)
    assert ours.energy() == pytest.approx(theirs.energy(), abs=1e-8)


@pytest.mark.parametrize(("method", "reference"), [("scf", "uhf"), ("b3lyp", "rhf")])
def test_psi4_goes_on_from_the_wavefunction(method, reference):
    ions = int(reference == "uhf")
    settings = {"spin": ions, "charge": ions, "reference": reference}
    start = rough(BENT, method, **settings)
    before = start.Ca().np.copy(), start.energy()
    ours = trust_region(start)
    assert ours.result is None
    assert ours.compute_energy() == ours.energy() == psi4.variable("CURRENT ENERGY")
    assert isinstance(ours, type(start))
    assert np.array_equal(start.Ca().np, before[0])
    assert start.energy() == before[1]
    dipole = psi4.variable("CURRENT DIPOLE Z")
    theirs = psi4_scf(BENT, method, d_convergence=9, guess="sad", **settings)
    assert dipole == pytest.approx(psi4.variable("CURRENT DIPOLE Z"), abs=1e-5)
    for name in ("Da", "Db", "Fa", "Fb", "epsilon_a", "epsilon_b", "X") + ("Va",) * (not ions):
        assert getattr(ours, name)().np == pytest.approx(getattr(theirs, name)().np, abs=1e-5)
    assert ours.get_energies("XC") == pytest.approx(theirs.get_energies("XC"), abs=1e-5)
    gradients = [psi4.gradient(method, ref_wfn=wfn).np for wfn in (ours, theirs)]
    assert gradients[0] == pytest.approx(gradients[1], abs=1e-6)
    if method == "scf":
        energies = [psi4.energy("mp2", ref_wfn=wfn) for wfn in (ours, theirs)]
        assert energies[0] == pytest.approx(energies[1], abs=1e-7)


@pytest.mark.parametrize("term", ["field", "charge", "x2c", "ecp", "dispersion"])
def test_other_terms_of_the_energy_are_kept(term):
    atom, options = WATER, {"e_convergence": 10}
    if term == "field":
        options |= {"perturb_h": True, "perturb_with": "dipole", "perturb_dipole": [0, 0, 0.01]}
    elif term == "charge":
        psi4.core.EXTERN = psi4.core.ExternalPotential()
        psi4.core.EXTERN.addCharge(0.5, 0, 0, 5)
    elif term == "x2c":
        options |= {"relativistic": "x2c", "basis_relativistic": "6-31g-decon"}
    elif term == "ecp":
        atom, options = "Rb 0 0 0; H 0 0 4.5", options | {"basis": "def2-svp"}
    theirs = psi4_scf(atom, **options)
    shift = -0.25 * (term == "dispersion")
    theirs.set_variable("-D Energy", shift)
    ours = trust_region(theirs).run()
    assert ours.energy() == pytest.approx(theirs.energy() + shift, abs=1e-8)
    if term in ("field", "charge"):
        gradients = [psi4.gradient("scf", ref_wfn=wfn).np for wfn in (ours, theirs)]
        assert gradients[0] == pytest.approx(gradients[1], abs=1e-5)


def test_docc_and_socc_overrule_the_multiplicity():
    ours = trust_region(psi4_scf(BENT, reference="uhf", docc=[4], socc=[2])).run()
    assert ours.result.stable
    psi4.core.clean_options()
    triplet = psi4_scf(BENT, spin=2, reference="uhf", guess="sad")
    assert ours.energy() == pytest.approx(triplet.energy(), abs=1e-8)


@pytest.mark.parametrize("method", ["scf", "svwn"])
def test_save_jk_keeps_what_response_equations_need(method):
    ours = trust_region(rough(BENT, method, save_jk=True)).run()
    assert psi4.variable("SCF ITERATION ENERGY") == ours.energy()
    theirs = psi4_scf(BENT, method, d_convergence=9, guess="sad")
    curvatures = []
    for wfn in (ours, theirs):
        step = wfn.Ca().np[:, :5].T @ wfn.H().np @ wfn.Ca().np[:, 5:]
        curvatures.append(np.vdot(step, wfn.cphf_Hx([psi4.core.Matrix.from_array(step)])[0].np))
    assert curvatures[0] == pytest.approx(curvatures[1], rel=1e-5)


def test_running_out_of_steps_raises_as_in_psi4_and_loses_nothing():
    ours = trust_region(rough(WATER), max_iterations=1)
    with pytest.raises(psi4.SCFConvergenceError, match="out of iterations"):
        ours.compute_energy()
    assert ours.result.status is Status.MAX_ITERATIONS
    reached = ours.energy()
    psi4.set_options({"fail_on_maxiter": False})
    assert ours.compute_energy() < reached == pytest.approx(ours.result.history[0].value)
    assert trust_region(ours, max_iterations=50).run().result.stable
    with pytest.raises(RuntimeError, match="released the integrals"):
        ours.result.point.move(0 * ours.result.point.gradient)


def test_the_log_the_tolerance_and_the_users_options():
    wfn = rough(WATER, "svwn", scf_type=None)
    psi4.set_options({"d_convergence": 11, "stability_analysis": "check", "reference": "uhf"})
    ours = trust_region(wfn).run()
    assert ours.result.history[-1].gradient_norm < 1e-9
    assert not psi4.core.has_global_option_changed("SCF_TYPE")
    assert psi4.core.get_option("SCF", "STABILITY_ANALYSIS") == "CHECK"
    assert psi4.core.get_option("SCF", "REFERENCE") == "UHF"
    psi4.core.flush_outfile()
    assert "verified minimum among real" in Path("output.dat").read_text()


def changed_later(**options):
    wfn = psi4_scf(STRETCHED_HYDROGEN)
    psi4.set_options(options)
    return wfn


def other_occupations():
    wfn = psi4_scf(STRETCHED_HYDROGEN, reference="uhf")
    psi4.set_options({"docc": [0], "socc": [2]})
    return wfn


def never_run():
    base = psi4.core.Wavefunction.build(psi4_scf(STRETCHED_HYDROGEN).molecule(), "6-31g")
    return psi4.driver.scf_wavefunction_factory("hf", base, "RHF")


REFUSALS = {
    "ROHF": (NotImplementedError, lambda: psi4_scf(WATER, spin=2, reference="rohf")),
    "CUHF": (NotImplementedError, lambda: psi4_scf(WATER, spin=2, reference="cuhf")),
    "symmetry c1": (NotImplementedError, lambda: psi4_scf(STRETCHED_HYDROGEN, symmetry="")),
    "MOM_START": (NotImplementedError, lambda: changed_later(mom_start=3)),
    "FRAC_START": (NotImplementedError, lambda: changed_later(frac_start=3)),
    "double hybrid": (NotImplementedError, lambda: psi4_scf(STRETCHED_HYDROGEN, "b2plyp")),
    "GRAC": (NotImplementedError, lambda: psi4_scf("He 0 0 0", "pbe", dft_grac_shift=0.1)),
    "not a Molecule": (TypeError, lambda: psi4.geometry("He")),
    "SCF wavefunction": (TypeError, lambda: psi4_scf(STRETCHED_HYDROGEN, "mp2")),
    "no orthonormal orbitals": (ValueError, never_run),
    "docc and socc": (ValueError, other_occupations),
    "made without": (ValueError, lambda: changed_later(scf_type="df")),
    "one-electron Hamiltonian": (
        ValueError,
        lambda: changed_later(perturb_h=True, perturb_with="dipole", perturb_dipole=[0, 0, 0.01]),
    ),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals(cause):
    kind, make = REFUSALS[cause]
    wfn = make()
    with pytest.raises(kind, match=cause):
        trust_region(wfn).run()


def test_the_examples_of_the_manual():
    page = (Path(__file__).parents[3] / "docs" / "psi4.md").read_text()
    examples = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert examples
    for example in examples:
        exec(example, {})

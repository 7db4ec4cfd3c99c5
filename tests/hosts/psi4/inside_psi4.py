"""The tests of the Psi4 host, which `test_psi4.py` runs with Psi4's Python."""

import json
import os
import re
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import psi4
import pytest

from otr_gpu import Status, trust_region
from tests.hosts.psi4.cases import BASIS, CASES, STRETCHED_HYDROGEN, WATER

SMALL_GRID = {"dft_radial_points": 25, "dft_spherical_points": 74}
BENT = "O 0 0 0.2; H 0.2 1.5 -0.9; H 0 -1.7 -1.1"
IS_OLD = psi4.__version__.startswith("1.3")
HAS_PYSCF = find_spec("pyscf") is not None


@pytest.fixture(autouse=True)
def fresh_psi4():
    psi4.core.set_output_file("output.dat", False)
    yield
    psi4.core.clean()
    psi4.core.clean_options()
    psi4.core.clean_variables()
    vars(psi4.core).pop("EXTERN", None)


@pytest.fixture(params=["none", "fitted tensor"][: 1 + HAS_PYSCF])
def form(request, monkeypatch):
    """These molecules are too small to get a surrogate by cost."""
    if HAS_PYSCF:
        from otr_gpu.surrogate.costs import Form

        forms = [Form(request.param)]
        monkeypatch.setattr("pyscf.scf.hf.SCF._surrogate_forms", forms, raising=False)
    return request.param


def log():
    psi4.core.flush_outfile()
    return Path("output.dat").read_text()


def dipole():
    if IS_OLD:
        return [psi4.variable(f"CURRENT DIPOLE {axis}") for axis in "XYZ"]
    return psi4.variable("CURRENT DIPOLE")


def psi4_scf(atom, method="scf", spin=0, charge=0, symmetry="symmetry c1", more=(), **options):
    lines = [f"{charge} {spin + 1}", *atom.split("; "), "units bohr", "no_com", "no_reorient"]
    molecule = psi4.geometry("\n".join([*lines, symmetry]))
    options = {"basis": "6-31g", "scf_type": "pk", "guess": "gwh", **SMALL_GRID, **options}
    psi4.set_options({name: value for name, value in options.items() if value is not None})
    return psi4.energy(method, molecule=molecule, return_wfn=True, **dict(more))[1]


def rough(atom, *arguments, **options):
    """Psi4's orbitals after two iterations."""
    wfn = psi4_scf(
        atom, *arguments, maxiter=2, fail_on_maxiter=False, df_scf_guess=False, **options
    )
    psi4.set_options({"maxiter": 100, "fail_on_maxiter": True})
    return wfn


@pytest.mark.parametrize("name", CASES)
def test_hartree_fock_matches_the_pyscf_host(name, form):
    atom, spin, restricted = CASES[name]
    reference = "rhf" if restricted else "uhf"
    theirs = psi4_scf(atom, spin=spin, reference=reference, basis=BASIS, guess="auto")
    ours = trust_region(theirs).run()
    assert ours.result.stable
    assert ours.energy() == pytest.approx(json.loads(os.environ["PYSCF_ENERGIES"])[name], abs=1e-7)
    if name in ("stretched hydrogen", "twisted ethylene"):
        assert ours.energy() < theirs.energy() - 0.05


def test_the_properties_that_were_asked_for_are_those_of_the_minimum():
    name = "SCF QUADRUPOLE ZZ" if IS_OLD else "SCF QUADRUPOLE"
    wfn = psi4_scf(STRETCHED_HYDROGEN, reference="uhf", scf_properties=["quadrupole"])
    saddle = psi4.variable(name)
    ours = trust_region(wfn).run()
    psi4.oeprop(ours, "QUADRUPOLE", title="OWN")
    assert psi4.variable(name) == pytest.approx(psi4.variable(name.replace("SCF", "OWN")))
    assert psi4.variable(name) != pytest.approx(saddle, abs=1e-3)


def test_the_log_says_why_there_is_no_surrogate():
    assert trust_region(psi4_scf(STRETCHED_HYDROGEN)).run().result.stable
    assert ("PySCF is not installed" in log()) != HAS_PYSCF


def test_more_starts_list_their_minima(form):
    wfn = psi4_scf("O 0 0 0; O 0 0 4", reference="uhf")
    one, several = (trust_region(wfn, starts=starts).run() for starts in (1, 6))
    assert several.result.stable
    assert several.energy() <= one.energy() + 1e-8
    lowest = several.result.minima[0]
    assert sum(minimum.count for minimum in several.result.minima) == 6
    assert lowest.energy == several.energy()
    alpha = lowest.mo_coeff[0] * lowest.mo_occ[0] @ lowest.mo_coeff[0].T
    assert alpha == pytest.approx(several.Da().np, abs=1e-8)
    with pytest.raises(ValueError, match="starts must be"):
        trust_region(wfn, starts=0)


@pytest.mark.parametrize(
    ("method", "reference", "scf_type"),
    [
        ("scf", "rhf", "direct"),
        ("scf", "uhf", None),  # Psi4 then fits the density
        ("pbe", "rhf", "pk"),
        ("b3lyp", "uhf", "df"),
        ("tpss", "uhf", "pk"),
        ("wb97x", "rhf", "pk"),
        ("wb97x", "uhf", "df"),
    ],
)
def test_derivatives_and_psi4s_own_minimum(method, reference, scf_type, form):
    ions = int(reference == "uhf")
    settings = {"spin": ions, "charge": ions, "reference": reference, "scf_type": scf_type}
    norms = []

    def check(iteration, point):
        if iteration.kind != "start" or iteration.level != "exact":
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
    assert (ours.result.surrogate.products > 0) == (form != "none")
    assert ours.result.stable
    theirs = psi4_scf(BENT, method, e_convergence=10, guess="sad", **settings)
    assert ours.energy() == pytest.approx(theirs.energy(), abs=1e-8)


@pytest.mark.parametrize(("method", "reference"), [("scf", "uhf"), ("b3lyp", "rhf")])
def test_psi4_goes_on_from_the_wavefunction(method, reference, form):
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
    our_dipole = dipole()
    theirs = psi4_scf(BENT, method, d_convergence=9, guess="sad", **settings)
    assert our_dipole == pytest.approx(dipole(), abs=1e-5)
    names = ["Da", "Db", "Fa", "Fb", "epsilon_a", "epsilon_b", "X" if IS_OLD else "lagrangian"]
    for name in names + ["Va"] * (not ions):
        assert getattr(ours, name)().np == pytest.approx(getattr(theirs, name)().np, abs=1e-5)
    assert ours.get_energies("XC") == pytest.approx(theirs.get_energies("XC"), abs=1e-5)
    gradients = [psi4.gradient(method, ref_wfn=wfn).np for wfn in (ours, theirs)]
    assert gradients[0] == pytest.approx(gradients[1], abs=1e-6)
    if method == "scf":
        energies = [psi4.energy("mp2", ref_wfn=wfn) for wfn in (ours, theirs)]
        assert energies[0] == pytest.approx(energies[1], abs=1e-7)


@pytest.mark.parametrize("term", ["field", "charge", "x2c", "ecp", "dispersion"])
def test_other_terms_of_the_energy_are_kept(term, form):
    atom, options = WATER, {"e_convergence": 10}
    if term == "field":
        options |= {"perturb_h": True, "perturb_with": "dipole", "perturb_dipole": [0, 0, 0.01]}
    elif term == "charge" and not IS_OLD:
        options |= {"more": {"external_potentials": [[0.5, [0, 0, 5]]]}}
    elif term == "charge":
        psi4.core.EXTERN = psi4.core.ExternalPotential()
        psi4.core.EXTERN.addCharge(0.5, 0, 0, 5)
    elif term == "x2c":
        options |= {"relativistic": "x2c", "basis_relativistic": "6-31g-decon"}
    elif term == "ecp":
        atom, options = "Rb 0 0 0; H 0 0 4.5", options | {"basis": "def2-svp"}
    theirs = psi4_scf(atom, **options)
    shift = -0.25 * (term == "dispersion")
    if IS_OLD:
        theirs.set_variable("-D Energy", shift)
    else:
        theirs.set_energies("-D", shift)
    ours = trust_region(theirs).run()
    assert ours.energy() == pytest.approx(theirs.energy() + shift, abs=1e-8)
    if term in ("field", "charge"):
        gradients = [psi4.gradient("scf", ref_wfn=wfn).np for wfn in (ours, theirs)]
        assert gradients[0] == pytest.approx(gradients[1], abs=1e-5)


def test_docc_and_socc_overrule_the_multiplicity():
    spin = 0 if IS_OLD else 2  # later releases insist that they agree
    ours = trust_region(psi4_scf(BENT, spin=spin, reference="uhf", docc=[4], socc=[2])).run()
    assert ours.result.stable
    psi4.core.clean_options()
    triplet = psi4_scf(BENT, spin=2, reference="uhf", guess="sad")
    assert ours.energy() == pytest.approx(triplet.energy(), abs=1e-8)


@pytest.mark.parametrize("method", ["scf", "svwn"])
def test_save_jk_keeps_what_response_equations_need(method, form):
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
    assert "verified minimum among real" in log()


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
    "(?i)docc and socc": (ValueError if IS_OLD else RuntimeError, other_occupations),
    "made without": (ValueError, lambda: changed_later(scf_type="df")),
    "one-electron Hamiltonian": (
        ValueError,
        lambda: changed_later(perturb_h=True, perturb_with="dipole", perturb_dipole=[0, 0, 0.01]),
    ),
}
if not IS_OLD:
    REFUSALS |= {
        "DDX": (NotImplementedError, lambda: changed_later(ddx=True)),
        "unset PE": (NotImplementedError, lambda: changed_later(pe=True)),
        "seminumerical": (NotImplementedError, lambda: changed_later(scf_type="dfdirj+cosx")),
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


if HAS_PYSCF:
    from psi4.driver.procrouting.dft import build_superfunctional

    from otr_gpu.hosts.psi4 import translation

    @pytest.mark.parametrize(
        ("atom", "options"),
        [
            (BENT, {"basis": "cc-pvqz"}),
            (BENT, {"basis": "cc-pvtz", "puream": False}),
            (BENT, {"basis": "6-31g*"}),  # Cartesian, with s and p shells in turn
            ("Rb 0 0 0; H 1 2 4", {"basis": "def2-svp"}),
            ("He 0 0 0; @O 1 2 2", {"basis": "cc-pvdz"}),
        ],
    )
    def test_pyscf_gets_the_same_basis(atom, options):
        wfn = rough(atom, scf_type="direct", **options)
        mf, to_psi4 = translation.mean_field_of(wfn)
        kinetic = psi4.core.MintsHelper(wfn.basisset()).ao_kinetic().np
        assert to_psi4.T @ kinetic @ to_psi4 == pytest.approx(mf.mol.intor("int1e_kin"), abs=1e-8)
        assert mf.mol.nelec == (wfn.nalpha(), wfn.nbeta())
        assert mf.energy_nuc() == pytest.approx(wfn.get_energies("Nuclear"))

    def test_another_overlap_costs_the_surrogate_and_not_the_answer(monkeypatch, form):
        monkeypatch.setattr(translation, "_order", lambda shell, _: range(shell.nfunction))
        wfn = psi4_scf(BENT, basis="cc-pvdz")
        ours = trust_region(wfn).run()
        assert (ours.result.stable, ours.result.surrogate.points) == (True, 0)
        assert ours.energy() == pytest.approx(wfn.energy(), abs=1e-6)
        assert "overlap of this basis is not Psi4's" in log()

    @pytest.mark.parametrize("reference", ["rhf", "uhf"])
    @pytest.mark.parametrize(
        "name", ["svwn", "b3lyp", "pbe0", "m06-2x", "hse06", "cam-b3lyp", "wb97m-v", "b1lyp", "hf"]
    )
    def test_pyscf_gets_the_same_functional(name, reference):
        wfn = rough("He 0 0 0", name, reference=reference)
        mf = translation.mean_field_of(wfn)[0]
        assert translation.has_same_functional(mf, wfn.functional())
        other = build_superfunctional("pbe", reference == "rhf")[0]
        assert not translation.has_same_functional(mf, other)

    def test_the_surrogate_saves_psi4s_builds():
        wfn = rough(
            BENT,
            "b3lyp",
            basis="cc-pvtz",
            scf_type="df",
            dft_radial_points=75,
            dft_spherical_points=302,
        )
        result = trust_region(wfn).run().result
        assert result.stable
        assert result.exact.points + result.exact.products <= 6

    @pytest.mark.parametrize("method", ["scf", "b3lyp"])
    def test_a_spin_instability_is_a_warning(method, form):
        assert trust_region(psi4_scf(WATER, method)).run().result.spin_unstable is False
        assert "spin instability" not in log()
        stretched = psi4_scf(STRETCHED_HYDROGEN, method)
        assert trust_region(stretched, check_spin=False).run().result.spin_unstable is None
        assert trust_region(stretched).run().result.spin_unstable
        assert trust_region(stretched, surrogate=False).run().result.spin_unstable
        assert "spin instability" in log()


if HAS_PYSCF and not IS_OLD:  # Debian's build cannot change a functional's parameters

    def test_a_functional_with_other_parameters_is_judged_by_psi4s_products(form):
        exchange = {"GGA_X_PBE": {"tweak": {"_kappa": 1.2, "_mu": 0.3}}}
        wfn = psi4_scf(
            BENT,
            more={
                "dft_functional": {"name": "own", "x_functionals": exchange, "c_functionals": {}}
            },
        )
        result, plain = (trust_region(wfn, surrogate=s).run().result for s in (True, False))
        assert (result.stable, result.verdict.hessian) == (True, "exact")
        assert result.lowest_eigenvalue == pytest.approx(plain.lowest_eigenvalue, abs=1e-3)

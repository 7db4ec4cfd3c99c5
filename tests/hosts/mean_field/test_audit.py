"""`audit` and `mf.stability()` against PySCF's Hessians and differences of its energy."""

import copy
import io

import numpy as np
import pytest
import scipy.linalg
from pyscf import dft, qmmm, scf
from pyscf.scf import stability

from otr_gpu import audit, trust_region
from otr_gpu.hosts.report import audit_lines
from tests.molecules import METHANOL, TRIANGLE, WATER, hubbard_ring, mean_field, some_slow

STRETCHED = {"atom": "H 0 0 0; H 0 0 2.5", "spin": 0}
SINGLET_OXYGEN = {"atom": "O 0 0 0; O 0 0 1.21", "spin": 0, "basis": "sto-3g"}


def lowest(product, diagonal):
    return np.linalg.eigvalsh([product(unit) for unit in np.eye(diagonal.size)])[0]


def curvature_by_differences(mf, name, generator, step=3e-3):
    """Move along a direction with PySCF and SciPy alone."""
    orbitals, occupations = np.asarray(mf.mo_coeff), np.asarray(mf.mo_occ)
    is_kohn_sham = isinstance(mf, scf.hf.KohnShamDFT)
    if name == "unrestricted":
        mf = mf.to_uks() if is_kohn_sham else mf.to_uhf()
        orbitals, occupations = np.stack([orbitals] * 2), mf.mo_occ
    elif name == "generalized":
        mf = mf.to_gks() if is_kohn_sham else mf.to_ghf()
        orbitals, occupations = scipy.linalg.block_diag(*orbitals), occupations.ravel()
    below, here, above = (
        mf.energy_tot(mf.make_rdm1(orbitals @ scipy.linalg.expm(t * generator), occupations))
        for t in (-step, 0, step)
    )
    return (above + below - 2 * here) / step**2


def assert_directions(mf, found, step=3e-3, tolerance=2e-4):
    for name, verdict in {"internal": found.internal, **found.external}.items():
        assert np.linalg.norm(verdict.direction) == pytest.approx(2**0.5)
        expected = curvature_by_differences(mf, name, verdict.direction, step)
        assert verdict.lowest_eigenvalue == pytest.approx(expected, abs=tolerance), name


@pytest.mark.parametrize("method", some_slow(["RHF", "RKS"], "RKS"))
@pytest.mark.parametrize("molecule", [{}, SINGLET_OXYGEN], ids=["water", "oxygen"])
def test_restricted_eigenvalues_are_pyscfs(method, molecule):
    mf = mean_field(method, "b3lyp", **{"basis": "sto-3g", **molecule}).run(conv_tol=1e-11)
    found = audit(mf, surrogate=False)
    to_complex, diagonal, to_unrestricted, _ = stability._gen_hop_rhf_external(mf)
    expected = {
        "unrestricted": 2 * lowest(to_unrestricted, diagonal),
        "complex": 4 * lowest(to_complex, diagonal),
    }
    assert {n: v.lowest_eigenvalue for n, v in found.external.items()} == pytest.approx(expected)
    assert [verdict.stable for verdict in found.external.values()] == [not molecule] * 2


@pytest.mark.parametrize("molecule", [{}, TRIANGLE], ids=["water", "triangle"])
def test_unrestricted_eigenvalues_are_pyscfs(molecule):
    mf = trust_region(mean_field("UHF", **molecule)).run(conv_tol=1e-12).undo_trust_region()
    found = audit(mf)
    to_complex, diagonal, to_generalized, flips = stability._gen_hop_uhf_external(mf)
    expected = {
        "generalized": 2 * lowest(to_generalized, flips),
        "complex": 2 * lowest(to_complex, diagonal),
    }
    actual = {name: verdict.lowest_eigenvalue for name, verdict in found.external.items()}
    assert actual == pytest.approx(expected, abs=1e-5)
    assert found.external["generalized"].stable == (not molecule)


@pytest.mark.parametrize(
    ("method", "xc", "names"),
    [
        ("RHF", None, ["unrestricted", "complex"]),
        ("ROHF", None, ["unrestricted", "complex"]),
        ("UHF", None, ["generalized", "complex"]),
        ("GHF", None, ["complex"]),
        ("RKS", "camb3lyp", ["unrestricted", "complex"]),
        ("UKS", "hse06", ["generalized", "complex"]),
        ("UKS", "pbe", ["generalized", "complex"]),
    ],
)
def test_each_direction_has_the_curvature_reported(method, xc, names):
    mf = mean_field(method, xc, basis="sto-3g").run(conv_tol=1e-11)
    order = np.random.default_rng(0).permutation(mf.mo_occ.shape[-1])
    mf.mo_coeff, mf.mo_occ = np.asarray(mf.mo_coeff)[..., order], mf.mo_occ[..., order]
    found = audit(mf, surrogate=False)
    assert (list(found.external), found.stationary, found.aufbau) == (names, True, True)
    assert found.energy == pytest.approx(mf.e_tot, abs=1e-10)
    # The energy of HSE06 has small jumps, which a longer step may span.
    assert_directions(mf, found, step=3e-4 if xc == "hse06" else 3e-3)


def test_pyscf_finds_a_spin_flip_instability_that_the_kohn_sham_energy_lacks():
    mf = trust_region(mean_field("UKS", "lda", **STRETCHED)).run(conv_tol=1e-11).undo_trust_region()
    found = audit(mf, surrogate=False)
    assert lowest(*stability._gen_hop_uhf_external(mf)[2:]) < -0.1
    assert found.external["generalized"].stable
    assert_directions(mf, found)


def test_fitted_integrals_of_ones_own_get_no_surrogate(offer):
    offer("tensor")
    mf = mean_field("RKS", "pbe0", **STRETCHED).density_fit().run()
    assert audit(mf, external=False).internal.hessian == "surrogate"
    mf.with_df._cderi = 0.3 * mf.with_df._cderi
    found = audit(mf.run(), external=False)
    assert not found.internal.stable
    assert_directions(mf, found)


@pytest.mark.parametrize("method", ["RHF", "UHF"])
def test_complex_orbitals_are_checked_too(method):
    mf = mean_field(method, **SINGLET_OXYGEN)
    mf = trust_region(mf).run(mf.get_init_guess() + 0j, conv_tol=1e-12).undo_trust_region()
    found = audit(mf)
    assert list(found.external) == ["unrestricted" if method == "RHF" else "generalized"]
    assert_directions(mf, found)


@pytest.mark.parametrize(
    "method", some_slow(["RHF", "ROHF", "UHF", "GHF", "UKS"], "ROHF", "UHF", "GHF")
)
def test_the_surrogate_gives_the_exact_verdicts(offer, method):
    offer("tensor")
    mf = trust_region(
        mean_field(
            method,
            "pbe0",
            basis="6-31g" if "KS" in method else "6-31++g*",
            atom=WATER if "KS" in method else METHANOL,
        )
    ).run()
    cheap, exact = audit(mf), audit(mf, surrogate=False)
    # Turning all spins out of their plane is a zero mode of GHF, which needs exact products.
    assert cheap.external["complex"].hessian == ("exact" if method == "GHF" else "surrogate")
    for name, verdict in exact.external.items():
        assert cheap.external[name].stable == verdict.stable
        assert cheap.external[name].lowest_eigenvalue == pytest.approx(
            verdict.lowest_eigenvalue, abs=2e-3
        )


def test_an_open_shell_is_not_stationary_among_unrestricted_orbitals():
    verdict = audit(mean_field("ROHF").run()).external["unrestricted"]
    assert (verdict.stable, verdict.lowest_eigenvalue > 0) == (False, True)
    assert audit(mean_field("ROHF", atom="H; H 1 2", spin=2).run()).external["unrestricted"].stable


@pytest.mark.parametrize("method", ["RHF", "ROHF", "UHF"])
@pytest.mark.parametrize("surrogate", [False, True], ids=["pyscf", "own products"])
def test_the_solvent_responds(method, surrogate):
    mf = mean_field(method).PCM()
    mf.with_solvent.lebedev_order = 11
    found = audit(mf.run(conv_tol=1e-11), surrogate=surrogate, surrogate_margin=1e3)
    expected = curvature_by_differences(mf, "internal", found.internal.direction)
    assert found.internal.lowest_eigenvalue == pytest.approx(expected, abs=1e-4)
    mf.with_solvent.frozen = True
    assert abs(audit(mf).internal.lowest_eigenvalue - expected) > 1e-3


def test_orbitals_that_are_not_stationary_are_never_stable():
    for mf in mean_field("RHF").run(max_cycle=2), mean_field("RHF").run(conv_tol=1e-1):
        found = audit(mf)
        gradient = np.linalg.norm(mf.get_grad(mf.mo_coeff, mf.mo_occ))
        assert (found.stationary, found.gradient_norm) == (False, pytest.approx(gradient))
        for verdict in (found.internal, *found.external.values()):
            assert (verdict.stable, verdict.lowest_eigenvalue > 0) == (False, True)
        assert trust_region(mf).stability(return_status=True)[2] is False


def test_nothing_is_changed():
    mf = qmmm.mm_charge(mean_field("RKS").density_fit(), [(3, 0, 0)], [0.5]).PCM()
    mf.with_solvent.lebedev_order = 11
    mf.run()
    before, summary = dict(vars(mf)), dict(mf.scf_summary)
    arrays = copy.deepcopy([mf.mo_coeff, mf.with_solvent.v, mf.with_solvent._intermediates["q"]])
    assert audit(mf).internal.stable
    assert vars(mf).keys() == before.keys()
    assert all(vars(mf)[name] is value for name, value in before.items())
    assert mf.scf_summary == summary
    after = [mf.mo_coeff, mf.with_solvent.v, mf.with_solvent._intermediates["q"]]
    assert all(map(np.array_equal, arrays, after))


def test_a_minimum_only_within_its_symmetry():
    mf = trust_region(mean_field("UHF", symmetry="D2h", **STRETCHED)).run()
    found = audit(mf)
    assert (found.internal.stable, found.point_group) == (True, "D2h")
    assert not found.external["symmetry"].stable
    assert "this is a minimum only within the symmetry D2h" in audit_lines(found)
    assert_directions(mf, found)
    water = audit(mean_field("RHF", symmetry=True).run())
    assert water.external["symmetry"].stable
    assert not any("only within" in line for line in audit_lines(water))


def test_an_excited_state_is_a_saddle_point():
    ground = mean_field("UHF", spin=0).run()
    occupations = ground.mo_occ.copy()
    occupations[0, [4, 5]] = 0, 1
    excited = scf.addons.mom_occ(mean_field("UHF", spin=0), ground.mo_coeff, occupations)
    found = audit(excited.run(ground.make_rdm1(mo_occ=occupations)), external=False)
    assert (found.stationary, found.internal.stable, found.external) == (True, False, {})


@pytest.mark.parametrize("filling", [{}, {"A1": (3, 3), "B1": (1, 1)}])
def test_a_minimum_that_is_not_aufbau_is_reported(filling):
    ion = mean_field("UKS", symmetry=True).set(irrep_nelec=filling)
    ours = trust_region(ion).run(verbose=3, stdout=io.StringIO())
    beta, filled = ours.mo_energy[1], ours.mo_occ[1] > 0
    assert ours.result.stable
    assert ours.result.aufbau == (beta[filled].max() < beta[~filled].min()) == (not filling)
    assert ("not aufbau" in ours.stdout.getvalue()) == bool(filling)
    assert audit(ours, external=False).aufbau == (not filling)


def test_a_model_hamiltonian():
    found = audit(hubbard_ring("RHF", sites=6).run())
    assert found.internal.stable
    assert not found.external["unrestricted"].stable


def test_what_cannot_be_audited_is_named():
    with pytest.raises(ValueError, match="has no orbitals"):
        audit(mean_field("RHF"))
    with pytest.raises(ValueError, match="fractional"):
        audit(scf.addons.frac_occ(mean_field("RHF", **SINGLET_OXYGEN)).run())
    with pytest.raises(TypeError, match="unknown option"):
        audit(mean_field("RHF").run(), extrenal=False)
    hubbard_u = dft.rkspu.RKSpU(mean_field("RHF").mol, "lda", U_idx=["O 2p"], U_val=[3.0])
    hubbard_u.grids.atom_grid = (20, 50)
    with pytest.raises(NotImplementedError, match="overridden get_veff"):
        audit(hubbard_u.run())
    assert audit(hubbard_u, external=False).internal.stable

    class Logged(scf.hf.RHF):
        def get_jk(self, *args, **kwargs):
            return super().get_jk(*args, **kwargs)

    with pytest.raises(NotImplementedError, match="overridden get_jk"):
        audit(Logged(mean_field("RHF", **STRETCHED).mol).run())


@pytest.mark.parametrize(
    ("method", "molecule"),
    [("RHF", {}), ("RHF", STRETCHED), ("UHF", {}), ("UHF", TRIANGLE), ("RHF", {"symmetry": True})],
)
def test_stability_returns_what_pyscf_does(method, molecule):
    ours = trust_region(mean_field(method, **molecule)).run(conv_tol=1e-11)
    theirs = ours.undo_trust_region().stability(external=True, return_status=True)
    mine = ours.stability(external=True, return_status=True)
    assert mine[2:] == theirs[2:]
    assert mine[0] is ours.mo_coeff
    assert np.shape(mine[1]) == np.shape(theirs[1])
    assert ours.stability() == (ours.mo_coeff, None)
    assert ours.stability(internal=False, return_status=True, nroots=1, tol=1e-4) == (None,) * 4
    relaxed = ours.to_uhf() if method == "RHF" else ours.to_ghf()
    occupations = relaxed.mo_occ if method == "RHF" else np.sort(relaxed.mo_occ)[::-1]
    energy = relaxed.undo_trust_region().kernel(relaxed.make_rdm1(mine[1], occupations))
    assert (energy < ours.e_tot - 1e-5) == (not mine[3])


def test_stability_leads_off_a_saddle_point_and_suits_ghf():
    saddle = trust_region(mean_field("RHF", **STRETCHED).run().to_uhf())
    orbitals, _, stable, _ = saddle.stability(return_status=True)
    assert not stable
    assert saddle.energy_tot(saddle.make_rdm1(orbitals, saddle.mo_occ)) < saddle.e_tot - 0.01
    generalized = trust_region(mean_field("GHF")).run()
    assert generalized.stability() is generalized.mo_coeff
    assert generalized.stability(return_status=True)[1] is True

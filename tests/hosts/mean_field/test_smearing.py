"""Smearing, against PySCF's own loop."""

import pickle

import numpy as np
import pytest
from pyscf import scf

from otr_gpu import Status, audit, trust_region
from tests.molecules import FORMS, mean_field, some_slow

TIGHT = {"conv_tol": 1e-13, "conv_tol_grad": 1e-8}
CARBON = {"atom": "C 0 0 0; C 0 0 1.25", "basis": "sto-3g", "spin": 0}


def assert_same(ours, theirs):
    assert ours.converged
    assert ours.result.stable
    assert ours.e_free == pytest.approx(theirs.e_free, abs=2e-7)
    for name in ("e_tot", "e_zero", "entropy", "mo_energy", "mo_occ"):
        np.testing.assert_allclose(getattr(ours, name), getattr(theirs, name), atol=2e-6)
    np.testing.assert_allclose(ours.make_rdm1(), theirs.make_rdm1(), atol=2e-6)


@pytest.mark.parametrize(("method", "sigma"), [("fermi", 0.1), ("gaussian", 0.3)])
@pytest.mark.parametrize(
    ("reference", "settings"),
    [
        ("RHF", {}),
        ("RHF", {"mu0": -0.1}),
        ("UHF", {}),
        ("UHF", {"fix_spin": True}),
        ("UHF", {"fix_spin": True, "mu0": (-0.3, -0.6)}),
        ("ROHF", {}),  # which PySCF turns into RHF with an odd electron
    ],
)
def test_the_values_are_pyscfs(reference, settings, method, sigma):
    mf = mean_field(reference, basis="sto-3g").smearing(sigma, method, **settings)
    ours = trust_region(mf).run(**TIGHT)
    assert ours.entropy > 1e-3
    # With a free spin or charge, PySCF's guess leads it to another solution.
    is_free = "mu0" in settings or (reference == "UHF" and not settings)
    assert_same(ours, mf.run(ours.make_rdm1() if is_free else None, **TIGHT))


@pytest.mark.parametrize("form", some_slow(FORMS, "hypercontracted"))
def test_on_two_levels(form, offer):
    offer(form)
    mf = mean_field("RKS", **CARBON).smearing(0.01)
    ours = trust_region(mf).run(**TIGHT)
    assert ours.result.surrogate.products > ours.result.exact.points + ours.result.exact.products
    assert_same(ours, mf.run(**TIGHT))
    assert trust_region(mean_field("RKS", **CARBON).smearing(0.01)).run().result.exact.points <= 3


@pytest.mark.parametrize("reference", ["RHF", "ROHF"])
def test_either_order_of_wrapping(reference):
    after = scf.addons.smearing_(trust_region(mean_field(reference)), sigma=0.1).run(**TIGHT)
    assert_same(after, mean_field(reference).smearing(0.1).run(**TIGHT))
    assert not hasattr(after.undo_trust_region(), "result")
    assert pickle.loads(pickle.dumps(after)).result.point.value == after.result.point.value


def test_the_result_is_a_fixed_point_of_pyscfs_loop():
    ours = trust_region(mean_field("UHF", basis="cc-pvdz").smearing(0.05)).run()
    assert np.linalg.norm(ours.get_grad(ours.mo_coeff, ours.mo_occ)) < ours.conv_tol**0.5
    assert ours.energy_tot() == pytest.approx(ours.e_tot, abs=1e-9)
    theirs = ours.undo_trust_region().run(ours.make_rdm1())
    assert theirs.cycles == 1
    assert theirs.e_free == pytest.approx(ours.e_free, abs=1e-9)
    assert ours.run().cycles == 0


def test_a_small_width_is_a_fixed_point_at_a_tight_tolerance():
    mf = mean_field("UKS", "lda", "He 0 0 0; Ne 0 0 5").smearing(1e-4)
    ours = trust_region(mf).run(conv_tol_grad=1e-9)
    assert ((ours.mo_occ > 0.1) & (ours.mo_occ < 0.9)).sum() == 4
    refilled = mf.get_occ(*mf.eig(mf.get_fock(dm=ours.make_rdm1()), mf.get_ovlp()))
    np.testing.assert_allclose(np.sort(refilled), np.sort(ours.mo_occ), atol=1e-5)


@pytest.mark.parametrize("method", ["fermi", "gaussian"])
@pytest.mark.parametrize("sigma", [1e-3, 1e-7, 0])
def test_a_small_width_gives_the_ground_state(method, sigma):
    ours = trust_region(mean_field("UHF").smearing(sigma, method)).run()
    assert ours.result.stable
    assert ours.e_tot == pytest.approx(mean_field("UHF").run().e_tot, abs=1e-8)
    assert set(ours.mo_occ.ravel()) == {0, 1}


@pytest.mark.slow
def test_a_small_width_keeps_fractions_at_the_chemical_potential():
    cation = {"atom": "He 0 0 0; He 0 0 8", "charge": 1, "spin": 1}
    ours = trust_region(mean_field("UKS", "lda,vwn", **cation).smearing(1e-5, fix_spin=True)).run()
    assert ours.result.stable
    np.testing.assert_allclose(ours.mulliken_pop(verbose=0)[1], 0.5, atol=1e-4)


def test_the_verdict_includes_the_occupations():
    """In a minimal basis no rotation lowers this saddle point: only the occupations do."""
    mf = scf.uhf.UHF(mean_field("UHF", atom="H 0 0 0", basis="sto-3g", spin=1).mol).smearing(0.01)
    half = np.full((2, 1, 1), 0.5)
    saddle = mf.copy().run(half)
    assert saddle.converged
    assert trust_region(mf, stability=False).run(half).e_free == pytest.approx(saddle.e_free)
    ours = trust_region(mf).run(half)
    assert ours.result.stable
    assert ours.e_free < saddle.e_free - 0.1


def test_an_empty_orbital_below_the_chemical_potential_is_filled():
    """No gradient leads away from this start, in which both electrons are antibonding."""
    mf = mean_field("RHF", atom="H 0 0 0; H 0 0 0.74", basis="sto-3g").smearing(1e-3)
    ground = mf.copy().run()
    ours = trust_region(mf).run(ground.mo_coeff, np.array([0.0, 2.0]))
    assert ours.e_free == pytest.approx(ground.e_free, abs=1e-8)


def test_the_lowest_eigenvalue_is_the_dense_hessians():
    result = trust_region(mean_field("UHF").smearing(0.05)).run().result
    point = result.point
    values = np.linalg.eigvalsh(point.hessian_product(np.eye(len(point.gradient))))
    assert abs(values[0]) < 1e-10  # the step that would change the number of electrons
    assert result.lowest_eigenvalue == pytest.approx(values[1], rel=0.05)


def test_electrons_move_between_irreps():
    ours = trust_region(mean_field("RHF", symmetry=True).smearing(0.1)).run(**TIGHT)
    assert_same(ours, mean_field("RHF", symmetry=True).smearing(0.1).run(**TIGHT))


def test_no_beta_electrons():
    mf = mean_field("UHF", atom="H 0 0 0; H 0 0 1", spin=2).smearing(0.1, fix_spin=True)
    assert_same(trust_region(mf).run(**TIGHT), mf.run(**TIGHT))


@pytest.mark.parametrize("form", ["none", "tensor"])
def test_the_nuclear_gradient_is_the_free_energys(form, offer):
    offer(form)
    mf = trust_region(mean_field("UHF", atom="Li 0 0 0; H 0 0 1.8", basis="sto-3g", spin=0))
    scanner, step = mf.smearing(0.05).set(**TIGHT).nuc_grad_method().as_scanner(), 1e-3
    slope = scanner(mf.mol)[1][1, 2]
    values = []
    for sign in (1, -1):
        moved = mf.mol.atom_coords() + np.array([[0, 0, 0], [0, 0, sign * step]])
        scanner(mf.mol.set_geom_(moved, unit="bohr", inplace=False))
        assert scanner.base.result.stable
        values.append(scanner.base.e_free)
    assert slope == pytest.approx((values[0] - values[1]) / (2 * step), abs=1e-6)


def test_a_checkpoint_continues_the_ensemble(tmp_path):
    mf = mean_field("UHF").smearing(0.05).set(chkfile=str(tmp_path / "run.chk"))
    first = trust_region(mf).run()
    assert scf.chkfile.load(mf.chkfile, "scf/e_tot") == first.e_tot
    again = trust_region(mf).run(init_guess="chkfile")
    assert again.cycles == 0
    assert again.e_free == pytest.approx(first.e_free, abs=1e-9)


def test_an_overridden_potential():
    def shifted():
        mf = mean_field("RHF", basis="sto-3g")
        stock = mf.get_veff
        mf.get_veff = lambda mol, dm, *last: np.asarray(stock(mol, dm)) + 0.03 * dm
        return mf.smearing(0.1)

    assert_same(trust_region(shifted()).run(**TIGHT), shifted().run(**TIGHT))


def test_without_cycles():
    ours = trust_region(mean_field("RHF").smearing(0.1)).run(max_cycle=0)
    assert ours.result.status is Status.MAX_ITERATIONS
    assert ours.mo_occ.sum() == pytest.approx(10)


@pytest.mark.parametrize(
    ("reference", "settings", "error", "message"),
    [
        ("GHF", {}, NotImplementedError, "no free energy to minimize with GHF"),
        ("RHF", {"sigma": -0.1}, ValueError, "sigma must be a positive"),
        ("RHF", {"smearing_method": "mp"}, ValueError, "'fermi' or 'gaussian', not 'mp'"),
        ("UHF", {"mu0": (0, 0)}, ValueError, "mu0 must be"),
        ("RHF", {"mu0": np.nan}, ValueError, "mu0 must be"),
        ("RHF", {"irrep_nelec": {"A1": 6}}, NotImplementedError, "ignores irrep_nelec"),
    ],
)
def test_a_smearing_without_a_meaning_is_named(reference, settings, error, message):
    with pytest.raises(error, match=message):
        trust_region(mean_field(reference, symmetry=True).smearing(0.1).set(**settings))


@pytest.mark.parametrize("form", FORMS)
def test_complex_orbitals_come_back_to_the_real_minimum(form, offer):
    offer(form)
    plain = mean_field("UKS", "pbe0").smearing(0.1).run(**TIGHT)
    noise = 0.01j * np.random.default_rng(0).standard_normal(plain.mo_coeff.shape)
    mf = trust_region(plain).run(plain.mo_coeff + noise, plain.mo_occ)
    assert "complex" in mf.result.scope
    assert mf.result.stable
    assert mf.e_free == pytest.approx(plain.e_free, abs=2e-7)


def test_what_needs_a_determinant_is_refused():
    mf = mean_field("RHF", basis="sto-3g").smearing(0.1).run()
    for options in ({"starts": 2}, {"follow_external": True}):
        with pytest.raises(NotImplementedError, match="not supported with smearing"):
            trust_region(mf, **options).run()
    with pytest.raises(NotImplementedError, match="its result has the verdict"):
        audit(mf)
    with pytest.raises(ValueError, match="hold the system's electrons"):
        trust_region(mf).run(mf.mo_coeff, 0.9 * mf.mo_occ)

"""A wrapped cell against PySCF's own solver, and what users do with it afterwards."""

import copy
import io
import pickle

import numpy as np
import pytest
from pyscf.pbc import cc, dft, mp, scf
from scipy.linalg import expm

from otr_gpu import audit, trust_region
from otr_gpu.hosts import report
from otr_gpu.surrogate.periodic import choice
from tests.cells import PAIR, SMOOTH, WITH_P, cell_of, chain, mean_field

DEPENDENT = [*SMOOTH, [0, [0.1, 1.0]], [0, [0.06, 1.0]]]
CUBIC = {"a": 2.4 * np.eye(3), "basis": WITH_P, "space_group_symmetry": True}


def assert_solved(mf, diis):
    assert mf.converged
    assert mf.result.stable
    assert mf.e_tot == pytest.approx(diis.e_tot, abs=3e-6)
    assert diis.energy_tot(mf.make_rdm1()) == pytest.approx(mf.e_tot, abs=1e-9)
    assert np.linalg.norm(diis.get_grad(mf.mo_coeff, mf.mo_occ)) < mf.conv_tol**0.5
    for name in ("mo_coeff", "mo_occ", "mo_energy"):
        assert np.shape(getattr(mf, name)) == np.shape(getattr(diis, name))
    assert np.asarray(mf.mo_energy) == pytest.approx(np.asarray(diis.mo_energy), abs=3e-3)


def log_of(mf):
    mf.stdout, mf.verbose = io.StringIO(), 4
    return mf.run().stdout.getvalue()


@pytest.mark.parametrize(
    ("method", "xc", "spin"),
    [
        ("RHF", None, 0),
        ("UHF", None, 2),
        ("RKS", "pbe0", 0),
        ("UKS", "pbe", 0),
        ("KRHF", None, 0),
        ("KUHF", None, 6),
        ("KRKS", "pbe", 0),
        ("KUKS", "pbe0", 0),
    ],
)
def test_the_minimum_is_that_of_diis(method, xc, spin):
    plain = mean_field(method, xc, cell_of(spin=spin))
    mf = trust_region(plain).run()
    assert_solved(mf, plain.run())
    assert "not of a supercell" in report.verdict_line(mf.result)
    assert mf.result.breaks_time_reversal is (False if method[0] == "K" else None)
    assert mf.result.spin_unstable is None


@pytest.mark.extended
@pytest.mark.parametrize(
    ("settings", "kmesh", "reason"),
    [
        ({"pseudo": None, "basis": "sto-3g", "atom": "He 0 0 0"}, (2, 1, 1), "cost"),
        ({"dimension": 2, "a": np.diag([2.6, 2.5, 8])}, (2, 2, 1), "cost"),
        (
            {"dimension": 1, "low_dim_ft_type": "inf_vacuum", "a": np.diag([2.6, 8, 8])},
            (3, 1, 1),
            "vacuum",
        ),
        ({}, (1, 1, 1), "cost"),
    ],
)
def test_fitted_cells_of_any_kind(settings, kmesh, reason):
    plain = mean_field("KRHF", None, cell_of(mesh=None, **settings), kmesh).density_fit().run()
    mf = trust_region(plain).set(mo_coeff=None)
    (line,) = (line for line in log_of(mf).splitlines() if line.startswith("surrogate:"))
    assert reason in line
    assert_solved(mf, plain)


def test_k_points_may_keep_different_numbers_of_orbitals():
    plain = mean_field("KRKS", "lda", cell_of(basis=DEPENDENT, precision=1e-9), (2, 1, 1))
    mf = trust_region(plain).run()
    dropped = (mf.mo_energy > 1e20).sum(axis=1)
    assert dropped[0] != dropped[1]
    assert not mf.mo_coeff.transpose(0, 2, 1)[mf.mo_energy > 1e20].any()
    assert mf.e_tot == pytest.approx(plain.run().e_tot, abs=1e-6)
    assert audit(plain).internal.stable


def test_a_saddle_point_is_found_and_left():
    plain = mean_field("KUKS", "pbe", chain()).set(init_guess_breaksym=0).run()
    found = audit(plain)
    assert (found.stationary, found.internal.stable, found.external) == (True, False, {})
    assert found.energy == pytest.approx(plain.e_tot, abs=1e-7)
    assert "3 k-points" in found.scope
    # The eigenvalue is that of the sum over the three k-points.
    moved = plain.mo_coeff @ expm(0.02 * found.internal.direction)
    change = plain.energy_tot(plain.make_rdm1(moved, plain.mo_occ)) - plain.e_tot
    assert 3 * change == pytest.approx(found.internal.lowest_eigenvalue * 0.02**2 / 2, rel=0.03)

    mf = trust_region(plain)
    orbitals, _, is_stable, _ = mf.stability(return_status=True)
    assert not is_stable
    assert np.shape(orbitals) == np.shape(plain.mo_coeff)
    assert mf.run().result.stable
    assert mf.e_tot < plain.e_tot - 1e-3


def test_moments_choose_the_sublattices():
    for sign in (1, -1):
        mf = trust_region(mean_field("KUHF", None, chain()), moments=[sign, -sign]).run()
        assert mf.result.moments_kept
        assert sign * mf.result.moments[0] > 0.7
        alpha, beta = mf.make_rdm1()
        shares = np.einsum("kij,kji->i", alpha - beta, mf.get_ovlp()).real / 3
        assert shares[:2].sum() == pytest.approx(mf.result.moments[0], abs=0.05)
    with pytest.raises(ValueError, match="their sum times the 3 k-points"):
        trust_region(mean_field("KUHF", None, chain()), moments=[1, 1]).run()


@pytest.mark.parametrize(("method", "surrogate"), [("UKS", False), ("KUKS", True)])
def test_a_point_of_the_mesh_midway_between_opposite_moments(monkeypatch, method, surrogate):
    """The gradients of the two spins cancel there. The shifted cell has no such point."""
    monkeypatch.setattr(choice, "exact_build", lambda job: 1e16)
    energies = []
    for shift in (0, 1e-3):
        cell = chain(2.2)
        cell.set_geom_(cell.atom_coords() + shift, unit="Bohr")
        plain = mean_field(method, "pbe", cell, (2, 1, 1))
        mf = trust_region(plain, moments=[1, -1], surrogate=surrogate).run()
        assert (mf.result.stable, mf.result.moments_kept) == (True, True)
        assert vars(mf._numint).keys() == vars(plain._numint).keys()
        energies.append(mf.e_tot)
    assert energies[0] == pytest.approx(energies[1], abs=1e-6)


def test_starts_list_the_energies_of_one_cell():
    mf = trust_region(mean_field("KUKS", "lda", chain(), (2, 1, 1)), starts=5).run()
    assert sum(minimum.count for minimum in mf.result.minima) == 5
    assert mf.result.minima[0].energy == pytest.approx(mf.e_tot, abs=1e-9)
    assert mf.result.minima[0].spin_square == pytest.approx(mf.spin_square()[0], abs=1e-8)


def metal(method, kmesh=(4, 1, 1), **symmetry):
    cell = cell_of(
        "H 0.1 0.1 0.1",
        np.diag([1.1, 2.6, 2.7]),
        mesh=[7, 11, 11],
        space_group_symmetry=bool(symmetry),
    )
    return mean_field(method, "lda", cell, kmesh, **symmetry)


def test_without_smearing_the_k_points_of_a_metal_are_filled_from_the_bottom():
    plain = metal("KRKS", with_gamma_point=False)
    mf = trust_region(plain).run()
    assert sorted(mf.mo_occ.sum(axis=1)) == [0, 0, 2, 2]
    assert mf.result.aufbau
    assert_solved(mf, plain.run())
    # A density may be refilled, as by DIIS; here every electron is at the wrong k-point.
    wrong = plain.make_rdm1(plain.mo_coeff, plain.mo_occ[[1, 0, 3, 2]])
    assert trust_region(plain).kernel(wrong) == pytest.approx(plain.e_tot, abs=1e-6)


def test_half_of_a_degenerate_pair_breaks_time_reversal():
    mf = trust_region(metal("KRKS")).run()
    assert mf.mo_occ.sum() == 4
    assert mf.result.breaks_time_reversal
    assert "break time reversal" in report.verdict_line(mf.result)


@pytest.mark.parametrize(
    ("method", "kmesh", "settings", "symmetry"),
    [
        ("KRKS", (4, 1, 1), {}, {}),
        ("KRKS", (5, 1, 1), {"method": "gaussian"}, {}),
        ("KUKS", (3, 1, 1), {}, {}),
        ("KUKS", (4, 1, 1), {"fix_spin": True}, {}),
        ("KRKS", (6, 1, 1), {"mu0": -0.1}, {"time_reversal_symmetry": True}),
        ("KRKS", (4, 2, 1), {}, {"space_group_symmetry": True, "time_reversal_symmetry": True}),
        ("RKS", None, {}, {}),
    ],
)
def test_smearing_has_one_chemical_potential(method, kmesh, settings, symmetry):
    plain = metal(method, kmesh, **symmetry)
    plain.cell.spin = int(kmesh in ((3, 1, 1), None))
    plain = plain.smearing(0.05, **settings).set(conv_tol=1e-9)
    mf = trust_region(plain)
    assert ("rounds the 5 electrons" in log_of(mf)) == (kmesh == (5, 1, 1))
    plain.run()
    assert mf.result.stable
    assert (mf.e_free, mf.e_tot) == pytest.approx((plain.e_free, plain.e_tot), abs=3e-5)
    assert mf.mo_occ == pytest.approx(np.array(plain.mo_occ), abs=1e-3)


@pytest.mark.parametrize(
    ("method", "xc", "symmetry", "scope"),
    [
        ("KRKS", "pbe", {"space_group_symmetry": True}, "within the space group,"),
        ("KRHF", None, {"time_reversal_symmetry": True}, "within time reversal,"),
        (
            "KUKS",
            "lda",
            {"space_group_symmetry": True, "time_reversal_symmetry": True},
            "group and time",
        ),
    ],
)
def test_the_symmetry_of_the_k_points_is_kept_and_named(method, xc, symmetry, scope):
    # PySCF has no use for time reversal beside a centre of inversion.
    atoms = "He 0 0 0" if len(symmetry) == 1 else "H 0 0 0; H1 0 0 0.8"
    plain = mean_field(method, xc, cell_of(atoms, **CUBIC), (3, 1, 1), **symmetry)
    mf = trust_region(plain).run()
    assert_solved(mf, plain.run())
    assert scope in mf.result.scope
    assert audit(plain).internal.lowest_eigenvalue == pytest.approx(
        mf.result.lowest_eigenvalue, rel=0.1
    )


def test_symmetry_hides_the_instability_that_breaks_it():
    cell = chain(space_group_symmetry=True)
    plain = mean_field(
        "KUKS", "lda", chain(2.4, space_group_symmetry=True), space_group_symmetry=True
    )
    mf = trust_region(plain).run()
    assert mf.result.stable
    assert not audit(mf.undo_trust_region().to_khf()).internal.stable
    with pytest.raises(ValueError, match="space group makes equivalent"):
        trust_region(
            mean_field("KUHF", None, cell, space_group_symmetry=True), moments=[1, -1]
        ).run()


def test_a_degenerate_level_that_symmetry_cannot_fill_is_refused():
    cell = cell_of(
        "H 0 0 0", np.diag([1.1, 2.6, 2.7]), [[0, [0.6, 1.0]]], mesh=[7, 11, 11], charge=0
    )
    mf = mean_field(
        "KUHF", None, cell, (2, 1, 1), with_gamma_point=False, time_reversal_symmetry=True
    )
    with pytest.raises(ValueError, match="use smearing, or k-points without symmetry"):
        trust_region(mf).run()


def test_a_filling_that_symmetry_forces_gets_a_warning():
    mf = trust_region(metal("KRKS", time_reversal_symmetry=True))
    assert "may lie far above the lowest; use smearing, or k-points" in log_of(mf)
    free = trust_region(metal("KRKS"))
    assert "far above" not in log_of(free)
    assert (mf.result.aufbau, free.e_tot < mf.e_tot - 0.1) == (False, True)


@pytest.mark.parametrize(("xc", "kmesh"), [("lda", (1, 1, 1)), ("hf", (2, 2, 1))])
def test_rotations_that_symmetry_forbids_are_no_zero_modes(xc, kmesh):
    """At these k-points, the s and p functions of the atom never mix."""
    cell = cell_of("He 0 0 0", **CUBIC | {"basis": [[0, [0.9, 1.0]], [1, [0.9, 1.0]]]})
    mf = trust_region(mean_field("KRKS", xc, cell, kmesh, space_group_symmetry=True)).run()
    assert (mf.result.stable, mf.result.lowest_eigenvalue) == (True, np.inf)


def test_multigrid_at_one_k_point():
    cell = cell_of()
    plain = dft.RKS(cell, cell.get_abs_kpts([0.2, 0.1, 0]), xc="pbe").multigrid_numint()
    assert_solved(trust_region(plain, surrogate=False).run(), plain.run())


@pytest.mark.parametrize(("method", "xc"), [("KRHF", None), ("UKS", "lda")])
def test_excitations_follow(method, xc):
    plain = mean_field(method, xc, kmesh=(2, 1, 1)).set(conv_tol=1e-10)
    ours, theirs = (mf.run().TDA().run(nstates=1).e for mf in (trust_region(plain), plain))
    assert np.ravel(ours) == pytest.approx(np.ravel(theirs), abs=1e-4)


def test_it_is_still_that_mean_field(tmp_path):
    plain = mean_field("KRHF", kmesh=(2, 1, 1)).set(conv_tol=1e-10)
    mf = trust_region(plain).set(chkfile=str(tmp_path / "cell.chk")).run()
    plain.run()
    band = plain.cell.get_abs_kpts([[0.2, 0.1, 0]])
    assert mf.get_bands(band)[0][0] == pytest.approx(plain.get_bands(band)[0][0], abs=1e-4)
    assert mf.Gradients().kernel() == pytest.approx(plain.Gradients().kernel(), abs=1e-5)
    assert mp.KMP2(mf).run().e_corr == pytest.approx(mp.KMP2(plain).run().e_corr, abs=1e-6)
    assert scf.chkfile.load_scf(mf.chkfile)[1]["e_tot"] == mf.e_tot

    again = trust_region(mean_field("KRHF", kmesh=(2, 1, 1))).set(
        chkfile=mf.chkfile, init_guess="chk"
    )
    assert again.run().result.exact.points == 1
    for other in (pickle.loads(pickle.dumps(mf)), copy.deepcopy(mf)):
        assert other.result.stable
        assert other.kernel() == pytest.approx(mf.e_tot, abs=1e-9)


@pytest.mark.extended
@pytest.mark.parametrize("method", ["RHF", "KRHF"])
def test_coupled_cluster_at_gamma(method):
    plain = mean_field(method, kmesh=(1, 1, 1)).set(conv_tol=1e-10)
    solver = cc.KRCCSD if method == "KRHF" else cc.RCCSD
    ours = solver(trust_region(plain).run()).run().e_corr
    assert ours == pytest.approx(solver(plain.run()).run().e_corr, abs=1e-6)


def test_a_scanner_follows_the_geometry():
    scanner, moved = trust_region(mean_field("KRKS", "lda")).as_scanner(), cell_of(PAIR[:-1] + "4")
    scanner(cell_of())
    assert scanner(moved) == pytest.approx(mean_field("KRKS", "lda", moved).kernel(), abs=1e-6)


def test_a_callback_sees_pyscf_s_own_arrays():
    seen, mf = [], trust_region(mean_field("KUHF"), surrogate=False)
    mf.callback = seen.append
    mf.run()
    assert seen[-1]["e_tot"] == pytest.approx(mf.e_tot, abs=1e-12)
    assert seen[-1]["fock"] == pytest.approx(mf.get_fock(), abs=1e-8)
    assert seen[-1]["mo_coeff"].shape == mf.mo_coeff.shape


@pytest.mark.extended
def test_an_override_gets_its_own_products():
    cell = cell_of()
    plain = dft.KRKSpU(cell, cell.make_kpts((2, 1, 1)), xc="lda", U_idx=["H 1s"], U_val=[3.0])
    mf = trust_region(plain.set(chkfile=None)).run()
    assert mf.result.verdict.hessian == "exact"
    assert_solved(mf, plain.run())


@pytest.mark.extended
def test_a_copy_leaves_the_fitted_integrals_of_the_original_alone():
    plain = mean_field("KRHF", kmesh=(2, 1, 1)).density_fit().run()
    trust_region(plain).reset(cell_of(PAIR[:-1] + "9")).run()
    assert plain.energy_tot() == pytest.approx(plain.e_tot, abs=1e-7)


@pytest.mark.parametrize("method", ["ROHF", "KROHF", "GHF", "KGHF", "KROKS", "KGKS"])
def test_other_references_are_refused(method):
    with pytest.raises(NotImplementedError, match=r"periodic (ROHF and ROKS|GHF and GKS)"):
        trust_region(mean_field(method, "lda" if method.endswith("KS") else None))


@pytest.mark.parametrize("option", ["follow_external", "check_external", "check_spin", "excited"])
def test_other_options_are_refused(option):
    with pytest.raises(NotImplementedError, match=f"{option} is not supported for periodic"):
        trust_region(mean_field("KRHF"), **{option: True})


def test_bad_input_is_named():
    mf = trust_region(mean_field("KRHF")).run()
    for check in (lambda: audit(mf, external=True), lambda: mf.stability(external=True)):
        with pytest.raises(NotImplementedError, match="external stability"):
            check()
    with pytest.raises(ValueError, match=r"this basis needs \(3, 4, 4\)"):
        mf.kernel(np.eye(4))
    with pytest.raises(ValueError, match="mo_occ holds"):
        mf.kernel(mf.mo_coeff, 0 * mf.mo_occ)
    with pytest.raises(ValueError, match="the k-points hold 3"):
        trust_region(metal("KRKS", (3, 1, 1))).run()
    with pytest.raises(NotImplementedError, match="at Gamma alone"):
        trust_region(mean_field("RKS", "lda")).kernel(1j * np.eye(4), [2, 0, 0, 0])

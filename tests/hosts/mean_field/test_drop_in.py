"""What people do with a PySCF mean field gives PySCF's answers on a wrapped one."""

import copy
import pickle

import numpy as np
import pytest
from pyscf import cc, dft, lib, mp, qmmm

from otr_gpu import Status, audit, check_stability, trust_region
from tests.molecules import GENERALIZED, REFERENCES, WATER, hubbard_ring, mean_field, some_slow

TIGHT = {"conv_tol": 1e-11}


def small(method, xc="pbe", **settings):
    return mean_field(method, xc, **{"basis": "sto-3g", **settings})


def solvated(name):
    def add(mf):
        mf = getattr(mf, name)()
        mf.with_solvent.lebedev_order = 7
        return mf

    return add


def in_a_field(mf):
    core = mf.get_hcore() + 0.03 * mf.mol.intor("int1e_r")[2]
    return mf.set(get_hcore=lambda *_: core)


ADDITIONS = {
    "pcm": solvated("PCM"),
    "smd": solvated("SMD"),
    "ddcosmo": solvated("ddCOSMO"),
    "qmmm": lambda mf: qmmm.mm_charge(mf, [(0, 0, 3), (2, 2, 0)], [0.5, -0.8]),
    "dispersion": lambda mf: mf.set(disp="d3bj"),
    "d4": lambda mf: mf.set(disp="d4"),
    "fitting": lambda mf: mf.density_fit(),
    "x2c": lambda mf: mf.x2c(),
    "get_hcore": in_a_field,
}


@pytest.mark.parametrize("method", ["RHF", "ROHF", "UHF"])
@pytest.mark.parametrize("addition", some_slow(ADDITIONS, "ddcosmo", "smd", "x2c"))
def test_either_order_of_wrapping(method, addition):
    add = ADDITIONS[addition]
    expected = add(small(method)).run(**TIGHT).e_tot
    assert abs(expected - small(method).kernel()) > 1e-6
    for ours in trust_region(add(small(method))), add(trust_region(small(method))):
        assert ours.kernel() == pytest.approx(expected, abs=1e-8)
        assert ours.result.stable


@pytest.mark.parametrize("method", some_slow(["RKS", "UKS"], "UKS"))
def test_vv10_in_either_order(method):
    mf = small(method, atom="Li; H 1 1.6")
    ours = trust_region(mf).run(nlc="vv10")
    assert ours.e_tot == pytest.approx(mf.run(nlc="vv10", **TIGHT).e_tot, abs=1e-8)
    plain = trust_region(mf, surrogate=False).run().result
    assert (ours.result.stable, plain.stable) == (True, True)
    assert ours.result.lowest_eigenvalue == pytest.approx(plain.lowest_eigenvalue, rel=0.02)
    assert trust_region(mf).kernel() == pytest.approx(mf.e_tot, abs=1e-8)


def test_irrep_nelec_set_after_wrapping():
    mf, excited = small("UHF", symmetry=True), {"A1": (3, 2)}
    ours = trust_region(mf).run(irrep_nelec=excited)
    assert ours.e_tot > mf.copy().kernel() + 0.01
    assert ours.e_tot == pytest.approx(mf.run(irrep_nelec=excited, **TIGHT).e_tot, abs=1e-8)


@pytest.mark.parametrize(
    ("method", "addition"),
    [("RHF", "pcm"), ("UHF", "qmmm"), ("ROHF", "dispersion"), ("RKS", "fitting")],
)
def test_nuclear_gradients(method, addition):
    mf = ADDITIONS[addition](small(method)).set(**TIGHT)
    ours = trust_region(mf).run().Gradients().kernel()
    np.testing.assert_allclose(ours, mf.run().Gradients().kernel(), atol=2e-6)


@pytest.mark.parametrize(
    ("method", "addition"), [("RHF", "fitting"), ("UHF", "d4"), ("RKS", "dispersion")]
)
def test_analytic_hessians(method, addition):
    mf = ADDITIONS[addition](small(method, atom="Li; H 1 1.6")).set(**TIGHT)
    ours = trust_region(mf).run().Hessian().kernel()
    np.testing.assert_allclose(ours, mf.run().Hessian().kernel(), atol=2e-6)


def test_a_composite_method_in_either_order():
    def hydrogen():
        return small("RKS", atom="H; H 1 0.74")

    expected = hydrogen().dft3c("r2scan-3c").run(**TIGHT).e_tot
    for ours in (
        trust_region(hydrogen().dft3c("r2scan-3c")),
        trust_region(hydrogen()).dft3c("r2scan-3c"),
    ):
        assert ours.kernel() == pytest.approx(expected, abs=1e-8)
        assert ours.result.stable


def test_correlation_and_excitations():
    theirs, ours = small("RHF").run(**TIGHT), trust_region(small("RHF")).run(**TIGHT)
    for method in (mp.MP2, cc.CCSD, lambda mf: mf.MP2()):
        assert method(ours).run().e_tot == pytest.approx(method(theirs).run().e_tot, abs=1e-7)
    theirs, ours = small("UHF").run(**TIGHT), trust_region(small("UHF")).run(**TIGHT)
    np.testing.assert_allclose(
        ours.TDA().run(nstates=2).e, theirs.TDA().run(nstates=2).e, atol=1e-5
    )
    theirs, ours = small("RKS").run(**TIGHT), trust_region(small("RKS")).run(**TIGHT)
    np.testing.assert_allclose(ours.TDDFT().run().e, theirs.TDDFT().run().e, atol=1e-5)


@pytest.mark.parametrize("order", ["wrapped first", "scanner first"])
@pytest.mark.parametrize("symmetry", [False, True])
def test_a_bond_scan_reuses_the_orbitals(order, symmetry):
    mf = mean_field("RHF", atom="F; H 1 0.9", symmetry=symmetry)
    ours = (
        trust_region(mf).as_scanner() if order == "wrapped first" else trust_region(mf.as_scanner())
    )
    heights = []
    for length in (0.9, 0.92, 0.94):
        fresh = mean_field("RHF", atom=f"F; H 1 {length}", symmetry=symmetry)
        assert ours(fresh.mol) == pytest.approx(fresh.kernel(), abs=1e-8)
        heights.append(ours.result.history[0].value - ours.e_tot)
    assert max(heights[1:]) < heights[0] / 20


def test_a_scan_stays_on_the_broken_symmetry_state_and_survives_another_molecule():
    scanner = trust_region(mean_field("UHF", atom="H; H 1 2.5", spin=0)).as_scanner()
    scanner(scanner.mol)
    scanner("H; H 1 2.6")
    assert scanner.spin_square()[0] > 0.9
    assert all(step.kind != "escape" for step in scanner.result.history)
    for other in mean_field("UHF", atom="He; H 1 1", spin=1), mean_field("UHF"):
        assert scanner(other.mol) == pytest.approx(other.kernel(), abs=1e-8)


def test_geometry_optimization(tmp_path, monkeypatch):
    solver = pytest.importorskip("pyscf.geomopt.geometric_solver")
    monkeypatch.chdir(tmp_path)
    mf = small("RHF", atom="Li 0 0 0; H 0 0 1.4")
    ours, theirs = (solver.optimize(each).atom_coords() for each in (trust_region(mf), mf))
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize("method", ["RHF", "ROHF", "UHF", "GHF"])
def test_the_checkpoint_follows_the_run_and_restarts_it(method, tmp_path):
    path, saved = str(tmp_path / "scf.chk"), []
    ours = trust_region(mean_field(method)).set(chkfile=path)
    ours.run(callback=lambda envs: saved.append((envs["e_tot"], lib.chkfile.load(path, "scf"))))
    for energy, state in saved[:2]:
        dm = ours.make_rdm1(state["mo_coeff"], state["mo_occ"])
        assert (state["e_tot"], ours.energy_tot(dm)) == pytest.approx((energy, energy), abs=1e-9)
    again = trust_region(mean_field(method)).run(chkfile=path, init_guess="chkfile")
    assert again.result.history[0].value == pytest.approx(ours.e_tot, abs=1e-8)


def test_the_objects_hooks_and_convergence_test():
    calls = []

    def loose(envs):
        calls.append(envs)
        return abs(envs["e_tot"] - envs["last_hf_e"]) < 1e-2 and envs["norm_ddm"] < 0.2

    hooks = {
        name: lambda _, name=name: calls.append(name) for name in ("pre_kernel", "post_kernel")
    }
    ours = trust_region(mean_field("RHF")).run(check_convergence=loose, **hooks)
    assert (calls[0], calls[-1], ours.converged) == ("pre_kernel", "post_kernel", True)
    assert len(calls) - 2 == ours.cycles < trust_region(mean_field("RHF")).run().cycles
    np.testing.assert_allclose(calls[1]["fock"], ours.get_fock(dm=calls[1]["dm"]), atol=1e-10)
    assert not ours.run(check_convergence=lambda _: False).converged


@pytest.mark.parametrize("method", ["RHF", "ROHF", "UKS", "GHF"])
def test_no_cycles_evaluates_the_density(method):
    theirs, ours = small(method).set(max_cycle=0), trust_region(small(method)).set(max_cycle=0)
    assert ours.kernel() == pytest.approx(theirs.kernel(), abs=1e-9)
    assert not ours.converged
    if method != "ROHF":  # its orbital energies are a matter of convention
        np.testing.assert_allclose(ours.mo_energy, theirs.mo_energy, atol=1e-8)
    orbitals, dm = ours.mo_coeff, small(method).run().make_rdm1()
    for density in (dm, 0.9 * np.asarray(dm)):
        assert ours.kernel(density) == pytest.approx(theirs.kernel(density), abs=1e-7)
        assert ours.mo_coeff is orbitals


@pytest.mark.parametrize("addition", ["pcm", "qmmm", "dispersion", "fitting", "x2c"])
def test_a_second_run_and_a_reset(addition):
    add = ADDITIONS[addition]
    ours = trust_region(add(small("RHF"))).run()
    first = ours.e_tot
    assert ours.kernel() == pytest.approx(first, abs=1e-10)
    assert ours.cycles == 0
    other = add(small("RHF", atom=WATER.replace("0.587", "0.7")))
    assert ours.reset(other.mol).result is None
    assert ours.kernel() == pytest.approx(other.kernel(), abs=1e-8)


@pytest.mark.parametrize("addition", [None, "pcm", "fitting", "x2c"])
@pytest.mark.parametrize("method", some_slow(["ROHF", "RKS"], "RKS"))
def test_copies_and_pickles(method, addition):
    ours = trust_region(small(method), seed=7, callback=lambda *_: None)
    ours = (ADDITIONS[addition](ours) if addition else ours).run()
    for twin in ours.copy(), copy.copy(ours), copy.deepcopy(ours), pickle.loads(pickle.dumps(ours)):
        assert type(twin) is type(ours)
        assert (twin.result.stable, twin._trust_region_options["seed"]) == (True, 7)
        assert twin.kernel() == pytest.approx(ours.e_tot, abs=1e-9)
    assert check_stability(ours.result.point).stable
    result = pickle.loads(pickle.dumps(ours.result))
    step = 0.01 * result.verdict.direction
    assert result.point.move(step).value == pytest.approx(ours.result.point.move(step).value)


def test_unwrapping_and_converting():
    mf = small("RHF").density_fit()
    ours = trust_region(mf, stability=False).run()
    plain = ours.undo_trust_region()
    assert (type(plain), plain.e_tot) == (type(mf), ours.e_tot)
    assert not hasattr(plain, "result")
    assert type(trust_region(small("RHF")).density_fit().undo_trust_region()) is type(mf)
    kohn_sham = ours.to_ks("lda")
    kohn_sham.grids.atom_grid = (20, 50)
    assert kohn_sham.result is None
    assert kohn_sham.run().result.status is Status.STATIONARY
    assert kohn_sham.to_hf().run().result.status is Status.STATIONARY
    assert ours.to_ghf().run().e_tot == pytest.approx(ours.e_tot, abs=1e-8)


def test_the_hubbard_ring_breaks_spin_symmetry():
    ours = trust_region(hubbard_ring("UHF")).run()
    neel = np.stack([np.diag([1.0, 0] * 4), np.diag([0, 1.0] * 4)])
    assert ours.e_tot == pytest.approx(hubbard_ring("UHF").run(neel, **TIGHT).e_tot, abs=1e-8)
    alpha, beta = ours.make_rdm1()
    staggered = (alpha - beta).diagonal() * ([1, -1] * 4)
    assert abs(staggered.mean()) > 0.7
    assert ours.result.stable


EDGE_CASES = {
    "cartesian": {"atom": "Li; H 1 1.6", "basis": "6-31g*", "cart": True},
    "ghost": {"atom": "Li 0 0 0; H 0 0 1.6; ghost-O 0 2 0"},
    "no beta": {"atom": "H; H 1 1", "spin": 2},
    "no alpha": {"atom": "H; H 1 1", "spin": -2},
    "one electron": {"atom": "H", "spin": 1},
    "negative spin": {"atom": "Li", "spin": -1},
    "no virtuals": {"atom": "He", "basis": "sto-3g", "spin": 0},
    "no alpha virtuals": {"atom": "He; H 1 1", "basis": "sto-3g", "spin": 1},
    "dependent": {"atom": "H; H 1 0.7", "basis": ["6-31++g", "6-311++g", "3-21g"], "spin": 0},
}


@pytest.mark.parametrize("method", some_slow(REFERENCES + GENERALIZED, "RKS", "ROKS", "UKS", "GKS"))
@pytest.mark.parametrize("case", EDGE_CASES)
def test_edge_cases(method, case):
    molecule = {"spin": 0, **EDGE_CASES[case]}
    mf = mean_field(method, "lda,vwn", **molecule)
    if method.endswith("KS"):
        mf.grids.atom_grid = (20, 26)
    ours = trust_region(mf, follow_external=True, starts=1 + method.endswith("HF")).run()
    alone = trust_region(mf).run()
    assert ours.result.stable
    assert alone.result.stable
    assert isinstance(ours, dft.roks.ROKS) or ours.energy_tot() == pytest.approx(ours.e_tot)
    assert ours.e_tot < alone.e_tot + 1e-8
    if isinstance(mf, dft.roks.ROKS):  # PySCF's own fails for a negative spin
        mf.mol.spin = abs(mf.mol.spin)
    expected = mf.run(**TIGHT).e_tot
    if method in GENERALIZED:  # they may change the spin, which DIIS need not find
        assert alone.e_tot < expected + 1e-8
    else:
        assert alone.e_tot == pytest.approx(expected, abs=1e-8)
    if case == "dependent":
        assert np.shape(alone.mo_coeff)[-1] < len(mf.get_ovlp())


@pytest.mark.parametrize("method", ["RKS", "UKS"])
@pytest.mark.parametrize("kernel", ["missing", "wrong"])
def test_a_functional_of_ones_own_needs_no_second_derivatives(method, kernel):
    def slater(_, rho, spin=0, *, deriv=1, **options):
        energy, potential, second, _ = dft.libxc.eval_xc("lda,", rho, spin, deriv=deriv)
        return energy, potential, [3 * second[0]] if second and kernel == "wrong" else None, None

    mf = small(method, "lda,", atom="H; H 1 1", basis="6-31g", spin=0)
    ours, expected = trust_region(mf).define_xc_(slater, "LDA").run(), audit(mf.run(**TIGHT))
    assert (ours.result.stable, ours.e_tot) == (True, pytest.approx(mf.e_tot, abs=1e-8))
    found = audit(ours)
    for name, verdict in {"internal": found.internal, **found.external}.items():
        reference = expected.external.get(name, expected.internal)
        assert verdict.lowest_eigenvalue == pytest.approx(reference.lowest_eigenvalue, abs=5e-3)


def test_a_hubbard_correction_is_minimized():
    mf = dft.rkspu.RKSpU(small("RHF").mol, "lda", U_idx=["O 2p"], U_val=[3.0])
    mf.grids.atom_grid = (20, 50)
    assert trust_region(mf).kernel() == pytest.approx(mf.run(**TIGHT).e_tot, abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("length", [0.91, 1.09])
def test_the_jumps_of_hse06_are_not_taken_for_a_wrong_override(length):
    mol = mean_field("RHF", atom=f"O; H 1 {length}; H 1 1 2 104").mol
    mf = dft.rkspu.RKSpU(mol, "hse06", U_idx=["O 2p"], U_val=[3.0])
    assert trust_region(mf).kernel() == pytest.approx(mf.run(**TIGHT).e_tot, abs=1e-8)


@pytest.mark.parametrize("name", ["get_veff", "get_fock", "energy_tot"])
def test_a_fock_matrix_that_is_not_the_derivative_of_the_energy_is_refused(name):
    mf = small("RHF")
    stock, dipole = getattr(mf.copy(), name), 0.01 * mf.mol.intor("int1e_r")[2]
    overrides = {
        "get_veff": lambda mol, dm, *_: np.asarray(stock(mol, dm)) + dipole,
        "get_fock": lambda *args: stock(*args) + dipole,
        "energy_tot": lambda dm, *args: stock(dm, *args) + np.vdot(dm, dipole),
    }
    with pytest.raises(NotImplementedError, match=f"overridden {name}, the Fock matrix is not"):
        trust_region(mf).run(**{name: overrides[name]})

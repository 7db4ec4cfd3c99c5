"""Exact Hessian products from our own code, against PySCF's."""

import numpy as np
import pytest
from pyscf import df, gto

from benchmarks.verdicts import forced
from otr_gpu import audit, trust_region
from otr_gpu.hosts.mean_field.levels import exact as exact_level
from otr_gpu.hosts.mean_field.levels import planning
from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.levels.own_response import coulomb_and_exchange
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.semicanonical import Metric
from tests.molecules import displaced_point, mean_field, surrogate_of


@pytest.mark.parametrize(
    ("method", "xc", "fitted", "settings"),
    [
        ("RHF", None, True, {}),
        ("ROHF", None, False, {}),
        ("UKS", "lda,vwn", False, {}),
        ("RKS", "pbe", True, {}),
        ("ROKS", "b3lyp", True, {"cart": True, "basis": "6-31g*"}),
        ("UKS", "m06-2x", True, {"basis": "aug-cc-pvdz"}),
        ("RKS", "r2scan", False, {"basis": "cc-pvdz"}),
        ("UKS", "scan", False, {"atom": "Li 0 0 0; H 0 0 2.4", "spin": 0, "basis": "cc-pvdz"}),
        ("UKS", "wb97x", True, {}),
        ("RKS", "camb3lyp", False, {}),
        ("RKS", "hse06", True, {}),
        ("RKS", "lc_wpbe", True, {}),
        ("RKS", "wb97m-v", True, {}),
        ("UKS", "wb97x-v", False, {}),
        ("UKS", "pbe0", True, {"atom": "H 0 0 0; H 0 0 1", "spin": 2, "basis": "cc-pvdz"}),
    ],
)
def test_the_products_are_pyscfs(method, xc, fitted, settings):
    mf = mean_field(method, xc, **settings)
    point, exact = displaced_point(mf.density_fit() if fitted else mf)
    assert_the_products_agree(point, exact)


@pytest.mark.parametrize("xc", ["b3lyp", "wb97x"])
def test_without_room_the_tensor_is_unpacked_for_each_product(monkeypatch, xc):
    point, exact = displaced_point(mean_field("UKS", xc).density_fit())
    response = surrogate_of(exact).exact_response
    factors = [part[None] for part in point.determinant.occupied]
    reads, loop = [], df.DF.loop
    monkeypatch.setattr(df.DF, "loop", lambda *a: reads.append(1) or loop(*a))
    results = []
    for exact.mf.max_memory, is_read_again in ((4000, False), (1, True)):
        respond = response(point.determinant)
        reads.clear()
        results.append(np.dstack(respond(factors)))
        assert bool(reads) == is_read_again
    assert results[0] == pytest.approx(results[1], abs=1e-6)


@pytest.mark.parametrize(("max_memory", "is_stored"), [(4000, True), (1, False)])
def test_a_small_coulomb_tensor_is_stored_if_there_is_room(max_memory, is_stored):
    plain, mf = (mean_field("RKS", "pbe").density_fit() for _ in range(2))
    mf = trust_region(mf).run(max_memory=max_memory)
    assert (mf.with_df._cderi is not None) == is_stored
    assert mf.e_tot == pytest.approx(plain.kernel(), abs=1e-8)


@pytest.mark.parametrize(
    ("method", "xc"),
    [("RKS", "b3lyp"), ("RKS", "pbe"), ("UKS", "wb97x"), ("ROKS", "pbe0"), ("UKS", "hse06")],
)
def test_coulomb_and_exchange_are_those_of_the_build(method, xc):
    point, _ = displaced_point(mean_field(method, xc).density_fit())
    veff, determinant = point.build.veff, point.determinant
    expected = veff.vj - (0 if veff.vk is None else veff.vk / determinant.weight)
    found = coulomb_and_exchange(point.build.builder.mf, determinant.occupied)
    np.testing.assert_allclose(found - expected, 0, atol=1e-10)


@pytest.mark.parametrize("method", ["RKS", "UKS"])
def test_they_bring_the_first_exact_build_nearer_to_the_minimum(method, offer, monkeypatch):
    offer("hypercontracted")
    mf = mean_field(method, "b3lyp", basis="def2-svp").density_fit().set(conv_tol=1e-10)
    mf.grids.atom_grid = {}
    ours = trust_region(mf).run()
    monkeypatch.setattr(planning, "pays_to_correct_fit", lambda *_: False)
    without = trust_region(mf).run()
    assert ours.result.stable
    assert ours.e_tot == pytest.approx(mf.kernel(), abs=1e-9)
    near, far = (next(s for s in x.result.history if s.level == "exact") for x in (ours, without))
    assert near.gradient_norm < far.gradient_norm / 2


@pytest.mark.parametrize(
    "mf",
    [
        mean_field("RKS", "tpss").density_fit().smearing(0.05),
        mean_field("ROKS", "camb3lyp", symmetry=True).density_fit().x2c(),
        mean_field("UKS", "pbe0", atom="H 0 0 0; H 0 0 1", spin=2, basis="cc-pvdz").density_fit(),
    ],
    ids=["smeared", "open", "no beta"],
)
def test_that_correction_suits_any_occupations(mf, monkeypatch):
    calls, fit_error = [], planning._fit_error
    monkeypatch.setattr(planning, "pays_to_correct_fit", lambda *_: True)
    monkeypatch.setattr(planning, "_fit_error", lambda *a: calls.append(1) or fit_error(*a))
    with forced("hypercontracted, own grid"):
        ours = trust_region(mf).run()
    assert (ours.result.stable, len(calls)) == (True, 1)
    assert ours.result.exact.points <= 2
    assert ours.e_tot == pytest.approx(mf.kernel(), abs=1e-5)


def undisplaced_point(mf, mo_coeff, mo_occ):
    exact, irreps = ExactBuilder(mf), [np.zeros(mf.mol.nao, int)] * 2
    determinant = Determinant.from_orbitals(Reference.UNRESTRICTED, mo_coeff, mo_occ, irreps)
    return ScfPoint(determinant, exact.at(determinant), Metric(exact.overlap, seed=0)), exact


@pytest.mark.parametrize(
    ("xc", "atom", "alpha", "beta", "is_own"),
    [
        ("m06-l", "Na", range(6), range(5), True),
        ("b3lyp", "Li 0 0 0; H 0 0 1.6", [0, 1], [0, 1], True),
        ("m06-l", "H 0 0 0; H .3 .4 .6", [0], [0], True),
        ("m06-l", "H 0 0 0; H .3 .4 .6", [1], [0], False),
        ("blyp", "H 0 0 0; H .3 .4 .6", [4], [0], False),
        ("blyp", "H 0 0 0; H .3 .4 .6", [1, 3], [], False),
    ],
    ids=["tail", "tail of two", "one orbital", "sigma node", "pi node", "node of two"],
)
def test_where_the_density_vanishes(monkeypatch, xc, atom, alpha, beta, is_own):
    basis = "aug-cc-pvdz" if atom.startswith("H") else "6-31++g"
    mol = gto.M(atom=atom, basis=basis, spin=len(alpha) - len(beta), verbose=0)
    mf, orbitals = mol.UKS(xc=xc), mol.RHF().run(chkfile=None).mo_coeff
    mf.grids.level = 1
    filled = [np.isin(np.arange(mol.nao), chosen) * 1.0 for chosen in (alpha, beta)]
    found, own = [], exact_level.own_response
    monkeypatch.setattr(exact_level, "own_response", lambda *a: found.append(own(*a)) or found[0])
    assert_the_products_agree(*undisplaced_point(mf, [orbitals] * 2, filled))
    assert (found[0] is not None) == is_own


def assert_the_products_agree(point, exact):
    determinant, random = point.semicanonical.determinant, np.random.default_rng(0)
    empty = [block.empty for block in point._blocks]
    pairs = zip(empty, determinant.occupied, strict=True)
    turns = [(a, random.standard_normal((2, a.shape[1], i.shape[1]))) for a, i in pairs]
    factors = [orbitals @ turn / max(np.linalg.norm(turn), 1) for orbitals, turn in turns]
    ours = surrogate_of(exact).exact_response(determinant)(factors)
    for orbitals, own, theirs in zip(
        empty, ours, exact.response(determinant)(factors), strict=True
    ):
        assert np.linalg.norm(orbitals.T @ (own - theirs)) < 1e-5  # a tenth of stability_tol


@pytest.mark.slow
def test_a_nearly_dependent_basis_does_not_magnify_the_round_off():
    atoms = "; ".join(f"H 0 {0.1 * n**2} {0.9 * n}" for n in range(6))
    mf = mean_field("UKS", "pbe0", atom=atoms, basis="aug-cc-pvtz", spin=0).density_fit().run()
    assert np.linalg.eigvalsh(mf.get_ovlp())[0] < 1e-6
    ours, theirs = (
        audit(mf, external=False, surrogate_margin=1e3, surrogate=used).internal
        for used in (True, False)
    )
    assert ours.lowest_eigenvalue == pytest.approx(theirs.lowest_eigenvalue, rel=1e-3)


@pytest.mark.parametrize("override", [None, "gen_response", "nr_rks_fxc"])
def test_an_override_gets_its_own_products(offer, monkeypatch, override):
    offer("tensor")
    mf, calls, own = trust_region(mean_field("RKS", "m06-l")), [], exact_level.own_response
    monkeypatch.setattr(exact_level, "own_response", lambda *a: calls.append("own") or own(*a))
    holder = mf if override == "gen_response" else mf._numint
    if override:
        stock = getattr(holder, override)
        setattr(holder, override, lambda *a, **k: calls.append(override) or stock(*a, **k))
    result = trust_region(mf, surrogate_margin=1e3).run().result
    assert (result.stable, result.verdict.hessian) == (True, "exact")
    assert set(calls) == {override or "own"}

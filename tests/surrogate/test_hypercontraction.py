"""The hypercontracted form, against PySCF's integrals and dense linear algebra."""

from types import SimpleNamespace

import numpy as np
import pytest
from pyscf import gto

from otr_gpu import trust_region
from otr_gpu.device.arrays import spans
from otr_gpu.hosts.mean_field.levels.provider import PyscfProvider
from otr_gpu.hosts.mean_field.levels.suitability import Resolution
from otr_gpu.scf.point import ScfPoint
from otr_gpu.surrogate import interpolation
from otr_gpu.surrogate.hypercontraction import HypercontractedTerm, Tile
from otr_gpu.surrogate.potentials import FittingPotentials
from tests.molecules import (
    WATER,
    displaced_point,
    mean_field,
    random_direction,
    surrogate_of,
)

VARIANTS = {
    "open shell": ("ROHF", None, {}),
    "range-separated": ("UKS", "wb97x", {}),
    "screened": ("RKS", "hse06", {}),
    "pure": ("RKS", "pbe", {}),
    "ecp": ("RHF", None, {"atom": "I 0 0 0; H 0 0 1.6", "basis": "def2-svp", "ecp": "def2-svp"}),
    "diffuse": ("RHF", None, {"atom": "O 0 0 0; H 0 0 1", "basis": "aug-cc-pvdz", "charge": -1}),
    "triple-zeta": ("RHF", None, {"basis": "cc-pvtz"}),
    "cartesian": ("RHF", None, {"basis": "6-31g*", "cart": True}),
    "ghost": ("RHF", None, {"atom": f"{WATER}; ghost-O 0 0 3"}),
    "minimal": ("UHF", None, {"basis": "sto-3g"}),
    "generalized": ("GHF", None, {}),
    "metal": ("UHF", None, {"atom": "Mn 0 0 0; H 0 0 1.7", "basis": "def2-svp", "spin": 6}),
}


def ingredients_of(mf):
    resolution = Resolution.of(mf, is_fine=True)
    return PyscfProvider(mf, mf.get_ovlp(), resolution.auxmol, resolution.atom_grid), resolution


@pytest.mark.parametrize("omega", [0, 0.4])
def test_tabulated_potentials_are_those_of_the_integral_library(omega):
    mf = mean_field("RHF", atom="Zn 0 0 0; H 0 0 1.5; H1 0 1.5 0.2", basis="def2-svp")
    mf.mol.omega = omega
    host, resolution = ingredients_of(mf)
    rng = np.random.default_rng(0)
    points = rng.standard_normal((300, 3)) * np.geomspace(1e-3, 12, 300)[:, None]
    points[0] = 0
    potentials = FittingPotentials(host)
    expected = gto.intor_cross("int2c2e", resolution.auxmol, gto.fakemol_for_charges(points))
    expected = expected[potentials.order]
    scale = np.abs(expected).max(axis=1, keepdims=True) + 1e-3
    np.testing.assert_allclose(potentials.at(points) / scale, expected / scale, atol=5e-5)


def test_the_free_atoms_have_their_electrons_and_their_field():
    mf = mean_field("RHF", atom=f"{WATER}; ghost-H 0 0 3", basis="cc-pvdz")
    host = ingredients_of(mf)[0]
    density = host.free_atoms()
    coulomb = host.atomic_coulomb(density)
    assert np.vdot(density, mf.get_ovlp()) == pytest.approx(10, abs=0.05)
    np.testing.assert_allclose(coulomb, mf.get_j(dm=density), atol=5e-3)


def test_the_tiled_solve_is_a_dense_one():
    rng = np.random.default_rng(0)
    values = rng.standard_normal((70, 30)).astype(np.float32)
    values /= np.linalg.norm(values, axis=1)[:, None]
    sides, tiles = rng.standard_normal((70, 9)).astype(np.float32), spans(70, 16)
    expected = np.linalg.solve((values @ values.T) ** 2 + 1e-5 * np.eye(70), sides)
    interpolation._solve_in_place(
        interpolation._cholesky_strips(values, values, tiles), tiles, sides
    )
    np.testing.assert_allclose(sides, expected, atol=1e-4)


@pytest.mark.parametrize("generalized", [False, True])
@pytest.mark.parametrize("imaginary", [0, 1j])
def test_the_term_contracts_the_integrals_that_it_stands_for(generalized, imaginary):
    rng, size, cuts = np.random.default_rng(1), 4, spans(11, 4)
    values, fit, half = (rng.standard_normal(shape) for shape in ((11, size), (11, 5), (11, 11)))
    tiles = [Tile(a, b, half[a, b]) for i, a in enumerate(cuts) for b in cuts[i:]]
    upper = np.zeros((11, 11))
    for tile in tiles:
        upper[tile.rows, tile.columns] = tile.values
    term = HypercontractedTerm(values, fit, tiles)
    pairs = np.einsum("pm,pn->pmn", values, values)
    if generalized:
        term, size = term.generalized(), 2 * size
        pairs = np.array([np.kron(np.eye(2), pair) for pair in pairs])
    coulomb, exchange = (
        np.einsum("pmn,pq,qrs->mnrs", pairs, core, pairs) for core in (fit @ fit.T, upper + upper.T)
    )
    left, right = rng.standard_normal((2, size, 2)) + imaginary * rng.standard_normal((2, size, 2))
    density = left @ right.conj().T + right @ left.conj().T
    potential = term.spins * np.einsum("mnrs,sr->mn", coulomb, density)
    potential -= np.einsum("mnrs,nr->ms", exchange, density)
    change = term.advance(None, [left], [right])
    np.testing.assert_allclose(change.potential[0], potential, atol=1e-9)
    assert change.remainder == pytest.approx(term.spins * np.vdot(potential, density).real / 2)
    np.testing.assert_allclose(term.response(None, [right])([left[None]])[0][0], potential @ right)
    expected = np.einsum("mnrs,nr->ms", exchange, left.real @ right.real.T)
    np.testing.assert_allclose(term.exchange_matrix(left.real, right.real), expected, atol=1e-9)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.extended
def test_each_kind_of_job_converges_in_a_few_builds(offer, variant):
    method, xc, settings = VARIANTS[variant]
    offer("hypercontracted")
    ours = trust_region(mean_field(method, xc, **settings)).run()
    plain = trust_region(mean_field(method, xc, **settings), surrogate=False).run()
    assert ours.result.stable
    assert ours.e_tot == pytest.approx(plain.e_tot, abs=2e-7)
    assert ours.result.lowest_eigenvalue == pytest.approx(plain.result.lowest_eigenvalue, abs=0.02)
    assert ours.result.exact.points <= 4


@pytest.mark.parametrize(("method", "is_complex"), [("RHF", True), ("GKS", False), ("GKS", True)])
def test_complex_and_generalized_orbitals(method, is_complex):
    point, exact = displaced_point(mean_field(method, "b3lyp"), is_complex)
    build = surrogate_of(exact, "hypercontracted", is_complex=is_complex).builder.at(
        point.determinant
    )
    cheap = ScfPoint(point.determinant, build, point.metric, point.semicanonical)
    step = random_direction(point, seed=6)[None]
    np.testing.assert_allclose(build.fock, point.build.fock, atol=0.02)
    # With a common frame the products differ only by the response, which is a small part of them.
    nothing = SimpleNamespace(response=lambda _: lambda factors: [0 * part for part in factors])
    bare = ScfPoint(point.determinant, nothing, point.metric, point.semicanonical).hessian_product(
        step
    )
    ours, true = (one.hessian_product(step) - bare for one in (cheap, point))
    assert np.linalg.norm(ours - true) < 0.05 * np.linalg.norm(true)


def test_more_points_are_more_accurate_and_stay_within_their_number():
    point, exact = displaced_point(mean_field("RHF", basis="cc-pvdz"))
    step, errors = random_direction(point, seed=1)[None], []
    for points in (3, 5, 9):
        model = surrogate_of(exact, "hypercontracted", points=points).builder
        assert len(model.terms[0].values) <= points * exact.mf.mol.nao
        cheap = ScfPoint(
            point.determinant, model.at(point.determinant), point.metric, point.semicanonical
        )
        errors.append(np.linalg.norm(cheap.hessian_product(step) - point.hessian_product(step)))
    assert errors[0] > 2 * errors[1] > 4 * errors[2]


def test_the_set_up_skips_distant_points_at_no_cost(monkeypatch):
    chain = "; ".join(f"H 0 0 {z}; H 0 0.75 {z}" for z in range(0, 24, 3))
    point, exact = displaced_point(mean_field("RHF", atom=chain))
    add_at, rows, focks = interpolation.add_at, [], []

    def counted(total, positions, values):
        rows[-1] += positions.size
        add_at(total, positions, values)

    monkeypatch.setattr(interpolation, "add_at", counted)
    for share in (interpolation._NEGLIGIBLE_SHARE, -1):
        monkeypatch.setattr(interpolation, "_NEGLIGIBLE_SHARE", share)
        rows.append(0)
        focks.append(surrogate_of(exact, "hypercontracted").builder.at(point.determinant).fock)
    assert rows[0] < 0.7 * rows[1]
    np.testing.assert_allclose(*focks, atol=2e-4)

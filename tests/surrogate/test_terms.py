"""The surrogate's terms against PySCF with the same fitting basis and grid."""

from dataclasses import replace

import numpy as np
import pytest
from pyscf import dft

from otr_gpu.hosts.mean_field.levels.provider import PyscfProvider, geometry_of, vv10_grid
from otr_gpu.hosts.mean_field.levels.sizing import job_of, size_of
from otr_gpu.hosts.mean_field.levels.suitability import Resolution
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.semicanonical import Metric
from otr_gpu.scf.two_level import DETERMINANT_POINTS, ExactScfPoint, Levels
from otr_gpu.surrogate import grid
from otr_gpu.surrogate.assembly import assemble
from otr_gpu.surrogate.choice import Plan
from otr_gpu.surrogate.contractions import ByMatrices, ByOrbitals
from otr_gpu.surrogate.costs import Design, Form
from otr_gpu.surrogate.machines import Batches
from otr_gpu.surrogate.model import CheapBuilder
from tests.molecules import FORMS, displaced_point, mean_field, random_direction, surrogate_of

CHAIN = "; ".join(
    f"O 0 0 {z}; H 0 -0.757 {z + 0.587}; H 0 0.757 {z + 0.587}" for z in (0, 3, 9, 12)
)


def cheap_point(point, model):
    return ScfPoint(
        point.determinant, model.at(point.determinant), point.metric, point.semicanonical
    )


@pytest.mark.parametrize(
    ("method", "xc", "settings"),
    [
        ("RHF", None, {}),
        ("ROHF", None, {}),
        ("UHF", None, {"atom": CHAIN}),
        ("RHF", None, {"cart": True, "basis": "6-31g*"}),
        ("RKS", "lda,vwn", {}),
        ("UKS", "lda,vwn", {}),
        ("RKS", "b3lyp", {"atom": CHAIN}),
        ("ROKS", "pbe", {}),
        ("RKS", "tpss", {}),
        ("UKS", "tpssh", {}),
        ("UKS", "camb3lyp", {}),
        ("RKS", "wb97x", {}),
        ("UKS", "pbe0", {"atom": "H 0 0 0; H 0 0 1", "spin": 2, "basis": "cc-pvdz"}),
    ],
)
def test_surrogate_is_pyscf_with_the_same_fit_and_grid(method, xc, settings):
    mf = mean_field(method, xc, **settings)
    resolution = Resolution.of(mf, is_fine=True)
    mf = mf.density_fit(resolution.auxmol._basis)
    if xc:
        mf.grids = dft.Grids(mf.mol).set(atom_grid=resolution.atom_grid).build()
    point, exact = displaced_point(mf)
    cheap = cheap_point(point, surrogate_of(exact, is_fine=True).builder)
    vectors = np.stack([random_direction(point, seed) for seed in (1, 2)])
    assert cheap.value == pytest.approx(point.value, abs=2e-4)
    np.testing.assert_allclose(cheap.gradient, point.gradient, atol=1e-4)
    np.testing.assert_allclose(
        cheap.hessian_product(vectors), point.hessian_product(vectors), atol=2e-4
    )
    # Differences are far more accurate than float32 totals could be.
    step = 1e-4 * vectors[0]
    change = point.move(step).value - point.value
    assert cheap.move(step).value - cheap.value == pytest.approx(change, abs=1e-8)


@pytest.mark.parametrize("method", ["RKS", "UKS"])
def test_vv10_is_pyscfs_on_the_same_grid(method):
    mf = mean_field(method, "wb97m-v")
    resolution = Resolution.of(mf, is_fine=True)
    mf.nlcgrids = dft.Grids(mf.mol).set(atom_grid=vv10_grid(resolution.atom_grid)).build()
    point, exact = displaced_point(mf)
    builder = surrogate_of(exact, is_fine=True).builder
    alone = replace(
        builder, core_hamiltonian=0 * exact.overlap, constant_energy=0.0, terms=builder.terms[2:]
    )
    ours, total = alone.at(point.determinant), 2 * point.determinant.density.mean(axis=0)
    _, energy, potential = mf._numint.nr_nlc_vxc(mf.mol, mf.nlcgrids, mf.xc, total)
    assert ours.energy == pytest.approx(energy, abs=1e-7)
    np.testing.assert_allclose(ours.fock[-1], potential, atol=1e-7)


@pytest.mark.parametrize("xc", ["lda,vwn", "pbe", "tpss"])
def test_orbitals_and_density_matrices_give_the_same_response(backend, xc):
    point, exact = displaced_point(mean_field("UKS", xc))
    term, random = surrogate_of(exact, batch=10**6).builder.terms[1], np.random.default_rng(0)
    block, put = term.grid.batches[0], backend.put
    values, kept = (
        put(term.grid.values(block, True)),
        backend.xp.astype(put(block.kept), backend.xp.int64),
    )
    right = [put(part) for part in point.determinant.occupied]
    factors = [put(random.standard_normal((2, *part.shape))) for part in right]
    weights, outcomes = (
        put(random.standard_normal((term.variables, values.shape[1] * values.shape[3]))),
        [],
    )
    for kind in (ByMatrices, ByOrbitals):
        way = kind(term.variables, factors, right)
        share = way.respond(values, kept, lambda change: change * weights)
        outcomes.append([backend.get(part) for part in way.total([share])])
    for one, other in zip(*outcomes, strict=True):
        np.testing.assert_allclose(one, other, atol=1e-10 * abs(one).max())


@pytest.mark.parametrize(("method", "xc"), [("RKS", "lda,vwn"), ("UKS", "pbe"), ("UKS", "tpss")])
def test_orbitals_that_are_kept_on_the_grid_change_no_product(method, xc):
    point, exact = displaced_point(mean_field(method, xc, basis="cc-pvdz"))
    roomy, lean = (surrogate_of(exact, cache=cache).builder for cache in (np.inf, 0))
    occupied = point.determinant.occupied
    assert roomy.terms[1]._kept(occupied)
    assert not lean.terms[1]._kept(occupied)
    factors = [np.random.default_rng(0).standard_normal((2, *part.shape)) for part in occupied]
    kept, anew = (np.dstack(one.response(point.determinant)(factors)) for one in (roomy, lean))
    np.testing.assert_allclose(kept, anew, atol=1e-5 * abs(anew).max())


@pytest.mark.parametrize(("method", "xc"), [("RHF", None), ("UKS", "wb97x")])
def test_large_and_small_steps_in_turn_lead_back_to_the_same_build(method, xc):
    point, exact = displaced_point(mean_field(method, xc))
    first = build = surrogate_of(exact).builder.at(point.determinant)
    for seed, length in enumerate((1.0, 0.05, 1.5, 0.1, 0.0)):
        build = build.moved(point.displaced(length * random_direction(point, seed)))
    assert build.energy == pytest.approx(first.energy, abs=2e-5)
    np.testing.assert_allclose(build.fock, first.fock, atol=2e-5)


def test_rough_products_miss_little_of_the_valence():
    point, exact = displaced_point(mean_field("UKS", "b3lyp", atom="Cl 0 0 0; H 0 0 1.3"))
    surrogate = replace(surrogate_of(exact, is_fine=True), has_cheap_exact_products=True)
    levels = Levels(exact, surrogate, point.metric, DETERMINANT_POINTS)
    full = ExactScfPoint(point.determinant, point.build, levels).surrogate()
    unit = np.eye(full.gradient.size)
    hessians = [one.hessian_product(unit) for one in (full, full.rough())]
    ours, rough = (np.linalg.eigvalsh(hessian) for hessian in hessians)
    np.testing.assert_allclose(rough[:5], ours[:5], atol=2e-3)
    assert 1e-3 < abs(rough / ours - 1)[5:].max() < 0.1


@pytest.mark.parametrize(("method", "xc"), [("RKS", "lda,vwn"), ("UKS", "pbe"), ("RKS", "tpss")])
@pytest.mark.extended
def test_values_that_find_no_room_are_recomputed(monkeypatch, method, xc):
    # Kept orbitals would change the order of the sums, and have a test of their own.
    monkeypatch.setattr("otr_gpu.surrogate.assembly.kept_orbitals", lambda job: 0)
    point, exact = displaced_point(mean_field(method, xc, atom=CHAIN))
    vector, outcomes = random_direction(point, seed=1)[None], []
    for budget in (np.inf, 1e6, 0):
        model = surrogate_of(exact, cache=budget).builder
        blocks = model.terms[1].grid.batches
        cached = [block.cached.nbytes for block in blocks if block.cached is not None]
        assert sum(cached) <= budget
        assert (len(cached) > 0, len(cached) < len(blocks)) == (budget > 0, budget < np.inf)
        outcomes.append(cheap_point(point, model).hessian_product(vector))
    np.testing.assert_array_equal(outcomes[1:], [outcomes[0]] * 2)


@pytest.mark.parametrize(
    ("method", "xc", "form"),
    [
        ("UKS", "wb97m-v", "hypercontracted"),
        ("RKS", "b3lyp", "tensor"),
        ("UKS", "lda,vwn", "tensor"),
    ],
)
def test_the_size_of_the_batches_changes_no_number(method, xc, form):
    atom = "Li 0 0 0; H 0 0 1.6; H 0 0 6; H 0 0.7 6; He 0 0 11"
    point, exact = displaced_point(mean_field(method, xc, atom=atom))
    vectors, outcomes, counts = np.stack([random_direction(point, seed) for seed in (1, 2)]), [], []
    for batch in (0, 5 * 10**4, 10**7):
        model = surrogate_of(exact, form, batch=batch).builder
        cheap = cheap_point(point, model)
        outcomes.append([cheap.value, *cheap.gradient, *cheap.hessian_product(vectors).ravel()])
        counts.append(len(model.terms[1].grid.batches))
    assert counts[0] > counts[1] > counts[2] == 1
    np.testing.assert_allclose(outcomes[1:], [outcomes[0]] * 2, atol=2e-5)


@pytest.mark.parametrize("is_exact", [False, True])
def test_distance_alone_drops_no_shell_that_matters(monkeypatch, is_exact):
    atom = "Zn 0 0 0; H 0 0 5; H 0 0 11; He 0 0 18"
    mf = mean_field("RKS", atom=atom, basis={"Zn": "def2-tzvp", "default": "aug-cc-pvdz"})
    resolution, kept = Resolution.of(mf, is_fine=False), []
    host = PyscfProvider(mf, mf.get_ovlp(), resolution.auxmol, resolution.atom_grid)
    for prefactor in (grid._PREFACTOR, np.inf):
        monkeypatch.setattr(grid, "_PREFACTOR", prefactor)
        batches = grid.Grid.of(host, host.quadrature(), Batches(), is_exact).batches
        kept.append([batch.kept.tolist() for batch in batches])
    assert kept[0] == kept[1]


def test_a_block_of_the_grid_keeps_only_the_aos_nearby():
    _, exact = displaced_point(mean_field("RKS", atom=CHAIN))
    laid_out = surrogate_of(exact).builder.terms[1].grid
    sizes = [batch.kept.size for batch in laid_out.batches]
    assert laid_out.block <= 1024
    assert np.mean(sizes) < 0.6 * exact.mf.mol.nao
    estimate = grid.typical_reach(geometry_of(exact.mf.mol))
    assert estimate == pytest.approx(np.mean(sizes), rel=0.3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("method", "xc"), [("RKS", "camb3lyp"), ("ROKS", "tpssh"), ("UKS", "lda,vwn")]
)
def test_the_set_up_and_the_terms_are_array_api_code(backend, method, xc, form):
    point, exact = displaced_point(
        mean_field(
            method,
            xc,
            atom="O 0 0 0; H 0 0.1 1",
            basis="sto-3g",
            charge=-(method == "RKS"),
            spin=int(method != "RKS"),
        )
    )
    mf, resolution = exact.mf, Resolution.of(exact.mf, is_fine=False)
    job = job_of(mf, size_of(mf, mf.mol.nao, False), resolution, exact.overlap)
    plan = Plan(Design(Form[form.upper()], 10), 0, 0, 1e5, np.inf, 0, Batches(10**5))
    provider = PyscfProvider(mf, exact.overlap, resolution.auxmol, resolution.atom_grid)
    bare = CheapBuilder(exact.core_hamiltonian, exact.overlap, 0.0, [])
    model = assemble(provider, job, plan, bare).builder
    bare = CheapBuilder(backend.put(bare.core_hamiltonian), backend.put(bare.overlap), 0.0, [])
    moved = assemble(Relocated(provider, backend), job, plan, bare).builder
    host = point.determinant
    determinant = Determinant.from_orbitals(
        host.reference,
        [backend.put(orbitals) for orbitals in host.coefficients],
        [part.occupations for part in host.sets],
        [part.irreps for part in host.sets],
    )
    there = ScfPoint(determinant, moved.at(determinant), Metric(moved.overlap, seed=0))
    here = ScfPoint(host, model.at(host), point.metric)
    step = 0.1 * random_direction(here, seed=1)
    here, there = here.move(step), there.move(backend.put(step))
    assert there.value == pytest.approx(here.value, abs=1e-4)
    product = backend.get(there.hessian_product(backend.put(step[None])))
    np.testing.assert_allclose(product, here.hessian_product(step[None]), atol=1e-4)
    np.testing.assert_allclose(
        backend.get(there.hessian_diagonal), here.hessian_diagonal, atol=1e-3
    )


class Relocated:
    """PySCF's provider in another array library."""

    def __init__(self, host, backend):
        self._host, self._put, self._get = host, backend.put, backend.get
        self.geometry, self.overlap = host.geometry, backend.put(host.overlap)
        self.quadrature, self.fitting_potentials = host.quadrature, host.fitting_potentials

    def ao_values(self, points, gradients, shells=None):
        return self._put(self._host.ao_values(self._get(points), gradients, shells))

    def functional(self, density, order):
        return list(map(self._put, self._host.functional(self._get(density), order)[: order + 1]))

    def fitting_metric(self, omega=0.0):
        return self._put(self._host.fitting_metric(omega))

    def three_centre(self, first, second):
        return self._put(self._host.three_centre(first, second))

    def free_atoms(self):
        return self._put(self._host.free_atoms())

    def atomic_coulomb(self, density):
        return self._put(self._host.atomic_coulomb(self._get(density)))

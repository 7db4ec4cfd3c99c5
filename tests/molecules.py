"""Small mean fields for the tests."""

import numpy as np
import pytest
from pyscf import ao2mo, gto

from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.levels.planning import Planner
from otr_gpu.hosts.mean_field.levels.sizing import job_of, size_of
from otr_gpu.hosts.mean_field.levels.suitability import Resolution
from otr_gpu.hosts.mean_field.starting.starter import Starter
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.semicanonical import Metric
from otr_gpu.surrogate.choice import Plan
from otr_gpu.surrogate.costs import Design, Form
from otr_gpu.surrogate.machines import Batches

WATER = "O 0 0 0; H 0 -0.757 0.587; H 0 0.757 0.587"
METHANOL = (
    "C -0.047 0.665 0; O -0.047 -0.758 0; H -1.092 0.977 0; H 0.438 1.080 0.891;"
    "H 0.438 1.080 -0.891; H 0.870 -1.054 0"
)
# Three spins on a triangle cannot all be antiparallel, and the GHF minimum is not collinear.
TRIANGLE = {"atom": "H 0 0 0; H 1.5 0 0; H 0.75 1.299 0", "spin": 1}
REFERENCES = ["RHF", "ROHF", "UHF", "RKS", "ROKS", "UKS"]
FORMS = ["tensor", "hypercontracted"]
GENERALIZED = ["GHF", "GKS"]


def mean_field(method, xc="pbe", atom=WATER, basis="6-31g", **settings):
    """Open-shell methods get the cation, unless a charge or spin is given."""
    if method not in ("RHF", "RKS") and not {"charge", "spin"} & set(settings):
        settings.update(charge=1, spin=1)
    mol = gto.M(atom=atom, basis=basis, **{"verbose": 0, **settings})
    if method.endswith("HF"):
        return getattr(mol, method)()
    mf = getattr(mol, method)(xc=xc)
    mf.grids.atom_grid, mf.nlcgrids.atom_grid = (30, 86), (15, 26)
    return mf


def some_slow(values, *slow):
    """Parameters of a test, of which the default run leaves out those in `slow`."""
    return [pytest.param(v, marks=pytest.mark.slow) if v in slow else v for v in values]


def hubbard_ring(method, sites=8, repulsion=4.0):
    """The half-filled ring, with a hopping of one and no atoms."""
    mol = gto.M(verbose=0).set(nelectron=sites, spin=sites % 2, incore_anyway=True)
    mf = getattr(mol, method)()
    hopping, on_site = -np.roll(np.eye(sites), 1, axis=0), np.zeros((sites,) * 4)
    np.fill_diagonal(on_site, repulsion)
    mf.get_hcore, mf.get_ovlp = lambda *_: hopping + hopping.T, lambda *_: np.eye(sites)
    mf._eri = ao2mo.restore(8, on_site, sites)
    return mf


def random_direction(point, seed):
    vector = np.random.default_rng(seed).standard_normal(point.gradient.shape)
    return vector / np.linalg.norm(vector)


def displaced_point(mf, is_complex=False):
    """An exact Point that is far from stationary, and its FockBuilder."""
    exact = ExactBuilder(mf)
    starter = Starter(mf, exact.layout, is_complex)
    determinant = starter.occupy(exact.at_density(starter.from_guess().density).fock)
    point = ScfPoint(determinant, exact.at(determinant), Metric(exact.overlap, seed=0))
    return point.move(0.1 * random_direction(point, seed=0)), exact


def surrogate_of(
    exact, form="tensor", is_fine=False, is_complex=False, points=10, cache=np.inf, batch=0
):
    """Build a surrogate of this form, whatever it costs."""
    mf, resolution = exact.mf, Resolution.of(exact.mf, is_fine)
    job = job_of(mf, size_of(mf, mf.mol.nao, is_complex), resolution, exact.overlap)
    plan = Plan(Design(Form[form.upper()], points), 0, 0, cache, np.inf, 0, Batches(batch))
    return Planner(exact, is_complex).build(job, plan, resolution)


def taylor_slopes(point, lengths=(2e-3, 1e-3)):
    """The orders of the errors of the linear and the quadratic model: 2 and 3 if they are right."""
    direction = random_direction(point, seed=1) + point.gradient / np.linalg.norm(point.gradient)
    slope = point.gradient @ direction
    curvature = point.hessian_product(direction[None])[0] @ direction
    lengths = np.array(lengths)
    linear = np.array([point.move(t * direction).value - point.value - t * slope for t in lengths])
    errors = np.abs([linear, linear - lengths**2 * curvature / 2])
    return np.log(errors[:, 0] / errors[:, 1]) / np.log(lengths[0] / lengths[1])

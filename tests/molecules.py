"""Small mean fields for the tests."""

import numpy as np
from pyscf import gto

from otr_gpu.hosts.mean_field.exact import ExactModel
from otr_gpu.hosts.mean_field.start import Starter
from otr_gpu.scf.frame import Basis
from otr_gpu.scf.point import ScfPoint

WATER = "O 0 0 0; H 0 -0.757 0.587; H 0 0.757 0.587"
METHANOL = (
    "C -0.047 0.665 0; O -0.047 -0.758 0; H -1.092 0.977 0; H 0.438 1.080 0.891;"
    "H 0.438 1.080 -0.891; H 0.870 -1.054 0"
)
REFERENCES = ["RHF", "ROHF", "UHF", "RKS", "ROKS", "UKS"]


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


def random_direction(point, seed):
    vector = np.random.default_rng(seed).standard_normal(point.gradient.shape)
    return vector / np.linalg.norm(vector)


def displaced_point(mf):
    """An exact Point that is far from stationary, and its Model."""
    exact = ExactModel(mf)
    guess = Starter(mf, exact.overlap).from_guess()
    determinant = guess.occupy(exact.at_density(guess.density).fock)
    point = ScfPoint(determinant, exact.at(determinant), Basis(exact.overlap, seed=0))
    return point.move(0.1 * random_direction(point, seed=0)), exact


def taylor_slopes(point, lengths=(2e-3, 1e-3)):
    """The orders of the errors of the linear and the quadratic model: 2 and 3 if they are right."""
    direction = random_direction(point, seed=1) + point.gradient / np.linalg.norm(point.gradient)
    slope = point.gradient @ direction
    curvature = point.hessian_product(direction[None])[0] @ direction
    lengths = np.array(lengths)
    linear = np.array([point.move(t * direction).value - point.value - t * slope for t in lengths])
    errors = np.abs([linear, linear - lengths**2 * curvature / 2])
    return np.log(errors[:, 0] / errors[:, 1]) / np.log(lengths[0] / lengths[1])

"""Small CASSCF objects, and Points of theirs away from any stationary point."""

from functools import cache

import numpy as np
import pyscf
from pyscf import fci, mcscf

from otr_gpu import trust_region

WATER = "O 0 0 0.1173; H 0 0.7572 -0.4692; H 0 -0.7572 -0.4692"
BENT = "O 0 0 0.1; H 0.1 0.8 -0.5; H 0 -0.9 -0.6"
CARBENE = "C 0 0 0; H 0 0.99 0.42; H 0 -0.99 0.42"  # the triplet lies below the singlet


@cache
def mean_field(atom, basis="6-31g", **keywords):
    mf = pyscf.M(atom=atom, basis=basis, verbose=0, **keywords).RHF()
    mf._chkfile.close()  # the cache would keep it open until Python exits
    return mf.run(chkfile=None)


def casscf(atom, ncas, nelecas, frozen=None, **keywords):
    return mcscf.CASSCF(mean_field(atom, **keywords), ncas, nelecas, frozen=frozen)


def solver(mol, spin, roots=1, wfnsym=None):
    """A CI solver that PySCF, too, keeps at this spin."""
    made = fci.solver(mol, singlet=False, symm=wfnsym is not None).set(spin=spin, nroots=roots)
    if wfnsym:
        made.wfnsym = wfnsym
    return fci.addons.fix_spin(made, shift=1.0, ss=spin * (spin + 2) / 4)


def mixed(mc, weights, *states):
    return mc.state_average_mix([solver(mc.mol, *state) for state in states], weights)


def allowed_directions(point, count, seed):
    vectors = np.random.default_rng(seed).standard_normal((count, point.gradient.size))
    vectors = point.project(vectors)
    return vectors / np.linalg.norm(vectors, axis=1)[:, None]


def displaced_point(mc):
    start = trust_region(mc, max_iterations=0, stability=False).run().result.point
    return start.move(0.3 * allowed_directions(start, 1, seed=0)[0])


def dense_hessian(point):
    """Return the Hessian in an orthonormal basis of the allowed steps, and that basis."""
    values, vectors = np.linalg.eigh(point.project(np.eye(point.gradient.size)))
    assert np.allclose(values, values.round(), atol=1e-6), "not a projection"
    basis = vectors[:, values > 0.5].T
    return point.hessian_product(basis) @ basis.T, basis

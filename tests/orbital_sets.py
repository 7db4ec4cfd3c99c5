"""Canonical orbitals of small molecules, for localization and symmetrization."""

from functools import cache

import numpy as np
import pyscf
import scipy.stats

from benchmarks.localization import molecule

ATOMS = {
    "water": "O 0 0 0.117; H 0 0.757 -0.469; H 0 -0.757 -0.469",
    "methane": "C 0 0 0; H .63 .63 .63; H .63 -.63 -.63; H -.63 .63 -.63; H -.63 -.63 .63",
    "nitrogen": "N 0.1 0.2 0.3; N 0.7 0.8 1.0",
    "neon": "Ne 0 0 0",
    "chain": "; ".join(f"H {3.5 * (i // 2) + 1.4 * (i % 2)} {0.3 * (i % 3)} 0" for i in range(16)),
}


@cache
def canonical(name, basis="6-31g", cart=False):
    """Return the molecule, and its occupied and virtual orbitals."""
    if name in ATOMS:
        unit = "bohr" if name == "chain" else "angstrom"
        mol = pyscf.M(atom=ATOMS[name], basis=basis, cart=cart, unit=unit, verbose=0)
    else:
        mol = molecule(name, basis)
    mf = mol.RHF().run(conv_tol=1e-11, chkfile=None)
    mf.mo_coeff.flags.writeable = False
    return mol, *np.hsplit(mf.mo_coeff, [mol.nelectron // 2])


def scrambled(orbitals, seed=0):
    return orbitals @ scipy.stats.special_ortho_group.rvs(orbitals.shape[1], random_state=seed)


def assert_same_span(mol, before, after):
    rotation = before.T @ mol.intor("int1e_ovlp") @ after
    assert rotation.shape == (before.shape[1],) * 2
    assert np.allclose(rotation.T @ rotation, np.eye(len(rotation)), rtol=0, atol=1e-9)
    assert np.allclose(before @ rotation, after, rtol=0, atol=1e-9)

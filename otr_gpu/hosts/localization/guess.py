"""A localized start, which spares the optimizer most of the way from canonical orbitals."""

from typing import Any

import numpy as np
import scipy.linalg
from pyscf import lo

from otr_gpu.device.arrays import HostArray

_TIE_BREAK = 1e-4


def atomic_rotation(mol: Any, orbitals: HostArray) -> HostArray:
    """Return the rotation that brings the orbitals closest to as many orthogonal AOs.

    Pivoting picks AOs whose projections are independent (Damle, Lin and Ying, J. Chem. Theory
    Comput. 11, 1463 (2015)). The outcome depends only on the space that the orbitals span.
    """
    count = orbitals.shape[1]
    if count < 2 or not mol.natm:
        return np.eye(count)
    overlap = mol.intor_symmetric("int1e_ovlp")
    if np.diff(mol.aoslice_by_atom()[:, 2:]).all():
        orthogonal = lo.orth_ao(mol, s=overlap)
    else:  # PySCF's projection on atomic orbitals fails for an atom that has no functions
        orthogonal = lo.orth.lowdin(overlap)
    projections = orbitals.T @ overlap @ orthogonal
    # Round-off must not choose among AOs that are equivalent by symmetry.
    preference = 1 + _TIE_BREAK * np.linspace(1, 0, mol.nao)
    pivots = scipy.linalg.qr(projections * preference, pivoting=True, mode="r")[1]
    return scipy.linalg.polar(projections[:, np.sort(pivots[:count])])[0]

"""Factors `B` of the electron repulsion: `(ij|kl)` is the sum over P of `B[P, i, j] B[P, k, l]`."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import ao2mo, df, lib

from otr_gpu.device.arrays import HostArray

BUFFER_BYTES = 30e6
_NEGLIGIBLE_PIVOT = 1e-11


def exact_factors(mol: Any, orbitals: HostArray, max_memory: float) -> Iterator[HostArray]:
    """Decompose the exact integrals over the orbitals."""
    integrals = ao2mo.full(mol, orbitals, max_memory=max_memory, verbose=0)
    lower, pivots = _pivoted_cholesky(integrals)
    return map(lib.unpack_tril, np.ascontiguousarray(lower[np.argsort(pivots)].T))


def fitting_basis(mol: Any) -> Any:
    return df.make_auxmol(mol, df.make_auxbasis(mol))


def fitted_factors(mol: Any, auxmol: Any, orbitals: HostArray) -> Iterator[HostArray]:
    size = orbitals.shape[1]
    integrals = np.empty((auxmol.nao, size * (size + 1) // 2))
    offsets = auxmol.ao_loc
    batch = max(int(BUFFER_BYTES / (12 * mol.nao**2)), int(np.diff(offsets).max()))
    for first, last, _ in ao2mo.outcore.balance_partition(offsets, batch):
        shells = (0, mol.nbas, 0, mol.nbas, first, last)
        packed = df.incore.aux_e2(mol, auxmol, aosym="s2ij", shls_slice=shells).T
        transformed = orbitals.T @ lib.unpack_tril(packed) @ orbitals
        integrals[offsets[first] : offsets[last]] = lib.pack_tril(transformed)
    # Pivoting leaves out the fitting functions that depend on the others.
    lower, pivots = _pivoted_cholesky(auxmol.intor("int2c2e", hermi=1))
    rank = lower.shape[1]
    factors = scipy.linalg.solve_triangular(lower[:rank], integrals[pivots[:rank]], lower=True)
    return (lib.unpack_tril(np.ascontiguousarray(factor)) for factor in factors)


def _pivoted_cholesky(matrix: HostArray) -> tuple[HostArray, HostArray]:
    """Return `L` and `p` with `L L^T = matrix[p][:, p]`. The matrix is overwritten."""
    lower, pivots, rank, _ = scipy.linalg.lapack.dpstrf(
        matrix.T, tol=_NEGLIGIBLE_PIVOT, lower=True, overwrite_a=True
    )
    return np.tril(lower[:, :rank]), pivots - 1

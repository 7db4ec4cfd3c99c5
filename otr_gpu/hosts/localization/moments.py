"""Multipole integrals, about the centre of the atoms so that little cancels."""

from typing import Any

import numpy as np

from otr_gpu.device.arrays import HostArray
from otr_gpu.localization.costs import AXIS_PAIRS

_DEGENERATE = 1e-2  # bohr^2


def _origin(mol: Any) -> HostArray:
    return mol.atom_coords().mean(axis=0)


def variance_integrals(mol: Any) -> HostArray:
    """Return the operators of `costs.variance`, as `(4, nao, nao)`."""
    with mol.with_common_origin(_origin(mol)):
        return np.vstack([mol.intor_symmetric("int1e_r"), mol.intor_symmetric("int1e_r2")[None]])


def fourth_moment_integrals(mol: Any) -> HostArray:
    """Return the operators of `costs.fourth_moment`, as `(13, nao, nao)`."""
    square = (mol.nao, mol.nao)
    with mol.with_common_origin(_origin(mol)):
        first = mol.intor_symmetric("int1e_r")
        second = mol.intor_symmetric("int1e_rr").reshape(3, 3, *square)
        third = mol.intor_symmetric("int1e_rrr").reshape(3, 3, 3, *square)
        fourth = mol.intor_symmetric("int1e_r4")
    pairs = [second[pair] for pair in AXIS_PAIRS]
    return np.array([*first, *pairs, *np.trace(third), fourth])


def principal_axes(mol: Any, orbitals: HostArray) -> HostArray:
    """Return, as rows, those axes of the orbitals' summed second moment that are unique."""
    with mol.with_common_origin(_origin(mol)):
        tensor = mol.intor_symmetric("int1e_rr").reshape(3, 3, -1) @ (orbitals @ orbitals.T).ravel()
    values, vectors = np.linalg.eigh(tensor)
    alike = np.abs(values[:, None] - values) < _DEGENERATE
    return vectors.T[alike.sum(axis=1) == 1]


def centres_and_spreads(mol: Any, orbitals: HostArray) -> tuple[HostArray, HostArray]:
    """Return `<r>`, as `(n, 3)`, and the root of `<|r - <r>|^2>`, both in bohr."""
    moments = ((variance_integrals(mol) @ orbitals) * orbitals).sum(axis=1)
    return moments[:3].T + _origin(mol), np.sqrt(moments[3] - (moments[:3] ** 2).sum(axis=0))

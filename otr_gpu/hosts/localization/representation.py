"""How symmetry operations act on a PySCF basis."""

from functools import cache
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import gto

from otr_gpu.device.arrays import HostArray


def atom_kinds(mol: Any) -> HostArray:
    """Number the atoms so that those with the same element, core and basis are alike."""
    kinds: dict[Any, int] = {}
    numbers = []
    for atom in range(mol.natm):
        shells = tuple(
            (mol.bas_angular(shell), *mol.bas_exp(shell), *mol.bas_ctr_coeff(shell).ravel())
            for shell in mol.atom_shell_ids(atom)
        )
        key = (mol.atom_pure_symbol(atom), mol.atom_charge(atom), shells)
        numbers.append(kinds.setdefault(key, len(kinds)))
    return np.array(numbers)


def transformed(
    mol: Any, orbitals: HostArray, operation: HostArray, images: HostArray
) -> HostArray:
    """Return the orbitals after `operation`, which takes atom `a` to `images[a]`."""
    momenta = mol._bas[:, gto.ANG_OF]
    rotations = {int(m): _shell_rotation(int(m), operation, mol.cart) for m in np.unique(momenta)}
    slices, result = mol.aoslice_by_atom(), np.empty_like(orbitals)
    for (first, last, start, stop), image in zip(slices, images, strict=True):
        if stop > start:
            shells = [
                rotations[momenta[shell]]
                for shell in range(first, last)
                for _ in range(mol.bas_nctr(shell))
            ]
            result[slice(*slices[image, 2:])] = _block_product(shells, orbitals[start:stop])
    return result


def _block_product(blocks: list[HostArray], rows: HostArray) -> HostArray:
    pieces = np.split(rows, np.cumsum([len(block) for block in blocks])[:-1])
    return np.vstack([block @ piece for block, piece in zip(blocks, pieces, strict=True)])


def _shell_rotation(momentum: int, operation: HostArray, cartesian: bool) -> HostArray:
    """The moved functions are combinations of the unmoved ones, which sample points determine."""
    points = _sample_points()
    before, after = (_angular(momentum, p, cartesian) for p in (points, points @ operation))
    return scipy.linalg.lstsq(before, after)[0]


@cache
def _sample_points() -> HostArray:
    points = np.random.default_rng(0).standard_normal((150, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def _angular(momentum: int, points: HostArray, cartesian: bool) -> HostArray:
    descending = range(momentum, -1, -1)
    powers = [(x, y, momentum - x - y) for x in descending for y in descending if x + y <= momentum]
    monomials = np.prod(points[:, None, :] ** np.array(powers), axis=2)
    return monomials if cartesian else monomials @ gto.cart2sph(momentum)

"""The surrogate's ingredients from PySCF: three-index tensors, AO values and the functional."""

import itertools
from typing import Any

import numpy as np
from pyscf import dft, gto

from otr_gpu.device.arrays import Array, HostArray
from otr_gpu.scf.grid import GridBlock, GridTerm

_CHUNK_BYTES = 24e6
_BUFFER_BYTES = 48e6
_GRID_BLOCK = 1024
_NEGLIGIBLE_AO = 1e-5  # as a contribution to the norm of the AO
_NEGLIGIBLE_DENSITY = 1e-10
_DENORMAL_GUARD = 1e-12  # smaller numbers would multiply to denormals, which are very slow
_VARIABLES = {"LDA": 1, "GGA": 4, "MGGA": 5}


def fitted_tensor(mol: Any, auxmol: Any, omega: float | None = None) -> list[Array]:
    """Return float32 chunks `B[m, P, n]` of the Coulomb kernel, or its long-range part."""
    with mol.with_range_coulomb(omega), auxmol.with_range_coulomb(omega):
        whitening = _inverse_root(auxmol.intor("int2c2e", hermi=1), attenuated=bool(mol.omega))
        size, count = mol.nao, len(whitening)
        edges = [*range(0, count, max(int(_CHUNK_BYTES / (4 * size**2)), 8)), count]
        spans = list(itertools.pairwise(edges))
        chunks = [np.zeros((size, stop - start, size), np.float32) for start, stop in spans]
        offsets = mol.ao_loc
        both = gto.conc_mol(mol, auxmol)
        name = mol._add_suffix("int3c2e")
        optimizer = gto.moleintor.make_cintopt(both._atm, both._bas, both._env, name)
        for first, last in _shell_ranges(offsets, auxmol.nao):
            low, high = offsets[first], offsets[last]
            shells = (0, last, first, last, mol.nbas, both.nbas)
            raw = gto.moleintor.getints3c(
                name, both._atm, both._bas, both._env, shells, cintopt=optimizer
            ).T.reshape(auxmol.nao, -1)
            # The metric is ill-conditioned, so this product needs float64.
            block = (whitening @ raw).astype(np.float32).reshape(count, high - low, high)
            block[np.abs(block) < _DENORMAL_GUARD] = 0
            for chunk, (start, stop) in zip(chunks, spans, strict=True):
                chunk[low:high, :, :high] = block[start:stop].transpose(1, 0, 2)
                chunk[:low, :, low:high] = block[start:stop, :, :low].transpose(2, 0, 1)
    return chunks


def _inverse_root(metric: HostArray, attenuated: bool) -> HostArray:
    """Return `W` with `W^T W` the inverse of the metric, without its numerical null space."""
    if not attenuated:
        try:
            return np.linalg.inv(np.linalg.cholesky(metric))
        except np.linalg.LinAlgError:
            pass
    values, vectors = np.linalg.eigh(metric)
    kept = values > 1e-9 * values[-1]
    return (vectors[:, kept] / np.sqrt(values[kept])).T


def _shell_ranges(offsets: HostArray, naux: int) -> list[tuple[int, int]]:
    """Narrow ranges keep the buffer small, and waste little on the upper triangle."""
    width = min(max(_BUFFER_BYTES / (8 * naux * offsets[-1]), 1), offsets[-1] / 12)
    edges = [0]
    for shell in range(1, len(offsets)):
        if offsets[shell] - offsets[edges[-1]] >= width or shell == len(offsets) - 1:
            edges.append(shell)
    return list(itertools.pairwise(edges))


def variable_count(mf: Any) -> int:
    """The number of density variables of the functional; 0 if it is exact exchange alone."""
    return _VARIABLES.get(mf._numint._xc_type(mf.xc), 0)


def coarse_grid(mol: Any, atom_grid: Any) -> Any:
    grids = dft.Grids(mol)
    grids.verbose = 0
    if isinstance(atom_grid, int):
        grids.level = atom_grid
    else:
        grids.atom_grid = atom_grid
    return grids.build()


def grid_term(mf: Any, grids: Any) -> GridTerm:
    """Cache the AOs that matter in each block of nearby points."""
    mol, variables = mf.mol, variable_count(mf)
    blocks = []
    for start in range(0, len(grids.weights), _GRID_BLOCK):
        points = slice(start, min(start + _GRID_BLOCK, len(grids.weights)))
        values = dft.numint.eval_ao(mol, grids.coords[points], deriv=int(variables > 1))
        values = values.reshape(-1, *values.shape[-2:]).transpose(2, 0, 1)
        kept = np.flatnonzero(values[:, 0] ** 2 @ np.abs(grids.weights[points]) > _NEGLIGIBLE_AO**2)
        slots = np.full(mol.nao, kept.size)
        slots[kept] = np.arange(kept.size)
        cached = np.ascontiguousarray(values[kept], dtype=np.float32)
        cached[np.abs(cached) < _DENORMAL_GUARD] = 0
        blocks.append(GridBlock(points, cached, kept, slots))
    return GridTerm(blocks, grids.weights, variables, _Functional(mf._numint, mf.xc))


class _Functional:
    """The user's functional in the conventions of `otr_gpu.scf.grid.Functional`."""

    def __init__(self, numint: Any, xc: str) -> None:
        self._numint, self._xc = numint, xc

    def __call__(self, density: Array, order: int) -> tuple[Array, Array]:
        channels, variables, points = density.shape
        # In empty space the derivatives overflow float32, and the density may be round-off.
        present = density[:, :1] > _NEGLIGIBLE_DENSITY
        density = density * present * (2 / channels)
        rho = density[:, 0] if variables == 1 else density
        terms = self._numint.eval_xc_eff(
            self._xc, rho[0] if channels == 1 else rho, deriv=order, spin=channels - 1
        )
        energy_density = terms[0] * density[:, 0].sum(axis=0)
        derivative = terms[order].reshape((channels, variables) * order + (points,)) * present
        if order == 2:
            derivative *= present[:, :, None, None] * (2 / channels)
        return energy_density, derivative

"""The operators of atomic charges, defined as PySCF's Pipek-Mezey localizer defines them."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscf import dft, lo

from otr_gpu.device.arrays import HostArray

_GRID_BLOCK = 2048
_NEGLIGIBLE_AMPLITUDE = 1e-9  # of one AO's part in an orbital, over a block of points
_NEGLIGIBLE_WEIGHT = 1e-18
_NEGLIGIBLE_EIGENVALUE = 1e-10


def projected_factors(
    mol: Any, orbitals: HostArray, charges: str, minao: Any
) -> tuple[list[HostArray], list[int]]:
    """Return the factors and edges of `FactoredCharges`, for any charges but Becke's."""
    if charges == "mulliken":
        projectors = [np.eye(mol.nao), mol.intor_symmetric("int1e_ovlp")]
        slices = mol.aoslice_by_atom()
    else:
        if charges.startswith("iao"):
            _require_room_in_iaos(mol, orbitals.shape[1], minao)
        *projectors, slices = lo.pipek.get_proj_data(mol, orbitals, charges, None, minao)
    edges = [0, *(int(stop) for stop in slices[:, 3])]
    return [orbitals.T @ projector for projector in projectors], edges


def _require_room_in_iaos(mol: Any, count: int, minao: Any) -> None:
    room = lo.iao.reference_mol(mol, minao).nao
    if room > mol.nao:
        raise ValueError(
            f"the basis has fewer functions than the {room} IAOs, as with a pseudopotential; "
            "use becke or meta-lowdin charges"
        )
    if count > room:
        raise ValueError(
            f"IAO charges describe occupied orbitals, and {count} orbitals do not fit the {room} "
            "IAOs; for virtual orbitals use becke or meta-lowdin charges"
        )


def becke_matrices(mol: Any, orbitals: HostArray) -> Iterator[HostArray]:
    """Yield the overlap of the orbitals within each atom's fuzzy cell."""
    reach = np.abs(orbitals).max(axis=1, initial=0.0)
    grids = dft.Grids(mol)
    grids.verbose = 0
    for centre, points, weights in zip(
        mol.atom_coords(), *grids.get_partition(mol, concat=False), strict=True
    ):
        # Points near the nucleus see few AOs. Some Lebedev weights are negative.
        order = np.argsort(np.linalg.norm(points - centre, axis=1))
        matrix = np.zeros((mol.nao, mol.nao))
        for sign in (1, -1):
            signed = order[sign * weights[order] > _NEGLIGIBLE_WEIGHT]
            for start in range(0, len(signed), _GRID_BLOCK):
                block = signed[start : start + _GRID_BLOCK]
                mask = dft.gen_grid.make_mask(mol, points[block])
                values = dft.numint.eval_ao(mol, points[block], non0tab=mask).T
                values *= np.sqrt(sign * weights[block])
                norms = np.sqrt(np.einsum("mg,mg->m", values, values))
                kept = np.flatnonzero(norms * reach > _NEGLIGIBLE_AMPLITUDE)
                values = values[kept]
                matrix[np.ix_(kept, kept)] += sign * (values @ values.T)
        yield orbitals.T @ matrix @ orbitals


def low_rank_factors(matrices: Iterator[HostArray]) -> tuple[list[HostArray], list[int]]:
    """Return the factors and edges of `FactoredCharges`. Few orbitals reach into one cell."""
    columns, signs = [], []
    for matrix in matrices:
        values, vectors = np.linalg.eigh(matrix)
        kept = np.abs(values) > _NEGLIGIBLE_EIGENVALUE
        columns.append(vectors[:, kept] * np.sqrt(np.abs(values[kept])))
        signs.append(np.sign(values[kept]))
    left, sign = np.hstack(columns), np.concatenate(signs)
    edges = np.cumsum([0, *map(len, signs)]).tolist()
    return [left] if (sign > 0).all() else [left, left * sign], edges

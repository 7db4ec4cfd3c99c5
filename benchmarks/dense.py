"""The whole orbital Hessian of a small mean field, from PySCF alone."""

from typing import Any

import numpy as np
from pyscf import df, gto, tdscf


def free_spin_hessian(mf: Any) -> np.ndarray:
    """Return that of real rotations for each spin apart, in the units of `lowest_eigenvalue`.

    It is twice the sum of the two matrices of linear response, which come from MO integrals.
    """
    solvent = getattr(mf, "with_solvent", None)
    free = (mf.undo_solvent() if solvent else mf).copy()
    fock = np.broadcast_to(mf.get_fock(), (2, mf.mol.nao, mf.mol.nao))
    if not free.istype("UHF"):
        free = free.to_uks(mf.xc) if hasattr(mf, "xc") else free.to_uhf()
    # With no orbital energies only the response is left, and the orbitals need not be canonical.
    free.mo_energy = np.zeros(np.shape(free.mo_occ))
    spins = [(c[:, n > 0], c[:, n == 0]) for c, n in zip(free.mo_coeff, free.mo_occ, strict=True)]
    is_plain = not hasattr(free, "with_df") and not (hasattr(free, "xc") and free.do_nlc())
    same_alpha, mixed, same_beta = (
        _from_integrals(free) if is_plain else _from_response(free, spins)
    )
    for block, matrix, (filled, empty) in zip((same_alpha, same_beta), fock, spins, strict=True):
        block += np.kron(np.eye(filled.shape[1]), empty.T @ matrix @ empty)
        block -= np.kron(filled.T @ matrix @ filled, np.eye(empty.shape[1]))
    half = np.block([[same_alpha, mixed], [mixed.T, same_beta]])
    return 2 * (half + _reaction(mf.mol, solvent, spins) if solvent else half)


def lowest_eigenvalue(mf: Any) -> float:
    return float(np.linalg.eigvalsh(free_spin_hessian(mf))[0])


def _from_integrals(free: Any) -> list[np.ndarray]:
    return [
        (a + b).reshape(np.prod(a.shape[:2]), np.prod(a.shape[2:]))
        for a, b in zip(*tdscf.uhf.get_ab(free), strict=True)
    ]


def _from_response(free: Any, spins: list[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    """The matrices of linear response know neither a fit nor VV10, but the mean field does."""
    size, respond = free.mol.nao, free.gen_response(hermi=1)
    pairs = [np.einsum("mi,na->iamn", *pair).reshape(-1, size, size) for pair in spins]
    columns = []
    for spin, halves in enumerate(pairs):
        changes = np.zeros((2, *halves.shape))
        changes[spin] = halves + halves.swapaxes(1, 2)
        potentials = respond(changes)
        columns.append([np.tensordot(pairs[s], potentials[s], ((1, 2), (1, 2))) for s in (0, 1)])
    return [columns[0][0], columns[1][0], columns[1][1]]


def _reaction(mol: Any, solvent: Any, spins: list[tuple[np.ndarray, np.ndarray]]) -> np.ndarray:
    surface, parts = solvent.surface, solvent._intermediates
    probes = gto.fakemol_for_charges(surface["grid_coords"], surface["charge_exp"] ** 2)
    integrals = df.incore.aux_e2(mol, probes)
    potentials = np.vstack(
        [
            np.einsum("mnp,mi,na->iap", integrals, *pair, optimize=True).reshape(-1, probes.nao)
            for pair in spins
        ]
    )
    one_way = potentials @ np.linalg.solve(parts["K"], parts["R"] @ potentials.T)
    return one_way + one_way.T

"""The whole Hessian of a small mean field, cell or CASSCF, from PySCF alone."""

from contextlib import nullcontext
from typing import Any
from unittest import mock

import numpy as np
from pyscf import df, fci, gto
from pyscf.mcscf import newton_casscf
from scipy.linalg import block_diag, null_space


def free_spin_hessian(mf: Any) -> np.ndarray:
    """Return that of real rotations for each spin apart, in the units of `lowest_eigenvalue`.

    It is twice the sum of the two matrices of linear response.
    """
    solvent = getattr(mf, "with_solvent", None)
    free = (mf.undo_solvent() if solvent else mf).copy()
    fock = np.broadcast_to(mf.get_fock(), (2, mf.mol.nao, mf.mol.nao))
    if not free.istype("UHF"):
        free = free.to_uks(mf.xc) if hasattr(mf, "xc") else free.to_uhf()
    # With no orbital energies only the response is left, and the orbitals need not be canonical.
    free.mo_energy = np.zeros(np.shape(free.mo_occ))
    spins = [(c[:, n > 0], c[:, n == 0]) for c, n in zip(free.mo_coeff, free.mo_occ, strict=True)]
    same_alpha, mixed, same_beta = _from_response(free, spins)
    for block, matrix, (filled, empty) in zip((same_alpha, same_beta), fock, spins, strict=True):
        block += np.kron(np.eye(filled.shape[1]), empty.T @ matrix @ empty)
        block -= np.kron(filled.T @ matrix @ filled, np.eye(empty.shape[1]))
    half = np.block([[same_alpha, mixed], [mixed.T, same_beta]])
    return 2 * (half + _reaction(mf.mol, solvent, spins) if solvent else half)


def lowest_eigenvalue(mf: Any) -> float:
    return float(np.linalg.eigvalsh(free_spin_hessian(mf))[0])


def cell_hessian(mf: Any) -> np.ndarray:
    """Return that of the energy summed over the k-points. With those, rotations are complex."""
    gradient, half_product, _ = mf.newton().gen_g_hop(mf.mo_coeff, mf.mo_occ)
    kind = complex if mf.istype("KSCF") else float
    steps = np.eye(gradient.size * (2 if kind is complex else 1)).view(kind)
    half = np.array([half_product(step) for step in steps]).astype(kind).view(float)
    return half + half.T


def casscf_hessian(mc: Any) -> np.ndarray:
    """Return that of the rotations and of the CI steps that keep the spin and the irrep.

    The states of an average must have equal weights, and a point group must be a subgroup of D2h.
    """
    states = np.reshape(mc.ci, (mc.fcisolver.nroots, -1))
    gradient, _, product, _ = newton_casscf.gen_g_hop(mc, mc.mo_coeff, mc.ci, mc.ao2mo())
    ci_steps = null_space(np.vstack([states, _other_states(mc, states[0])]), rcond=1e-8).T
    rotations = np.eye(gradient.size - states.size)
    basis = block_diag(rotations, *[np.sqrt(len(states)) * ci_steps] * len(states))
    hessian = np.array([product(step) for step in basis]) @ basis.T
    return (hessian + hessian.T) / 2


def _other_states(mc: Any, state: np.ndarray) -> np.ndarray:
    """Return rows that span all of another spin or irrep than `state`."""
    units, size = np.eye(state.size), (mc.ncas, mc.nelecas)
    square = np.array([fci.spin_op.contract_ss(unit, *size).ravel() for unit in units])
    labels = getattr(mc.mo_coeff, "orbsym", np.zeros(mc.mo_coeff.shape[1], int))[mc.ncore :]
    alpha, beta = (
        np.bitwise_xor.reduce(labels[fci.cistring.gen_occslst(range(mc.ncas), count)], axis=1)
        for count in mc.nelecas
    )
    irreps = (alpha[:, None] ^ beta).ravel()
    other_spins = square - (state @ square @ state) * units
    return np.vstack([other_spins, units[irreps != irreps[abs(state).argmax()]]])


def _from_response(free: Any, spins: list[tuple[np.ndarray, np.ndarray]]) -> list[np.ndarray]:
    """The functional's kernel is taken apart: one density at a time, it would take minutes."""
    size, respond, is_dft = free.mol.nao, free.gen_response(hermi=1), hasattr(free, "xc")
    pairs = [np.einsum("mi,na->iamn", *pair).reshape(-1, size, size) for pair in spins]
    columns = []
    for spin, halves in enumerate(pairs):
        changes = np.zeros((2, *halves.shape))
        changes[spin] = halves + halves.swapaxes(1, 2)
        nothing = {"return_value": np.zeros(changes.shape)}
        with mock.patch.object(free._numint, "nr_uks_fxc", **nothing) if is_dft else nullcontext():
            potentials = respond(changes) if len(halves) else changes
        columns.append([np.tensordot(pairs[s], potentials[s], ((1, 2), (1, 2))) for s in (0, 1)])
    blocks = [columns[0][0], columns[1][0], columns[1][1]]
    if is_dft:
        _add_kernel(blocks, free, spins)
    return blocks


def _add_kernel(blocks: list[np.ndarray], free: Any, spins: list[tuple[Any, Any]]) -> None:
    mol, numint, grids = free.mol, free._numint, free.grids
    kernel = numint.cache_xc_kernel(mol, grids, free.xc, free.mo_coeff, free.mo_occ, 1)[2]
    for start in range(0, grids.size, 1000):
        span, pairs = slice(start, start + 1000), []
        values = numint.eval_ao(mol, grids.coords[span], deriv=1).swapaxes(1, 2)
        for filled, empty in spins:
            left, right = (filled.T @ values)[:, :, None], (empty.T @ values)[:, None]
            variables = [left[0] * right[0], *(left[1:] * right[0] + left[0] * right[1:])]
            variables.append((left[1:] * right[1:]).sum(axis=0) / 2)
            shape = (-1, kernel.shape[1], values.shape[2])
            pairs.append(np.stack(variables[: kernel.shape[1]], axis=2).reshape(shape))
        for block, (one, other) in zip(blocks, ((0, 0), (0, 1), (1, 1)), strict=True):
            weighted = 2 * kernel[one, :, other, :, span] * grids.weights[span]
            potentials = np.einsum("xyg,jyg->jxg", weighted, pairs[other])
            block += np.tensordot(pairs[one], potentials, ((1, 2), (1, 2)))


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

"""Measuring a mean field up as a Job, without computing any integral."""

from typing import Any

import numpy as np
from pyscf import dft

from otr_gpu.device.arrays import Array
from otr_gpu.device.threads import worker_count
from otr_gpu.hosts.mean_field.levels.fitting_bases import nuclear_charge, own_fitting_basis
from otr_gpu.hosts.mean_field.levels.own_response import has_own_response
from otr_gpu.hosts.mean_field.levels.provider import geometry_of, sphere_points, vv10_grid
from otr_gpu.hosts.mean_field.levels.suitability import (
    Resolution,
    is_complete,
    is_fitted,
    is_grid_sensitive,
)
from otr_gpu.hosts.mean_field.objects.functional import (
    exchange_parameters,
    variable_count,
    vv10_parameters,
)
from otr_gpu.hosts.mean_field.objects.traits import (
    electron_counts,
    has_continuum,
    is_on_gpu,
    is_smeared,
    reference_of,
)
from otr_gpu.scf.determinant import Reference
from otr_gpu.surrogate.fitting import ExactExchange
from otr_gpu.surrogate.grid import typical_reach
from otr_gpu.surrogate.job import Integrals, Job, Size
from otr_gpu.surrogate.machines import CPU, GPU, SMALLEST_STRIP
from otr_gpu.surrogate.pairs import significant_pairs, stored_pairs

_CAVITY_POINTS = 150  # about half of the 302 on each atom's sphere are exposed
_D_AND_F_BLOCKS = {*range(21, 31), *range(39, 49), *range(57, 81), *range(89, 113)}


def size_of(mf: Any, functions: int, is_complex: bool) -> Size:
    reference, (most, fewest) = reference_of(mf), sorted(electron_counts(mf), reverse=True)
    components = 2 if reference is Reference.GENERALIZED else 1
    occupied = (most + fewest,) if components == 2 else (most, fewest)[: reference.channels]
    if is_smeared(mf):  # the orbitals that hold a fraction are not known beforehand
        occupied = (min(most + most // 2, functions),) * reference.channels
    # The second channel of an open shell adds only the rotations within the first one's orbitals.
    ends = (components * functions, most if reference is Reference.RESTRICTED_OPEN else functions)
    parameters = sum(count * (end - count) for count, end in zip(occupied, ends, strict=False))
    return Size(functions, occupied, parameters * (1 + is_complex), components, is_complex)


def job_of(mf: Any, size: Size, resolution: Resolution, like: Array) -> Job:
    mol, geometry, variables = mf.mol, geometry_of(mf.mol), variable_count(mf)
    exchange, vv10 = ExactExchange(*exchange_parameters(mf)), vv10_parameters(mf)
    machine = GPU if is_on_gpu(mf) else CPU
    is_solvated = has_continuum(mf) and not mf.with_solvent.frozen
    # A tile of two strips is to stay a small part of all the integrals.
    height = max(min(mol.nao // 4, machine.tallest_strip), SMALLEST_STRIP)
    pairs = {h: stored_pairs(significant_pairs(geometry, h)) for h in {SMALLEST_STRIP, height}}
    own_functions = own_fitting_basis(mf).nao if is_fitted(mf) else 0
    integrals, pending = Integrals.DIRECT, 0.0
    if is_fitted(mf):
        integrals = Integrals.FITTED
        # On a GPU the tensor takes what the plan leaves, or else stays on the host.
        if exchange and not is_on_gpu(mf) and getattr(mf.with_df, "_cderi", True) is None:
            pending = own_tensor_bytes(mf, mol.nao**2) / 0.9  # PySCF leaves a tenth free
    elif not is_on_gpu(mf):
        integrals, pending = Integrals.STORED, mol.nao**4 / 0.95 if mf._eri is None else 0
    return Job(
        size,
        pairs[SMALLEST_STRIP],
        typical_reach(geometry),
        resolution.auxmol.nao,
        grid_points(mol, resolution.atom_grid),
        variables,
        exchange,
        integrals,
        pending,
        own_functions,
        own_grid_points(mf),
        worker_count(like),
        resolution.extra_builds,
        machine,
        mol.natm,
        height,
        pairs[height],
        is_solvated=is_solvated,
        is_smeared=is_smeared(mf),
        has_d_shells=any(nuclear_charge(label) in _D_AND_F_BLOCKS for label in mol._basis),
        is_grid_sensitive=is_grid_sensitive(mf, like),
        cavity_points=_CAVITY_POINTS * mol.natm * has_continuum(mf),
        coarse_cavity_points=sphere_points(mol) * mol.natm * is_solvated,
        cavity_matrices=_cavity_matrices(mf.with_solvent) if is_solvated else 0,
        vv10=vv10,
        vv10_points=grid_points(mol, vv10_grid(resolution.atom_grid)) if vv10 else 0,
        own_vv10_points=grid_points(mol, mf.nlcgrids.atom_grid, mf.nlcgrids.level) if vv10 else 0,
        has_own_response=is_complete(mf) and has_own_response(mf, size.is_complex),
    )


def _cavity_matrices(solvent: Any) -> int:
    """gpu4pyscf needs one and its factorization for a conductor. PySCF always makes them all."""
    is_conductor = getattr(solvent, "if_method_in_CPCM_category", False)
    return 2 if is_conductor else 7


def own_tensor_bytes(mf: Any, pairs: float) -> float:
    """The three-index tensors of a fitted mean field, over so many ordered pairs of AOs."""
    return (2 if exchange_parameters(mf)[0] else 1) * 4 * pairs * own_fitting_basis(mf).nao


def own_grid_points(mf: Any) -> int:
    return grid_points(mf.mol, mf.grids.atom_grid, mf.grids.level) if variable_count(mf) else 0


def grid_points(mol: Any, atom_grid: Any, level: int = 3) -> int:
    quiet = mol.copy(deep=False).set(verbose=0)
    atomic = dft.gen_grid.gen_atomic_grids(quiet, atom_grid, level=level)
    return int(np.sum([len(atomic[mol.atom_symbol(atom)][1]) for atom in range(mol.natm)]))

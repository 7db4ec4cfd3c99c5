"""The mean field of a checkpoint, which stores its energy but not what defines that energy."""

from contextlib import suppress
from typing import Any

import numpy as np

from otr_gpu.device.detect import DeviceChoice
from otr_gpu.device.memory import within_allocation
from otr_gpu.hosts.installation import choose_device
from otr_gpu.hosts.mean_field.backends import backend_of
from otr_gpu.hosts.mean_field.objects import conversion
from otr_gpu.jobs.checkpoint import Checkpoint
from otr_gpu.jobs.methods import build_mean_field, method_name
from otr_gpu.jobs.molecule import with_symmetry
from otr_gpu.jobs.settings import Settings

# In hartree. It leaves room for another program's screening of integrals and grid points.
_REPRODUCTION_TOL = 1e-6


def restored_mean_field(checkpoint: Checkpoint, settings: Settings) -> tuple[Any, DeviceChoice]:
    """Return the mean field with the stored orbitals, if it gives them the stored energy."""
    mol, orbitals = _molecule(checkpoint, settings), checkpoint.orbitals
    if settings.smearing or not np.array_equal(orbitals.mo_occ, orbitals.mo_occ.round()):
        raise ValueError("its occupations are fractional, and only a determinant can be checked")
    reference = orbitals.reference(mol)
    mf = build_mean_field(mol, settings, reference)
    if reference in ("uhf", "rohf"):
        # A script may have set these on the mean field, and not on the molecule.
        spins = orbitals.mo_occ if reference == "uhf" else [orbitals.mo_occ > n for n in (0, 1)]
        counts = tuple(int(filled.sum()) for filled in spins)
        if counts != mol.nelec and (reference == "uhf" or counts[::-1] != mol.nelec):
            mf.nelec = counts
    device = choose_device(settings.device, mf, is_complex=orbitals.is_complex)
    mf = conversion.to_gpu(mf) if device.name == "gpu" else mf
    mf.mo_energy, mf.mo_coeff, mf.mo_occ = map(backend_of(mf).array, vars(orbitals).values())
    mf.build()
    error = float(mf.energy_tot(mf.make_rdm1()).real) - checkpoint.energy
    if not abs(error) <= _REPRODUCTION_TOL:
        raise ValueError(
            f"{method_name(reference, settings)} with these flags gives its orbitals an energy "
            f"that is {error:+.2e} Eh from the stored {checkpoint.energy:.8f}; a checkpoint does "
            "not say how its energy was defined, so give the --xc, --grid-level, --density-fit, "
            "--auxbasis, --x2c, --solvent and --solvent-model of its run"
        )
    return mf, device


def _molecule(checkpoint: Checkpoint, settings: Settings) -> Any:
    """It keeps its point group only if the orbitals have it."""
    mol = checkpoint.mol.copy()
    mol.max_memory = within_allocation(settings.max_memory or mol.max_memory)
    with suppress(ValueError):
        symmetric = with_symmetry(mol.copy(), checkpoint.point_group)
        if checkpoint.orbitals.have_symmetry_of(symmetric):
            return symmetric
    return mol

"""The jobs that gpu4pyscf cannot do, or would get wrong without an error.

They are told from the mean field alone, before any integral and without importing gpu4pyscf.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyscf import dft, gto

from otr_gpu.device.arrays import HostArray
from otr_gpu.hosts.mean_field.levels.fitting_bases import (
    HIGHEST_FITTING_MOMENTUM,
    auxiliary_molecule,
    own_fitting_basis,
)
from otr_gpu.hosts.mean_field.levels.suitability import has_own_integrals
from otr_gpu.hosts.mean_field.objects.functional import exchange_parameters
from otr_gpu.hosts.mean_field.objects.traits import (
    are_whole,
    has_continuum,
    has_multigrid,
    has_symmetry,
    is_kohn_sham,
    is_periodic,
    k_points_of,
    reference_of,
)
from otr_gpu.scf.determinant import Reference

_HIGHEST_MOMENTUM = 4
_FUNCTIONAL_METHODS = {
    "eval_xc",
    "eval_xc1",
    "eval_xc_eff",
    "hybrid_coeff",
    "rsh_coeff",
    "_xc_type",
}


def job_obstacle(mf: Any, gradient: bool = False, is_complex: bool = False) -> str | None:
    """Say what gpu4pyscf lacks for the job of a PySCF mean field, if anything."""
    reference, causes = reference_of(mf), [*_unsupported(mf), *_lost_in_conversion(mf)]
    if has_symmetry(mf):
        causes.append("point-group symmetry")
    if is_complex and reference is not Reference.GENERALIZED:
        causes.append("complex orbitals outside GHF")
    if gradient and reference in (Reference.RESTRICTED_OPEN, Reference.GENERALIZED):
        causes.append(f"nuclear gradients of {reference.value} orbitals")
    if gradient and getattr(mf, "with_x2c", None):
        causes.append("nuclear gradients with X2C")
    return _sentence(causes)


def require_convertible(mf: Any) -> None:
    """Refuse a PySCF mean field whose GPU counterpart would be another calculation."""
    _refuse(list(_lost_in_conversion(mf)))


def require_runnable(mf: Any) -> None:
    _refuse(list(_unsupported(mf)))


def _refuse(causes: list[str]) -> None:
    if causes:
        raise NotImplementedError(f"{_sentence(causes)}; run on the CPU")


def _sentence(causes: list[str]) -> str | None:
    return f"not supported on the GPU: {', '.join(dict.fromkeys(causes))}" if causes else None


def _unsupported(mf: Any) -> Iterator[str]:
    """These hold on either device."""
    mol = mf.mol
    for name, shells, most in (
        ("basis", mol._bas, _HIGHEST_MOMENTUM),
        ("ECP", mol._ecpbas, _HIGHEST_MOMENTUM),
        ("fitting", _fitting_shells(mf), HIGHEST_FITTING_MOMENTUM),
    ):
        if (highest := max((shell[gto.ANG_OF] for shell in shells), default=0)) > most:
            yield f"{name} functions of angular momentum {highest} (the limit is {most})"
    if mol.nucmod:
        yield "finite nuclei"
    if mol.omega:
        yield f"mol.omega = {mol.omega} (gpu4pyscf attenuates exchange but not Coulomb)"
    if exchange_parameters(mf)[0] < 0:
        yield "a negative omega (gpu4pyscf leaves its exchange out of the Hessian)"
    if is_kohn_sham(mf) and reference_of(mf) is Reference.GENERALIZED:
        yield "GKS"
    if is_kohn_sham(mf) and _FUNCTIONAL_METHODS & vars(mf._numint).keys():
        yield "a functional from define_xc_"
    if is_periodic(mf):
        yield from _unsupported_in_cell(mf)
    elif hasattr(mf, "U_idx") and getattr(mf, "with_df", None):
        yield "DFT+U with density fitting"


def _fitting_shells(mf: Any) -> Any:
    if not hasattr(getattr(mf, "with_df", None), "auxbasis"):
        return ()
    if is_periodic(mf):
        return auxiliary_molecule(mf.mol, mf.with_df.auxbasis)._bas
    return own_fitting_basis(mf)._bas


def _unsupported_in_cell(mf: Any) -> Iterator[str]:
    cell, k_points = mf.mol, k_points_of(mf)
    if hasattr(mf.kpts, "ibz2bz"):
        yield "k-points with symmetry (KPoints)"
    elif not _is_standard_mesh(cell.get_scaled_kpts(k_points)):
        yield "k-points other than a whole mesh through Gamma, in the order of make_kpts"
    if cell.dimension < 3:
        yield f"cell.dimension = {cell.dimension} (gpu4pyscf's nuclear potential is that of three)"
    atoms = [atom for atom in range(cell.natm) if cell.atom_charge(atom)]
    if len(cell._ecpbas):
        yield "ECPs in a cell"
    elif cell.pseudo and any(cell.atom_symbol(atom) not in cell._pseudo for atom in atoms):
        yield "pseudopotentials on some atoms only (gpu4pyscf leaves out the other nuclei)"
    if is_kohn_sham(mf) and mf.do_nlc():
        yield "VV10 in a cell"
    if any(exchange_parameters(mf)[1:]) and mf.exxdiv not in (None, False, "ewald"):
        yield f"exxdiv = {mf.exxdiv!r} (gpu4pyscf truncates as if there were one k-point)"
    if len(k_points) > 1 and not getattr(mf, "time_reversal_symmetry", True):
        if has_multigrid(mf):
            yield "time_reversal_symmetry = False with multigrid_numint(), which needs it"
        if mf.rsjk:
            yield "time_reversal_symmetry = False with rsjk, which drops a small breaking of it"


def _is_standard_mesh(scaled: HostArray) -> bool:
    """gpu4pyscf takes its phases from the size of the mesh, and not from the k-points."""
    shape = len(scaled) // are_whole(scaled - scaled[0]).sum(axis=0)
    expected = np.indices(shape).reshape(3, -1).T / shape
    return len(expected) == len(scaled) and bool(are_whole(scaled - expected).all())


def _lost_with_cell(mf: Any) -> Iterator[str]:
    """Some of what gpu4pyscf cannot run it cannot convert either."""
    yield from _unsupported(mf)
    if (fitting := type(mf.with_df).__name__) not in ("FFTDF", "GDF"):
        yield f"PySCF's {fitting}"
    if mf.rsjk:
        yield "PySCF's rsjk (set gpu4pyscf's PBCJKMatrixOpt after to_gpu())"


def _lost_in_conversion(mf: Any) -> Iterator[str]:
    mol, solvent = mf.mol, getattr(mf, "with_solvent", None)
    if is_kohn_sham(mf):
        is_known = is_periodic(mf) or type(mf._numint) is dft.numint.NumInt
        if not is_known or _FUNCTIONAL_METHODS & vars(mf._numint).keys():
            yield "GKS" if mf.istype("GHF") else "a functional from define_xc_"
        if mf.xc.lower().endswith("_3c"):
            yield f"the corrections of {mf.xc}"
    if mf.do_gcp() or "d3cso" in f"{mf.disp} {getattr(mf, 'xc', '')}".lower():
        yield "the gCP and D3(CSO) corrections"
    if is_periodic(mf):
        yield from _lost_with_cell(mf)
    elif has_own_integrals(mf):
        yield "integrals of your own"
    if type(getattr(mf, "with_x2c", None)).__name__.startswith("SpinFree") and (
        mf.istype("ROHF") or mf.istype("GHF")
    ):
        yield "scalar X2C with ROHF, ROKS or GHF"
    if mf.istype("QMMM"):
        yield "PySCF's QM/MM (add the charges after to_gpu(), with gpu4pyscf.qmmm)"
    if solvent is not None and not has_continuum(mf):
        yield f"the solvent model {type(solvent).__name__}"
    elif solvent is not None:
        if solvent.frozen:
            yield "a frozen solvent"
        if getattr(solvent, "r_probe", 0) or any(map(gto.is_ghost_atom, mol.elements)):
            yield "a cavity with ghost atoms or r_probe (gpu4pyscf's has another shape)"

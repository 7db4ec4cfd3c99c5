"""Turning a mean field into another kind, including those that PySCF alone gets wrong."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from pyscf import lib
from pyscf.dft import gks, gks_symm, rks, rks_symm, roks, uks, uks_symm
from pyscf.scf import ghf, ghf_symm, hf, hf_symm, rohf, uhf, uhf_symm

from otr_gpu.device.arrays import Array
from otr_gpu.hosts.mean_field.support import has_symmetry, is_kohn_sham, reference_of
from otr_gpu.scf.determinant import Reference
from otr_gpu.scf.spin import block_diagonal

# A subclass comes before its base.
_ONE_ELECTRON = {
    hf_symm.HF1e: rohf.ROHF,
    uhf.HF1e: uhf.UHF,
    uhf_symm.HF1e: uhf.UHF,
    ghf_symm.HF1e: ghf.GHF,
}
_SYMMETRIC_KOHN_SHAM = {
    rks_symm.SymAdaptedRKS: rks.RKS,
    rks_symm.SymAdaptedROKS: roks.ROKS,
    uks_symm.SymAdaptedUKS: uks.UKS,
    gks_symm.GKS: gks.GKS,
}
_SYMMETRIC_HARTREE_FOCK = {
    hf_symm.SymAdaptedROHF: rohf.ROHF,
    hf_symm.SymAdaptedRHF: hf.RHF,
    uhf_symm.SymAdaptedUHF: uhf.UHF,
    ghf_symm.SymAdaptedGHF: ghf.GHF,
}


def to_gpu(mf: Any) -> Any:
    converted = _with_classes(mf, _ONE_ELECTRON | _SYMMETRIC_KOHN_SHAM).to_gpu()
    if getattr(converted, "only_dfj", False):
        converted.direct_scf = False  # PySCF leaves it on, which gpu4pyscf's fitting rejects
    return converted


def without_symmetry(mf: Any) -> Any:
    """Return a view of `mf` on a copy of its molecule that has no point group."""
    if not has_symmetry(mf):
        return mf
    free = _with_classes(mf, _ONE_ELECTRON | _SYMMETRIC_KOHN_SHAM | _SYMMETRIC_HARTREE_FOCK)
    del free.irrep_nelec
    free.mol = mf.mol.copy()
    free.mol.symmetry, free.mol.symmetry_subgroup = False, None
    free.mol.groupname = free.mol.topgroup = "C1"
    free.mol.symm_orb = free.mol.irrep_id = free.mol.irrep_name = None
    return free


def with_reference(mf: Any, reference: Reference) -> Any:
    """Return a view of `mf` without orbitals, as the same or a less constrained `reference`."""
    blank = mf.copy()
    blank.mo_energy = blank.mo_coeff = blank.mo_occ = None
    if reference is reference_of(mf):
        return blank
    if reference is Reference.UNRESTRICTED:
        return blank.to_uks() if is_kohn_sham(mf) else blank.to_uhf()
    if reference is not Reference.GENERALIZED:
        raise ValueError(f"a {reference_of(mf).value} mean field cannot become {reference.value}")
    generalized = blank.to_gks() if is_kohn_sham(mf) else blank.to_ghf()
    if is_kohn_sham(mf):  # PySCF forgets a range parameter or a functional that the user defined
        vars(generalized._numint).update(vars(mf._numint))
    for name in ("get_hcore", "get_ovlp"):
        if _knows_one_spin_only(mf, name):
            setattr(generalized, name, _ForBothSpins(getattr(blank, name)))
    return generalized


def _with_classes(mf: Any, stand_ins: dict[type, type]) -> Any:
    for special, general in stand_ins.items():
        if isinstance(mf, special):
            mf = lib.view(mf, lib.replace_class(type(mf), special, general))
    return mf


def _knows_one_spin_only(mf: Any, method: str) -> bool:
    owners = (cls.__module__.partition(".")[2] for cls in type(mf).__mro__ if method in vars(cls))
    return method in vars(mf) or not all(
        owner.startswith(("scf.", "dft.", "x2c.")) for owner in owners
    )


@dataclass(frozen=True)
class _ForBothSpins:
    method: Callable[..., Array]

    def __call__(self, *args: Any) -> Array:
        matrix = self.method(*args)
        return block_diagonal(matrix, matrix)

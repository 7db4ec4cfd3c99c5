"""Turning a mean field into another kind, including those that PySCF alone gets wrong."""

from collections.abc import Callable
from dataclasses import dataclass
from importlib import import_module
from inspect import isfunction
from typing import Any

from pyscf import lib
from pyscf.dft import gks, gks_symm, rks, rks_symm, roks, uks, uks_symm
from pyscf.scf import ghf, ghf_symm, hf, hf_symm, rohf, uhf, uhf_symm

from otr_gpu.device.arrays import Array
from otr_gpu.hosts.mean_field.objects.gpu_limits import require_convertible
from otr_gpu.hosts.mean_field.objects.traits import (
    electron_counts,
    has_k_points,
    has_multigrid,
    has_symmetry,
    is_kohn_sham,
    is_on_gpu,
    is_periodic,
    reference_of,
)
from otr_gpu.scf.determinant import Reference
from otr_gpu.scf.spin import block_diagonal

_ONE_ELECTRON_METHODS = ("get_hcore", "get_ovlp")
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
    if not is_on_gpu(mf):
        require_convertible(mf)
        if has_multigrid(mf):
            return _without_multigrid(mf).to_gpu().multigrid_numint(mf._numint.mesh)
    unknown = {ghf.HF1e: ghf.GHF, ghf_symm.SymAdaptedGHF: ghf.GHF}
    converted = _with_classes(mf, _ONE_ELECTRON | _SYMMETRIC_KOHN_SHAM | unknown).to_gpu()
    if getattr(converted, "only_dfj", False):
        converted.direct_scf = False  # PySCF leaves it on, which gpu4pyscf's fitting rejects
    return converted


def to_cpu(mf: Any) -> Any:
    if not is_on_gpu(mf):
        return mf
    if is_periodic(mf) and (mf.rsjk or mf.j_engine or hasattr(mf, "U_idx")):
        raise NotImplementedError(
            "gpu4pyscf cannot convert a cell's rsjk, j_engine or DFT+U; make the PySCF mean field "
            "yourself, and give it mo_coeff.get() and mo_occ.get()"
        )
    if has_multigrid(mf):
        return _without_multigrid(mf).to_cpu().multigrid_numint(mf._numint.mesh)
    return mf.to_cpu()


def _without_multigrid(mf: Any) -> Any:
    """Neither library converts its multigrid code."""
    numint = import_module(f"{'gpu4pyscf' if is_on_gpu(mf) else 'pyscf'}.pbc.dft.numint")
    return mf.copy().set(_numint=numint.KNumInt() if has_k_points(mf) else numint.NumInt())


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
    if sum(electron_counts(mf)) != mf.mol.nelectron:
        raise NotImplementedError("GHF has no nelec; give the number of electrons by mol.charge")
    generalized = blank.to_gks() if is_kohn_sham(mf) else blank.to_ghf()
    if is_kohn_sham(mf):  # PySCF forgets a range parameter or a functional that the user defined
        vars(generalized._numint).update(vars(mf._numint))
    for name in _ONE_ELECTRON_METHODS:
        if name in vars(mf):
            setattr(generalized, name, _ForBothSpins(vars(mf)[name]))
    if any(_knows_one_spin_only(type(mf), name) for name in _ONE_ELECTRON_METHODS):
        generalized._collinear_origin = blank
        lib.set_class(generalized, (SpinBlocked, type(generalized)))
    return generalized


def methods_lost_in_conversion(mf: Any) -> list[str]:
    """PySCF copies a user's subclass onto a new base, where its calls of `super()` fail."""
    subclasses = [
        cls
        for cls in type(mf).__mro__
        if any(base.__name__ == "SCF" for base in cls.__mro__)
        and cls.__module__.partition(".")[0] not in ("pyscf", "gpu4pyscf")
    ]
    return [
        name
        for cls in subclasses
        for name, member in vars(cls).items()
        if name != "__init__" and isfunction(member) and "super" in member.__code__.co_names
    ]


def _with_classes(mf: Any, stand_ins: dict[type, type]) -> Any:
    for special, general in stand_ins.items():
        if isinstance(mf, special):
            mf = lib.view(mf, lib.replace_class(type(mf), special, general))
    return mf


def _knows_one_spin_only(kind: type, method: str) -> bool:
    owners = (cls.__module__.partition(".")[2] for cls in kind.__mro__ if method in vars(cls))
    return not all(owner.startswith(("scf.", "dft.", "x2c.")) for owner in owners)


class SpinBlocked:
    """Lets a generalized mean field keep the one-electron terms of a class such as QM/MM.

    They are evaluated with the object's present attributes, so that they follow `reset(mol)`.
    """

    __name_mixin__ = ""

    def get_hcore(self: Any, *args: Any, **kwargs: Any) -> Array:
        return _spin_blocked(self._as_collinear().get_hcore(*args, **kwargs))

    def get_ovlp(self: Any, *args: Any, **kwargs: Any) -> Array:
        return _spin_blocked(self._as_collinear().get_ovlp(*args, **kwargs))

    def _as_collinear(self: Any) -> Any:
        return lib.view(self, type(self._collinear_origin))


@dataclass(frozen=True)
class _ForBothSpins:
    method: Callable[..., Array]

    def __call__(self, *args: Any, **kwargs: Any) -> Array:
        return _spin_blocked(self.method(*args, **kwargs))


def _spin_blocked(matrix: Array) -> Array:
    """UHF may have a core Hamiltonian for each spin."""
    is_pair = isinstance(matrix, tuple | list) or matrix.ndim == 3
    return block_diagonal(*matrix) if is_pair else block_diagonal(matrix, matrix)

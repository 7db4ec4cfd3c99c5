"""What is left out for cells, each refused with its cause."""

from collections.abc import Mapping
from typing import Any

from pyscf import gto

from otr_gpu.hosts.mean_field.objects.traits import reference_of
from otr_gpu.scf.determinant import Reference

_OPTIONS = {
    "follow_external": "use UHF or UKS, or k-points without symmetry, for lower orbitals",
    "check_external": "run the unrestricted mean field to see whether it is lower",
    "check_spin": "run the unrestricted mean field to see whether it is lower",
    "excited": "excited states are for molecules",
}


def require_supported_cell(mf: Any) -> None:
    if not any(".pbc." in cls.__module__ for cls in type(mf).__mro__):
        raise NotImplementedError(
            f"{type(mf).__name__} is a molecule's mean field, but holds a periodic cell; "
            "use the classes of pyscf.pbc, such as cell.RHF() or cell.KRHF(kpts=kpts)"
        )
    if (reference := reference_of(mf)) not in (Reference.RESTRICTED, Reference.UNRESTRICTED):
        names = "GHF and GKS" if reference is Reference.GENERALIZED else "ROHF and ROKS"
        raise NotImplementedError(f"periodic {names} are not supported; use UHF or UKS")
    has_cartesian_shells = mf.mol.cart and mf.mol._bas[:, gto.ANG_OF].max(initial=0) > 1
    if has_cartesian_shells and getattr(mf.kpts, "nop", 1) > 1:
        raise NotImplementedError(
            "Cartesian d functions are not supported with the space group of the k-points; "
            "use cell.cart = False, or k-points without space_group_symmetry"
        )


def require_cell_options(keywords: Mapping[str, Any]) -> None:
    for name, remedy in _OPTIONS.items():
        if keywords.get(name):
            raise NotImplementedError(f"{name} is not supported for periodic systems; {remedy}")

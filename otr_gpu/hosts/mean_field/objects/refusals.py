"""The mean fields and settings that cannot be optimized, each refused with its cause."""

import math
from numbers import Integral, Real
from typing import Any

from otr_gpu.hosts.mean_field.objects.maximum_overlap import maximum_overlap_rule
from otr_gpu.hosts.mean_field.objects.smearing import bath_of
from otr_gpu.hosts.mean_field.objects.traits import (
    electron_counts,
    is_kohn_sham,
    is_on_gpu,
    is_periodic,
    is_stock,
)
from otr_gpu.hosts.mean_field.periodic.refusals import require_supported_cell

_REFUSED_CLASSES = {
    "DHF": "four-component mean fields are not supported; use mf.x2c() for scalar relativity",
    "_SGXHF": (
        "seminumerical exchange (SGX) is not supported: its Fock matrix is not exactly the "
        "derivative of its energy; call undo_sgx(), and use density_fit()"
    ),
    "CDFTBaseMixin": "constrained DFT is not supported: its solution is a saddle point",
}


def require_supported(mf: Any) -> None:
    """Raise an error that names the cause if `mf` is not a mean field that we can optimize."""
    require_known_energy(mf)
    bath_of(mf)
    if not is_stock(mf, "get_occ") and (is_periodic(mf) or maximum_overlap_rule(mf) is None):
        raise NotImplementedError(
            "a custom get_occ (such as fractional or floating occupations) is not "
            "supported: a minimization chooses the occupied orbitals itself; remove it, and use "
            "smearing, or start from the orbitals you want with kernel(mo_coeff, mo_occ)"
        )


def require_known_energy(mf: Any) -> None:
    """The part of `require_supported` that holds however the orbitals were chosen."""
    classes = type(mf).__mro__
    names = {cls.__name__ for cls in classes}
    if not callable(getattr(mf, "istype", None)) or "SCF" not in names:
        raise TypeError(
            f"otr_gpu needs a PySCF mean field such as mol.RHF(), not a {type(mf).__name__}; "
            "for an objective of your own, use otr_gpu.minimize"
        )
    if is_periodic(mf):
        require_supported_cell(mf)
    for cls in classes:
        if cls.__module__.endswith("_lowmem"):
            raise NotImplementedError(
                f"{cls.__module__} is not supported: it keeps packed matrices on the host; "
                "use the plain RHF or RKS"
            )
    for name, message in _REFUSED_CLASSES.items():
        if name in names:
            raise NotImplementedError(message)
    if any(cls.__module__ == "pyscf.x2c.x2c" and cls.__name__ == "SCF" for cls in classes):
        raise NotImplementedError(
            f"x2c.{type(mf).__name__} is not supported: its orbitals are expanded in j-adapted "
            "spinors; for spin-orbit X2C use mol.GHF().x2c1e(), or mol.GKS().x2c1e() for DFT"
        )
    if not names & {"RHF", "UHF", "GHF", "KRHF", "KUHF"}:
        raise NotImplementedError(
            f"{type(mf).__name__} is not supported: it derives from none of PySCF's RHF, ROHF, "
            "UHF and GHF; use one of them, or its Kohn-Sham form"
        )
    if "GHF" in names:
        _require_generalized_support(mf, names)


def _require_generalized_support(mf: Any, names: set[str]) -> None:
    if "_Solvation" in names:
        raise NotImplementedError("PySCF's solvents do not work with GHF or GKS; use UHF or UKS")
    if "QMMM" in names and "SpinBlocked" not in names and "get_hcore" not in vars(mf):
        raise NotImplementedError("PySCF's QM/MM does not work with GHF or GKS; use UHF or UKS")
    if is_on_gpu(mf) and is_kohn_sham(mf):
        raise NotImplementedError(
            "GKS is not supported on the GPU, where its functional is multi-collinear only; "
            "use UKS, or run on the CPU"
        )


def require_valid_settings(mf: Any) -> None:
    """Check the tolerances, the limits and the spin."""
    for name in ("conv_tol", "conv_tol_grad", "max_memory"):
        value = getattr(mf, name)
        if value is None and name == "conv_tol_grad":
            continue
        if not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise ValueError(f"{name} must be a positive finite number, not {value!r}")
    if not isinstance(mf.max_cycle, Integral):
        raise ValueError(f"max_cycle must be an integer, not {mf.max_cycle!r}")
    electron_counts(mf)

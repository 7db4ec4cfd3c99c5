"""Reading the settings of PySCF's and gpu4pyscf's smearing."""

import math
from numbers import Real
from typing import Any

import numpy as np

from otr_gpu.hosts.mean_field.objects.traits import (
    electron_counts,
    electron_total,
    has_k_points,
    has_symmetry,
    is_smeared,
    k_point_count,
    reference_of,
)
from otr_gpu.scf.determinant import Reference
from otr_gpu.scf.smearing.bath import Bath, Reservoir
from otr_gpu.scf.smearing.distributions import Distribution, Fermi, Gaussian

_NO_FREE_ENERGY = {
    Reference.RESTRICTED_OPEN: "ROHF or ROKS, where the orbitals have no one Fock matrix",
    Reference.GENERALIZED: "GHF or GKS, where PySCF puts two electrons in a spin orbital",
}


def bath_of(mf: Any) -> Bath | None:
    """Return None without smearing, and refuse a smearing that defines no free energy."""
    if not is_smeared(mf):
        return None
    if (cause := _NO_FREE_ENERGY.get(reference_of(mf))) is not None:
        raise NotImplementedError(
            f"smearing has no free energy to minimize with {cause}; use RHF, UHF, RKS or UKS"
        )
    if has_symmetry(mf) and mf.irrep_nelec:
        raise NotImplementedError("PySCF's smearing ignores irrep_nelec; drop one of them")
    if not (isinstance(mf.sigma, Real) and 0 < float(mf.sigma) < math.inf):
        raise ValueError(f"sigma must be a positive finite width in hartree, not {mf.sigma!r}")
    distribution = _distribution(mf.smearing_method)
    return Bath(float(mf.sigma), distribution, _reservoirs(mf), k_point_count(mf))


def _distribution(name: Any) -> Distribution:
    """PySCF takes any other name for Gaussian, which would hide a mistake."""
    if str(name).lower() == "fermi":
        return Fermi()
    if str(name).lower() in ("gauss", "gaussian"):
        return Gaussian()
    raise ValueError(f"smearing_method must be 'fermi' or 'gaussian', not {name!r}")


def _reservoirs(mf: Any) -> tuple[Reservoir, ...]:
    """All k-points share a chemical potential."""
    is_unrestricted, count = reference_of(mf) is Reference.UNRESTRICTED, k_point_count(mf)
    spins = tuple(range(count)), tuple(range(count, 2 * count))
    if is_unrestricted and mf.fix_spin:
        return tuple(map(Reservoir, spins, electron_counts(mf), _potentials(mf.mu0, 2)))
    (potential,) = _potentials(mf.mu0, 1)
    if is_unrestricted:
        return (Reservoir(spins[0] + spins[1], electron_total(mf), potential),)
    pairs = electron_counts(mf)[0] if has_k_points(mf) else electron_total(mf) / 2
    return (Reservoir(spins[0], pairs, potential),)


def _potentials(mu0: Any, count: int) -> list[float | None]:
    if mu0 is None:
        return [None] * count
    values = np.asarray(mu0)
    fits = values.shape == () or values.shape == (2,) == (count,)
    if not (fits and values.dtype.kind in "iuf" and np.isfinite(values).all()):
        raise ValueError(
            f"mu0 must be a finite number, or for UHF and UKS with fix_spin two, not {mu0!r}"
        )
    return np.broadcast_to(values * 1.0, (count,)).tolist()

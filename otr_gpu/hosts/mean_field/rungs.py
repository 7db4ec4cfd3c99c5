"""The ladder of surrogates, and which rungs can pay for a given mean field.

None of this depends on the device. `python -m benchmarks.surrogate_error` measures the errors.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from otr_gpu.device.arrays import Array, to_host
from otr_gpu.hosts.mean_field import fitting_bases
from otr_gpu.hosts.mean_field.support import (
    INTEGRAL_METHODS,
    POTENTIAL_METHODS,
    is_kohn_sham,
    is_stock,
)

# Below this size an exact build costs less than setting a surrogate up.
_SMALLEST_BASIS = 50


@dataclass(frozen=True)
class Rung:
    """`fitting_basis` maps a molecule to its auxiliary molecule. See `Surrogate` for the rest."""

    name: str
    fitting_basis: Callable[[Any], Any]
    grid_level: int
    hessian_error: float
    self_sufficient: bool


FULL = Rung("full", fitting_bases.full_basis, 1, 0.005, self_sufficient=True)
SMALL = Rung("small", fitting_bases.small_basis, 0, 0.02, self_sufficient=True)
MINIMAL = Rung("minimal", fitting_bases.minimal_basis, 0, 0.2, self_sufficient=False)


def worthwhile_rungs(mf: Any, overlap: Array) -> list[Rung]:
    """Return the rungs to try, the fastest overall first. There are none if none can pay."""
    mol = mf.mol
    if overlap.shape[0] < _SMALLEST_BASIS or _has_custom_hamiltonian(mf, overlap):
        return []
    # Where the small basis saves as many exact builds, or those are fitted too, it is faster.
    if is_fitted(mf) or fitting_bases.small_basis_suffices(mol):
        return [SMALL, MINIMAL]
    return [FULL, SMALL, MINIMAL]


def is_fitted(mf: Any) -> bool:
    return bool(getattr(mf, "with_df", None)) and not getattr(mf, "only_dfj", False)


def is_complete(mf: Any) -> bool:
    """Whether Coulomb, exchange and a semilocal functional are all the response there is."""
    has_vv10 = is_kohn_sham(mf) and mf.do_nlc()
    return is_stock(mf, *POTENTIAL_METHODS, *INTEGRAL_METHODS) and not has_vv10


def _has_custom_hamiltonian(mf: Any, overlap: Array) -> bool:
    """Whether the object's integrals are other than those of its molecule."""
    mol = mf.mol
    if not mol.natm or overlap.shape[0] != mol.nao:
        return True
    if not np.allclose(to_host(overlap), mol.intor_symmetric("int1e_ovlp"), atol=1e-8):
        return True
    stored = getattr(mf, "_eri", None)
    if stored is None:
        return False
    first = mol.intor("int2e", shls_slice=(0, 1) * 4).flat[0]
    return not np.isclose(np.asarray(stored).flat[0], first)

"""Screening direct builds by what the job's tolerances need, and not by PySCF's fixed 1e-13.

A later build is an increment `G(dD)`. Its error would enter the energy times the whole density. As
`tr(dD G(D))` is known from the builds before, the energy can do without `tr(D G(dD))`, and the
error is then multiplied by `dD` only.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from otr_gpu.device.arrays import Array, fetch, namespace
from otr_gpu.hosts.mean_field.objects.traits import (
    INTEGRAL_METHODS,
    POTENTIAL_METHODS,
    has_own_convergence_test,
    is_smeared,
    is_stock,
    without_solvent,
)

# Errors over the threshold, as measured at this size: of the energy for a unit change of density,
# and of the gradient's norm. Smaller molecules get no credit below half of it.
_SIZE, _ENERGY_ERROR, _GRADIENT_ERROR = 540, 10.0, 3e3
_GRADIENT_SHARE = 0.05  # of its tolerance, for one build
# Below this eigenvalue of the overlap, the orbitals magnify an error of the AO matrices.
_USUAL_DEPENDENCE = 1e-4
_DEFAULT = 1e-13
# The tables of screeners, of both libraries.
SCREENERS = ("_opt", "_opt_gpu", "_opt_jengine")


@dataclass(frozen=True)
class Screening:
    """The thresholds at which one build spends the energy's and the gradient's allowance."""

    for_energy: float
    for_gradient: float

    @classmethod
    def of(cls, mf: Any, overlap: Array, gradient_tol: float) -> "Screening | None":
        """Return None unless the builds are direct, the library's own, and left to us."""
        is_direct = mf.direct_scf and getattr(mf, "_eri", None) is None
        is_chosen = "direct_scf_tol" in vars(mf) or mf.direct_scf_tol != _DEFAULT
        methods = (*POTENTIAL_METHODS, *INTEGRAL_METHODS, "energy_tot")
        if is_chosen or not is_direct or hasattr(mf, "with_df") or is_smeared(mf):
            return None
        if has_own_convergence_test(mf) or not is_stock(without_solvent(mf), *methods):
            return None
        size = max(mf.mol.nao / _SIZE, 0.5)
        least = abs(float(fetch(namespace(overlap).linalg.eigvalsh(overlap)[0])[0]))
        allowed = _GRADIENT_SHARE * gradient_tol * min(math.sqrt(least / _USUAL_DEPENDENCE), 1.0)
        return cls(mf.conv_tol / (_ENERGY_ERROR * size**2), allowed / (_GRADIENT_ERROR * size))

    def threshold(self, change: Array, number: int) -> float:
        """The errors of a chain of increments add up, so its later ones get ever less."""
        xp = namespace(change)
        largest = max(float(fetch(xp.max(xp.abs(change)))[0]), 1e-6)
        return min(self.for_energy / largest, self.for_gradient) * min((2 / max(number, 1)) ** 2, 1)


@contextmanager
def screened(mf: Any, threshold: float) -> Iterator[None]:
    """Loosen the threshold for this block. The object keeps its own, and its screeners."""
    if threshold <= mf.direct_scf_tol:
        yield
        return
    kept = {name: table for name, table in vars(mf).items() if name in SCREENERS}
    vars(mf).update({name: {None: None} for name in kept}, direct_scf_tol=threshold)
    try:
        yield
    finally:
        vars(mf).update(kept)
        del mf.direct_scf_tol

"""The exact level: every build goes through the user's own object, so its overrides apply."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from otr_gpu.device.arrays import Array, fetch, namespace, transposed
from otr_gpu.hosts.mean_field import conventions
from otr_gpu.hosts.mean_field.support import POTENTIAL_METHODS, is_kohn_sham, is_stock
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.field import Response

# Balances the truncation error of a central difference, 1e-8, against screening noise over it.
_DIFFERENCE_STEP = 1e-4


class ExactModel:
    def __init__(self, mf: Any) -> None:
        self.mf = mf
        self.overlap = np.asarray(mf.get_ovlp(mf.mol))
        self.core_hamiltonian = mf.get_hcore(mf.mol)
        for name, matrix in (
            ("overlap", self.overlap),
            ("core Hamiltonian", self.core_hamiltonian),
        ):
            if np.iscomplexobj(matrix):
                raise NotImplementedError(
                    f"the {name} is complex; only real orbitals are supported"
                )
            if not np.isfinite(matrix).all():
                raise ValueError(f"the {name} is not finite; check the geometry and any override")

    def at(self, determinant: Determinant, last: "ExactField | None" = None) -> "ExactField":
        # make_rdm1 tags the density with its orbitals, which speeds up fitted exchange and XC.
        return ExactField(self, self.mf.make_rdm1(*conventions.orbitals_of(determinant)), last)

    def at_density(self, density: Array) -> "ExactField":
        return ExactField(self, conventions.density_for_host(density), None)


class ExactField:
    def __init__(self, model: ExactModel, dm: Array, last: "ExactField | None") -> None:
        mf, self.model, self.dm = model.mf, model, dm
        previous = () if last is None else (last.dm, last.veff)
        self.veff: Array = mf.get_veff(mf.mol, dm, *previous)
        self.energy = float(mf.energy_tot(dm, model.core_hamiltonian, self.veff))
        # A solvent's potential enters only in get_fock.
        fock = mf.get_fock(model.core_hamiltonian, model.overlap, self.veff, dm)
        self.fock = conventions.fock_from_host(fock)

    def moved(self, determinant: Determinant) -> "ExactField":
        return self.model.at(determinant, last=self)

    def response(self, determinant: Determinant) -> Response:
        if is_stock(self.model.mf, *POTENTIAL_METHODS):
            return _analytic_response(self.model.mf, determinant)
        return partial(_numerical_response, self.model, determinant.occupied)


def _analytic_response(mf: Any, determinant: Determinant) -> Response:
    mo_coeff, mo_occ = conventions.orbitals_of(determinant)
    if determinant.reference is Reference.RESTRICTED_OPEN:
        # Given one set of orbitals, PySCF takes the XC kernel at equal spin densities.
        mo_coeff, mo_occ = np.stack([mo_coeff] * 2), np.stack([mo_occ > 0, mo_occ > 1]) * 1.0
    # Left to itself, gen_response may pick the user's coarser `second_grids`.
    grids = {"grids": mf.grids} if is_kohn_sham(mf) else {}
    potential_of = mf.gen_response(mo_coeff, mo_occ, hermi=1, **grids)
    occupied = determinant.occupied

    def response(factors: Sequence[Array]) -> list[Array]:
        half = np.stack([left @ right.T for left, right in zip(factors, occupied, strict=True)])
        changes = conventions.density_for_host(half + transposed(half))
        potentials = np.asarray(potential_of(changes)).reshape(half.shape)
        return [potential @ right for potential, right in zip(potentials, occupied, strict=True)]

    return response


def _numerical_response(
    model: ExactModel, occupied: Sequence[Array], factors: Sequence[Array]
) -> list[Array]:
    """Differentiate the object's own Fock matrix, which holds every term that it has.

    `gen_response` misses an overridden potential, and is wrong for a solvent around an open shell.
    """
    xp, rows = namespace(occupied[0]), []
    for row in range(factors[0].shape[0]):
        lefts = [left[row, ...] for left in factors]
        (square,) = fetch(sum(xp.sum(left * (model.overlap @ left)) for left in lefts))
        step = _DIFFERENCE_STEP / (float(np.sqrt(square)) or 1.0)
        focks = []
        for sign in (1, -1):
            moved = [
                right + sign * step * left for left, right in zip(lefts, occupied, strict=True)
            ]
            focks.append(model.at_density(xp.stack([part @ part.T for part in moved])).fock)
        rows.append((focks[0] - focks[1]) / (2 * step))
    potentials = xp.stack(rows, axis=1)
    return [potentials[spin, ...] @ right for spin, right in enumerate(occupied)]

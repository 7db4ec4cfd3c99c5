"""Exact Hessian products of a cell, by the mean field's own `gen_response`."""

from collections.abc import Sequence
from typing import Any

from otr_gpu.device.arrays import Array, namespace
from otr_gpu.device.complex import adjoint
from otr_gpu.hosts.mean_field.backends import backend_of
from otr_gpu.hosts.mean_field.objects.traits import (
    has_k_points,
    has_multigrid,
    is_kohn_sham,
    k_points_of,
)
from otr_gpu.hosts.mean_field.periodic.layout import CellLayout
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.fock import Response


def has_cell_response(mf: Any) -> bool:
    """PySCF's leaves out the k-points that symmetry relates, and has no VV10.

    With multigrid, that of RKS fails at a single k-point other than Gamma.
    """
    if has_multigrid(mf) and not has_k_points(mf) and k_points_of(mf).any():
        return False
    has_gaps = hasattr(mf.kpts, "ibz2bz") or (is_kohn_sham(mf) and mf.do_nlc())
    return not has_gaps and backend_of(mf).has_response(mf)


def cell_response(mf: Any, layout: CellLayout, determinant: Determinant) -> Response:
    xp, occupied = namespace(layout.overlap), determinant.occupied
    potential_of = layout.backend.cell_response(mf, *layout.orbitals_of(determinant))
    axis = determinant.reference.sets - 1  # a batch follows the spins

    def change_of(factors: Sequence[Array], row: int) -> Array:
        half = xp.stack([x[row] @ adjoint(c) for x, c in zip(factors, occupied, strict=True)])
        if layout.symmetry is not None:  # gpu4pyscf's multigrid code insists on it
            half = layout.symmetry.averaged(half)
        return layout.density_for_host(mf, half + adjoint(half))

    def respond(factors: Sequence[Array]) -> list[Array]:
        changes = [change_of(factors, row) for row in range(factors[0].shape[0])]
        batch = xp.stack(changes, axis=axis)
        potentials = xp.moveaxis(potential_of(batch).reshape(batch.shape), axis, 0)
        matrices = xp.stack([layout.fock_from_host(own) for own in potentials], axis=1)
        return [own @ right for own, right in zip(matrices, occupied, strict=True)]

    return respond

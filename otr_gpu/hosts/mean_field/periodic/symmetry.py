"""The symmetry that a mean field imposes on its k-points."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf.pbc.symm.symmetry import transform_mo_coeff

from otr_gpu.device.arrays import Array, HostArray, indices_to_device, to_device
from otr_gpu.device.complex import is_complex
from otr_gpu.hosts.mean_field.objects.traits import are_whole, k_points_of
from otr_gpu.scf.symmetry import Operations, Symmetry

# The irreducible k-point that an operation starts from, its matrix, and whether it reverses time.
_Operation = tuple[int, HostArray, bool]


def symmetry_name(mf: Any) -> str | None:
    kpts = mf.kpts
    has_group = getattr(kpts, "nop", 1) > 1
    # gpu4pyscf's switch, on which its diagonalization and its exchange rely.
    is_pinned = getattr(mf, "time_reversal_symmetry", False) and opposite_k_points(mf) is not None
    reverses = bool(getattr(kpts, "time_reversal", False) or is_pinned)
    return " and ".join(["the space group"] * has_group + ["time reversal"] * reverses) or None


def symmetry_of(mf: Any, like: Array) -> Symmetry | None:
    if symmetry_name(mf) is None:
        return None
    both = _of_space_group(mf.mol, mf.kpts) if hasattr(mf.kpts, "ops") else _of_time_reversal(mf)
    return Symmetry(*(_joined(operations, like) for operations in both))


def opposite_k_points(mf: Any) -> HostArray | None:
    """Return the index of -k for each k-point, if the mesh holds them all."""
    scaled = mf.mol.get_scaled_kpts(k_points_of(mf))
    sums = scaled[:, None] + scaled
    is_opposite = np.asarray(are_whole(sums).all(axis=2))
    return is_opposite.argmax(axis=1) if is_opposite.any(axis=1).all() else None


def _of_space_group(cell: Any, kpts: Any) -> tuple[list[_Operation], list[_Operation]]:
    """PySCF numbers the operations that also reverse time after the others."""

    def operation(source: int, number: int) -> _Operation:
        reverses, spatial = divmod(int(number), kpts.nop)
        arguments = np.eye(cell.nao), kpts.ops[spatial], kpts.Dmats[spatial]
        matrix = transform_mo_coeff(cell, kpts.kpts_scaled_ibz[source], *arguments)
        return source, matrix, bool(reverses)

    numbers = kpts.stars_ops_bz + kpts.nop * kpts.time_reversal_symm_bz
    keeps_mesh = (kpts.k2opk >= 0).all(axis=0)
    little = [
        operation(source, number)
        for source, own in enumerate(kpts.little_cogroup_ops)
        for number in own[keeps_mesh[own]]
    ]
    return list(map(operation, kpts.bz2ibz, numbers)), little


def _of_time_reversal(mf: Any) -> tuple[list[_Operation], list[_Operation]]:
    opposites, unit = np.asarray(opposite_k_points(mf)), np.eye(mf.mol.nao)
    own = np.arange(len(opposites))
    firsts, sources = np.unique(np.minimum(own, opposites), return_inverse=True)
    stars = [(int(sources[k]), unit, bool(opposites[k] < k)) for k in own]
    little = [(source, unit, False) for source in range(len(firsts))]
    little += [(source, unit, True) for source, k in enumerate(firsts) if opposites[k] == k]
    return stars, little


def _joined(operations: Sequence[_Operation], like: Array) -> Operations:
    sources, matrices, reverses = map(np.array, zip(*operations, strict=True))
    members = np.arange(sources.max() + 1)[:, None] == sources
    means = members / members.sum(axis=1, keepdims=True)
    return Operations(
        indices_to_device(sources, like),
        to_device(matrices if is_complex(like) else matrices.real, like),
        indices_to_device(reverses, like) > 0,
        to_device(means, like),
    )

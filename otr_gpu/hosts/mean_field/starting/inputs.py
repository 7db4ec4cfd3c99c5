"""Checking the densities and orbitals that a user passes, on the host."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from array_api_compat import is_cupy_array

from otr_gpu.device.arrays import HostArray, to_host
from otr_gpu.hosts.mean_field.objects.traits import electron_counts, reference_of
from otr_gpu.scf.determinant import Reference
from otr_gpu.scf.spin import block_diagonal

_OCCUPATIONS = {
    Reference.RESTRICTED: {0, 2},
    Reference.RESTRICTED_OPEN: {0, 1, 2},
    Reference.UNRESTRICTED: {0, 1},
    Reference.GENERALIZED: {0, 1},
}


def channel_densities(
    reference: Reference, size: int, dm: Any, name: str, k_axis: tuple[int, ...] = ()
) -> HostArray:
    """Return one Hermitian matrix of order `size` for each spin channel, and each k-point."""
    dm, is_generalized = numbers(dm, name), reference is Reference.GENERALIZED
    nao = size // 2 if is_generalized else size
    shapes: list[tuple[int, ...]] = [(*k_axis, nao, nao), (2, *k_axis, nao, nao)]
    shapes = [(size, size), *shapes] if is_generalized else shapes
    if dm.shape not in shapes:
        raise ValueError(
            f"{name} has shape {dm.shape}; this basis needs {' or '.join(map(str, shapes))}. "
            "Project a density from another basis with pyscf.scf.addons.project_dm_nr2nr"
        )
    dm = (dm + dm.conj().swapaxes(-1, -2)) / 2
    if is_generalized and dm.shape == (size, size):
        return dm[None]
    spins = np.stack([dm / 2, dm / 2]) if dm.ndim == 2 + len(k_axis) else dm
    if is_generalized:
        return block_diagonal(*spins)[None]
    return spins.mean(axis=0, keepdims=True) if reference.channels == 1 else spins


def shaped_orbitals(
    mf: Any, size: int, mo_coeff: Any, mo_occ: Any, k_axis: tuple[int, ...] = ()
) -> tuple[HostArray, HostArray]:
    """Return them as arrays that suit the reference and the `size` of the basis."""
    reference, counts = reference_of(mf), electron_counts(mf)
    mo_coeff, mo_occ = numbers(mo_coeff, "mo_coeff"), numbers(mo_occ, "mo_occ")
    unrestricted = reference is Reference.UNRESTRICTED
    is_one_set = mo_coeff.ndim - 1 == mo_occ.ndim == 1 + len(k_axis)
    if unrestricted and is_one_set and set(mo_occ.ravel()) <= {0, 1, 2}:
        spins = [mo_occ > 0, mo_occ > 1][:: 1 if counts[0] >= counts[1] else -1]
        mo_coeff, mo_occ = np.stack([mo_coeff] * 2), np.stack(spins) * 1.0
    lead = (2, *k_axis) if unrestricted else k_axis
    columns = mo_occ.shape[-1:]
    expected = ((*lead, size, *columns), (*lead, *columns))
    if not columns or (mo_coeff.shape, mo_occ.shape) != expected:
        raise ValueError(
            f"mo_coeff and mo_occ have shapes {mo_coeff.shape} and {mo_occ.shape}; a "
            f"{reference.value} reference in this basis needs {expected[0]} and {expected[1]}"
        )
    return mo_coeff, mo_occ


def checked_orbitals(mf: Any, size: int, mo_coeff: Any, mo_occ: Any) -> tuple[HostArray, HostArray]:
    """Like `shaped_orbitals`, for a determinant with the molecule's electrons."""
    mo_coeff, mo_occ = shaped_orbitals(mf, size, mo_coeff, mo_occ)
    require_determinant(mf, [mo_occ.real.ravel()])
    return mo_coeff, mo_occ.real


def require_determinant(mf: Any, fillings: Sequence[HostArray]) -> None:
    """The occupations of all sets have to be whole, and to hold the electrons."""
    reference = reference_of(mf)
    allowed, mo_occ = _OCCUPATIONS[reference], np.concatenate(fillings)
    if not set(mo_occ) <= allowed:
        raise ValueError(
            f"mo_occ of a {reference.value} reference may hold only {sorted(allowed)}; "
            "pass fractional occupations as a density, dm0"
        )
    _require_electrons(reference, electron_counts(mf), mo_occ)


def _require_electrons(reference: Reference, counts: tuple[int, int], mo_occ: HostArray) -> None:
    wanted: tuple[int, ...] = counts
    if reference is Reference.GENERALIZED:
        spins, wanted = [mo_occ], (sum(counts),)
    elif reference is Reference.UNRESTRICTED:
        spins = np.split(mo_occ, 2)
    else:
        spins, wanted = [mo_occ > 0, mo_occ > 1], (max(counts), min(counts))
    held = tuple(int(spin.sum()) for spin in spins)
    if held != wanted:
        raise ValueError(
            f"mo_occ holds {' + '.join(map(str, held))} electrons, but the system has "
            f"{counts[0]} alpha and {counts[1]} beta; correct mo_occ, or pass a density, dm0"
        )


def numbers(value: Any, name: str) -> HostArray:
    """Return `value` as finite real or complex numbers of double precision."""
    try:
        array = np.asarray(_on_host(value))
    except ValueError as error:
        raise ValueError(f"the two spins of {name} must have the same shape") from error
    if array.dtype.kind not in "biufc" or not np.isfinite(array).all():
        raise ValueError(f"{name} must hold finite numbers only")
    return array.astype(complex if np.iscomplexobj(array) else float)


def _on_host(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_on_host(part) for part in value]
    return to_host(value) if is_cupy_array(value) else value

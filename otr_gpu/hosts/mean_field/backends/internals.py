"""Every use of gpu4pyscf's private API, and the range of versions that it is known to fit."""

import math
import re
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import cupy
import cupyx
import gpu4pyscf
import numpy as np
from cupy_backends.cuda.libs import cusolver
from gpu4pyscf.dft import numint
from gpu4pyscf.lib import cupy_helper, multi_gpu
from pyscf import gto
from pyscf.lib import current_memory, temporary_env

from otr_gpu.device.arrays import Array, HostArray
from otr_gpu.device.memory import installed_megabytes, within_allocation

# The tags are trusted without a check, so a release that reads them differently would give wrong
# numbers and no error.
OLDEST_VERSION, FIRST_UNKNOWN_VERSION = (1, 9, 0), (1, 10)

# Large blocks bypass CuPy's pool, and the CUDA libraries allocate for themselves.
_ALLOCATION_FAILURES = re.compile("cudaErrorMemoryAllocation|_ALLOC_FAILED|_OUT_OF_MEMORY")
# This is how fitted exchange reports that not even one density fits.
_BATCH_ASSERTIONS = ("assert dm_batch_size > 0", "assert blksize > 0")
_NEGLIGIBLE_OCCUPATION = 1e-10
NEGLIGIBLE_PAIR = 1e-28  # the overlap of two shells that a fitted tensor leaves out


def require_supported_version() -> None:
    version = tuple(int(part) for part in re.findall(r"\d+", gpu4pyscf.__version__)[:3])
    if not OLDEST_VERSION <= version < FIRST_UNKNOWN_VERSION:
        oldest, unknown = (".".join(map(str, v)) for v in (OLDEST_VERSION, FIRST_UNKNOWN_VERSION))
        raise RuntimeError(
            f"gpu4pyscf {gpu4pyscf.__version__} is not supported; install a version "
            f">={oldest},<{unknown}, as the extras cuda12 and cuda13 do"
        )


def untagged(value: Any) -> Array:
    """The one place where gpu4pyscf's arrays become plain ones."""
    if isinstance(value, list | tuple):  # cupy.asarray fails on a sequence of tagged arrays
        return cupy.stack([untagged(part) for part in value])
    # cupy.asarray would hand a tagged array back with its tags.
    return cupy.asarray(value).view(cupy.ndarray)


def tagged(array: Array, **tags: Any) -> Array:
    return cupy_helper.tag_array(array, **tags)


def factored_densities(factors: Sequence[Array], occupied: Sequence[Array]) -> Array:
    """Return a batch of `L C^T + C L^T`, tagged so that exchange and XC work on the factors.

    Fitted exchange reads `factor_l`, `factor_r` and `symmetrize`; XC reads `mo1` and `occ_coeff`.
    Both then ignore the matrix, so it must never be edited.
    """
    if len(factors) == 1:
        changes, orbitals = cupy.ascontiguousarray(factors[0]), cupy.ascontiguousarray(occupied[0])
        left = 2 * changes  # for both spins; the restricted XC code doubles `mo1` itself
        half = left @ orbitals.T
    else:
        left = changes = _stacked(factors)
        orbitals = _stacked(occupied)
        half = left @ orbitals.swapaxes(1, 2)[:, None]
    return tagged(
        cupy.ascontiguousarray(half + half.swapaxes(-1, -2)),
        factor_l=left,
        factor_r=orbitals,
        symmetrize=1,
        mo1=changes,
        occ_coeff=orbitals,
    )


def with_factors(dm: Array, factors: tuple[Array, Array] | None) -> Array:
    """Tag `dm` as `L R^T`. Fitted exchange would decompose it, and a stack of them slowly."""
    if factors is None:
        lefts, rights = [], []
        for matrix in dm if dm.ndim == 3 else [dm]:
            values, vectors = cupy.linalg.eigh(matrix)
            kept = cupy.flatnonzero(abs(values) > _NEGLIGIBLE_OCCUPATION)
            lefts.append(vectors[:, kept] * values[kept])
            rights.append(vectors[:, kept].conj())
        factors = (_stacked(lefts), _stacked(rights)) if dm.ndim == 3 else (lefts[0], rights[0])
    left, right = map(cupy.ascontiguousarray, factors)
    return tagged(dm, factor_l=left, factor_r=right)


def _stacked(spins: Sequence[Array]) -> Array:
    """Pad both spins with zeros to one number of orbitals."""
    result = cupy.zeros((2, *spins[0].shape[:-1], max(part.shape[-1] for part in spins)))
    for spin, part in enumerate(spins):
        result[spin, ..., : part.shape[-1]] = part
    return result


def ao_evaluator(mol: Any) -> Callable[[Array, int, HostArray], Array]:
    """Return a function for `(components, AOs, points)`, of the whole shells that a mask marks.

    Given `mol` itself, `eval_ao` would take all AOs, and undo their sorting by a matrix product.
    """
    sorting = numint._GDFTOpt.from_mol(mol)
    offsets = sorting._sorted_mol.ao_loc_nr()

    def evaluate(points: Array, order: int, wanted: HostArray) -> Array:
        is_kept = wanted[sorting._ao_idx]
        shells = np.flatnonzero(is_kept[offsets[:-1]])
        starts = np.append(0, np.cumsum(np.diff(offsets)[shells]))
        rows = np.argsort(sorting._ao_idx[is_kept])
        indices = cupy.asarray(np.concatenate([shells, starts, rows]).astype(np.int32))
        groups = np.searchsorted(shells, sorting.l_ctr_offsets).astype(np.int32)
        count = len(shells)
        values = numint.eval_ao(
            sorting._sorted_mol,
            points,
            order,
            gdftopt=sorting,
            transpose=False,
            screening_info=(len(rows), indices[:count], indices[count : -len(rows)], groups),
        )
        return cupy.take(values if order else values[None], indices[-len(rows) :], axis=1)

    return evaluate


def build_tensor(fitting: Any, omega: float | None, may_use_device: bool) -> None:
    """Do what the first fitted exchange would, but choose the place unless the user has."""
    with fitting.range_coulomb(omega, None, None) as one:
        if one._cderi is not None:
            return
        release_idle_blocks()
        place = one.use_gpu_memory if may_use_device else bool(one.use_gpu_memory)
        with temporary_env(one, use_gpu_memory=place):
            try:
                one.build(omega=omega)
                return
            except AssertionError as error:
                if not is_out_of_memory(error):
                    raise
            # With general contractions, all pairs of two angular momenta must fit in one batch.
            with temporary_env(one, mol=_segmented(one.mol)):
                one.build(omega=omega)


def _segmented(mol: Any) -> Any:
    """Return the same AOs, in the same order, with one contraction in each shell."""
    counts, split = mol._bas[:, gto.NCTR_OF], mol.copy(deep=False)
    shells = split._bas = np.repeat(mol._bas, counts, axis=0)
    shells[:, gto.PTR_COEFF] += shells[:, gto.NPRIM_OF] * np.concatenate(
        list(map(np.arange, counts))
    )
    shells[:, gto.NCTR_OF] = 1
    return split


@contextmanager
def checked_decompositions() -> Iterator[None]:
    """By default CuPy ignores a failure of cuSOLVER, and returns what it had got to."""
    try:
        with cupyx.errstate(linalg="raise"):
            yield
    except cusolver.CUSOLVERError as error:  # such as for a matrix of too high an order
        if is_out_of_memory(error):
            raise
        raise np.linalg.LinAlgError(str(error)) from error


def device_count() -> int:
    return int(multi_gpu.num_devices)


def release_idle_blocks() -> None:
    """gpu4pyscf's batches, and all large arrays, cannot use what CuPy's pool holds back."""
    cupy.get_default_memory_pool().free_all_blocks()


def free_memory() -> int:
    release_idle_blocks()
    return int(cupy_helper.get_avail_mem())


def free_host_memory() -> float:
    """gpu4pyscf refuses a tensor on the host beyond PYSCF_MAX_MEMORY, if that is set."""
    usable = within_allocation(0.75 * installed_megabytes())
    limit = min(float(cupy_helper._MAX_MEMORY or math.inf), usable)
    return 0.95e6 * (limit - float(current_memory()[0]))


def is_out_of_memory(error: Exception) -> bool:
    """Recognize each way in which CuPy and gpu4pyscf report a full device."""
    if isinstance(error, MemoryError):
        return isinstance(error, cupy.cuda.memory.OutOfMemoryError) or "GPU memory" in str(error)
    if isinstance(error, AssertionError):
        frame = traceback.extract_tb(error.__traceback__)[-1]
        return frame.line in _BATCH_ASSERTIONS or frame.name == "int3c2e_evaluator"
    return bool(_ALLOCATION_FAILURES.search(str(error)))

"""Comparing a kernel with its twin on a small problem.

The problem is a fixed one: the arguments of a first real call are often zeros or a single vector,
on which a wrong kernel would pass.
"""

from typing import Any

import numpy as np

from otr_gpu.device import twins
from otr_gpu.device.arrays import to_host
from otr_gpu.device.launches import ROWS, THREADS, TILE, Launcher

# In machine epsilons, relative to the largest element. The sums here have a dozen terms.
_TOLERANCE = 100


def failure(cupy: Any, step: str, dtype: Any) -> str | None:
    """Return why the kernel of `step` cannot be used on the current device, or None if it can."""
    kernel = getattr(Launcher(cupy, dtype), step)
    for arguments in _samples(step):
        # The twin runs on the host in float64, so it shares no fault with the device.
        expected = _as_tuple(getattr(twins, step)(*arguments))
        try:
            results = kernel(*(_upload(cupy, argument, dtype) for argument in arguments))
            found = [to_host(result) for result in _as_tuple(results)]
        except MemoryError:
            raise  # says nothing about the kernel, and the caller may free memory and try again
        except Exception as error:  # CuPy's compiler, loader and driver errors share no base
            return f"it did not compile or launch ({type(error).__name__}: {error})"
        for ours, theirs in zip(found, expected, strict=True):
            deviation = np.abs(ours - theirs).max() / np.abs(theirs).max()
            if not deviation <= _TOLERANCE * np.finfo(dtype).eps:
                return f"it differs from its array API twin by {deviation:.1e} (relative)"
    return None


def _samples(step: str) -> list[tuple[Any, ...]]:
    """Return arguments that span several blocks, row groups and tiles, and fill the last partly."""
    random = np.random.default_rng(0).standard_normal
    count, depth, length, size, floor = ROWS + 1, 5, THREADS + 37, TILE + 7, 0.25
    subspace = (*random((2, depth, length)), random((count, depth)), random(count))
    gradients = (random(length), None)
    preconditioner = (random(length), random(count), floor)
    positions = np.flatnonzero(np.tril(random((size, size)) > 0, -1)).astype(np.int64)
    slots = np.full(size * size, positions.size, dtype=np.int64)
    slots[positions] = np.arange(positions.size)
    samples: dict[str, list[tuple[Any, ...]]] = {
        "residuals": [(*subspace, gradient) for gradient in gradients],
        "divide_by_diagonal": [(random((count, length)), *preconditioner)],
        "preconditioned_residuals": [
            (*subspace, gradient, *preconditioner) for gradient in gradients
        ],
        "unpack_rotations": [(random((2, positions.size)), slots, size)],
        "pack_rotations": [(random((2, size, size)), positions)],
    }
    return samples[step]


def _upload(cupy: Any, argument: Any, dtype: Any) -> Any:
    if not isinstance(argument, np.ndarray):
        return argument
    return cupy.asarray(argument.astype(dtype) if argument.dtype.kind == "f" else argument)


def _as_tuple(results: Any) -> tuple[Any, ...]:
    return results if isinstance(results, tuple) else (results,)

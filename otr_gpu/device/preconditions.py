"""Which calls a kernel can serve.

Given mismatched arrays, a kernel would read out of bounds where its twin broadcasts, converts or
raises. Such calls go to the twin, as do empty ones, for which CUDA has no launch.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from otr_gpu.device.arrays import Array

PRECISIONS = (np.dtype(np.float32), np.dtype(np.float64))

# Each array of a call, with the shape and dtype that the kernel takes it to have.
_Layout = list[tuple[Array, tuple[int, ...], Any]]


def hold(cupy: Any, step: str, arguments: tuple[Any, ...]) -> bool:
    """Whether the kernel of `step` can take these arguments on the current device."""
    first = arguments[0]
    if first.dtype not in PRECISIONS or first.ndim != (3 if step == "pack_rotations" else 2):
        return False
    current_device = cupy.cuda.Device()
    return all(
        isinstance(array, cupy.ndarray)
        and array.shape == shape
        and array.dtype == dtype
        and array.size > 0
        and array.device == current_device
        for array, shape, dtype in _LAYOUTS[step](*arguments)
    )


def _residuals(
    basis: Array, sigma: Array, coefficients: Array, shifts: Array, gradient: Array | None
) -> _Layout:
    (depth, length), count, real = basis.shape, shifts.size, basis.dtype
    layout: _Layout = [
        (basis, (depth, length), real),
        (sigma, (depth, length), real),
        (coefficients, (count, depth), real),
        (shifts, (count,), real),
    ]
    return layout if gradient is None else [*layout, (gradient, (length,), real)]


def _divide_by_diagonal(vectors: Array, diagonal: Array, shifts: Array, floor: float) -> _Layout:
    (count, length), real = vectors.shape, vectors.dtype
    return [(vectors, (count, length), real), (diagonal, (length,), real), (shifts, (count,), real)]


def _preconditioned_residuals(
    basis: Array,
    sigma: Array,
    coefficients: Array,
    shifts: Array,
    gradient: Array | None,
    diagonal: Array,
    diagonal_shifts: Array,
    floor: float,
) -> _Layout:
    return [
        *_residuals(basis, sigma, coefficients, shifts, gradient),
        (diagonal, (basis.shape[1],), basis.dtype),
        (diagonal_shifts, (shifts.size,), basis.dtype),
    ]


def _unpack_rotations(vectors: Array, slots: Array, size: int) -> _Layout:
    return [(vectors, vectors.shape, vectors.dtype), (slots, (size * size,), np.int64)]


def _pack_rotations(matrices: Array, positions: Array) -> _Layout:
    count, size, _ = matrices.shape
    return [
        (matrices, (count, size, size), matrices.dtype),
        (positions, (positions.size,), np.int64),
    ]


_LAYOUTS: dict[str, Callable[..., _Layout]] = {
    "residuals": _residuals,
    "divide_by_diagonal": _divide_by_diagonal,
    "preconditioned_residuals": _preconditioned_residuals,
    "unpack_rotations": _unpack_rotations,
    "pack_rotations": _pack_rotations,
}
STEPS = tuple(_LAYOUTS)

"""Compiling the sources in `kernels/` with CuPy, and launching them with the right arguments."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from otr_gpu.device.arrays import Array

THREADS = 256  # in a block of the subspace kernels
ROWS = 8  # residuals that share one read of the subspace; each takes registers and shared memory
TILE, TILE_ROWS = 32, 8  # a row of a tile is one warp
# A limit that ignores the device keeps the order of a sum the same on all devices.
MAX_BLOCKS = 2048


def source_directory() -> Path:
    """Return `kernels/`, which is inside the package in a wheel and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "kernels" if (package / "kernels").is_dir() else package.parent / "kernels"


def compile_options(dtype: Any) -> tuple[str, ...]:
    """Return the macros that the sources expect, for float32 or float64."""
    real = {"float32": "float", "float64": "double"}[np.dtype(dtype).name]
    macros = {"REAL": real, "THREADS": THREADS, "ROWS": ROWS, "TILE": TILE, "TILE_ROWS": TILE_ROWS}
    return tuple(f"-D{name}={value}" for name, value in macros.items())


class Launcher:
    """The kernels of one precision, as methods that mirror `twins.py`.

    Arrays must be non-empty, of matching shapes and of this precision: a kernel checks nothing.
    """

    def __init__(self, cupy: Any, dtype: Any) -> None:
        self._cupy, self._dtype = cupy, np.dtype(dtype)
        self._compiled: dict[str, Callable[..., None]] = {}

    def residuals(
        self, basis: Array, sigma: Array, coefficients: Array, shifts: Array, gradient: Array | None
    ) -> Array:
        count, length = coefficients.shape[0], basis.shape[1]
        result = self._empty(count, length)
        inputs = _subspace_arguments(basis, sigma, coefficients, shifts, gradient)
        grid = (_column_blocks(length), _groups(count, ROWS))
        self._launch("subspace.cu", "residuals", grid, (THREADS,), *inputs, result)
        return result

    def divide_by_diagonal(
        self, vectors: Array, diagonal: Array, shifts: Array, floor: float
    ) -> Array:
        count, length = vectors.shape
        result = self._empty(count, length)
        arguments = (vectors, diagonal, shifts, float(floor), count, length, result)
        grid = (_column_blocks(length),)
        self._launch("subspace.cu", "divide_by_diagonal", grid, (THREADS,), *arguments)
        return result

    def preconditioned_residuals(
        self,
        basis: Array,
        sigma: Array,
        coefficients: Array,
        shifts: Array,
        gradient: Array | None,
        diagonal: Array,
        diagonal_shifts: Array,
        floor: float,
    ) -> tuple[Array, Array]:
        count, length = coefficients.shape[0], basis.shape[1]
        blocks = _column_blocks(length)
        corrections, squares = self._empty(count, length), self._empty(count)
        partial = self._cupy.empty((count, blocks), dtype=np.float64)
        inputs = _subspace_arguments(basis, sigma, coefficients, shifts, gradient)
        arguments = (*inputs, diagonal, diagonal_shifts, float(floor), corrections, partial)
        grid = (blocks, _groups(count, ROWS))
        self._launch("subspace.cu", "preconditioned_residuals", grid, (THREADS,), *arguments)
        self._launch("subspace.cu", "sum_rows", (count,), (THREADS,), partial, blocks, squares)
        return corrections, squares

    def unpack_rotations(self, vectors: Array, slots: Array, size: int) -> Array:
        count, length = vectors.shape
        matrices = self._empty(count, size, size)
        self._launch_on_tiles("unpack_rotations", vectors, slots, length, int(size), matrices)
        return matrices

    def pack_rotations(self, matrices: Array, positions: Array) -> Array:
        count, size, _ = matrices.shape
        length = positions.shape[0]
        vectors = self._empty(count, length)
        self._launch_on_tiles("pack_rotations", matrices, positions, length, size, vectors)
        return vectors

    def _launch_on_tiles(
        self, name: str, batch: Array, indices: Array, length: int, size: int, result: Array
    ) -> None:
        tiles = _groups(size, TILE)
        arguments = (batch, indices, batch.shape[0], length, size, result)
        self._launch("rotations.cu", name, (tiles, tiles), (TILE, TILE_ROWS), *arguments)

    def _launch(
        self, file: str, name: str, grid: tuple[int, ...], block: tuple[int, ...], *arguments: Any
    ) -> None:
        if name not in self._compiled:
            source = (source_directory() / file).read_text(encoding="utf-8")
            options = compile_options(self._dtype)
            self._compiled[name] = self._cupy.RawKernel(source, name, options=options)
        self._compiled[name](grid, block, tuple(map(self._for_kernel, arguments)))

    def _for_kernel(self, argument: Any) -> Any:
        # CuPy hands over the bytes of a scalar unconverted, and the address of an array without
        # its strides.
        if isinstance(argument, int):
            return np.int64(argument)
        if isinstance(argument, float):
            return self._dtype.type(argument)
        return self._cupy.ascontiguousarray(argument)

    def _empty(self, *shape: int) -> Array:
        return self._cupy.empty(shape, dtype=self._dtype)


def _subspace_arguments(
    basis: Array, sigma: Array, coefficients: Array, shifts: Array, gradient: Array | None
) -> tuple[Any, ...]:
    # CuPy documents no way to pass a null pointer, so an array that is not read stands in.
    optional = (shifts, 0) if gradient is None else (gradient, 1)
    return (basis, sigma, coefficients, shifts, *optional, *coefficients.shape, basis.shape[1])


def _groups(count: int, group_size: int) -> int:
    return -(-count // group_size)


def _column_blocks(length: int) -> int:
    return min(_groups(length, THREADS), MAX_BLOCKS)

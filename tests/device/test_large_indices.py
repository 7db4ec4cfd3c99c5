"""Offsets beyond 32 bits. The arrays are untouched address space, and only the last block runs."""

import math
import mmap

import numpy as np
import pytest

from otr_gpu.device.launches import MAX_BLOCKS, THREADS, Launcher

MAP_NORESERVE = 0x4000  # Linux's; the mmap module has it from Python 3.13
SIZE = 2**16 + 32


def sparse_zeros(shape, dtype=np.float32):
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE | mmap.MAP_ANONYMOUS | MAP_NORESERVE)
    return np.frombuffer(memory, dtype).reshape(shape)


@pytest.fixture
def launcher(host_cupy):
    host_cupy.empty = sparse_zeros
    host_cupy.first_block = lambda grid: (grid[0] - 1, grid[1] - 1)
    return Launcher(host_cupy, np.float32)


def test_subspace_with_more_than_2_to_the_32_elements(launcher):
    length = 64 * MAX_BLOCKS * THREADS
    depth = 2**32 // length + 1
    basis, diagonal = sparse_zeros((depth, length)), sparse_zeros((length,))
    basis[-1, -1] = 3
    coefficients, shifts = np.ones((1, depth), np.float32), np.full(1, -1, np.float32)
    corrections, squares = launcher.preconditioned_residuals(
        basis, basis, coefficients, shifts, None, diagonal, 2 * shifts, 0.1
    )
    assert (corrections[0, -1], squares[0]) == (3, 36)


def test_unpacking_to_more_than_2_to_the_32_elements(launcher):
    slots = sparse_zeros((SIZE * SIZE,), np.int64)
    slots[-2] = 1
    matrices = launcher.unpack_rotations(np.array([[0, 5]], np.float32), slots, SIZE)
    assert matrices[0, -2:, -2:].tolist() == [[0, -5], [5, 0]]


def test_packing_from_more_than_2_to_the_32_elements(launcher):
    matrices = sparse_zeros((1, SIZE, SIZE))
    matrices[0, -2:, -2:] = [[0, 2], [7, 0]]
    assert launcher.pack_rotations(matrices, np.array([SIZE * SIZE - 2])).tolist() == [[5]]

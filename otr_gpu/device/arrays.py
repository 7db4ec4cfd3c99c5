"""Creating arrays beside an existing one, and the named transfers to and from the host."""

import itertools
import math
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from array_api_compat import (
    array_namespace,
    device,
    is_cupy_array,
    is_torch_array,
    is_writeable_array,
)
from numpy.typing import ArrayLike, NDArray

Array = Any  # an array of any library that array-api-compat knows
HostArray = NDArray[Any]
_NUMPY = array_namespace(np.zeros(0))


def namespace(array: Array) -> Any:
    """Return the array API namespace of `array`."""
    # Looking NumPy's up costs more than most operations of a small molecule.
    return _NUMPY if type(array) is np.ndarray else array_namespace(array)


def to_host(array: Array) -> HostArray:
    """Copy `array` to NumPy. On a GPU this waits for all queued work."""
    if isinstance(array, np.ndarray | np.generic):
        return np.asarray(array)
    if is_cupy_array(array):
        return array.get()
    if is_torch_array(array):
        return array.detach().cpu().numpy()
    return np.from_dlpack(namespace(array).asarray(array, device=_default_device(array)))


def detached(array: Array) -> Array:
    """Return `array` without PyTorch's graph, to which each further operation would add."""
    return array.detach() if is_torch_array(array) else array


def _default_device(array: Array) -> Any:
    return device(namespace(array).empty(0))


def fetch(*arrays: Array) -> list[HostArray]:
    """Bring several small arrays of one dtype to the host, as float64, in a single transfer."""
    xp = namespace(arrays[0])
    flat = to_host(xp.concat([xp.reshape(array, (-1,)) for array in arrays])).astype(float)
    pieces, start = [], 0
    for array in arrays:
        stop = start + math.prod(array.shape)
        pieces.append(flat[start:stop].reshape(tuple(array.shape)))
        start = stop
    return pieces


def to_device(values: ArrayLike, like: Array) -> Array:
    """Copy host numbers to the library, device and dtype of `like`."""
    return namespace(like).asarray(
        np.ascontiguousarray(values), dtype=like.dtype, device=device(like)
    )


def indices_to_device(indices: ArrayLike, like: Array) -> Array:
    """Copy host indices to the library and device of `like`."""
    return namespace(like).asarray(np.asarray(indices, dtype=np.int64), device=device(like))


def columns_of(matrix: Array, indices: ArrayLike) -> Array:
    """Return the columns of `matrix` that host `indices` name."""
    return namespace(matrix).take(matrix, indices_to_device(indices, like=matrix), axis=1)


def zeros(shape: Sequence[int], like: Array) -> Array:
    """Return zeros with the library, device and dtype of `like`."""
    return namespace(like).zeros(tuple(shape), dtype=like.dtype, device=device(like))


def padded(parts: Sequence[Array], width: int | None = None) -> Array:
    """Stack arrays, with zeros that fill their last axes up to `width`, or to the widest."""
    xp = namespace(parts[0])
    width = max(part.shape[-1] for part in parts) if width is None else width
    if all(part.shape[-1] == width for part in parts):
        return xp.stack(list(parts))
    stack = zeros((len(parts), *parts[0].shape[:-1], width), like=parts[0])
    for number, part in enumerate(parts):
        stack[number, ..., : part.shape[-1]] = part
    return stack


def identity(size: int, like: Array) -> Array:
    """Return an identity matrix with the library, device and dtype of `like`."""
    return namespace(like).eye(size, dtype=like.dtype, device=device(like))


def at_least(array: Array, floor: float) -> Array:
    """Raise elements to `floor`. Unlike `clip`, this needs no mask and so no wait for a GPU."""
    return namespace(array).maximum(array, zeros((), like=array) + floor)


def transposed(matrices: Array) -> Array:
    """Swap the last two axes (`.mT` is missing from older NumPy and CuPy)."""
    return namespace(matrices).matrix_transpose(matrices)


def row_dots(left: Array, right: Array) -> Array:
    """Return the inner product of each row of `left` with the same row of `right`."""
    if is_cupy_array(left):  # cuBLAS would give each long product to a single block of threads
        return (left * right).sum(axis=1)
    return (left[:, None, :] @ right[:, :, None])[:, 0, 0]


def column_dots(left: Array, right: Array) -> Array:
    """Return `sum(left * right, axis=-2)` of real arrays, without the temporary if possible."""
    if isinstance(left, np.ndarray):
        return np.einsum("...ij,...ij->...j", left, right)
    if is_cupy_array(left):
        return _dot_kernel()(left, right, axis=-2)
    return namespace(left).sum(left * right, axis=-2)


@cache
def _dot_kernel() -> Any:
    import cupy

    return cupy.ReductionKernel("T x, T y", "T z", "x * y", "a + b", "z = a", "0", "column_dots")


def with_rows(block: Array, start: int, rows: Array) -> Array:
    """Return `block` with `rows` written from `start` on, in place where the library allows."""
    stop = start + rows.shape[0]
    if not is_writeable_array(block):
        return namespace(block).concat([block[:start, :], rows, block[stop:, :]])
    block[start:stop, :] = rows
    return block


def add_at(total: Array, positions: Array, values: Array) -> None:
    """Add each of `values` to the rows of `total` that the same row of `positions` names.

    The positions within one row are distinct. A GPU adds all rows at once, in no fixed order.
    """
    if is_cupy_array(total):
        namespace(total).add.at(total, positions, values)
        return
    for row in range(positions.shape[0]):
        _add_at_distinct(total, positions[row, :], values[row, ...])


def _add_at_distinct(total: Array, positions: Array, values: Array) -> None:
    if isinstance(total, np.ndarray):
        total[positions] += values
        return
    # The standard cannot scatter, but a search among the sorted positions can gather.
    xp = namespace(total)
    order, everywhere = xp.argsort(positions), xp.arange(total.shape[0], device=device(total))
    slots = xp.searchsorted(xp.take(positions, order), everywhere)
    sources = xp.take(order, xp.minimum(slots, slots * 0 + (positions.shape[0] - 1)))
    found = xp.take(positions, sources) == everywhere
    found = xp.reshape(xp.astype(found, total.dtype), (-1, *[1] * (total.ndim - 1)))
    total += xp.take(values, sources, axis=0) * found


def spans(size: int, most: int) -> list[slice]:
    """Cut `range(size)` into the fewest runs of at most `most`, of about equal length."""
    edges = np.linspace(0, size, -(-size // most) + 1).round().astype(int).tolist()
    return [slice(start, stop) for start, stop in itertools.pairwise(edges)]

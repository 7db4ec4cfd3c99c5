"""From changes of density `L R^T + R L^T` to a batch of the grid, and from a potential there back.

With `K` AOs on a block, density matrices cost `K^2` a point, and a meta-GGA pays that four times.
The `o` orbitals cost `K o`, whatever the functional. In here the first axis runs over the blocks.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from otr_gpu.device.arrays import (
    Array,
    add_at,
    column_dots,
    indices_to_device,
    namespace,
    transposed,
    zeros,
)
from otr_gpu.surrogate.grid import Grid
from otr_gpu.surrogate.machines import CPU

# A batch's change of the density's variables, `(rows * channels, variables, points)`, to that of
# the weighted potential.
Kernel = Callable[[Array], Array]
# Where each block's share goes in the total, and those shares.
Share = tuple[Array, Array]


def matrix_work(reach: float, variables: int, elementwise: float = CPU.elementwise) -> float:
    """The operations of a response, for each point and channel."""
    return reach * (
        16 * reach + 28 * elementwise if variables > 4 else 4 * reach + 16 * elementwise
    )


def orbital_work(
    reach: float,
    variables: int,
    orbitals: float,
    elementwise: float = CPU.elementwise,
    are_kept: bool = False,
) -> float:
    """If the occupied orbitals `are_kept` on the grid, only their changes are evaluated."""
    return orbitals * min(variables, 4) * ((4 if are_kept else 6) * reach + 12 * elementwise)


def suits_orbitals(grid: Grid, variables: int, right: Sequence[Array], are_kept: bool) -> bool:
    """Whether `ByOrbitals` is less work than `ByMatrices`."""
    orbitals = sum(part.shape[1] for part in right) / len(right)
    work = orbital_work(grid.reach, variables, orbitals, are_kept=are_kept)
    return work < matrix_work(grid.reach, variables) and all(part.shape[1] for part in right)


def contraction(
    grid: Grid,
    variables: int,
    factors: Sequence[Array],
    right: Sequence[Array],
    are_kept: bool = False,
) -> "ByMatrices | ByOrbitals":
    """Return the cheaper way, for each channel's `(rows, nao, o)` factors."""
    way = ByOrbitals if suits_orbitals(grid, variables, right, are_kept) else ByMatrices
    return way(variables, factors, right)


def on_points(columns: Array, values: Array, kept: Array) -> Array:
    """Return `(blocks, components, columns, points)` of `(nao, columns)` coefficients."""
    xp, (_, blocks, size, _) = namespace(values), values.shape
    local = xp.reshape(xp.take(columns, xp.reshape(kept, (-1,)), axis=0), (blocks, size, -1))
    return xp.permute_dims(transposed(local) @ values, (1, 0, 2, 3))


class Matrices:
    """A stack of so many symmetric AO matrices, as the blocks of a batch see them."""

    def __init__(self, count: int, size: int, like: Array) -> None:
        self._shape, self._like = (count, size, size), like
        self._starts = indices_to_device(np.arange(count)[:, None] * size, like)

    def positions(self, kept: Array) -> Array:
        """Return `(blocks, elements)`: where each block's part lies in the flat stack."""
        rows = (kept[:, None, :] + self._starts) * self._shape[1]
        flat = rows[..., None] + kept[:, None, None, :]
        return namespace(kept).reshape(flat, (kept.shape[0], -1))

    def share(self, values: Array, positions: Array, potential: Array) -> Share:
        """Return half of the matrices of a batch's weighted potentials."""
        return positions, half_matrices(values, _by_block(potential, values.shape[1]))

    def total(self, shares: Iterable[Share]) -> Array:
        total = zeros((math.prod(self._shape),), like=self._like)
        for positions, part in shares:
            add_at(total, positions, part)
        half = namespace(total).reshape(total, self._shape)
        return half + transposed(half)


def half_matrices(values: Array, potential: Array) -> Array:
    """Return `(blocks, elements)` of `(blocks or 1, matrices, variables, points)` potentials."""
    xp, (components, blocks, _, points) = namespace(values), values.shape
    halved = xp.concat([potential[:, :, :1, :] / 2, potential[:, :, 1:components, :]], axis=2)
    by_ao = xp.permute_dims(values, (1, 2, 0, 3))[:, None, ...]
    weighted = column_dots(halved[:, :, None, ...], by_ao)
    part = xp.reshape(weighted, (blocks, -1, points)) @ transposed(values[0, ...])
    if potential.shape[2] > 4:
        kinetic = potential[:, :, 4:, :] / 4
        for axis in (1, 2, 3):
            weighted = xp.reshape(kinetic * values[axis, :, None, ...], (blocks, -1, points))
            part += weighted @ transposed(values[axis, ...])
    return xp.reshape(part, (blocks, -1))


class ByMatrices:
    def __init__(self, variables: int, factors: Sequence[Array], right: Sequence[Array]) -> None:
        xp, size = namespace(right[0]), right[0].shape[0]
        half = xp.stack([left @ part.T for left, part in zip(factors, right, strict=True)], axis=1)
        self._densities = xp.reshape(half + transposed(half), (-1,))
        self._matrices = Matrices(half.shape[0] * len(right), size, like=self._densities)
        self._variables, self._right = variables, right

    def change(self, values: Array, kept: Array) -> Array:
        return self._change(values, self._matrices.positions(kept))

    def respond(self, values: Array, kept: Array, kernel: Kernel) -> Share:
        positions = self._matrices.positions(kept)
        return self._matrices.share(values, positions, kernel(self._change(values, positions)))

    def total(self, shares: Iterable[Share]) -> list[Array]:
        """Return the potential applied to each channel's orbitals."""
        matrices, channels = self._matrices.total(shares), len(self._right)
        return [matrices[spin::channels, ...] @ part for spin, part in enumerate(self._right)]

    def _change(self, values: Array, positions: Array) -> Array:
        xp, (_, blocks, size, points) = namespace(values), values.shape
        local = xp.take(self._densities, xp.reshape(positions, (-1,)))
        local = xp.reshape(local, (blocks, -1, size))

        def contracted(component: int, partners: slice) -> Array:
            half = xp.reshape(local @ values[component, ...], (blocks, -1, 1, size, points))
            return column_dots(half, xp.permute_dims(values[partners, None, ...], (2, 1, 0, 3, 4)))

        result = contracted(0, slice(None))
        result[:, :, 1:, :] *= 2
        if self._variables > 4:
            x, y, z = (contracted(axis, slice(axis, axis + 1)) for axis in (1, 2, 3))
            result = xp.concat([result, (x + y + z) / 2], axis=2)
        return _joined(result)


class ByOrbitals:
    def __init__(self, variables: int, factors: Sequence[Array], right: Sequence[Array]) -> None:
        xp, size = namespace(right[0]), right[0].shape[0]
        self._variables, self._rows = variables, factors[0].shape[0]
        self._widths = [part.shape[1] for part in right]
        # The orbitals of all channels, and then each one's factors: one product serves all.
        moved = [xp.reshape(xp.permute_dims(left, (1, 0, 2)), (size, -1)) for left in factors]
        self._stack = xp.concat([*right, *moved], axis=1)

    def change(self, values: Array, kept: Array) -> Array:
        return self._change(self._on_points(values, kept))

    def respond(
        self, values: Array, kept: Array, kernel: Kernel, orbitals: Array | None = None
    ) -> Share:
        """`orbitals` are those of all channels `on_points`, if they are known."""
        channels = self._on_points(values, kept, orbitals)
        potentials = _by_block(kernel(self._change(channels)), values.shape[1])
        return kept, self._applied(values, channels, potentials)

    def applied(self, values: Array, kept: Array, potentials: Array) -> Array:
        """Return each block's share, of `(blocks or 1, rows * channels, variables, points)`."""
        return self._applied(values, self._on_points(values, kept), potentials)

    def by_channel(self, total: Array) -> list[Array]:
        """Cut the last axis of shares into each channel's rows and orbitals."""
        xp, results, start = namespace(total), [], 0
        for width in self._widths:
            part = total[..., start : start + self._rows * width]
            results.append(xp.reshape(part, (*total.shape[:-1], self._rows, width)))
            start += self._rows * width
        return results

    def _applied(
        self, values: Array, channels: Sequence[tuple[Array, Array]], potentials: Array
    ) -> Array:
        xp, (components, blocks, _, points), parts = namespace(values), values.shape, []

        def back(component: int, weighted: Array) -> Array:
            return values[component, ...] @ transposed(xp.reshape(weighted, (blocks, -1, points)))

        for spin, (orbitals, _) in enumerate(channels):
            potential = potentials[:, spin :: len(channels), ...]
            by_orbital = xp.permute_dims(orbitals, (0, 2, 1, 3))[:, None, ...]
            part = back(0, column_dots(potential[:, :, None, :components, :], by_orbital))
            kinetic = potential[:, :, 4:, :] / 2 if self._variables > 4 else None
            for axis in range(1, components):
                weighted = potential[:, :, axis : axis + 1, :] * orbitals[:, :1, ...]
                if kinetic is not None:
                    weighted += kinetic * orbitals[:, axis : axis + 1, ...]
                part += back(axis, weighted)
            parts.append(part)
        return xp.concat(parts, axis=2)

    def total(self, shares: Iterable[Share]) -> list[Array]:
        """Return the potential applied to each channel's orbitals."""
        xp, size, rows = namespace(self._stack), self._stack.shape[0], self._rows
        total = zeros((size, rows * sum(self._widths)), like=self._stack)
        for kept, part in shares:
            add_at(total, kept, part)
        return [xp.permute_dims(part, (1, 0, 2)) for part in self.by_channel(total)]

    def _on_points(
        self, values: Array, kept: Array, orbitals: Array | None = None
    ) -> list[tuple[Array, Array]]:
        """Return each channel's `(blocks, components, o, points)` orbitals, and its factors."""
        xp, (components, blocks, _, points) = namespace(values), values.shape
        rows, edges = self._rows, [0, *itertools.accumulate(self._widths)]
        if orbitals is None:
            together = on_points(self._stack, values, kept)
            orbitals, moved = together[:, :, : edges[-1], :], together[:, :, edges[-1] :, :]
        else:
            moved = on_points(self._stack[:, edges[-1] :], values, kept)
        return [
            (
                orbitals[:, :, start:stop, :],
                xp.reshape(
                    moved[:, :, rows * start : rows * stop, :],
                    (blocks, components, rows, stop - start, points),
                ),
            )
            for start, stop in itertools.pairwise(edges)
        ]

    def _change(self, channels: Sequence[tuple[Array, Array]]) -> Array:
        xp, results = namespace(self._stack), []
        for orbitals, moved in channels:
            result = 2 * column_dots(moved, orbitals[:, :1, None, ...])
            if self._variables > 1:
                slopes = orbitals[:, 1:, None, ...]
                result[:, 1:, ...] += 2 * column_dots(moved[:, :1, ...], slopes)
                if self._variables > 4:
                    tau = xp.sum(column_dots(moved[:, 1:, ...], slopes), axis=1, keepdims=True)
                    result = xp.concat([result, tau], axis=1)
            results.append(xp.permute_dims(result, (0, 2, 1, 3)))
        blocks, _, variables, points = results[0].shape
        return _joined(xp.reshape(xp.stack(results, axis=2), (blocks, -1, variables, points)))


def _by_block(on_points: Array, blocks: int) -> Array:
    """Turn `(rows, variables, points)` into `(blocks, rows, variables, points of a block)`."""
    xp = namespace(on_points)
    return xp.permute_dims(xp.reshape(on_points, (*on_points.shape[:2], blocks, -1)), (2, 0, 1, 3))


def _joined(by_block: Array) -> Array:
    """The inverse of `_by_block`."""
    xp = namespace(by_block)
    return xp.reshape(xp.permute_dims(by_block, (1, 2, 0, 3)), (*by_block.shape[1:3], -1))

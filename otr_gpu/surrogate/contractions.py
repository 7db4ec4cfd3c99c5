"""From changes of density `L R^T + R L^T` to a block of the grid, and from a potential there back.

With `K` AOs on a block, density matrices cost `K^2` a point, and a meta-GGA pays that four times.
The `o` orbitals cost `K o`, whatever the functional.
"""

from collections.abc import Callable, Iterable, Sequence

from otr_gpu.device.arrays import Array, add_at, column_dots, namespace, transposed, zeros
from otr_gpu.surrogate.grid import Grid

# A block's change of the density's variables, `(rows * channels, variables, points)`, to that of
# the weighted potential.
Kernel = Callable[[Array], Array]
# Where a block's share goes in the total, and that share.
Share = tuple[Array, Array]

# An elementwise pass takes as long as a matrix product with so many terms.
_ELEMENTWISE = 6


def matrix_work(reach: float, variables: int) -> float:
    """The operations of a response, for each point and channel."""
    return reach * (
        16 * reach + 28 * _ELEMENTWISE if variables > 4 else 4 * reach + 16 * _ELEMENTWISE
    )


def orbital_work(reach: float, variables: int, orbitals: float) -> float:
    return orbitals * min(variables, 4) * (6 * reach + 12 * _ELEMENTWISE)


def contraction(
    grid: Grid, variables: int, factors: Sequence[Array], right: Sequence[Array]
) -> "ByMatrices | ByOrbitals":
    """Return the cheaper way, for each channel's `(rows, nao, o)` factors."""
    orbitals = sum(part.shape[1] for part in right) / len(right)
    is_narrow = orbital_work(grid.reach, variables, orbitals) < matrix_work(grid.reach, variables)
    is_filled = all(part.shape[1] for part in right)
    return (ByOrbitals if is_narrow and is_filled else ByMatrices)(variables, factors, right)


class ByMatrices:
    def __init__(self, variables: int, factors: Sequence[Array], right: Sequence[Array]) -> None:
        xp, size = namespace(right[0]), right[0].shape[0]
        half = xp.stack([left @ part.T for left, part in zip(factors, right, strict=True)], axis=1)
        self._densities = xp.reshape(half + transposed(half), (-1, size, size))
        self._variables, self._right = variables, right

    def change(self, values: Array, kept: Array) -> Array:
        xp, (_, size, points) = namespace(values), values.shape
        local = xp.take(xp.take(self._densities, kept, axis=1), kept, axis=2)
        local = xp.reshape(local, (-1, size))

        def contracted(component: int, partners: Array) -> Array:
            half = xp.reshape(local @ values[component, ...], (-1, 1, size, points))
            return column_dots(half, partners)

        result = contracted(0, values)
        result[:, 1:, :] *= 2
        if self._variables > 4:
            tau = sum(contracted(axis, values[axis, ...]) for axis in (1, 2, 3))
            result = xp.concat([result, tau / 2], axis=1)
        return result

    def respond(self, values: Array, kept: Array, kernel: Kernel) -> Share:
        return matrix_share(
            values, kept, kernel(self.change(values, kept)), self._right[0].shape[0]
        )

    def total(self, shares: Iterable[Share]) -> list[Array]:
        """Return the potential applied to each channel's orbitals."""
        matrices, channels = (
            matrix_total(shares, self._densities.shape, self._densities),
            len(self._right),
        )
        return [matrices[spin::channels, ...] @ part for spin, part in enumerate(self._right)]


def matrix_share(values: Array, kept: Array, potential: Array, size: int) -> Share:
    """Return half of the matrices of a block's weighted potentials."""
    xp, (components, _, points) = namespace(values), values.shape
    halved = xp.concat([potential[:, :1, :] / 2, potential[:, 1:components, :]], axis=1)
    weighted = column_dots(halved[:, None, ...], xp.permute_dims(values, (1, 0, 2)))
    part = xp.reshape(weighted, (-1, points)) @ values[0, ...].T
    for axis in (1, 2, 3) if potential.shape[1] > 4 else ():
        weighted = (potential[:, 4:, :] / 4) * values[axis, ...]
        part += xp.reshape(weighted, (-1, points)) @ values[axis, ...].T
    rows = xp.concat([kept + matrix * size for matrix in range(potential.shape[0])])
    return xp.reshape(rows[:, None] * size + kept, (-1,)), xp.reshape(part, (-1,))


def matrix_total(shares: Iterable[Share], shape: Sequence[int], like: Array) -> Array:
    total = zeros((shape[0] * shape[1] * shape[2],), like=like)
    for positions, part in shares:
        add_at(total, positions, part)
    half = namespace(like).reshape(total, tuple(shape))
    return half + transposed(half)


class ByOrbitals:
    def __init__(self, variables: int, factors: Sequence[Array], right: Sequence[Array]) -> None:
        xp, size = namespace(right[0]), right[0].shape[0]
        self._variables, self._rows = variables, factors[0].shape[0]
        self._widths = [part.shape[1] for part in right]
        # For each channel, its orbitals and then each row's factors: one product serves all.
        stacks = [xp.concat([r[None, ...], left]) for left, r in zip(factors, right, strict=True)]
        self._stack = xp.concat([xp.reshape(transposed(part), (-1, size)) for part in stacks])

    def change(self, values: Array, kept: Array) -> Array:
        return self._change(self._on_points(values, kept))

    def respond(self, values: Array, kept: Array, kernel: Kernel) -> Share:
        xp, channels, points = namespace(values), self._on_points(values, kept), values.shape[2]
        potentials, parts = kernel(self._change(channels)), []
        for spin, (orbitals, _) in enumerate(channels):
            potential, components = potentials[spin :: len(channels), ...], values.shape[0]
            by_orbital = xp.permute_dims(orbitals, (1, 0, 2))
            weighted = column_dots(potential[:, None, :components, :], by_orbital)
            part = values[0, ...] @ xp.reshape(weighted, (-1, points)).T
            for axis in range(1, components):
                weighted = potential[:, axis : axis + 1, :] * orbitals[0, ...]
                if self._variables > 4:
                    weighted += (potential[:, 4:, :] / 2) * orbitals[axis, ...]
                part += values[axis, ...] @ xp.reshape(weighted, (-1, points)).T
            parts.append(part)
        return kept, xp.concat(parts, axis=1)

    def total(self, shares: Iterable[Share]) -> list[Array]:
        """Return the potential applied to each channel's orbitals."""
        xp, size, rows = namespace(self._stack), self._stack.shape[1], self._rows
        total, results, start = zeros((size, rows * sum(self._widths)), like=self._stack), [], 0
        for kept, part in shares:
            add_at(total, kept, part)
        for width in self._widths:
            part = xp.reshape(total[:, start : start + rows * width], (size, rows, width))
            results.append(xp.permute_dims(part, (1, 0, 2)))
            start += rows * width
        return results

    def _on_points(self, values: Array, kept: Array) -> list[tuple[Array, Array]]:
        """Return each channel's `(components, o, points)` orbitals, and its factors by row."""
        xp, (components, _, points) = namespace(values), values.shape
        together, channels, start = xp.take(self._stack, kept, axis=1) @ values, [], 0
        for width in self._widths:
            stop = start + (1 + self._rows) * width
            own = xp.reshape(together[:, start:stop, :], (components, -1, width, points))
            channels.append((own[:, 0, ...], own[:, 1:, ...]))
            start = stop
        return channels

    def _change(self, channels: Sequence[tuple[Array, Array]]) -> Array:
        xp, results = namespace(self._stack), []
        for orbitals, moved in channels:
            result = 2 * column_dots(moved, orbitals[0, ...])
            if self._variables > 1:
                slopes = orbitals[1:, None, ...]
                result[1:, ...] += 2 * column_dots(moved[0, ...], slopes)
                if self._variables > 4:
                    tau = xp.sum(column_dots(moved[1:, ...], slopes), axis=0, keepdims=True)
                    result = xp.concat([result, tau])
            results.append(xp.permute_dims(result, (1, 0, 2)))
        return xp.reshape(xp.stack(results, axis=1), (-1, *results[0].shape[1:]))

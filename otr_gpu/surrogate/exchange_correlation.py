"""Exchange-correlation on the coarse grid, block by block.

The density's variables are `rho` (LDA), with its gradient (GGA), and with `tau` (meta-GGA): 1, 4
or 5 of them. A block sees only the elements of a density matrix between the AOs that reach it, so
the work grows linearly with size.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from otr_gpu.device.arrays import Array, add_at, column_dots, fetch, namespace, transposed, zeros
from otr_gpu.device.complex import single
from otr_gpu.device.threads import mapped
from otr_gpu.scf.fock import Response
from otr_gpu.surrogate.grid import BLOCK_SIZE, Grid, GridBlock
from otr_gpu.surrogate.model import Change

# In empty space the derivatives overflow float32, and the density may be round-off.
_NEGLIGIBLE_DENSITY = 1e-10
_DENORMAL_GUARD = 1e-20


@dataclass(frozen=True)
class _State:
    """`density` and `potential` are those of one spin, `(channels, variables, points)`."""

    density: Array
    energy_density: Array
    potential: Array


@dataclass(frozen=True)
class GridTerm:
    grid: Grid
    variables: int

    def exchange_matrix(self, left: Array, right: Array) -> float:
        return 0.0

    def advance(
        self, state: _State | None, left: Sequence[Array], right: Sequence[Array]
    ) -> Change:
        grid, xp = self.grid, namespace(self.grid.weights)
        densities = _densities([part[None, ...] for part in left], right)

        def evaluate(block: GridBlock) -> Array:
            return self._variables(self._values(block), densities, block)

        change = xp.astype(xp.concat(list(self._mapped(evaluate, densities)), axis=2), xp.float64)
        if state is None:
            state = _State(change * 0, grid.weights * 0, change * 0)
        density = state.density + change
        new = _State(density, *self._functional(density, 1))
        first_order = 2 / len(left) * xp.sum(state.potential * change, axis=(0, 1))
        remainder = grid.weights @ (new.energy_density - state.energy_density - first_order)
        weighted = single((new.potential - state.potential) * grid.weights, _DENORMAL_GUARD)
        matrices = self._integrated(densities, lambda block, _: weighted[..., block.span])
        return Change(matrices, float(fetch(remainder)[0]), new)

    def response(self, state: _State, occupied: Sequence[Array]) -> Response:
        xp, channels = namespace(self.grid.weights), len(occupied)
        width = channels * self.variables
        kernel = self._functional(state.density, 2)[1] * self.grid.weights
        kernel = xp.reshape(single(kernel, _DENORMAL_GUARD), (width, width, -1))

        def apply(factors: Sequence[Array]) -> list[Array]:
            densities = _densities(factors, occupied)

            def potential(block: GridBlock, values: Array) -> Array:
                change = self._variables(values, densities, block)
                by_row = xp.reshape(change, (-1, 1, width, change.shape[2]))
                return xp.reshape(column_dots(kernel[..., block.span], by_row), change.shape)

            matrices = self._integrated(densities, potential)
            return [matrices[spin::channels, ...] @ part for spin, part in enumerate(occupied)]

        return apply

    def _values(self, block: GridBlock) -> Array:
        return self.grid.values(block, gradients=self.variables > 1)

    def _functional(self, density: Array, order: int) -> tuple[Array, Array]:
        """Return the energy per volume and its derivative by one spin's variables.

        The second derivative, of the first by `density`, has the leading axes twice.
        """
        xp, channels = namespace(density), density.shape[0]
        present = xp.astype(density[:, :1, :] > _NEGLIGIBLE_DENSITY, density.dtype)
        density = density * present * (2 / channels)
        if self.variables > 4:
            # Round-off can leave tau below its least possible value, where the kernel is singular.
            least = xp.sum(density[:, 1:4, :] ** 2, axis=1) / (8 * density[:, 0, :] + 1e-100)
            density[:, 4, :] = xp.maximum(density[:, 4, :], least)
        terms = self.grid.host.functional(density, order)
        derivative = xp.reshape(terms[order], (*density.shape[:2] * order, -1)) * present
        if order == 2:
            derivative *= present[:, :, None, None, :] * (2 / channels)
        return terms[0] * xp.sum(density[:, 0, :], axis=0), derivative

    def _mapped(self, task: Callable[[GridBlock], Any], matrices: Array) -> Iterator[Any]:
        blocks = self.grid.blocks
        squares = sum(block.kept.shape[0] ** 2 for block in blocks) / len(blocks)
        return mapped(task, blocks, matrices, 4 * BLOCK_SIZE * squares * matrices.shape[0])

    def _variables(self, values: Array, densities: Array, block: GridBlock) -> Array:
        """Return `(matrices, variables, points)`."""
        xp, (_, size, points) = namespace(values), values.shape
        local = xp.take(xp.take(densities, block.kept, axis=1), block.kept, axis=2)
        local = xp.reshape(local, (-1, size))

        def contracted(component: int, partners: Array) -> Array:
            half = xp.reshape(local @ values[component, ...], (-1, 1, size, points))
            return column_dots(half, partners)

        result = contracted(0, values)
        result[:, 1:, :] *= 2
        if self.variables > 4:
            tau = sum(contracted(axis, values[axis, ...]) for axis in (1, 2, 3))
            result = xp.concat([result, tau / 2], axis=1)
        return result

    def _integrated(self, like: Array, potential_of: Callable[[GridBlock, Array], Array]) -> Array:
        """Return matrices such as `like` from each block's weighted potential, given its values."""
        xp, (count, size, _) = namespace(like), like.shape

        def integrate(block: GridBlock) -> tuple[Array, Array]:
            values = self._values(block)
            components, _, points = values.shape
            potential = potential_of(block, values)
            halved = xp.concat([potential[:, :1, :] / 2, potential[:, 1:components, :]], axis=1)
            weighted = column_dots(halved[:, None, ...], xp.permute_dims(values, (1, 0, 2)))
            part = xp.reshape(weighted, (-1, points)) @ values[0, ...].T
            for axis in (1, 2, 3) if self.variables > 4 else ():
                weighted = (potential[:, 4:, :] / 4) * values[axis, ...]
                part += xp.reshape(weighted, (-1, points)) @ values[axis, ...].T
            rows = xp.concat([block.kept + matrix * size for matrix in range(count)])
            return xp.reshape(rows[:, None] * size + block.kept, (-1,)), xp.reshape(part, (-1,))

        total = zeros((count * size * size,), like=like)
        for positions, part in self._mapped(integrate, like):
            add_at(total, positions, part)
        half = xp.reshape(total, like.shape)
        return half + transposed(half)


def _densities(factors: Sequence[Array], right: Sequence[Array]) -> Array:
    """Stack `L R^T + R L^T` by row of the factors, and within that by channel."""
    xp, size = namespace(right[0]), right[0].shape[0]
    half = xp.stack([left @ part.T for left, part in zip(factors, right, strict=True)], axis=1)
    return xp.reshape(half + transposed(half), (-1, size, size))

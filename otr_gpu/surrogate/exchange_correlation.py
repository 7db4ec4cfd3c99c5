"""Exchange-correlation on a grid, batch by batch.

The density's variables are `rho` (LDA), with its gradient (GGA), and with `tau` (meta-GGA): 1, 4
or 5 of them. A block sees only the AOs that reach it, so the work grows linearly with size.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from otr_gpu.device.arrays import Array, column_dots, fetch, namespace, spans
from otr_gpu.device.complex import single
from otr_gpu.device.threads import mapped
from otr_gpu.scf.fock import Response
from otr_gpu.surrogate.contractions import (
    Matrices,
    contraction,
    on_points,
    suits_orbitals,
)
from otr_gpu.surrogate.grid import Grid, GridBatch
from otr_gpu.surrogate.model import Change

# In empty space the derivatives overflow float32, and a sum of changes may be round-off.
_NEGLIGIBLE_DENSITY = 1e-10
# A diffuse empty orbital reaches much further, and the host's Fock matrix has the potential there.
_EXACT_DENSITY = 1e-13
# Up to so many orbitals can vanish together. The density's relative slope, in 1/bohr, is then two
# over the distance from the node, while a cusp has twice the nuclear charge.
_FEW_ORBITALS, _NODE_SLOPE = 3, 100.0
DENORMAL_GUARD = 1e-20
_KERNEL_POINTS = 1 << 16  # at once: a library's temporaries are several times the kernel's size


@dataclass(frozen=True)
class GridDensity:
    """`density` and `potential` are those of one spin, `(channels, variables, points)`."""

    density: Array
    energy_density: Array = 0.0
    potential: Array = 0.0


@dataclass(frozen=True)
class GridTerm:
    """A semilocal functional."""

    grid: Grid
    variables: int
    cutoff: float = field(default=_NEGLIGIBLE_DENSITY, kw_only=True)

    def exchange_matrix(self, left: Array, right: Array) -> float:
        return 0.0

    def advance(
        self, state: GridDensity | None, left: Sequence[Array], right: Sequence[Array]
    ) -> Change:
        grid, xp = self.grid, namespace(self.grid.weights)
        change = self._change([part[None, ...] for part in left], right)
        state = state or GridDensity(change * 0)
        density = state.density + change
        new = GridDensity(density, *self._potential(density))
        first_order = 2 / change.shape[0] * xp.sum(state.potential * change, axis=(0, 1))
        remainder = grid.weights @ (new.energy_density - state.energy_density - first_order)
        weighted = single((new.potential - state.potential) * grid.weights, DENORMAL_GUARD)
        return Change(self._matrices(weighted, right[0]), float(fetch(remainder)[0]), new)

    def exact_response(self, occupied: Sequence[Array]) -> Response | None:
        """Return the host's own response, or None where float32 cannot give it.

        The kernel is singular at a node of one spin's density. Its large terms cancel there, but
        their round-off does not.
        """
        density = self._change([part[None, ...] / 2 for part in occupied], occupied)
        few = [spin for spin, part in enumerate(occupied) if part.shape[1] <= _FEW_ORBITALS]
        if any(_has_node(density[spin, ...]) for spin in few):
            return None
        return replace(self, cutoff=_EXACT_DENSITY).response(GridDensity(density), occupied)

    def response(self, state: GridDensity, occupied: Sequence[Array]) -> Response:
        kernel_for, orbitals = self._kernel(state.density, occupied), self._kept(occupied)

        def apply(factors: Sequence[Array]) -> list[Array]:
            kernel = kernel_for(factors)
            way = contraction(self.grid, self.variables, factors, occupied, bool(orbitals))

            def share(batch: GridBatch, values: Array) -> tuple[Array, Array]:
                known = [orbitals[batch.span.start]] if orbitals else []
                return way.respond(values, batch.kept, partial(kernel, batch.span), *known)

            return way.total(self._mapped(share, len(factors) * factors[0].shape[0]))

        return apply

    def _kept(self, occupied: Sequence[Array]) -> dict[int, Array]:
        """Return the orbitals on each batch, by its first point, if they fit and are of use."""
        grid, count = self.grid, sum(part.shape[1] for part in occupied)
        if count > grid.orbitals or not suits_orbitals(grid, self.variables, occupied, True):
            return {}
        columns = namespace(grid.weights).concat(list(occupied), axis=1)

        def of_batch(batch: GridBatch, values: Array) -> tuple[int, Array]:
            return batch.span.start, on_points(columns, values, batch.kept)

        return dict(self._mapped(of_batch, len(occupied)))

    def _matrices(self, weighted: Array, like: Array) -> Array:
        """Return each channel's matrix of a `weighted` potential, for orbitals `like` these."""
        matrices = Matrices(weighted.shape[0], like.shape[0], like=weighted)

        def share(batch: GridBatch, values: Array) -> tuple[Array, Array]:
            return matrices.share(values, matrices.positions(batch.kept), weighted[..., batch.span])

        return matrices.total(self._mapped(share, weighted.shape[0]))

    def _potential(self, density: Array) -> tuple[Array, Array]:
        """Return the energy per volume, and its derivative by one spin's variables."""
        return self._functional(density, 1)

    def _kernel(
        self, density: Array, occupied: Sequence[Array]
    ) -> Callable[[Sequence[Array]], Callable[[slice, Array], Array]]:
        """For some factors, return the map from a span's change of density to its potential's."""
        xp, weights, width = (
            namespace(density),
            self.grid.weights,
            density.shape[0] * self.variables,
        )
        parts = [
            single(self._functional(density[..., span], 2)[1] * weights[span], DENORMAL_GUARD)
            for span in spans(weights.shape[0], self.grid.sizes.rows(2 * width**2, _KERNEL_POINTS))
        ]
        kernel = xp.reshape(xp.concat(parts, axis=-1), (width, width, -1))

        def apply(span: slice, change: Array) -> Array:
            by_row = xp.reshape(change, (-1, 1, width, change.shape[2]))
            return xp.reshape(column_dots(kernel[..., span], by_row), change.shape)

        return lambda _: apply

    def _change(self, factors: Sequence[Array], right: Sequence[Array]) -> Array:
        """Return `(rows * channels, variables, points)` on all of the grid, in float64."""
        xp, way = namespace(right[0]), contraction(self.grid, self.variables, factors, right)
        parts = self._mapped(lambda batch, values: way.change(values, batch.kept), len(right))
        return xp.astype(xp.concat(list(parts), axis=2), xp.float64)

    def _functional(self, density: Array, order: int) -> tuple[Array, Array]:
        """The second derivative, of the first by `density`, has the leading axes twice."""
        xp, channels = namespace(density), density.shape[0]
        present = xp.astype(density[:, :1, :] > self.cutoff, density.dtype)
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

    def _mapped(self, task: Callable[[GridBatch, Array], Any], densities: int) -> Iterator[Any]:
        """Call `task` with each batch and its AO values."""
        grid, work = self.grid, 4 * self.grid.block * self.grid.reach**2 * densities

        def with_values(batch: GridBatch) -> Any:
            return task(batch, grid.values(batch, gradients=self.variables > 1))

        return mapped(with_values, grid.batches, grid.weights, work)


def _has_node(density: Array) -> bool:
    """Whether a point of one spin's `(variables, points)` lies beside one. LDA does not mind."""
    xp = namespace(density)
    slopes = xp.sqrt(xp.sum(density[1:4, :] ** 2, axis=0))
    is_steep = slopes > _NODE_SLOPE * (xp.abs(density[0, :]) + _EXACT_DENSITY)
    return bool(xp.any(is_steep))

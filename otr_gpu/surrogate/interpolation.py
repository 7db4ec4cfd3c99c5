"""Setting up the hypercontraction: a least-squares fit of the AO products on its points.

With `d = X W`, the fit is `M = (Gram + ridge)^-1 Y`, where `Gram = (d X^T)^2` elementwise and

    Y[p, A] = integral of (d[p] . AOs)^2 times the potential of the whitened fitting function A.

The coarse grid does that integral, so no three-centre integral is needed. The squared factor is
small far from `p`, so each block of the grid serves only the points near it. All that is large is
in float32 and worked on in place.
"""

import numpy as np

from otr_gpu.device.arrays import (
    Array,
    add_at,
    at_least,
    identity,
    indices_to_device,
    namespace,
    row_dots,
    spans,
    to_device,
    to_host,
    zeros,
)
from otr_gpu.device.complex import single
from otr_gpu.surrogate.fitting import ExactExchange, exchange_kernel, whitening_of
from otr_gpu.surrogate.grid import Grid
from otr_gpu.surrogate.hypercontraction import HypercontractedTerm, Tile
from otr_gpu.surrogate.machines import SMALLEST_TILE
from otr_gpu.surrogate.points import Points
from otr_gpu.surrogate.potentials import FittingPotentials
from otr_gpu.surrogate.solvent import screening_matrix

_GRAM_RIDGE = 1e-5
# The whitening comes after the sums in float32, and would otherwise magnify their round-off.
_METRIC_RIDGE = 1e-4
_NEGLIGIBLE_SHARE = 5e-7  # of a point's integral that one block of the grid holds
_PROBE_STRIDE = 8
_DENORMAL_GUARD = 1e-9


def hypercontracted_term(
    grid: Grid, points: Points, metric: Array, exchange: ExactExchange, is_solvated: bool = False
) -> HypercontractedTerm:
    host, xp = grid.host, namespace(metric)
    potentials = FittingPotentials(host)
    whitening = whitening_of(host, _METRIC_RIDGE)
    kernel = single(exchange_kernel(host, exchange, whitening)) if exchange.omega else None
    screening = single(screening_matrix(host.cavity(), whitening)) if is_solvated else None
    whitening = xp.take(single(whitening), indices_to_device(potentials.order, metric), axis=1)
    places = to_device(points.around(host.geometry.positions), metric)
    tiles = spans(places.shape[0], grid.sizes.tile(places.shape[0]))
    values = zeros((places.shape[0], metric.shape[0]), like=whitening)
    duals = zeros(values.shape, like=values)
    for span in spans(places.shape[0], grid.sizes.rows(2 * metric.shape[0], SMALLEST_TILE // 2)):
        raw = host.ao_values(places[span, :], gradients=False)[0, ...].T
        dual = raw @ metric
        norms = xp.sqrt(row_dots(raw, dual))[:, None] + 1e-100
        values[span, :], duals[span, :] = (single(a / norms, _DENORMAL_GUARD) for a in (raw, dual))
    fit = _integrals(grid, duals, potentials)
    for span in tiles:
        fit[span, :] = fit[span, :] @ whitening.T
    del whitening
    _solve_in_place(_cholesky_strips(duals, values, tiles), tiles, fit)
    del duals
    core = _core(fit, exchange.short_range, kernel, tiles) if exchange else []
    return HypercontractedTerm(values, fit, core, screening)


def _integrals(grid: Grid, duals: Array, potentials: FittingPotentials) -> Array:
    """Return `Y` before the whitening."""
    xp, functions, sizes = namespace(duals), len(potentials.order), grid.sizes
    total = zeros((duals.shape[0], functions), like=duals)
    weights = xp.astype(grid.weights, xp.float32)
    magnitudes = xp.abs(weights) * _PROBE_STRIDE

    def add_block(span: slice, values: Array, kept: Array, weighted: Array) -> None:
        local = xp.take(duals, kept, axis=1)
        probe = (local @ values[:, ::_PROBE_STRIDE]) ** 2 @ magnitudes[span][::_PROBE_STRIDE]
        near = np.flatnonzero(to_host(probe) > _NEGLIGIBLE_SHARE)
        rows = indices_to_device(near, duals)
        for some in spans(len(near), sizes.rows(functions, SMALLEST_TILE // 2)):
            kernel = xp.take(local, rows[some], axis=0) @ values
            kernel *= kernel
            add_at(total, rows[None, some], (kernel @ weighted.T)[None, ...])

    for batch in grid.batches:
        values, blocks = grid.values(batch, gradients=False), list(grid.blocks_of(batch.span))
        for run in spans(len(blocks), sizes.rows(functions * grid.block / 2, least=1)):
            span = slice(blocks[run.start].start, blocks[run.stop - 1].stop)
            weighted = potentials.at(grid.points[span, :])
            weighted *= weights[span]
            weighted = xp.reshape(weighted, (functions, -1, grid.block))
            for own, number in enumerate(range(run.start, run.stop)):
                kept = batch.kept[number, :]
                add_block(blocks[number], values[0, number, ...], kept, weighted[:, own, :])
    return total


def _cholesky_strips(duals: Array, values: Array, tiles: list[slice]) -> list[Array]:
    """Factor the Gram matrix as `L L^T`, in strips of rows whose diagonal tiles are inverted."""
    xp = namespace(duals)
    strips: list[Array] = []
    for rows in tiles:
        strip = duals[rows, :] @ values[: rows.stop, :].T
        strip *= strip
        for columns, above in zip(tiles, strips, strict=False):
            done = slice(0, columns.start)
            rest = strip[:, columns] - strip[:, done] @ above[:, done].T
            strip[:, columns] = single(rest @ above[:, columns].T, _DENORMAL_GUARD)
        left = strip[:, : rows.start]
        corner = xp.astype(strip[:, rows] - left @ left.T, xp.float64)
        # Unlike a triangular factor, this cannot fail if round-off exceeds the ridge.
        sizes, vectors = xp.linalg.eigh(corner + _GRAM_RIDGE * identity(corner.shape[0], corner))
        strip[:, rows] = single((vectors / xp.sqrt(at_least(sizes, _GRAM_RIDGE))).T)
        strips.append(strip)
    return strips


def _solve_in_place(strips: list[Array], tiles: list[slice], sides: Array) -> None:
    pairs = list(zip(tiles, strips, strict=True))
    for rows, strip in pairs:
        rest = sides[rows, :] - strip[:, : rows.start] @ sides[: rows.start, :]
        sides[rows, :] = strip[:, rows] @ rest
    for number, (rows, strip) in reversed(list(enumerate(pairs))):
        sides[rows, :] = strip[:, rows].T @ sides[rows, :]
        for columns in tiles[:number]:
            sides[columns, :] -= strip[:, columns].T @ sides[rows, :]


def _core(fit: Array, share: float, kernel: Array | None, tiles: list[slice]) -> list[Tile]:
    """With range separation, the `kernel` takes the place of the `share`."""
    core = []
    for number, rows in enumerate(tiles):
        weighted = fit[rows, :] * share if kernel is None else fit[rows, :] @ kernel
        core.append(Tile(rows, rows, (weighted / 2) @ fit[rows, :].T))
        core += [Tile(rows, span, weighted @ fit[span, :].T) for span in tiles[number + 1 :]]
    return core

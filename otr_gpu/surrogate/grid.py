"""A grid, in blocks of nearby points that each know the AOs that reach them.

All blocks have the same number of points, so that those with about as many AOs can form a batch.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from otr_gpu.device.arrays import (
    Array,
    HostArray,
    indices_to_device,
    namespace,
    spans,
    to_device,
    to_host,
    zeros,
)
from otr_gpu.device.complex import single
from otr_gpu.device.threads import mapped
from otr_gpu.surrogate.machines import Batches
from otr_gpu.surrogate.provider import Geometry, IntegralProvider, Quadrature

_NEGLIGIBLE_WEIGHT = 1e-9  # in magnitude: pruned grids have negative weights, which are needed
_BLOCK_RADIUS = 2.0  # bohr, roughly
_NEGLIGIBLE_SHELL = 1e-4  # as a block's contribution to the norm of each of its AOs
_EXACT_WEIGHT, _EXACT_SHELL = 1e-14, 1e-7
_PREFACTOR = (
    1e6  # bounds what a norm, a power of the distance and a volume add to a Gaussian's tail
)
_DENORMAL_GUARD = 1e-12


@dataclass(frozen=True)
class GridBatch:
    """`shells` has those of each block, and `kept` a row with their AOs.

    Other AOs fill the rows up, and count as zero. `cached` is what `Grid.values` would compute.
    """

    span: slice
    shells: list[HostArray]
    kept: Array
    cached: Array | None = None


@dataclass(frozen=True)
class Grid:
    """`block` is the number of points in each, and `sizes` are those that the plan allows.

    There is room beside the cached AOs for the values of so many `orbitals`.
    """

    host: IntegralProvider
    points: Array
    weights: Array
    block: int
    batches: list[GridBatch]
    sizes: Batches
    orbitals: int = 0

    @classmethod
    def of(
        cls, host: IntegralProvider, quadrature: Quadrature, sizes: Batches, is_exact: bool = False
    ) -> "Grid":
        """One that `is_exact` leaves out so little that it gives the host's own Hessian."""
        weight, shell = (
            (_EXACT_WEIGHT, _EXACT_SHELL) if is_exact else (_NEGLIGIBLE_WEIGHT, _NEGLIGIBLE_SHELL)
        )
        like, geometry = host.overlap, host.geometry
        relevant = np.flatnonzero(np.abs(quadrature.weights) > weight)
        most = sizes.block(len(relevant), len(geometry.positions))
        groups = _neighbourhoods(quadrature.points, relevant, most)
        block = max(map(len, groups))
        members = np.array([np.resize(group, block) for group in groups])
        is_own = np.arange(block) < np.array([len(group) for group in groups])[:, None]
        points, weights = quadrature.points[members], quadrature.weights[members] * is_own
        matters = _significant_shells(host, points, weights, shell, sizes)
        reaches = np.repeat(matters, np.diff(geometry.shell_offsets), axis=1)
        order = np.argsort(-reaches.sum(axis=1), kind="stable")
        batches, start = [], 0
        while start < len(order):
            width = int(reaches[order[start]].sum())
            chosen = order[start : start + max(sizes.grid_values // (width * block), 1)]
            kept = np.argsort(~reaches[chosen], axis=1, kind="stable")[:, :width]
            span = slice(start * block, (start := start + len(chosen)) * block)
            shells = [np.flatnonzero(row) for row in matters[chosen]]
            batches.append(GridBatch(span, shells, indices_to_device(kept, like)))
        points, weights = points[order].reshape(-1, 3), weights[order].ravel()
        return cls(host, to_device(points, like), to_device(weights, like), block, batches, sizes)

    @cached_property
    def reach(self) -> float:
        """The typical number of AOs on a block."""
        blocks, widths = np.array([batch.kept.shape for batch in self.batches]).T
        return float(np.sqrt(np.average(widths**2, weights=blocks)))

    @property
    def cached_bytes(self) -> int:
        shapes = [batch.cached.shape for batch in self.batches if batch.cached is not None]
        return sum(
            4 * c * blocks * (aos + self.orbitals) * points for c, blocks, aos, points in shapes
        )

    def blocks_of(self, span: slice) -> Iterator[slice]:
        return (
            slice(first, first + self.block) for first in range(span.start, span.stop, self.block)
        )

    def values(self, batch: GridBatch, gradients: bool) -> Array:
        """Return `(1 or 4, blocks, kept AOs, points)` in single precision."""
        if batch.cached is not None:
            return batch.cached
        parts = (
            self.host.ao_values(self.points[span, :], gradients, shells)
            for span, shells in zip(self.blocks_of(batch.span), batch.shells, strict=True)
        )
        if len(batch.shells) == 1:
            return single(next(parts)[:, None, ...], _DENORMAL_GUARD)
        values = zeros((4 if gradients else 1, *batch.kept.shape, self.block), like=self.points)
        for number, part in enumerate(parts):
            values[:, number, : part.shape[1], :] = part
        return single(values, _DENORMAL_GUARD)

    def caching(self, gradients: bool, budget: float, orbitals: int = 0) -> "Grid":
        """Return this grid with the values of as many batches as fit in `budget` bytes.

        What they leave may hold the `orbitals`.
        """
        sizes = [self.block * math.prod(batch.kept.shape) for batch in self.batches]
        count = int((np.cumsum(sizes) * (16 if gradients else 4) <= budget).sum())

        def filled(batch: GridBatch) -> GridBatch:
            return replace(batch, cached=self.values(batch, gradients))

        cached = mapped(filled, self.batches[:count], self.points)
        grid = replace(self, batches=[*cached, *self.batches[count:]])
        roomy = replace(grid, orbitals=orbitals)
        return roomy if count == len(sizes) and roomy.cached_bytes <= budget else grid


def typical_reach(geometry: Geometry) -> int:
    """Estimate how many AOs a block keeps, from those that reach an atom's surroundings."""
    centres, widths = geometry.positions[geometry.shell_atoms], np.diff(geometry.shell_offsets)
    extents = np.sqrt(-np.log(_NEGLIGIBLE_SHELL) / geometry.smallest_exponents) + _BLOCK_RADIUS
    distances = (np.linalg.norm(centres - position, axis=1) for position in geometry.positions)
    return int(np.mean([widths[distance < extents].sum() for distance in distances]))


def _significant_shells(
    host: IntegralProvider, points: HostArray, weights: HostArray, least: float, sizes: Batches
) -> HostArray:
    """Return a row for each block of `(blocks, points)`, which marks at least one shell."""
    like, geometry, (blocks, block) = host.overlap, host.geometry, weights.shape
    xp, widths = namespace(like), np.diff(geometry.shell_offsets)
    centres = geometry.positions[geometry.shell_atoms]

    def marked(run: slice) -> HostArray:
        own = points[run].reshape(-1, 3)
        squares = ((centres - np.clip(centres, own.min(axis=0), own.max(axis=0))) ** 2).sum(axis=1)
        decay = squares * geometry.smallest_exponents
        near = np.flatnonzero(decay <= max(np.log(_PREFACTOR / least), decay.min()))
        values = host.ao_values(to_device(own, like), False, near)[0, ...]
        values = values * values
        values *= to_device(np.abs(weights[run]).ravel(), like)
        norms = to_host(xp.sum(xp.reshape(values, (values.shape[0], -1, block)), axis=2))
        largest = np.full((len(widths), norms.shape[1]), -1.0)
        largest[near] = np.maximum.reduceat(norms, np.cumsum(widths[near]) - widths[near])
        return (largest >= np.minimum(least**2, largest.max(axis=0))).T

    runs = spans(blocks, sizes.rows(2 * block * like.shape[0], least=1))
    return np.concatenate(list(mapped(marked, runs, like)))


def _neighbourhoods(points: HostArray, members: HostArray, most: int) -> list[HostArray]:
    """Cut across the widest direction until each part is a block."""
    blocks = -(-len(members) // most)
    if blocks < 2:
        return [members]
    axis = points[members].std(axis=0).argmax()
    members = members[np.argsort(points[members, axis], kind="stable")]
    cut = len(members) * (blocks // 2) // blocks
    return [
        part for half in np.split(members, [cut]) for part in _neighbourhoods(points, half, most)
    ]

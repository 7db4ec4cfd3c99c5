"""A grid, in blocks of nearby points that each know the AOs that reach them."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from otr_gpu.device.arrays import (
    Array,
    HostArray,
    indices_to_device,
    namespace,
    to_device,
    to_host,
)
from otr_gpu.device.complex import single
from otr_gpu.device.threads import mapped
from otr_gpu.surrogate.provider import Geometry, IntegralProvider, Quadrature

BLOCK_SIZE = 1024
_NEGLIGIBLE_WEIGHT = 1e-9  # in magnitude: pruned grids have negative weights, which are needed
_BLOCK_RADIUS = 2.0  # bohr, roughly
_NEGLIGIBLE_SHELL = 1e-4  # as a block's contribution to the norm of each of its AOs
_EXACT_WEIGHT, _EXACT_SHELL = 1e-14, 1e-7
_DENORMAL_GUARD = 1e-12


@dataclass(frozen=True)
class GridBlock:
    """`kept` lists the AOs of `shells`. `cached` is what `Grid.values` would compute."""

    span: slice
    shells: HostArray
    kept: Array
    cached: Array | None = None


@dataclass(frozen=True)
class Grid:
    host: IntegralProvider
    points: Array
    weights: Array
    blocks: list[GridBlock]

    @classmethod
    def of(cls, host: IntegralProvider, quadrature: Quadrature, is_exact: bool = False) -> "Grid":
        """One that `is_exact` leaves out so little that it gives the host's own Hessian."""
        weight, shell = (
            (_EXACT_WEIGHT, _EXACT_SHELL) if is_exact else (_NEGLIGIBLE_WEIGHT, _NEGLIGIBLE_SHELL)
        )
        like, xp, offsets = host.overlap, namespace(host.overlap), host.geometry.shell_offsets
        relevant = np.flatnonzero(np.abs(quadrature.weights) > weight)
        groups = _neighbourhoods(quadrature.points, relevant)
        order = np.concatenate(groups)
        points, weights = (
            to_device(a[order], like) for a in (quadrature.points, quadrature.weights)
        )
        stops = np.cumsum([len(group) for group in groups]).tolist()

        def block(span: slice) -> GridBlock:
            values = host.ao_values(points[span, :], gradients=False)[0, ...]
            squares = to_host((values * values) @ xp.abs(weights[span]))
            largest = np.maximum.reduceat(squares, offsets[:-1])
            matters = largest >= min(shell**2, largest.max())
            kept = np.flatnonzero(np.repeat(matters, np.diff(offsets)))
            return GridBlock(span, np.flatnonzero(matters), indices_to_device(kept, like))

        spans = [slice(stop - len(group), stop) for group, stop in zip(groups, stops, strict=True)]
        return cls(host, points, weights, list(mapped(block, spans, like)))

    @cached_property
    def reach(self) -> float:
        """The typical number of AOs on a block."""
        return float(np.sqrt(np.mean([block.kept.shape[0] ** 2 for block in self.blocks])))

    @property
    def cached_bytes(self) -> int:
        return sum(4 * math.prod(b.cached.shape) for b in self.blocks if b.cached is not None)

    def values(self, block: GridBlock, gradients: bool) -> Array:
        """Return `(1 or 4, kept AOs, points)` in single precision."""
        if block.cached is not None:
            return block.cached
        values = self.host.ao_values(self.points[block.span, :], gradients, block.shells)
        return single(values, _DENORMAL_GUARD)

    def caching(self, gradients: bool, budget: float) -> "Grid":
        """Return this grid with the values of as many blocks as fit in `budget` bytes."""
        sizes = [(b.span.stop - b.span.start) * b.kept.shape[0] for b in self.blocks]
        count = int((np.cumsum(sizes) * (16 if gradients else 4) <= budget).sum())

        def filled(block: GridBlock) -> GridBlock:
            return replace(block, cached=self.values(block, gradients))

        cached = mapped(filled, self.blocks[:count], self.points)
        return replace(self, blocks=[*cached, *self.blocks[count:]])


def typical_reach(geometry: Geometry) -> int:
    """Estimate how many AOs a block keeps, from those that reach an atom's surroundings."""
    centres, widths = geometry.positions[geometry.shell_atoms], np.diff(geometry.shell_offsets)
    extents = np.sqrt(-np.log(_NEGLIGIBLE_SHELL) / geometry.smallest_exponents) + _BLOCK_RADIUS
    distances = (np.linalg.norm(centres - position, axis=1) for position in geometry.positions)
    return int(np.mean([widths[distance < extents].sum() for distance in distances]))


def _neighbourhoods(points: HostArray, members: HostArray) -> list[HostArray]:
    """Cut across the widest direction until each part is a block."""
    blocks = -(-len(members) // BLOCK_SIZE)
    if blocks < 2:
        return [members]
    axis = points[members].std(axis=0).argmax()
    members = members[np.argsort(points[members, axis], kind="stable")]
    cut = len(members) * (blocks // 2) // blocks
    return _neighbourhoods(points, members[:cut]) + _neighbourhoods(points, members[cut:])

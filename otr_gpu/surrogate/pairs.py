"""The pairs of AOs that overlap, and the three-index tensor over them."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from otr_gpu.device.arrays import (
    Array,
    HostArray,
    indices_to_device,
    namespace,
    spans,
    to_device,
    zeros,
)
from otr_gpu.device.complex import single
from otr_gpu.device.threads import mapped
from otr_gpu.surrogate.fitting import ExactExchange, exchange_kernel, whitening_of
from otr_gpu.surrogate.machines import SMALLEST_STRIP
from otr_gpu.surrogate.provider import Geometry, IntegralProvider
from otr_gpu.surrogate.solvent import screening_matrix, screening_rows
from otr_gpu.surrogate.tensor import FittedTensor, FittedTerm

_NEGLIGIBLE_PAIR = 1e-7  # as the overlap of the most diffuse parts of two shells
_METRIC_RIDGE = 1e-11  # lets ghost atoms share a place, and functions be nearly dependent
_DENORMAL_GUARD = 1e-12


@dataclass(frozen=True)
class PairStrip:
    """A run of shells, with the AOs of the whole molecule that they overlap."""

    shells: range
    rows: slice
    columns: HostArray

    @property
    def height(self) -> int:
        return self.rows.stop - self.rows.start

    def columns_within(self, other: "PairStrip") -> tuple[slice, HostArray]:
        """Return where the columns that are rows of `other` stand, in this strip and in that."""
        start, stop = np.searchsorted(self.columns, [other.rows.start, other.rows.stop]).tolist()
        return slice(start, stop), self.columns[start:stop] - other.rows.start


def significant_pairs(
    geometry: Geometry, height: int = SMALLEST_STRIP, negligible: float = _NEGLIGIBLE_PAIR
) -> list[PairStrip]:
    """Cut the AO pairs into strips of rows, leaving out those of distant shells."""
    offsets, spreads = geometry.shell_offsets, 1 / geometry.smallest_exponents
    centres = geometry.positions[geometry.shell_atoms]
    edges = [0]
    for shell in range(1, len(offsets)):
        if offsets[shell] - offsets[edges[-1]] >= height or shell == len(offsets) - 1:
            edges.append(shell)
    strips = []
    for first, last in itertools.pairwise(edges):
        squares = ((centres[first:last, None] - centres) ** 2).sum(axis=2)
        overlapping = squares / (spreads[first:last, None] + spreads) < -np.log(negligible)
        partners = np.repeat(overlapping.any(axis=0), np.diff(offsets))
        rows = slice(int(offsets[first]), int(offsets[last]))
        strips.append(PairStrip(range(first, last), rows, np.flatnonzero(partners)))
    return strips


def stored_pairs(strips: Sequence[PairStrip]) -> int:
    return sum(strip.height * len(strip.columns) for strip in strips)


def fitted_term(
    host: IntegralProvider, exchange: ExactExchange, is_solvated: bool, height: int, depth: int
) -> FittedTerm:
    """A strip has about `height` AOs, and a chunk at most `depth` fitting functions."""
    like, xp = host.overlap, namespace(host.overlap)
    strips, whitening = significant_pairs(host.geometry, height), whitening_of(host, _METRIC_RIDGE)
    shares = zeros(whitening.shape[:1], like) + exchange.short_range
    if exchange.omega:
        shares, turn = xp.linalg.eigh(exchange_kernel(host, exchange, whitening))
        whitening = turn.T @ whitening
        del turn
    shares, cuts = single(shares), spans(whitening.shape[0], depth)
    signs, weights = [1.0] * len(cuts), [shares[cut] for cut in cuts] if exchange else []
    if is_solvated:
        rows, start = screening_rows(screening_matrix(host.cavity(), whitening)), cuts[-1].stop
        more = [slice(s.start + start, s.stop + start) for s in spans(rows.shape[0], depth)]
        whitening = xp.concat([whitening, rows @ whitening])
        cuts, signs = cuts + more, signs + [-1.0] * len(more)
    chunks = [
        [zeros((s.height, cut.stop - cut.start, len(s.columns)), like=shares) for s in strips]
        for cut in cuts
    ]

    def fill(numbers: tuple[int, int]) -> None:
        one, other = (strips[number] for number in numbers)
        (in_one, of_other), (in_other, of_one) = (
            one.columns_within(other),
            other.columns_within(one),
        )
        if not (of_one.size and of_other.size):
            return
        raw = host.three_centre(one.shells, other.shells)
        # A pair is kept only if both strips have it, so that the tensor stays symmetric.
        kept = np.zeros((other.height, one.height))
        kept[of_other[:, None], of_one] = 1
        # The metric is ill-conditioned, so this product needs float64.
        block = xp.reshape(whitening @ xp.reshape(raw, (raw.shape[0], -1)), (-1, *raw.shape[1:]))
        block = single(block * to_device(kept, like), _DENORMAL_GUARD)
        lower = xp.permute_dims(_selected(block, of_other, axis=1), (2, 0, 1))
        upper = xp.permute_dims(_selected(block, of_one, axis=2), (1, 0, 2))
        for chunk, cut in zip(chunks, cuts, strict=True):
            chunk[numbers[0]][:, :, in_one] = lower[:, cut, :]
            chunk[numbers[1]][:, :, in_other] = upper[:, cut, :]

    tiles = list(itertools.combinations_with_replacement(range(len(strips)), 2))
    for _ in mapped(fill, tiles, like):
        pass
    columns = [indices_to_device(strip.columns, like) for strip in strips]
    tensor = FittedTensor([strip.rows for strip in strips], columns, chunks)
    return FittedTerm(tensor, signs, weights)


def _selected(block: Array, indices: HostArray, axis: int) -> Array:
    if indices.size == block.shape[axis]:
        return block
    return namespace(block).take(block, indices_to_device(indices, block), axis=axis)

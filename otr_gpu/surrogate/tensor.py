"""Coulomb and exchange from a three-index tensor, as matrix products.

The tensor `B[m, P, n]` has `(mn|rs) ~ sum_P B[m, P, n] B[r, P, s]`. With the fitting index in the
middle, every contraction is one product of reshaped views. For generalized orbitals it is block
diagonal in the spin, and the same formulas hold.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from array_api_compat import device

from otr_gpu.device.arrays import Array, fetch, namespace, zeros
from otr_gpu.device.complex import (
    adjoint,
    conjugate,
    is_complex,
    join_parts,
    overlaps,
    real,
    split_parts,
)
from otr_gpu.device.threads import mapped
from otr_gpu.scf.fock import Response
from otr_gpu.surrogate.model import Change

# After such a step, the new exchange matrix is as accurate as its change, and takes one
# transformation in place of two.
_LARGE_STEP = 0.5


@dataclass(frozen=True)
class FittedTensor:
    """`B` in blocks: `chunks[c][s]` is `(rows, fitting functions, columns)`.

    Chunks of `P` keep the intermediates small. Strip `s` covers the AOs `rows[s]`, and of their
    partners only `columns[s]`, the ones that they overlap.
    """

    rows: Sequence[slice]
    columns: Sequence[Array]
    chunks: Sequence[Sequence[Array]]

    def doubled(self) -> "FittedTensor":
        """Return the tensor for alpha and beta rows together. It shares this one's memory."""
        size = self.rows[-1].stop
        return FittedTensor(
            [*self.rows, *(slice(rows.start + size, rows.stop + size) for rows in self.rows)],
            [*self.columns, *(kept + size for kept in self.columns)],
            [[*chunk, *chunk] for chunk in self.chunks],
        )

    def work(self, orbitals: Sequence[Array]) -> int:
        """Return the operations of one chunk's half transformation."""
        columns = sum(part.shape[1] for part in orbitals)
        return 2 * columns * sum(math.prod(block.shape) for block in self.chunks[0])

    def gather(self, orbitals: Array) -> list[Array]:
        """Return the rows of `orbitals` that each strip needs."""
        return [namespace(orbitals).take(orbitals, kept, axis=0) for kept in self.columns]

    def half_transform(self, orbitals: Sequence[Array]) -> Callable[[int], list[Array]]:
        """Return the map from a chunk's number to `sum_n B[m, P, n] C[n, i]` as `(nao, P, i)`.

        All sets of `orbitals` share one product, as a narrow one mostly waits for the tensor.
        """
        xp, parts = namespace(orbitals[0]), [split_parts(part) for part in orbitals]
        gathered = self.gather(xp.concat(parts, axis=1))
        edges = [0, *itertools.accumulate(part.shape[1] for part in parts)]

        def of_chunk(number: int) -> list[Array]:
            chunk = self.chunks[number]
            first, size = chunk[0], self.rows[-1].stop
            empty = partial(xp.empty, dtype=first.dtype, device=device(first))
            count = first.shape[1]
            halves = [empty((size, count, part.shape[1])) for part in parts]
            for rows, block, own in zip(self.rows, chunk, gathered, strict=True):
                height, _, partners = block.shape
                product = xp.reshape(block, (height * count, partners)) @ own
                product = xp.reshape(product, (height, count, edges[-1]))
                for half, (start, stop) in zip(halves, itertools.pairwise(edges), strict=True):
                    half[rows, ...] = product[..., start:stop]
            pairs = zip(halves, orbitals, strict=True)
            return [join_parts(half) if is_complex(part) else half for half, part in pairs]

        return of_chunk


@dataclass(frozen=True)
class FittedTerm:
    """The potential `J - K`. `shares` has the weights in K of the leading chunks, if there is a K.

    `signs` are those of the chunks in J: a solvent's screening comes last and counts negative.
    The channels together stand for `spins` copies of the tensor's rows.
    """

    tensor: FittedTensor
    signs: Sequence[float]
    shares: Sequence[Array]
    spins: int = 2

    def generalized(self) -> "FittedTerm":
        return replace(self, tensor=self.tensor.doubled(), spins=1)

    def exchange_matrix(self, left: Array, right: Array) -> Array | float:
        return self._exchange([left], [right])[0, ...] if self.shares else 0.0

    def advance(self, state: Array, left: Sequence[Array], right: Sequence[Array]) -> Change:
        """The `state` is each channel's whole exchange matrix."""
        xp, weight = namespace(left[0]), self.spins / len(left)
        pairs = list(zip(left, right, strict=True))
        halves = xp.stack([moved @ adjoint(mean) for moved, mean in pairs])
        density = halves + adjoint(halves)
        potential = zeros(density.shape, like=density)
        if self.shares:
            state = zeros(density.shape, like=density) if state is None else state
            if fetch(sum(xp.sum(overlaps(x, x)) for x in left))[0] > _LARGE_STEP**2:
                potential += state - self._exchange([mean + moved / 2 for moved, mean in pairs])
            else:
                exchange = self._exchange(left, right)
                potential -= exchange + adjoint(exchange)
            state = state - potential
        potential += self.coulomb_matrix(weight * xp.sum(real(density), axis=0))[None, ...]
        (remainder,) = fetch(xp.sum(overlaps(potential, halves), dtype=xp.float64))
        return Change(potential, weight * float(remainder), state)

    def response(self, state: Array, occupied: Sequence[Array]) -> Response:
        tensor, halves_of = self.tensor, self.tensor.half_transform(occupied)
        numbers, work = range(len(tensor.chunks)), tensor.work(occupied)

        def transformed(number: int) -> list[_Transformed]:
            shares = self.shares[number] if number < len(self.shares) else None
            pairs = zip(halves_of(number), occupied, strict=True)
            return [_Transformed(half, part, shares) for half, part in pairs]

        cached = list(mapped(transformed, numbers, occupied[0], work))

        def apply(factors: Sequence[Array]) -> list[Array]:
            results = [zeros(left.shape, like=left) for left in factors]
            for row in range(factors[0].shape[0]):
                lefts = [left[row, ...] for left in factors]
                moved_of = tensor.half_transform(lefts) if self.shares else None
                respond = partial(self._respond, cached, lefts, moved_of)
                for parts in mapped(respond, numbers, lefts[0], work):
                    for result, part in zip(results, parts, strict=True):
                        result[row, ...] += part
            return results

        return apply

    def _exchange(self, left: Sequence[Array], right: Sequence[Array] = ()) -> Array:
        """Return `K(L R^H)` of each channel, or without `right`, `K(L L^H)`."""
        xp, size, factors = namespace(left[0]), left[0].shape[0], [*left, *right]
        halves_of = self.tensor.half_transform(factors)
        total = zeros((len(left), size, size), like=left[0])

        def of_chunk(number: int) -> Array:
            halves = halves_of(number)
            pairs = zip(halves[: len(left)], halves[-len(left) :], strict=True)
            shares = self.shares[number][:, None]
            return xp.stack([_flat(moved * shares) @ adjoint(_flat(mean)) for moved, mean in pairs])

        for part in mapped(of_chunk, range(len(self.shares)), total, self.tensor.work(factors)):
            total += part
        return total

    def coulomb_matrix(self, density: Array) -> Array:
        tensor, xp = self.tensor, namespace(density)
        strips = list(zip(tensor.rows, tensor.columns, strict=True))
        parts = [xp.take(density[rows, :], kept, axis=1)[:, :, None] for rows, kept in strips]
        sums = [zeros(part.shape[:2], like=density) for part in parts]
        for chunk, sign in zip(tensor.chunks, self.signs, strict=True):
            fit = sign * xp.sum(
                xp.concat([b @ d for b, d in zip(chunk, parts, strict=True)]), axis=0
            )
            for total, block in zip(sums, chunk, strict=True):
                total += (fit.T @ block)[:, 0, :]
        # The array API cannot scatter; a product with rows of the identity does it cheaply.
        unit = xp.eye(density.shape[0], dtype=density.dtype, device=device(density))
        return xp.concat(
            [total @ rows for total, rows in zip(sums, tensor.gather(unit), strict=True)]
        )

    def _respond(
        self,
        cached: Sequence[Sequence["_Transformed"]],
        lefts: Sequence[Array],
        moved_of: Callable[[int], list[Array]] | None,
        number: int,
    ) -> list[Array]:
        xp, spins = namespace(lefts[0]), cached[number]
        pairs = zip(spins, lefts, strict=True)
        fits = [real(spin.half @ conjugate(left)[:, :, None]) for spin, left in pairs]
        fit = xp.sum(xp.concat(fits), axis=0) * (2 * self.signs[number] * self.spins / len(spins))
        results = [(fit.T @ spin.half)[:, 0, :] for spin in spins]
        if moved_of is None or number >= len(self.shares):
            return results
        for result, spin, moved in zip(results, spins, map(_flat, moved_of(number)), strict=True):
            crossed = adjoint((adjoint(spin.occupied) @ moved) * spin.shares)
            result -= moved @ adjoint(spin.full) + _flat(spin.half) @ crossed
        return results


class _Transformed:
    """A chunk with one index in the occupied orbitals (`half`) and, for exchange, with both.

    `full` is flat, and already weighted by the `shares`.
    """

    def __init__(self, half: Array, occupied: Array, shares: Array | None) -> None:
        self.half, self.occupied = half, occupied
        if shares is not None:
            xp = namespace(half)
            self.shares = xp.reshape(xp.broadcast_to(shares[:, None], half.shape[1:]), (-1,))
            self.full = (adjoint(occupied) @ _flat(half)) * self.shares


def _flat(half: Array) -> Array:
    return namespace(half).reshape(half, (half.shape[0], half.shape[1] * half.shape[2]))

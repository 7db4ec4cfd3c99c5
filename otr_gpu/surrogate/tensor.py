"""Coulomb and exchange from a three-index tensor, as matrix products.

The tensor `B[m, P, n]` has `(mn|rs) ~ sum_P B[m, P, n] B[r, P, s]`. With the fitting index in the
middle, every contraction is one product of reshaped views. For generalized orbitals it is block
diagonal in the spin, and the same formulas hold.
"""

import math
from collections.abc import Sequence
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

    def work(self, orbitals: Array) -> int:
        """Return the operations of one chunk's half transformation."""
        return 2 * orbitals.shape[1] * sum(math.prod(block.shape) for block in self.chunks[0])

    def gather(self, orbitals: Array) -> list[Array]:
        """Return the rows of `orbitals` that each strip needs."""
        return [namespace(orbitals).take(orbitals, kept, axis=0) for kept in self.columns]

    def half_transform(self, number: int, gathered: Sequence[Array]) -> Array:
        """Return `sum_n B[m, P, n] C[n, i]` as `(nao, P, i)`, for one chunk."""
        if is_complex(gathered[0]):
            return join_parts(self.half_transform(number, [split_parts(rows) for rows in gathered]))
        chunk = self.chunks[number]
        first = chunk[0]
        xp, count, width = namespace(first), first.shape[1], gathered[0].shape[1]
        shape = (self.rows[-1].stop, count, width)
        half = xp.empty(shape, dtype=first.dtype, device=device(first))
        for rows, block, orbitals in zip(self.rows, chunk, gathered, strict=True):
            height, _, partners = block.shape
            product = xp.reshape(block, (height * count, partners)) @ orbitals
            half[rows, ...] = xp.reshape(product, (height, count, width))
        return half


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
        return self._exchange(left, right) if self.shares else 0.0

    def advance(self, state: None, left: Sequence[Array], right: Sequence[Array]) -> Change:
        xp, weight = namespace(left[0]), self.spins / len(left)
        pairs = list(zip(left, right, strict=True))
        halves = xp.stack([moved @ adjoint(mean) for moved, mean in pairs])
        density = halves + adjoint(halves)
        potential = zeros(density.shape, like=density)
        if self.shares:
            exchange = xp.stack([self._exchange(*pair) for pair in pairs])
            potential -= exchange + adjoint(exchange)
        potential += self.coulomb_matrix(weight * xp.sum(real(density), axis=0))[None, ...]
        (remainder,) = fetch(xp.sum(overlaps(potential, halves), dtype=xp.float64))
        return Change(potential, weight * float(remainder))

    def response(self, state: None, occupied: Sequence[Array]) -> Response:
        tensor, gathered = self.tensor, [self.tensor.gather(part) for part in occupied]
        numbers, work = range(len(tensor.chunks)), tensor.work(occupied[0])

        def transformed(number: int) -> list[_Transformed]:
            shares = self.shares[number] if number < len(self.shares) else None
            return [
                _Transformed(tensor.half_transform(number, rows), part, shares)
                for rows, part in zip(gathered, occupied, strict=True)
            ]

        cached = list(mapped(transformed, numbers, occupied[0], work))

        def apply(factors: Sequence[Array]) -> list[Array]:
            results = [zeros(left.shape, like=left) for left in factors]
            for row in range(factors[0].shape[0]):
                lefts = [left[row, ...] for left in factors]
                respond = partial(self._respond, cached, lefts, list(map(tensor.gather, lefts)))
                for parts in mapped(respond, numbers, lefts[0], work):
                    for result, part in zip(results, parts, strict=True):
                        result[row, ...] += part
            return results

        return apply

    def _exchange(self, left: Array, right: Array) -> Array:
        tensor, size = self.tensor, left.shape[0]
        lefts, rights = tensor.gather(left), tensor.gather(right)
        half = zeros((size, size), like=left)

        def of_chunk(number: int) -> Array:
            moved, mean = (tensor.half_transform(number, rows) for rows in (lefts, rights))
            moved *= self.shares[number][:, None]
            return _flat(moved) @ adjoint(_flat(mean))

        for part in mapped(of_chunk, range(len(self.shares)), left, tensor.work(left)):
            half += part
        return half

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
        gathered: Sequence[Sequence[Array]],
        number: int,
    ) -> list[Array]:
        xp, spins = namespace(lefts[0]), cached[number]
        pairs = zip(spins, lefts, strict=True)
        fits = [real(spin.half @ conjugate(left)[:, :, None]) for spin, left in pairs]
        fit = xp.sum(xp.concat(fits), axis=0) * (2 * self.signs[number] * self.spins / len(spins))
        results = []
        for spin, rows in zip(spins, gathered, strict=True):
            result = (fit.T @ spin.half)[:, 0, :]
            if number < len(self.shares):
                moved = _flat(self.tensor.half_transform(number, rows))
                crossed = adjoint((adjoint(spin.occupied) @ moved) * spin.shares)
                result = result - moved @ adjoint(spin.full) - _flat(spin.half) @ crossed
            results.append(result)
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

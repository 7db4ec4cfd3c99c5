"""Coulomb and exchange from a three-index tensor, as matrix products.

The tensor `B[m, P, n]` has `(mn|rs) ~ sum_P B[m, P, n] B[r, P, s]`. With the fitting index in the
middle, every contraction is one product of reshaped views. It comes in chunks of `P`, which keep
the intermediates small.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from otr_gpu.device.arrays import Array, fetch, namespace, zeros
from otr_gpu.scf.cheap_model import Change
from otr_gpu.scf.field import Response


@dataclass(frozen=True)
class FittedTerm:
    """The potential `coulomb * J - exchange * K` of one kernel."""

    chunks: Sequence[Array]
    coulomb: float
    exchange: float

    def advance(self, state: None, left: Sequence[Array], right: Sequence[Array]) -> Change:
        xp, channels = namespace(left[0]), range(len(left))
        size, weight = left[0].shape[0], 2 / len(left)
        halves = xp.stack([left[spin] @ right[spin].T for spin in channels])
        total = xp.sum(halves, axis=0)
        # Half of each potential: adding its transpose completes it.
        potential = zeros(halves.shape, like=halves)
        for chunk in self.chunks:
            if self.coulomb:
                fit = xp.sum(chunk @ total[:, :, None], axis=0)
                potential += (self.coulomb * weight) * xp.reshape(fit.T @ chunk, (1, size, size))
            if self.exchange:
                for spin in channels:
                    moved = _flat(_half_transform(chunk, left[spin]))
                    mean = _flat(_half_transform(chunk, right[spin]))
                    potential[spin, ...] -= self.exchange * (moved @ mean.T)
        potential = potential + xp.permute_dims(potential, (0, 2, 1))
        (remainder,) = fetch(xp.sum(potential * halves, dtype=xp.float64))
        return Change(potential, weight * float(remainder))

    def response(self, state: None, occupied: Sequence[Array]) -> Response:
        blocks = [[_Transformed(chunk, part) for part in occupied] for chunk in self.chunks]

        def apply(factors: Sequence[Array]) -> list[Array]:
            xp = namespace(factors[0])
            results = [zeros(left.shape, like=left) for left in factors]
            for chunk, spins in zip(self.chunks, blocks, strict=True):
                for row in range(factors[0].shape[0]):
                    lefts = [left[row, ...] for left in factors]
                    for spin, part in enumerate(self._respond(chunk, spins, lefts)):
                        results[spin][row, ...] += part
            return [xp.astype(result, factors[0].dtype, copy=False) for result in results]

        return apply

    def _respond(
        self, chunk: Array, spins: Sequence["_Transformed"], lefts: Sequence[Array]
    ) -> list[Array]:
        xp = namespace(chunk)
        pairs = list(zip(spins, lefts, strict=True))
        fit = sum(xp.sum(spin.half @ left[:, :, None], axis=0) for spin, left in pairs)
        fit = fit * (self.coulomb * 4 / len(spins))
        results = []
        for spin, left in pairs:
            result = (fit.T @ spin.half)[:, 0, :]
            if self.exchange:
                moved = _flat(_half_transform(chunk, left))
                exchange = moved @ spin.full.T + _flat(spin.half) @ (spin.occupied.T @ moved).T
                result = result - self.exchange * exchange
            results.append(result)
        return results


class _Transformed:
    """A chunk with one index (`half`) and both (`full`, flat) in the occupied orbitals."""

    def __init__(self, chunk: Array, occupied: Array) -> None:
        self.occupied = occupied
        self.half = _half_transform(chunk, occupied)
        self.full = occupied.T @ _flat(self.half)


def _half_transform(chunk: Array, orbitals: Array) -> Array:
    xp, (size, count, _) = namespace(chunk), chunk.shape
    product = xp.reshape(chunk, (size * count, size)) @ orbitals
    return xp.reshape(product, (size, count, orbitals.shape[1]))


def _flat(half: Array) -> Array:
    return namespace(half).reshape(half, (half.shape[0], half.shape[1] * half.shape[2]))

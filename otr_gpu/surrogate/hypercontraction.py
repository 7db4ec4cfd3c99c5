"""Coulomb and exchange in hypercontracted form: memory as N^2 and work as N^3.

    (mn|rs) ~ sum over points p, q of  X[p,m] X[p,n] Z[p,q] X[q,r] X[q,s]

(Hohenstein, Parrish and Martinez, J. Chem. Phys. 137, 044103, 2012.) `X` holds AO values at the
points. Coulomb has `Z = M M^T`. The `Z` of exchange is kept as tiles of a matrix `U` with
`Z = U + U^T`, so that nothing of its size is ever a temporary.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from otr_gpu.device.arrays import Array, fetch, namespace, zeros
from otr_gpu.device.complex import adjoint, overlaps
from otr_gpu.device.threads import mapped
from otr_gpu.scf.fock import Response
from otr_gpu.scf.spin import block_diagonal
from otr_gpu.surrogate.model import Change


@dataclass(frozen=True)
class Tile:
    rows: slice
    columns: slice
    values: Array

    def weighted(self, left: Array, right: Array) -> Array:
        """Return this tile of `U * (left right^H)`."""
        block = left[self.rows, :] @ adjoint(right[self.columns, :])
        block *= self.values
        return block


@dataclass(frozen=True)
class HypercontractedTerm:
    """The potential `J - K`, with the functional's share of exchange in the `tiles`.

    The channels together stand for `spins` copies of the AOs. `screening` is a solvent's `Q`.
    """

    values: Array
    fit: Array
    tiles: Sequence[Tile]
    screening: Array | None = None
    spins: int = 2

    def generalized(self) -> "HypercontractedTerm":
        """Return the term for alpha and beta rows together. It shares this one's tiles."""
        count = self.values.shape[0]

        def both(span: slice) -> tuple[slice, slice]:
            return span, slice(span.start + count, span.stop + count)

        tiles = [
            Tile(rows, columns, tile.values)
            for tile in self.tiles
            for rows in both(tile.rows)
            for columns in both(tile.columns)
        ]
        return replace(self, values=block_diagonal(self.values, self.values), tiles=tiles, spins=1)

    def coulomb_matrix(self, density: Array) -> Array:
        """Return J of a density matrix."""
        on_points = namespace(density).sum((self.values @ density) * self.values, axis=1)
        return self.values.T @ (self._coulomb(on_points) * self.values)

    def exchange_matrix(self, left: Array, right: Array) -> Array | float:
        if not self.tiles:
            return 0.0
        left, right = self.values @ left, self.values @ right
        halves = self._half_exchange(left, right), self._half_exchange(right, left)
        return self.values.T @ halves[0] + halves[1].T @ self.values

    def advance(self, state: None, left: Sequence[Array], right: Sequence[Array]) -> Change:
        xp, values, weight = namespace(left[0]), self.values, self.spins / len(left)
        pairs = [(values @ a, values @ b) for a, b in zip(left, right, strict=True)]
        coulomb = self._coulomb(self._density(pairs))
        potentials, remainder = [], zeros((), like=xp.astype(coulomb, xp.float64))
        for moved, mean, pair in zip(left, right, pairs, strict=True):
            half = self._half_exchange(*_symmetrized(*pair))
            half -= (coulomb / 2) * values
            half = -(values.T @ half)
            potentials.append(half + adjoint(half))
            remainder += xp.sum(overlaps(potentials[-1] @ mean, moved), dtype=xp.float64)
        return Change(xp.stack(potentials), weight * float(fetch(remainder)[0]))

    def response(self, state: None, occupied: Sequence[Array]) -> Response:
        rights = [self.values @ part for part in occupied]

        def apply(factors: Sequence[Array]) -> list[Array]:
            results = [zeros(left.shape, like=left) for left in factors]
            for row in range(factors[0].shape[0]):
                lefts = [self.values @ left[row, ...] for left in factors]
                pairs = list(zip(lefts, rights, strict=True))
                coulomb = self._coulomb(self._density(pairs))
                for result, (left, right) in zip(results, pairs, strict=True):
                    total = coulomb * right - self._exchange_times(left, right)
                    result[row, ...] = self.values.T @ total
            return results

        return apply

    def _density(self, pairs: Sequence[tuple[Array, Array]]) -> Array:
        """Return that of all electrons on the points, from each channel's factors there."""
        xp = namespace(self.values)
        return 2 * self.spins / len(pairs) * sum(xp.sum(overlaps(*pair), axis=1) for pair in pairs)

    def _coulomb(self, density: Array) -> Array:
        """Return the potential on the points as a column. Generalized rows have each one twice."""
        xp = namespace(density)
        by_spin = xp.reshape(density, (-1, self.fit.shape[0]))
        fitted = xp.sum(by_spin, axis=0) @ self.fit
        if self.screening is not None:
            fitted -= self.screening @ fitted
        return xp.concat([self.fit @ fitted] * by_spin.shape[0])[:, None]

    @property
    def _area(self) -> int:
        return math.prod(self.tiles[0].values.shape) if self.tiles else 0

    def _exchange_times(self, left: Array, right: Array) -> Array:
        """Return `(Z * (left right^H + right left^H)) right`."""
        total, factors = zeros(right.shape, like=right), _symmetrized(left, right)

        def both_sides(tile: Tile) -> tuple[Array, Array]:
            block = tile.weighted(*factors)
            return block @ right[tile.columns, :], adjoint(block) @ right[tile.rows, :]

        products = mapped(both_sides, self.tiles, total, 8 * self._area * right.shape[1])
        for (upper, lower), tile in zip(products, self.tiles, strict=True):
            total[tile.rows, :] += upper
            total[tile.columns, :] += lower
        return total

    def _half_exchange(self, left: Array, right: Array) -> Array:
        """Return `(U * (left right^H)) X`."""
        total = zeros(self.values.shape, like=left)

        def upper(tile: Tile) -> Array:
            return tile.weighted(left, right) @ self.values[tile.columns, :]

        for part, tile in zip(
            mapped(upper, self.tiles, total, 2 * self._area * total.shape[1]),
            self.tiles,
            strict=True,
        ):
            total[tile.rows, :] += part
        return total


def _symmetrized(left: Array, right: Array) -> tuple[Array, Array]:
    """Return the factors of `left right^H + right left^H`."""
    xp = namespace(left)
    return xp.concat([left, right], axis=1), xp.concat([right, left], axis=1)

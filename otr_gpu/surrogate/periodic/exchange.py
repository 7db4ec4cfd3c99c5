"""Exact exchange between k-points, hypercontracted on points that all of them share.

With the functions' values `X[k]` on those points, and a kernel `Z[q]` for each momentum transfer,

    K[k] = X[k]^H (sum over l of  Z[l - k] * X[l] D[l] X[l]^H) X[k].

The sum is a convolution. Between the cells of the supercell it is a plain product, with a real
kernel. (Rettig, Lee and Head-Gordon, J. Chem. Theory Comput. 19, 5773, 2023.)
"""

from collections.abc import Sequence
from dataclasses import dataclass

from otr_gpu.device.arrays import Array, fetch, namespace, padded
from otr_gpu.device.complex import adjoint, overlaps
from otr_gpu.scf.fock import Response
from otr_gpu.surrogate.model import Change


@dataclass(frozen=True)
class CellExchangeTerm:
    """The potential `-K`, with the functional's share of it.

    `values` is `(k-points, points, functions)`, and `phases` takes k-points to cells. `strips` are
    rows of the kernel, as `(cells, rows, points)`. `madelung` corrects its divergence.
    """

    values: Array
    phases: Array
    strips: Sequence[tuple[slice, Array]]
    madelung: float

    def exchange_matrix(self, left: Array, right: Array) -> Array:
        raise NotImplementedError("only the external checks need this, and a cell has none")

    def advance(self, state: None, left: Sequence[Array], right: Sequence[Array]) -> Change:
        xp, unit = namespace(self.values), self.values
        pairs = list(zip(self._by_spin(left), self._by_spin(right), strict=True))
        potentials, squares = [], []
        for moved, mean in pairs:
            half = moved @ adjoint(mean)
            exchange = self._applied(moved, mean, unit) + self.madelung * (half + adjoint(half))
            potentials.append(-(exchange + adjoint(exchange)) / 2)
            squares.append(xp.sum(overlaps(potentials[-1] @ mean, moved), dtype=xp.float64))
        return Change(xp.concat(potentials), 2 / len(pairs) * float(sum(fetch(*squares))))

    def response(self, state: None, occupied: Sequence[Array]) -> Response:
        xp, rights, count = namespace(self.values), self._by_spin(occupied), self.values.shape[0]

        def potential(left: Array, right: Array) -> Array:
            change = left @ (adjoint(right) @ right) + right @ (adjoint(left) @ right)
            return -self._applied(left, right, self.values @ right) - self.madelung * change

        def apply(factors: Sequence[Array]) -> list[Array]:
            results = [
                xp.stack([potential(left[:, row, ...], right) for row in range(left.shape[1])])
                for left, right in zip(self._by_spin(factors), rights, strict=True)
            ]
            return [
                results[number // count][:, number % count, :, : part.shape[1]]
                for number, part in enumerate(occupied)
            ]

        return apply

    def _by_spin(self, parts: Sequence[Array]) -> list[Array]:
        count = self.values.shape[0]
        return [padded(parts[start : start + count]) for start in range(0, len(parts), count)]

    def _applied(self, left: Array, right: Array, targets: Array) -> Array:
        """Apply the exchange of `L R^H + R L^H` to orbitals with the `targets` on the points."""
        xp, count = namespace(left), left.shape[0]
        left, right = self.values @ left, self.values @ right
        rows, columns = xp.concat([left, right], axis=2), adjoint(xp.concat([right, left], axis=2))
        parts = []
        for span, kernel in self.strips:
            block = rows[:, span, :] @ columns
            if count == 1:
                block *= kernel
            else:
                by_cell = self.phases @ xp.reshape(block, (count, -1))
                by_cell *= xp.reshape(kernel, (count, -1))
                block = xp.reshape(adjoint(self.phases) @ by_cell, block.shape)
            parts.append(block @ targets)
        return adjoint(self.values) @ xp.concat(parts, axis=1)

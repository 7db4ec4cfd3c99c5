"""The nonlocal correlation of Vydrov and Van Voorhis, J. Chem. Phys. 133, 244103 (2010).

With `n` the weighted density at a point, and `g = omega R^2 + kappa` from its own density,

    E = sum n (beta + F / 2),   F = sum over other points of n' Phi,   Phi = -3 / (2 g g' (g + g')).

The potential also needs the derivatives `U` and `W` of `F` by the point's own `kappa` and `omega`.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from otr_gpu.device.arrays import Array, namespace, spans
from otr_gpu.device.complex import single
from otr_gpu.device.threads import mapped
from otr_gpu.surrogate.exchange_correlation import DENORMAL_GUARD, GridTerm
from otr_gpu.surrogate.job import Vv10

_NEGLIGIBLE_DENSITY = 1e-8  # as in PySCF
_SMALLEST_TILE = 64, 512  # pairs, which stay within a CPU's cache


@dataclass(frozen=True)
class Vv10Term(GridTerm):
    parameters: Vv10

    def _potential(self, density: Array) -> tuple[Array, Array]:
        local = _Local(self, density)
        first, _ = local.sums(precise=True)
        energy = local.rho * (local.beta + first[0] / 2) * local.scale
        return energy, local.by_channel(*local.potential(first))[0, ...]

    def _kernel(
        self, density: Array, occupied: Sequence[Array]
    ) -> Callable[[Sequence[Array]], Callable[[slice, Array], Array]]:
        """The potential at one point responds to all others, so their changes come first."""
        xp, local = namespace(density), _Local(self, density)
        sums = local.sums(precise=False)

        def kernel_for(factors: Sequence[Array]) -> Callable[[slice, Array], Array]:
            changes = xp.reshape(self._change(factors, occupied), (-1, *density.shape))
            rows = [local.response(changes[row, ...], *sums) for row in range(changes.shape[0])]
            weighted = single(xp.concat(rows) * self.grid.weights, DENORMAL_GUARD)
            weighted = xp.reshape(weighted, (-1, *density.shape[1:]))
            return lambda span, _: weighted[..., span]

        return kernel_for


class _Local:
    """What each point contributes, with `gamma` the square of the density's gradient."""

    def __init__(self, term: Vv10Term, density: Array) -> None:
        xp, (b, c, factor) = namespace(density), term.parameters
        self._xp, self._grid, self._channels, self._c = xp, term.grid, density.shape[0], c
        total = xp.sum(density, axis=0) * (2 / self._channels)
        self._present = present = xp.astype(total[0, :] >= _NEGLIGIBLE_DENSITY, total.dtype)
        self.rho = rho = total[0, :] * present + (1 - present)
        self._slope = total[1:, :] * present
        self._gamma = gamma = xp.sum(self._slope**2, axis=0)
        self.beta, self.scale = (3 / b**2) ** 0.75 / 32, factor * present
        self._n = rho * present * term.grid.weights
        self._omega = omega = xp.sqrt(c * gamma**2 / rho**4 + 4 * math.pi / 3 * rho)
        self._omega_rho = (2 * math.pi / 3 - 2 * c * gamma**2 / rho**5) / omega
        self._omega_gamma = c * gamma / rho**4 / omega
        self._kappa = 1.5 * b * math.pi * (rho / (9 * math.pi)) ** (1 / 6)

    def potential(self, first: Sequence[Array]) -> tuple[Array, Array]:
        """Return the derivatives of the energy by the density and by its gradient."""
        (f, u, w), rho = first, self.rho
        by_rho = self.beta + f + u * self._kappa / 6 + rho * w * self._omega_rho
        return by_rho, 2 * rho * w * self._omega_gamma * self._slope

    def by_channel(self, by_rho: Array, by_slope: Array) -> Array:
        both = self._xp.concat([by_rho[None, :], by_slope]) * self.scale
        return self._xp.stack([both] * self._channels)[None, ...]

    def response(self, change: Array, first: Sequence[Array], second: Sequence[Array]) -> Array:
        """Differentiate `potential`. The `second` sums hold what a point does to its own."""
        xp, rho, gamma, omega, c = self._xp, self.rho, self._gamma, self._omega, self._c
        total = xp.sum(change, axis=0) * (2 / self._channels) * self._present
        d_rho, d_slope = total[0, :], total[1:, :]
        d_gamma = 2 * xp.sum(self._slope * d_slope, axis=0)
        d_kappa = self._kappa * d_rho / (6 * rho)
        d_omega = self._omega_rho * d_rho + self._omega_gamma * d_gamma
        d_omega_rho = c * gamma * (10 * gamma * d_rho / rho - 4 * d_gamma) / rho**5
        d_omega_rho = (d_omega_rho - self._omega_rho * d_omega) / omega
        d_omega_gamma = c * (d_gamma - 4 * gamma * d_rho / rho) / rho**4
        d_omega_gamma = (d_omega_gamma - self._omega_gamma * d_omega) / omega

        (_, u, w), (d_f, d_u, d_w) = first, self._changed_sums(d_rho, d_omega, d_kappa)
        d_f = d_f + u * d_kappa + w * d_omega
        d_u = d_u + second[0] * d_kappa + second[1] * d_omega
        d_w = d_w + second[1] * d_kappa + second[2] * d_omega
        d_rho_w = d_rho * w + rho * d_w
        by_rho = d_f + (d_u * self._kappa + u * d_kappa) / 6
        by_rho += d_rho_w * self._omega_rho + rho * w * d_omega_rho
        by_gamma = d_rho_w * self._omega_gamma + rho * w * d_omega_gamma
        by_slope = 2 * (by_gamma * self._slope + rho * w * self._omega_gamma * d_slope)
        return self.by_channel(by_rho, by_slope)

    def sums(self, precise: bool) -> tuple[list[Array], list[Array]]:
        """Return `F`, `U` and `W`. Those for a response come with the second derivatives.

        An energy has to be `precise`, as round-off would not shrink with the step.
        """

        def tile(squares: Array, own: Array, other: Array, both: Array, n: Array) -> list[Array]:
            phi, slope = own * other * both, own + both
            first = phi * slope
            parts = [phi @ n, -(first @ n), -((first * squares) @ n)]
            if not precise:
                second = phi * (slope * slope + own * own + both * both)
                parts += [second @ n, (second := second * squares) @ n, (second * squares) @ n]
            return parts

        found = self._over_pairs(tile, [self._n], precise)
        return found[:3], found[3:]

    def _changed_sums(self, d_rho: Array, d_omega: Array, d_kappa: Array) -> list[Array]:
        """Return what the changes at the other points do to `F`, `U` and `W`."""
        xp, n = self._xp, self._n

        def tile(
            squares: Array, own: Array, other: Array, both: Array, *changes: Array
        ) -> list[Array]:
            d_n, n_omega, n_kappa = changes
            phi, d_g = own * other * both, squares * n_omega + n_kappa
            moved = d_n - (other + both) * d_g
            slope = phi * (both * both * d_g - (own + both) * moved)
            ones = xp.ones_like(d_n)
            return [(phi * moved) @ ones, slope @ ones, (slope * squares) @ ones]

        return self._over_pairs(tile, [d_rho * self._grid.weights, n * d_omega, n * d_kappa], False)

    def _over_pairs(
        self, tile: Callable[..., list[Array]], columns: Sequence[Array], precise: bool
    ) -> list[Array]:
        """Sum what `tile` makes of `R^2`, `1/g`, `1/g'`, `1/(g + g')` and the others' `columns`."""
        xp, points = self._xp, self._grid.points
        cast: Callable[[Array], Any] = (
            (lambda x: x) if precise else lambda x: single(x, DENORMAL_GUARD)
        )
        omega, kappa, columns = cast(self._omega), cast(self._kappa), [cast(x) for x in columns]
        count, block, sizes = points.shape[0], self._grid.block, self._grid.sizes
        height = min(sizes.rows(4 * _SMALLEST_TILE[1], _SMALLEST_TILE[0]), block)
        others = spans(count, sizes.rows(4 * height, _SMALLEST_TILE[1]))
        strips = [
            slice(first + rows.start, first + rows.stop)
            for first in range(0, count, block)
            for rows in spans(block, height)
        ]

        def strip(rows: slice) -> Array:
            # About a nearby centre, the expanded squares lose little to cancellation.
            places = points - points[rows.start, :]
            norms = xp.sum(places * places, axis=1, keepdims=True)
            right = cast(xp.concat([places, xp.ones_like(norms), norms], axis=1).T)
            left = cast(xp.concat([-2 * places, norms, xp.ones_like(norms)], axis=1)[rows, :])
            total = 0.0
            for span in others:
                squares = xp.abs(left @ right[:, span])
                own = squares * omega[rows, None] + kappa[rows, None]
                other = squares * omega[span] + kappa[span]
                inverses = 1 / own, 1 / other, 1 / (own + other)
                total += xp.stack(tile(squares, *inverses, *(x[span] for x in columns)))
            return total

        found = xp.concat(list(mapped(strip, strips, points, 100 * height * count)), axis=1)
        return [-1.5 * xp.astype(found[row, :], xp.float64) for row in range(found.shape[0])]

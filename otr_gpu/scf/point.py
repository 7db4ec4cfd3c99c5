"""The SCF energy as a Point: one set of formulas for every reference and both levels.

Orbitals move as `C exp(K)`. With each channel's Fock matrix F and occupations N in the orbital
basis, `D1 = [K, N]`, and V the response of the Fock matrix, the energy to second order is

    E + weight * sum over channels of  tr(F D1) + tr(F [K, D1]) / 2 + tr(D1 V(D1)) / 2.

Writing `pack(M)` for the elements `M[p, q] - conj(M[q, p])`, with their real and imaginary parts
apart, the gradient is `pack(2 F N)` and the Hessian product is
`pack(F D1 + ([F, K] + 2 V(D1)) N)`, each weighted and summed likewise. Only the columns of
occupied orbitals hold parameters, so all of this is done on such panels and not on square matrices.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

from otr_gpu.device.arrays import Array, fetch, namespace, padded, zeros
from otr_gpu.device.complex import adjoint, real
from otr_gpu.orbitals.rotations import Rotations, StackedRotations, exponential
from otr_gpu.scf.determinant import Channel, Determinant
from otr_gpu.scf.fock import FockBuild, Response
from otr_gpu.scf.semicanonical import Metric, Semicanonical, canonicalize, semicanonicalize
from otr_gpu.solver.results import Level
from otr_gpu.solver.stability import KnownModes


@dataclass(frozen=True)
class Blocks:
    """A channel's `empty` orbitals, and its Fock matrix within those and the occupied ones."""

    empty: Array
    empty_fock: Array
    occupied_fock: Array


class ScfPoint:
    """A determinant with its Fock build. Steps refer to its semicanonical orbitals."""

    level: Level = "exact"
    # Return the orbitals for the user, and their energies.
    canonical = staticmethod(canonicalize)
    # The parameters of a set are the elements of a matrix that is this factor times its adjoint.
    _parity = -1

    def __init__(
        self,
        determinant: Determinant,
        build: FockBuild,
        metric: Metric,
        semicanonical: Semicanonical | None = None,
    ) -> None:
        self.determinant, self.build, self.metric = determinant, build, metric
        self._semicanonical = semicanonical

    def __getstate__(self) -> dict[str, Any]:
        """A prepared response holds closures, and is prepared again when it is needed."""
        return {name: value for name, value in vars(self).items() if name != "_response"}

    @property
    def value(self) -> float:
        return self.build.energy + self.determinant.bath_energy

    @property
    def energy_error(self) -> float:
        """How far `value` may be from the exact energy."""
        return 0.0

    @property
    def semicanonical(self) -> Semicanonical:
        if self._semicanonical is None:
            self._semicanonical = semicanonicalize(self.determinant, self.build.fock, self.metric)
        return self._semicanonical

    @cached_property
    def gradient(self) -> Array:
        def slopes(spin: Channel, width: int) -> Array:
            return (
                2
                * self.semicanonical.focks[spin.index][None, :, :width]
                * _excitations(spin, width)
            )

        return self._pack(slopes)[0, :]

    @cached_property
    def hessian_diagonal(self) -> Array:
        """The orbital energy differences, which leave out the response."""

        def gaps(spin: Channel, width: int) -> Array:
            energies = real(self._xp.linalg.diagonal(self.semicanonical.focks[spin.index]))
            return 2 * (energies[None, :, None] - energies[:width]) * _excitations(spin, width)

        return self._pack(gaps, is_diagonal=True)[0, :]

    def hessian_product(self, vectors: Array) -> Array:
        determinant = self.semicanonical.determinant
        panels, excitations = [], []
        for orbital_set, parameters in zip(determinant.sets, self._split(vectors), strict=True):
            panel = orbital_set.rotations.lower_panel(parameters)
            for spin in orbital_set.channels:
                panels.append(panel)
                excitations.append(panel[:, spin.count :, : spin.count])
        curvatures = self._curvatures(excitations)

        def product(spin: Channel, width: int) -> Array:
            fock, lower, count = (
                self.semicanonical.focks[spin.index],
                panels[spin.index],
                spin.count,
            )
            result = zeros(lower.shape, like=lower)
            result[:, count:, :count] = curvatures[spin.index]
            if len(determinant.sets) < len(panels):
                result += _open_shell_terms(fock, lower, count)
            return result

        return self._pack(product)

    @property
    def project(self) -> Callable[[Array], Array] | None:
        """None if every step is allowed."""
        return self._projected if self.metric.symmetry else None

    def move(self, step: Array) -> "ScfPoint":
        return self.cheap_point_at(self.displaced(step))

    def cheap_point_at(self, determinant: Determinant) -> "ScfPoint":
        """Evaluate any determinant from here, on the cheapest level that this Point knows."""
        return type(self)(determinant, self.build.moved(determinant), self.metric)

    def relabelled(self, determinant: Determinant) -> "ScfPoint":
        """Return this Point for the same density, with other allowed steps or another bath."""
        return type(self)(determinant, self.build, self.metric)

    def release(self) -> None:
        """Free the prepared response, which holds transformed integrals."""
        vars(self).pop("_response", None)
        vars(self).pop("_stacked", None)

    def displaced(self, step: Array) -> Determinant:
        """Return the determinant that `step` leads to."""
        determinant = self.semicanonical.determinant
        norm = 1.001 * math.sqrt(fetch(step @ step)[0])  # a bound, even in float32
        parts = zip(determinant.sets, self._split(self._allowed_step(step)), strict=True)
        return determinant.rotated(
            [
                exponential(_generator(part.rotations.lower_panel(x)[0, ...]), norm)
                for part, x in parts
            ]
        )

    def transport(self, vectors: Array, source: "ScfPoint") -> Array:
        return self.transport_from(vectors, source.semicanonical.determinant)

    def transport_from(self, vectors: Array, there: Determinant) -> Array:
        """Read the rotations of other orbitals as those of these. Redundant ones drop out."""
        here, pieces = self.semicanonical.determinant, []
        for number, parameters in enumerate(self._split(vectors, there)):
            duals = adjoint(there.coefficients[number]) @ self.metric.overlap
            overlap = duals @ here.coefficients[number]
            lower = adjoint(overlap) @ self._panel(there.sets[number].rotations, parameters)
            upper, rotations = overlap[: lower.shape[2], :], here.sets[number].rotations
            pieces.append(self._parameters_of(rotations, lower, upper))
        return self._xp.concat(pieces, axis=1)

    def _projected(self, vectors: Array) -> Array:
        """Keep the part of each row that has the cell's symmetry."""
        if (symmetry := self.metric.symmetry) is None:
            return vectors
        xp, (rotations, orbitals) = self._xp, self._stacked
        panels = self._panel(rotations, xp.astype(vectors, self.metric.overlap.dtype, copy=False))
        means = symmetry.averaged(orbitals @ panels @ adjoint(orbitals[..., : rotations.width]))
        parameters = self._parameters_of(rotations, adjoint(orbitals) @ means, orbitals)
        return xp.astype(parameters, vectors.dtype, copy=False)

    @cached_property
    def _stacked(self) -> tuple[StackedRotations, Array]:
        """The rotations and the orbitals of all k-points."""
        determinant = self.semicanonical.determinant
        rotations = StackedRotations([part.rotations for part in determinant.sets])
        return rotations, padded(determinant.coefficients)

    def _allowed_step(self, step: Array) -> Array:
        """Return it as a row. Projected in float32 only, it would wear a symmetry away."""
        return self._projected(
            self._xp.astype(step[None, :], self.metric.overlap.dtype, copy=False)
        )

    def _panel(self, rotations: Rotations, parameters: Array) -> Array:
        """Return the half of a set's matrix that gives the whole with its adjoint."""
        return rotations.lower_panel(parameters)

    def _parameters_of(self, rotations: Rotations, left: Array, right: Array) -> Array:
        """The inverse of `_panel`, for a half `left @ right` that need not be triangular."""
        width = rotations.width
        panel = left @ right[..., :width] + self._parity * adjoint(left[..., :width, :] @ right)
        return rotations.from_panel(panel)

    @property
    def _xp(self) -> Any:
        return namespace(self.metric.overlap)

    @cached_property
    def _response(self) -> Response:
        return self.build.response(self.semicanonical.determinant)

    @property
    def _blocks(self) -> list[Blocks]:
        determinant, blocks = self.semicanonical.determinant, []
        for orbital_set, orbitals in zip(determinant.sets, determinant.coefficients, strict=True):
            for spin in orbital_set.channels:
                fock, count = self.semicanonical.focks[spin.index], spin.count
                blocks.append(
                    Blocks(orbitals[:, count:], fock[count:, count:], fock[:count, :count])
                )
        return blocks

    def _curvatures(self, excitations: Sequence[Array]) -> list[Array]:
        """Apply the Hessian to each channel's `(k, empty, occupied)` excitations."""
        pairs = list(zip(self._blocks, excitations, strict=True))
        responses = self._response([own.empty @ z for own, z in pairs])
        return [
            2 * (own.empty_fock @ z - z @ own.occupied_fock + adjoint(own.empty) @ response)
            for (own, z), response in zip(pairs, responses, strict=True)
        ]

    def _split(self, vectors: Array, determinant: Determinant | None = None) -> list[Array]:
        precise = self._xp.astype(vectors, self.metric.overlap.dtype, copy=False)
        return (determinant or self.determinant).split(precise)

    def _pack(self, panels_of: Callable[[Channel, int], Array], is_diagonal: bool = False) -> Array:
        """Sum `(k, nmo, width)` panels over the channels of each set, and pack them."""
        pieces = []
        for orbital_set in self.determinant.sets:
            rotations = orbital_set.rotations
            first, *others = (panels_of(spin, rotations.width) for spin in orbital_set.channels)
            pack = rotations.per_parameter if is_diagonal else rotations.from_panel
            pieces.append(pack(sum(others, first)))
        return self.determinant.weight * self._xp.concat(pieces, axis=1)


def known_modes(orbitals: Determinant, vectors: Array) -> KnownModes:
    """Return rotations of these semicanonical `orbitals` as a start for a stability check."""
    return lambda point: cast(ScfPoint, point).transport_from(vectors, orbitals)


def _excitations(spin: Channel, width: int) -> Array:
    """Mark the pairs of an empty and an occupied orbital."""
    return (1 - spin.occupied)[:, None] * spin.occupied[:width]


def _generator(lower: Array) -> Array:
    size, width = lower.shape
    generator = zeros((size, size), like=lower)
    generator[:, :width] = lower
    generator[:width, :] -= adjoint(lower)
    return generator


def _open_shell_terms(fock: Array, lower: Array, count: int) -> Array:
    """Return what a channel's gradient adds where two channels share the orbitals.

    One channel's rotations then include some among the other's occupied or empty orbitals.
    """
    width, slope = lower.shape[2], fock[count:, :count]
    excitations, result = lower[:, count:, :count], zeros(lower.shape, like=lower)
    occupied, empty = lower[:, :count, :count], lower[:, count:, count:]
    result[:, count:, :count] = slope @ (occupied - adjoint(occupied))
    result[:, count:, :count] -= empty @ slope[: width - count, :]
    result[:, count:width, :count] += adjoint(empty) @ slope
    mixed = adjoint(slope) @ excitations
    result[:, :count, :count] = mixed - adjoint(mixed)
    result[:, count:, count:] = slope @ adjoint(excitations[:, : width - count, :])
    result[:, count:, count:] -= excitations @ adjoint(slope[: width - count, :])
    return result

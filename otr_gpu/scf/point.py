"""The SCF energy as a Point: one set of formulas for every reference and both levels.

Orbitals move as `C exp(K)`. With each channel's Fock matrix F and occupations N in the orbital
basis, `D1 = [K, N]`, and V the response of the Fock matrix, the energy to second order is

    E + weight * sum over channels of  tr(F D1) + tr(F [K, D1]) / 2 + tr(D1 V(D1)) / 2.

Writing `pack(M)` for the elements `M[p, q] - conj(M[q, p])`, with their real and imaginary parts
apart, the gradient is `pack(2 F N)` and the Hessian product is
`pack(F D1 + ([F, K] + 2 V(D1)) N)`, each weighted and summed likewise.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

from otr_gpu.device.arrays import Array, fetch, namespace
from otr_gpu.device.complex import adjoint, real
from otr_gpu.orbitals.rotations import exponential
from otr_gpu.scf.determinant import Channel, Determinant
from otr_gpu.scf.field import Field, Response
from otr_gpu.scf.frame import Basis, Frame, working_frame


class ScfPoint:
    """A determinant in a Field. Steps refer to its pseudo-canonical orbitals."""

    def __init__(
        self, determinant: Determinant, field: Field, basis: Basis, frame: Frame | None = None
    ) -> None:
        self.determinant, self.field, self.basis = determinant, field, basis
        self._frame = frame

    def __getstate__(self) -> dict[str, Any]:
        """A prepared response holds closures, and is prepared again when it is needed."""
        return {name: value for name, value in vars(self).items() if name != "_response"}

    @property
    def value(self) -> float:
        return self.field.energy

    @property
    def frame(self) -> Frame:
        if self._frame is None:
            self._frame = working_frame(self.determinant, self.field.fock, self.basis)
        return self._frame

    @cached_property
    def gradient(self) -> Array:
        focks = self.frame.focks
        return self._pack(lambda spin: 2 * focks[spin.index][None, ...] * spin.occupied)[0, :]

    @cached_property
    def hessian_diagonal(self) -> Array:
        """The orbital energy differences, which leave out the response."""

        def gaps(spin: Channel) -> Array:
            energies = real(self._xp.linalg.diagonal(self.frame.focks[spin.index]))
            excitations = (1 - spin.occupied)[:, None] * spin.occupied
            return (2 * (energies[:, None] - energies) * excitations)[None, ...]

        return self._pack(gaps, is_diagonal=True)[0, :]

    def hessian_product(self, vectors: Array) -> Array:
        determinant = self.frame.determinant
        generators, orbitals, factors = [], [], []
        parts = zip(
            determinant.sets, determinant.coefficients, determinant.split(vectors), strict=True
        )
        for orbital_set, coefficients, parameters in parts:
            generator = orbital_set.rotations.unpack(parameters)
            for spin in orbital_set.channels:
                generators.append(generator)
                orbitals.append(coefficients)
                excitations = generator[:, spin.count :, : spin.count]
                factors.append(coefficients[:, spin.count :] @ excitations)
        responses = self._response(factors)

        def product(spin: Channel) -> Array:
            fock, generator = self.frame.focks[spin.index], generators[spin.index]
            result = fock @ (generator * (spin.occupied - spin.occupied[:, None]))
            commutator = fock @ generator[:, :, : spin.count] - generator @ fock[:, : spin.count]
            response = adjoint(orbitals[spin.index]) @ responses[spin.index]
            result[:, :, : spin.count] += commutator + 2 * response
            return result

        return self._pack(product)

    def move(self, step: Array) -> "ScfPoint":
        determinant = self.displaced(step)
        return type(self)(determinant, self.field.moved(determinant), self.basis)

    def displaced(self, step: Array) -> Determinant:
        """Return the determinant that `step` leads to."""
        determinant = self.frame.determinant
        norm = math.sqrt(fetch(step @ step)[0])
        parts = zip(determinant.sets, determinant.split(step[None, :]), strict=True)
        return determinant.rotated(
            [exponential(part.rotations.unpack(angles)[0, ...], norm) for part, angles in parts]
        )

    def transport(self, vectors: Array, source: "ScfPoint") -> Array:
        here, there = self.frame.determinant, source.frame.determinant
        pieces = []
        for number, parameters in enumerate(there.split(vectors)):
            duals = adjoint(there.coefficients[number]) @ self.basis.overlap
            overlap = duals @ here.coefficients[number]
            generators = there.sets[number].rotations.unpack(parameters)
            generators = adjoint(overlap) @ generators @ overlap
            pieces.append(here.sets[number].rotations.pack(generators) / 2)
        return self._xp.concat(pieces, axis=1)

    @property
    def _xp(self) -> Any:
        return namespace(self.basis.overlap)

    @cached_property
    def _response(self) -> Response:
        return self.field.response(self.frame.determinant)

    def _pack(self, matrices_of: Callable[[Channel], Array], is_diagonal: bool = False) -> Array:
        """Sum `(k, nmo, nmo)` matrices over the channels of each set, and pack them."""
        pieces = []
        for orbital_set in self.determinant.sets:
            first, *others = (matrices_of(spin) for spin in orbital_set.channels)
            rotations = orbital_set.rotations
            pack = rotations.per_parameter if is_diagonal else rotations.pack
            pieces.append(pack(sum(others, first)))
        return self.determinant.weight * self._xp.concat(pieces, axis=1)

"""The surrogate's energy: a core Hamiltonian plus terms that are evaluated in float32.

Every evaluation after the first is a difference. The new occupied orbitals are aligned with the
old, so that the change of density is `L R^H + R L^H` with a small L, and round-off scales with
the step instead of with the whole potential. The sums are kept in float64.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

from otr_gpu.device.arrays import Array, fetch, namespace, to_host, zeros
from otr_gpu.device.complex import (
    as_complex,
    is_complex,
    overlaps,
    real,
    single,
)
from otr_gpu.device.random import uniform
from otr_gpu.scf.determinant import Determinant, aligned
from otr_gpu.scf.fock import Response

_NEGLIGIBLE_OCCUPATION = 1e-7


@dataclass(frozen=True)
class Change:
    """What a change of density does to one Term.

    `potential` is the change of its potential, and `remainder` the change of its energy beyond
    the first order. `state` is whatever the Term needs to know about the new density.
    """

    potential: Array
    remainder: float
    state: Any = None


class Term(Protocol):
    """A part of the two-electron energy. A `state` of None stands for zero density."""

    def advance(self, state: Any, left: Sequence[Array], right: Sequence[Array]) -> Change:
        """Add `L R^H + R L^H` to each channel's density. The factors have single precision."""

    def response(self, state: Any, occupied: Sequence[Array]) -> Response:
        """Prepare the Term's response, all in single precision."""

    def exchange_matrix(self, left: Array, right: Array) -> Array | float:
        """Return the Term's exact exchange, `K(L R^T)`."""


@dataclass(frozen=True)
class CheapBuilder:
    """The channels together stand for `spins` copies of the AOs: 2 at each k-point, or 1 if the
    matrices and `terms` are those of generalized orbitals."""

    core_hamiltonian: Array
    overlap: Array
    constant_energy: float
    terms: Sequence[Term]
    spins: int = 2

    def at(self, determinant: Determinant) -> "CheapBuild":
        return self.from_factors(determinant.occupied)

    def at_density(self, density: Array) -> "CheapBuild":
        """Negative eigenvalues, which only a rough guess can have, are dropped."""
        xp, factors = namespace(density), []
        for channel in range(density.shape[0]):
            values, vectors = xp.linalg.eigh(density[channel, ...])
            dropped = int((to_host(values) <= _NEGLIGIBLE_OCCUPATION).sum())
            factors.append(vectors[:, dropped:] * xp.sqrt(values[dropped:]))
        return self.from_factors(factors)

    def response(self, determinant: Determinant) -> Response:
        return self.at(determinant).response(determinant)

    def exchange(self, left: Array, right: Array) -> Array:
        lefts, rights = _single([left, right])
        result = zeros((left.shape[0], *self.overlap.shape), like=left)
        for row in range(left.shape[0]):
            for term in self.terms:
                result[row, ...] += term.exchange_matrix(lefts[row, ...], rights[row, ...])
        return result

    def from_factors(self, occupied: Sequence[Array]) -> "CheapBuild":
        """Evaluate the densities `C C^H` as one large step from no electrons at all."""
        # Degenerate orbitals vary from run to run, and float32 round-off would vary with them.
        occupied = [aligned(part, uniform(part.shape, 0, like=real(part))) for part in occupied]
        # UHF may have a core Hamiltonian for each spin.
        core = self.core_hamiltonian
        fock = core + zeros((len(occupied), *self.overlap.shape), like=core)
        fock = as_complex(fock) if is_complex(occupied[0]) else fock
        nothing = [zeros(part.shape, like=part) for part in occupied]
        empty = CheapBuild(self, nothing, self.constant_energy, fock, [None] * len(self.terms))
        return empty.advanced(occupied)


@dataclass(frozen=True)
class CheapBuild:
    builder: CheapBuilder
    occupied: Sequence[Array]
    energy: float
    fock: Array
    states: Sequence[Any]

    def moved(self, determinant: Determinant) -> "CheapBuild":
        old, new = determinant.factors_near(self.occupied, self.builder.overlap)
        moved = replace(self, occupied=old).advanced(new)
        # Columns that were added to match the two would otherwise pile up.
        pairs = zip(new, determinant.occupied, strict=True)
        return replace(moved, occupied=[a if a.shape == b.shape else b for a, b in pairs])

    def advanced(self, occupied: Sequence[Array]) -> "CheapBuild":
        xp = namespace(self.fock)
        left = [new - old for old, new in zip(self.occupied, occupied, strict=True)]
        right = [(new + old) / 2 for old, new in zip(self.occupied, occupied, strict=True)]
        first_order = sum(
            xp.sum(overlaps(self.fock[channel, ...] @ right[channel], left[channel]))
            for channel in range(len(occupied))
        )
        weight = self.builder.spins / len(occupied)
        energy = self.energy + 2 * weight * float(fetch(first_order)[0])
        left, right = _single(left), _single(right)
        fock, states = xp.asarray(self.fock, copy=True), []
        for term, state in zip(self.builder.terms, self.states, strict=True):
            change = term.advance(state, left, right)
            fock += change.potential
            energy += change.remainder
            states.append(change.state)
        return CheapBuild(self.builder, occupied, energy, fock, states)

    def response(self, determinant: Determinant) -> Response:
        return self.response_of(determinant.occupied)

    def response_of(self, orbitals: Sequence[Array]) -> Response:
        """The orbitals may be a part of the occupied ones."""
        xp, occupied = namespace(self.fock), _single(orbitals)
        pairs = zip(self.builder.terms, self.states, strict=True)
        responses = [term.response(state, occupied) for term, state in pairs]

        def total(factors: Sequence[Array]) -> list[Array]:
            factors = _single(factors)
            parts = [response(factors) for response in responses]
            return [xp.astype(sum(same), self.fock.dtype) for same in zip(*parts, strict=True)]

        return total


def _single(arrays: Sequence[Array]) -> list[Array]:
    return [single(array) for array in arrays]

"""A Term that knows only real alpha and beta densities, for complex and generalized orbitals."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from otr_gpu.device.arrays import Array, namespace
from otr_gpu.device.complex import is_complex, join_parts, split_parts
from otr_gpu.scf.fock import Response
from otr_gpu.scf.spin import block_diagonal
from otr_gpu.surrogate.model import Change, Term


@dataclass(frozen=True)
class CollinearTerm:
    """Shows `term` the real part of each spin's density, whose factors are `[Re C, Im C]`."""

    term: Term
    is_generalized: bool

    def exchange_matrix(self, left: Array, right: Array) -> float:
        return 0.0

    def advance(self, state: Any, left: Sequence[Array], right: Sequence[Array]) -> Change:
        change = self.term.advance(state, self._real_spins(left), self._real_spins(right))
        if not self.is_generalized:
            return change
        potential = block_diagonal(change.potential[0, ...], change.potential[1, ...])
        return replace(change, potential=potential[None, ...])

    def response(self, state: Any, occupied: Sequence[Array]) -> Response:
        response = self.term.response(state, self._real_spins(occupied))

        def apply(factors: Sequence[Array]) -> Sequence[Array]:
            results = response(self._real_spins(factors))
            if self.is_generalized:
                results = [namespace(factors[0]).concat(results, axis=1)]
            return [join_parts(part) for part in results] if is_complex(factors[0]) else results

        return apply

    def _real_spins(self, factors: Sequence[Array]) -> list[Array]:
        if self.is_generalized:
            size = factors[0].shape[-2] // 2
            factors = [factors[0][..., :size, :], factors[0][..., size:, :]]
        return [split_parts(part) for part in factors]

"""A group of states of one spin and irrep: its space, its Hamiltonian, its lowest roots."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from pyscf import lib
from pyscf.fci import cistring, direct_spin0, direct_spin1

from otr_gpu.device.arrays import HostArray
from otr_gpu.device.random import uniform
from otr_gpu.hosts.casscf.integrals import ActivePair
from otr_gpu.hosts.casscf.spin import SpinBasis

Operator = Callable[[HostArray], HostArray]

_SPARE_GUESSES = 6  # so that the lowest states of other spatial symmetries are seen
_START_TOL = 1e-6  # the minimization converges the start further


@dataclass(frozen=True)
class Group:
    """The lowest `len(weights)` states in `basis`, whose vectors are rows.

    `confine` projects them further. `angular_momentum` is what a linear molecule's irrep asks for.
    """

    basis: SpinBasis
    orbital_count: int
    electrons: tuple[int, int]
    spin: int
    irrep: int
    weights: HostArray
    angular_momentum: int | None = None
    confine: Operator = np.asarray

    @cached_property
    def _links(self) -> list[HostArray]:
        orbitals = range(self.orbital_count)
        return [cistring.gen_linkstr_index(orbitals, count) for count in self.electrons]

    @cached_property
    def _packed_links(self) -> list[HostArray]:
        orbitals = range(self.orbital_count)
        return [cistring.gen_linkstr_index_trilidx(orbitals, count) for count in self.electrons]

    def operator(self, integrals: ActivePair) -> Operator:
        """Return the function that applies the Hamiltonian with these integrals to each row."""
        size = (self.orbital_count, self.electrons)
        absorbed = direct_spin1.absorb_h1e(integrals.one, integrals.two, *size, 0.5)
        # The CI matrix of an even S is symmetric, which halves the work.
        symmetric = self.electrons[0] == self.electrons[1] and self.spin % 4 == 0
        contract = (direct_spin0 if symmetric else direct_spin1).contract_2e
        links = self._packed_links[0] if symmetric else self._packed_links
        basis = self.basis
        return lambda rows: np.array(
            [basis.reduce(contract(absorbed, basis.expand(row), *size, links)) for row in rows]
        )

    def densities(self, bras: HostArray, kets: HostArray) -> ActivePair:
        """Return the sum of the transition densities of each pair of rows, symmetrized."""
        size, expand = (self.orbital_count, self.electrons), self.basis.expand
        pairs = [
            direct_spin1.trans_rdm12(expand(bra), expand(ket), *size, self._links)
            for bra, ket in zip(bras, kets, strict=True)
        ]
        one, two = (np.sum(parts, axis=0) for parts in zip(*pairs, strict=True))
        return ActivePair((one + one.T) / 2, symmetrized(two) / 8)

    def diagonal(self, integrals: ActivePair) -> HostArray:
        of_determinants = direct_spin1.make_hdiag(
            integrals.one, integrals.two, self.orbital_count, self.electrons
        )
        return self.basis.diagonal(of_determinants, np.einsum("pqqp->pq", integrals.two))

    def start(self, integrals: ActivePair, given: Sequence[Any], seed: int) -> HostArray:
        """Return rough lowest roots, from the `given` CI matrices if they are states of ours."""
        count, diagonal = len(self.weights), self.diagonal(integrals)
        fitting = [c for c in given if np.size(c) == np.prod(self.basis.shape)]
        rows = np.reshape([self.basis.reduce(c) for c in fitting], (-1, self.basis.size))
        guesses = _span(self.confine(rows), smallest=0.5)
        if len(guesses) < count:
            guesses = self._guesses(guesses, diagonal, seed)
        apply = self.operator(integrals)

        def precondition(residual: HostArray, energy: float, _: HostArray) -> HostArray:
            return self.confine(residual[None] / np.maximum(abs(diagonal - energy), 1e-2))[0]

        _, _, roots = lib.davidson1(
            lambda rows: list(apply(np.array(rows))),
            list(guesses),
            precondition,
            tol=_START_TOL,
            max_space=12 + len(guesses),
            nroots=count,
            verbose=0,
        )
        return _span(self.confine(np.array(roots)), smallest=0.5)

    def _guesses(self, known: HostArray, diagonal: HostArray, seed: int) -> HostArray:
        count, size = len(self.weights), self.basis.size
        lowest = np.argsort(diagonal, kind="stable")[: count + _SPARE_GUESSES]
        units = (np.arange(size) == lowest[:, None]).astype(float)
        guesses = _span(self.confine(np.vstack([known, units])), smallest=1e-3)
        if len(guesses) < count:
            spread = uniform((count, size), seed, like=diagonal)
            guesses = _span(self.confine(np.vstack([guesses, spread])), smallest=1e-6)
        if len(guesses) < count:
            raise ValueError(
                f"{count} states were asked for, but the active space has only {len(guesses)} of "
                f"spin 2S = {self.spin} and this symmetry; ask for fewer, or enlarge it"
            )
        return guesses


def symmetrized(tensor: HostArray) -> HostArray:
    """Sum a four-index tensor over the eight symmetries of real two-electron integrals."""
    tensor = tensor + tensor.transpose(1, 0, 2, 3)
    tensor = tensor + tensor.transpose(0, 1, 3, 2)
    return tensor + tensor.transpose(2, 3, 0, 1)


def _span(rows: HostArray, smallest: float) -> HostArray:
    _, sizes, directions = np.linalg.svd(rows, full_matrices=False)
    return directions[sizes > smallest]

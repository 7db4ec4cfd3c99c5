"""The CASSCF energy as a Point. The parameters are rotations, then each group's CI steps."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from otr_gpu.casscf.orbital_terms import OrbitalTerms
from otr_gpu.casscf.protocols import ActivePair, Hamiltonian, Integrals
from otr_gpu.casscf.roots import Roots
from otr_gpu.casscf.states import Group
from otr_gpu.device.arrays import HostArray
from otr_gpu.orbitals.rotations import Rotations, exponential

_VALENCE_GAP = 1.0  # hartree


@dataclass(frozen=True)
class Problem:
    """What is minimized.

    Orbitals of one of the `classes` may rotate into the same others. If there is a `quarter_turn`,
    rotations must commute with it.
    """

    hamiltonian: Hamiltonian
    rotations: Rotations
    classes: HostArray
    groups: Sequence[Group]
    quarter_turn: HostArray | None = None

    def start(
        self, integrals: Integrals, given: Sequence[Sequence[HostArray]], seed: int
    ) -> "CasPoint":
        """Return the Point of these orbitals, with each CI solved from its `given` states."""
        pairs = zip(self.groups, given, strict=True)
        return CasPoint(self, integrals, [g.start(integrals.active, c, seed) for g, c in pairs])


class CasPoint:
    def __init__(self, problem: Problem, integrals: Integrals, vectors: Sequence[HostArray]):
        self.problem, self.integrals = problem, integrals
        pairs = zip(problem.groups, vectors, strict=True)
        self.roots = [Roots(group, integrals.active, rows) for group, rows in pairs]
        self.value = integrals.core_energy + sum(roots.value for roots in self.roots)
        self._cuts = np.cumsum([problem.rotations.count, *(r.size for r in self.roots[:-1])])

    @cached_property
    def densities(self) -> ActivePair:
        return _total([roots.densities for roots in self.roots])

    @cached_property
    def gradient(self) -> HostArray:
        orbital = self._pack(2 * self._terms.fock[None])[0]
        return np.concatenate([orbital, *(roots.gradient for roots in self.roots)])

    @cached_property
    def hessian_diagonal(self) -> HostArray:
        lower = np.tril(self._terms.diagonal(self._frame), -1)
        orbital = self.problem.rotations.pack(lower[None])[0]
        return np.concatenate([orbital, *(roots.diagonal for roots in self.roots)])

    @cached_property
    def step_weights(self) -> HostArray:
        """How much each parameter counts in the length of a step.

        A nearly full active orbital turns into any core orbital at almost no cost, and a nearly
        empty one into any virtual one. But the model holds only for an angle that is the smaller
        the further apart their energies are: the next change of the CI vector uncovers that gap.
        """
        energies = ((self._terms.total_fock @ self._frame) * self._frame).sum(axis=0)
        is_active = np.zeros(len(energies), dtype=bool)
        is_active[self.problem.hamiltonian.active] = True
        gaps = np.tril(abs(energies[:, None] - energies) * (is_active[:, None] | is_active))
        orbital = np.maximum(self.problem.rotations.pack(gaps[None])[0] / _VALENCE_GAP, 1)
        return np.concatenate([orbital, np.ones(sum(roots.size for roots in self.roots))])

    def hessian_product(self, vectors: HostArray) -> HostArray:
        terms = self._terms
        angles, *steps = np.split(vectors, self._cuts, axis=1)
        generators = self._unpack(angles)
        core_responses = terms.core_response(generators)
        ci_products, transitions = [], []
        for row, generator in enumerate(generators):
            change = terms.integral_change(generator, core_responses[row])
            replies = [r.respond(x[row], change) for r, x in zip(self.roots, steps, strict=True)]
            ci_products.append(np.concatenate([product for product, _ in replies]))
            transitions.append(_total([densities for _, densities in replies]))
        orbital = self._pack(terms.products(generators, core_responses, transitions))
        return np.hstack([orbital, np.array(ci_products)])

    def project(self, vectors: HostArray) -> HostArray:
        angles, *steps = np.split(self.project_angles(vectors), self._cuts, axis=1)
        pairs = zip(self.roots, steps, strict=True)
        return np.hstack([angles, *(roots.project(x) for roots, x in pairs)])

    def project_angles(self, vectors: HostArray) -> HostArray:
        """Leave the CI steps as they are."""
        if (turn := self.problem.quarter_turn) is None:
            return vectors
        angles, steps = np.split(vectors, self._cuts[:1], axis=1)
        # Packing counts each pair twice.
        turned = self._pack(turn @ self._unpack(angles) @ turn.T) / 2
        return np.hstack([(angles + turned) / 2, steps])

    def move(self, step: HostArray) -> "CasPoint":
        angles, *steps = np.split(step, self._cuts)
        rotation = exponential(self._unpack(angles[None])[0], float(np.linalg.norm(angles)))
        integrals = self.problem.hamiltonian.integrals(self.integrals.orbitals @ rotation)
        pairs = zip(self.roots, steps, strict=True)
        return CasPoint(self.problem, integrals, [roots.moved(x) for roots, x in pairs])

    @cached_property
    def _terms(self) -> OrbitalTerms:
        return OrbitalTerms(self.integrals, self.densities)

    @cached_property
    def _frame(self) -> HostArray:
        """The angles refer to these orbitals. The user's own are turned no more than is needed."""
        return self._terms.natural_frame(self.problem.classes)

    def _unpack(self, angles: HostArray) -> HostArray:
        return self._frame @ self.problem.rotations.unpack(angles) @ self._frame.T

    def _pack(self, matrices: HostArray) -> HostArray:
        return self.problem.rotations.pack(self._frame.T @ matrices @ self._frame)


def _total(pairs: Sequence[ActivePair]) -> ActivePair:
    return ActivePair(
        *(np.sum([getattr(p, part) for p in pairs], axis=0) for part in ("one", "two"))
    )

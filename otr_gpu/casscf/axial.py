"""Angular momentum about the axis of a linear molecule.

PySCF selects determinants by D2h or C2v, in which a Delta state shares the irrep of a Sigma state,
and tells them apart only by its start vectors. A minimization would fall into the lower of the two.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse  # type: ignore[import-untyped, unused-ignore]

from otr_gpu.casscf.point import CasPoint, Problem
from otr_gpu.casscf.states import Group
from otr_gpu.device.arrays import HostArray

LINEAR_GROUPS = ("Dooh", "Coov")
_LEAK = 1e-5  # of the generator, between orbitals that count as symmetric about the axis


def angular_momentum(irrep: Any) -> Any:
    """Decode PySCF's numbering of the irreps of Dooh and Coov. Its guess for y ones is negative."""
    return abs(2 * (irrep // 10) + (irrep % 10 // 2) % 2)


class Axis:
    """The real, antisymmetric generator of turns about the axis, whose square is `-Lz^2`."""

    def __init__(
        self, in_aos: HostArray, problem: Problem, orbitals: HostArray, irreps: HostArray
    ) -> None:
        self._in_aos = in_aos
        self._problem, self._momenta = problem, angular_momentum(irreps)
        self._generator = orbitals.T @ self._in_aos @ orbitals

    def is_respected(self, kinds: HostArray) -> bool:
        """Whether each x orbital has its y partner among the orbitals of its own kind."""
        own = self._generator * (kinds[:, None] == kinds)
        leaks = own.T @ own - np.diag(self._momenta**2)
        return bool(max(abs(leaks).max(), abs(self._generator - own).max()) < _LEAK)

    def confined(self) -> Problem:
        """Return the problem with x and y orbitals kept alike and each state's momentum exact."""
        turn = self._generator / np.maximum(self._momenta, 1) + np.diag(self._momenta == 0)
        groups = [self._confined_group(group) for group in self._problem.groups]
        return replace(self._problem, groups=groups, quarter_turn=turn)

    def holds_at(self, point: CasPoint) -> bool:
        """Whether each state is nearer to its own momentum than to the next of its irrep."""
        active = point.integrals.orbitals[:, self._problem.hamiltonian.active]
        for roots in point.roots:
            group, wanted = roots.group, roots.group.angular_momentum
            if wanted is not None:
                turn = _Turn(active.T @ self._in_aos @ active, group)
                momenta = [np.linalg.norm(turn(group.basis.expand(c))) for c in roots.vectors]
                if abs(np.array(momenta) - wanted).max() >= 1:
                    return False
        return True

    def _confined_group(self, group: Group) -> Group:
        wanted, active = group.angular_momentum, self._problem.hamiltonian.active
        if wanted is None:
            return group
        # Whole eigenvalues make the polynomial below an exact projection.
        momenta, vectors = np.linalg.eigh(1j * self._generator[active, active])
        momenta = momenta.round()
        turn = _Turn(((vectors * momenta) @ vectors.conj().T).imag, group)
        largest = int(sum(momenta[::-1][:count].sum() for count in group.determinants.electrons))
        others = [m for m in range(largest, -1, -1) if m != wanted and (m - wanted) % 2 == 0]

        def confine(rows: HostArray) -> HostArray:
            result = np.empty_like(rows)
            for index, row in enumerate(rows):
                matrix = group.basis.expand(row)
                for other in others:
                    matrix = (turn(turn(matrix)) + other**2 * matrix) / (other**2 - wanted**2)
                result[index] = group.basis.reduce(matrix)
            return result

        return replace(group, confine=confine)


class _Turn:
    """A one-electron operator on CI matrices. PySCF's own takes symmetric ones only, or is slow."""

    def __init__(self, generator: HostArray, group: Group) -> None:
        self._alpha, self._beta = (
            self._on_strings(generator, links) for links in group.determinants.links()
        )

    def __call__(self, matrix: HostArray) -> HostArray:
        return self._alpha @ matrix + (self._beta @ matrix.T).T

    @staticmethod
    def _on_strings(generator: HostArray, links: HostArray) -> Any:
        created, removed, targets, signs = links.reshape(-1, 4).T
        sources = np.repeat(np.arange(len(links)), links.shape[1])
        values = signs * generator[created, removed]
        kept = abs(values) > 1e-14
        shape = (len(links), len(links))
        return sparse.csr_array((values[kept], (targets[kept], sources[kept])), shape=shape)

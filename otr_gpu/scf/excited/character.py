"""What makes a determinant the state that was asked for: its holes, particles and overlap."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, fetch, namespace, to_host
from otr_gpu.device.complex import adjoint
from otr_gpu.scf.determinant import Determinant, PartlyFrozenSet
from otr_gpu.scf.semicanonical import canonicalize


@dataclass(frozen=True)
class Character:
    """A determinant has it while no electron has gone halfway out of the `reference` orbitals.

    The overlap alone cannot tell: many small relaxations lower it as much as one lost electron.
    """

    reference: Determinant
    metric: Array

    def is_kept_by(self, determinant: Determinant) -> bool:
        return bool(self._weights(determinant).min(initial=1.0) > 0.5)

    def overlap(self, determinant: Determinant) -> float:
        """The size of the overlap of the two wavefunctions."""
        return math.sqrt(np.prod(self._weights(determinant))) ** determinant.weight

    def occupy(self, fock: Array) -> Determinant:
        """Fill those eigenvectors of `fock` that overlap most with the filled `reference` ones."""
        reference, sets = self.reference, self.reference.sets
        alike = [np.ones_like(part.occupations) for part in sets]
        new, _ = canonicalize(reference.refilled(alike, [part.irreps for part in sets]), fock)
        occupations = []
        for number, (before, now) in enumerate(zip(sets, new.sets, strict=True)):
            overlaps = (
                adjoint(reference.coefficients[number]) @ self.metric @ new.coefficients[number]
            )
            shares, filled = before.occupations @ abs(to_host(overlaps)) ** 2, alike[number].copy()
            ranks = np.lexsort((before.occupations, before.irreps))
            filled[np.lexsort((shares, now.irreps))] = before.occupations[ranks]
            occupations.append(filled)
        return new.refilled(occupations, [part.irreps for part in new.sets])

    def _weights(self, determinant: Determinant) -> HostArray:
        """The squared overlaps of corresponding orbitals."""
        xp, pairs = namespace(self.metric), (self.reference.occupied, determinant.occupied)
        matrices = [adjoint(old) @ self.metric @ new for old, new in zip(*pairs, strict=True)]
        weights = [xp.linalg.eigvalsh(adjoint(m) @ m) for m in matrices if min(m.shape)]
        return np.clip(np.concatenate(fetch(*weights)), 0, 1) if weights else np.ones(0)


def is_excited(pattern: Sequence[HostArray]) -> bool:
    """Whether occupations, in the order of a ground state's orbitals, rise anywhere."""
    return any((np.diff(filled) > 0).any() for filled in pattern)


def frozen(determinant: Determinant, fock: Array, pattern: Sequence[HostArray]) -> Determinant:
    """Freeze the holes and the particles of the `pattern`.

    A hole is the lowest orbital of its occupation, and a particle the highest.
    """
    determinant, energies = canonicalize(determinant, fock)
    sets = []
    for part, own, filled in zip(determinant.sets, energies, pattern, strict=True):
        order, excess = np.argsort(to_host(own)), filled + np.sort(-filled)
        chosen = np.zeros(len(order), bool)
        for occupation in np.unique(filled):
            shell, changes = (
                order[part.occupations[order] == occupation],
                excess[filled == occupation],
            )
            chosen[shell[: np.sum(changes < 0)]] = True
            chosen[shell[::-1][: np.sum(changes > 0)]] = True
        sets.append(PartlyFrozenSet.of(part, chosen, determinant.coefficients[0]))
    return replace(determinant, sets=tuple(sets))

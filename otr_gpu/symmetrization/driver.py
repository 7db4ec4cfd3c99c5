"""Making the operations in a basis of orbitals follow a pattern exactly.

The group nearly permutes some sets of orbitals; a minimization makes that exact. One set of each
family is then treated in the same way, under the operations that map it onto itself, and its
images replace the other sets. Where the group mixes all orbitals of a set, as it does the bonds of
a Kekulé structure, the subgroup that leaves the fewest unique ones takes over.

Each pattern is thus that of a group action, and can be met exactly.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize

from otr_gpu.device.arrays import Array, HostArray, to_device, to_host
from otr_gpu.solver.api import minimize
from otr_gpu.solver.results import Result
from otr_gpu.symmetrization.groups import PointGroup
from otr_gpu.symmetrization.pattern import Pattern
from otr_gpu.symmetrization.point import SymmetrizationPoint
from otr_gpu.symmetrization.sets import System, best_system, finest_system

_ELEMENT_TOL = 1e-13  # about the error that is left in an element


@dataclass(frozen=True)
class Solution:
    """`results` are those of the minimizations, the outermost first."""

    rotation: HostArray
    pattern: Pattern
    results: list[Result]


@dataclass(frozen=True)
class Symmetrizer:
    """`leak` is the share of an orbital that an operation may send astray before symmetrizing.

    `defect` is how far the operations are from forming a group. Converging beyond it would turn the
    orbitals a long way, to gain nothing but noise.
    """

    leak: float
    defect: float
    like: Array
    options: Mapping[str, Any]

    def solve(self, group: PointGroup, operations: HostArray, moments: HostArray) -> Solution:
        """`moments` are x, y, z and r^2 in the same basis, to tell the orbitals' spreads."""
        size = operations.shape[1]
        pattern = Pattern.unconstrained(len(group), size)
        system = self._system(group, operations**2) if size > 1 else None
        if system is None:
            return Solution(np.eye(size), pattern, [])
        members = list(system.subgroup)
        group, operations = group.restricted_to(system.subgroup), operations[members]
        rotation, result = self._minimize(operations, system)
        operations, moments = (rotation.T @ m @ rotation for m in (operations, moments))
        within = Solution(np.zeros((size, size)), Pattern.unconstrained(len(group), size), [result])
        for family in np.unique(system.images.min(axis=0)):
            sets = np.unique(system.images[:, family])
            model = _most_typical(sets, system.labels, moments)
            self._solve_family(group, operations, moments, system, model, within)
        pattern.sources[members] = within.pattern.sources
        pattern.targets[members] = within.pattern.targets
        return Solution(rotation @ within.rotation, pattern, within.results)

    def _system(self, group: PointGroup, weights: HostArray) -> System | None:
        if len(group) == 1:
            return None
        system = finest_system(weights, group, tuple(range(len(group))), self.leak)
        if system.count > 1:
            return system
        return best_system(weights, group, group.subgroups[1:-1], self.leak)

    def _minimize(self, operations: HostArray, system: System) -> tuple[HostArray, Result]:
        labels = np.broadcast_to(system.labels, operations.shape[:2])
        forbidden = Pattern(system.images[:, system.labels], labels).forbidden()
        start = SymmetrizationPoint.start(
            to_device(operations, self.like), to_device(forbidden, self.like)
        )
        stiffness = 8.0 * len(operations)
        defaults = {
            "gradient_tol": stiffness * max(_ELEMENT_TOL * len(system.labels) ** 0.5, self.defect),
            "max_iterations": 50,
            "radius": 0.4 * len(system.labels) ** 0.5,
            "subspace_size": 12,
            # A sum of squares that vanishes is at its global minimum. Nothing need be explored.
            "stability": False,
            "diagonal_vectors": 0,
            "random_vectors": 0,
            "flat_curvature": stiffness,
        }
        result = minimize(start, **{**defaults, **self.options})
        assert isinstance(result.point, SymmetrizationPoint)
        return to_host(result.point.rotation), result

    def _solve_family(
        self,
        group: PointGroup,
        operations: HostArray,
        moments: HostArray,
        system: System,
        model: int,
        whole: Solution,
    ) -> None:
        """Symmetrize the set `model`, and write it and its images into `whole`."""
        own = np.flatnonzero(system.labels == model)
        stabilizer = np.flatnonzero(system.images[:, model] == model)
        inner = self.solve(
            group.restricted_to(tuple(stabilizer.tolist())),
            operations[np.ix_(stabilizer, own, own)],
            moments[:, own[:, None], own],
        )
        whole.results.extend(inner.results)
        sets, first = np.unique(system.images[:, model], return_index=True)
        carriers = np.zeros(system.count, dtype=int)  # an operation that takes the model to a set
        carriers[sets] = first
        places = np.zeros((system.count, len(own)), dtype=int)  # where each image is put
        for label in sets:
            orbitals = np.flatnonzero(system.labels == label)
            image = operations[carriers[label]][np.ix_(orbitals, own)]
            image = scipy.linalg.polar(image)[0] @ inner.rotation
            nearest = _nearest_places(image)
            places[label] = orbitals[nearest]
            signs = np.where(image[nearest, np.arange(len(own))] < 0, -1, 1)
            whole.rotation[np.ix_(orbitals, places[label])] = image * signs
        every = np.arange(len(group))
        for label in sets:
            reached = system.images[:, label]
            # Seen from the model, going from this set to another is an operation of its own.
            seen = group.table[group.inverse[carriers[reached]], group.table[:, carriers[label]]]
            row = np.searchsorted(stabilizer, seen)
            names = places[label]
            whole.pattern.sources[:, names] = names[inner.pattern.sources[row]]
            whole.pattern.targets[every[:, None], places[reached]] = names[
                inner.pattern.targets[row]
            ]


def _most_typical(sets: HostArray, labels: HostArray, moments: HostArray) -> int:
    """Copying the set with the most typical spread changes the total spread least."""
    expectations = moments.diagonal(axis1=1, axis2=2)
    spreads = np.sqrt(expectations[3] - (expectations[:3] ** 2).sum(axis=0))
    totals = np.bincount(labels, spreads)[sets]
    return int(sets[np.abs(totals - totals.mean()).round(8).argmin()])


def _nearest_places(rotation: HostArray) -> HostArray:
    """For each new orbital, return the old one whose place it should take."""
    return scipy.optimize.linear_sum_assignment(np.abs(rotation.T), maximize=True)[1]

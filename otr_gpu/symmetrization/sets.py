"""Finding the sets of orbitals that a group nearly permutes. This runs on the host.

`weights[g, j, i]` is the square of the element `(j, i)` of operation `g`: the share of orbital `j`
in the image of orbital `i`.
"""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from otr_gpu.device.arrays import HostArray
from otr_gpu.symmetrization.groups import PointGroup, Subgroup


@dataclass(frozen=True)
class System:
    """Orbital `i` is in set `labels[i]`, and `subgroup[k]` maps set `a` onto `images[k, a]`."""

    subgroup: Subgroup
    labels: HostArray
    images: HostArray

    @property
    def count(self) -> int:
        return int(self.images.shape[1])

    @property
    def unique_orbitals(self) -> int:
        """The orbitals in one set of each family of equivalent sets."""
        return int(np.bincount(self.labels)[np.unique(self.images.min(axis=0))].sum())


def best_system(
    weights: HostArray, group: PointGroup, candidates: list[Subgroup], leak: float
) -> System | None:
    """Return the system with the fewest unique orbitals, from the first subgroup that gives it."""
    systems = (finest_system(weights, group, members, leak) for members in candidates)
    split = [system for system in systems if system.count > 1]
    return min(split, key=lambda system: system.unique_orbitals, default=None)


def finest_system(weights: HostArray, group: PointGroup, members: Subgroup, leak: float) -> System:
    """Merge sets until no operation sends more than `leak` of an orbital outside one set."""
    labels = np.arange(weights.shape[1])
    while True:
        order = np.argsort(labels, kind="stable")
        starts = np.flatnonzero(np.diff(labels[order], prepend=-1))
        images = np.zeros((len(members), len(starts)), dtype=int)
        split, leaking = [], []
        for place, operation in enumerate(members):
            shares = np.add.reduceat(weights[operation][order], starts, axis=0)
            targets, kept = shares.argmax(axis=0), shares.max(axis=0)
            images[place] = targets[order[starts]]
            # The orbitals of one set must go to one set.
            split.append(np.array([targets, images[place, labels]])[:, kept >= 1 - leak])
            shares[targets, np.arange(len(labels))] = -1
            leaking.append(np.array([targets, shares.argmax(axis=0)])[:, kept < 1 - leak])
        pairs = np.hstack(split + leaking)
        if (pairs[0] == pairs[1]).all():
            pairs = _disagreements(images, group.restricted_to(members).table, np.bincount(labels))
        if (pairs[0] == pairs[1]).all():
            return System(members, labels, images)
        graph = coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(len(starts),) * 2)
        labels = connected_components(graph, directed=False)[1][labels]


def _disagreements(images: HostArray, table: HostArray, sizes: HostArray) -> HostArray:
    """Pairs of sets that keep `images` from being an action of the group on the orbitals."""
    stepwise, direct = images[:, images], images[table]
    unequal = sizes[images] != sizes
    return np.hstack(
        [
            [stepwise[stepwise != direct], direct[stepwise != direct]],
            [images[unequal], np.nonzero(unequal)[1]],
        ]
    )

"""Which elements of each operation may be non-zero."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from otr_gpu.device.arrays import HostArray
from otr_gpu.symmetrization.results import Indices


@dataclass(frozen=True)
class Pattern:
    """Element `(j, i)` of operation `g` is allowed where `targets[g, j] == sources[g, i]`.

    Both are `(order, n)`, with labels below `n`.
    """

    sources: HostArray
    targets: HostArray

    @classmethod
    def unconstrained(cls, order: int, size: int) -> "Pattern":
        """The identity, which comes first, cannot help mapping each orbital onto itself."""
        labels = np.zeros((order, size), dtype=int)
        labels[0] = np.arange(size)
        return cls(labels, labels.copy())

    def forbidden(self) -> HostArray:
        return self.targets[:, :, None] != self.sources[:, None, :]

    def equivalences(self) -> tuple[tuple[tuple[Indices, Indices], ...], ...]:
        return tuple(
            tuple(sorted(zip(_groups(sources), _groups(targets), strict=True)))
            for sources, targets in zip(self.sources, self.targets, strict=True)
        )

    def blocks(self) -> tuple[Indices, ...]:
        """The smallest sets that every operation maps into themselves."""
        pairs = [
            (orbital, sources[0])
            for operation in self.equivalences()
            for sources, targets in operation
            for orbital in (*sources, *targets)
        ]
        return self._connected(pairs)

    def classes(self) -> tuple[Indices, ...]:
        """The sets of orbitals that some operation maps onto one another, one to one."""
        pairs = [
            (sources[0], targets[0])
            for operation in self.equivalences()
            for sources, targets in operation
            if len(sources) == 1
        ]
        return self._connected(pairs)

    def _connected(self, pairs: list[tuple[int, int]]) -> tuple[Indices, ...]:
        if not pairs:
            return ()
        graph = coo_array((np.ones(len(pairs)), tuple(np.array(pairs).T)))
        return tuple(sorted(_groups(connected_components(graph, directed=False)[1])))


def _groups(labels: HostArray) -> list[Indices]:
    """Return the positions of each label, in the order of the labels."""
    order = np.argsort(labels, kind="stable")
    pieces = np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
    return [tuple(piece.tolist()) for piece in pieces if piece.size]

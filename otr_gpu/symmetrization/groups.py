"""Finite point groups as sets of matrices: multiplication, subgroups and Schoenflies names."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from otr_gpu.device.arrays import HostArray

Subgroup = tuple[int, ...]  # ascending indices of operations


@dataclass(frozen=True)
class PointGroup:
    """`operations` is `(order, 3, 3)`, and the first is the identity."""

    operations: HostArray

    def __len__(self) -> int:
        return len(self.operations)

    @cached_property
    def table(self) -> HostArray:
        """`table[g, h]` is the operation nearest to `g` after `h`."""
        products = (self.operations[:, None] @ self.operations).reshape(len(self), len(self), 9)
        return (products @ self.operations.reshape(-1, 9).T).argmax(axis=2)

    @cached_property
    def inverse(self) -> HostArray:
        return self.table.argmin(axis=1)

    def restricted_to(self, members: Subgroup) -> "PointGroup":
        return PointGroup(self.operations[list(members)])

    @cached_property
    def subgroups(self) -> list[Subgroup]:
        """All of them, the largest first."""
        found: set[Subgroup] = {(0,)}
        pending = list(found)
        while pending:
            members = pending.pop()
            tried = set(members)
            for extra in range(len(self)):
                if extra not in tried:
                    tried.update(self.table[extra, members].tolist())  # its coset adds the same
                    if (larger := self._generated((*members, extra))) not in found:
                        found.add(larger)
                        pending.append(larger)
        return sorted(found, key=lambda members: (-len(members), members))

    def subgroups_named(self, name: str | None, remedy: str) -> list[Subgroup]:
        """Return the subgroups of that name, and raise if there is none. None is the group."""
        if name is None and len(self) == 1:
            raise ValueError(f"the geometry has no symmetry; {remedy}")
        if name is None:
            return [tuple(range(len(self)))]
        names = {members: self.restricted_to(members).name for members in self.subgroups}
        matches = [members for members in names if names[members].lower() == str(name).lower()]
        if not matches:
            known = ", ".join(dict.fromkeys(names.values()))
            raise ValueError(
                f"the geometry does not have the point group {name!r}, only {known}; {remedy}"
            )
        return matches

    def _generated(self, generators: Subgroup) -> Subgroup:
        members = np.flatnonzero(np.bincount(generators))
        while True:
            products = np.flatnonzero(np.bincount(self.table[members][:, members].ravel()))
            if len(products) == len(members):
                return tuple(members.tolist())
            members = products

    @cached_property
    def name(self) -> str:
        proper = np.linalg.det(self.operations) > 0
        traces = np.trace(self.operations, axis1=1, axis2=2)
        rotations = int(proper.sum())
        fold = max(len(self._generated((0, int(g)))) for g in np.flatnonzero(proper))
        mirrors = int((~proper & (np.abs(traces - 1) < 1e-2)).sum())
        inversion = bool((traces < -2.99).any())
        if rotations == 1:
            return "Ci" if inversion else "Cs" if mirrors else "C1"
        if rotations > 2 * fold:
            letter = {12: "T", 24: "O", 60: "I"}[rotations]
            return letter + ("h" if inversion else "d" if mirrors else "")
        if rotations == 2 * fold:
            return f"D{fold}" + ("" if not mirrors else "d" if mirrors == fold else "h")
        if mirrors:
            return f"C{fold}" + ("v" if mirrors == fold else "h")
        return f"C{fold}" if proper.all() else f"S{2 * fold}"

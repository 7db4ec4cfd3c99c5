"""What the electrons exchange heat with, and which sets of orbitals share a chemical potential."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from otr_gpu.device.arrays import HostArray
from otr_gpu.scf.smearing.distributions import Distribution

# Smaller occupations and holes are zero. They are eigenvalues, with errors of 1e-16.
_NEGLIGIBLE = 1e-10


@dataclass(frozen=True)
class Reservoir:
    """The `sets` of orbitals hold `count` electrons of one spin, unless the `potential` is set."""

    sets: tuple[int, ...]
    count: float
    potential: float | None = None


@dataclass(frozen=True)
class Bath:
    """Levels are in widths from the chemical potential, with one array for each set of orbitals."""

    width: float
    distribution: Distribution
    reservoirs: tuple[Reservoir, ...]
    k_points: int = 1

    @cached_property
    def edge(self) -> float:
        """Levels from here on are empty, and those from its negative on are full."""
        return float(self.distribution.level(np.array(_NEGLIGIBLE)))

    def occupations(self, levels: HostArray) -> HostArray:
        return np.where(abs(levels) < self.edge, self.distribution.occupation(levels), levels < 0)

    def levels_of(self, occupations: HostArray) -> HostArray:
        return self._snapped(self.distribution.level(np.clip(occupations, 0, 1)))

    def filled(self, energies: Sequence[HostArray]) -> list[HostArray]:
        """Return the levels of orbitals with these energies."""
        levels = list(energies)
        for reservoir in self.reservoirs:
            for number in reservoir.sets:
                levels[number] = (energies[number] - (reservoir.potential or 0.0)) / self.width
        return self.balanced(levels)

    def balanced(self, levels: Sequence[HostArray]) -> list[HostArray]:
        """Shift the finite levels until the electrons add up. Past the edge they are infinite."""
        levels = list(levels)
        for reservoir in self.reservoirs:
            for _ in range(2):  # the second pass makes up for what the first one drops
                own = np.concatenate([levels[number] for number in reservoir.sets])
                shift = self._shift(own, reservoir.count) if reservoir.potential is None else 0.0
                for number in reservoir.sets:
                    levels[number] = self._snapped(levels[number] + shift)
        return levels

    def potentials(self, levels: Sequence[HostArray], energies: Sequence[HostArray]) -> list[float]:
        """Return each set's chemical potential: the change of free energy by `balanced`.

        `energies` is the diagonal of the Fock matrix.
        """
        potentials = [0.0] * len(levels)
        for reservoir in self.reservoirs:
            potential = reservoir.potential
            if potential is None:
                own = (np.concatenate([x[n] for n in reservoir.sets]) for x in (levels, energies))
                potential = self._potential(*own)
            for number in reservoir.sets:
                potentials[number] = potential
        return potentials

    def _potential(self, levels: HostArray, energies: HostArray) -> float:
        partial = np.isfinite(levels)
        if partial.any():
            weights = self.distribution.slope(levels[partial])
            return float(weights @ (energies - self.width * levels)[partial] / weights.sum())
        far = 4 * self.edge * self.width
        highest = energies[levels < 0].max(initial=energies.min() - far)
        return float(highest + energies[levels > 0].min(initial=energies.max() + far)) / 2

    def _shift(self, levels: HostArray, count: float) -> float:
        finite = levels[np.isfinite(levels)]
        count -= np.sum(levels == -np.inf)

        def excess(shift: float) -> float:
            """Electrons above and holes below are summed apart, as either may be tiny."""
            moved = finite + shift
            tails = self.distribution.occupation(abs(moved))
            return float(np.sum(moved < 0) - count + np.where(moved < 0, -tails, tails).sum())

        if not finite.size:
            return 0.0
        low, high = -finite.max() - 2 * self.edge, -finite.min() + 2 * self.edge
        if not 0 < count < finite.size:
            return float(high if count <= 0 else low)
        from scipy.optimize import brentq  # the search itself runs without SciPy

        return float(brentq(excess, low, high, xtol=1e-14, maxiter=1000))

    def _snapped(self, levels: HostArray) -> HostArray:
        return np.where(abs(levels) < self.edge, levels, np.copysign(np.inf, levels))

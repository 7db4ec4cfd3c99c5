"""Where descents have ended: the one rule for "the same state", and the one ranking."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from otr_gpu.device.arrays import Array
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.results import Minimum
from otr_gpu.scf.search.moments import SpinPattern
from otr_gpu.scf.semicanonical import Metric, is_aufbau
from otr_gpu.scf.spin import spin_square
from otr_gpu.solver.results import Level, Status, Verdict
from otr_gpu.solver.stability import KnownModes

# Copies that symmetry relates, such as a flip of all spins, count as one state.
_SAME_ENERGY = 2e-5
_SAME_SPIN_SQUARE = 2e-2
# The surrogate does not follow curvature below its error, so its copies scatter along soft modes.
SCATTER = 1e-4
ROUND_OFF = 1e-8
_SOFT_CURVATURE = 0.1  # per spin of a channel
_SAME_DENSITY = 0.1  # electrons that differ


@dataclass(frozen=True)
class Candidate:
    """The end of a descent. On the surrogate, `energy` may be off by `energy_error`.

    `origins` numbers the proposals that led here. The way `is_convex` if it met no negative
    curvature, and no electron jumped. It `strays` if it lacks the local spins that were asked for.
    """

    determinant: Determinant
    fock: Array
    energy: float
    energy_error: float
    level: Level
    spin_square: float
    is_aufbau: bool
    status: Status
    verdict: Verdict | None = None
    modes: KnownModes | None = None
    origins: frozenset[int] = frozenset()
    is_convex: bool = True
    strays: bool = False

    @classmethod
    def at(cls, point: ScfPoint, status: Status) -> "Candidate":
        return cls(
            point.determinant,
            point.build.fock,
            point.value,
            point.energy_error,
            point.level,
            spin_square(point.determinant, point.metric.overlap),
            is_aufbau(point.semicanonical),
            status,
        )

    @property
    def is_exact(self) -> bool:
        return self.level == "exact"

    @property
    def is_corrected(self) -> bool:
        """Whether its energy compares with exact ones."""
        return self.energy_error < math.inf

    def is_same_state(self, other: "Candidate") -> bool:
        """An estimate that lies a little below an exact energy is still worth refining."""
        lower, upper = sorted((self, other), key=lambda candidate: candidate.energy)
        return (
            (self.is_corrected, self.strays) == (other.is_corrected, other.strays)
            and upper.energy - lower.energy < (_SAME_ENERGY if upper.is_exact else SCATTER)
            and abs(self.spin_square - other.spin_square) < _SAME_SPIN_SQUARE
        )

    @property
    def rank(self) -> tuple[bool, bool, float]:
        """Exact energies come first. An unfinished one yields only within round-off."""
        return not self.is_exact, self.strays, self.energy - ROUND_OFF * self.status.is_converged

    @property
    def may_have_rivals(self) -> bool:
        soft = _SOFT_CURVATURE * self.determinant.weight
        is_soft = self.verdict is not None and self.verdict.lowest_eigenvalue < soft
        is_regular = self.is_convex and self.is_aufbau and not self.strays
        return is_soft or self.determinant.has_other_fillings or not is_regular


class Candidates:
    """The distinct states so far, best first. Only the best keeps its `point`, which is large."""

    def __init__(self, pattern: SpinPattern | None = None) -> None:
        self._pattern = pattern
        self.ranked: list[Candidate] = []
        self.point: ScfPoint | None = None

    @property
    def best(self) -> Candidate:
        return self.ranked[0]

    def add(self, new: Candidate, point: ScfPoint) -> None:
        new = self._labelled(new)
        twins = [known for known in self.ranked if known.is_same_state(new)][:1]
        kept = min([*twins, new], key=lambda candidate: candidate.rank)
        merged = replace(
            kept,
            origins=new.origins.union(*(twin.origins for twin in twins)),
            is_convex=all(one.is_convex for one in (*twins, new)),
        )
        others = [known for known in self.ranked if not any(known is twin for twin in twins)]
        self.ranked = sorted([*others, merged], key=lambda candidate: candidate.rank)
        if kept is new and self.best is merged:
            self.point = point

    def take_open(self, only_lower: bool) -> Candidate | None:
        """Remove and return the first estimate that may lie below all exact energies."""
        best = self.best
        for place, other in enumerate(self.ranked):
            if only_lower:
                is_open = other.is_corrected and other.energy < best.energy - ROUND_OFF
            else:
                is_open = other.energy - other.energy_error < best.energy
            if other.strays != best.strays:
                is_open = best.strays and not only_lower
            if not other.is_exact and (is_open or other is best):
                return self.ranked.pop(place)
        return None

    def near(self, point: ScfPoint, height: float = SCATTER) -> Candidate | None:
        """Return the minimum that `point` lies just above, with nearly the same density."""
        for known in self.ranked:
            is_above = -ROUND_OFF < point.value - known.energy < height
            is_above &= known.is_exact or point.level == "surrogate"
            is_minimum = is_above and known.status.is_converged
            if is_minimum and is_same_density(point.determinant, known.determinant, point.metric):
                return known
        return None

    def has_image_of(self, point: ScfPoint) -> bool:
        """Whether a checked minimum is the same state, and as close in energy as copies are.

        An exact end may become the result, and so always gets its own check.
        """
        if point.level == "exact":
            return False
        level = [
            known for known in self.ranked if abs(known.energy - point.value) < _SAME_ENERGY / 4
        ]
        checked = [known for known in level if known.status is Status.MINIMUM]
        return any(
            self._labelled(Candidate.at(point, known.status)).is_same_state(known)
            for known in checked
        )

    def minima(
        self, starts: int, orbitals_of: Callable[[Candidate], tuple[Array, Array]]
    ) -> tuple[Minimum, ...]:
        """List where the `starts` ended, if there are several. Each counts for its lowest end.

        `orbitals_of` gives the host's `mo_coeff` and `mo_occ`.
        """
        ends = [self.best, *sorted(self.ranked[1:], key=lambda one: one.energy)]
        seen, minima = frozenset[int](), []
        for end in ends if starts > 1 else ():
            count, seen = sum(origin < starts for origin in end.origins - seen), seen | end.origins
            if end.status.is_converged and (count or end is self.best):
                verified = end.is_exact and end.status is Status.MINIMUM
                energy = end.energy / end.determinant.k_points
                minima.append(Minimum(energy, end.spin_square, verified, count, *orbitals_of(end)))
        return tuple(sorted(minima, key=lambda minimum: minimum.energy))

    def _labelled(self, end: Candidate) -> Candidate:
        if self._pattern is None:
            return end
        return replace(end, strays=not self._pattern.is_held_by(end.determinant.density))


def is_same_density(one: Determinant, other: Determinant, metric: Metric) -> bool:
    return one.electrons_moved(other, metric.overlap) < _SAME_DENSITY

"""Small functions that yield starts. Each may look at the states that have been `found` so far."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, cast

from otr_gpu.device.arrays import Array, fetch
from otr_gpu.device.complex import is_complex, single
from otr_gpu.scf.determinant import Determinant, Filling
from otr_gpu.scf.excited.character import Character
from otr_gpu.scf.point import ScfPoint, known_modes
from otr_gpu.scf.search.candidates import ROUND_OFF, SCATTER, Candidates, is_same_density
from otr_gpu.scf.search.descents import Start
from otr_gpu.scf.search.diis import diis_path
from otr_gpu.scf.search.moments import SpinPattern
from otr_gpu.scf.search.problem import ScfProblem
from otr_gpu.scf.two_level import ExactScfPoint, FockCorrection
from otr_gpu.solver.results import Status
from otr_gpu.solver.run import Run

_MAX_RIVALS = 3
_MAX_DIIS_STEPS = 50  # as in PySCF

Proposal = Callable[[ScfProblem, Run, Candidates], Iterator[Start]]


@dataclass(frozen=True)
class Guess:
    """A density, which becomes orbitals by way of its Fock matrix."""

    density: Array
    # On the surrogate, DIIS is the cheap way down: one evaluation a step, and no products.
    suits_diis: ClassVar[bool] = True

    def first_point(
        self, problem: ScfProblem, run: Run, near: ScfPoint | None, occupied: Determinant
    ) -> ScfPoint:
        """Return where a descent starts, given the orbitals of the guess's Fock matrix.

        Those can move many electrons off the ligands, and so wipe out a pattern of spins. The
        guess's own natural orbitals have it.
        """
        starts = (
            [occupied] if problem.pattern is None else [occupied, problem.nearest_to(self.density)]
        )
        points = (problem.cheap_point(run, start, near) for start in starts)
        return min(points, key=lambda point: point.value)


@dataclass(frozen=True)
class WarmStart:
    """How a search ended, as a first guess for the same surrogate at a nearby geometry.

    `delta` and `offset` corrected the surrogate, and `mode` was the softest rotation of `orbitals`.
    """

    delta: Array
    offset: float
    orbitals: Determinant
    mode: Array | None

    @classmethod
    def of(cls, end: ScfPoint, mode: Array | None) -> "WarmStart":
        correction = cast(ExactScfPoint, end).correction
        return cls(single(correction.delta), correction.offset, end.semicanonical.determinant, mode)

    def __call__(self, orbitals: Determinant, problem: ScfProblem, run: Run) -> Start:
        """The surrogate's error changes slowly with the geometry, so no exact build comes first."""
        correction = FockCorrection(orbitals, self.delta, self.offset)
        modes = None if self.mode is None else known_modes(self.orbitals, self.mode[None, :])
        return Start(problem.cheap_point(run, orbitals, None, correction), modes)


@dataclass(frozen=True)
class Initial:
    """What a run is given: `orbitals` or a `guess`.

    Orbitals that were given as a density `may_refill`, as they would in DIIS.
    """

    orbitals: Sequence[Determinant] = ()
    guess: Guess | None = None
    may_refill: bool = False
    warm_start: WarmStart | None = None

    @property
    def is_complex(self) -> bool:
        return self.orbitals[0].is_complex if self.orbitals else is_complex(self.guess.density)  # type: ignore[union-attr]

    def __call__(self, problem: ScfProblem, run: Run, found: Candidates) -> Iterator[Start]:
        yield from self._from_orbitals(problem, run, found)
        if self.guess is not None:
            yield from from_guess(self.guess, problem, run, found)

    def resumed_from(self, reached: Sequence[Determinant]) -> "Resumed":
        """Return the proposal that goes on after this one was interrupted."""
        return Resumed(reached, self.guess, self.may_refill, self.warm_start, interrupted=True)

    def with_pattern(self, pattern: SpinPattern, as_guess: Callable[[Array], Guess]) -> "Initial":
        """A start that has the pattern stays as it is. Any other gives only its total density."""
        density = self.orbitals[0].density if self.guess is None else self.guess.density
        if pattern.is_held_by(density):
            return self
        return Initial(guess=as_guess(pattern.imposed_on(density)))

    def _from_orbitals(self, problem: ScfProblem, run: Run, found: Candidates) -> Iterator[Start]:
        """Given orbitals may be better than the uncorrected surrogate, so they start exactly."""
        for orbitals in self.orbitals:
            if self.warm_start is not None and self.guess is None and not self.may_refill:
                yield self.warm_start(orbitals, problem, run)
                continue
            point = problem.exact_point(run, orbitals)
            fock = point.build.fock
            yield Start(point)
            if self.may_refill and _is_new(problem.occupy(fock), problem, found):
                yield from rivals(along_diis(fock, problem, run, found), problem, run, found)


@dataclass(frozen=True)
class Resumed(Initial):
    """The `orbitals` that an earlier run reached, beside its `guess`.

    If that run was `interrupted`, it may have had other states still to try. The guess is then
    tried again if a surrogate makes that cheap, or if the run had `forked`.
    """

    interrupted: bool = False
    forked: bool = False
    # Called between a verified minimum of the orbitals and the return to the guess.
    keep: Callable[[], None] | None = None

    def __call__(self, problem: ScfProblem, run: Run, found: Candidates) -> Iterator[Start]:
        yield from self._from_orbitals(problem, run, found)
        insists = self.interrupted and (self.forked or problem.surrogate is not None)
        if self.guess is not None and _looks_further(run, found, insists):
            if self.keep is not None and found.best.status is Status.MINIMUM:
                self.keep()
            run.restart_seeds()
            yield from from_guess(self.guess, problem, run, found)

    def resumed_from(self, reached: Sequence[Determinant]) -> "Resumed":
        return replace(self, orbitals=reached, interrupted=True)

    def with_pattern(self, pattern: SpinPattern, as_guess: Callable[[Array], Guess]) -> "Resumed":
        return replace(self, guess=super().with_pattern(pattern, as_guess).guess)


def from_guess(guess: Guess, problem: ScfProblem, run: Run, found: Candidates) -> Iterator[Start]:
    """Descend, and follow DIIS, which jumps over barriers and between irreps or k-points.

    The cheaper of the two comes first. The other follows if there are signs of several minima.
    """
    fock = problem.fock_of(run, guess.density)
    straight = straight_down(guess, fock, problem, run, found, only_new=True)
    ways = [straight, along_diis(fock, problem, run, found)]
    suits_diis = guess.suits_diis and problem.pattern is None
    first, second = ways[::-1] if problem.surrogate and suits_diis else ways
    yield from first
    yield from rivals(second, problem, run, found)


def rivals(
    starts: Iterator[Start], problem: ScfProblem, run: Run, found: Candidates
) -> Iterator[Start]:
    """Propose `starts`, and other fillings, if there are signs of several minima."""
    if _looks_further(run, found):
        yield from starts
        yield from itertools.islice(_refilled(problem, run, found), _MAX_RIVALS)


def _looks_further(run: Run, found: Candidates, insists: bool = False) -> bool:
    if not (run.options.max_iterations and found.best.status.is_converged):
        return False
    return insists or any(candidate.may_have_rivals for candidate in found.ranked)


def _is_new(orbitals: Determinant, problem: ScfProblem, found: Candidates) -> bool:
    return not any(
        is_same_density(orbitals, end.determinant, problem.metric) for end in found.ranked
    )


def straight_down(
    guess: Guess, fock: Array, problem: ScfProblem, run: Run, found: Candidates, only_new: bool
) -> Iterator[Start]:
    """Propose the orbitals of the guess's `fock`."""
    occupied = problem.occupy(fock + problem.metric.tie_break)
    if not only_new or _is_new(occupied, problem, found):
        yield Start(guess.first_point(problem, run, found.point, occupied))


def along_diis(fock: Array, problem: ScfProblem, run: Run, found: Candidates) -> Iterator[Start]:
    """Propose the lowest point of each filling that DIIS meets, from the lowest up.

    Its early steps can be wild, so the one that it stays in depends on the smallest error.
    """
    limits, lowest = run.options, list[ScfPoint]()
    steps = limits.max_surrogate_iterations if problem.surrogate else limits.max_iterations

    def evaluate(determinant: Determinant, last: ScfPoint | None) -> ScfPoint:
        return problem.cheap_point(run, determinant, last or found.point)

    first = last = None
    path = diis_path(fock, evaluate, problem.occupy, problem.metric)
    with problem.keeping(lambda: lowest[0] if lowest else None):
        for point in itertools.islice(path, 1 + min(steps, _MAX_DIIS_STEPS)):
            before, lowest = lowest[0].value if lowest else math.inf, _lowest_of(point, lowest)
            _record(run, point, last, before)
            first, last = first or point.determinant, point.determinant
            if run.stopped or found.near(point):
                break
    del path, point
    assert first is not None
    character = Character(first.rounded(), problem.metric.overlap)
    while lowest:
        determinant = lowest[0].determinant
        if _is_promising(lowest[0].value, determinant.filling, problem, found):
            is_convex = bool(found.ranked) or character.is_kept_by(determinant)
            yield Start(lowest.pop(0), is_convex=is_convex)
        else:
            del lowest[0]


def _lowest_of(new: ScfPoint, known: list[ScfPoint]) -> list[ScfPoint]:
    by_filling = dict[Filling, ScfPoint]()
    for point in sorted([*known, new], key=lambda point: point.value):
        by_filling.setdefault(point.determinant.filling, point)
    return list(by_filling.values())[:_MAX_RIVALS]


def _record(run: Run, point: ScfPoint, last: Determinant | None, lowest: float) -> None:
    """A point of the path counts as accepted if it is the lowest so far."""
    norm = math.sqrt(fetch(point.gradient @ point.gradient)[0]) if point.value < lowest else None
    if last is None:
        run.record(point.level, "start", point, point.value, None, norm, 0.0)
    else:
        angle = math.sqrt(point.determinant.electrons_moved(last, point.metric.overlap))
        run.record(point.level, "diis", point, point.value, point.value - lowest, norm, angle)


def _refilled(problem: ScfProblem, run: Run, found: Candidates) -> Iterator[Start]:
    """A minimum need not fill its own orbitals from the bottom."""
    refilled: list[Determinant] = []
    tried: list[Determinant] = []
    while end := next(
        (c for c in found.ranked if all(c.determinant is not d for d in refilled)), None
    ):
        refilled.append(end.determinant)
        if end.is_aufbau and not end.determinant.has_other_fillings:
            continue
        start = problem.occupy(end.fock + problem.metric.faint_tie_break)
        is_new = not any(is_same_density(start, other, problem.metric) for other in tried)
        if is_new and (not end.is_aufbau or _is_promising(math.inf, start.filling, problem, found)):
            tried.append(start)
            yield Start(problem.cheap_point(run, start, found.point))


def _is_promising(energy: float, filling: Filling, problem: ScfProblem, found: Candidates) -> bool:
    """Beside a known end of its filling, a start has to be lower, or another one that may be."""
    window = problem.surrogate.ranking_error if problem.surrogate else 0.0
    heights = [energy - end.energy for end in found.ranked if end.determinant.filling == filling]
    return all(height < -ROUND_OFF or SCATTER < height < window for height in heights)

"""Seeded, varied starts, most of them made from the lowest minimum so far.

They are made on the host, once for each start.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from numbers import Integral

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, namespace, to_device, to_host
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.search.candidates import Candidates
from otr_gpu.scf.search.descents import Start
from otr_gpu.scf.search.moments import Moments
from otr_gpu.scf.search.problem import ScfProblem
from otr_gpu.scf.search.proposals import (
    Guess,
    Initial,
    Proposal,
    Resumed,
    along_diis,
    rivals,
    straight_down,
)
from otr_gpu.scf.search.restraint import then_restrained
from otr_gpu.scf.semicanonical import canonicalize
from otr_gpu.solver.run import Run

_FRONTIER = 6  # orbitals on each side of a gap: a d shell and an s orbital
_DRAWS = 32
OPEN_SHELL_METALS = {*range(21, 30), *range(39, 48), *range(57, 80), *range(89, 112)}


@dataclass(frozen=True)
class GuessSources:
    """What a host contributes.

    `guesses` yields its other initial guesses. `sites` has the basis functions of each atom, and
    `metals` says which of those are d- or f-block elements. `permits` tells whether a filling of
    the irreps is allowed.
    """

    guesses: Iterator[Guess]
    sites: Sequence[slice]
    metals: Sequence[bool]
    permits: Callable[[Determinant], bool]


def checked_starts(starts: object) -> int:
    if isinstance(starts, bool) or not isinstance(starts, Integral) or int(starts) < 1:
        raise ValueError(f"starts must be an integer of at least 1, not {starts!r}")
    return int(starts)


def proposals_for(
    initial: Initial,
    starts: int,
    sources: Callable[[], GuessSources],
    problem: ScfProblem,
    run: Run,
) -> list[Proposal]:
    """Each start is made from the minima before it, so an interrupted search is repeated whole."""
    varied: list[Proposal] = []
    if starts > 1:
        varied = [VariedStarts(sources(), problem, run.options.seed)] * (starts - 1)
        if isinstance(initial, Resumed) and initial.interrupted and initial.guess is not None:
            initial, varied = Initial(guess=initial.guess), [*varied, Initial(initial.orbitals)]
    return [initial if problem.pattern is None else then_restrained(initial), *varied]


class VariedStarts:
    """A Proposal that gives another start each time."""

    def __init__(self, sources: GuessSources, problem: ScfProblem, seed: int) -> None:
        self._sources, self._random = sources, np.random.default_rng(seed)
        self._moments = Moments(sources.sites, sources.metals, problem.metric.overlap)
        self._pattern = problem.pattern
        kinds = [self._spin_pattern, self._swap, self._shake, self._other_guess]
        self._kinds = itertools.cycle(kinds if self._pattern is None else kinds[1:])

    def __call__(self, problem: ScfProblem, run: Run, found: Candidates) -> Iterator[Start]:
        """Take the kinds in turn, passing over one that has nothing new. Shaking always has."""
        lowest = min(found.ranked, key=lambda candidate: (candidate.strays, candidate.energy))
        starts = (kind(lowest.determinant, lowest.fock) for kind in self._kinds)
        start = next(start for start in starts if start is not None)
        if isinstance(start, Guess):
            fock = problem.fock_of(run, start.density)
            yield from straight_down(start, fock, problem, run, found, only_new=False)
            if problem.surrogate is None or not problem.surrogate.complete:
                yield from rivals(along_diis(fock, problem, run, found), problem, run, found)
        else:
            start = problem.nearest_to(start.density) if problem.metric.symmetry else start
            yield Start(problem.cheap_point(run, start, found.point))

    def _other_guess(self, determinant: Determinant, fock: Array) -> Guess | None:
        guess = next(self._sources.guesses, None)
        if guess is None or self._pattern is None:
            return guess
        return Guess(self._pattern.imposed_on(guess.density))

    def _swap(self, determinant: Determinant, fock: Array) -> Determinant | None:
        """Exchange the occupations of one or two pairs of frontier orbitals, at any k-points."""
        determinant, energies = canonicalize(determinant, fock)
        levels = [to_host(namespace(own[0]).concat(own)) for own in determinant.by_spin(energies)]
        present = determinant.by_spin([part.occupations for part in determinant.sets])
        edges = np.cumsum([len(part.occupations) for part in determinant.sets])[:-1]
        for _ in range(_DRAWS):
            spins = [np.concatenate(own) for own in present]
            for _ in range(self._random.integers(1, 3)):
                number = int(self._random.integers(len(spins)))
                self._swap_one(spins[number], levels[number])
            fillings = np.split(np.concatenate(spins), edges)
            swapped = determinant.refilled(fillings, [part.irreps for part in determinant.sets])
            pairs = zip(fillings, determinant.sets, strict=True)
            is_new = any((filled != part.occupations).any() for filled, part in pairs)
            if is_new and self._sources.permits(swapped):
                return swapped
        return None

    def _swap_one(self, filled: HostArray, energies: HostArray) -> None:
        shells = np.unique(filled)
        if len(shells) > 1:
            lower = self._random.integers(len(shells) - 1)
            order = np.argsort(energies)
            donor = self._random.choice(order[filled[order] == shells[lower + 1]][-_FRONTIER:])
            acceptor = self._random.choice(order[filled[order] == shells[lower]][:_FRONTIER])
            filled[[donor, acceptor]] = filled[[acceptor, donor]]

    def _shake(self, determinant: Determinant, fock: Array) -> Determinant:
        """Turn the frontier orbitals by large random angles."""
        determinant, energies = canonicalize(determinant, fock)
        unitaries = []
        for part, values in zip(determinant.sets, energies, strict=True):
            order = np.argsort(to_host(values))
            empty = part.occupations[order] == 0
            near = np.concatenate([order[~empty][-2 * _FRONTIER :], order[empty][: 2 * _FRONTIER]])
            angles = self._random.standard_normal((len(near), len(near))) * 0.15
            angles = (angles - angles.T) * (part.irreps[near, None] == part.irreps[near])
            unitary, unit = np.eye(len(order)), np.eye(len(near))
            unitary[np.ix_(near, near)] = np.linalg.solve(unit - angles / 2, unit + angles / 2)
            unitaries.append(to_device(unitary, like=determinant.coefficients[0]))
        return determinant.rotated(unitaries)

    def _spin_pattern(self, determinant: Determinant, fock: Array) -> Guess | None:
        density = self._moments.next_pattern(determinant, self._random)
        return None if density is None else Guess(density)

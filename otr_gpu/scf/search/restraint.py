"""A start for a pattern of local spins that the ordinary descents have lost.

It is the minimum of the energy plus `k (m - asked)^2 / 2` for each magnetic centre, where `m` is
the centre's Loewdin spin population. The descent from there is free again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import cast

from otr_gpu.device.arrays import Array, fetch, namespace
from otr_gpu.device.complex import overlaps
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.fock import FockBuild, Response
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.search.candidates import Candidates
from otr_gpu.scf.search.descents import Start
from otr_gpu.scf.search.moments import spins_of
from otr_gpu.scf.search.problem import ScfProblem
from otr_gpu.scf.search.proposals import Proposal
from otr_gpu.solver.descent import Descent
from otr_gpu.solver.results import Level
from otr_gpu.solver.run import Run

# In hartree per squared electron: turning one spin then costs more than Hund's coupling gives.
_STIFFNESS = 0.2
_GRADIENT_TOL, _MAX_STEPS = 3e-3, 50


def then_restrained(first: Proposal) -> Proposal:
    """Return a proposal that adds this start if none of `first` has led to the pattern."""

    def proposal(problem: ScfProblem, run: Run, found: Candidates) -> Iterator[Start]:
        yield from first(problem, run, found)
        is_lost = all(end.strays for end in found.ranked)
        if is_lost and run.options.max_iterations and found.best.status.is_converged:
            orbitals = _restrained_minimum(problem, run, found.best.determinant)
            yield Start(problem.cheap_point(run, orbitals, found.point))

    return proposal


def _restrained_minimum(problem: ScfProblem, run: Run, near: Determinant) -> Determinant:
    """Its energies are not the problem's, so the run's history and callback see none of them."""
    assert problem.pattern is not None
    level: Level = "surrogate" if problem.surrogate else "exact"
    start = problem.nearest_to(problem.pattern.imposed_on(near.density))
    build = RestrainedBuild.of(problem.cheapest.at(start), start, problem.pattern.site_factors())
    run.work[level].points += 1
    options = replace(
        run.options,
        gradient_tol=_GRADIENT_TOL,
        convergence_test=None,
        callback=None,
        stability=False,
    )
    quiet = Run(options)
    quiet.work, quiet.subspace_bytes = run.work, run.subspace_bytes
    run.limit_subspace(run.subspace_bytes)  # there is room for one at a time
    descent = Descent(quiet, problem.points.plain(start, build, problem.metric), level, options)
    descent.minimize(_MAX_STEPS)
    return cast(ScfPoint, descent.model.point).determinant


@dataclass(frozen=True)
class RestrainedBuild:
    """A FockBuild with the penalty. `centres` are `SpinPattern.site_factors`."""

    free: FockBuild
    centres: Sequence[tuple[float, Array]]
    energy: float
    fock: Array

    @classmethod
    def of(
        cls, free: FockBuild, determinant: Determinant, centres: Sequence[tuple[float, Array]]
    ) -> "RestrainedBuild":
        xp, (alpha, beta) = namespace(free.fock), spins_of(determinant.density)
        spin, energy, fock = xp.mean(alpha - beta, axis=0), free.energy, free.fock
        for asked, factor in centres:
            excess = float(fetch(xp.sum(overlaps(factor, spin @ factor)))[0]) - asked
            field = xp.broadcast_to(_STIFFNESS * excess * (factor @ factor.T), alpha.shape)
            energy += determinant.k_points * _STIFFNESS * excess**2 / 2
            fock = fock + xp.concat([field, -field])
        return cls(free, centres, energy, fock)

    def moved(self, determinant: Determinant) -> "RestrainedBuild":
        return self.of(self.free.moved(determinant), determinant, self.centres)

    def response(self, determinant: Determinant) -> Response:
        xp, free, occupied = (
            namespace(self.fock),
            self.free.response(determinant),
            determinant.occupied,
        )

        signs = [1.0] * determinant.k_points + [-1.0] * determinant.k_points

        def respond(factors: Sequence[Array]) -> Sequence[Array]:
            results = free(factors)
            for _, factor in self.centres:
                own = [
                    sign * (factor @ (factor.T @ c))
                    for sign, c in zip(signs, occupied, strict=True)
                ]
                change = sum(
                    xp.sum(overlaps(left, right), axis=(1, 2), keepdims=True)
                    for left, right in zip(factors, own, strict=True)
                )
                field = 2 * _STIFFNESS / determinant.k_points * change
                results = [part + field * right for part, right in zip(results, own, strict=True)]
            return results

        return respond

"""Propose, descend on the cheapest level, merge equal states, refine the lowest and verify it.

An ordinary run, one with several starts and a resumed one differ only in their proposals.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from otr_gpu.scf.search.candidates import Candidate, Candidates
from otr_gpu.scf.search.descents import Start, descend, without_fit_error
from otr_gpu.scf.search.problem import ScfProblem
from otr_gpu.scf.search.proposals import Proposal
from otr_gpu.scf.two_level import SurrogateScfPoint
from otr_gpu.solver.run import Run


def solve(problem: ScfProblem, run: Run, proposals: Sequence[Proposal]) -> Candidates:
    """Return the distinct states. The best is exact, and no exact point that was accepted is lower,
    unless that has lost the problem's pattern.

    The first proposal is followed to its exact end before the others, which thus descend on the
    corrected surrogate, and can only lower the result.
    """
    found = Candidates(problem.pattern)
    with problem.keeping(lambda: found.point):
        for number, proposal in enumerate(proposals):
            for start in proposal(problem, run, found):
                end, point = descend(problem, run, found, start)
                found.add(replace(end, origins=frozenset({number})), point)
                del start, point
                if run.stopped:
                    break
            is_last = run.stopped or number == len(proposals) - 1
            while (is_last or not number) and (estimate := found.take_open(run.stopped)):
                end, point = descend(
                    problem, run, found, _next_start(problem, run, found, estimate)
                )
                found.add(replace(end, origins=estimate.origins), point)
                del point
            if is_last:
                break
    return found


def _next_start(problem: ScfProblem, run: Run, found: Candidates, estimate: Candidate) -> Start:
    """Go on exactly. But once a build has corrected the surrogate, first ask that again."""
    point = found.point
    if point is None or point.determinant is not estimate.determinant:
        point = problem.cheap_point(run, estimate.determinant, found.point)
        if not estimate.is_corrected:
            return Start(point, estimate.modes, estimate.is_convex)
    point = without_fit_error(problem, run, cast(SurrogateScfPoint, point))
    run.work["exact"].points += 1
    return Start(point.exact(), estimate.modes, estimate.is_convex)

"""One run of a wrapped mean field: read a problem from it, solve that, and write back."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, cast

from pyscf import lib
from pyscf.lib import logger

from otr_gpu.hosts import report
from otr_gpu.hosts.mean_field import outcome
from otr_gpu.hosts.mean_field.checking import following
from otr_gpu.hosts.mean_field.checking.external import external_checks
from otr_gpu.hosts.mean_field.checking.overrides import require_consistency
from otr_gpu.hosts.mean_field.checking.triplet import triplet_response_of
from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.levels.planning import Planner
from otr_gpu.hosts.mean_field.objects.traits import has_symmetry, is_periodic, reference_of
from otr_gpu.hosts.mean_field.options import ScfOptions
from otr_gpu.hosts.mean_field.outcome import Outcome
from otr_gpu.hosts.mean_field.parts import planner_of, starter_of
from otr_gpu.hosts.mean_field.starting.arguments import Arguments
from otr_gpu.hosts.mean_field.starting.moments import pattern_of
from otr_gpu.hosts.mean_field.starting.sources import sources_of
from otr_gpu.hosts.mean_field.starting.starter import Starter
from otr_gpu.hosts.mean_field.starting.states import excitation_of
from otr_gpu.scf.constraints import Constraint, constraints_on
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.excited.driver import Excitation, converge_state
from otr_gpu.scf.fock import Surrogate
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.results import ScfResult
from otr_gpu.scf.search.loop import solve
from otr_gpu.scf.search.moments import SpinPattern
from otr_gpu.scf.search.problem import ScfProblem
from otr_gpu.scf.search.proposals import Initial, WarmStart
from otr_gpu.scf.search.varied import proposals_for
from otr_gpu.scf.triplet import finds_spin_instability, is_closed_shell
from otr_gpu.solver.results import Status
from otr_gpu.solver.run import Run


def run_scf(mf: Any, arguments: Arguments, dump_chk: bool) -> ScfResult:
    """Optimize one reference after the other, for as long as instabilities are followed."""
    options = ScfOptions.from_keywords(mf._trust_region_options)
    options.require_suited_to(mf)
    run, followed = Run(options.for_solver(mf, dump_chk)), list[str]()
    end = _optimize(mf, options, run, arguments)
    while (check := end.to_follow) and check.constraint:
        logger.note(mf, "%s", report.following_line(check.constraint.value, check.verdict))
        if has_symmetry(mf) and check.constraint is not Constraint.SYMMETRY:
            followed.append(Constraint.SYMMETRY.value)
        followed.append(check.constraint.value)
        following.release(mf, check)
        if reference_of(mf) is Reference.GENERALIZED:  # its spins may point anywhere
            mf._trust_region_options = {**mf._trust_region_options, "moments": None}
            options = replace(options, moments=None)
        end = _optimize(mf, options, run, Arguments(None, mf.mo_coeff, mf.mo_occ))
    return outcome.finish(mf, run, end, tuple(followed), dump_chk)


def _optimize(mf: Any, options: ScfOptions, run: Run, arguments: Arguments) -> Outcome:
    """Optimize the present reference, and store the orbitals and energy on the mean field."""
    exact = ExactBuilder(mf, run.options.gradient_tol if run.options.max_iterations else None)
    starter = starter_of(exact)
    excitation = state = None
    if options.asks_for_state(mf):
        excitation, state = excitation_of(mf, starter, exact.overlap, arguments)
    initial = Initial([excitation.start]) if excitation else arguments.read(mf, starter)
    pattern = None
    if options.moments is not None:
        pattern = pattern_of(mf, options.moments, exact.layout)
        initial = initial.with_pattern(pattern, starter.guess_of)
    require_consistency(exact, starter, initial, run.work["exact"])
    outcome.forget(mf)
    starter.always_complex = initial.is_complex
    planner = planner_of(exact, initial.is_complex, mf._reusable)
    attempt = partial(_attempt, planner, starter, options, run, initial, excitation, pattern)
    if run.options.max_iterations:
        end = planner.run(run, attempt)
        outcome.store(mf, exact, run, end, end.point.build)
    elif initial.orbitals or initial.guess is None:
        end = attempt(None, ())
        outcome.store_energy(mf, exact, run, end, end.point.build)
    else:  # without cycles, PySCF gives the energy of the density itself
        run.work["exact"].points += 1
        build = exact.at_density(initial.guess.density)
        end = attempt(None, [starter.occupy(build.fock)])
        end = replace(end, status=Status.MAX_ITERATIONS, verdict=None)
        outcome.store_energy(mf, exact, run, end, build)
    return replace(end, state=state, pattern=pattern)


def _attempt(
    planner: Planner,
    starter: Starter,
    options: ScfOptions,
    run: Run,
    initial: Initial,
    excitation: Excitation | None,
    pattern: SpinPattern | None,
    surrogate: Surrogate | None,
    reached: Sequence[Determinant],
) -> Outcome:
    """Solve with one surrogate, from wherever an attempt that ran out of memory had `reached`."""
    exact, mf = planner.exact, planner.exact.mf
    mf._surrogate_description = surrogate.description if surrogate else ""
    if surrogate is not None:
        logger.info(mf, "built: %s", surrogate.description)
    logger.info(mf, "%s", report.TABLE_HEADER)
    problem = ScfProblem(
        exact,
        surrogate,
        exact.metric(run.options.seed),
        starter.occupy,
        starter.points,
        exact.backend.is_out_of_memory,
        pattern,
    )
    starts = options.starts if run.options.max_iterations else 1
    reusable = planner.reusable if surrogate and starts == 1 else None
    initial = replace(initial, warm_start=reusable.warm_start_for(mf) if reusable else None)
    if reached:
        initial = initial.resumed_from(reached)
    if excitation is not None:
        excitation = replace(excitation, start=initial.orbitals[0])
        state = converge_state(problem, run, excitation, initial.warm_start)
        end = Outcome(state.point, state.status, state.verdict, state.order, state.overlap)
    else:
        sources = partial(sources_of, mf, starter, exact.overlap, not initial.orbitals)
        found = solve(problem, run, proposals_for(initial, starts, sources, problem, run))
        minima = outcome.minima_of(exact, problem, found, starts)
        end = Outcome(
            cast(ScfPoint, found.point), found.best.status, found.best.verdict, minima=minima
        )
    if run.stopped:
        end = replace(end, status=Status.STOPPED)
    if reusable is not None:
        mode = end.verdict.direction if end.verdict and excitation is None else None
        warm_start = WarmStart.of(end.point, mode) if end.status.is_converged else None
        reusable = reusable.after(mf, warm_start)
    mf._reusable = reusable
    plain = problem.without_surrogate(end.point)
    if end.status is Status.MINIMUM and excitation is None:
        with problem.keeping(lambda: plain):
            end = _checked_externally(end, options, run, exact, surrogate)
    return replace(end, point=plain)


def _checked_externally(
    end: Outcome, options: ScfOptions, run: Run, exact: ExactBuilder, surrogate: Surrogate | None
) -> Outcome:
    """Make all external checks if they are asked for, and else look for a spin instability."""
    point, mf, determinant = end.point, exact.mf, end.point.determinant
    is_closed = is_closed_shell(determinant)
    if options.follow_external:
        may_change = not isinstance(mf, lib.SinglePointScanner)
        checks, to_follow = following.check(run, point, exact, surrogate, may_change)
        end = replace(end, checks=checks, to_follow=to_follow)
    elif options.check_external:
        constraints = constraints_on(determinant)
        end = replace(end, checks=list(external_checks(run, point, constraints, exact, surrogate)))
    elif options.check_spin and is_closed and not is_periodic(mf):
        is_found = finds_spin_instability(run, point, triplet_response_of(mf), surrogate)
        return replace(end, spin_unstable=is_found)
    for check in end.checks:
        if is_closed and check.constraint is Constraint.UNRESTRICTED and check.verdict.settled:
            return replace(end, spin_unstable=not check.verdict.stable)
    return end

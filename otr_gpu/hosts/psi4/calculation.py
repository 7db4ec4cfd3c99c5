"""One run: set up a fresh Psi4 wavefunction, search on it, and let Psi4 finish it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from psi4 import core
from psi4.driver import p4util

from otr_gpu.device.arrays import HostArray
from otr_gpu.hosts import report
from otr_gpu.hosts.psi4.cloning import initialized_like, scf_options
from otr_gpu.hosts.psi4.fock import Builder
from otr_gpu.scf.fock import Surrogate
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.results import ScfResult
from otr_gpu.scf.search.candidates import Candidate
from otr_gpu.scf.search.loop import solve
from otr_gpu.scf.search.problem import ScfProblem
from otr_gpu.scf.search.proposals import Initial
from otr_gpu.scf.search.varied import OPEN_SHELL_METALS, GuessSources, checked_starts, proposals_for
from otr_gpu.scf.semicanonical import Metric, canonicalize, is_aufbau
from otr_gpu.scf.triplet import finds_spin_instability
from otr_gpu.solver.options import Options, switch
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Iteration, Status
from otr_gpu.solver.run import Run

if TYPE_CHECKING:
    from otr_gpu.hosts.psi4.surrogate import Equivalent

_SPIN_INSTABILITY = report.spin_instability_line("set the reference to uhf or uks")


def read_options(keywords: Mapping[str, Any]) -> tuple[Options, int, bool]:
    """Return the solver's options, `starts` and `check_spin`."""
    options = Options.from_keywords(keywords, others=("starts", "check_spin"))
    return options, checked_starts(keywords.get("starts", 1)), switch(keywords, "check_spin", True)


def optimize(start: Any, keywords: Mapping[str, Any]) -> tuple[Any, ScfResult]:
    """Return a finished wavefunction at the minimum that `start` leads to, and the Result.

    Psi4 frees a wavefunction's work arrays when it finishes, so each run needs a new one.
    """
    options, starts, check_spin = read_options(keywords)
    with scf_options(start):
        wfn = initialized_like(start)
        core.print_out("\n  ==> Trust-region iterations <==\n\n")
        builder, equivalent = _levels(wfn, start, options.surrogate or check_spin)
        run = Run(_for_psi4(wfn, options, keywords))
        search = partial(_search, builder, equivalent if check_spin else None, run, starts)
        try:
            result = equivalent.run(run, search) if equivalent else search(None)
            _hand_back(builder, result)
        finally:
            builder.close()
    lines = [*report.minima_lines(result.minima), report.verdict_line(result)]
    for line in lines + [f"Warning: {_SPIN_INSTABILITY}"] * bool(result.spin_unstable):
        core.print_out(f"\n  {line}\n")
    return wfn, result


def _levels(wfn: Any, start: Any, wants_pyscf: bool) -> tuple[Builder, "Equivalent | None"]:
    obstacle = "PySCF is not installed" if wants_pyscf else "surrogate=False was given"
    if wants_pyscf and find_spec("pyscf"):
        from otr_gpu.hosts.psi4.surrogate import Equivalent
        from otr_gpu.hosts.psi4.translation import Untranslatable, mean_field_of

        try:
            mf, to_psi4 = mean_field_of(wfn)
        except Untranslatable as error:
            obstacle = str(error)
        else:
            builder = Builder(wfn, start, to_psi4)
            return builder, Equivalent(mf, builder)
    core.print_out(f"  There can be no surrogate: {obstacle}\n")
    return Builder(wfn, start, np.eye(wfn.nso())), None


def _for_psi4(wfn: Any, options: Options, keywords: Mapping[str, Any]) -> Options:
    def follow(iteration: Iteration, point: Point) -> None:
        core.print_out(report.table_row(iteration) + "\n")
        if options.callback is not None:
            options.callback(iteration, point)

    # Psi4's measure, the RMS of the commutator of F and D, is at most |gradient| / (2 nmo).
    theirs = 2 * wfn.nmo() * core.get_option("SCF", "D_CONVERGENCE")
    tolerance = keywords.get("gradient_tol", min(options.gradient_tol, theirs))
    return replace(options, gradient_tol=tolerance, callback=follow)


def _search(
    builder: Builder,
    for_spin: "Equivalent | None",
    run: Run,
    starts: int,
    surrogate: Surrogate | None,
) -> ScfResult:
    if surrogate is None:
        builder.wfn.cache_grid()
    description = surrogate.description if surrogate else "none"
    core.print_out(f"  Surrogate: {description}\n\n{report.TABLE_HEADER}\n")
    problem = ScfProblem(
        builder, surrogate, Metric(builder.overlap, run.options.seed), builder.occupy
    )
    starts, sources = starts if run.options.max_iterations else 1, partial(_sources, builder.wfn)
    found = solve(
        problem, run, proposals_for(Initial([builder.start]), starts, sources, problem, run)
    )
    point, status = cast(ScfPoint, found.point), found.best.status
    status, spin_unstable = Status.STOPPED if run.stopped else status, None
    if for_spin and status is Status.MINIMUM:
        spin_unstable = finds_spin_instability(run, point, for_spin.triplet_response, surrogate)
    return ScfResult(
        **vars(run.result(problem.without_surrogate(point), status, found.best.verdict)),
        aufbau=is_aufbau(point.semicanonical),
        minima=found.minima(starts, partial(_orbitals_of, builder)),
        external={},
        followed=(),
        scope=report.scope_of(point, None),
        spin_unstable=spin_unstable,
    )


def _sources(wfn: Any) -> GuessSources:
    """The search's order of the AOs differs from Psi4's only within an atom."""
    basis = wfn.basisset()
    centres = [basis.function_to_center(function) for function in range(basis.nbf())]
    atoms = [atom for atom in dict.fromkeys(centres) if basis.molecule().Z(atom)]
    sites = [slice(centres.index(a), centres.index(a) + centres.count(a)) for a in atoms]
    metals = [basis.molecule().true_atomic_number(atom) in OPEN_SHELL_METALS for atom in atoms]
    return GuessSources(iter(()), sites, metals, lambda _: True)


def _orbitals_of(builder: Builder, end: Candidate) -> tuple[HostArray, HostArray]:
    """Return Psi4's coefficients and the occupations, in the shapes that PySCF has them in."""
    determinant = canonicalize(end.determinant, end.fock)[0]
    orbitals = builder.to_psi4 @ np.array(determinant.coefficients)
    occupations = np.array([part.occupations for part in determinant.sets], dtype=float)
    return (orbitals[0], occupations[0]) if len(orbitals) == 1 else (orbitals, occupations)


def _hand_back(builder: Builder, result: ScfResult) -> None:
    """Leave the canonical orbitals, and do what Psi4 does after its own iterations."""
    wfn, point = builder.wfn, cast(ScfPoint, result.point)
    determinant, energies = canonicalize(point.determinant, point.build.fock)
    builder.hold(determinant, point.build)
    wfn.epsilon_a().np[:], wfn.epsilon_b().np[:] = energies[0], energies[-1]
    wfn.set_energies("Total Energy", point.value)
    exact = [step.value for step in result.history if step.level == "exact"]
    wfn.iteration_, wfn.iteration_energies = len(exact) - 1, exact
    wfn.finalize_energy()
    wfn.set_energy(point.value)
    wanted = map(str.upper, core.get_option("SCF", "SCF_PROPERTIES"))
    p4util.oeprop(wfn, *dict.fromkeys(["DIPOLE", *wanted]), title="SCF")
    values = dict.fromkeys(
        [
            f"{name} ENERGY"
            for name in ("SCF ITERATION", "SCF TOTAL", "CURRENT", "CURRENT REFERENCE")
        ],
        point.value,
    )
    # Old releases have a variable for each component.
    for name, value in core.variables().items():
        values |= {name.replace("SCF", "CURRENT"): value} if name.startswith("SCF DIPOLE") else {}
    for name, value in values.items():
        core.set_variable(name, value)
        wfn.set_variable(name, value)

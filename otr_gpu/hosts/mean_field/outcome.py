"""Writing the end of a search back to the mean field, in PySCF's conventions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

from pyscf.lib import logger

from otr_gpu.device.arrays import Array
from otr_gpu.hosts import report
from otr_gpu.hosts.mean_field.checking.external import Check
from otr_gpu.hosts.mean_field.levels.exact import ExactBuild, ExactBuilder
from otr_gpu.hosts.mean_field.objects.traits import has_symmetry, is_periodic, is_smeared
from otr_gpu.hosts.mean_field.periodic.symmetry import symmetry_name
from otr_gpu.hosts.mean_field.progress import save_checkpoint
from otr_gpu.hosts.mean_field.starting.states import WantedState
from otr_gpu.scf.constraints import without_irreps
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.external import GRID_ASYMMETRY
from otr_gpu.scf.fock import FockBuild
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.results import Minimum, ScfResult
from otr_gpu.scf.search.candidates import Candidates
from otr_gpu.scf.search.moments import SpinPattern
from otr_gpu.scf.search.problem import ScfProblem
from otr_gpu.scf.semicanonical import is_aufbau
from otr_gpu.solver.results import Status, Verdict
from otr_gpu.solver.run import Run


@dataclass(frozen=True)
class Outcome:
    """The end of one reference. `to_follow` is a failed external check that can be followed."""

    point: ScfPoint
    status: Status
    verdict: Verdict | None
    order: int | None = None
    overlap: float | None = None
    minima: tuple[Minimum, ...] = ()
    checks: Sequence[Check] = ()
    to_follow: Check | None = None
    state: WantedState | None = None
    spin_unstable: bool | None = None
    pattern: SpinPattern | None = None


def forget(mf: Any) -> None:
    """A run that fails must not leave the claims of the last one."""
    mf.result, mf.converged = None, False
    if is_smeared(mf):
        mf.entropy = mf.e_free = mf.e_zero = None


def minima_of(
    exact: ExactBuilder, problem: ScfProblem, found: Candidates, starts: int
) -> tuple[Minimum, ...]:
    return found.minima(
        starts, lambda end: _canonical(exact, problem.points.plain, end.determinant, end.fock)[1:]
    )


def store(mf: Any, exact: ExactBuilder, run: Run, end: Outcome, build: FockBuild) -> None:
    point, build = end.point, cast(ExactBuild, build)
    mf.mo_energy, mf.mo_coeff, mf.mo_occ = _canonical(
        exact, type(point), point.determinant, build.fock
    )
    if is_smeared(mf):  # from this, energy_tot sets e_free and e_zero
        mf.entropy = point.determinant.entropy / exact.layout.k_points
    # The last build may have been a rejected step. This puts the right parts in scf_summary.
    mf.e_tot = mf.energy_tot(build.dm, exact.core_hamiltonian, build.veff).real - build.drift
    if build.drift:
        mf.scf_summary["e2"] -= build.drift
    if hasattr(build.veff, "e_solvent"):
        mf.with_solvent.e, mf.with_solvent.v = build.veff.e_solvent, build.veff.v_solvent
    # The Result will hang on `mf`. A cycle through it would keep the integrals in memory.
    exact.mf = mf.copy()
    mf.converged, mf.cycles = end.status.is_converged, run.exact_steps
    if mf.converged and point.determinant.has_irreps and not end.to_follow:
        _warn_of_forbidden_gradient(mf, point, run.options.gradient_tol)


def store_energy(mf: Any, exact: ExactBuilder, run: Run, end: Outcome, build: FockBuild) -> None:
    """Without cycles, PySCF keeps any orbitals that it has."""
    kept = mf.mo_energy, mf.mo_coeff, mf.mo_occ
    store(mf, exact, run, end, build)
    if all(part is not None for part in kept):
        mf.mo_energy, mf.mo_coeff, mf.mo_occ = kept


def finish(mf: Any, run: Run, end: Outcome, followed: tuple[str, ...], dump_chk: bool) -> ScfResult:
    if mf.chkfile and dump_chk:
        save_checkpoint(mf, mf.e_tot, mf.mo_energy, mf.mo_coeff, mf.mo_occ)
    mf._finalize()  # with symmetry it sorts the orbitals, to which the directions refer
    if end.state is not None:
        mf._state = end.state.after(mf)
    moments, is_kept, layout = None, None, cast(ExactBuild, end.point.build).builder.layout
    if (pattern := end.pattern) is not None:
        moments = tuple(pattern.populations(end.point.determinant.density).tolist())
        is_kept = not (lost := pattern.lost_in(moments))
        if lost and end.status.is_converged:
            logger.warn(mf, "%s", report.lost_moments_line(pattern.moments, moments, lost))
    return ScfResult(
        **vars(run.result(end.point, end.status, end.verdict)),
        aufbau=is_aufbau(end.point.semicanonical),
        minima=end.minima,
        external={
            check.constraint.value: check.for_user(mf, layout)
            for check in end.checks
            if check.constraint
        },
        followed=followed,
        order=end.order,
        overlap=end.overlap,
        scope=scope_of(mf, end.point),
        spin_unstable=end.spin_unstable,
        moments=moments,
        moments_kept=is_kept,
        breaks_time_reversal=layout.breaks_time_reversal(end.point.determinant),
    )


def scope_of(mf: Any, point: ScfPoint) -> str:
    if is_periodic(mf):
        return report.cell_scope_of(point, symmetry_name(mf))
    return report.scope_of(point, mf.mol.groupname if has_symmetry(mf) else None)


def _canonical(
    exact: ExactBuilder, kind: type[ScfPoint], determinant: Determinant, fock: Array
) -> tuple[Array, Array, Array]:
    canonical = kind.canonical(determinant, fock)
    return exact.layout.tagged_orbitals(*canonical, fock, has_symmetry(exact.mf))


def _warn_of_forbidden_gradient(mf: Any, point: ScfPoint, gradient_tol: float) -> None:
    """A partly filled degenerate shell lowers the symmetry of the Fock matrix."""
    gradient = point.relabelled(without_irreps(point.determinant)).gradient
    norm = math.sqrt(gradient @ gradient)
    if norm > max(10 * gradient_tol, GRID_ASYMMETRY):
        logger.warn(
            mf,
            "rotations that %s forbids have a gradient of %.2g and would lower the energy; "
            "use an Abelian subgroup such as C2v or D2h, or no symmetry",
            mf.mol.groupname,
            norm / 2,
        )

"""The iteration table, the verdicts and the minima, as text."""

import math
from collections.abc import Mapping, Sequence

from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.results import Audit, Minimum, ScfResult
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Iteration, Result, Verdict

_NOT_AUFBAU = "the occupations are not aufbau: an empty orbital lies below an occupied one"
_BROKEN_TIME_REVERSAL = "the orbitals break time reversal: those at -k do not mirror those at k"
_CHECKS = {
    "internal": "internal",
    "symmetry": "symmetric -> broken symmetry",
    "unrestricted": "restricted -> unrestricted",
    "generalized": "unrestricted -> generalized",
    "complex": "real -> complex",
}

TABLE_HEADER = (
    f"{'step':>4}  {'level':<9} {'energy':>19} {'change':>10} {'|g|':>9} {'|step|':>8} "
    f"{'products':>8}"
)


def table_row(iteration: Iteration, cells: int = 1) -> str:
    """Gradient norms are PySCF's, half of ours, so that they compare with `conv_tol_grad`.

    Energies are those of one of the `cells`.
    """
    change = "" if iteration.change is None else f"{iteration.change / cells:.2e}"
    energy = iteration.value / cells
    gradient = "" if iteration.gradient_norm is None else f"{iteration.gradient_norm / 2:.2e}"
    step = "" if iteration.kind == "start" else f"{iteration.step_norm:.1e}"
    notes = ["leaving a saddle point"] * (iteration.kind == "escape")
    notes += ["DIIS"] * (iteration.kind == "diis")
    notes += [f"{iteration.points} builds"] * (iteration.points > 1 and iteration.level == "exact")
    notes += ["rejected"] * (not iteration.accepted)
    return (
        f"{iteration.number:>4}  {iteration.level:<9} {energy:>19.10f} {change:>10} "
        f"{gradient:>9} {step:>8} {iteration.products:>8}  {', '.join(notes)}"
    ).rstrip()


def scope_of(point: Point, point_group: str | None) -> str:
    """Say among which orbitals a verdict on `point` holds."""
    parts = [f"within the symmetry {point_group}"] if point_group else []
    if isinstance(point, ScfPoint):
        determinant = point.determinant
        kind = f"{'complex' if determinant.is_complex else 'real'} {determinant.reference.value}"
        parts.append(f"among {kind} orbitals" + " and occupations" * determinant.is_fractional)
    return ", ".join(parts)


def cell_scope_of(point: ScfPoint, symmetry: str | None) -> str:
    """Rotations between k-points are those of the supercell, and are not checked."""
    count = point.determinant.k_points
    where = f"at zero momentum transfer on these {count} k-points" if count > 1 else "of this cell"
    within = f"within {symmetry}, " if symmetry else ""
    return f"{within}{scope_of(point, None)} {where}, not of a supercell"


def verdict_line(result: Result, point_group: str | None = None) -> str:
    """An ScfResult knows its own scope, and needs no `point_group`."""
    text = result.status.message
    scope = result.scope if isinstance(result, ScfResult) else scope_of(result.point, point_group)
    if result.stable and scope:
        text += f" {scope}"
    if result.verdict is not None and result.verdict.direction is not None:
        text += (
            f" (lowest Hessian eigenvalue {result.verdict.lowest_eigenvalue:.3g}, "
            f"{result.verdict.hessian} Hessian)"
        )
    if isinstance(result, ScfResult) and result.overlap is not None:
        text += "" if result.order is None else f"; order {result.order}"
        text += f"; overlap with the start {result.overlap:.3f}"
    elif isinstance(result, ScfResult) and result.converged and not result.aufbau:
        text += f"; {_NOT_AUFBAU}"
    if isinstance(result, ScfResult) and result.converged and result.breaks_time_reversal:
        text += f"; {_BROKEN_TIME_REVERSAL}"
    return text


def spin_instability_line(remedy: str) -> str:
    return (
        "this closed shell has a spin instability: unrestricted orbitals are lower. "
        f"To reach them, {remedy}"
    )


def lost_moments_line(asked: Sequence[float], found: Sequence[float], lost: Sequence[int]) -> str:
    """`lost` has the indices of the atoms that do not fit."""
    found = [round(value, 2) + 0.0 for value in found]  # without the sign of a zero
    atoms = ", ".join(f"atom {n + 1} has {found[n]:.2f} and not {asked[n]:g}" for n in lost)
    return (
        f"the minimum has lost the pattern of the moments: {atoms}. It may not be a minimum "
        "with this geometry and method; check the moments, or search with more starts"
    )


def check_line(name: str, verdict: Verdict) -> str:
    if not math.isfinite(verdict.lowest_eigenvalue):
        return f"{_CHECKS[name]}: there are no such rotations"
    if verdict.stable or not verdict.settled:
        outcome = "stable" if verdict.stable else "undecided"
    else:
        curves_down = verdict.lowest_eigenvalue < -verdict.tolerance
        outcome = "unstable" if curves_down else "not stationary"
    return (
        f"{_CHECKS[name]}: {outcome} "
        f"(lowest eigenvalue {verdict.lowest_eigenvalue:.3g}, {verdict.hessian} Hessian)"
    )


def following_line(name: str, verdict: Verdict) -> str:
    return f"{check_line(name, verdict)}; following it"


def external_lines(external: Mapping[str, Verdict]) -> list[str]:
    return [check_line(name, verdict) for name, verdict in external.items()]


def audit_lines(audit: Audit) -> list[str]:
    state = "stationary" if audit.stationary else "not stationary"
    lines = [f"energy {audit.energy:.10f} Eh, |g| = {audit.gradient_norm:.2e}: {state}"]
    lines += [check_line("internal", audit.internal), *external_lines(audit.external)]
    if audit.point_group and audit.internal.stable:
        broken = audit.external.get("symmetry")
        if not audit.external:
            lines.append(f"rotations that break the symmetry {audit.point_group} were not checked")
        elif broken is not None and broken.settled and not broken.stable:
            lines.append(f"this is a minimum only within the symmetry {audit.point_group}")
    return lines + [_NOT_AUFBAU] * (not audit.aufbau)


def minima_lines(minima: Sequence[Minimum]) -> list[str]:
    if not minima:
        return []
    rows = [
        f"{number:>7} {minimum.energy:>19.10f} {minimum.spin_square:>9.4f} {minimum.count:>6}"
        + ("" if minimum.verified else "  not verified")
        for number, minimum in enumerate(minima, start=1)
    ]
    return [f"{'minimum':>7} {'energy':>19} {'<S^2>':>9} {'starts':>6}", *rows]


def work_line(result: Result) -> str:
    exact, surrogate = result.exact, result.surrogate
    return (
        f"exact: {exact.points} Fock builds and {exact.products} Hessian products; "
        f"surrogate: {surrogate.points} and {surrogate.products}"
    )

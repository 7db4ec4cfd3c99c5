"""The stability check alone, of orbitals from anywhere."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from otr_gpu.device.arrays import fetch
from otr_gpu.hosts.mean_field.backends import backend_of
from otr_gpu.hosts.mean_field.checking.external import (
    Check,
    external_checks,
    require_external_support,
)
from otr_gpu.hosts.mean_field.checking.overrides import require_consistency
from otr_gpu.hosts.mean_field.copies import independent_copy
from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.objects.layout import Layout
from otr_gpu.hosts.mean_field.objects.refusals import require_known_energy, require_valid_settings
from otr_gpu.hosts.mean_field.objects.traits import has_symmetry, is_periodic, is_smeared
from otr_gpu.hosts.mean_field.outcome import scope_of
from otr_gpu.hosts.mean_field.parts import planner_of, starter_of
from otr_gpu.scf.constraints import Constraint, constraints_on
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.fock import Surrogate
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.results import Audit
from otr_gpu.scf.search.proposals import Initial
from otr_gpu.scf.semicanonical import is_aufbau
from otr_gpu.scf.two_level import DETERMINANT_POINTS, ExactScfPoint, Levels
from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.options import Options
from otr_gpu.solver.run import Run
from otr_gpu.solver.stability import judge

# PySCF's last cycle accepts three times its tolerance. Whatever that is, a gradient below the
# first bound counts as stationary, and one above the second does not.
_LAST_CYCLE_SLACK = 3
_GRADIENT_BOUNDS = (1e-4, 1e-3)


def audit(mf: Any, external: bool | None = None, **options: Any) -> Audit:
    if external not in (True, False, None):
        raise ValueError(f"external must be True or False, not {external!r}")
    require_known_energy(mf)
    external = not is_periodic(mf) if external is None else external
    found = examine(mf, options, constraints_on if external else None)
    internal, *others = found.checks
    return Audit(
        found.point.value / found.layout.k_points,
        found.gradient_norm / 2,
        found.stationary,
        internal.for_user(mf, found.layout),
        {c.constraint.value: c.for_user(mf, found.layout) for c in others if c.constraint},
        is_aufbau(found.point.semicanonical),
        mf.mol.groupname if has_symmetry(mf) else None,
        scope_of(mf, found.point),
        found.layout.breaks_time_reversal(found.point.determinant),
    )


@dataclass(frozen=True)
class Examination:
    point: ScfPoint
    layout: Layout
    gradient_norm: float
    stationary: bool
    checks: list[Check]


def examine(
    mf: Any,
    keywords: Mapping[str, Any],
    constraints: Callable[[Determinant], Sequence[Constraint]] | None,
    internal: bool = True,
    keep_irreps: bool = False,
) -> Examination:
    """Check a copy of `mf`: internally first, and then for each of the `constraints`."""
    require_known_energy(mf)
    require_valid_settings(mf)
    if is_smeared(mf):
        raise NotImplementedError(
            "smearing is not supported by this check, which is one of determinants; "
            "trust_region(mf).run() starts from these orbitals, and its result has the verdict"
        )
    if mf.mo_coeff is None or mf.mo_occ is None:
        raise ValueError("the mean field has no orbitals; run it, or set mo_coeff and mo_occ")
    if constraints is not None:
        require_external_support(mf)
    options = Options.from_keywords({"gradient_tol": _gradient_tol(mf), **keywords})
    mf, run = independent_copy(mf), Run(options)
    backend = backend_of(mf)
    backend.check(mf)
    mf.build(mf.mol)
    with backend.running(mf):
        exact = ExactBuilder(mf)
        starter = starter_of(exact)
        determinant = starter.from_orbitals(mf.mo_coeff, mf.mo_occ)
        require_consistency(exact, starter, Initial([determinant]), run.work["exact"])
        point = ScfPoint(determinant, exact.at(determinant), exact.metric(options.seed))
        released = constraints(determinant) if constraints else []
        attempt = partial(_checks, run, point, exact, internal, released, keep_irreps)
        checks = planner_of(exact, determinant.is_complex).run(run, attempt)
    norm = math.sqrt(fetch(point.gradient @ point.gradient)[0])
    stationary = norm <= options.gradient_tol
    if not stationary:
        checks = [replace(c, verdict=replace(c.verdict, stable=False)) for c in checks]
    return Examination(point, exact.layout, norm, stationary, checks)


def _checks(
    run: Run,
    point: ScfPoint,
    exact: ExactBuilder,
    internal: bool,
    constraints: Sequence[Constraint],
    keep_irreps: bool,
    surrogate: Surrogate | None,
    _reached: object,
) -> list[Check]:
    checks = []
    if internal:
        judged = point
        if surrogate is not None:
            levels = Levels(exact, surrogate, point.metric, DETERMINANT_POINTS)
            judged = ExactScfPoint(point.determinant, point.build, levels)
        verdict = judge(run, Expansion(judged, run.options, run.work["exact"]))
        checks.append(Check(None, verdict, judged.semicanonical.determinant))
    return [*checks, *external_checks(run, point, constraints, exact, surrogate, keep_irreps)]


def _gradient_tol(mf: Any) -> float:
    own = _LAST_CYCLE_SLACK * (mf.conv_tol_grad or math.sqrt(mf.conv_tol))
    return 2 * min(max(own, _GRADIENT_BOUNDS[0]), _GRADIENT_BOUNDS[1])

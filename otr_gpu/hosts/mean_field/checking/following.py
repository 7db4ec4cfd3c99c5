"""Releasing a constraint of a wrapped mean field, which becomes the less constrained one."""

from typing import Any

from pyscf.lib import logger

from otr_gpu.hosts.mean_field.backends import backend_of
from otr_gpu.hosts.mean_field.checking.external import Check, external_checks, is_spin_reversed
from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.objects import conventions, conversion
from otr_gpu.hosts.mean_field.objects.refusals import require_known_energy
from otr_gpu.hosts.mean_field.objects.traits import (
    INTEGRAL_METHODS,
    has_symmetry,
    is_stock,
    reference_of,
)
from otr_gpu.scf.constraints import Constraint, constraints_on
from otr_gpu.scf.determinant import Reference
from otr_gpu.scf.fock import Surrogate
from otr_gpu.scf.point import ScfPoint
from otr_gpu.solver.run import Run

_FIXED_KIND = "a scanner keeps its kind, as gradients rely on it; scan a less constrained one"


def check(
    run: Run, point: ScfPoint, exact: ExactBuilder, surrogate: Surrogate | None, may_change: bool
) -> tuple[list[Check], Check | None]:
    """Make external checks until one fails that can be followed, and return that one too."""
    checks = []
    for one in external_checks(run, point, constraints_on(point.determinant), exact, surrogate):
        checks.append(one)
        if one.verdict.stable or not one.verdict.settled or one.constraint is None:
            continue
        reason = _obstacle(exact.mf, one) if may_change else _FIXED_KIND
        if reason is not None:
            logger.warn(
                exact.mf, "not following the instability %r: %s", one.constraint.value, reason
            )
        elif run.options.max_iterations:
            return checks, one
    return checks, None


def _obstacle(mf: Any, check: Check) -> str | None:
    """Say why there is no mean field for the orbitals of `check`, if there is none."""
    if check.constraint is Constraint.GENERALIZED and not is_stock(mf, *INTEGRAL_METHODS):
        return "the overridden get_jk is not one for GHF"
    changes_class = has_symmetry(mf) or check.determinant.reference is not reference_of(mf)
    if changes_class and (lost := conversion.methods_lost_in_conversion(mf)):
        return (
            f"PySCF cannot convert a subclass that calls super() in {', '.join(lost)}; "
            "set the override on the object instead"
        )
    try:
        relaxed = conversion.with_reference(mf, check.determinant.reference)
        require_known_energy(relaxed)
        if check.determinant.is_complex:
            backend_of(mf).prepare_complex(relaxed)
    except NotImplementedError as error:
        return str(error)
    return None


def release(mf: Any, check: Check) -> None:
    """Turn `mf` into the mean field of `check`, with no point group and the same determinant."""
    determinant = check.determinant
    mo_coeff, mo_occ = conventions.orbitals_of(determinant)
    if determinant.reference is Reference.UNRESTRICTED and is_spin_reversed(mf):
        mo_coeff, mo_occ = mo_coeff[::-1], mo_occ[::-1]
    relaxed = conversion.with_reference(conversion.without_symmetry(mf), determinant.reference)
    relaxed.mo_coeff, relaxed.mo_occ, relaxed.converged = mo_coeff, mo_occ, False
    mf.__class__, mf.__dict__ = type(relaxed), vars(relaxed)

"""Our check behind the signature and the return values of PySCF's `mf.stability()`."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from pyscf.lib import logger

from otr_gpu.device.arrays import indices_to_device
from otr_gpu.hosts import report
from otr_gpu.hosts.mean_field.checking.audit import examine
from otr_gpu.hosts.mean_field.checking.external import Check
from otr_gpu.hosts.mean_field.objects.layout import Layout
from otr_gpu.hosts.mean_field.objects.traits import reference_of
from otr_gpu.hosts.mean_field.starting import inputs
from otr_gpu.orbitals.rotations import exponential
from otr_gpu.scf.constraints import Constraint, constraints_on
from otr_gpu.scf.determinant import Determinant, Reference


def stability(
    mf: Any,
    options: Mapping[str, Any],
    internal: bool | None,
    external: bool | None,
    verbose: Any,
    return_status: bool,
) -> Any:
    """As in PySCF, symmetry is kept, and an instability towards complex orbitals is only logged."""
    is_generalized = reference_of(mf) is Reference.GENERALIZED
    if is_generalized:
        internal, external = True, False
    found = examine(mf, options, _constraints if external else None, bool(internal), True)
    log = logger.new_logger(mf, verbose)
    if not found.stationary:
        log.warn("the orbitals are not stationary: |g| = %.3g", found.gradient_norm / 2)
    orbitals: list[Any] = [None, None]
    statuses: list[bool | None] = [None, None]
    for check in found.checks:
        name = check.constraint.value if check.constraint else "internal"
        log.note("%s", report.check_line(name, check.verdict))
        if check.constraint is not Constraint.COMPLEX:
            slot = int(check.constraint is not None)
            orbitals[slot] = _orbitals_after(check, mf, found.layout)
            statuses[slot] = check.verdict.stable
    if is_generalized:
        return (orbitals[0], statuses[0]) if return_status else orbitals[0]
    return (*orbitals, *statuses) if return_status else tuple(orbitals)


def _constraints(determinant: Determinant) -> list[Constraint]:
    return [c for c in constraints_on(determinant) if c is not Constraint.SYMMETRY]


def _orbitals_after(check: Check, mf: Any, layout: Layout) -> Any:
    """Return the orbitals after a unit step along the direction, if it leads downhill."""
    sets = check.orbitals(mf, layout)
    if not check.verdict.stable and check.verdict.lowest_eigenvalue < 0:
        pairs = zip(sets, check.generators(mf, layout), strict=True)
        sets = [orbitals @ exponential(generator, 1.0) for orbitals, generator in pairs]
    elif check.constraint is None:
        return mf.mo_coeff
    if check.constraint is Constraint.GENERALIZED:
        filled = inputs.numbers(mf.mo_occ, "mo_occ").ravel()
        return sets[0][:, indices_to_device(np.argsort(-filled, kind="stable"), like=sets[0])]
    mo_coeff = layout.mo_coeff_of(sets)
    return tuple(mo_coeff) if check.determinant.reference is Reference.UNRESTRICTED else mo_coeff

"""External checks of a mean field, and directions in terms of the user's orbitals."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

from otr_gpu.device.arrays import Array
from otr_gpu.device.complex import adjoint
from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.objects import conversion
from otr_gpu.hosts.mean_field.objects.layout import Layout
from otr_gpu.hosts.mean_field.objects.traits import (
    INTEGRAL_METHODS,
    POTENTIAL_METHODS,
    electron_counts,
    is_periodic,
    is_stock,
    reference_of,
    without_solvent,
)
from otr_gpu.scf.constraints import Constraint, relaxed_orbitals
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.external import ExternalPoint, judge_external
from otr_gpu.scf.fock import Surrogate
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.spin import block_diagonal
from otr_gpu.solver.results import Verdict
from otr_gpu.solver.run import Run


@dataclass(frozen=True)
class Check:
    """A Verdict whose direction is in the parameters of `determinant`. None stands for internal."""

    constraint: Constraint | None
    verdict: Verdict
    determinant: Determinant

    def orbitals(self, mf: Any, layout: Layout) -> list[Array]:
        """Return the orbitals of `mf` in the form that the direction applies to."""
        sets = layout.sets_of(reference_of(mf), mf.mo_coeff)
        return sets if self.constraint is None else relaxed_orbitals(self.constraint, sets)

    def generators(self, mf: Any, layout: Layout) -> list[Array]:
        """Return the direction as one generator for each set of `orbitals`."""
        determinant, overlap, generators = self.determinant, layout.overlap, []
        if self.constraint is Constraint.GENERALIZED:
            overlap = block_diagonal(overlap, overlap)
        parts = zip(
            determinant.sets, determinant.coefficients, self.orbitals(mf, layout), strict=True
        )
        angles = determinant.split(self.verdict.direction[None, :])  # type: ignore[index]
        for (part, ours, theirs), parameters in zip(parts, angles, strict=True):
            change = adjoint(theirs) @ overlap @ ours
            generators.append(change @ part.rotations.unpack(parameters)[0] @ adjoint(change))
        return generators[::-1] if self.constraint and is_spin_reversed(mf) else generators

    def for_user(self, mf: Any, layout: Layout) -> Verdict:
        if self.verdict.direction is None:
            return self.verdict
        return replace(self.verdict, direction=layout.joined(self.generators(mf, layout)))


def is_spin_reversed(mf: Any) -> bool:
    """Our open shells are always in the first channel, even if they hold beta electrons."""
    alpha, beta = electron_counts(mf)
    return reference_of(mf) is Reference.RESTRICTED_OPEN and alpha < beta


def require_external_support(mf: Any) -> None:
    if is_periodic(mf):
        raise NotImplementedError(
            "external stability cannot be checked for periodic systems; check internally only"
        )
    overridden = [name for name in POTENTIAL_METHODS if not is_stock(without_solvent(mf), name)]
    if reference_of(mf) in (Reference.RESTRICTED, Reference.RESTRICTED_OPEN):
        lost = conversion.methods_lost_in_conversion(mf)
        overridden += [name for name in (*INTEGRAL_METHODS, "gen_response") if name in lost]
    if overridden:
        raise NotImplementedError(
            f"external stability cannot be checked with the overridden {', '.join(overridden)}: "
            "the energy of less constrained orbitals is not known; check internally only"
        )


def external_checks(
    run: Run,
    point: ScfPoint,
    constraints: Sequence[Constraint],
    exact: ExactBuilder,
    surrogate: Surrogate | None,
    keep_irreps: bool = False,
) -> Iterator[Check]:
    for constraint in constraints:
        external = ExternalPoint.at(point, constraint, exact, surrogate, keep_irreps)
        yield Check(constraint, judge_external(run, external), external.release.determinant)

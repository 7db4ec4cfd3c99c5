"""External stability: the curvature along rotations that a reference does not allow.

It is the Hessian of `point.py` for the less constrained determinant, confined to the new
rotations. The Fock matrix is known already, so a check costs Hessian products only.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

from otr_gpu.device.arrays import Array, fetch, namespace, transposed
from otr_gpu.device.complex import adjoint, is_complex, real, split_parts
from otr_gpu.scf.constraints import Constraint, Release, release_constraint, without_irreps
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.fock import (
    LEAST_MARGIN,
    TYPICAL_ERROR,
    ExternalBuilder,
    FockBuild,
    Response,
    Surrogate,
)
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.semicanonical import Semicanonical, as_semicanonical
from otr_gpu.scf.spin import block_diagonal
from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.results import Verdict
from otr_gpu.solver.run import Run
from otr_gpu.solver.stability import judge

# The gradient that a DFT grid alone can cause by lacking the symmetry.
GRID_ASYMMETRY = 1e-3


def judge_external(run: Run, point: "ExternalPoint") -> Verdict:
    """The direction is in the parameters of `point.relaxed`."""
    verdict = judge(run, Expansion(point, run.options, run.work["exact"]))
    if point.has_slope(run.options.gradient_tol):
        verdict = replace(verdict, stable=False)
    if verdict.direction is None:
        return verdict
    return replace(verdict, direction=point.release.embed(verdict.direction[None, :])[0, :])


class ExternalPoint:
    """The Point of the rotations that releasing a constraint allows. It can be judged only."""

    hessian_error, is_measured = TYPICAL_ERROR, False

    def __init__(
        self,
        constraint: Constraint,
        release: Release,
        relaxed: ScfPoint,
        surrogate: Surrogate | None = None,
    ) -> None:
        self._constraint, self.release, self.relaxed = constraint, release, relaxed
        self._surrogate = surrogate
        self.value, self.complete = relaxed.value, True
        self.least_margin = LEAST_MARGIN * relaxed.determinant.weight

    @classmethod
    def at(
        cls,
        point: ScfPoint,
        constraint: Constraint,
        exact: ExternalBuilder,
        surrogate: Surrogate | None = None,
        keep_irreps: bool = False,
    ) -> "ExternalPoint":
        determinant, fock = point.semicanonical.determinant, point.build.fock
        if not (keep_irreps or constraint is Constraint.SYMMETRY):
            determinant = without_irreps(determinant)
        if constraint is Constraint.GENERALIZED:
            fock = block_diagonal(fock[0, ...], fock[1, ...])[None, ...]
        elif constraint is Constraint.UNRESTRICTED:
            fock = namespace(fock).stack([fock[0, ...], fock[-1, ...]])
        release = release_constraint(constraint, determinant)
        build = _KnownBuild(
            point.value, fock, constraint, exact, surrogate.exact_response if surrogate else None
        )
        semicanonical = as_semicanonical(release.determinant, fock)
        return cls(constraint, release, _point_in(semicanonical, build, point), surrogate)

    @cached_property
    def gradient(self) -> Array:
        return self.release.restrict(self.relaxed.gradient[None, :])[0, :]

    @cached_property
    def hessian_diagonal(self) -> Array:
        # The squares of the embedding's elements weight the diagonal.
        ones = namespace(self.gradient).ones_like(self.gradient)[None, :]
        weighted = self.release.embed(ones) * self.relaxed.hessian_diagonal
        return self.release.restrict(weighted)[0, :]

    def hessian_product(self, vectors: Array) -> Array:
        release = self.release
        return release.restrict(self.relaxed.hessian_product(release.embed(vectors)))

    def move(self, step: Array) -> ScfPoint:
        return self.relaxed.move(self.release.embed(step[None, :])[0, :])

    def has_slope(self, gradient_tol: float) -> bool:
        """Open shells can slope along the new rotations: ROHF, or a degenerate one's symmetry."""
        if self._constraint is Constraint.SYMMETRY:
            gradient_tol = max(gradient_tol, GRID_ASYMMETRY)
        return bool(fetch(self.gradient @ self.gradient)[0] > (2 * gradient_tol) ** 2)

    def surrogate(self) -> "ExternalPoint | None":
        if self._surrogate is None:
            return None
        relaxed = self.relaxed
        build = replace(relaxed.build, builder=self._surrogate.builder, prepare=None)  # type: ignore[type-var]
        cheap = ExternalPoint(
            self._constraint, self.release, _point_in(relaxed.semicanonical, build, relaxed)
        )
        sees_kernel = self._constraint not in (Constraint.COMPLEX, Constraint.GENERALIZED)
        cheap.complete = self._surrogate.complete and not (
            sees_kernel and self._surrogate.rough_kernel
        )
        return cheap


def _point_in(semicanonical: Semicanonical, build: FockBuild, source: ScfPoint) -> ScfPoint:
    return ScfPoint(semicanonical.determinant, build, source.metric, semicanonical)


@dataclass(frozen=True)
class _KnownBuild:
    """The constrained Fock build, with a response that holds for the new rotations."""

    energy: float
    fock: Array
    constraint: Constraint
    builder: ExternalBuilder
    prepare: Callable[[Determinant], Response] | None  # in place of the builder's response

    def moved(self, determinant: Determinant) -> FockBuild:
        raise TypeError("only a mean field of the less constrained kind can leave this point")

    def response(self, determinant: Determinant) -> Response:
        if self.constraint is Constraint.COMPLEX:
            return partial(_imaginary_response, self.builder.exchange, determinant)
        if self.constraint is Constraint.GENERALIZED:
            return partial(_spin_flip_response, self.builder.exchange, determinant.occupied[0])
        return (self.prepare or self.builder.response)(determinant)


_Exchange = Callable[[Array, Array], Array]


def _imaginary_response(
    exchange: _Exchange, determinant: Determinant, factors: Sequence[Array]
) -> list[Array]:
    """For `L = i Y` and real `C`, the change of density is `i (Y C^T - C Y^T)`."""
    xp, results = namespace(factors[0]), []
    for left, occupied in zip(factors, determinant.occupied, strict=True):
        changes, right = xp.imag(left), xp.broadcast_to(real(occupied), left.shape)
        half = exchange(changes, right)
        results.append(1j * ((transposed(half) - half) @ occupied))
    return results


def _spin_flip_response(
    exchange: _Exchange, occupied: Array, factors: Sequence[Array]
) -> list[Array]:
    """Only the block of the density between the spins changes, by `La Cb^H + Ca Lb^H`."""
    xp, size = namespace(occupied), occupied.shape[0] // 2
    changes, orbitals = factors[0], xp.broadcast_to(occupied, factors[0].shape)
    # Each orbital has one spin and its change the other, so a sum keeps them in their columns.
    left = changes[:, :size, :] + orbitals[:, :size, :]
    right = changes[:, size:, :] + orbitals[:, size:, :]
    block = exchange(split_parts(left), split_parts(right))
    if is_complex(left):
        block = block + 1j * exchange(split_parts(-1j * left), split_parts(right))
    parts = [block @ occupied[size:, :], adjoint(block) @ occupied[:size, :]]
    return [-xp.concat(parts, axis=1)]

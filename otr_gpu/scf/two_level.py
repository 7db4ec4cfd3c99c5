"""The exact SCF Point with its surrogate, corrected to agree with it.

At an exact build, `delta = F - F~`. The surrogate plus `tr(delta D)` has the exact gradient
there, and a constant gives it the exact energy. Whatever the surrogate leaves out reaches the
energy and gradient this way; secant pairs (see `secant.py`) mend some of its curvature too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from otr_gpu.device.arrays import (
    Array,
    at_least,
    fetch,
    indices_to_device,
    namespace,
    zeros,
)
from otr_gpu.device.complex import adjoint, overlaps, real, single
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.fock import (
    LEAST_MARGIN,
    TYPICAL_ERROR,
    FockBuild,
    FockBuilder,
    Response,
    Surrogate,
    SurrogateBuild,
)
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.secant import SecantOperator
from otr_gpu.scf.semicanonical import Metric, Semicanonical
from otr_gpu.scf.smearing.point import EnsemblePoint

_MAX_SECANT_PAIRS = 4
# The corrected energy of a far state is taken to be right to this share of the gradient's error.
_RANKING_SHARE, _LEAST_RANKING_ERROR = 0.1, 1e-4
_CORE_DEPTH = 2.0  # hartree below the highest occupied orbital
_VALENCE_GAP = 0.5  # hartree; softer excitations are weighted as if they had this gap


@dataclass(frozen=True)
class Levels:
    """The two levels of one calculation."""

    exact: FockBuilder
    surrogate: Surrogate
    metric: Metric
    points: "Points"


@dataclass(frozen=True)
class FockCorrection:
    """The correction of the surrogate at a determinant, from the `exact` build there.

    Without one it is a guess, such as the last correction at another geometry.
    """

    determinant: Determinant
    delta: Array
    offset: float
    exact: FockBuild | None = None
    pairs: Sequence[tuple[Array, Array]] = ()
    secant: SecantOperator | None = None

    @classmethod
    def of(
        cls, point: ScfPoint, cheap: FockBuild, previous: "FockCorrection | None"
    ) -> "FockCorrection":
        determinant, exact = point.determinant, point.build
        correction = cls(determinant, exact.fock - cheap.fock, exact.energy - cheap.energy, exact)
        if previous is None or previous.exact is None:
            return correction
        # These are differences, so float32 loses nothing that the surrogate has.
        move = single(determinant.density - previous.determinant.density)
        pairs = [(move, single(correction.delta - previous.delta)), *previous.pairs]
        pairs = pairs[:_MAX_SECANT_PAIRS]
        return replace(correction, pairs=pairs, secant=SecantOperator(pairs, point.metric.overlap))

    @property
    def gradient_norm(self) -> float:
        """The error of the uncorrected gradient, which measures how good the surrogate is."""
        determinant, xp, squares = self.determinant, namespace(self.delta), []
        for part, orbitals in zip(determinant.sets, determinant.coefficients, strict=True):
            for spin in part.channels:
                block = adjoint(orbitals[:, spin.count :]) @ self.delta[spin.index, ...]
                block = block @ orbitals[:, : spin.count]
                squares.append(xp.sum(overlaps(block, block)))
        return 2 * determinant.weight * math.sqrt(sum(fetch(*squares)))


class CorrectedBuild:
    """The surrogate's build with its correction, if there is one yet."""

    def __init__(
        self, cheap: FockBuild, correction: FockCorrection | None, determinant: Determinant
    ) -> None:
        self.cheap, self.correction = cheap, correction
        self.energy, self._secant_term = cheap.energy, 0.0
        if correction is not None:
            change = determinant.density - correction.determinant.density
            self._secant_term = correction.secant(change) if correction.secant else 0.0
            (shift,) = fetch(
                namespace(change).sum(overlaps(correction.delta + self._secant_term / 2, change))
            )
            self.energy += correction.offset + determinant.weight * float(shift)

    @property
    def fock(self) -> Array:
        fock = self.cheap.fock
        return fock if self.correction is None else fock + self.correction.delta + self._secant_term

    def moved(self, determinant: Determinant) -> "CorrectedBuild":
        return CorrectedBuild(self.cheap.moved(determinant), self.correction, determinant)

    def response(self, determinant: Determinant) -> Response:
        response = self.cheap.response(determinant)
        if self.correction is None or not self.correction.secant:
            return response
        secant = self.correction.secant.response(determinant.occupied)
        return lambda factors: [
            a + b for a, b in zip(response(factors), secant(factors), strict=True)
        ]


class SurrogateScfPoint(ScfPoint):
    """A Point on the corrected surrogate."""

    build: CorrectedBuild
    is_rounded, level = True, "surrogate"

    def __init__(
        self,
        determinant: Determinant,
        build: CorrectedBuild,
        levels: Levels,
        semicanonical: Semicanonical | None = None,
    ) -> None:
        super().__init__(determinant, build, levels.metric, semicanonical)
        self._levels = levels
        # Until an exact build has been made here, products only steer.
        self._is_rough = build.correction is None or build.correction.exact is None
        self.complete = levels.surrogate.complete and not levels.surrogate.rough_kernel
        self.least_margin = LEAST_MARGIN * determinant.weight

    @cached_property
    def _error_seen(self) -> float:
        """The error between the last two exact builds, or zero if there are no two."""
        correction = self.build.correction
        return (
            _seen_error(self.semicanonical, self.metric, *correction.pairs[0])
            if correction and correction.pairs
            else 0.0
        )

    @property
    def hessian_error(self) -> float:
        return max(TYPICAL_ERROR, self._error_seen)

    @property
    def energy_error(self) -> float:
        """The correction leaves an error of the second order in the change of density."""
        if (correction := self.build.correction) is None:
            return math.inf
        moved = self.determinant.electrons_moved(correction.determinant, self.metric.overlap)
        error = self._levels.surrogate.ranking_error
        if self.complete:
            error = min(error, _RANKING_SHARE * correction.gradient_norm)
        return max(error * min(moved, self.determinant.k_points), _LEAST_RANKING_ERROR)

    @property
    def is_measured(self) -> bool:
        return self._error_seen > 0

    @property
    def is_coarse(self) -> bool:
        return self._levels.surrogate.finer is not None

    def refined(self) -> "SurrogateScfPoint":
        """For the Point of an exact build."""
        exact = cast(FockBuild, cast(FockCorrection, self.build.correction).exact)
        levels = replace(self._levels, surrogate=self._levels.surrogate.refined())
        point = levels.points.exact(self.determinant, exact, levels)
        point._semicanonical = self.semicanonical
        return point.surrogate()

    def rough(self) -> "SurrogateScfPoint | None":
        """Return this Point with products that leave out the response of the core orbitals."""
        if not self._levels.surrogate.has_cheap_exact_products:
            return None
        point = type(self)(self.determinant, self.build, self._levels, self.semicanonical)
        point._is_rough = True
        return point

    @cached_property
    def _response(self) -> Response:
        if not self._is_rough:
            return self.build.response(self.semicanonical.determinant)
        return valence_response(cast(SurrogateBuild, self.build.cheap), self.semicanonical)

    def move(self, step: Array) -> "SurrogateScfPoint":
        determinant = self.displaced(step)
        return type(self)(determinant, self.build.moved(determinant), self._levels)

    def cheap_point_at(self, determinant: Determinant) -> "SurrogateScfPoint":
        """Far from the exact builds, their secant pairs say nothing."""
        near, cheap = self.build.correction, self.build.cheap.moved(determinant)
        far = near and FockCorrection(near.determinant, near.delta, near.offset)
        return type(self)(determinant, CorrectedBuild(cheap, far, determinant), self._levels)

    def relabelled(self, determinant: Determinant) -> "SurrogateScfPoint":
        self.release()
        return type(self)(determinant, self.build, self._levels)

    def exact(self) -> "ExactScfPoint":
        self.release()
        correction, determinant = self.build.correction, self.determinant
        last = correction.exact if correction else None
        build = last.moved(determinant) if last else self._levels.exact.at(determinant)
        is_coarser = correction is None and self._levels.surrogate.coarser is not None
        cheap = None if is_coarser else self.build.cheap
        return self._levels.points.exact(determinant, build, self._levels, cheap, correction)


class ExactScfPoint(ScfPoint):
    """An exact Point that offers the surrogate, corrected here."""

    def __init__(
        self,
        determinant: Determinant,
        build: FockBuild,
        levels: Levels,
        cheap: FockBuild | None = None,
        previous: FockCorrection | None = None,
    ) -> None:
        super().__init__(determinant, build, levels.metric)
        self._levels, self._cheap, self._previous = levels, cheap, previous
        self._correction: FockCorrection | None = None

    def move(self, step: Array) -> "ExactScfPoint":
        determinant = self.displaced(step)
        build = self.build.moved(determinant)
        # Without a common history the two float32 builds would differ by more than a small step.
        cheap = self._cheap.moved(determinant) if self._cheap and self._correction else None
        return type(self)(determinant, build, self._levels, cheap, self._correction)

    @cached_property
    def _response(self) -> Response:
        prepare = self._levels.surrogate.exact_response or self.build.response
        return prepare(self.semicanonical.determinant)

    def cheap_point_at(self, determinant: Determinant) -> SurrogateScfPoint:
        return self.surrogate().cheap_point_at(determinant)

    @property
    def correction(self) -> FockCorrection:
        if self._correction is None:
            self._cheap = self._cheap or self._levels.surrogate.builder.at(self.determinant)
            self._correction, self._previous = (
                FockCorrection.of(self, self._cheap, self._previous),
                None,
            )
        return self._correction

    def surrogate(self) -> SurrogateScfPoint:
        correction = self.correction
        assert self._cheap is not None
        build = CorrectedBuild(self._cheap, correction, self.determinant)
        kind = self._levels.points.surrogate
        return kind(self.determinant, build, self._levels, self.semicanonical)


class _SurrogateEnsemblePoint(EnsemblePoint, SurrogateScfPoint):
    build: CorrectedBuild


class _ExactEnsemblePoint(EnsemblePoint, ExactScfPoint):
    pass


class Points(NamedTuple):
    """The classes of a Point: alone, on the surrogate, and exact with a surrogate."""

    plain: type[ScfPoint]
    surrogate: type[SurrogateScfPoint]
    exact: type[ExactScfPoint]


DETERMINANT_POINTS = Points(ScfPoint, SurrogateScfPoint, ExactScfPoint)
ENSEMBLE_POINTS = Points(EnsemblePoint, _SurrogateEnsemblePoint, _ExactEnsemblePoint)


def valence_response(build: SurrogateBuild, semicanonical: Semicanonical) -> Response:
    """A core orbital's gap dwarfs its response. In a metal complex, half are core orbitals."""
    xp, occupied = namespace(build.fock), semicanonical.determinant.occupied
    energies = fetch(*(real(xp.linalg.diagonal(fock)) for fock in semicanonical.focks))
    chosen, places = [], []
    for own, part in zip(energies, occupied, strict=True):
        own = own[: part.shape[1]]
        is_valence = own > own.max(initial=-np.inf) - _CORE_DEPTH
        chosen.append(indices_to_device(np.flatnonzero(is_valence), part))
        places.append(indices_to_device(np.cumsum(is_valence) * is_valence, part))

    def valence(parts: Sequence[Array]) -> list[Array]:
        return [
            xp.take(part, own, axis=part.ndim - 1) for part, own in zip(parts, chosen, strict=True)
        ]

    response = build.response_of(valence(occupied))

    def apply(factors: Sequence[Array]) -> list[Array]:
        parts = response(valence(factors))
        padded = [xp.concat([zeros((*x.shape[:2], 1), like=x), x], axis=2) for x in parts]
        return [xp.take(part, own, axis=2) for part, own in zip(padded, places, strict=True)]

    return apply


def _seen_error(semicanonical: Semicanonical, metric: Metric, move: Array, error: Array) -> float:
    """Scale the error of one exact Hessian product to what it would be for a valence mode.

    A step mixes stiff and soft modes, so step and error are compared in the metric of the
    orbital energy gaps, where all modes count alike.
    """
    xp, determinant = namespace(move), semicanonical.determinant
    squares = zeros((2,), like=metric.overlap)
    for orbital_set, orbitals in zip(determinant.sets, determinant.coefficients, strict=True):
        duals = metric.overlap @ orbitals
        for spin in orbital_set.channels:
            count, energies = spin.count, real(xp.linalg.diagonal(semicanonical.focks[spin.index]))
            rows = slice(spin.full, None)
            gaps = at_least(energies[rows, None] - energies[:count], _VALENCE_GAP)
            step = adjoint(duals[:, rows]) @ move[spin.index, ...] @ duals[:, :count]
            wrong = adjoint(orbitals[:, rows]) @ error[spin.index, ...] @ orbitals[:, :count]
            terms = [overlaps(step, step) * gaps, overlaps(wrong, wrong) / gaps]
            squares += xp.stack([xp.sum(term) for term in terms])
    step_square, error_square = fetch(squares)[0]
    relative = math.sqrt(error_square / step_square) if step_square > 1e-20 else 0.0
    return relative * 2 * determinant.weight * _VALENCE_GAP

"""The exact SCF Point with its surrogate, corrected to agree with it.

At an exact build, `delta = F - F~`. The surrogate plus `tr(delta D)` has the exact gradient
there, and a constant gives it the exact energy. Whatever the surrogate leaves out reaches the
energy and gradient this way; secant pairs (see `secant.py`) mend some of its curvature too.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from otr_gpu.device.arrays import Array, at_least, fetch, namespace, zeros
from otr_gpu.device.complex import adjoint, overlaps, real
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.field import Field, Model, Response, Surrogate
from otr_gpu.scf.frame import Basis, Frame
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.secant import SecantOperator

_MAX_SECANT_PAIRS = 6
_VALENCE_GAP = 0.5  # hartree; softer excitations are weighted as if they had this gap


@dataclass(frozen=True)
class Levels:
    """The two Models of one calculation."""

    exact: Model
    surrogate: Surrogate
    basis: Basis


class Anchor:
    """An exact build, and the correction of the surrogate that it provides."""

    def __init__(
        self, levels: Levels, density: Array, exact: Field, cheap: Field, previous: "Anchor | None"
    ) -> None:
        self.density, self.exact = density, exact
        self.delta = exact.fock - cheap.fock
        self.offset = exact.energy - cheap.energy
        self.pairs: list[tuple[Array, Array]] = []
        if previous is not None:
            latest = (density - previous.density, self.delta - previous.delta)
            self.pairs = [latest, *previous.pairs[: _MAX_SECANT_PAIRS - 1]]
        self.secant = SecantOperator(self.pairs, levels.basis.overlap) if self.pairs else None


class CorrectedField:
    """The surrogate's Field with the correction of an Anchor, if there is one yet."""

    def __init__(self, cheap: Field, anchor: Anchor | None, determinant: Determinant) -> None:
        self.cheap, self.anchor = cheap, anchor
        self.energy, self.fock = cheap.energy, cheap.fock
        if anchor is not None:
            change = determinant.density - anchor.density
            bend = anchor.secant(change[None, ...])[0, ...] if anchor.secant else 0.0
            (shift,) = fetch(namespace(change).sum(overlaps(anchor.delta + bend / 2, change)))
            self.energy += anchor.offset + determinant.weight * float(shift)
            self.fock = self.fock + anchor.delta + bend

    def moved(self, determinant: Determinant) -> "CorrectedField":
        return CorrectedField(self.cheap.moved(determinant), self.anchor, determinant)

    def response(self, determinant: Determinant) -> Response:
        response = self.cheap.response(determinant)
        secant = self.anchor.secant if self.anchor else None
        if secant is None:
            return response
        occupied = determinant.occupied

        def corrected(factors: Sequence[Array]) -> list[Array]:
            halves = [left @ adjoint(right) for left, right in zip(factors, occupied, strict=True)]
            half = namespace(halves[0]).stack(halves, axis=1)
            bend = secant(half + adjoint(half))
            return [
                part + bend[:, channel, ...] @ occupied[channel]
                for channel, part in enumerate(response(factors))
            ]

        return corrected


class SurrogateScfPoint(ScfPoint):
    """A Point on the corrected surrogate."""

    field: CorrectedField

    def __init__(
        self,
        determinant: Determinant,
        field: CorrectedField,
        levels: Levels,
        frame: Frame | None = None,
    ) -> None:
        super().__init__(determinant, field, levels.basis, frame)
        self._levels = levels
        self.complete = levels.surrogate.complete

    @cached_property
    def hessian_error(self) -> float:
        """The calibrated error, or the one seen between the last two exact builds if larger."""
        anchor = self.field.anchor
        seen = (
            _seen_error(self.frame, self.basis, *anchor.pairs[0]) if anchor and anchor.pairs else 0
        )
        return max(self._levels.surrogate.hessian_error, seen)

    def move(self, step: Array) -> "SurrogateScfPoint":
        determinant = self.displaced(step)
        return SurrogateScfPoint(determinant, self.field.moved(determinant), self._levels)

    def exact(self) -> "ExactScfPoint":
        # The run may remember this Point for its modes; its cached integrals need not stay too.
        vars(self).pop("_response", None)
        anchor, determinant = self.field.anchor, self.determinant
        field = anchor.exact.moved(determinant) if anchor else self._levels.exact.at(determinant)
        return ExactScfPoint(determinant, field, self._levels, self.field.cheap, anchor)


class ExactScfPoint(ScfPoint):
    """An exact Point that offers the surrogate, anchored here."""

    def __init__(
        self,
        determinant: Determinant,
        field: Field,
        levels: Levels,
        cheap: Field | None = None,
        previous: Anchor | None = None,
    ) -> None:
        super().__init__(determinant, field, levels.basis)
        self._levels, self._cheap, self._previous = levels, cheap, previous
        self._anchor: Anchor | None = None

    def move(self, step: Array) -> "ExactScfPoint":
        determinant = self.displaced(step)
        field = self.field.moved(determinant)
        # Without a common history the two float32 builds would differ by more than a small step.
        cheap = self._cheap.moved(determinant) if self._cheap and self._anchor else None
        return ExactScfPoint(determinant, field, self._levels, cheap, self._anchor)

    def surrogate(self) -> SurrogateScfPoint:
        determinant, levels = self.determinant, self._levels
        if self._cheap is None:
            self._cheap = levels.surrogate.model.at(determinant)
        if self._anchor is None:
            self._anchor = Anchor(
                levels, determinant.density, self.field, self._cheap, self._previous
            )
            self._previous = None
        field = CorrectedField(self._cheap, self._anchor, determinant)
        return SurrogateScfPoint(determinant, field, levels, self.frame)


def _seen_error(frame: Frame, basis: Basis, move: Array, error: Array) -> float:
    """Scale the error of one exact Hessian product to what it would be for a valence mode.

    A step mixes stiff and soft modes, so step and error are compared in the metric of the
    orbital energy gaps, where all modes count alike.
    """
    xp, determinant = namespace(move), frame.determinant
    squares = zeros((2,), like=basis.overlap)
    for orbital_set, orbitals in zip(determinant.sets, determinant.coefficients, strict=True):
        duals = basis.overlap @ orbitals
        for spin in orbital_set.channels:
            count, energies = spin.count, real(xp.linalg.diagonal(frame.focks[spin.index]))
            gaps = at_least(energies[count:, None] - energies[:count], _VALENCE_GAP)
            step = adjoint(duals[:, count:]) @ move[spin.index, ...] @ duals[:, :count]
            wrong = adjoint(orbitals[:, count:]) @ error[spin.index, ...] @ orbitals[:, :count]
            terms = [overlaps(step, step) * gaps, overlaps(wrong, wrong) / gaps]
            squares += xp.stack([xp.sum(term) for term in terms])
    step_square, error_square = fetch(squares)[0]
    relative = math.sqrt(error_square / step_square) if step_square > 1e-20 else 0.0
    return relative * 2 * determinant.weight * _VALENCE_GAP

"""A quick look for the spin instability of a closed shell: whether unrestricted orbitals are lower.

Where alpha and beta turn opposite ways, the Hessian is the restricted one with the triplet
response. Only its sign is wanted, so no eigenvector is converged: the test of a lower bound either
passes in a few products, or meets a direction that curves down. This is no Verdict.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import cast

import numpy as np

from otr_gpu.device.arrays import Array, HostArray
from otr_gpu.scf.constraints import without_irreps
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.fock import TYPICAL_ERROR, Response, Surrogate
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.semicanonical import Semicanonical, as_semicanonical
from otr_gpu.scf.two_level import ExactScfPoint, valence_response
from otr_gpu.solver.eigensolver import Goal, Modes, find_modes
from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.lower_bound import check_lower_bound
from otr_gpu.solver.run import Run

# This bounds the chance of missing an instability that is barely one. A stronger one grows with
# each product.
_RISK = 0.05
# A unit step turns both spins, so curvatures are twice those of the external Verdict.
_SCALE = 2
# Exact exchange lowers all valence excitations by about this share of the smallest orbital gap.
_EXCHANGE_SHIFT = 0.4


def is_closed_shell(determinant: Determinant) -> bool:
    """That of RHF, or of ROHF without an open shell."""
    is_restricted = determinant.reference in (Reference.RESTRICTED, Reference.RESTRICTED_OPEN)
    is_paired = len({channel.count for channel in determinant.channels}) == 1
    return is_restricted and is_paired and not determinant.is_fractional


def finds_spin_instability(
    run: Run,
    point: ScfPoint,
    exact: Callable[[Determinant], Response] | None,
    surrogate: Surrogate | None,
) -> bool | None:
    """Look on the cheapest level, whatever the point group. Only real closed shells are tested.

    The `exact` triplet response, without which there is no test, confirms a find, unless that is a
    clear one of a surrogate without a coarse grid.
    """
    if exact is None or point.determinant.is_complex or not is_closed_shell(point.determinant):
        return None
    orbitals, guesses = _paired_orbitals(point), None
    if surrogate is not None and surrogate.triplet is not None:
        cheap = cast(ExactScfPoint, point).surrogate().build.cheap
        if point.determinant.reference is not Reference.RESTRICTED:
            run.work["surrogate"].points += 1
            cheap = surrogate.builder.at(orbitals.determinant)
        prepare = partial(valence_response, surrogate.triplet(cheap), orbitals)
        on_surrogate = _TripletPoint(point, orbitals, prepare)
        on_surrogate.level, on_surrogate.is_rounded = "surrogate", True
        margin = _SCALE * run.options.surrogate_margin * TYPICAL_ERROR
        modes = _downward_mode(run, on_surrogate, margin)
        if modes is None:
            return False
        if modes.lowest < -margin and surrogate.complete and surrogate.finer is None:
            return True
        guesses = modes.vectors[:1, :]
        on_surrogate.release()
    on_exact = _TripletPoint(point, orbitals, partial(exact, orbitals.determinant))
    return _downward_mode(run, on_exact, 0.0, guesses) is not None


def _paired_orbitals(point: ScfPoint) -> Semicanonical:
    """Return them in one channel, and without irreps."""
    determinant = point.semicanonical.determinant
    if determinant.reference is Reference.RESTRICTED and not determinant.has_irreps:
        return point.semicanonical
    paired = without_irreps(replace(determinant, reference=Reference.RESTRICTED))
    return as_semicanonical(paired, point.build.fock)


class _TripletPoint(ScfPoint):
    is_rounded = False

    def __init__(
        self, point: ScfPoint, orbitals: Semicanonical, prepare: Callable[[], Response]
    ) -> None:
        super().__init__(orbitals.determinant, point.build, point.metric, orbitals)
        self._prepare = prepare

    @cached_property
    def _response(self) -> Response:
        return self._prepare()


class _AnyDownwardMode(Goal):
    """One that curves down by less than `margin` is refined, as it may turn out a clear one."""

    def __init__(self, model: Expansion, margin: float) -> None:
        super().__init__(model)
        self._margin, self.limit = margin, -_SCALE * model.options.stability_tol

    def tolerances(self, values: HostArray) -> HostArray:
        return np.array([self._margin if -self._margin <= values[0] < self.limit else math.inf])

    def threshold(self, values: HostArray) -> float | None:
        return None if values[0] < self.limit else self.limit

    def precondition(self, threshold: float, residual: Array) -> Array:
        """Without a surrogate, a job is as a rule a tiny one in Hartree-Fock."""
        model = self.model
        if cast(ScfPoint, model.point).level == "surrogate" or model.lowest_diagonal <= 0:
            return super().precondition(threshold, residual)
        return model.precondition(residual, np.array([_EXCHANGE_SHIFT * model.lowest_diagonal]))


def _downward_mode(
    run: Run, point: ScfPoint, margin: float, guesses: Array | None = None
) -> Modes | None:
    model = Expansion(point, replace(run.options, stability_reduction=_RISK), run.work[point.level])
    if not model.size:
        return None
    goal, subspace = _AnyDownwardMode(model, margin), run.subspace(model)
    if guesses is None:
        precondition = partial(goal.precondition, goal.limit)
        test = check_lower_bound(
            subspace, goal.limit, run.next_seed(), precondition, goal.max_iterations
        )
        if (guesses := test.hidden) is None:
            return None
    modes = find_modes(subspace, goal, run.next_seed(), guesses)
    return modes if modes.lowest < goal.limit else None

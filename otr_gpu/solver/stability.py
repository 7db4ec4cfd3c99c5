"""The stability verdict: whether the Hessian has an eigenvalue below `-stability_tol`."""

import math
from collections.abc import Callable

import numpy as np

from otr_gpu.device.arrays import Array, HostArray
from otr_gpu.solver.eigensolver import DENSE_SIZE, Goal, Modes, find_modes
from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.guidance import Guided, Trust, trust_in
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Level, Verdict
from otr_gpu.solver.run import Run
from otr_gpu.solver.start_vectors import mode_guesses

# Modes that are known elsewhere, as rows in the coordinates of the Point that is given.
KnownModes = Callable[[Point], Array]
# A search that the test of a lower bound follows has no hidden mode to bring out.
LOOSENESS = 10


class LowestModes(Goal):
    """The modes up to and including the first one above `margin`.

    A lowest one below `-margin` is unstable whatever the others are, and is converged alone. If it
    lies above `floor`, it is proved that all others do too. A `loose` search takes one root fewer
    and fewer digits.
    """

    explores = True

    def __init__(
        self,
        model: Expansion,
        capacity: int,
        margin: float = 0.0,
        loose: bool = False,
        floor: float = -math.inf,
    ) -> None:
        super().__init__(model)
        options, self._most_roots = model.options, max(capacity // 4, 1)
        self._margin, self._floor = max(margin, options.stability_tol), floor
        self._reduction = options.stability_reduction * LOOSENESS**loose
        self._roots = max(options.stability_roots - loose, 1)
        # A mode within the margin is only a start for what follows a loose search.
        self._soft_error = max(self._margin / (3 if loose else 10), options.stability_tol)

    def tolerances(self, values: HostArray) -> HostArray:
        """An eigenvalue lies within one residual norm of each Ritz value.

        A hidden unstable mode of amplitude c in a Ritz vector leaves a residual of at least c times
        the Ritz value, so a relative tolerance also bounds what can hide.
        """
        tolerance, margin = self.model.options.stability_tol, self._margin
        roots = 1 if values[0] < -margin else max(self._roots, int(np.sum(values < margin)) + 1)
        values = values[: min(roots, self._most_roots)]
        allowed = np.maximum(self._reduction * np.abs(values), self._soft_error)
        if margin > tolerance:
            return allowed
        # Just above the threshold, the whole interval has to stay above it.
        clearance = np.where(values > -tolerance, values + tolerance, np.inf)
        return np.minimum(allowed, np.maximum(clearance, tolerance / 100))

    def threshold(self, values: HostArray) -> float | None:
        """Half the lowest eigenvalue costs little more than zero, and vouches for its size."""
        if values[0] < max(-self._margin, self._floor):
            return None
        return max(self._floor, max(float(values[0]), 0.0) / 2 - self.model.options.stability_tol)


class _LowestMode(LowestModes):
    """The lowest alone, where the surrogate has found its neighbours."""

    def __init__(self, model: Expansion, loose: bool) -> None:
        super().__init__(model, 1, loose=loose)
        self._loose = loose

    def tolerances(self, values: HostArray) -> HostArray:
        tolerance = self.model.options.stability_tol
        if self._loose and values[0] < -tolerance:
            return np.array([math.inf])
        return np.maximum(self._reduction * np.abs(values[:1]), tolerance / 4)


def lowest_modes(
    run: Run,
    model: Expansion,
    known: KnownModes | None = None,
    margin: float = 0.0,
    loose: bool = False,
    floor: float = -math.inf,
) -> Modes:
    """Find the `LowestModes` of `model` alone. The `known` ones replace the start vectors."""
    subspace, seed, guesses = run.subspace(model), run.next_seed(), None
    most = max(subspace.capacity // 4, 1)
    if model.size > min(DENSE_SIZE, subspace.capacity):
        count = min(model.options.stability_roots, most)
        guesses = known(model.point) if known else mode_guesses(model, count, seed)
        guesses = guesses[: min(max(subspace.capacity // 2, 1), guesses.shape[0]), :]
    goal = LowestModes(model, subspace.capacity, margin, loose, floor)
    return find_modes(subspace, goal, seed, guesses)


def judge(
    run: Run, model: Expansion, known: KnownModes | None = None, loose: bool = False
) -> Verdict:
    """A `loose` verdict is as safe, but its eigenvalue may be off by a few percent."""
    if (trust := trust_in(run, model)) is not None:
        if (verdict := _with_surrogate(run, model, trust, known, loose)) is not None:
            return verdict
        known = None
    return verdict_of(model, lowest_modes(run, model, known, loose=loose), "exact")


def verdict_of(model: Expansion, modes: Modes, hessian: Level) -> Verdict:
    tolerance, direction = model.options.stability_tol, None
    unstable = modes.lowest < -tolerance
    if modes.values.size:
        direction = model.xp.astype(modes.vectors[0, :], model.gradient.dtype)
    # A Ritz value bounds the lowest eigenvalue from above, so a negative one settles the matter.
    settled = modes.settled or unstable
    return Verdict(settled and not unstable, modes.lowest, direction, settled, hessian, tolerance)


def _with_surrogate(
    run: Run, model: Expansion, trust: Trust, known: KnownModes | None, loose: bool
) -> Verdict | None:
    """Return None if the surrogate is of no help here."""
    cheap = lowest_modes(run, trust.cheap, known, trust.error_margin, loose, trust.floor)
    if trust.decides(cheap):
        return verdict_of(model, cheap, "surrogate")
    is_clear, subspace = trust.is_clear(cheap), run.subspace(model)
    is_unstable = cheap.lowest < -trust.error_margin
    count = 1 if is_unstable else max(int(np.sum(cheap.values < trust.error_margin)), 1)
    if (model.size <= DENSE_SIZE and not is_clear) or not subspace.extend(cheap.vectors[:count, :]):
        return None
    if trust.decides(cheap, subspace):
        return verdict_of(model, cheap, "surrogate")
    goal = Guided(_LowestMode(model, loose), trust, cheap, count)
    values = np.linalg.eigvalsh(subspace.hessian)
    is_answered = loose and values[0] < -model.options.stability_tol
    if goal.is_contradicted_by(values) and not is_answered:
        return None
    modes = find_modes(subspace, goal, run.next_seed())
    return verdict_of(model, modes, "exact") if modes.settled else None

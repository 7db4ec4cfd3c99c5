"""The records that the solver hands back."""

from dataclasses import dataclass, field
from enum import Enum
from typing import Literal

from otr_gpu.device.arrays import Array
from otr_gpu.solver.protocols import Point

Level = Literal["exact", "surrogate"]
StepKind = Literal["start", "step", "escape", "diis"]


class Status(Enum):
    """The ways in which a minimization ends.

    Attributes:
        MINIMUM: A verified local minimum.
        STATIONARY: Converged, with the stability check switched off.
        SADDLE_POINT: No step along the unstable direction went downhill.
        STABILITY_UNSETTLED: Converged, but the stability check ran out of iterations.
        MAX_ITERATIONS: Out of steps.
        STALLED: The tolerance is below the objective's noise, or the gradient is wrong.
        STOPPED: The callback raised `StopIteration`.
        EXCITED_STATE: The saddle point that was asked for with `excited=True`.
        COLLAPSED: That state was lost, and the run ended in a minimum.
        DRIFTED: That state was lost, and the run went to another.
    """

    MINIMUM = "minimum"
    STATIONARY = "stationary"
    SADDLE_POINT = "saddle_point"
    STABILITY_UNSETTLED = "stability_unsettled"
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"
    STOPPED = "stopped"
    EXCITED_STATE = "excited_state"
    COLLAPSED = "collapsed"
    DRIFTED = "drifted"

    @property
    def is_converged(self) -> bool:
        """Whether the end passed the convergence test, and may be the kind that was asked for."""
        unverified = Status.STATIONARY, Status.STABILITY_UNSETTLED
        return self in (Status.MINIMUM, Status.EXCITED_STATE, *unverified)

    @property
    def message(self) -> str:
        """What happened and, where something went wrong, what to try next."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.MINIMUM: "verified minimum",
    Status.STATIONARY: "stationary point; the stability check was switched off",
    Status.SADDLE_POINT: (
        "saddle point: no step along the unstable direction went downhill; "
        "tighten the gradient tolerance, and check the Hessian against finite differences"
    ),
    Status.STABILITY_UNSETTLED: (
        "stationary point, but the stability check did not settle; raise max_stability_iterations"
    ),
    Status.MAX_ITERATIONS: (
        "out of iterations; continue from the returned point, or raise max_iterations "
        "(max_cycle for SCF)"
    ),
    Status.STALLED: (
        "no further progress: the tolerance is below the noise of the objective, "
        "or its gradient is inconsistent with its value"
    ),
    Status.STOPPED: "stopped by the callback",
    Status.EXCITED_STATE: "excited state: the saddle point that was asked for",
    Status.COLLAPSED: (
        "collapsed to a minimum: no stationary point with the character of the start was found; "
        "check the hole and the particle, or start from the state at a nearby geometry"
    ),
    Status.DRIFTED: (
        "drifted to another state: no stationary point with the character of the start was found; "
        "check the hole and the particle, or start from the state at a nearby geometry"
    ),
}


@dataclass
class Work:
    """Evaluations spent on one level. For SCF, each costs one Fock build on that level.

    Attributes:
        points: The Points that were evaluated, rejected ones included.
        products: The vectors that were multiplied by the Hessian.
    """

    points: int = 0
    products: int = 0


@dataclass(frozen=True)
class Iteration:
    """One evaluated point of a run.

    Attributes:
        number: Its place in the history, from zero.
        level: "exact" or "surrogate".
        kind: "start", "step", "escape" (from a saddle point) or, in SCF, "diis".
        accepted: Whether the run went on from it.
        value: The objective on that level.
        change: Of the value, from the last accepted point. None at a start.
        gradient_norm: None if the point was rejected, as no gradient was computed.
        step_norm: The length of the step that led here.
        products: The Hessian products since the last Iteration.
        points: The evaluations on this level: more than one after a line search or an SCF guess.
    """

    number: int
    level: Level
    kind: StepKind
    accepted: bool
    value: float
    change: float | None
    gradient_norm: float | None
    step_norm: float
    products: int
    points: int = 1


@dataclass(frozen=True)
class Verdict:
    """The outcome of a stability check.

    Attributes:
        stable: The check settled, and found no eigenvalue below minus the tolerance.
        lowest_eigenvalue: Of the Hessian. Infinity if there are no parameters.
        direction: Its unit eigenvector. None if there are no parameters.
        settled: False if the check ran out of iterations.
        hessian: The Hessian that the verdict rests on: "exact" or "surrogate".
        tolerance: The run's `stability_tol`.
    """

    stable: bool
    lowest_eigenvalue: float
    direction: Array | None = field(repr=False)
    settled: bool = True
    hessian: Level = "exact"
    tolerance: float = field(default=1e-4, repr=False)


@dataclass(frozen=True)
class Result:
    """The outcome of a minimization.

    Attributes:
        point: The last accepted Point, which is the lowest up to round-off.
        status: Why the run ended. Its `message` says what to try next.
        verdict: The stability check of that Point, or None if it had none.
        history: One `Iteration` for each evaluated step.
        exact: The `Work` on the exact objective.
        surrogate: The `Work` on its cheap model.
    """

    point: Point = field(repr=False)
    status: Status
    verdict: Verdict | None
    history: tuple[Iteration, ...] = field(repr=False)
    exact: Work
    surrogate: Work

    @property
    def converged(self) -> bool:
        """Whether `point` passed the convergence test, and may be the kind that was asked for."""
        return self.status.is_converged

    @property
    def stable(self) -> bool:
        """Whether `point` was checked and found to be a minimum."""
        return self.status is Status.MINIMUM

    @property
    def lowest_eigenvalue(self) -> float | None:
        """The lowest Hessian eigenvalue at `point`, if it was checked."""
        return None if self.verdict is None else self.verdict.lowest_eigenvalue

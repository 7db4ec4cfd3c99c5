"""Every hyperparameter of the solver. The docstring of `minimize` explains them."""

import difflib
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral, Real
from typing import Any, Literal, TypedDict

from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Iteration

SUBPROBLEM_SOLVERS = ("davidson", "jacobi-davidson", "truncated-cg")
SMALLEST_SUBSPACE = 8


class SolverKeywords(TypedDict, total=False):
    """The Options as keywords, for editors and type checkers."""

    gradient_tol: float
    max_iterations: int
    convergence_test: Callable[[Iteration, Point], bool] | None
    callback: Callable[[Iteration, Point], object] | None
    seed: int
    radius: float
    min_radius: float
    shrink_below: float
    shrink_factor: float
    grow_above: float
    grow_factor: float
    line_search: bool
    max_line_search_points: int
    subproblem: Literal["davidson", "jacobi-davidson", "truncated-cg"]
    max_micro_iterations: int
    subspace_size: int
    global_reduction: float
    local_reduction: float
    diagonal_vectors: int
    random_vectors: int
    preconditioner_floor: float
    flat_curvature: float
    jacobi_davidson_start: int
    stability: bool
    stability_tol: float
    stability_reduction: float
    stability_roots: int
    max_stability_iterations: int
    surrogate: bool
    max_surrogate_iterations: int
    surrogate_margin: float


@dataclass(frozen=True)
class Options:
    """Validated settings of one run."""

    gradient_tol: float = 1e-6
    max_iterations: int = 150
    convergence_test: Callable[[Iteration, Point], bool] | None = None
    callback: Callable[[Iteration, Point], object] | None = None
    seed: int = 42

    radius: float = 0.4
    min_radius: float = 1e-10
    shrink_below: float = 0.25
    shrink_factor: float = 0.5
    grow_above: float = 0.75
    grow_factor: float = 1.5
    line_search: bool = False
    max_line_search_points: int = 8

    subproblem: str = "davidson"
    max_micro_iterations: int = 50
    subspace_size: int = 40
    global_reduction: float = 0.1
    local_reduction: float = 1e-3
    diagonal_vectors: int = 1
    random_vectors: int = 1
    preconditioner_floor: float = 1e-2
    flat_curvature: float = 1e-5
    jacobi_davidson_start: int = 5

    stability: bool = True
    stability_tol: float = 1e-4
    stability_reduction: float = 1e-3
    stability_roots: int = 2
    max_stability_iterations: int = 300

    surrogate: bool = True
    max_surrogate_iterations: int = 200
    surrogate_margin: float = 3.0

    def __post_init__(self) -> None:
        for option in fields(self):
            _require_valid(option.name, option.default, getattr(self, option.name))
        if self.shrink_below > self.grow_above:
            raise ValueError(
                f"shrink_below ({self.shrink_below}) must not exceed grow_above ({self.grow_above})"
            )

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any], others: Sequence[str] = ()) -> "Options":
        """Build the options from a caller's keywords, among which may be a host's `others`."""
        known = [*others, *(option.name for option in fields(cls))]
        for name in keywords:
            if name not in known:
                near = difflib.get_close_matches(name, known, n=1)
                hint = f"did you mean {near[0]!r}? " if near else ""
                raise TypeError(f"unknown option {name!r}; {hint}choose from {', '.join(known)}")
        return cls(**{name: value for name, value in keywords.items() if name not in others})


_SMALLEST_COUNTS = {
    "max_line_search_points": 1,
    "max_micro_iterations": 1,
    "subspace_size": SMALLEST_SUBSPACE,
    "stability_roots": 1,
    "max_stability_iterations": 1,
    "max_surrogate_iterations": 1,
}
_FRACTIONS = (
    "shrink_below",
    "shrink_factor",
    "grow_above",
    "global_reduction",
    "local_reduction",
    "stability_reduction",
)
_FACTORS = ("grow_factor", "surrogate_margin")


def switch(keywords: Mapping[str, Any], name: str, default: bool) -> bool:
    """Return a host's own option that is on or off."""
    _require_valid(name, default, value := keywords.get(name, default))
    return bool(value)


def _require_valid(name: str, default: Any, value: Any) -> None:
    """The `default` shows what kind of value is wanted."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if default is None:
        met, requirement = value is None or callable(value), "a function or None"
    elif isinstance(default, bool):
        met, requirement = value in (True, False), "True or False"
    elif isinstance(default, str):
        met, requirement = value in SUBPROBLEM_SOLVERS, f"one of {SUBPROBLEM_SOLVERS}"
    elif isinstance(default, int):
        smallest = _SMALLEST_COUNTS.get(name, 0)
        met = is_number and isinstance(value, Integral) and int(value) >= smallest
        requirement = f"an integer of at least {smallest}"
    elif name in _FRACTIONS:
        met, requirement = is_number and 0 < value < 1, "between 0 and 1"
    elif name in _FACTORS:
        met, requirement = is_number and 1 <= value < math.inf, "a finite number of at least 1"
    else:
        met, requirement = is_number and 0 < value < math.inf, "a positive finite number"
    if not met:
        raise ValueError(f"{name} must be {requirement}, not {value!r}")

"""Minimizing a localization cost, with the solver settings that suit it."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from otr_gpu.device.arrays import HostArray, to_host
from otr_gpu.localization.costs import Cost, MomentPower
from otr_gpu.localization.operators import Operators
from otr_gpu.localization.point import LocalizationPoint, starting_point
from otr_gpu.solver.api import minimize_within
from otr_gpu.solver.options import Options
from otr_gpu.solver.results import Result
from otr_gpu.solver.run import Run

_TYPICAL_COST = 10.0  # of one orbital, about that of a diffuse one in Foster-Boys
_IN_UNITS_OF_THE_COST = ("gradient_tol", "stability_tol", "preconditioner_floor", "flat_curvature")


def solver_options(size: int, keywords: Mapping[str, Any]) -> Options:
    defaults = {
        "gradient_tol": 1e-5,
        "max_iterations": 1000,
        "max_stability_iterations": 3000,
        # A point costs only a few Hessian products, so many loose steps beat a few tight ones.
        "global_reduction": 0.3,
        "local_reduction": 0.03,
        "subspace_size": 24,
        "diagonal_vectors": 0,
        # Rotations among one atom's orbitals are very soft.
        "preconditioner_floor": 1e-3,
        # All orbitals turn at once, each by about a tenth.
        "radius": max(0.1 * math.sqrt(size), Options.radius),
    }
    return Options.from_keywords({**defaults, **keywords})


def optimize(cost: Cost, operators: Operators, options: Options) -> tuple[HostArray, Result]:
    """Return the rotation to the optimum.

    High moments and their powers span many orders of magnitude, so their tolerances grow with the
    cost per orbital. If that has fallen much on the way, the run goes on with tighter ones.
    """
    point, run = starting_point(cost, operators), Run(options)

    def scale_at(value: float) -> float:
        per_orbital = value / max(point.rotation.shape[0], 1) / _TYPICAL_COST
        return max(per_orbital, 1.0) if isinstance(cost, MomentPower) else 1.0

    while True:
        scale = scale_at(point.value)
        scaled: dict[str, Any] = {n: scale * getattr(options, n) for n in _IN_UNITS_OF_THE_COST}
        run.options = replace(options, **scaled)
        # A caller's own test could ask for a verdict at any gradient.
        point = point.exact_within(math.inf if options.convergence_test else scaled["gradient_tol"])
        result = minimize_within(run, point)
        assert isinstance(result.point, LocalizationPoint)
        point = result.point
        if not result.converged or scale_at(point.value) > scale / 2:
            return to_host(point.rotation), result

"""From a start to a verified minimum, however soft its modes are.

A rotation's curvature scales with how far the active orbital's occupation is from 0 or 2, so a
saddle point can have an eigenvalue of -1e-6 and lie a millihartree high. But a gradient fakes a
curvature of its own size along a true zero mode. Where there is a soft mode, the gradient is
therefore brought down to `stability_tol` before the verdict is given.
"""

from dataclasses import replace
from typing import cast

import numpy as np

from otr_gpu.casscf.descent import WeightedDescent
from otr_gpu.casscf.point import CasPoint
from otr_gpu.device.random import uniform
from otr_gpu.solver.options import Options
from otr_gpu.solver.results import Result
from otr_gpu.solver.run import Run

SOFT_CURVATURE = 1e-3
_ZERO_CURVATURE = 1e-6
_TURN = 0.5  # radians


def minimize_casscf(run: Run, start: CasPoint, energy_tol: float) -> Result:
    """Minimize as one part of `run`.

    A mode counts as soft also if the gradient could gain more than `energy_tol` along it.
    """
    options, tolerance = run.options, run.options.stability_tol
    run.work["exact"].points += 1
    loose = replace(options, stability_tol=max(tolerance, SOFT_CURVATURE / 10))
    result = _descend(run, start, loose, is_new=True)
    square = float(result.point.gradient @ result.point.gradient)
    if not _has_mode_below(result, max(SOFT_CURVATURE, square / (2 * energy_tol))):
        return result
    tight = replace(
        options,
        gradient_tol=min(options.gradient_tol, tolerance),
        flat_curvature=min(options.flat_curvature, tolerance),
        convergence_test=None,
    )
    result = _descend(run, cast(CasPoint, result.point), tight)
    while _has_mode_below(result, _ZERO_CURVATURE):
        turned = _with_idle_orbitals_turned(run, cast(CasPoint, result.point))
        if turned is None or np.linalg.norm(turned.gradient) <= tight.gradient_tol:
            break
        end = _descend(run, turned, replace(tight, stability=False), is_new=True)
        if end.point.value > result.point.value - tolerance:
            status = result.status if end.converged else end.status
            return run.result(result.point, status, result.verdict)
        result = _descend(run, cast(CasPoint, end.point), tight)
    return run.result(result.point, result.status, result.verdict)


def _descend(run: Run, point: CasPoint, options: Options, is_new: bool = False) -> Result:
    descent = WeightedDescent(run, point, "exact", options)
    if is_new:
        descent.announce()
    status = descent.minimize(options.max_iterations - run.exact_steps)
    return run.result(descent.model.point, status, descent.verdict)


def _has_mode_below(result: Result, curvature: float) -> bool:
    return result.stable and cast(float, result.lowest_eigenvalue) < curvature


def _with_idle_orbitals_turned(run: Run, point: CasPoint) -> CasPoint | None:
    """Turn the active orbitals that are exactly empty or full at random, if there are any.

    That leaves the energy as it is. But if only their symmetry kept them from correlating, the CI
    vector now has a gradient: this was a saddle point of third order, which no Hessian shows.
    """
    is_idle = abs(point.hessian_diagonal) < _ZERO_CURVATURE
    is_idle[point.problem.rotations.count :] = False
    angles = uniform((1, is_idle.size), run.next_seed(), like=point.gradient) / point.step_weights
    step = point.project(is_idle * angles)[0]
    if not step.any():
        return None
    run.work["exact"].points += 1
    return point.move(_TURN * step / np.linalg.norm(step))

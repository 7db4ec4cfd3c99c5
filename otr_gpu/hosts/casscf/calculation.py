"""One run of a wrapped CASSCF: read its settings, and minimize."""

import math
from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np
from pyscf.lib import logger

from otr_gpu.casscf.axial import Axis
from otr_gpu.casscf.point import CasPoint
from otr_gpu.casscf.search import SOFT_CURVATURE, minimize_casscf
from otr_gpu.hosts import report
from otr_gpu.hosts.casscf.outcome import Progress
from otr_gpu.hosts.casscf.request import given_states, orbital_kinds, problem_of
from otr_gpu.solver.options import Options
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Iteration, Result
from otr_gpu.solver.run import Run


def optimize(
    mc: Any, ci0: Any, keywords: Mapping[str, Any], callback: Callable[..., object] | None
) -> Result:
    """Minimize from `mc.mo_coeff`. `callback` is one in PySCF's style."""
    progress = Progress(mc, callback, keywords.get("callback"))
    run = Run(_options(mc, {**keywords, "callback": progress}))
    given, seed = given_states(mc, ci0), run.options.seed
    # The Result will hang on `mc`. A cycle through it would keep the integrals in memory.
    problem = problem_of(mc.copy(), given)
    integrals = problem.hamiltonian.integrals(np.asarray(mc.mo_coeff, dtype=float))
    logger.info(mc, "%s", report.TABLE_HEADER)
    energy_tol = math.inf if keywords.get("convergence_test") else mc.conv_tol
    momenta = {group.angular_momentum for group in problem.groups}
    if momenta == {None}:
        return minimize_casscf(run, problem.start(integrals, given, seed), energy_tol)

    with mc.mol.with_common_origin(mc.mol._symm_orig):
        generator = np.tensordot(mc.mol._symm_axes[2], mc.mol.intor("int1e_cg_irxp"), 1)
    axis = Axis(generator, problem, integrals.orbitals, np.asarray(mc.mo_coeff.orbsym))
    respected = axis.is_respected(orbital_kinds(mc))
    if not (respected and momenta == {0}):
        # As in PySCF, one component of a degenerate state may make x and y orbitals unlike.
        start = problem.start(integrals, given, seed)
        if axis.holds_at(start):
            result = minimize_casscf(run, start, energy_tol)
            if axis.holds_at(cast(CasPoint, result.point)):
                return result
    if not respected:
        raise ValueError(
            "a state of another angular momentum lies below the one asked for, and cannot be "
            "told apart from it: the orbitals are not symmetric about the axis. Keep x and y "
            "partners alike and in the same space, or build the molecule in D2h or C2v"
        )
    logger.info(mc, "x and y orbitals are kept alike, and the angular momentum exact")
    return minimize_casscf(run, axis.confined().start(integrals, given, seed), energy_tol)


def _options(mc: Any, keywords: Mapping[str, Any]) -> Options:
    # PySCF's gradient is half of ours.
    gradient_tol = keywords.get("gradient_tol") or 2 * (mc.conv_tol_grad or math.sqrt(mc.conv_tol))

    def converged(iteration: Iteration, _: Point) -> bool:
        """The last change of energy is small, or the next one has to be."""
        norm = cast(float, iteration.gradient_norm)
        last = math.inf if iteration.change is None else abs(iteration.change)
        return norm <= gradient_tol and min(last, norm**2 / SOFT_CURVATURE) < mc.conv_tol

    defaults = {
        "gradient_tol": gradient_tol,
        "max_iterations": max(int(mc.max_cycle_macro), 0),
        "convergence_test": converged,
        "preconditioner_floor": SOFT_CURVATURE,
        "stability_tol": 1e-7,
    }
    return Options.from_keywords({**defaults, **keywords})

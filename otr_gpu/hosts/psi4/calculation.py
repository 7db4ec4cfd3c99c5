"""One run: set up a fresh Psi4 wavefunction, minimize on it, and let Psi4 finish it."""

from collections.abc import Mapping
from typing import Any, cast

import numpy as np
from psi4 import core
from psi4.driver import p4util

from otr_gpu.hosts import report
from otr_gpu.hosts.psi4.cloning import initialized_like, scf_options
from otr_gpu.hosts.psi4.fock import Builder, Psi4Build, determinant_of
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.semicanonical import Metric, canonicalize
from otr_gpu.solver.api import minimize
from otr_gpu.solver.options import Options
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Iteration, Result


def optimize(start: Any, options: Mapping[str, Any]) -> tuple[Any, Result]:
    """Return a finished wavefunction at the minimum that `start` leads to, and the Result.

    Psi4 frees a wavefunction's work arrays when it finishes, so each run needs a new one.
    """
    with scf_options(start):
        wfn = initialized_like(start)
        builder, determinant = Builder(wfn), determinant_of(start)
        metric = Metric(np.array(wfn.S().np), options.get("seed", Options.seed))
        core.print_out(f"\n  ==> Trust-region iterations <==\n\n{report.TABLE_HEADER}\n")
        try:
            point = ScfPoint(determinant, Psi4Build(builder, determinant), metric)
            result = minimize(point, **_solver_options(wfn, options))
            _hand_back(wfn, builder, result)
        finally:
            builder.close()
    core.print_out(f"\n  {report.verdict_line(result)}\n")
    return wfn, result


def _solver_options(wfn: Any, options: Mapping[str, Any]) -> dict[str, Any]:
    def follow(iteration: Iteration, point: Point) -> None:
        core.print_out(report.table_row(iteration) + "\n")
        if options.get("callback") is not None:
            options["callback"](iteration, point)

    # Psi4's measure, the RMS of the commutator of F and D, is at most |gradient| / (2 nmo).
    theirs = 2 * wfn.nmo() * core.get_option("SCF", "D_CONVERGENCE")
    return {"gradient_tol": min(Options.gradient_tol, theirs), **options, "callback": follow}


def _hand_back(wfn: Any, builder: Builder, result: Result) -> None:
    """Leave the canonical orbitals on `wfn`, and do what Psi4 does after its own iterations."""
    point = cast(ScfPoint, result.point)
    determinant, energies = canonicalize(point.determinant, point.build.fock)
    energy, _ = builder.build(determinant.coefficients)
    wfn.epsilon_a().np[:], wfn.epsilon_b().np[:] = energies[0], energies[-1]
    wfn.set_energies("Total Energy", energy)
    wfn.iteration_ = len(result.history) - 1
    wfn.finalize_energy()
    wfn.set_energy(energy)
    for name in ("SCF ITERATION", "SCF TOTAL", "CURRENT", "CURRENT REFERENCE"):
        core.set_variable(f"{name} ENERGY", energy)
    p4util.oeprop(wfn, "DIPOLE", title="SCF")
    for axis in "XYZ":
        core.set_variable(f"CURRENT DIPOLE {axis}", core.variable(f"SCF DIPOLE {axis}"))

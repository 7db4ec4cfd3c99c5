"""One run of a wrapped mean field: read its settings, optimize, and write the outcome back."""

import math
from collections.abc import Mapping
from functools import partial
from typing import Any

from pyscf.lib import logger

from otr_gpu.hosts.mean_field import conventions, report
from otr_gpu.hosts.mean_field.exact import ExactField, ExactModel
from otr_gpu.hosts.mean_field.ladder import choose_surrogate
from otr_gpu.hosts.mean_field.progress import Progress
from otr_gpu.hosts.mean_field.start import Starter, has_symmetry
from otr_gpu.hosts.mean_field.support import is_on_gpu
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.driver import Guess, convergence_test, optimize
from otr_gpu.scf.field import Surrogate
from otr_gpu.scf.frame import Basis
from otr_gpu.scf.point import ScfPoint
from otr_gpu.solver.options import Options
from otr_gpu.solver.results import Result
from otr_gpu.solver.run import Run

_GRID_ASYMMETRY = 1e-3  # the gradient that a DFT grid alone can cause by lacking the symmetry


class Calculation:
    def __init__(self, mf: Any, keywords: Mapping[str, Any]) -> None:
        self._mf, self._log = mf, logger.new_logger(mf)
        self._progress = Progress(mf, keywords.get("callback"))
        self._run = Run(self._options(keywords))
        self._exact = ExactModel(mf)
        self.starter = Starter(mf, self._exact.overlap)

    def solve(self, start: Determinant | Guess) -> Result:
        """Optimize, and store the orbitals and energy on the mean field."""
        options, attempt = self._run.options, partial(self._attempt, start)
        if not (options.surrogate and options.max_iterations > 0):
            result = attempt(None)
        elif is_on_gpu(self._mf):
            from otr_gpu.hosts.mean_field.gpu.ladder import run_down_ladder

            result = run_down_ladder(self._exact, options.subspace_size, attempt)
        else:
            result = attempt(choose_surrogate(self._exact))
        self._store(result)
        if result.converged and has_symmetry(self._mf):
            self._warn_of_forbidden_gradient(_scf_point(result))
        return result

    def _warn_of_forbidden_gradient(self, point: ScfPoint) -> None:
        """A partly filled degenerate shell lowers the symmetry of the Fock matrix."""
        determinant = point.determinant
        free = Determinant.from_orbitals(
            determinant.reference,
            determinant.coefficients,
            [part.occupations for part in determinant.sets],
            [0 * part.irreps for part in determinant.sets],
        )
        gradient = ScfPoint(free, point.field, point.basis).gradient
        norm = math.sqrt(gradient @ gradient)
        if norm > max(10 * self._run.options.gradient_tol, _GRID_ASYMMETRY):
            self._log.warn(
                "rotations that %s forbids have a gradient of %.2g and would lower the energy; "
                "use an Abelian subgroup such as C2v or D2h, or no symmetry",
                self._mf.mol.groupname,
                norm / 2,
            )

    def _attempt(self, start: Determinant | Guess, surrogate: Surrogate | None) -> Result:
        """Optimize with one surrogate, from wherever an attempt that ran out of memory got to."""
        run, exact = self._run, self._exact
        start = self._progress.reached or start
        run.exact_steps = self._progress.exact_steps
        self._mf._surrogate_description = surrogate.description if surrogate else ""
        self._log.info("surrogate: %s", self._mf._surrogate_description or "none")
        self._log.info("%s", report.TABLE_HEADER)
        basis = Basis(exact.overlap, run.options.seed)
        return optimize(run, start, exact, surrogate, basis)

    def _options(self, keywords: Mapping[str, Any]) -> Options:
        mf = self._mf
        # PySCF's gradient is half of ours.
        gradient_tol = keywords.get("gradient_tol") or 2 * (
            mf.conv_tol_grad or math.sqrt(mf.conv_tol)
        )
        defaults = {
            "gradient_tol": gradient_tol,
            "max_iterations": max(int(mf.max_cycle), 0),
            "convergence_test": convergence_test(mf.conv_tol, gradient_tol),
        }
        return Options.from_keywords({**defaults, **keywords, "callback": self._progress})

    def _canonical(self, result: Result) -> tuple[Any, Any, Any]:
        point = _scf_point(result)
        symmetric = has_symmetry(self._mf)
        return conventions.canonical_orbitals(
            self._exact.backend, point.determinant, point.field.fock, symmetric
        )

    def _store(self, result: Result) -> None:
        mf, field = self._mf, _scf_point(result).field
        assert isinstance(field, ExactField)
        mf.mo_energy, mf.mo_coeff, mf.mo_occ = self._canonical(result)
        # The last build may have been a rejected step. This puts the right parts in scf_summary.
        mf.e_tot = mf.energy_tot(field.dm, self._exact.core_hamiltonian, field.veff)
        if hasattr(field.veff, "e_solvent"):
            mf.with_solvent.e, mf.with_solvent.v = field.veff.e_solvent, field.veff.v_solvent
        mf.converged, mf.cycles = result.converged, self._run.exact_steps
        # The Result will hang on `mf`. A cycle through it would keep the integrals in memory.
        self._exact.mf = mf.copy()


def _scf_point(result: Result) -> ScfPoint:
    assert isinstance(result.point, ScfPoint)
    return result.point

"""The class that is mixed into a CASSCF object to replace its iterations."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from pyscf.lib import logger
from pyscf.mcscf import casci_symm, mc1step, mc1step_symm

from otr_gpu.hosts import report
from otr_gpu.hosts.casscf import atoms, support
from otr_gpu.hosts.casscf.calculation import optimize
from otr_gpu.hosts.casscf.labels import symmetry_adapted
from otr_gpu.hosts.casscf.outcome import finish, with_active_overlap
from otr_gpu.hosts.mixin import TrustRegion
from otr_gpu.solver.options import Options
from otr_gpu.solver.results import Status


class TrustRegionCASSCF(TrustRegion):
    """A CASSCF that is optimized by otr_gpu. `result` is the CasscfResult of its last run."""

    _unpickled = ("_outcome",)  # it holds the integrals

    @staticmethod
    def _independent_copy(mc: Any, /) -> Any:
        """A run leaves its energies and symmetry labels on the CI solvers."""
        duplicate = mc.copy()
        duplicate.fcisolver = mc.fcisolver.copy()
        if hasattr(mc.fcisolver, "fcisolvers"):
            duplicate.fcisolver.fcisolvers = [solver.copy() for solver in mc.fcisolver.fcisolvers]
        return duplicate

    def kernel(
        self: Any,
        mo_coeff: Any = None,
        ci0: Any = None,
        callback: Callable[[dict[str, Any]], object] | None = None,
        _kern: Any = None,
    ) -> tuple[Any, ...]:
        """Minimize the energy, and return `e_tot, e_cas, ci, mo_coeff, mo_energy` as PySCF does.

        `mc1step()` and `mc2step()` lead here too, with a `_kern` that is not used.
        """
        support.require_supported(self)
        support.require_valid_settings(self)
        if mo_coeff is None and self.mo_coeff is None:
            self.mo_coeff = self._scf.run().mo_coeff
        mo_coeff = self.mo_coeff if mo_coeff is None else mo_coeff
        support.require_valid_orbitals(self, mo_coeff)
        symmetric = support.has_symmetry(self)
        if symmetric:
            mo_coeff = symmetry_adapted(self, mo_coeff)
            support.require_valid_orbitals(self, mo_coeff)
        if atoms.is_spherical(self):
            atoms.number_irreps(self)
        self.result, self.converged = None, False
        stock = mc1step_symm.SymAdaptedCASSCF if symmetric else mc1step.CASSCF
        answer = stock.kernel(self, mo_coeff, ci0, callback, _drive)
        fine = self.result.status in (Status.MINIMUM, Status.STATIONARY)
        verdict = report.verdict_line(self.result, self.mol.groupname if symmetric else None)
        (logger.note if fine else logger.warn)(self, "%s", verdict)
        return answer

    def dump_flags(self: Any, verbose: Any = None) -> Any:
        with atoms.named_irreps(self):
            return super().dump_flags(verbose)  # type: ignore[misc]

    def _eig(self: Any, matrix: Any, start: Any, stop: Any, labels: Any = None) -> Any:
        """Without a point group, PySCF's canonical and natural orbitals would ignore `extrasym`."""
        if self.extrasym is not None and labels is not None:
            return casci_symm.eig(matrix, labels)
        return super()._eig(matrix, start, stop, labels)  # type: ignore[misc]


def _drive(mc: Any, _: Any, *, ci0: Any, callback: Any, **__: Any) -> tuple[Any, ...]:
    """Stand in for PySCF's driver. Its other arguments are on `mc` too."""
    ci0 = mc.ci if ci0 is None else ci0
    if support.has_symmetry(mc):
        _refresh_labels(mc, ci0)
    result = optimize(mc, ci0, mc._trust_region_options, callback)
    mc.result = with_active_overlap(mc, result)
    work = result.exact
    logger.info(mc, "%d integral transformations, %d Hessian products", work.points, work.products)
    return finish(mc, result)


def _refresh_labels(mc: Any, ci0: Any) -> None:
    """PySCF labels the CI solver's orbitals once, and a later run may have other active ones."""
    if not np.array_equal(mc.fcisolver.orbsym, mc.mo_coeff.orbsym[mc.ncore : mc.ncore + mc.ncas]):
        mc.fcisolver.orbsym = None
        casci_symm.label_symmetry_(mc, mc.mo_coeff, ci0)


def wrap(mc: Any, options: Mapping[str, Any]) -> Any:
    """Return a copy of `mc` with TrustRegionCASSCF mixed in. Wrapping again updates the options."""
    support.require_supported(mc)
    Options.from_keywords(options)  # a mistake shows now, not after the integrals are built
    return TrustRegionCASSCF._wrap(mc, options)

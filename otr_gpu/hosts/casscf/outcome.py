"""Our Points in PySCF's terms: for its callbacks and checkpoints, and at the end of a run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from pyscf import fci, lib
from pyscf.lib import logger

from otr_gpu.casscf.point import CasPoint
from otr_gpu.device.arrays import HostArray
from otr_gpu.hosts import report
from otr_gpu.hosts.casscf.labels import labelled
from otr_gpu.hosts.casscf.support import has_symmetry, is_averaged, solvers_of, weights_of
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Iteration, Result

_LEAST_OVERLAP = 0.5**0.5  # below it, an orbital has gone more than halfway out of the space


@dataclass(frozen=True)
class CasscfResult(Result):
    """`active_overlap` is the least singular value of the active orbitals against the start's."""

    active_overlap: float


def with_active_overlap(mc: Any, result: Result) -> CasscfResult:
    """Compare with `mc.mo_coeff`, which still holds the start, and warn of a swap."""
    active = slice(mc.ncore, mc.ncore + mc.ncas)
    start, end = mc.mo_coeff[:, active], cast(CasPoint, result.point).integrals.orbitals[:, active]
    overlap = float(np.linalg.svd(start.T @ mc._scf.get_ovlp() @ end)[1].min(initial=1.0))
    if overlap < _LEAST_OVERLAP:
        logger.warn(
            mc,
            "the active space has changed: one of its orbitals keeps an overlap of only %.2f with "
            "the start. To hold your choice, build the molecule with symmetry=True, or label the "
            "orbitals in mc.extrasym. If no symmetry sets them apart, put those that came in into "
            "mc.frozen, or add them to the active space",
            overlap,
        )
    return CasscfResult(**vars(result), active_overlap=overlap)


class Progress:
    """The solver's callback: the log, the checkpoint, and the user's callbacks of both styles."""

    def __init__(
        self,
        mc: Any,
        theirs: Callable[[dict[str, Any]], object] | None,
        ours: Callable[[Iteration, Point], object] | None,
    ) -> None:
        self._mc, self._theirs, self._ours = mc, theirs, ours

    def __call__(self, iteration: Iteration, point: Point) -> None:
        logger.info(self._mc, "%s", report.table_row(iteration))
        if iteration.accepted and iteration.kind != "start":
            state = _state(self._mc, cast(CasPoint, point))
            self._mc.dump_chk(state)
            if callable(self._theirs):
                self._theirs({**state, "imacro": iteration.number, "de": iteration.change})
        if self._ours is not None:
            self._ours(iteration, point)


def finish(mc: Any, result: Result) -> tuple[Any, ...]:
    """Return what PySCF's `kernel` expects of its driver, and bring the CI solvers up to date."""
    point = cast(CasPoint, result.point)
    point.integrals.release()  # the Result outlives the run
    state = _state(mc, point)
    orbitals, ci, energies = state["mo"], state["fcivec"], None
    _update_solvers(mc, point, result.converged)
    if mc.canonicalization:
        orbitals, ci, energies = mc.canonicalize(
            orbitals, ci, None, mc.sorting_mo_energy, mc.natorb, state["casdm1"], mc.verbose
        )
        if mc.natorb:
            state["casdm1"] = np.diag(mc.mo_occ[point.problem.hamiltonian.active])
    elif mc.natorb:
        logger.warn(mc, "natorb has no effect without canonicalization; call cas_natorb_()")
    if has_symmetry(mc):
        orbitals = labelled(mc, orbitals)
        _relabel_solvers(mc, point, orbitals.orbsym[point.problem.hamiltonian.active])
    mc.fcisolver.ci = ci
    mc.dump_chk({**state, "mo": orbitals, "fcivec": ci, "mo_energy": energies})
    return result.converged, state["e_tot"], state["e_cas"], ci, orbitals, energies


def _relabel_solvers(mc: Any, point: CasPoint, irreps: HostArray) -> None:
    if not np.array_equal(mc.fcisolver.orbsym, irreps):
        mc.fcisolver.orbsym = irreps
        # These bare labels would not let PySCF find a linear molecule's irrep from `ci`.
        for solver, group in zip(solvers_of(mc), point.problem.groups, strict=True):
            if getattr(solver, "wfnsym", 0) is None:
                solver.wfnsym = group.irrep


def _state(mc: Any, point: CasPoint) -> dict[str, Any]:
    """Return those locals of PySCF's own loop that its checkpoints and most callbacks read."""
    orbitals = point.integrals.orbitals.copy()
    if has_symmetry(mc):
        orbitals = lib.tag_array(orbitals, orbsym=np.array(mc.mo_coeff.orbsym))
    states = [
        roots.group.basis.expand(vector).view(fci.FCIvector)
        for roots in point.roots
        for vector in roots.vectors
    ]
    energy = weights_of(mc) @ _state_energies(point)
    return {
        "casscf": mc,
        "e_tot": energy,
        "e_cas": energy - point.integrals.core_energy,
        "mo": orbitals,
        "fcivec": states if is_averaged(mc) else states[0],
        "casdm1": point.densities.one.copy(),
    }


def _update_solvers(mc: Any, point: CasPoint, converged: bool) -> None:
    for solver, roots in zip(solvers_of(mc), point.roots, strict=True):
        solver.norb, solver.nelec, solver.converged = (
            mc.ncas,
            roots.group.determinants.electrons,
            converged,
        )
    energies = _state_energies(point)
    mc.fcisolver.converged = converged
    mc.fcisolver.eci = energies if is_averaged(mc) else energies[0]
    if is_averaged(mc):
        mc.fcisolver.e_states = energies


def _state_energies(point: CasPoint) -> HostArray:
    return point.integrals.core_energy + np.concatenate([roots.energies for roots in point.roots])

"""Following a run: the log, the checkpoint and the user's callbacks."""

import math
from collections.abc import Callable
from typing import Any, cast

from pyscf.lib import logger
from pyscf.scf import chkfile

from otr_gpu.device.arrays import Array, namespace
from otr_gpu.hosts import report
from otr_gpu.hosts.mean_field.copies import has_temporary_checkpoint
from otr_gpu.hosts.mean_field.levels.exact import ExactBuild
from otr_gpu.hosts.mean_field.objects.traits import has_own_convergence_test, k_point_count
from otr_gpu.scf.point import ScfPoint
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Iteration


class Progress:
    """The solver's callback. Unless the run `seeks_minimum`, its latest point is the best."""

    def __init__(
        self,
        mf: Any,
        callback: Callable[[Iteration, Point], object] | None,
        dump_chk: bool,
        seeks_minimum: bool,
    ) -> None:
        self._mf, self._callback, self._seeks_minimum = mf, callback, seeks_minimum
        # PySCF's temporary file goes with the process, so nobody could restart from it.
        self._saves = dump_chk and bool(mf.chkfile) and not has_temporary_checkpoint(mf)
        self._cells = k_point_count(mf)
        self._cycles, self._lowest_energy = 0, math.inf
        self._last_dm: Any = None
        self._environment: dict[str, Any] | None = None

    def __call__(self, iteration: Iteration, point: Point) -> None:
        assert isinstance(point, ScfPoint)
        logger.info(self._mf, "%s", report.table_row(iteration, self._cells))
        self._cycles += iteration.level == "exact" and iteration.kind != "start"
        if iteration.accepted and iteration.level == "exact":
            self._accept(iteration, point)
        if self._callback is not None:
            try:
                self._callback(iteration, point)
            except StopIteration:
                self._callback = None  # an exact build may still have to conclude the run
                raise

    def check_convergence(self, iteration: Iteration, point: Point) -> bool:
        """Ask the object's own test, which as in PySCF needs at least one cycle."""
        return self._environment is not None and bool(self._mf.check_convergence(self._environment))

    def _accept(self, iteration: Iteration, point: ScfPoint) -> None:
        mf = self._mf
        if point.value < self._lowest_energy or not self._seeks_minimum:
            self._lowest_energy = point.value
            if self._saves:
                orbitals = _orbitals_at(point)
                save_checkpoint(mf, point.build.energy / self._cells, *orbitals)
        is_watched = callable(mf.callback) or has_own_convergence_test(mf)
        is_cycle = iteration.kind != "start"
        self._environment = self._locals(iteration, point) if is_watched and is_cycle else None
        self._last_dm = cast(ExactBuild, point.build).dm
        if is_cycle and callable(mf.callback):
            mf.callback(self._environment)

    def _locals(self, iteration: Iteration, point: ScfPoint) -> dict[str, Any]:
        """Return the locals of PySCF's own loop that have a meaning here."""
        mf, build = self._mf, cast(ExactBuild, point.build)
        model, reference = build.builder, point.determinant.reference
        mo_energy, mo_coeff, mo_occ = _orbitals_at(point)
        change = model.backend.array(build.dm) - model.backend.array(self._last_dm)
        return {
            "mf": mf,
            "mol": mf.mol,
            "cycle": self._cycles - 1,
            "e_tot": build.energy / self._cells,
            "last_hf_e": (build.energy - (iteration.change or 0.0)) / self._cells,
            "mo_energy": mo_energy,
            "mo_coeff": mo_coeff,
            "mo_occ": mo_occ,
            "dm": build.dm,
            "dm_last": self._last_dm,
            "h1e": model.core_hamiltonian,
            "s1e": model.layout.host_overlap,
            "vhf": build.veff,
            "fock": model.layout.fock_for_host(reference, build.fock),
            "norm_gorb": (iteration.gradient_norm or 0.0) / 2,
            "norm_ddm": float(namespace(change).linalg.vector_norm(change)),
            "conv_tol": mf.conv_tol,
            "conv_tol_grad": mf.conv_tol_grad or math.sqrt(mf.conv_tol),
        }


def _orbitals_at(point: ScfPoint) -> tuple[Array, Array, Array]:
    layout = cast(ExactBuild, point.build).builder.layout
    return layout.orbitals_at(*point.canonical(point.determinant, point.build.fock))


def save_checkpoint(mf: Any, e_tot: float, mo_energy: Any, mo_coeff: Any, mo_occ: Any) -> None:
    chkfile.save_mol(mf.mol, mf.chkfile)
    mf.dump_chk({"e_tot": e_tot, "mo_energy": mo_energy, "mo_coeff": mo_coeff, "mo_occ": mo_occ})

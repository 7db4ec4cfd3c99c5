"""Following a run: the log, the user's callbacks, and the place to resume from."""

from collections.abc import Callable
from typing import Any

from pyscf.lib import logger

from otr_gpu.hosts.mean_field import conventions, report
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.point import ScfPoint
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Iteration


class Progress:
    """The solver's callback. `reached` is the last determinant that was accepted."""

    def __init__(self, mf: Any, callback: Callable[[Iteration, Point], object] | None) -> None:
        self._mf, self._callback = mf, callback
        self.reached: Determinant | None = None
        self.exact_steps = 0

    def __call__(self, iteration: Iteration, point: Point) -> None:
        assert isinstance(point, ScfPoint)
        logger.info(self._mf, "%s", report.table_row(iteration))
        is_cycle = iteration.level == "exact" and iteration.kind != "start"
        self.exact_steps += is_cycle
        if iteration.gradient_norm is not None:
            self.reached = point.determinant
            if is_cycle and callable(self._mf.callback):
                self._mf.callback(self._environment(point, iteration.gradient_norm))
        if self._callback is not None:
            self._callback(iteration, point)

    def _environment(self, point: ScfPoint, gradient_norm: float) -> dict[str, Any]:
        """Return the most used of the locals that PySCF's own loop hands to `mf.callback`."""
        mo_coeff, mo_occ = conventions.orbitals_of(point.frame.determinant)
        return {
            "mf": self._mf,
            "mol": self._mf.mol,
            "cycle": self.exact_steps - 1,
            "e_tot": point.value,
            "mo_coeff": mo_coeff,
            "mo_occ": mo_occ,
            "norm_gorb": gradient_norm / 2,
        }

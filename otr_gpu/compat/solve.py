"""`solver`: a minimization that ends with the host at the minimum, or with a RuntimeError."""

import math
from typing import Any

import numpy as np

from otr_gpu.compat.callbacks import INFO, WARNING, Callbacks
from otr_gpu.compat.settings import SolverSettings, checked, solver_options
from otr_gpu.compat.stateful import Host, HostPoint, ObjFunc, UpdateOrbs
from otr_gpu.device.arrays import Array
from otr_gpu.solver.api import minimize
from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.options import Options
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Iteration, Status, Work

_HEADER = f"{'update':>6} {'objective':>22} {'RMS gradient':>13} {'|step|':>9} {'hess_x':>7}"
_UNSETTLED = "the gradient has converged, but the stability check did not; check hess_x and h_diag"


def solver(
    obj_func: ObjFunc,
    update_orbs: UpdateOrbs,
    n_param: int,
    settings: SolverSettings,
    *,
    xp: Any = np,
) -> None:
    """Minimize the objective of a stateful host, as `pyopentrustregion.solver` does.

    The host is left at the solution. A start on a stationary point is always checked for stability.

    Args:
        obj_func: `obj_func(kappa)` returns the value at a trial step, and does not move the host.
        update_orbs: `update_orbs(kappa, grad, h_diag)` moves the host, fills both arrays and
            returns `(value, hess_x)`, where `hess_x(x, out)` fills `out` with the Hessian times x.
            The first call has a zero step.
        n_param: The length of a step.
        settings: A `SolverSettings`.
        xp: The library, such as `cupy`, of the float64 arrays that the callbacks get.

    Raises:
        RuntimeError: The run did not converge, or a callback failed; its exception is the cause.
    """
    settings = checked(settings, SolverSettings, n_param)
    zero = xp.zeros(n_param, dtype=xp.float64)
    minimize_host(obj_func, update_orbs, zero, settings, Callbacks(settings, like=zero))


def minimize_host(
    obj_func: ObjFunc,
    update_orbs: UpdateOrbs,
    zero: Array,
    settings: SolverSettings,
    callbacks: Callbacks,
) -> None:
    """`solver` for settings that are checked, and for a host in any language."""
    host = Host(obj_func, update_orbs, callbacks, settings.n_macro)
    with callbacks.reporting_failure():
        options = solver_options(settings, zero.shape[0])
        callbacks.log(INFO, _HEADER)
        status = _Minimization(host, settings, options).run(HostPoint(host, zero))
        if status is Status.STABILITY_UNSETTLED:
            raise RuntimeError(_UNSETTLED)
        if status not in (Status.MINIMUM, Status.STATIONARY):
            raise RuntimeError(status.message)
        callbacks.log(INFO, status.message)


class _Minimization:
    def __init__(self, host: Host, settings: SolverSettings, options: dict[str, Any]) -> None:
        self._host, self._conv_check, self._options = host, settings.conv_check, options
        self._tolerance: float = options["gradient_tol"]
        self._checked = (0, False)  # an update, and what conv_check said of it
        self._size = self._products = self._reported = 0

    def run(self, start: Point) -> Status:
        model = self._expand(start)
        self._size = model.size
        # Nothing else would lead away from a start on a saddle point.
        self._options["stability"] |= self._converged(model.gradient_norm)
        status, point = self._minimize(start)
        if status is Status.STALLED:
            model = self._expand(point)
            # Scripts ask for the impossible to get the best, and OpenTrustRegion allows it. A stall
            # with more than round-off left to gain is a fault of the host, and stays a failure.
            if model.gradient_norm**2 <= model.noise:
                rms = model.gradient_norm / math.sqrt(model.size)
                message = f"round-off keeps the RMS gradient at {rms:.1e}, above conv_tol"
                self._host.callbacks.warn(message)
                self._tolerance = self._options["gradient_tol"] = math.sqrt(model.noise)
                status, _ = self._minimize(point)
        return status

    def _minimize(self, start: Point) -> tuple[Status, Point]:
        result = minimize(
            start,
            **self._options,
            convergence_test=lambda iteration, _: self._converged(iteration.gradient_norm or 0.0),
            callback=self._report,
        )
        return result.status, result.point

    def _expand(self, point: Point) -> Expansion:
        return Expansion(point, Options(), Work())

    def _converged(self, gradient_norm: float) -> bool:
        """`conv_check` is asked once per update, as it may compare with its previous call."""
        host = self._host
        if self._conv_check is not None and self._checked[0] != host.updates:
            passed = host.callbacks.call("conv_check", self._conv_check)
            self._checked = (host.updates, bool(passed))
        return self._checked[1] or gradient_norm <= self._tolerance

    def _report(self, iteration: Iteration, _: Point) -> None:
        host = self._host
        self._products += iteration.products
        if iteration.gradient_norm is None or self._reported == host.updates:
            return
        if iteration.kind == "escape":
            host.callbacks.log(WARNING, "leaving a saddle point along its unstable direction")
        rms = iteration.gradient_norm / math.sqrt(self._size)
        host.callbacks.log(
            INFO,
            f"{host.updates - 1:>6} {iteration.value:>22.12f} {rms:>13.2e} "
            f"{iteration.step_norm:>9.1e} {self._products:>7}",
        )
        self._products, self._reported = 0, host.updates

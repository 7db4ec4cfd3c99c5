"""OpenTrustRegion 1.0's functions: settings are arguments, and callbacks return their arrays."""

from collections.abc import Callable
from typing import Any

import numpy as np

from otr_gpu.compat.settings import SolverSettings, StabilitySettings
from otr_gpu.compat.solve import solver
from otr_gpu.compat.stability import stability_check
from otr_gpu.compat.stateful import HessX, ObjFunc
from otr_gpu.device.arrays import HostArray

_Product = Callable[[HostArray], HostArray]
_Precond = Callable[[HostArray, float], HostArray]


def solver_py_interface(
    obj_func: ObjFunc,
    update_orbs: Callable[[HostArray], tuple[float, HostArray, HostArray, _Product]],
    n_param: int,
    precond: _Precond | None = None,
    conv_check: Callable[[], bool] | None = None,
    stability: bool | None = None,
    line_search: bool | None = None,
    davidson: bool | None = None,
    jacobi_davidson: bool | None = None,
    prefer_jacobi_davidson: bool | None = None,
    conv_tol: float | None = None,
    n_random_trial_vectors: int | None = None,
    start_trust_radius: float | None = None,
    n_macro: int | None = None,
    n_micro: int | None = None,
    global_red_factor: float | None = None,
    local_red_factor: float | None = None,
    seed: int | None = None,
    verbose: int | None = None,
    logger: Callable[[str], object] | None = None,
) -> None:
    """`solver`, where `update_orbs(kappa)` returns `(value, grad, h_diag, hess_x)`.

    `hess_x(x)` and `precond(residual, mu)` return their vectors too. The other arguments are those
    of `SolverSettings`; `davidson=False` selects "tcg", and `jacobi_davidson=True` that method.
    `None` stands for the default. `prefer_jacobi_davidson` has no effect: its alternative is to
    shrink the radius when a subproblem converges slowly, which this solver never does.
    """

    def update(kappa: HostArray, grad: HostArray, h_diag: HostArray) -> tuple[float, HessX]:
        reply = update_orbs(kappa)
        if not (isinstance(reply, tuple | list) and len(reply) == 4 and callable(reply[3])):
            raise TypeError("it must return (value, grad, h_diag, hess_x)")
        _fill(grad, reply[1], "grad")
        _fill(h_diag, reply[2], "h_diag")
        return reply[0], _in_place(reply[3])

    method = "jacobi-davidson" if jacobi_davidson else "davidson"
    given: dict[str, Any] = {
        "precond": _in_place(precond),
        "conv_check": conv_check,
        "stability": stability,
        "line_search": line_search,
        "subsystem_solver": method if davidson is None or davidson else "tcg",
        "conv_tol": conv_tol,
        "n_random_trial_vectors": n_random_trial_vectors,
        "start_trust_radius": start_trust_radius,
        "n_macro": n_macro,
        "n_micro": n_micro,
        "global_red_factor": global_red_factor,
        "local_red_factor": local_red_factor,
        "seed": seed,
        "verbose": verbose,
        "logger": logger,
    }
    solver(obj_func, update, n_param, SolverSettings(**given))


def stability_check_py_interface(
    h_diag: HostArray,
    hess_x: _Product,
    n_param: int,
    precond: _Precond | None = None,
    jacobi_davidson: bool | None = None,
    conv_tol: float | None = None,
    n_random_trial_vectors: int | None = None,
    n_iter: int | None = None,
    verbose: int | None = None,
    logger: Callable[[str], object] | None = None,
) -> tuple[bool, HostArray]:
    """Return the verdict of `stability_check`, and the unstable direction or zeros.

    `hess_x(x)` and `precond(residual, mu)` return their vectors. The other arguments are those of
    `StabilitySettings`, and `None` stands for the default.
    """
    switches = jacobi_davidson is None or jacobi_davidson
    given: dict[str, Any] = {
        "precond": _in_place(precond),
        "diag_solver": "jacobi-davidson" if switches else "davidson",
        "jacobi_davidson_start": 30,  # fixed in that release
        "conv_tol": conv_tol,
        "n_random_trial_vectors": n_random_trial_vectors,
        "n_iter": n_iter,
        "verbose": verbose,
        "logger": logger,
    }
    kappa = np.zeros(np.shape(h_diag))
    settings = StabilitySettings(**given)
    return stability_check(h_diag, _in_place(hess_x), n_param, settings, kappa), kappa


def _in_place(function: Any) -> Any:
    """Give `function` a last argument for its result. Anything else is judged as a setting."""
    if not callable(function):
        return function
    return lambda *arguments: _fill(arguments[-1], function(*arguments[:-1]), "its result")


def _fill(out: HostArray, values: Any, name: str) -> None:
    if values is None or np.size(values) != out.size:
        found = None if values is None else np.size(values)
        raise ValueError(f"{name} must be an array of {out.size} numbers, not {found}")
    np.copyto(out, np.ravel(values))

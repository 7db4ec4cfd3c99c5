"""`stability_check`: the verdict on a Hessian that is given by its diagonal and its products."""

from dataclasses import replace
from typing import Any

import numpy as np
from array_api_compat import is_array_api_obj, is_writeable_array

from otr_gpu.compat.callbacks import INFO, WARNING, Callbacks
from otr_gpu.compat.settings import StabilitySettings, checked, norm_tolerance, stability_options
from otr_gpu.compat.stateful import HessX
from otr_gpu.device.arrays import Array, namespace, zeros
from otr_gpu.solver import stability
from otr_gpu.solver.eigensolver import Modes
from otr_gpu.solver.expansion import Expansion
from otr_gpu.solver.options import Options
from otr_gpu.solver.protocols import Point
from otr_gpu.solver.results import Verdict
from otr_gpu.solver.run import Run
from otr_gpu.solver.start_vectors import MILD_FOCUS, mode_guesses, random_vectors


def stability_check(
    h_diag: Array,
    hess_x: HessX,
    n_param: int,
    settings: StabilitySettings,
    kappa: Array | None = None,
    *,
    xp: Any = None,
) -> bool:
    """Return whether the Hessian is that of a minimum, as `pyopentrustregion.stability_check` does.

    Args:
        h_diag: The Hessian's diagonal, or an approximation.
        hess_x: `hess_x(x, out)` fills `out` with the Hessian times x.
        n_param: The Hessian's size.
        settings: A `StabilitySettings`.
        kappa: If given, it is filled with the unstable unit direction, or with zeros.
        xp: The array library; by default that of `h_diag`.

    Raises:
        RuntimeError: The check ran out of iterations, or a callback failed.
    """
    settings = checked(settings, StabilitySettings, n_param)
    xp = xp or (namespace(h_diag) if is_array_api_obj(h_diag) else np)
    diagonal = xp.asarray(h_diag, dtype=xp.float64)
    return judge(diagonal, hess_x, n_param, settings, kappa, Callbacks(settings, like=diagonal))


def judge(
    diagonal: Array,
    hess_x: HessX,
    n_param: int,
    settings: StabilitySettings,
    kappa: Array | None,
    callbacks: Callbacks,
) -> bool:
    """`stability_check` for settings that are checked, and for a host in any language."""
    with callbacks.reporting_failure():
        options = stability_options(settings, n_param)
        _require_vector("h_diag", diagonal, n_param)
        if kappa is not None:
            _require_output(kappa, diagonal)
        point = _Curvature(callbacks, diagonal, hess_x)
        verdict = _verdict(point, options, min(settings.n_random_trial_vectors, n_param))
        stable, lowest = verdict.stable, verdict.lowest_eigenvalue
        if not verdict.settled:
            raise RuntimeError(
                f"no verdict after {settings.n_iter} iterations; raise settings.n_iter"
            )
        callbacks.log(
            INFO if stable else WARNING,
            f"{'stable' if stable else 'unstable'}: the lowest eigenvalue is {lowest:.4g}",
        )
        if kappa is not None and stable:
            kappa[...] = 0.0
        elif kappa is not None:
            residual = norm_tolerance(settings.conv_tol, n_param)
            modes = _sharpened(point, options, verdict.direction, residual)
            if not modes.settled:
                callbacks.log(WARNING, "kappa is unstable, but has not converged to conv_tol")
            kappa[...] = modes.vectors[0, :]
    return stable


class _Curvature:
    """A stationary Point that has a Hessian and nothing else."""

    value = 0.0

    def __init__(self, callbacks: Callbacks, diagonal: Array, hess_x: HessX) -> None:
        self._callbacks, self._hess_x = callbacks, hess_x
        self.hessian_diagonal, self.gradient = diagonal, zeros(diagonal.shape, like=diagonal)
        callbacks.equip(self)

    def hessian_product(self, vectors: Array) -> Array:
        return self._callbacks.apply("hess_x", self._hess_x, vectors)

    def move(self, step: Array) -> "_Curvature":
        raise TypeError("a stability check takes no step")


def _verdict(point: _Curvature, options: Options, random_count: int) -> Verdict:
    """The solver's own check, with the script's random vectors among its start vectors."""
    run = Run(options)
    model = Expansion(point, options, run.work["exact"])

    def starts(_: Point) -> Array:
        own = mode_guesses(model, min(options.stability_roots, model.size), options.seed + 1)
        return model.xp.concat([own, random_vectors(model, random_count, options.seed, MILD_FOCUS)])

    return stability.judge(run, model, starts if random_count else None)


def _sharpened(point: _Curvature, options: Options, direction: Array, residual: float) -> Modes:
    """Converge the lowest mode to `residual`, which the verdict alone has no need of."""
    tight = replace(options, stability_tol=residual, stability_reduction=np.finfo(float).eps.item())
    run = Run(replace(tight, stability_roots=1))
    model = Expansion(point, run.options, run.work["exact"])
    return stability.lowest_modes(run, model, lambda _: direction[None, :], floor=np.inf)


def _require_vector(name: str, array: Array, size: int) -> None:
    if tuple(array.shape) != (size,):
        raise ValueError(f"{name} has shape {tuple(array.shape)}, but n_param is {size}")


def _require_output(kappa: Array, like: Array) -> None:
    xp = namespace(like)
    fits = is_array_api_obj(kappa) and namespace(kappa) is xp and is_writeable_array(kappa)
    if not (fits and xp.isdtype(kappa.dtype, "real floating")):
        raise TypeError("kappa must be a writable floating-point array of the library of h_diag")
    _require_vector("kappa", kappa, like.shape[0])

"""OpenTrustRegion's settings, with its defaults, and their translation into our options."""

import dis
import math
import sys
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from numbers import Integral, Real
from types import FrameType
from typing import TYPE_CHECKING, Any, NoReturn, TypeVar

from otr_gpu.device.arrays import Array
from otr_gpu.solver.options import Options

MATCHED_VERSION = (
    "otr_gpu has the interface of OpenTrustRegion 2.0, and not the context and nested settings of "
    "3.0; use a release of the client that was written for 2.0"
)


@dataclass(kw_only=True)
class Settings:
    """What the solver and the stability check share."""

    seed: int = 42
    verbose: int = 0
    logger: Callable[[str], object] | None = None
    precond: Callable[[Array, float, Array], object] | None = None
    project: Callable[[Array], object] | None = None
    initialized: bool = True

    if not TYPE_CHECKING:

        def __getattr__(self, name: str) -> NoReturn:
            raise AttributeError(f"{type(self).__name__} has no {name!r}: {MATCHED_VERSION}")


@dataclass(kw_only=True)
class SolverSettings(Settings):
    """The settings of `solver`. None stands for the default.

    Attributes:
        conv_tol: Converged when the RMS gradient is no larger.
        conv_check: `conv_check()`, called once per update. True also means converged.
        stability: Check the solution, and follow an instability.
        line_search: Search along each step with `obj_func`.
        subsystem_solver: "davidson", "jacobi-davidson" or "tcg".
        n_random_trial_vectors: Random start vectors of a subproblem.
        start_trust_radius: The first radius; zero or less gives the default.
        n_macro: The limit on calls of `update_orbs`.
        n_micro: The limit on iterations per subproblem.
        jacobi_davidson_start: Davidson iterations before Jacobi-Davidson takes over.
        global_red_factor: A subproblem's residual over the gradient, far from the minimum.
        local_red_factor: The same near it.
        precond: `precond(residual, mu, out)` fills `out` with about `(H - mu)^-1 residual`.
        project: `project(vector)` projects orthogonally onto the allowed steps, in place.
        seed: Of the random vectors.
        verbose: 1 shows failures, 2 also saddle points, 3 also every update.
        logger: `logger(message)`, in place of `print`.
        initialized: If false, all settings have their defaults.
    """

    conv_tol: float = 1e-5
    stability: bool = False
    line_search: bool = False
    subsystem_solver: str = "davidson"
    n_random_trial_vectors: int = 1
    start_trust_radius: float = 0.4
    n_macro: int = 150
    n_micro: int = 50
    jacobi_davidson_start: int = 30
    global_red_factor: float = 1e-3
    local_red_factor: float = 1e-4
    conv_check: Callable[[], bool] | None = None


@dataclass(kw_only=True)
class StabilitySettings(Settings):
    """The settings of `stability_check`. None stands for the default.

    Attributes:
        conv_tol: The RMS residual of an unstable direction.
        n_random_trial_vectors: Random start vectors, besides those of the solver.
        n_iter: The limit on Davidson iterations.
        diag_solver: "davidson" or "jacobi-davidson".
        jacobi_davidson_start: Davidson iterations before Jacobi-Davidson takes over.
        precond: `precond(residual, mu, out)` fills `out` with about `(H - mu)^-1 residual`.
        project: `project(vector)` projects orthogonally onto the allowed steps, in place.
        seed: Of the random vectors.
        verbose: 1 shows failures, 2 also saddle points, 3 also every update.
        logger: `logger(message)`, in place of `print`.
        initialized: If false, all settings have their defaults.
    """

    conv_tol: float = 1e-8
    n_random_trial_vectors: int = 20
    n_iter: int = 100
    diag_solver: str = "davidson"
    jacobi_davidson_start: int = 50


_Kind = TypeVar("_Kind", bound=Settings)
_DAVIDSONS = {"davidson": "davidson", "jacobi-davidson": "jacobi-davidson"}
_SMALLEST_COUNTS = {"n_macro": 1, "n_micro": 1, "n_iter": 1, "seed": None, "verbose": None}


def missing_name(name: str) -> NoReturn:
    """The `__getattr__` of a module.

    `hasattr` and the import of a submodule need an AttributeError. But `from ... import` replaces
    that and its message, and lets only another error through. Only the caller tells them apart.
    """
    message = f"there is no {name!r}: {MATCHED_VERSION}"
    if not name.startswith("_") and _is_importing(sys._getframe(1)):
        raise ImportError(message)
    raise AttributeError(message)


def _is_importing(frame: FrameType) -> bool:
    return dis.opname[frame.f_code.co_code[frame.f_lasti]] == "IMPORT_FROM"


def checked(settings: _Kind, kind: type[_Kind], n_param: int) -> _Kind:
    """Return a copy of `settings` that holds a valid value for each name."""
    if not isinstance(settings, kind):
        raise TypeError(f"settings must be {kind.__name__}, not {type(settings).__name__}")
    if not isinstance(n_param, Integral) or n_param < 1:
        raise RuntimeError(f"n_param must be a positive integer, not {n_param!r}")
    for name in sorted(vars(settings).keys() - {field.name for field in fields(settings)}):
        warnings.warn(f"{kind.__name__} has no setting {name!r}; it is ignored", stacklevel=3)
    values = {}
    for field in fields(kind) if settings.initialized else ():
        value = _understood(field.name, field.default, getattr(settings, field.name))
        requirement = _unmet_requirement(field.name, field.default, value)
        if requirement:
            raise RuntimeError(f"settings.{field.name} must be {requirement}, not {value!r}")
        values[field.name] = value
    return kind(**values)


def solver_options(settings: SolverSettings, n_param: int) -> dict[str, Any]:
    radius = settings.start_trust_radius
    return {
        **_shared_options(settings, n_param),
        "gradient_tol": norm_tolerance(settings.conv_tol, n_param),
        # `n_macro` leaves rejected steps out, so the Host counts instead.
        "max_iterations": sys.maxsize,
        "stability": bool(settings.stability),
        "line_search": bool(settings.line_search),
        "subproblem": _choice(settings, "subsystem_solver", {**_DAVIDSONS, "tcg": "truncated-cg"}),
        "random_vectors": min(settings.n_random_trial_vectors, n_param),
        "radius": radius if radius > 0 else SolverSettings.start_trust_radius,
        "max_micro_iterations": settings.n_micro,
        "global_reduction": settings.global_red_factor,
        "local_reduction": settings.local_red_factor,
    }


def stability_options(settings: StabilitySettings, n_param: int) -> Options:
    return Options(
        **_shared_options(settings, n_param),
        subproblem=_choice(settings, "diag_solver", _DAVIDSONS),
        max_stability_iterations=settings.n_iter,
    )


def norm_tolerance(rms: float, n_param: int) -> float:
    """A tolerance of zero is legal there: it leaves the decision to `conv_check`."""
    return max(rms * math.sqrt(n_param), sys.float_info.min)


def _shared_options(settings: SolverSettings | StabilitySettings, n_param: int) -> dict[str, Any]:
    return {
        "seed": int(settings.seed) % 2**32,
        "jacobi_davidson_start": settings.jacobi_davidson_start,
        "subspace_size": Options.subspace_size + min(settings.n_random_trial_vectors, n_param),
    }


def _choice(settings: Settings, name: str, choices: Mapping[str, str]) -> str:
    value = getattr(settings, name)
    if not isinstance(value, str) or value.lower() not in choices:
        raise RuntimeError(f"settings.{name} must be one of {tuple(choices)}, not {value!r}")
    return choices[value.lower()]


def _understood(name: str, default: Any, value: Any) -> Any:
    """Clients copy their own attributes of these names, whatever those hold."""
    if value is None or (name == "conv_check" and isinstance(value, bool)):
        return default
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def _unmet_requirement(name: str, default: Any, value: Any) -> str | None:
    if default is None:
        return None if value is None or callable(value) else "a function or None"
    if isinstance(default, bool | str):
        return None
    if isinstance(default, int):
        smallest = _SMALLEST_COUNTS.get(name, 0)
        if not isinstance(value, Integral):
            return "an integer"
        return None if smallest is None or int(value) >= smallest else f"at least {smallest}"
    if not isinstance(value, Real) or not math.isfinite(value):
        return "a finite number"
    return "between 0 and 1" if name.endswith("_factor") and not 0 < float(value) < 1 else None

"""The class that is mixed into a PySCF localizer to replace its iterations."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pyscf import lo
from pyscf.lib import logger
from pyscf.tools import mo_mapping

from otr_gpu.device.arrays import Array, HostArray, to_device
from otr_gpu.hosts.localization.guess import atomic_rotation
from otr_gpu.hosts.localization.inputs import checked_orbitals, require_atoms
from otr_gpu.hosts.localization.problem import Builder
from otr_gpu.hosts.localization.settings import CostSettings
from otr_gpu.hosts.mixin import TrustRegion
from otr_gpu.localization.costs import Cost, PowerSum
from otr_gpu.localization.driver import optimize, solver_options
from otr_gpu.localization.operators import Operators
from otr_gpu.solver.options import Options
from otr_gpu.solver.results import Iteration

_COSTS = {lo.Boys: "boys", lo.PM: "pm", lo.ER: "er"}
_DEFINING_METHODS = ("cost_function", "get_grad", "gen_g_hop", "get_jk", "get_proj_data")
_STEPS_PER_CYCLE = 10  # one of PySCF's cycles takes up to 20 steps


class TrustRegionLocalizer(TrustRegion):
    """A localizer that is optimized by otr_gpu. `result` is the Result of its last run."""

    _keys = frozenset({"result", "max_memory"})

    def kernel(
        self: Any,
        mo_coeff: Array = None,
        callback: Callable[[dict[str, Any]], object] | None = None,
        verbose: Any = None,
    ) -> Array:
        """Return the localized orbitals. As in PySCF, a given `mo_coeff` is also the start."""
        settings, log = _settings_of(self), logger.new_logger(self, verbose)
        given, like = checked_orbitals(self.mol, self.mo_coeff if mo_coeff is None else mo_coeff)
        self.dump_flags()
        guess = np.eye(given.shape[1]) if mo_coeff is not None else _guess(self, given)
        options = _options(self, given.shape[1], settings, callback, log)
        max_memory = getattr(self, "max_memory", self.mol.max_memory)
        start = given @ guess
        builder = Builder(self.mol, start, like, max_memory, options.subspace_size)
        self.result = None
        rotation, result = optimize(*_problem(self, builder, settings, start, log), options)
        # PySCF puts each localized orbital in the place of the one it resembles most.
        rotation = guess @ rotation
        order = mo_mapping.mo_1to1map(rotation) if len(rotation) else []
        self.mo_coeff, self.result = to_device(given @ rotation[:, order], like), result
        self.norb = len(rotation)
        announce = log.note if result.converged else log.warn
        cost = settings.sign * result.point.value
        announce("localization cost = %.12g: %s", cost, result.status.message)
        return self.mo_coeff


def wrap(localizer: Any, options: Mapping[str, Any]) -> Any:
    """Return a copy of `localizer` with TrustRegionLocalizer mixed in."""
    wrapped = TrustRegionLocalizer._wrap(localizer, options)
    _settings_of(wrapped)  # a mistake shows now, not at the run
    Options.from_keywords(wrapped._trust_region_options, others=("density_fit",))
    return wrapped


def _solver_keywords(localizer: Any) -> dict[str, Any]:
    options = localizer._trust_region_options
    return {name: value for name, value in options.items() if name != "density_fit"}


def _overrides(localizer: Any, stock: type, name: str) -> bool:
    method = getattr(localizer, name, None)
    return getattr(method, "__func__", method) is not getattr(stock, name, None)


def _settings_of(localizer: Any) -> CostSettings:
    name = type(localizer).__name__.removeprefix(TrustRegion.__name_mixin__)
    stock = next((known for known in _COSTS if isinstance(localizer, known)), None)
    if stock is None or isinstance(localizer, lo.boys.OrbitalLocalizerComplex):
        raise NotImplementedError(f"{name} is not supported; use lo.Boys, lo.PM or lo.ER")
    for method in _DEFINING_METHODS:
        if _overrides(localizer, stock, method):
            raise NotImplementedError(
                f"{name} overrides {method}, and so has a cost that is not known here; "
                "give that cost to otr_gpu.minimize as a Point"
            )
    density_fit = localizer._trust_region_options.get("density_fit")
    if stock is not lo.PM:
        return CostSettings.from_arguments(_COSTS[stock], None, None, density_fit)
    charges = None if _has_own_charges(localizer) else localizer.pop_method
    settings = CostSettings.from_arguments("pm", charges, localizer.exponent, density_fit)
    return replace(settings, minao=localizer.minao)


def _has_own_charges(localizer: Any) -> bool:
    return isinstance(localizer, lo.PM) and (
        localizer.pop_method is None or _overrides(localizer, lo.PM, "atomic_pops")
    )


def _problem(
    localizer: Any, builder: Builder, settings: CostSettings, start: HostArray, log: Any
) -> tuple[Cost, Operators]:
    if _has_own_charges(localizer) and start.size:
        matrices = np.asarray(localizer.atomic_pops(localizer.mol, start)).real
        return PowerSum(settings.exponent), builder.given_charges(matrices)
    require_atoms(localizer.mol)
    if settings.cost == "er" and localizer._trust_region_options.get("density_fit") is None:
        settings = replace(settings, density_fit=not builder.exact_repulsion_fits())
        if settings.density_fit:
            log.warn("exact integrals do not fit max_memory, so the cost is density-fitted")
    return builder.build(settings)


def _guess(localizer: Any, orbitals: HostArray) -> HostArray:
    """Follow `init_guess`. A random one needs no noise here, as saddle points are left anyway."""
    name = str(localizer.init_guess).lower()
    if name.startswith("cho") and orbitals.size and localizer.mol.natm:
        return localizer.copy().set(mo_coeff=orbitals).init_guess_by_cholesky()
    if name == "atomic":
        return atomic_rotation(localizer.mol, orbitals)
    return np.eye(orbitals.shape[1])


def _options(
    localizer: Any,
    size: int,
    settings: CostSettings,
    callback: Callable[[dict[str, Any]], object] | None,
    log: Any,
) -> Options:
    keywords = _solver_keywords(localizer)
    own_callback = keywords.get("callback")

    def follow(iteration: Iteration, point: Any) -> None:
        cost = settings.sign * iteration.value
        if iteration.accepted:
            log.info(
                "step %d  f(x)= %.14g  |g|= %g", iteration.number, cost, iteration.gradient_norm
            )
            if callback is not None:
                callback(
                    {"imacro": iteration.number, "e": cost, "norm_gorb": iteration.gradient_norm}
                )
        if own_callback is not None:
            own_callback(iteration, point)

    defaults = {
        # PySCF's own default is 30 times looser, where soft modes fake negative curvature.
        "gradient_tol": localizer.conv_tol_grad or 0.01 * math.sqrt(localizer.conv_tol),
        "max_iterations": _STEPS_PER_CYCLE * localizer.max_cycle,
    }
    return solver_options(size, {**defaults, **keywords, "callback": follow})

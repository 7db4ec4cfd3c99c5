"""The options of a wrapped mean field: the solver's, and some of its own."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from pyscf.lib import logger

from otr_gpu.hosts.mean_field.checking.external import require_external_support
from otr_gpu.hosts.mean_field.objects.maximum_overlap import maximum_overlap_rule
from otr_gpu.hosts.mean_field.objects.traits import (
    electron_total,
    has_k_points,
    has_own_convergence_test,
    is_smeared,
    k_point_count,
    reference_of,
)
from otr_gpu.hosts.mean_field.progress import Progress
from otr_gpu.hosts.mean_field.starting.moments import checked_moments
from otr_gpu.scf.determinant import Reference
from otr_gpu.scf.search.problem import convergence_test
from otr_gpu.scf.search.varied import checked_starts
from otr_gpu.solver.options import Options, switch

_SWITCHES = {
    "follow_external": False,
    "check_external": False,
    "check_spin": True,
    "excited": False,
}
_OWN = (*_SWITCHES, "starts", "moments")


@dataclass(frozen=True)
class ScfOptions:
    follow_external: bool
    check_external: bool
    check_spin: bool
    excited: bool
    starts: int
    moments: tuple[float, ...] | None
    solver: Mapping[str, Any]

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "ScfOptions":
        """Check all keywords, and set the solver's apart."""
        options = Options.from_keywords(keywords, others=_OWN)
        switches = {name: switch(keywords, name, default) for name, default in _SWITCHES.items()}
        for name, value in switches.items():
            if value and name.endswith("_external") and not options.stability:
                raise ValueError(f"{name} needs the stability check; drop stability=False")
        starts, moments = checked_starts(keywords.get("starts", 1)), keywords.get("moments")
        solver = {name: value for name, value in keywords.items() if name not in _OWN}
        return cls(
            **switches,
            starts=starts,
            moments=None if moments is None else checked_moments(moments),
            solver=solver,
        )

    def asks_for_state(self, mf: Any) -> bool:
        return self.excited or maximum_overlap_rule(mf) is not None

    def require_suited_to(self, mf: Any) -> None:
        """Both searches go from one determinant to a lower one."""
        search = "follow_external" if self.follow_external else "starts" if self.starts > 1 else ""
        if search and is_smeared(mf):
            raise NotImplementedError(f"{search} is not supported with smearing; drop one of them")
        if self.asks_for_state(mf) and (other := search or "smearing" * is_smeared(mf)):
            raise ValueError(f"{other} would leave an excited state; drop one of them")
        if self.asks_for_state(mf) and self.moments is not None:
            raise ValueError("moments would leave an excited state; drop one of them")
        if self.check_external and (is_smeared(mf) or self.asks_for_state(mf)):
            other = "smearing" if is_smeared(mf) else "an excited state"
            raise NotImplementedError(
                f"check_external is not supported with {other}; drop one of them"
            )
        if is_smeared(mf) and mf.do_disp():
            logger.warn(
                mf, "PySCF's smearing leaves dispersion out of the energy, but not the forces"
            )
        is_paired = has_k_points(mf) and reference_of(mf) is Reference.RESTRICTED
        if is_paired and electron_total(mf) % 2 and mf.mu0 is None:
            logger.warn(
                mf,
                "PySCF's restricted smearing rounds the %d electrons of all k-points up to an even "
                "number, and so does this run; use an even number of k-points, or KUHF or KUKS",
                electron_total(mf),
            )
        if self.follow_external or self.check_external:
            require_external_support(mf)

    def for_solver(self, mf: Any, dump_chk: bool) -> Options:
        """Add the object's own settings. PySCF's gradient is half of ours."""
        progress = Progress(mf, self.solver.get("callback"), dump_chk, not self.asks_for_state(mf))
        tolerance = self.solver.get("gradient_tol") or 2 * (
            mf.conv_tol_grad or math.sqrt(mf.conv_tol)
        )
        defaults = {
            "gradient_tol": tolerance,
            "max_iterations": max(int(mf.max_cycle), 0),
            "convergence_test": progress.check_convergence
            if has_own_convergence_test(mf)
            else convergence_test(k_point_count(mf) * mf.conv_tol, tolerance),
        }
        return Options.from_keywords({**defaults, **self.solver, "callback": progress})

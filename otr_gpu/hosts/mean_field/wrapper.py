"""The class that is mixed into a mean field to replace its SCF iterations."""

from collections.abc import Mapping
from typing import Any

from pyscf.lib import logger

from otr_gpu.hosts import report
from otr_gpu.hosts.mean_field import copies
from otr_gpu.hosts.mean_field.backends import backend_of
from otr_gpu.hosts.mean_field.checking.stability import stability
from otr_gpu.hosts.mean_field.driver import run_scf
from otr_gpu.hosts.mean_field.levels.reuse import Reusable
from otr_gpu.hosts.mean_field.levels.screening import SCREENERS
from otr_gpu.hosts.mean_field.objects import conversion
from otr_gpu.hosts.mean_field.objects.maximum_overlap import maximum_overlap_rule
from otr_gpu.hosts.mean_field.objects.refusals import require_supported, require_valid_settings
from otr_gpu.hosts.mean_field.objects.traits import has_symmetry, is_periodic
from otr_gpu.hosts.mean_field.options import ScfOptions
from otr_gpu.hosts.mean_field.periodic.refusals import require_cell_options
from otr_gpu.hosts.mean_field.periodic.starter import FORBIDDEN_FILLING
from otr_gpu.hosts.mean_field.periodic.symmetry import symmetry_name
from otr_gpu.hosts.mean_field.starting.arguments import Arguments
from otr_gpu.hosts.mean_field.starting.states import WantedState
from otr_gpu.hosts.mixin import TrustRegion
from otr_gpu.scf.results import ScfResult
from otr_gpu.solver.options import Options
from otr_gpu.solver.results import Status


class _OfPlainCell:
    """A method that a cell takes from its plain mean field, as PySCF tests for the exact class."""

    def __set_name__(self, _: type, name: str) -> None:
        self._name = name

    def __get__(self, mf: Any, _: type | None = None) -> Any:
        if mf is None:
            return self
        owner = mf.undo_trust_region() if is_periodic(mf) else super(TrustRegionSCF, mf)
        return getattr(owner, self._name)


class TrustRegionSCF(TrustRegion):
    """A mean field that is optimized by otr_gpu. `result` is the ScfResult of its last run."""

    _own_attributes = (
        *TrustRegion._own_attributes,
        "_surrogate_description",
        "_reusable",
        "_state",
    )
    _unpickled = ("_reusable",)
    _independent_copy = staticmethod(copies.independent_copy)
    _reusable: Reusable | None = None
    _state: WantedState | None = None
    TDA, TDHF, TDDFT, TDDFTNoHybrid, CasidaTDDFT = (_OfPlainCell() for _ in range(5))

    def kernel(
        self: Any,
        dm0: Any = None,
        mo_occ: Any = None,
        *,
        mo_coeff: Any = None,
        dump_chk: bool = True,
    ) -> float:
        """Minimize the energy, or converge an excited state, and return the energy.

        Start from `kernel(dm0)` as in plain PySCF, or from `kernel(mo_coeff, mo_occ)` as with
        `newton()`. Without either, orbitals on the object are used, or else `init_guess`.
        """
        return self._kernel(Arguments.of(self, dm0, mo_coeff, mo_occ), dump_chk)

    scf = kernel

    def _kernel(self: Any, arguments: Arguments, dump_chk: bool = True) -> float:
        require_supported(self)
        require_valid_settings(self)
        backend = backend_of(self)
        backend.check(self)
        clock = logger.process_clock(), logger.perf_counter()
        self.dump_flags()
        self.build(self.mol)
        self.pre_kernel({"mf": self, "mol": self.mol})

        with backend.running(self):
            self.result = result = run_scf(self, arguments, dump_chk)

        logger.info(self, "%s", report.work_line(result))
        logger.timer(self, "SCF", *clock)
        _announce(self, result)
        outcome = {
            name: getattr(self, name) for name in ("e_tot", "mo_energy", "mo_coeff", "mo_occ")
        }
        self.post_kernel({"mf": self, "mol": self.mol, "scf_conv": self.converged, **outcome})
        return self.e_tot

    def stability(
        self: Any,
        internal: bool | None = True,
        external: bool | None = False,
        verbose: Any = None,
        return_status: bool = False,
        *,
        nroots: int | None = None,
        tol: float | None = None,
    ) -> Any:
        """Check the orbitals, and return what PySCF's method does.

        `tol`, the tolerance of PySCF's own eigensolver, has no effect.
        """
        options = dict(ScfOptions.from_keywords(self._trust_region_options).solver)
        if nroots is not None:
            options["stability_roots"] = max(nroots, Options.stability_roots)
        return stability(self, options, internal, external, verbose, return_status)

    def to_gpu(self: Any) -> Any:
        """Return the gpu4pyscf counterpart, with the same options and no `result`."""
        # The conversions look a class up by its name, and know nothing of the mixin.
        return _in_place_of(self, conversion.to_gpu(self.undo_trust_region()))

    def to_cpu(self: Any) -> Any:
        """Return the PySCF counterpart, with the same options and no `result`."""
        return _in_place_of(self, conversion.to_cpu(self.undo_trust_region()))

    def _transfer_attrs_(self: Any, dst: Any) -> Any:
        """`to_ks()` and `to_hf()` build a new object, and end here."""
        return wrap(super()._transfer_attrs_(dst), self._trust_region_options)  # type: ignore[misc]

    def __setstate__(self: Any, state: dict[str, Any]) -> None:
        super().__setstate__(state)  # type: ignore[misc]
        # Both libraries leave None in place of their tables of integral screeners.
        for name in SCREENERS:
            if vars(self).get(name, {}) is None:
                setattr(self, name, {})


def _in_place_of(mf: Any, converted: Any) -> Any:
    """Wrap the other library's counterpart of `mf`, which knows nothing of an excited state."""
    wrapped = wrap(converted, mf._trust_region_options)
    wrapped._state = mf._state
    if (rule := maximum_overlap_rule(mf)) is not None:
        wrapped.get_occ = rule
    return wrapped


def _announce(mf: Any, result: ScfResult) -> None:
    for line in (*report.minima_lines(result.minima), *report.external_lines(result.external)):
        logger.note(mf, "%s", line)
    is_fine = result.status in (Status.MINIMUM, Status.STATIONARY, Status.EXCITED_STATE)
    announce = logger.note if is_fine else logger.warn
    announce(mf, "%s", report.verdict_line(result))
    if result.converged and not result.aufbau and is_periodic(mf) and symmetry_name(mf):
        logger.warn(mf, "%s", FORBIDDEN_FILLING)
    # With follow_external, the reason why it was not followed has been given.
    if result.spin_unstable and not mf._trust_region_options.get("follow_external"):
        remedy = "pass follow_external=True (--follow-external in the command), or use UHF or UKS"
        # The lower orbitals seldom have the point group.
        remedy += " without symmetry" * has_symmetry(mf)
        logger.warn(mf, "%s", report.spin_instability_line(remedy))


def wrap(mf: Any, options: Mapping[str, Any]) -> Any:
    """Return a copy of `mf` with TrustRegionSCF mixed in. Wrapping again updates the options."""
    require_supported(mf)
    wrapped = TrustRegionSCF._wrap(mf, options)
    ScfOptions.from_keywords(wrapped._trust_region_options)  # a mistake shows now, not at the run
    if is_periodic(wrapped):
        require_cell_options(wrapped._trust_region_options)
    copies.separate_temporary_checkpoint(wrapped)
    return wrapped

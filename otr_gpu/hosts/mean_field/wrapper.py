"""The class that is mixed into a mean field to replace its SCF iterations."""

import copy
import shutil
from collections.abc import Mapping
from typing import Any

from pyscf import lib
from pyscf.lib import logger

from otr_gpu.hosts.mean_field import conversion, report
from otr_gpu.hosts.mean_field.backend import backend_of
from otr_gpu.hosts.mean_field.calculation import Calculation
from otr_gpu.hosts.mean_field.start import has_symmetry
from otr_gpu.hosts.mean_field.support import is_on_gpu, require_supported, require_valid_settings
from otr_gpu.solver.options import Options
from otr_gpu.solver.results import Result, Status

# A run fills these in place, so the wrapper needs its own.
_MUTABLE_PARTS = (
    "grids",
    "nlcgrids",
    "cphf_grids",
    "with_df",
    "with_solvent",
    "with_x2c",
    "irrep_nelec",
    "scf_summary",
    "_opt",
    "_opt_gpu",
    "_opt_jengine",
    "_numint",
)


class TrustRegionSCF:
    """A mean field that is optimized by otr_gpu. `result` is the Result of its last run."""

    __name_mixin__ = "TrustRegion"
    _outcome: tuple[str, Result] | None = None

    @property
    def result(self) -> Result | None:
        """None before a run, and after a conversion such as `to_uhf()`, which it does not cover."""
        name, result = self._outcome or ("", None)
        return result if name == type(self).__name__ else None

    def kernel(
        self: Any,
        dm0: Any = None,
        mo_occ: Any = None,
        *,
        mo_coeff: Any = None,
        dump_chk: bool = True,
    ) -> float:
        """Minimize the energy and return it.

        Start from `kernel(dm0)` as in plain PySCF, or from `kernel(mo_coeff, mo_occ)` as with
        `newton()`. Without either, orbitals on the object are used, or else `init_guess`.
        """
        if mo_occ is not None and mo_coeff is None:
            dm0, mo_coeff = None, self.mo_coeff if dm0 is None else dm0
        if dm0 is not None and mo_coeff is not None:
            raise ValueError("give either dm0 or mo_coeff, not both")
        if mo_coeff is not None and mo_occ is None:
            mo_occ = self.mo_occ
        if (mo_coeff is None) != (mo_occ is None):
            raise ValueError("a start from orbitals needs both mo_coeff and mo_occ")
        require_supported(self)
        require_valid_settings(self)
        backend = backend_of(self)
        backend.check(self)
        clock = logger.process_clock(), logger.perf_counter()
        self.dump_flags()
        self.build(self.mol)
        if getattr(self, "check_convergence", None):
            logger.warn(self, "check_convergence is ignored; use the option convergence_test")

        options = self._trust_region_options
        with backend.running(self, options.get("subspace_size", Options.subspace_size)):
            calculation = Calculation(self, options)
            starter = calculation.starter
            if dm0 is not None:
                start = starter.from_density(dm0)
            elif mo_coeff is not None:
                start = starter.from_orbitals(mo_coeff, mo_occ)
            elif self.mo_coeff is not None and self.mo_occ is not None:
                start = starter.from_density(self.make_rdm1())
            else:
                start = starter.from_guess()
            self._outcome, self.converged = None, False
            result = calculation.solve(start)
            self._outcome = (type(self).__name__, result)

        logger.info(self, "%s", report.work_line(result))
        logger.timer(self, "SCF", *clock)
        if self.chkfile and dump_chk:
            backend.save_checkpoint(self)
        self._finalize()
        announce = (
            logger.note if result.status in (Status.MINIMUM, Status.STATIONARY) else logger.warn
        )
        group = self.mol.groupname if has_symmetry(self) else None
        announce(self, "%s", report.verdict_line(result, group))
        return self.e_tot

    scf = kernel

    def reset(self: Any, mol: Any = None) -> Any:
        self._outcome = None
        return super().reset(mol)  # type: ignore[misc]

    def to_gpu(self: Any) -> Any:
        """Return the gpu4pyscf counterpart, with the same options and no `result`."""
        return wrap(conversion.to_gpu(_unwrapped(self)), self._trust_region_options)

    def to_cpu(self: Any) -> Any:
        """Return the PySCF counterpart, with the same options and no `result`."""
        plain = _unwrapped(self)
        return wrap(plain.to_cpu() if is_on_gpu(plain) else plain, self._trust_region_options)


def _unwrapped(mf: Any) -> Any:
    """The conversions look a class up by its name, and know nothing of the mixin."""
    plain = lib.view(mf, lib.drop_class(type(mf), TrustRegionSCF))
    vars(plain).pop("_outcome", None)
    return plain


def wrap(mf: Any, options: Mapping[str, Any]) -> Any:
    """Return a copy of `mf` with TrustRegionSCF mixed in. Wrapping again updates the options."""
    require_supported(mf)
    Options.from_keywords(options)  # a mistake shows now, not after the integrals are built
    wrapped = mf.undo_soscf() if hasattr(mf, "undo_soscf") else mf.copy()
    for name in _MUTABLE_PARTS:
        if name in vars(wrapped):
            setattr(wrapped, name, _shallow_copy(getattr(wrapped, name)))
    _separate_temporary_checkpoint(wrapped)
    wrapped._trust_region_options = {**getattr(mf, "_trust_region_options", {}), **options}
    if not isinstance(wrapped, TrustRegionSCF):
        lib.set_class(wrapped, (TrustRegionSCF, type(wrapped)))
    return wrapped


def _shallow_copy(part: Any) -> Any:
    # copy.copy would go through PySCF's pickling rules, which drop cached integrals and stdout.
    return part.copy() if hasattr(part, "copy") else copy.copy(part)


def _separate_temporary_checkpoint(mf: Any) -> None:
    """A file that the user named is shared; PySCF's temporary one belongs to the original."""
    original = getattr(mf, "_chkfile", None)
    if original is not None and original.name == mf.chkfile:
        mf._chkfile = lib.NamedTemporaryFile(dir=lib.param.TMPDIR)
        mf.chkfile = shutil.copyfile(original.name, mf._chkfile.name)

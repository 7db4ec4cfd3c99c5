"""Making a new Psi4 wavefunction like a given one, as Psi4's driver would."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from psi4 import core
from psi4.driver import p4util

from otr_gpu.hosts.psi4.fock import electron_counts

_AUXILIARY_BASES = ("DF_BASIS_SCF", "BASIS_RELATIVISTIC")
_DISPERSION = "-D Energy"


def blank_like(wfn: Any, kind: type) -> Any:
    """Return a wavefunction of class `kind` with the molecule, bases and functional of `wfn`.

    This needs the `scf_options`, from which Psi4 picks the spin of the functional's potential.
    """
    core.prepare_options_for_module("SCF")
    blank = kind(core.Wavefunction(wfn.molecule(), wfn.basisset()), wfn.functional())
    for name in _AUXILIARY_BASES:
        if (basis := _auxiliary_basis(wfn, name)) is not None:
            blank.set_basisset(name, basis)
    return blank


def _auxiliary_basis(wfn: Any, name: str) -> Any:
    try:
        return wfn.get_basisset(name)
    except RuntimeError:  # Psi4 has no way to ask first
        return None


def fitting_functions(wfn: Any) -> int:
    fitting = _auxiliary_basis(wfn, "DF_BASIS_SCF")
    # A placeholder of one function stands for no fitting basis.
    return fitting.nbf() if fitting is not None and fitting.nbf() > 1 else 0


@contextmanager
def scf_options(start: Any) -> Iterator[None]:
    """Set what Psi4's driver sets around an SCF, and restore the user's options afterwards."""
    fitted = fitting_functions(start) > 0
    stash = p4util.OptionsState(["SCF_TYPE"], ["SCF", "REFERENCE"], ["SCF", "STABILITY_ANALYSIS"])
    try:
        if not core.has_global_option_changed("SCF_TYPE"):
            core.set_global_option("SCF_TYPE", "DF" if fitted else "PK")
        if "DF" in core.get_global_option("SCF_TYPE") and not fitted:
            raise ValueError(
                "scf_type asks for density fitting, but the wavefunction was made without; "
                "restore scf_type, or run psi4.energy again"
            )
        spin = "R" if isinstance(start, core.RHF) else "U"
        method = "KS" if start.functional().needs_xc() else "HF"
        core.set_local_option("SCF", "REFERENCE", spin + method)
        core.set_local_option("SCF", "STABILITY_ANALYSIS", "NONE")
        yield
    finally:
        stash.restore()


class _Uncached:
    """Caching the AOs on the grid pays over many builds, and is left until they are certain."""

    cache_size = 0

    @property
    def memory_collocation_(self) -> int:
        return 0

    @memory_collocation_.setter
    def memory_collocation_(self, doubles: int) -> None:
        self.cache_size = doubles

    def cache_grid(self: Any) -> None:
        if self.functional().needs_xc():
            self.V_potential().build_collocation_cache(self.cache_size)


class _WorkingRHF(_Uncached, core.RHF):  # type: ignore[misc]
    pass


class _WorkingUHF(_Uncached, core.UHF):  # type: ignore[misc]
    pass


def initialized_like(start: Any) -> Any:
    wfn = blank_like(start, _WorkingRHF if isinstance(start, core.RHF) else _WorkingUHF)
    external = start.external_pot() if hasattr(start, "external_pot") else None
    if (external := getattr(core, "EXTERN", external)) is not None:
        wfn.set_external_potential(external)
    if hasattr(start, "_disp_functor"):
        wfn._disp_functor = start._disp_functor
    # Psi4 1.11 drops the variable when it finishes.
    is_kept = start.has_variable(_DISPERSION)
    wfn.set_variable(
        _DISPERSION, start.variable(_DISPERSION) if is_kept else start.get_energies("-D")
    )
    wfn.guess_Ca(start.Ca_subset("SO", "OCC"))
    wfn.guess_Cb(start.Cb_subset("SO", "OCC"))
    wfn.initialize()
    same_space = wfn.Ca().shape == start.Ca().shape
    if not (same_space and np.allclose(wfn.H().np, start.H().np, rtol=0, atol=1e-8)):
        raise ValueError(
            "Psi4's options no longer give this wavefunction's one-electron Hamiltonian or orbital "
            "space; restore the geometry, field, external potential, relativistic and s_tolerance "
            "settings"
        )
    if electron_counts(wfn) != electron_counts(start):
        raise ValueError(
            f"docc and socc ask for {electron_counts(wfn)} alpha and beta electrons, but the "
            f"wavefunction has {electron_counts(start)}; restore them, or run psi4.energy again"
        )
    return wfn

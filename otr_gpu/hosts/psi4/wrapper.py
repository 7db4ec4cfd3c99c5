"""Psi4 wavefunctions whose `compute_energy()` ends in a verified minimum."""

from collections.abc import Mapping
from typing import Any

from psi4 import core
from psi4.driver.p4util.exceptions import SCFConvergenceError

from otr_gpu.hosts.psi4.calculation import optimize, read_options
from otr_gpu.hosts.psi4.cloning import blank_like, scf_options
from otr_gpu.hosts.psi4.fock import channels_of
from otr_gpu.hosts.psi4.support import require_supported
from otr_gpu.scf.results import ScfResult

_ENERGY_PARTS = ("Nuclear", "One-Electron", "Two-Electron", "XC", "VV10", "-D", "Total Energy")


class TrustRegionWavefunction:
    """A wavefunction that is optimized by otr_gpu. `result` is the Result of its last run."""

    result: ScfResult | None = None

    def compute_energy(self: Any) -> float:
        """Minimize from the present orbitals, and return the energy.

        As in Psi4, a run that does not converge raises unless `fail_on_maxiter` is false. The
        orbitals that it reached are kept either way.
        """
        require_supported(self)
        solved, result = optimize(self, self._trust_region_options)
        _take_over(self, solved)
        self.result = result
        if not result.converged and core.get_option("SCF", "FAIL_ON_MAXITER"):
            last = [step for step in result.history if step.accepted][-1]
            description = f"trust-region SCF ({result.status.message})"
            raise SCFConvergenceError(
                description, solved.iteration_, self, last.change or 0.0, last.gradient_norm
            )
        return self.energy()

    kernel = compute_energy

    def run(self: Any) -> Any:
        """Like `compute_energy`, but return the wavefunction."""
        self.compute_energy()
        return self


class TrustRegionRHF(TrustRegionWavefunction, core.RHF):  # type: ignore[misc]
    """Psi4's RHF and RKS."""


class TrustRegionUHF(TrustRegionWavefunction, core.UHF):  # type: ignore[misc]
    """Psi4's UHF and UKS."""


def wrap(wfn: Any, options: Mapping[str, Any]) -> Any:
    """Return a wavefunction with the orbitals of `wfn`. Wrapping again updates the options."""
    require_supported(wfn)
    read_options(options)  # a mistake shows now, not after the integrals are built
    with scf_options(wfn):
        wrapped = blank_like(wfn, TrustRegionRHF if isinstance(wfn, core.RHF) else TrustRegionUHF)
    _take_over(wrapped, wfn)
    if hasattr(wfn, "_disp_functor"):
        wrapped._disp_functor = wfn._disp_functor
    wrapped._trust_region_options = {**getattr(wfn, "_trust_region_options", {}), **options}
    return wrapped


def _take_over(target: Any, source: Any) -> None:
    """Share the matrices of `source`. A run replaces them and never writes to them."""
    target.shallow_copy(source)
    # That leaves out the Lagrangian, and all that only an SCF wavefunction has.
    if hasattr(target, "set_lagrangian"):
        target.set_lagrangian(source.lagrangian())
    else:
        target.X().np[:] = source.X().np
    for name in _ENERGY_PARTS:
        target.set_energies(name, source.get_energies(name))
    if source.functional().needs_xc():
        for ours, theirs in zip(channels_of(target, "V"), channels_of(source, "V"), strict=True):
            ours[:] = theirs
        densities = [target.Da()] if isinstance(target, core.RHF) else [target.Da(), target.Db()]
        target.V_potential().set_D(densities)
    if source.jk() is not None:  # kept by `save_jk`, for response equations
        target.set_jk(source.jk())

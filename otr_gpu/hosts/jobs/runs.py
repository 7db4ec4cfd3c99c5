"""Running a mean field by its Settings, from a guess or from the orbitals of an earlier run."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TextIO

from pyscf.lib import logger

from otr_gpu.hosts import trust_region
from otr_gpu.hosts.jobs.orbitals import Orbitals
from otr_gpu.hosts.jobs.settings import Settings
from otr_gpu.hosts.mean_field.start import has_symmetry
from otr_gpu.solver.results import Iteration

_SAME_ENERGY = 1e-8


@dataclass(frozen=True)
class Runner:
    """Each method returns a finished copy of `plain`. PySCF's warnings go to `log`."""

    plain: Any
    settings: Settings
    device: str
    callback: Callable[[Iteration, Any], None] | None = None
    log: TextIO | None = None

    def from_density(self, density: Any = None) -> Any:
        """Without a density, start from the settings' guess."""
        return self._run(self.plain, dm0=density)

    def from_orbitals(self, orbitals: Orbitals) -> Any:
        return self._run(self.plain, mo_coeff=orbitals.mo_coeff, mo_occ=orbitals.mo_occ)

    def resumed(self, orbitals: Orbitals, finished: bool) -> Any:
        """Go on from the best orbitals of a run, and make up for what its search had left."""
        mf = self.from_orbitals(orbitals)
        if finished or not mf.converged or not _has_rival_filling(mf):
            return mf
        searched = self.from_density()
        return searched if searched.converged and searched.e_tot < mf.e_tot - _SAME_ENERGY else mf

    def _run(self, plain: Any, **start: Any) -> Any:
        mf = trust_region(plain, callback=self.callback)
        mf = mf.to_gpu() if self.device == "gpu" else mf
        if self.log is not None:
            mf.verbose, mf.stdout = logger.WARN, self.log
        mf.kernel(**start)
        mf.verbose, mf.stdout = plain.verbose, plain.stdout
        return mf


def _has_rival_filling(mf: Any) -> bool:
    """Orbitals keep their electrons per irrep, whereas a run from a guess also tries the guess's
    own filling and the one that its minimum suggests."""
    if not has_symmetry(mf):
        return False
    held, overlap = mf.get_irrep_nelec(), mf.get_ovlp()
    orthonormal = mf.check_linear_dependency(overlap)
    for density in (mf.make_rdm1(), mf.get_init_guess(key=mf.init_guess)):
        energies, orbitals = mf.eig(mf.get_fock(dm=density), overlap, x=orthonormal)
        if mf.get_irrep_nelec(mo_coeff=orbitals, mo_occ=mf.get_occ(energies, orbitals)) != held:
            return True
    return False

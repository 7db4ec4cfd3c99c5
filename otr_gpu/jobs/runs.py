"""Running a mean field by its Settings, from a guess or from the orbitals of an earlier run."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TextIO

from pyscf import scf
from pyscf.lib import logger

from otr_gpu.hosts import trust_region
from otr_gpu.hosts.mean_field.levels.reuse import Reusable
from otr_gpu.hosts.mean_field.objects import conversion
from otr_gpu.hosts.mean_field.objects.layout import Layout
from otr_gpu.hosts.mean_field.objects.traits import is_smeared, reference_of
from otr_gpu.hosts.mean_field.starting.arguments import Arguments, Resumption
from otr_gpu.hosts.mean_field.starting.moments import pattern_of
from otr_gpu.jobs import local_spins
from otr_gpu.jobs.orbitals import Orbitals
from otr_gpu.jobs.settings import Settings
from otr_gpu.scf.determinant import Reference
from otr_gpu.scf.search.moments import SpinPattern
from otr_gpu.solver.results import Iteration, Status

_RELEASED = {"uhf": Reference.UNRESTRICTED, "ghf": Reference.GENERALIZED}


@dataclass(frozen=True)
class Runner:
    """Each method returns a finished copy of `plain`. PySCF's warnings go to `log`."""

    plain: Any
    settings: Settings
    device: str
    callback: Callable[[Iteration, Any], None] | None = None
    log: TextIO | None = None

    def from_guess(self, density: Any = None) -> Any:
        """Search from all starts. Without a density, the first is the settings' guess."""
        return self._run(self.plain, Arguments(density), self.settings.starts)

    def resumed(
        self,
        orbitals: Orbitals,
        status: str | None,
        forked: bool,
        density: Any,
        keep: Callable[[], None],
    ) -> Any:
        """Go on from a checkpoint, beside the guess of its run unless that is done with."""
        plain, starts = mean_field_for(self.plain, orbitals), self.settings.starts
        if plain is not self.plain or (status == Status.MINIMUM.value and starts == 1):
            return self._run(plain, _given(orbitals), starts)
        is_interrupted = status is None or starts > 1
        start = Resumption(
            density, orbitals.mo_coeff, orbitals.mo_occ, is_interrupted, forked, keep
        )
        return self._run(plain, start, starts)

    def excited(self, wanted: Orbitals, start: Orbitals | None = None) -> Any:
        """Converge the state of the `wanted` orbitals, from `start` if that is the same state."""
        plain, start = unrestricted(self.plain), start or wanted
        plain.nelec = tuple(int(count) for count in wanted.mo_occ.sum(axis=1))
        scf.addons.mom_occ(plain, wanted.mo_coeff, wanted.mo_occ)
        plain._keys = {*plain._keys, "get_occ"}  # or PySCF warns of the method that it just set
        return self._run(plain, _given(start))

    def following(self, orbitals: Orbitals, reusable: Reusable | None) -> Any:
        """Go on with the state that a nearby geometry had, even if that has lost its moments."""
        if self.settings.excite:
            return self._run(unrestricted(self.plain), _given(orbitals), 1, reusable, excited=True)
        pattern, runner = spin_pattern(self.plain, self.settings), self
        if pattern and not pattern.is_held_by(orbitals.densities(self.plain.mol)):
            runner = replace(self, settings=replace(self.settings, moments=None))
        return runner._run(mean_field_for(self.plain, orbitals), _given(orbitals), 1, reusable)

    def _run(
        self,
        plain: Any,
        start: Arguments,
        starts: int = 1,
        reusable: Reusable | None = None,
        excited: bool = False,
    ) -> Any:
        settings, moments = self.settings, None
        if settings.moments and reference_of(plain) is not Reference.GENERALIZED:
            moments = local_spins.by_atom(settings.moments, plain.mol.natm)
        mf = trust_region(
            plain,
            callback=self.callback,
            starts=starts,
            follow_external=settings.follow_external,
            check_external=settings.check_external,
            moments=moments,
            excited=excited,
        )
        mf = mf.to_gpu() if self.device == "gpu" else mf
        mf._reusable = reusable
        if self.log is not None:
            mf.verbose, mf.stdout = logger.WARN, self.log
        mf._kernel(start)
        mf.verbose, mf.stdout = plain.verbose, plain.stdout
        return mf


def _given(orbitals: Orbitals) -> Arguments:
    return Arguments(None, orbitals.mo_coeff, orbitals.mo_occ)


def spin_pattern(plain: Any, settings: Settings) -> SpinPattern | None:
    """Return that of the setting `moments`, or raise ValueError if `plain` cannot have it."""
    if settings.moments is None:
        return None
    return pattern_of(plain, local_spins.by_atom(settings.moments, plain.mol.natm), Layout(plain))


def keeps_moments(mf: Any, settings: Settings) -> bool | None:
    """None if none were asked for, or if the spins have been released to point anywhere."""
    if settings.moments is None or reference_of(mf) is Reference.GENERALIZED:
        return None
    return bool(mf.result.moments_kept)


def is_reached(mf: Any) -> bool:
    """Whether a run ended in a verified minimum, or in the excited state that it was asked for."""
    return mf.result.status in (Status.MINIMUM, Status.EXCITED_STATE)


def energy_of(mf: Any) -> float:
    """What was optimized, and what the nuclear gradient belongs to."""
    return float(mf.e_free if is_smeared(mf) else mf.e_tot)


def unrestricted(plain: Any) -> Any:
    return conversion.with_reference(plain, Reference.UNRESTRICTED)


def mean_field_for(plain: Any, orbitals: Orbitals) -> Any:
    """They may have lost constraints of `plain`, by following external instabilities."""
    reference = _RELEASED.get(orbitals.reference(plain.mol), reference_of(plain))
    if reference is reference_of(plain) and orbitals.have_symmetry_of(plain.mol):
        return plain
    return conversion.with_reference(conversion.without_symmetry(plain), reference)

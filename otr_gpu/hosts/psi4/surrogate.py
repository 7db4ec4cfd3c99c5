"""The surrogate of a Psi4 run, planned and built on PySCF's equivalent of the wavefunction."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, TypeVar

from psi4 import core
from pyscf import lib
from threadpoolctl import threadpool_limits

from otr_gpu.device.arrays import HostArray
from otr_gpu.hosts.mean_field.checking.triplet import triplet_response_of
from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.levels.own_response import GridTerms, functional_response, summed
from otr_gpu.hosts.mean_field.levels.planning import Planner
from otr_gpu.hosts.psi4.cloning import fitting_functions
from otr_gpu.hosts.psi4.fock import Builder
from otr_gpu.hosts.psi4.translation import has_same_functional
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.fock import Response, Surrogate
from otr_gpu.solver.run import Run
from otr_gpu.surrogate.job import Integrals, Job, Vv10

_Outcome = TypeVar("_Outcome")


class Equivalent(ExactBuilder):
    """What the Planner reads of an exact level. PySCF makes none of its builds."""

    def __init__(self, mf: Any, builder: Builder) -> None:
        wfn, self._builder = builder.wfn, builder
        core_hamiltonian = builder.from_psi4(wfn.H().np)
        mf.get_hcore = lambda *_: core_hamiltonian
        super().__init__(mf)
        self._is_same = has_same_functional(mf, wfn.functional())
        self._has_own_response = self._is_same and not wfn.functional().needs_vv10()

    def run(self, run: Run, attempt: Callable[[Surrogate | None], _Outcome]) -> _Outcome:
        """Call `attempt` with the best surrogate, within Psi4's memory and threads."""
        # Integrals that do not fit are on disk or recomputed, and take only buffers.
        memory, stored = core.get_memory(), 8 * self._builder.wfn.jk().memory_estimate()
        room = memory - stored if stored < memory else memory / 2
        self.mf.max_memory = lib.current_memory()[0] + room / 1e6

        def with_surrogate(surrogate: Surrogate | None, _: Sequence[Determinant]) -> _Outcome:
            return attempt(surrogate and replace(surrogate, complete=self._is_same))

        with threadpool_limits(core.get_num_threads()):
            return Planner(self, False, amend=self._amended).run(run, with_surrogate)

    def response(self, determinant: Determinant, terms: GridTerms | None = None) -> Response:
        """Our own functional on Psi4's grid is much faster than differences of Psi4's."""
        builder, occupied = self._builder, determinant.occupied
        own = functional_response(terms(), occupied) if terms and self._has_own_response else None
        if own is None:
            return builder.response(determinant)
        two_electron = builder.two_electron_response(determinant)

        def respond(factors: Sequence[HostArray]) -> list[HostArray]:
            return summed([*own(factors), two_electron(factors)])

        return respond

    @property
    def triplet_response(self) -> Callable[[Determinant], Response] | None:
        """PySCF's will do for a warning, if it is that of the same functional."""
        return triplet_response_of(self.mf) if self._is_same else None

    def _amended(self, job: Job) -> Job:
        wfn = self._builder.wfn
        functional, scf_type = wfn.functional(), core.get_global_option("SCF_TYPE")
        fitting = fitting_functions(wfn) if "DF" in scf_type else 0
        unfitted = Integrals.STORED if scf_type == "PK" else Integrals.DIRECT
        vv10 = Vv10(functional.vv10_b(), functional.vv10_c(), 1.0)
        return replace(
            job,
            integrals=Integrals.FITTED if fitting else unfitted,
            pending_bytes=0,
            own_fitting_functions=fitting,
            own_grid_points=len(self.mf.grids.weights) if job.variables else 0,
            vv10=(vv10,) * functional.needs_vv10(),
            has_own_response=self._has_own_response,
        )

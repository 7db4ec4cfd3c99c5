"""Running a mean field with the surrogate that is cheapest within the memory of its device."""

import gc
import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np
from pyscf.lib import logger

from otr_gpu.device.arrays import Array
from otr_gpu.device.precision import is_truncated
from otr_gpu.device.threads import serial_blas
from otr_gpu.hosts.mean_field.backends import backend_of
from otr_gpu.hosts.mean_field.levels import suitability
from otr_gpu.hosts.mean_field.levels.exact import ExactBuilder
from otr_gpu.hosts.mean_field.levels.own_response import coulomb_and_exchange
from otr_gpu.hosts.mean_field.levels.provider import PyscfProvider
from otr_gpu.hosts.mean_field.levels.reuse import Reusable, kind_of
from otr_gpu.hosts.mean_field.levels.sizing import grid_points, job_of, size_of
from otr_gpu.hosts.mean_field.levels.suitability import Resolution
from otr_gpu.hosts.mean_field.objects.traits import is_on_gpu
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.fock import Surrogate
from otr_gpu.scf.search.problem import OutOfMemory
from otr_gpu.solver.options import Options
from otr_gpu.solver.run import Run
from otr_gpu.surrogate.assembly import assemble
from otr_gpu.surrogate.choice import Choice, Plan, choose, without_surrogate
from otr_gpu.surrogate.costs import Form, pays_to_correct_fit
from otr_gpu.surrogate.job import Integrals, Job
from otr_gpu.surrogate.model import CheapBuilder
from otr_gpu.surrogate.triplet import with_triplet_response

# Up to this many functions, BLAS's threads gain less than they cost by spinning against OpenMP's.
_SERIAL_BLAS_SIZE = 300
_SMALLER_AFTER_FAILURE = 0.7
_Outcome = TypeVar("_Outcome")


@dataclass
class Planner:
    """`reusable` comes from the last run, and after a build holds whatever suits this one.

    `amend` corrects a Job whose exact builds are those of another program.
    """

    exact: ExactBuilder
    is_complex: bool
    reusable: Reusable | None = None
    amend: Callable[[Job], Job] | None = None

    def run(
        self, run: Run, attempt: Callable[[Surrogate | None, Sequence[Determinant]], _Outcome]
    ) -> _Outcome:
        """Call `attempt` with the best surrogate, and with a smaller one if memory runs out.

        It is then also given the determinants that the last one had reached.
        The estimates cannot see fragmentation, or what another process takes in the meantime.
        """
        mf, backend = self.exact.mf, self.exact.backend
        is_small = len(self.exact.overlap) <= _SERIAL_BLAS_SIZE and not is_on_gpu(mf)
        budget, reached = math.inf, list[Determinant]()
        while True:
            budget = min(budget, backend.free_bytes(mf))
            choice, build = self.choose(budget, run.options)
            try:
                if backend.store_integrals(mf, budget - choice.plan.peak_bytes):
                    continue
                _report(mf, choice)
                run.limit_subspace(choice.plan.subspace_bytes)
                surrogate = build()
                with serial_blas() if is_small else nullcontext():
                    return attempt(surrogate, reached)
            except OutOfMemory as error:
                reached = error.reached or reached
            except Exception as error:
                if choice.plan.design.form is Form.NONE or not backend.is_out_of_memory(error):
                    raise
            logger.warn(mf, "out of memory with the surrogate; going on with a smaller one")
            surrogate = self.reusable = None
            budget = _SMALLER_AFTER_FAILURE * min(budget, choice.plan.peak_bytes)
            run.limit_subspace(0)
            gc.collect()

    def choose(
        self, budget: float, options: Options
    ) -> tuple[Choice, Callable[[], Surrogate | None]]:
        """Return the choice within `budget` bytes, and the function that builds its surrogate."""
        mf, overlap = self.exact.mf, self.exact.overlap
        choice, job, resolution = best_choice(
            mf, overlap, self.is_complex, budget, options, self.amend
        )
        if job is None or resolution is None:
            return choice, lambda: None
        return choice, partial(self.build, job, choice.plan, resolution)

    def build(self, job: Job, plan: Plan, resolution: Resolution) -> Surrogate | None:
        exact, mf, form = self.exact, self.exact.mf, plan.design.form
        if form is Form.NONE:
            return None
        kind, last = kind_of(mf, job), self.reusable
        if last is None or not last.suits(mf, kind, plan.design):
            last = Reusable(kind, mf.mol.atom_coords(), plan.design, None)
        # Only a spherical function's potential is one radial times one angular part.
        auxmol = resolution.auxmol.copy(deep=False).set(cart=mf.mol.cart and form is Form.TENSOR)
        overlap = suitability.spatial_block(mf, exact.overlap)
        host = _provider_for(mf)(mf, overlap, auxmol, resolution.atom_grid)
        bare = CheapBuilder(exact.core_hamiltonian, exact.overlap, float(mf.energy_nuc()), [])
        if (built := self.set_up(partial(assemble, host, job, plan, bare, last.points))) is None:
            return None
        self.reusable = replace(last, points=built.points)
        complete = suitability.is_complete(mf)
        response = partial(exact.response, terms=built.exact_terms)
        is_cheap = job.has_own_response and job.integrals is Integrals.FITTED and not job.vv10
        fit_error = partial(_fit_error, exact, built.without_functional)
        return Surrogate(
            built.description,
            built.builder,
            complete,
            job.has_rough_kernel,
            response,
            built.finer,
            is_cheap,
            with_triplet_response,
            fit_error if pays_to_correct_fit(job, plan.design) else None,
            built.coarser,
        )

    def set_up(self, assembly: Callable[[], _Outcome]) -> _Outcome | None:
        """Return what `assembly` does, or None with a warning if the arithmetic will not do."""
        mf = self.exact.mf
        if is_on_gpu(mf) and is_truncated(self.exact.overlap):
            logger.warn(mf, "no surrogate, as float32 is cut to TF32; unset NVIDIA_TF32_OVERRIDE")
            return None
        try:
            with self.exact.backend.setting_up():
                return assembly()
        except np.linalg.LinAlgError as error:
            logger.warn(mf, "the surrogate's fit has failed (%s); going on without it", error)
            return None


def best_choice(
    mf: Any,
    overlap: Array,
    is_complex: bool,
    budget: float,
    options: Options,
    amend: Callable[[Job], Job] | None = None,
) -> tuple[Choice, Job | None, Resolution | None]:
    """Choose within `budget` bytes. There is no Job where no surrogate can stand for `mf`."""
    size = size_of(mf, len(suitability.spatial_block(mf, overlap)), is_complex)
    obstacle = suitability.obstacle(mf, overlap) if options.surrogate else "as asked"
    if obstacle is not None:
        return without_surrogate(size, budget, options.subspace_size, obstacle), None, None
    # The checks of an installation try each form on a molecule too small for it.
    candidates, forms = [], getattr(mf, "_surrogate_forms", tuple(Form))
    for resolution in Resolution.options(mf):
        job = job_of(mf, size, resolution, overlap)
        job = amend(job) if amend else job
        candidates.append((choose(job, budget, options.subspace_size, forms), job, resolution))
        if job.variables:
            resolution = resolution if job.vv10 else resolution.for_fit_alone(mf.mol)
            job = replace(
                job, on_own_grid=True, grid_points=grid_points(mf.mol, resolution.atom_grid)
            )
            candidates.append((choose(job, budget, options.subspace_size, forms), job, resolution))
    return min(candidates, key=lambda candidate: candidate[0].plan.operations)


def memory_warning(mf: Any, choice: Choice) -> str | None:
    if choice.wanted is None:
        return None
    advice = backend_of(mf).memory_advice(mf, choice.wanted.peak_bytes)
    gain = choice.plan.operations / choice.wanted.operations
    return (
        f"too little memory for the fastest way: {advice} would make this run about "
        f"{gain:.1f} times faster"
    )


def _fit_error(exact: ExactBuilder, cheap: CheapBuilder, determinant: Determinant) -> Array:
    potential = coulomb_and_exchange(exact.mf, determinant.occupied)
    return exact.core_hamiltonian + potential - cheap.at(determinant).fock


def _report(mf: Any, choice: Choice) -> None:
    megabytes, form = math.ceil(choice.plan.peak_bytes / 1e6), choice.plan.design.form
    logger.info(mf, "surrogate: %s, about %d MB (%s)", form.value, megabytes, choice.reason)
    if warning := memory_warning(mf, choice):
        logger.warn(mf, "%s", warning)


def _provider_for(mf: Any) -> type[PyscfProvider]:
    if not is_on_gpu(mf):
        return PyscfProvider
    from otr_gpu.hosts.mean_field.levels.gpu_provider import GpuProvider

    return GpuProvider

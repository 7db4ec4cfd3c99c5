"""Describing a cell's job to the cost model, and building the surrogate that it chooses."""

from collections.abc import Callable
from functools import partial
from typing import Any, cast

import numpy as np
from pyscf import gto
from pyscf.pbc import tools

from otr_gpu.hosts.mean_field.levels import suitability
from otr_gpu.hosts.mean_field.levels.planning import Planner
from otr_gpu.hosts.mean_field.objects.functional import (
    exchange_parameters,
    has_kernel,
    variable_count,
)
from otr_gpu.hosts.mean_field.objects.traits import (
    electron_counts,
    is_kohn_sham,
    is_on_gpu,
    is_smeared,
    k_points_of,
)
from otr_gpu.hosts.mean_field.periodic.layout import CellLayout
from otr_gpu.hosts.mean_field.periodic.provider import PyscfCellProvider
from otr_gpu.scf.fock import Surrogate
from otr_gpu.solver.options import Options
from otr_gpu.surrogate.choice import Choice, Plan, without_surrogate
from otr_gpu.surrogate.costs import Form
from otr_gpu.surrogate.fitting import ExactExchange
from otr_gpu.surrogate.job import Integrals, Size
from otr_gpu.surrogate.machines import CPU, GPU
from otr_gpu.surrogate.model import CheapBuilder
from otr_gpu.surrogate.periodic.assembly import assemble
from otr_gpu.surrogate.periodic.choice import CellJob, choose
from otr_gpu.surrogate.periodic.interpolation import supercell

_UNRESOLVED = 1e-4  # of the norm of any AO, beyond the plane waves of the mesh
_WAVE_NUMBERS = np.geomspace(0.05, 3000, 600)
_FITTING_PER_FUNCTION, _ATOMIC_GRID_POINTS = 5, 15000


class CellPlanner(Planner):
    def choose(
        self, budget: float, options: Options
    ) -> tuple[Choice, Callable[[], Surrogate | None]]:
        job = self.job()
        if reason := _obstacle(self.exact.mf) if options.surrogate else "as asked":
            return without_surrogate(job.size, budget, options.subspace_size, reason), lambda: None
        choice = choose(job, budget, options.subspace_size)
        return choice, partial(self.assembled, job, choice.plan, budget)

    def job(self) -> CellJob:
        mf, layout = self.exact.mf, cast(CellLayout, self.exact.layout)
        return _job_of(mf, layout, _size_of(mf, layout, self.is_complex))

    def assembled(self, job: CellJob, plan: Plan, budget: float) -> Surrogate | None:
        exact, mf, layout = self.exact, self.exact.mf, cast(CellLayout, self.exact.layout)
        if plan.design.form is Form.NONE:
            return None
        core = layout.fock_from_host(exact.core_hamiltonian)
        core = exact.backend.array([*core] * (len(job.size.occupied) // len(core)))
        energy = job.k_points * float(mf.energy_nuc())
        bare = CheapBuilder(core, exact.overlap, energy, [], 2 * job.k_points)
        host = PyscfCellProvider(mf, layout, self.is_complex)
        built = self.set_up(partial(assemble, host, job, plan, bare, layout.symmetry, budget))
        if built is None:
            return None
        complete = suitability.is_complete(mf) and not (is_kohn_sham(mf) and mf.do_nlc())
        return Surrogate(built[1], built[0], complete, job.has_rough_kernel(plan.design))


def _obstacle(mf: Any) -> str | None:
    cell = mf.mol
    if cell.dimension < 2 or cell.low_dim_ft_type == "inf_vacuum":
        return "plane waves do not give the Coulomb field of this cell's vacuum"
    if not has_kernel(mf):
        return "the functional has no second derivatives"
    has_exchange = ExactExchange(*exchange_parameters(mf))
    if has_exchange and supercell(cell.lattice_vectors(), k_points_of(mf)) is None:
        return "the k-points are no regular mesh"
    return None


def _size_of(mf: Any, layout: CellLayout, is_complex: bool) -> Size:
    functions, spins = len(layout.overlap), electron_counts(mf)[: layout.reference.sets]
    bands = [-(-count // layout.k_points) for count in spins]
    if is_smeared(mf):  # the orbitals that hold a fraction are not known beforehand
        bands = [min(2 * max(bands) + 2, functions)] * len(bands)
    occupied = tuple(np.repeat(bands, layout.k_points).tolist())
    parameters = sum(count * (functions - count // (1 + is_smeared(mf))) for count in occupied)
    return Size(functions, occupied, parameters * (1 + is_complex), 1, is_complex)


def _job_of(mf: Any, layout: CellLayout, size: Size) -> CellJob:
    cell, variables, grids = mf.mol, variable_count(mf), getattr(mf, "grids", None)
    has_mesh = type(mf.with_df).__name__ == "FFTDF" and not mf.rsjk
    own_mesh = tuple(map(int, mf.with_df.mesh)) if has_mesh else ()
    is_uniform = type(grids).__name__ == "UniformGrids"
    grid_points = np.prod(grids.mesh) if grids and is_uniform else _ATOMIC_GRID_POINTS * cell.natm
    has_exchange = bool(ExactExchange(*exchange_parameters(mf)))
    is_stored = not layout.k_axis and has_exchange and not is_on_gpu(mf) and mf._is_mem_enough()
    return CellJob(
        size=size,
        k_points=layout.k_points,
        variables=variables,
        has_exchange=has_exchange,
        integrals=Integrals.STORED if is_stored else Integrals.DIRECT,
        fine_enough=tuple(map(int, tools.cutoff_to_mesh(cell.lattice_vectors(), _cutoff(cell)))),
        own_mesh=own_mesh,
        own_grid_points=int(grid_points) * bool(variables),
        own_fitting_functions=_FITTING_PER_FUNCTION * size.functions,
        on_own_mesh=bool(grids and is_uniform and tuple(grids.mesh) == own_mesh),
        images=len(cell.get_lattice_Ls()),
        is_soft=is_smeared(mf),
        is_grid_sensitive=suitability.is_grid_sensitive(mf, layout.overlap),
        machine=GPU if is_on_gpu(mf) else CPU,
    )


def _cutoff(cell: Any) -> float:
    """Return the kinetic energy of the plane waves that resolve every contracted function."""
    largest, waves = 0.0, _WAVE_NUMBERS[:, None]
    for shell in np.unique(cell._bas[:, gto.PTR_COEFF], return_index=True)[1].tolist():
        momentum, exponents = cell.bas_angular(shell), cell.bas_exp(shell)
        primitives = np.exp(-(waves**2) / (4 * exponents)) / exponents ** (momentum + 1.5)
        weights = (primitives @ cell._libcint_ctr_coeff(shell)) ** 2 * waves ** (2 * momentum + 3)
        is_resolved = np.cumsum(weights, axis=0) > (1 - _UNRESOLVED) * weights.sum(axis=0)
        largest = max(largest, _WAVE_NUMBERS[is_resolved.all(axis=1).argmax()])
    return largest**2 / 2

"""What a cell's run costs with each mesh and with none, and the choice among them.

The unit is that of `surrogate/costs.py`.
"""

import math
from dataclasses import dataclass
from functools import partial

from otr_gpu.surrogate.choice import Choice, Plan, cheapest, shared_out
from otr_gpu.surrogate.contractions import orbital_work
from otr_gpu.surrogate.costs import EXACT_VERDICT, SOFT_WORK, USUAL_WORK, Design, Form
from otr_gpu.surrogate.job import Integrals, Size
from otr_gpu.surrogate.machines import Batches, Machine

_POINTS_PER_FUNCTION = 10
_CPU_NUMBERS = 1 << 20  # in a temporary that stays in the cache
_LATTICE_SUM = 8  # per AO, point and image of the cell, beside its sum into the k-points
_FOURIER = 800  # per point, there and back in double precision
_STORED = 100  # per complex number that is read from the file of fitted integrals


@dataclass(frozen=True)
class CellJob:
    """`size` has a channel for each spin and k-point. An AO's lattice sum has so many `images`.

    `fine_enough` is the mesh that resolves the basis, and `own_mesh` that of the job's Coulomb, if
    it has one. `own_grid_points` are those of its functional, which may be `on_own_mesh` too.
    """

    size: Size
    k_points: int
    variables: int
    has_exchange: bool
    integrals: Integrals
    fine_enough: tuple[int, ...]
    own_mesh: tuple[int, ...]
    own_grid_points: int
    own_fitting_functions: int
    on_own_mesh: bool
    images: int
    is_soft: bool
    is_grid_sensitive: bool
    machine: Machine

    @property
    def numbers(self) -> int:
        """The float32 numbers of a temporary array."""
        return self.machine.largest_batch or _CPU_NUMBERS

    @property
    def values_per_point(self) -> int:
        """The real numbers of all Bloch functions, with their gradients if those are needed."""
        functions = self.k_points * self.size.functions * (1 + self.size.is_complex)
        return functions * (4 if self.variables > 1 else 1)

    @property
    def batch_points(self) -> int:
        return max(self.numbers // self.values_per_point, 256)

    def is_own(self, design: Design) -> bool:
        return design.mesh == self.own_mesh

    def has_rough_kernel(self, design: Design) -> bool:
        return self.is_grid_sensitive and not (self.is_own(design) and self.on_own_mesh)


def choose(job: CellJob, budget: float, subspace_size: int) -> Choice:
    designs = [Design(Form.NONE), *designs_for(job)]
    plans = [_plan(job, design, budget, subspace_size) for design in designs]
    fitting = [plan for plan in plans if plan.peak_bytes <= budget + 1] or plans[:1]
    ideal = [_plan(job, design, math.inf, subspace_size) for design in designs]
    return cheapest(fitting, ideal, exact_build(job))


def designs_for(job: CellJob) -> list[Design]:
    """A mesh that is finer than the job's own would only differ from it."""
    points, designs = _POINTS_PER_FUNCTION * job.has_exchange, []
    if job.own_mesh:
        is_same = not job.has_exchange and (job.on_own_mesh or not job.variables)
        designs.append(Design(Form.MESH, points, 1.2 if is_same else 2.2, job.own_mesh))
    coarse = tuple(map(min, job.fine_enough, job.own_mesh or job.fine_enough))
    return designs + [Design(Form.MESH, points, 2.7, coarse)] * (coarse != job.own_mesh)


def set_up_bytes(job: CellJob, design: Design) -> float:
    """The least that the set-up takes: it fits one momentum transfer at a time, with no cache."""
    fitted = design.points * job.size.functions
    products = job.k_points * fitted * (52 * fitted + 100 * job.size.functions)
    return _resident_bytes(job, design) + products + _transfer_bytes(job, design)


def transfers_at_once(job: CellJob, design: Design, room: float) -> int:
    """The momentum transfers that are fitted together, with so much more `room`."""
    return int(min(1 + max(room, 0) / _transfer_bytes(job, design), job.k_points))


def exact_build(job: CellJob) -> float:
    size, count, waves = job.size, job.k_points, math.prod(job.own_mesh or (0,))
    spins, functions = len(size.occupied) // count, size.functions
    passes = 2 * waves + job.own_grid_points * (4 if job.variables > 1 else 1)
    total = passes * (_values(job) + 24 * spins * count * functions**2) + job.machine.call * count
    if job.integrals is Integrals.STORED:
        return total + 4 * spins * functions**4
    if job.own_mesh:
        partners = max(size.occupied) if spins == 1 else functions
        return total + job.has_exchange * count**2 * functions * partners * waves * _FOURIER
    tensor = job.own_fitting_functions * functions**2
    exchange = tensor * (_STORED + 32 * spins * max(size.occupied)) + 3 * job.machine.call
    return total + 2 * count * tensor * _STORED + job.has_exchange * count**2 * exchange


def _values(job: CellJob) -> float:
    """One component of all Bloch functions at a point."""
    return job.size.functions * job.images * (_LATTICE_SUM + 2 * job.k_points)


def _operations(job: CellJob, design: Design, passes: int, cached: float) -> float:
    exact, (points, products) = exact_build(job), SOFT_WORK if job.is_soft else USUAL_WORK
    if design.form is Form.NONE:
        return (points + products) * exact
    size, count, waves = job.size, job.k_points, math.prod(design.mesh)
    parts, spins = 1 + size.is_complex, len(size.occupied) // count
    values = waves * _values(job) * (4 if job.variables > 1 else 1)
    orbitals = parts * max(size.occupied)
    work = orbital_work(
        parts * size.functions, max(job.variables, 1), orbitals, job.machine.elementwise
    )
    product = 2 * spins * count * waves * work + 2 * (1 - cached) * values
    product += job.machine.call * (1 + len(size.occupied) / 4)
    fitted = design.points * size.functions
    product += spins * count * fitted**2 * (12 * orbitals * parts + 16 * count)
    set_up = values + fitted * waves * count * (16 * fitted + _FOURIER / 2)
    set_up += passes * fitted * waves * count * 16 * (size.functions + count)
    builds = design.exact_builds + EXACT_VERDICT * job.has_rough_kernel(design)
    return set_up + (2 * points + products) * product + builds * exact


def _transfer_bytes(job: CellJob, design: Design) -> float:
    fitted = design.points * job.size.functions
    return 8 * fitted * math.prod(design.mesh) + 64 * fitted**2


def _resident_bytes(job: CellJob, design: Design) -> float:
    """The exchange, the temporaries of a batch, and densities and a kernel on the whole mesh."""
    fitted = design.points * job.size.functions
    width = job.variables * len(job.size.occupied) // job.k_points
    return (
        4 * job.k_points * fitted * (fitted + 2 * job.size.functions)
        + 40 * max(job.numbers, job.batch_points * job.values_per_point)
        + math.prod(design.mesh) * (100 + 64 * width + 20 * width**2)
    )


def _plan(job: CellJob, design: Design, budget: float, subspace_size: int) -> Plan:
    sizes, passes = (0.0, 0.0, 0.0), 1
    if design.form is not Form.NONE:
        whole = 4 * math.prod(design.mesh) * job.values_per_point
        sizes = set_up_bytes(job, design), _resident_bytes(job, design), whole
    if design.points:  # half of the transfers give the others
        passes = -(
            -job.k_points // (2 * transfers_at_once(job, design, budget - sizes[0] - sizes[2]))
        )
    operations, batches = (
        partial(_operations, job, design, passes),
        Batches(job.machine.largest_batch),
    )
    return shared_out(job.size, design, batches, sizes, operations, budget, subspace_size)

"""Choosing the cheapest way to run a job that fits in the memory at hand."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from otr_gpu.solver.options import SMALLEST_SUBSPACE
from otr_gpu.surrogate import costs
from otr_gpu.surrogate.costs import Design, Form
from otr_gpu.surrogate.job import Integrals, Job, Size
from otr_gpu.surrogate.machines import Batches

_SMALL_SUBSPACE_PENALTY = 1.1
_NOTABLY_SLOWER = 1.3
_FEW_LAUNCHES = 1000  # a few milliseconds


@dataclass(frozen=True)
class Plan:
    """`peak_bytes` includes the grid's cache, and the `stored_bytes` of the exact integrals."""

    design: Design
    operations: float
    peak_bytes: float
    cache_bytes: float
    subspace_bytes: float
    stored_bytes: float = 0.0
    batches: Batches = field(default_factory=Batches)


@dataclass(frozen=True)
class Choice:
    """`wanted` is a notably faster plan that does not fit, if there is one."""

    plan: Plan
    reason: str
    wanted: Plan | None = None


def choose(
    job: Job, budget: float, subspace_size: int, forms: Sequence[Form] = tuple(Form)
) -> Choice:
    """Without room for anything, the plan is the one with no surrogate and a small subspace."""
    designs = [design for design in designs_for(job) if design.form in forms]
    fitting = [plan for d in designs if (plan := _within(job, d, budget, subspace_size))]
    # Fewer points are a way to fit. As a way to save time they would risk the verdict's margin.
    fitting = list({plan.design.form: plan for plan in reversed(fitting)}.values())
    fitting = fitting or [_plan(_recomputing(job), Design(Form.NONE), budget, subspace_size)]
    # Nobody should be told to find room for all four-centre integrals of a large molecule.
    job = job if job.pending_bytes < budget else _recomputing(job)
    ideal = [_plan(job, design, math.inf, subspace_size) for design in designs]
    return cheapest(fitting, ideal, costs.exact_build(job))


def cheapest(fitting: Sequence[Plan], ideal: Sequence[Plan], unit: float) -> Choice:
    """`ideal` has each design with all the memory that it can use; `unit` is an exact build."""
    best, notes = min(fitting, key=lambda plan: plan.operations), []
    for form in dict.fromkeys(plan.design.form for plan in ideal):
        own = [plan.operations / unit for plan in fitting if plan.design.form is form]
        notes.append(f"{form.value} {min(own):.3g}" if own else f"{form.value} does not fit")
    faster = [plan for plan in ideal if _NOTABLY_SLOWER * plan.operations < best.operations]
    wanted = min(faster, key=lambda plan: plan.operations * plan.peak_bytes**0.5, default=None)
    return Choice(best, f"cost in exact builds: {', '.join(notes)}", wanted)


def without_surrogate(size: Size, budget: float, subspace_size: int, reason: str) -> Choice:
    design = Design(Form.NONE)
    vectors = _vectors(size, design, budget, subspace_size)
    needed = costs.optimizer_bytes(size, design, vectors)
    return Choice(Plan(design, math.inf, needed, 0, 16 * vectors * size.parameters), reason)


def least_bytes(size: Size) -> float:
    """What the leanest plan takes."""
    return costs.optimizer_bytes(size, Design(Form.NONE), SMALLEST_SUBSPACE)


def designs_for(job: Job) -> list[Design]:
    """Exchange needs twice the points that Coulomb does, and a small share of it fewer.

    So does the charge that moves within a metal's shell, or by smearing.
    """
    share = max(abs(job.exchange.short_range), abs(job.exchange.long_range))
    enough = 5.5 + 4.5 * math.sqrt(1.0 if job.is_soft else min(share, 1.0))
    return [
        Design(Form.NONE),
        Design(Form.TENSOR, exact_builds=2.2),
        Design(Form.HYPERCONTRACTED, enough, exact_builds=3.2),
        Design(Form.HYPERCONTRACTED, 0.75 * enough, exact_builds=4.5),
    ]


def _within(job: Job, design: Design, budget: float, subspace_size: int) -> Plan | None:
    """Leave room for the integrals that the exact build would store, or else take that room."""
    plans = (_plan(one, design, budget, subspace_size) for one in (job, _recomputing(job)))
    return next((plan for plan in plans if plan.peak_bytes <= budget + 1), None)


def _recomputing(job: Job) -> Job:
    """The host recomputes integrals that find no room, or keeps fitted ones elsewhere."""
    is_lost = job.integrals is Integrals.STORED and job.pending_bytes
    return replace(job, integrals=Integrals.DIRECT if is_lost else job.integrals, pending_bytes=0)


def _plan(job: Job, design: Design, budget: float, subspace_size: int) -> Plan:
    """Take the smallest batches that are nearly the fastest of those that fit."""
    options = Batches.options(job.machine, job.size.channels)
    plans = [_batched(job, design, batches, budget, subspace_size) for batches in options]
    plans = [plan for plan in plans if plan.peak_bytes <= budget + 1] or plans[:1]
    enough = min(plan.operations for plan in plans) + _FEW_LAUNCHES * job.machine.launch
    return next(plan for plan in plans if plan.operations <= enough)


def _batched(job: Job, design: Design, batches: Batches, budget: float, subspace_size: int) -> Plan:
    set_up, resident = costs.surrogate_bytes(job, design, batches)
    whole = 0 if design.form is Form.NONE else costs.cache_bytes(job)
    sizes = set_up, resident + job.pending_bytes, whole
    operations = partial(costs.operations, job, design, batches)
    plan = shared_out(job.size, design, batches, sizes, operations, budget, subspace_size)
    return replace(plan, stored_bytes=job.pending_bytes)


def shared_out(
    size: Size,
    design: Design,
    batches: Batches,
    sizes: tuple[float, float, float],
    operations: Callable[[float], float],
    budget: float,
    subspace_size: int,
) -> Plan:
    """Give what the terms leave to the subspace, and the rest to the grid's cache.

    `sizes` are the bytes of the set-up, of the terms and of the whole cache. The `operations`
    depend on the share that is cached.
    """
    set_up, resident, whole = sizes
    # The surrogate's subspace is in float32, and the rare exact one may be half as long.
    wanted = subspace_size if design.form is Form.NONE else -(-subspace_size // 2)
    vectors = _vectors(size, design, budget - resident, wanted)
    used = resident + costs.optimizer_bytes(size, design, vectors)
    spare = max(budget - used, 0)
    cached = min(whole, spare)
    total = operations(cached / whole if whole else 1.0)
    total *= _SMALL_SUBSPACE_PENALTY if vectors < wanted else 1.0
    subspace = 16 * vectors * size.parameters + (spare - cached if spare < math.inf else spare)
    return Plan(design, total, max(set_up, used + cached), spare, subspace, 0.0, batches)


def _vectors(size: Size, design: Design, budget: float, wanted: int) -> int:
    room = (budget - costs.optimizer_bytes(size, design, 0)) / (16 * max(size.parameters, 1))
    return max(int(min(room, wanted)), SMALLEST_SUBSPACE)

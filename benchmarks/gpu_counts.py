"""Launches, operations and memory of the GPU path, counted on the stand-in for CuPy.

    python -m benchmarks.gpu_counts [FUNCTIONAL ...] [--waters 42]

No device is involved, and nothing here is a time. The jobs are water clusters in def2-SVP, on a
card of 80 GB. The surrogate's set-up, one point and one product are counted at full size, which
takes minutes. How many of each a run needs, what the solver adds, and the cycles of gpu4pyscf's
DIIS come from whole runs on five waters. The operations of exact builds are by formula.
"""

import argparse
import gc
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any
from unittest import mock

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import cases
from otr_gpu import trust_region
from otr_gpu.hosts.mean_field.levels import planning, sizing
from otr_gpu.hosts.mean_field.levels.exact import ExactBuild, ExactBuilder
from otr_gpu.hosts.mean_field.levels.provider import PyscfProvider
from otr_gpu.hosts.mean_field.levels.sizing import job_of, size_of
from otr_gpu.hosts.mean_field.levels.suitability import Resolution
from otr_gpu.solver.options import Options
from otr_gpu.solver.results import Work
from otr_gpu.surrogate import choice, costs, launches
from otr_gpu.surrogate.choice import Plan
from otr_gpu.surrogate.costs import Design, Form
from otr_gpu.surrogate.job import Integrals, Job
from otr_gpu.surrogate.machines import Batches

_BUDGET = 0.8 * 80e9
_RUNS = {"b3lyp": (True, False), "wb97x": (True, False), "r2scan": (True, False), "pbe": (True,)}
_WATER = np.array([[0, 0, 0], [0, -0.757, 0.587], [0, 0.757, 0.587]])
_SPACING = 3.1  # angstrom, which gives the density of the liquid


def waters(count: int, fitted: bool = True, xc: str = "b3lyp") -> Any:
    """A ball of water molecules on a cubic lattice, turned at random."""
    edge = range(-math.ceil(count ** (1 / 3)), math.ceil(count ** (1 / 3)) + 1)
    sites = sorted(itertools.product(edge, repeat=3), key=lambda s: np.linalg.norm(np.add(s, 0.4)))
    turns = Rotation.random(count, random_state=0).as_matrix()
    atoms = [
        (symbol, position)
        for site, turn in zip(sites, turns, strict=False)
        for symbol, position in zip("OHH", _SPACING * np.array(site) + _WATER @ turn, strict=True)
    ]
    case = {"atom": atoms, "basis": "def2-svp", "method": "RKS", "xc": xc}
    return cases.mean_field(case | {"density_fit": fitted, "init_guess": "minao"})


def job_for(mf: Any) -> tuple[Job, Design]:
    size, resolution = size_of(mf, mf.mol.nao, False), Resolution.of(mf, is_fine=False)
    job = job_of(mf, size, resolution, like=np.zeros(0))
    return job, choice.designs_for(job)[2]


def plan_for(mf: Any) -> tuple[Plan, Job, Resolution]:
    """Return what the planner would choose for this CPU object if it were on the card."""
    with mock.patch.multiple(sizing, is_on_gpu=lambda _: True, has_own_response=lambda *_: False):
        best, job, resolution = planning.best_choice(mf, mf.get_ovlp(), False, _BUDGET, Options())
    return best.plan, job, resolution


@contextmanager
def counting() -> Iterator[np.ndarray]:
    """Yield launches, synchronizations and operations, which are filled in at the end."""
    from tests.gpu.double.device import ledger

    def now() -> np.ndarray:
        return np.array([ledger.launches, ledger.waits, ledger.operations], dtype=float)

    counts, before = np.zeros(3), now()
    yield counts
    counts += now() - before


def count_parts(mf: Any, plan: Plan, job: Job, resolution: Resolution) -> np.ndarray:
    """Return the counts of the set-up, of one point and of one product, without the solver's.

    Those of a point and a product before the first exact build follow, as their grid may differ.
    The stand-in would take long for the one-electron integrals, whose values change no count.
    """
    mf = mf.to_gpu()
    with (
        mock.patch.object(type(mf), "get_hcore", type(mf).get_ovlp),
        mock.patch.object(PyscfProvider, "atomic_coulomb", lambda _, density: density),
    ):
        exact = ExactBuilder(mf)
        with counting() as set_up:
            surrogate = planning.Planner(exact, False).build(job, plan, resolution)
    orbitals = exact.backend.array(np.eye(mf.mol.nao)[:, :: mf.mol.nao // job.size.occupied[0]])
    occupied = [orbitals[:, :count] for count in job.size.occupied]

    def point_and_product(builder: Any) -> list[np.ndarray]:
        build = builder.from_factors(occupied)
        with counting() as point:
            response = build.advanced([1.01 * part for part in occupied]).response_of(occupied)
        with counting() as product:
            response([part[None] for part in occupied])
        return [point, product]

    late = point_and_product(surrogate.builder)
    early = point_and_product(surrogate.coarser) if surrogate.coarser else late
    return np.array([set_up, *late, *early])


@dataclass(frozen=True)
class Counted:
    """A whole run. The `counts` leave out the exact builds, and the peak the set-up.

    `early` is the part of the surrogate's work that precedes the first exact build.
    """

    exact: Work
    surrogate: Work
    early: Work
    counts: np.ndarray
    peak_bytes: float


def count_run(mf: Any, plan: Plan, job: Job, resolution: Resolution) -> Counted:
    from tests.gpu.double.device import memory

    build, exact_build, theirs = planning.Planner.build, ExactBuild.__init__, np.zeros(3)

    def built(*args: Any) -> Any:
        surrogate = build(*args)
        memory.peak = memory.used
        return surrogate

    def uncounted(*args: Any) -> None:
        with counting() as counts:
            exact_build(*args)
        theirs[:] += counts

    mf, chosen = trust_region(mf.to_gpu()), (choice.Choice(plan, ""), job, resolution)
    gc.collect()
    used = memory.used
    with (
        mock.patch.object(planning, "best_choice", return_value=chosen),
        mock.patch.object(planning.Planner, "build", built),
        mock.patch.object(ExactBuild, "__init__", uncounted),
        counting() as counts,
    ):
        result = mf.run().result
    first = [step.level for step in result.history].index("exact")
    before = result.history[: first + 1]
    early = Work(sum(s.points for s in before) - 1, sum(s.products for s in before))
    return Counted(result.exact, result.surrogate, early, counts - theirs, memory.peak - used)


def exact_operations(job: Job, builds: float) -> float:
    """Those of gpu4pyscf's matrix products in a fitted job: its tensors once, and so many builds.

    Integrals are no such products, and so a Coulomb matrix without exchange counts as free.
    """
    size, (occupied,), fitting = job.size.functions, job.size.occupied, job.own_fitting_functions
    tensors = bool(job.exchange) * (2 if job.exchange.omega else 1)
    reach = min(job.machine.own_reach * job.reach, size)
    on_grid = (
        2 * job.own_grid_points * reach * (reach * (4 if job.variables > 4 else 1) + 4 * occupied)
    )
    return (
        tensors * fitting * (fitting * job.pairs + builds * 4 * size**2 * occupied)
        + builds * on_grid
    )


def like(plan: Plan, job: Job, mf: Any) -> tuple[Plan, Job, Resolution]:
    """Return the same design for another molecule."""
    resolution = Resolution.of(mf, is_fine=False)
    resolution = resolution.for_fit_alone(mf.mol) if job.on_own_grid else resolution
    return plan, replace(plan_for(mf)[1], on_own_grid=job.on_own_grid), resolution


def report(xc: str, molecules: int) -> None:
    """Print a row for the fitted job, and for the direct one if its plan is another."""
    small, seen = waters(5, xc=xc), []
    cycles = small.to_gpu().run().cycles + 1
    for fitted in _RUNS.get(xc, (True,)):
        plan, job, resolution = plan_for(mf := waters(molecules, fitted, xc))
        name = f"{xc}, {job.integrals.value}, {plan.design.form.value}"
        name += " on the job's grid" * job.on_own_grid
        if (kind := (plan.design, plan.batches, job.on_own_grid)) in seen:
            print(f"| {name} | the same plan |", flush=True)
            continue
        seen.append(kind)
        run = count_run(small, *like(plan, job, small))
        work, early = run.surrogate, run.early
        # On leaving a coarser grid, the surrogate is evaluated once more.
        late = [work.points - early.points + job.on_own_grid, work.products - early.products]
        times = np.array([1, *late, early.points, early.products])
        solver = run.counts - times @ count_parts(small, *like(plan, job, small))
        # The solver's launches do not grow. Its operations are a point's and a product's algebra.
        size, (occupied,) = job.size.functions, job.size.occupied
        solver[2] = work.points * 45 * size**3 + work.products * 6 * size**2 * occupied
        total = times @ count_parts(mf, plan, job, resolution) + solver
        ours = total[2] + exact_operations(job, run.exact.points + 2 * run.exact.products)
        share = f"{ours / exact_operations(job, cycles):.2f}" * (job.integrals is Integrals.FITTED)
        builds = f"{run.exact.points} + {run.exact.products} against {cycles}"
        cells = [name, f"{total[0]:,.0f}", f"{estimate(plan, job, work, early):,.0f}"]
        cells += [f"{total[1]:,.0f}", builds, f"{work.points}, {work.products}"]
        cells += [f"{total[2]:.2g}", share]
        print(f"| {' | '.join(cells)} |", flush=True)
        if xc == "b3lyp":
            plan, job, _ = plan_for(waters(208, False, xc))
            print(f"| direct, at 4,992 | | {estimate(plan, job, work, early):,.0f} |", flush=True)


def estimate(plan: Plan, job: Job, work: Work, early: Work) -> float:
    """The launches of a hypercontracted run, by the cost model's formulas."""
    cached = min(plan.cache_bytes / costs.cache_bytes(job), 1) if job.variables else 1
    parts, coarse = (
        costs.launch_counts(one, plan.design, plan.batches, cached) + launches.of_solver(job)
        for one in (job, replace(job, on_own_grid=False))
    )
    saved = early.points * (parts.point - coarse.point)
    saved += early.products * (parts.product - coarse.product)
    return parts.set_up + work.points * parts.point + work.products * parts.product - saved


def memory_table() -> str:
    """Return the table of docs/gpu.md."""
    rows = [
        "| Basis functions | Optimizer alone | Optimizer and surrogate | With fewer points "
        "| Set-up's peak | Grid's cache |",
        "|--:|--:|--:|--:|--:|--:|",
    ]
    for molecules in (42, 208, 417):
        job, design = job_for(waters(molecules, fitted=False))
        figures = [costs.optimizer_bytes(job.size, Design(Form.NONE), 40)]
        for one in (design, choice.designs_for(job)[3]):
            figures.append(
                costs.optimizer_bytes(job.size, one, 20)
                + costs.surrogate_bytes(job, one, Batches())[1]
            )
        figures += [costs.surrogate_bytes(job, design, Batches())[0], costs.cache_bytes(job)]
        cells = [f"{job.size.functions:,}", *(f"{figure / 1e9:.1f}" for figure in figures)]
        rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("functionals", nargs="*", metavar="FUNCTIONAL", default=list(_RUNS))
    parser.add_argument("--waters", type=int, default=42)
    args = parser.parse_args()
    from tests.gpu.double import plugin  # noqa: F401

    # isort: split
    from tests.gpu.double.device import memory

    memory.capacity = int(_BUDGET / 0.8)
    print(
        "| Job | Launches | By formula | Synchronizations | Exact builds + products "
        "| Points, products | Our own operations | All, over DIIS's |"
    )
    for xc in args.functionals:
        report(xc, args.waters)
    print("", memory_table(), sep="\n")


if __name__ == "__main__":
    main()

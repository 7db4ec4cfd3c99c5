"""Operations and memory of the GPU path, counted on the test double and extrapolated by formula.

    python -m benchmarks.gpu_counts [WATERS]

No device is involved, and nothing here is a time. A cluster of a few waters is run with fitted
B3LYP in def2-SVP, by gpu4pyscf's DIIS and by otr_gpu. The double counts the operations of every
matrix product and decomposition, in either precision, and the formulas are compared with that.
They are then evaluated for large clusters, with the same numbers of builds, points and products.
"""

import argparse
import gc
import itertools
import math
from dataclasses import dataclass
from typing import Any
from unittest import mock

import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks import cases
from otr_gpu import trust_region
from otr_gpu.hosts.mean_field.levels.planning import Planner
from otr_gpu.hosts.mean_field.levels.sizing import job_of, size_of
from otr_gpu.hosts.mean_field.levels.suitability import Resolution
from otr_gpu.solver.results import Work
from otr_gpu.surrogate import choice, costs
from otr_gpu.surrogate.costs import Design, Form
from otr_gpu.surrogate.job import Job

_WATER = np.array([[0, 0, 0], [0, -0.757, 0.587], [0, 0.757, 0.587]])
_SPACING = 3.1  # angstrom, which gives the density of the liquid


def waters(count: int, fitted: bool = True) -> Any:
    """A ball of water molecules on a cubic lattice, turned at random."""
    edge = range(-math.ceil(count ** (1 / 3)), math.ceil(count ** (1 / 3)) + 1)
    sites = sorted(itertools.product(edge, repeat=3), key=lambda s: np.linalg.norm(np.add(s, 0.4)))
    turns = Rotation.random(count, random_state=0).as_matrix()
    atoms = [
        (symbol, position)
        for site, turn in zip(sites, turns, strict=False)
        for symbol, position in zip("OHH", _SPACING * np.array(site) + _WATER @ turn, strict=True)
    ]
    case = {"atom": atoms, "basis": "def2-svp", "method": "RKS", "xc": "b3lyp"}
    return cases.mean_field(case | {"density_fit": fitted, "init_guess": "minao"})


def job_for(mf: Any) -> tuple[Job, Design]:
    size, resolution = size_of(mf, mf.mol.nao, False), Resolution.of(mf, is_fine=False)
    job = job_of(mf, size, resolution, like=np.zeros(0))
    return job, choice.designs_for(job)[2]


@dataclass(frozen=True)
class Counted:
    """The peak is that after the set-up, and `operations` leave out the exact builds."""

    exact: Work
    surrogate: Work
    operations: float
    peak_bytes: float
    formula_bytes: float


def count(mf: Any) -> Counted:
    """Run `mf` on the double, which must be installed."""
    from otr_gpu.hosts.mean_field.levels.exact import ExactBuild
    from tests.gpu.double.device import ledger, memory

    job, design = job_for(mf)
    build, exact_build = Planner.build, ExactBuild.__init__

    def built(*args: Any) -> Any:
        surrogate = build(*args)
        memory.peak = memory.used
        return surrogate

    def uncounted(*args: Any) -> None:
        before = ledger.operations
        exact_build(*args)
        ledger.operations = before

    mf = trust_region(mf.to_gpu())
    mf._surrogate_forms = (Form.HYPERCONTRACTED,)
    gc.collect()
    used, operations = memory.used, ledger.operations
    with (
        mock.patch.object(Planner, "build", built),
        mock.patch.object(ExactBuild, "__init__", uncounted),
    ):
        result = mf.run().result
    formula = costs.surrogate_bytes(job, design)[1] + costs.optimizer_bytes(job.size, design, 20)
    operations = ledger.operations - operations
    return Counted(result.exact, result.surrogate, operations, memory.peak - used, formula)


def own_operations(job: Job, design: Design, surrogate: Work) -> float:
    """The set-up, the points and the Hessian products of a restricted GGA hybrid."""
    size, (occupied,), fitting = job.size.functions, job.size.occupied, job.fitting_functions
    points, grid, reach = design.points * size, job.grid_points, job.reach
    set_up = 2 * grid * min(points, costs.NEAR_POINTS) * (fitting + reach)
    set_up += grid * points * reach / 4 + 7 / 3 * fitting**3 + 2 * points * fitting**2
    set_up += (
        points**2 * (points / 3 + size + 3 * fitting) + 9 * points * min(points / 6, 1024) ** 2
    )
    set_up += grid / 1300 * (2 * 500 * size**2 + 2 * 1000**2 * size + 7e8) + 6 * points * size**2
    on_grid = 4 * grid * reach**2 + 4 * size**2 * occupied
    product = 4 * points * occupied * (1.15 * points + size) + 6 * size**2 * occupied + on_grid
    point = 1.15 * points**2 * (size + 2 * occupied) + 2 * points * size * (size + 3 * occupied)
    point += on_grid + 45 * size**3  # the exponential, and the semicanonical orbitals
    return set_up + surrogate.points * point + surrogate.products * product


def exchange_operations(job: Job) -> float:
    """Two contractions in each call of gpu4pyscf's fitted exchange."""
    return 4 * job.own_fitting_functions * job.size.functions**2 * job.size.occupied[0]


def shared_operations(job: Job, builds: int) -> float:
    """The user's own tensor, whitened once, and so many builds with the functional on its grid."""
    on_grid = 2 * job.own_grid_points * job.reach * (job.reach + 4 * job.size.occupied[0])
    return job.own_fitting_functions**2 * job.pairs + builds * (exchange_operations(job) + on_grid)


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
                costs.optimizer_bytes(job.size, one, 20) + costs.surrogate_bytes(job, one)[1]
            )
        figures += [costs.surrogate_bytes(job, design)[0], costs.cache_bytes(job)]
        cells = [f"{job.size.functions:,}", *(f"{figure / 1e9:.1f}" for figure in figures)]
        rows.append(f"| {' | '.join(cells)} |")
    return "\n".join(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("waters", nargs="?", type=int, default=5)
    small = waters(parser.parse_args().waters)
    small.grids.level = 1  # the double is slow, and the formula takes the count of points
    from tests.gpu.double import plugin  # noqa: F401

    # isort: split
    from gpu4pyscf.df import df_jk

    from tests.gpu.double.device import ledger

    exchanges, get_jk = [], df_jk.get_jk

    def watched(*args: Any, **keywords: Any) -> Any:
        before = ledger.operations
        result = get_jk(*args, **keywords)
        exchanges.append(ledger.operations - before)
        return result

    with mock.patch.object(df_jk, "get_jk", watched):
        small.to_gpu().run()
        cycles = len(exchanges)
        counted = count(small)
    builds, (job, design) = len(exchanges) - cycles, job_for(small)
    print(f"{job.size.functions} functions; fitted exchange calls: DIIS {cycles}, ours {builds}")
    print(f"surrogate: {counted.surrogate.points} points, {counted.surrogate.products} products")
    print(f"one exchange, counted over formula: {exchanges[-1] / exchange_operations(job):.2f}")
    own = own_operations(job, design, counted.surrogate)
    print(f"our own work, counted over formula: {counted.operations / own:.2f}")
    print("\n| Basis functions | Our operations / DIIS's | Of these, outside exact builds |")
    print("|--:|--:|--:|")
    for molecules in (42, 208):
        job, design = job_for(waters(molecules))
        own, diis = own_operations(job, design, counted.surrogate), shared_operations(job, cycles)
        total = own + shared_operations(job, builds)
        print(f"| {job.size.functions:,} | {total / diis:.2f} | {own / diis:.2f} |")
    print("", memory_table(), sep="\n")


if __name__ == "__main__":
    main()

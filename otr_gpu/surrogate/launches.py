"""How many operations on arrays the surrogate makes. On a GPU, each is a launch.

The tests hold these formulas against the counts of the stand-in for CuPy.
"""

import math
from dataclasses import dataclass

from otr_gpu.surrogate.job import Job
from otr_gpu.surrogate.machines import SMALLEST_TILE, Batches

_AO_VALUES = 10  # one call: a kernel for each kind of shell, and the indices
_USED_POINTS = 0.8  # the share of a grid whose weights matter


@dataclass(frozen=True)
class Launches:
    set_up: float = 0.0
    point: float = 0.0
    product: float = 0.0

    def __add__(self, other: "Launches") -> "Launches":
        return Launches(
            self.set_up + other.set_up, self.point + other.point, self.product + other.product
        )


def of_solver(job: Job) -> Launches:
    channels = len(job.size.occupied)
    return Launches(100, 60 + 90 * channels, 40 + 25 * channels)


def of_build(job: Job) -> float:
    """gpu4pyscf takes its grid in blocks of 4096 points."""
    return 200 + 25 * job.size.channels * bool(job.variables) * job.own_grid_points / 4096


def of_functional(job: Job, batches: Batches, cached: float) -> Launches:
    if not job.variables:
        return Launches()
    blocks, groups, laying_out = _grid(job, batches, job.functional_points)
    values = blocks * (_AO_VALUES + 1)
    product = groups * (41 if job.variables > 4 else 17) + (1 - cached) * values
    pair_tiles = math.ceil(job.vv10_points**2 / max(batches.numbers / 4, 64 * 512))
    return Launches(
        laying_out + cached * values,
        product + (1 - cached) * values + 160 + 80 * pair_tiles,
        product + 30 + 40 * pair_tiles,
    )


def of_tensor(job: Job, depth: int) -> Launches:
    strips = math.ceil(job.size.functions / job.strip_height)
    chunks = math.ceil(job.fitting_functions / depth)
    rows = strips * job.size.components * len(job.size.occupied)
    set_up = strips * chunks + strips * (strips + 1) / 2 * (8 + 2 * chunks)
    transform = chunks * 2 * rows * (1 + job.size.is_complex)
    point = transform * (3 if job.exchange else 1) + chunks * (4 * strips + 10) + 8 * strips
    return Launches(set_up, point, transform * bool(job.exchange) + rows + 22 * chunks)


def of_hypercontraction(job: Job, batches: Batches, points: float, near: float) -> Launches:
    """A block of the grid serves so many `near` points."""
    blocks, _, laying_out = _grid(job, batches, job.grid_points)
    fitting, tiles = job.fitting_functions, math.ceil(points / batches.tile(points))
    runs = blocks / batches.rows(fitting * batches.block(job.grid_points, job.atoms) / 2, least=1)
    pieces = math.ceil(near / batches.rows(fitting, SMALLEST_TILE // 2))
    set_up = 35 * job.atoms + laying_out + blocks * (_AO_VALUES + 8 + 6 * pieces) + 100 * runs
    set_up += 6 * tiles**2 + 30 * tiles + 200
    pairs = tiles * (tiles + 1) / 2 * job.size.components**2 * bool(job.exchange)
    channels = len(job.size.occupied)
    return Launches(set_up, channels * (4 * pairs + 20), channels * (6 * pairs + 25))


def _grid(job: Job, batches: Batches, points: float) -> tuple[float, int, float]:
    """Return the blocks, their batches, and the launches that find the AOs of each."""
    points *= _USED_POINTS
    block = batches.block(points, job.atoms)
    blocks = math.ceil(points / block)
    groups = math.ceil(blocks / max(batches.grid_values // (job.reach * block), 1))
    runs = blocks / batches.rows(2 * block * job.size.functions, least=1)
    return blocks, groups, math.ceil(runs) * (_AO_VALUES + 5)

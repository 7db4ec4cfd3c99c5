"""What a run costs with each form of the surrogate, and with none.

Operations are those of a float32 matrix product; one in float64 counts twice, and integrals count
by their time beside such a product. The constants, in `machines.py`, need only rank the forms.
"""

from dataclasses import dataclass, replace
from enum import Enum

from otr_gpu.surrogate import launches
from otr_gpu.surrogate.contractions import matrix_work, orbital_work
from otr_gpu.surrogate.job import Integrals, Job, Size
from otr_gpu.surrogate.machines import CPU, SMALLEST_BLOCK, SMALLEST_TILE, Batches
from otr_gpu.surrogate.points import CANDIDATES, NEIGHBOURS

_STORED_INTEGRAL = 1 / 12  # of the cost of computing it, per density digested

# The points and products of a typical run on its cheapest level, with the stability check. Soft
# modes bring a second descent, and longer solves.
USUAL_WORK, SOFT_WORK = (13, 40), (40, 150)
# The hypercontraction's error gives soft modes false minima, which take long to leave, and their
# verdict takes more exact products.
_SOFT_PENALTY = 3
EXACT_VERDICT = 7  # exact builds
_SOLVENT_ROWS = 0.4  # of a tensor, per fitting function
NEAR_POINTS = 4000  # of the hypercontraction, that a block of the grid serves

# Arrays of the size of the density. The tests hold these against the peak of a run.
_PLAIN_MATRICES, _TWO_LEVEL_MATRICES = 30, 40
_SPARE_VECTORS = 14  # beside Davidson's two blocks


class Form(Enum):
    NONE = "none"
    TENSOR = "fitted tensor"
    HYPERCONTRACTED = "hypercontracted"
    MESH = "uniform mesh"


@dataclass(frozen=True)
class Design:
    """A form, with at most so many `points` per basis function if it is hypercontracted.

    A cell's has the shape of its `mesh`.
    """

    form: Form
    points: float = 0.0
    exact_builds: float = 0.0
    mesh: tuple[int, ...] = ()


def operations(job: Job, design: Design, batches: Batches, cached: float = 1.0) -> float:
    """Estimate a whole run, given the share of the grid's AO values that is `cached`."""
    exact, (points, products) = exact_build(job), SOFT_WORK if job.is_soft else USUAL_WORK
    if design.form is Form.NONE:
        return (points + products) * exact
    machine = job.machine
    set_up, point, product = (_tensor if design.form is Form.TENSOR else _contracted)(job, design)
    on_grid = _on_grid(job, job.functional_points, job.reach)
    on_grid += 2 * machine.call * bool(job.variables)
    values = job.functional_points * job.reach * machine.ao_value * bool(job.variables)
    on_grid += (1 - cached) * values + machine.vv10_pair * job.vv10_points**2
    cheap = points * (point + 2 * on_grid) + products * (product + on_grid + machine.call)
    counts = launch_counts(job, design, batches, cached) + launches.of_solver(job)
    set_up += machine.launch * counts.set_up
    cheap += machine.launch * (points * counts.point + products * counts.product)
    verdict = _exact_verdict(job) * (job.has_rough_kernel or job.is_soft)
    if job.is_soft and design.form is Form.HYPERCONTRACTED:
        cheap, verdict = _SOFT_PENALTY * cheap, 2 * verdict
    builds = design.exact_builds + job.extra_builds
    return machine.set_up + set_up + values + cheap + builds * exact + verdict


def pays_to_correct_fit(job: Job, design: Design) -> bool:
    """Whether the job's Coulomb and exchange alone should stand in for the first of three builds.

    They take most of the error out of the surrogate's gradient, and need no grid.
    """
    if not job.has_own_response or job.integrals is not Integrals.FITTED or job.cavity_points:
        return False
    without_grids = exact_build(replace(job, variables=0, own_vv10_points=0))
    return design.form is Form.HYPERCONTRACTED and without_grids < exact_build(job) / 2


def launch_counts(
    job: Job, design: Design, batches: Batches, cached: float = 1.0
) -> launches.Launches:
    if design.form is Form.TENSOR:
        term = launches.of_tensor(job, chunk_depth(job, batches))
    else:
        points = design.points * job.size.functions
        term = launches.of_hypercontraction(job, batches, points, min(points, NEAR_POINTS))
    return term + launches.of_functional(job, batches, cached)


def chunk_depth(job: Job, batches: Batches) -> int:
    """The fitting functions of the tensor that are transformed at once."""
    return batches.rows(job.size.components * job.size.functions * _columns(job))


def _exact_verdict(job: Job) -> float:
    """Where the surrogate may not give it. Our own products evaluate the AOs only once."""
    if not job.has_own_response:
        return EXACT_VERDICT * exact_build(job)
    values = job.own_grid_points * bool(job.variables) * job.reach * job.machine.ao_value
    product = (exact_build(job) - values) / (2 if job.integrals is Integrals.FITTED else 1)
    return values + (EXACT_VERDICT - 2) * product


def exact_build(job: Job) -> float:
    """One Fock build of the user's own object, without the integrals that it computes once."""
    size, machine = job.size, job.machine
    digested = _STORED_INTEGRAL * size.matrix / size.functions**2
    kernels = 2 if job.exchange.omega else 1
    if job.integrals is Integrals.FITTED:
        per_function = 4 * size.functions**2 * _columns(job) * bool(job.exchange) * kernels
        two_electron = 2.0 * job.own_fitting_functions * (per_function + 20 * size.functions**2)
        if machine.whole_integrals and not job.exchange:
            two_electron = job.own_fitting_functions * job.pairs * machine.three_centre
    else:
        direct = job.pairs**2 / 8 * machine.four_centre * (1 + digested)
        stored = size.functions**4 / 8 * machine.four_centre * digested
        first = stored if job.integrals is Integrals.STORED else direct
        two_electron = first + (kernels - 1) * direct
    points = job.own_grid_points * bool(job.variables)
    reach = min(machine.own_reach * job.reach, size.functions)
    on_grid = 2 * _on_grid(job, points, reach) + points * reach * machine.ao_value
    on_grid += machine.own_vv10_pair * job.own_vv10_points**2
    # A cavity's charges meet each pair of AOs twice: for their potential, and for its matrix.
    solvent = job.cavity_points * job.pairs * machine.three_centre * 2
    return two_electron + on_grid + solvent + machine.call + machine.launch * launches.of_build(job)


def optimizer_bytes(size: Size, design: Design, vectors: int) -> float:
    """What the optimizer holds, with a subspace of so many float64 `vectors`."""
    matrices = _PLAIN_MATRICES if design.form is Form.NONE else _TWO_LEVEL_MATRICES
    return 8 * (matrices * size.matrix + (2 * vectors + _SPARE_VECTORS) * size.parameters)


def surrogate_bytes(job: Job, design: Design, batches: Batches) -> tuple[float, float]:
    """Return the peak of the set-up, and what stays through the run without the grid's cache."""
    if design.form is Form.NONE:
        return 0, 0
    size, fitting = job.size, job.fitting_functions
    functions, columns = size.functions, _columns(job)
    # A block's AO values in both precisions.
    grid = job.workers * SMALLEST_BLOCK * 64 * job.reach + kernel_bytes(job, job.functional_points)
    # The cavity is solved beside the whitening alone, for the potentials of all fitting functions.
    surface = job.coarse_cavity_points
    cavity = 8 * (job.cavity_matrices * surface**2 + 4 * surface * fitting + 2 * fitting**2)
    whitening = max(40 * fitting**2, cavity)
    if design.form is Form.TENSOR:
        fitting = round(fitting * (1 + _SOLVENT_ROWS * job.is_solvated))
        tensor = 4 * fitting * job.tensor_pairs
        tiles = job.workers * (2 * job.strip_height) ** 2
        integrals = functions**2 if job.machine.whole_integrals else tiles
        set_up: float = max(whitening, tensor + 8 * fitting**2 + 24 * fitting * integrals)
        # A Hessian product caches the tensor with one and with both of its indices occupied.
        cached = 4 * (fitting + 256 * job.workers) * columns * (functions + max(size.occupied))
        resident = tensor + cached + grid * bool(job.variables)
        return set_up + 16 * size.matrix, resident + batches.bytes
    points = design.points * functions
    tile = max(min(SMALLEST_TILE, points), batches.tile(points))
    fit, square = 4 * points * fitting, 2 * points * (points + tile)
    fit += 4 * fitting**2 * job.is_solvated
    values = 4 * points * functions
    choosing = 2 * values + 40 * (CANDIDATES + NEIGHBOURS) ** 2
    fitting_peak = fit + 2 * values + max(square, 4 * fitting**2) + 16 * tile * (fitting + tile)
    fitting_peak += 4 * fitting**2 * bool(job.exchange.omega) + batches.bytes
    set_up = max(whitening, choosing, fitting_peak) + grid + 48 * size.matrix
    # The products with a Fock matrix's worth of columns are the largest temporaries.
    values *= size.components**2 * (3 + 2 * size.is_complex)
    resident = fit + square * bool(job.exchange) + values + grid * bool(job.variables)
    return set_up, resident + batches.bytes


def kernel_bytes(job: Job, points: int) -> float:
    """The densities, potentials and kernel of a few Points, on a grid of so many points."""
    width = job.size.channels * job.variables
    return points * (64 + 16 * width * (width + 6))


def cache_bytes(job: Job) -> float:
    """The AO values on all of the grid."""
    return 4 * min(job.variables, 4) * job.functional_points * job.reach


def kept_orbitals(job: Job) -> int:
    """Those whose values on a grid serve all products at a Point, if the AOs outnumber them.

    On a GPU, contracting with them would save less than its launches cost.
    """
    return _columns(job) if _columns(job) <= job.reach and not job.machine.launch else 0


def _columns(job: Job) -> int:
    """The real columns of AO rows that the occupied orbitals come to."""
    size = job.size
    return sum(size.occupied) * size.components * (1 + size.is_complex)


def _on_grid(job: Job, points: int, reach: float) -> float:
    """From a change of density to a grid and back."""
    channels = job.size.channels * bool(job.variables)
    orbitals, elementwise = _columns(job) / max(channels, 1), job.machine.elementwise
    by_orbitals = orbital_work(reach, job.variables, orbitals, elementwise)
    return channels * points * min(matrix_work(reach, job.variables, elementwise), by_orbitals)


def _tensor(job: Job, _: Design) -> tuple[float, float, float]:
    """Return the operations of the set-up, of one point and of one Hessian product."""
    size, fitting, columns = job.size, job.fitting_functions, _columns(job)
    pairs = job.tensor_pairs
    set_up = pairs / 2 * fitting * (job.machine.three_centre + 4 * fitting)
    transform = 2 * fitting * pairs * columns
    occupied = max(size.occupied) * (1 + size.is_complex)
    cached = fitting * size.functions * columns
    if not job.exchange:
        return set_up, transform + 40 * fitting * pairs, 40 * cached
    point = 3 * transform + 2 * cached * size.functions * size.components * (1 + size.is_complex)
    return set_up, point, transform + cached * (6 * occupied + 100)


def _contracted(job: Job, design: Design) -> tuple[float, float, float]:
    size, fitting, columns = job.size, job.fitting_functions, _columns(job)
    points = design.points * size.functions
    atoms = job.grid_points / 1500
    set_up = atoms * 4 * (CANDIDATES + NEIGHBOURS) ** 2 * (NEIGHBOURS + size.functions) / 2
    set_up += job.grid_points * (
        2 * min(points, NEAR_POINTS) * (fitting + job.reach) + 600 * fitting
    )
    set_up += 6 * CPU.set_up + job.pairs * fitting * job.machine.three_centre / 4 + 6 * fitting**3
    set_up += points**2 * (points / 3 + size.functions + 3 * fitting) + 2 * points * fitting**2
    complexity = size.components * (1 + size.is_complex)
    exchange = complexity * points**2 * bool(job.exchange)
    to_points = 4 * points * size.functions * columns * complexity + 80 * points * fitting
    point = exchange * (2 * columns + len(size.occupied) * size.functions * complexity * 2)
    return set_up, point + 2 * to_points, exchange * (4 * columns + 40) + to_points

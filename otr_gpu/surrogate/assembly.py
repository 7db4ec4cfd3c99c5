"""Building the surrogate of a Plan from what a host provides."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

from otr_gpu.device.arrays import Array, fetch, namespace
from otr_gpu.device.complex import single
from otr_gpu.scf.spin import block_diagonal
from otr_gpu.surrogate.choice import Plan
from otr_gpu.surrogate.collinear import CollinearTerm
from otr_gpu.surrogate.costs import Form, chunk_depth, kept_orbitals, kernel_bytes
from otr_gpu.surrogate.exchange_correlation import GridTerm
from otr_gpu.surrogate.grid import Grid
from otr_gpu.surrogate.hypercontraction import HypercontractedTerm
from otr_gpu.surrogate.interpolation import hypercontracted_term
from otr_gpu.surrogate.job import Job
from otr_gpu.surrogate.machines import Batches
from otr_gpu.surrogate.model import CheapBuilder, Term
from otr_gpu.surrogate.pairs import fitted_term
from otr_gpu.surrogate.points import Points, choose_points, pair_metric
from otr_gpu.surrogate.provider import IntegralProvider
from otr_gpu.surrogate.tensor import FittedTerm
from otr_gpu.surrogate.vv10 import Vv10Term

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Assembled:
    """`finer` takes the functional on the job's grid, and `exact_terms` are its exact Hessian's.

    Where the `builder` takes that grid itself, `coarser` may take the hypercontraction's.
    """

    builder: CheapBuilder
    coarser: CheapBuilder | None
    without_functional: CheapBuilder
    description: str
    points: Points | None
    finer: Callable[[], CheapBuilder] | None
    exact_terms: Callable[[], Sequence[GridTerm]]


def assemble(
    host: IntegralProvider,
    job: Job,
    plan: Plan,
    one_electron: CheapBuilder,
    points: Points | None = None,
) -> Assembled:
    """Add the two-electron terms to `one_electron`. `points` may be those of a nearby geometry."""
    size, form, sizes = job.size, plan.design.form, plan.batches
    core, energy = one_electron.core_hamiltonian, one_electron.constant_energy
    parts, generalized = [f"{job.fitting_functions} fitting functions"], size.components == 2
    is_contracted, on_own_grid = form is Form.HYPERCONTRACTED, job.on_own_grid
    if is_contracted or (job.variables and not on_own_grid):
        _log.info("surrogate: laying out the grid")
        quadrature = host.quadrature()
        grid = Grid.of(host, quadrature, sizes)
    atoms = host.free_atoms() if is_contracted or job.is_solvated else None
    two_electron: FittedTerm | HypercontractedTerm
    if is_contracted:
        metric = pair_metric(host.overlap, atoms)
        if points is None:
            _log.info("surrogate: choosing the points")
            points = choose_points(host, quadrature, metric, plan.design.points)
        _log.info("surrogate: fitting on %d points", len(points.atoms))
        two_electron = hypercontracted_term(grid, points, metric, job.exchange, job.is_solvated)
        parts.insert(0, f"{len(points.atoms)} points")
    else:
        _log.info("surrogate: building the tensor")
        depth = chunk_depth(job, sizes)
        two_electron, points = (
            fitted_term(host, job.exchange, job.is_solvated, job.strip_height, depth),
            None,
        )
    if atoms is not None:
        _log.info("surrogate: adding the field of the free atoms")
        shift, constant = _atomic_field(host, two_electron, atoms)
        core = core + (block_diagonal(shift, shift) if generalized else shift)
        energy += constant
    terms: list[Term] = [two_electron.generalized() if generalized else two_electron]
    spare, nonlocal_terms, semilocal = plan.cache_bytes, list[GridTerm](), list[GridTerm]()
    if job.vv10:
        small = Grid.of(host, host.vv10_quadrature(), sizes).caching(True, spare)
        nonlocal_terms = [Vv10Term(small, 4, parameters) for parameters in job.vv10]
        spare -= small.cached_bytes
    coarse = list[GridTerm]()
    if job.variables:
        _log.info("surrogate: evaluating the basis on the grid")
        of_fit = grid if is_contracted and on_own_grid else None
        grid = Grid.of(host, host.own_quadrature(), sizes) if on_own_grid else grid
        # A Point may have a full response and a rough one at once.
        grid = grid.caching(job.variables > 1, spare, 2 * kept_orbitals(job))
        semilocal, spare = [GridTerm(grid, job.variables)], spare - grid.cached_bytes
        cached = sum(batch.cached is not None for batch in grid.batches) / len(grid.batches)
        parts.append(f"{grid.weights.shape[0]} grid points" + " of the job's own" * on_own_grid)
        parts += [f"{cached:.0%} cached"] * (cached < 1)
        if of_fit is not None:
            of_fit = of_fit.caching(job.variables > 1, spare)
            coarse, spare = [GridTerm(of_fit, job.variables)], spare - of_fit.cached_bytes
    parts += ["VV10"] * bool(job.vv10) + ["solvent"] * job.is_solvated

    def builder_with(on_grids: Sequence[GridTerm]) -> CheapBuilder:
        is_real = not (generalized or size.is_complex)
        wrapped = [term if is_real else CollinearTerm(term, generalized) for term in on_grids]
        return CheapBuilder(core, overlap, energy, [*terms, *wrapped], 2 // size.components)

    overlap, exact_terms = one_electron.overlap, _ExactGrids(host, job, sizes, spare)
    finer = None
    if job.variables and not on_own_grid:
        finer = cache(lambda: builder_with([*exact_terms.semilocal, *nonlocal_terms]))
    builder = builder_with([*semilocal, *nonlocal_terms])
    description = f"{form.value} ({', '.join(parts)})"
    coarser = builder_with([*coarse, *nonlocal_terms]) if coarse else None
    return Assembled(builder, coarser, builder_with([]), description, points, finer, exact_terms)


class _ExactGrids:
    """The functional on the job's own grids. They are laid out when they are first needed."""

    def __init__(
        self, host: IntegralProvider, job: Job, sizes: Batches, spare_bytes: float
    ) -> None:
        self._host, self._job, self._sizes = host, job, sizes
        self._cache_bytes = spare_bytes - kernel_bytes(job, job.own_grid_points)

    def __call__(self) -> list[GridTerm]:
        return [*self.semilocal, *self._nonlocal]

    @cached_property
    def semilocal(self) -> list[GridTerm]:
        if not (variables := self._job.variables):
            return []
        _log.info("evaluating the basis on the job's grid")
        grid = Grid.of(self._host, self._host.own_quadrature(), self._sizes, is_exact=True)
        grid = grid.caching(variables > 1, self._cache_bytes, kept_orbitals(self._job))
        return [GridTerm(grid, variables)]

    @cached_property
    def _nonlocal(self) -> list[GridTerm]:
        """The pairs of points cost far more than the AOs, which are therefore not cached."""
        if not self._job.vv10:
            return []
        grid = Grid.of(
            self._host, self._host.own_quadrature(for_vv10=True), self._sizes, is_exact=True
        )
        return [Vv10Term(grid, 4, parameters) for parameters in self._job.vv10]


def _atomic_field(
    host: IntegralProvider, term: FittedTerm | HypercontractedTerm, density: Array
) -> tuple[Array, float]:
    """Return the potential and the constant that make the Coulomb field of the free atoms right.

    No solvent screens that field, as the nuclei cancel it outside. It is also too large to leave to
    the points of a hypercontraction, which then carry only the change from it.
    """
    xp = namespace(density)
    if isinstance(term, FittedTerm):
        solvent = replace(term, signs=[float(sign < 0) for sign in term.signs])
        shift = xp.astype(solvent.coulomb_matrix(single(density)), density.dtype)
    else:
        shift = host.atomic_coulomb(density) - term.coulomb_matrix(single(density))
    return (shift + shift.T) / 2, -float(fetch(xp.sum(shift * density))[0]) / 2

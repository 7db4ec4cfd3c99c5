"""Building the surrogate of a Plan from a host's ingredients."""

import logging
from dataclasses import dataclass, replace

from otr_gpu.device.arrays import Array, fetch, namespace
from otr_gpu.device.complex import single
from otr_gpu.scf.spin import block_diagonal
from otr_gpu.surrogate.choice import Plan
from otr_gpu.surrogate.collinear import CollinearTerm
from otr_gpu.surrogate.costs import Form
from otr_gpu.surrogate.exchange_correlation import GridTerm
from otr_gpu.surrogate.grid import Grid
from otr_gpu.surrogate.hypercontraction import HypercontractedTerm
from otr_gpu.surrogate.interpolation import hypercontracted_term
from otr_gpu.surrogate.job import Job
from otr_gpu.surrogate.model import CheapBuilder, Term
from otr_gpu.surrogate.pairs import fitted_term
from otr_gpu.surrogate.points import Points, choose_points, pair_metric
from otr_gpu.surrogate.provider import IntegralProvider
from otr_gpu.surrogate.tensor import FittedTerm

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Assembled:
    builder: CheapBuilder
    description: str
    points: Points | None


def assemble(
    host: IntegralProvider,
    job: Job,
    plan: Plan,
    one_electron: CheapBuilder,
    points: Points | None = None,
) -> Assembled:
    """Add the two-electron terms to `one_electron`. `points` may be those of a nearby geometry."""
    size, form = job.size, plan.design.form
    core, energy = one_electron.core_hamiltonian, one_electron.constant_energy
    parts, generalized = [f"{job.fitting_functions} fitting functions"], size.components == 2
    is_contracted, on_own_grid = form is Form.HYPERCONTRACTED, job.on_own_grid
    if is_contracted or (job.variables and not on_own_grid):
        _log.info("surrogate: laying out the grid")
        quadrature = host.quadrature()
        grid = Grid.of(host, quadrature)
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
        two_electron, points = fitted_term(host, job.exchange, job.is_solvated), None
    if atoms is not None:
        _log.info("surrogate: adding the field of the free atoms")
        shift, constant = _atomic_field(host, two_electron, atoms)
        core = core + (block_diagonal(shift, shift) if generalized else shift)
        energy += constant
    terms: list[Term] = [two_electron.generalized() if generalized else two_electron]
    if job.variables:
        _log.info("surrogate: evaluating the basis on the grid")
        grid = Grid.of(host, host.own_quadrature()) if on_own_grid else grid
        term = GridTerm(grid.caching(job.variables > 1, plan.cache_bytes), job.variables)
        terms.append(CollinearTerm(term, generalized) if generalized or size.is_complex else term)
        cached = sum(block.cached is not None for block in term.grid.blocks) / len(grid.blocks)
        parts.append(f"{grid.weights.shape[0]} grid points" + " of the job's own" * on_own_grid)
        parts += [f"{cached:.0%} cached"] * (cached < 1)
    parts += ["solvent"] * job.is_solvated
    builder = CheapBuilder(core, one_electron.overlap, energy, terms, 2 // size.components)
    return Assembled(builder, f"{form.value} ({', '.join(parts)})", points)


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

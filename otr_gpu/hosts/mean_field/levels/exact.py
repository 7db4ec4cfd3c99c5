"""The exact level: every build goes through the user's own object, so its overrides apply."""

import copy
import itertools
import logging
from collections.abc import Sequence
from functools import partial
from typing import Any

from otr_gpu.device.arrays import Array, namespace, transposed
from otr_gpu.device.complex import overlaps, real
from otr_gpu.hosts.mean_field.backends import backend_of
from otr_gpu.hosts.mean_field.levels.own_response import GridTerms, has_own_response, own_response
from otr_gpu.hosts.mean_field.levels.screening import Screening, screened
from otr_gpu.hosts.mean_field.objects import conventions, conversion
from otr_gpu.hosts.mean_field.objects.layout import Layout
from otr_gpu.hosts.mean_field.objects.traits import (
    has_continuum,
    is_kohn_sham,
    is_periodic,
    reference_of,
    without_solvent,
)
from otr_gpu.hosts.mean_field.periodic.layout import CellLayout
from otr_gpu.hosts.mean_field.periodic.response import cell_response, has_cell_response
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.fock import Response
from otr_gpu.scf.semicanonical import Metric

# Balances the truncation error of a central difference, 1e-8, against screening noise over it.
_DIFFERENCE_STEP = 1e-4
# For a unit change of density this leaves the errors of float32, far below `stability_tol`.
_PRODUCT_THRESHOLD = 1e-10
_log = logging.getLogger(__name__)


class ExactBuilder:
    """Given the run's `gradient_tol`, direct builds are screened by what the run needs.

    `core_hamiltonian` is as the mean field holds it, and `overlap` is that of the search.
    """

    def __init__(self, mf: Any, gradient_tol: float | None = None) -> None:
        self.mf, self.backend = mf, backend_of(mf)
        self.build_numbers, self.product_numbers = itertools.count(1), itertools.count(1)
        self.layout = layout = (CellLayout if is_periodic(mf) else Layout)(mf)
        self.overlap = layout.overlap
        self.core_hamiltonian = self.backend.array(mf.get_hcore(mf.mol))
        for name, matrix in (
            ("overlap", layout.host_overlap),
            ("core Hamiltonian", self.core_hamiltonian),
        ):
            if not namespace(matrix).all(namespace(matrix).isfinite(matrix)):
                raise ValueError(f"the {name} is not finite; check the geometry and any override")
        self.screening = None
        if gradient_tol and self.backend.has_linear_part(mf):
            self.screening = Screening.of(mf, self.overlap, gradient_tol)

    def metric(self, seed: int) -> Metric:
        return Metric(self.overlap, seed, self.layout.symmetry)

    def with_potential_of(self, mf: Any) -> "ExactBuilder":
        """Return a builder with these one-electron terms and the two-electron ones of `mf`."""
        builder = copy.copy(self)
        builder.mf = mf
        return builder

    def at(self, determinant: Determinant, last: "ExactBuild | None" = None) -> "ExactBuild":
        dm = self.backend.density(self.mf, *self.layout.orbitals_of(determinant))
        return ExactBuild(self, dm, last)

    def at_density(self, density: Array) -> "ExactBuild":
        return ExactBuild(self, self.layout.density_for_host(self.mf, density), None)

    def at_factors(self, occupied: Sequence[Array]) -> "ExactBuild":
        """Evaluate the densities `C C^H`, of orbitals that need not be orthonormal."""
        return ExactBuild(self, self.layout.density_of_factors(self.mf, occupied), None)

    def response(self, determinant: Determinant, terms: GridTerms | None = None) -> Response:
        """With the functional's `terms` on the job's grids, our own code does what it can."""
        if determinant.reference is not reference_of(self.mf):
            relaxed = conversion.with_reference(self.mf, determinant.reference)
            return self.with_potential_of(relaxed).response(determinant, terms)
        solvent = getattr(self.mf, "with_solvent", None)
        # gpu4pyscf's iterative solver for a large cavity takes no batch.
        is_iterative = getattr(solvent, "lowmem_intermediate_storage", False)
        is_linear = has_continuum(self.mf) and not is_iterative
        mf = without_solvent(self.mf) if is_linear else self.mf
        if isinstance(self.layout, CellLayout) and has_cell_response(mf):
            respond = cell_response(mf, self.layout, determinant)
        elif not is_periodic(mf) and self.backend.has_response(mf):
            reacting = solvent if is_linear and not self.mf.with_solvent.frozen else None
            respond = _analytic_response(self.with_potential_of(mf), reacting, determinant, terms)
        else:
            respond = partial(_numerical_response, self, determinant.occupied)
        return partial(_respond_at_unit_norm, respond, self.overlap)

    def exchange(self, left: Array, right: Array) -> Array:
        xp, densities = namespace(left), left @ transposed(right)
        norms = _safe_roots(xp.sum(densities**2, axis=(1, 2)))
        unit = self.backend.factored(self.mf, densities / norms, (left / norms, right))
        return self.backend.exchange(self.mf, unit) * norms


class ExactBuild:
    """`drift` is what screened increments have added to the library's energy; ours is without."""

    def __init__(self, builder: ExactBuilder, dm: Array, last: "ExactBuild | None") -> None:
        mf, backend, self.builder, self.dm = builder.mf, builder.backend, builder, dm
        previous = () if last is None else (last.dm, last.veff)
        self.increments: int = 0 if last is None else last.increments + 1
        self.drift, threshold = 0.0, 0.0
        if builder.screening is not None:
            change = backend.array(dm) - (0.0 if last is None else backend.array(last.dm))
            threshold = builder.screening.threshold(change, self.increments)
        _log.info("exact build %d", next(builder.build_numbers))
        with screened(mf, threshold):
            self.veff: Array = mf.get_veff(mf.mol, dm, *previous)
        if builder.screening is not None and last is not None:
            old, new = (backend.linear_part(mf, one.veff) for one in (last, self))
            wrong = overlaps(backend.array(last.dm), new - old) - overlaps(change, old)
            self.drift = last.drift + float(namespace(wrong).sum(wrong)) / 2
        energy = float(mf.energy_tot(dm, builder.core_hamiltonian, self.veff).real)
        self.energy = builder.layout.k_points * energy - self.drift
        # A solvent's potential enters only in get_fock.
        fock = mf.get_fock(builder.core_hamiltonian, builder.layout.host_overlap, self.veff, dm)
        self.fock = builder.layout.fock_from_host(fock)

    def moved(self, determinant: Determinant) -> "ExactBuild":
        return self.builder.at(determinant, last=self)

    def response(self, determinant: Determinant) -> Response:
        return self.builder.response(determinant)


def _respond_at_unit_norm(
    respond: Response, overlap: Array, factors: Sequence[Array]
) -> list[Array]:
    """Screening and gpu4pyscf's factorization have absolute cutoffs, which ruin a small change."""
    xp = namespace(overlap)
    squares = [xp.sum(overlaps(left, overlap @ left), axis=(1, 2)) for left in factors]
    norms = _safe_roots(sum(squares))
    return [part * norms for part in respond([left / norms for left in factors])]


def _safe_roots(squares: Array) -> Array:
    xp = namespace(squares)
    return xp.sqrt(xp.where(squares > 0, squares, xp.ones_like(squares)))[:, None, None]


def _analytic_response(
    builder: ExactBuilder, solvent: Any, determinant: Determinant, terms: GridTerms | None
) -> Response:
    mf, backend, occupied = builder.mf, builder.backend, determinant.occupied
    shape = (len(occupied), -1, *builder.overlap.shape)
    own = None
    if terms and has_own_response(mf, determinant.is_complex):
        own = own_response(mf, terms(), occupied, backend.free_bytes(mf))
    if own is not None:
        in_vacuum = own
    else:
        # Left to itself, gen_response may pick the user's coarser `second_grids`.
        grids = {"grids": mf.grids} if is_kohn_sham(mf) else {}
        # Given one set of open-shell orbitals, it would take the kernel at equal spin densities.
        potential_of = mf.gen_response(*conventions.spin_orbitals_of(determinant), hermi=1, **grids)

        def in_vacuum(factors: Sequence[Array]) -> list[Array]:
            changes = backend.trial_densities(factors, determinant)
            potentials = backend.array(potential_of(changes)).reshape(shape)
            return [potentials[spin] @ right for spin, right in enumerate(occupied)]

    def response(factors: Sequence[Array]) -> Sequence[Array]:
        _log.info("exact Hessian products, pass %d", next(builder.product_numbers))
        with screened(mf, _PRODUCT_THRESHOLD if builder.screening and terms else 0.0):
            results = in_vacuum(factors)
        if solvent is None:
            return results
        # PySCF's own response lets the solvent react to each spin of ROHF alone.
        changes = real(backend.trial_densities(factors, determinant)).reshape(shape)
        reaction = solvent._B_dot_x(changes.sum(axis=0))
        return [part + reaction @ right for part, right in zip(results, occupied, strict=True)]

    return response


def _numerical_response(
    builder: ExactBuilder, occupied: Sequence[Array], factors: Sequence[Array]
) -> list[Array]:
    """Differentiate the object's own Fock matrix, which holds every term that it has.

    `gen_response` misses an overridden potential.
    """
    xp, rows = namespace(occupied[0]), []
    for row in range(factors[0].shape[0]):
        focks = []
        for step in (_DIFFERENCE_STEP, -_DIFFERENCE_STEP):
            moved = [
                right + step * left[row] for left, right in zip(factors, occupied, strict=True)
            ]
            focks.append(builder.at_factors(moved).fock)
        rows.append((focks[0] - focks[1]) / (2 * _DIFFERENCE_STEP))
    potentials = xp.stack(rows, axis=1)
    return [potentials[spin] @ right for spin, right in enumerate(occupied)]

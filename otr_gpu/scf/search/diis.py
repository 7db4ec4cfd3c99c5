"""The path that DIIS would take from a guess, with PySCF's defaults.

Repeated diagonalization jumps over barriers and moves electrons between irreps or k-points, so
it can reach a lower minimum than a descent does.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from otr_gpu.device.arrays import Array, fetch, namespace, padded
from otr_gpu.device.complex import adjoint, single, split_parts
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.point import ScfPoint
from otr_gpu.scf.semicanonical import Metric

_SIZE = 8
_CONVERGED = 3e-4  # the norm of the commutator


def diis_path(
    fock: Array,
    evaluate: Callable[[Determinant, ScfPoint | None], ScfPoint],
    occupy: Callable[[Array], Determinant],
    metric: Metric,
) -> Iterator[ScfPoint]:
    """Yield the Points from the guess's `fock` on. `evaluate` is also given the one before."""
    xp, determinant = namespace(metric.overlap), occupy(fock + metric.faint_tie_break)
    orbitals = padded(determinant.coefficients)
    is_open = determinant.reference is Reference.RESTRICTED_OPEN
    origin, changes, errors = None, list[Array](), list[Array]()
    point = None
    while True:
        yield (point := evaluate(determinant, point))
        focks, density = point.build.fock + metric.faint_tie_break, determinant.density
        fock = _roothaan(focks, density, metric.overlap) if is_open else focks
        density = xp.sum(density, axis=0) if is_open else determinant.weight * density
        half = adjoint(orbitals) @ fock @ density @ (metric.overlap @ orbitals)
        origin = fock if origin is None else origin
        changes = [*changes[1 - _SIZE :], single(fock - origin)]
        errors = [*errors[1 - _SIZE :], split_parts(xp.reshape(half - adjoint(half), (-1,)))]
        products = fetch(*(one @ other for one in errors for other in errors))
        gram = np.reshape(products, (len(errors), -1))
        if gram[-1, -1] < _CONVERGED**2:
            return
        weights = np.linalg.solve(gram + 1e-10 * np.diag(gram.diagonal()), np.ones(len(gram)))
        pairs = zip((weights / weights.sum()).tolist(), changes, strict=True)
        fock = origin + sum(weight * change for weight, change in pairs)
        # `occupy` diagonalizes the mean, and picks open shells by their energies in the first.
        new = occupy(xp.stack([focks[0, ...], 2 * fock - focks[0, ...]]) if is_open else fock)
        # With the same filling, the maps of the rotations need not go to the device again.
        is_same = new.filling == determinant.filling and not new.is_fractional
        determinant = replace(new, sets=determinant.sets) if is_same else new


def _roothaan(focks: Array, densities: Array, overlap: Array) -> Array:
    """The mean, but beta between closed and open orbitals and alpha between open and empty."""
    alpha, closed = densities[0, ...] @ overlap, densities[1, ...] @ overlap
    rows = adjoint(alpha - closed) @ ((focks[0, ...] - focks[1, ...]) / 2)
    coupling = rows - rows @ (alpha + closed)
    return (focks[0, ...] + focks[1, ...]) / 2 + coupling + adjoint(coupling)

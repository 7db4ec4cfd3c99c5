"""Choosing the points of the hypercontraction, on which products of AOs are interpolated.

Two points are alike by `(x W x')^2`, where `x` are their AO values and `W` says which orbitals
matter. A pivoted Cholesky decomposition of that Gram matrix picks the least alike. It goes atom by
atom, given the points already chosen nearby: without them the fit is poor and ill-conditioned.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.spatial import distance

from otr_gpu.device.arrays import (
    Array,
    HostArray,
    identity,
    indices_to_device,
    namespace,
    row_dots,
    to_device,
    to_host,
)
from otr_gpu.device.threads import serial_blas
from otr_gpu.surrogate.provider import Geometry, IntegralProvider, Quadrature

NEIGHBOURS = 400
CANDIDATES = 400  # per atom, at least
_SMALLEST_WEIGHT = 1e-7
_THRESHOLD = 3e-8
_RIDGE = 1e-11


@dataclass(frozen=True)
class Points:
    """Each point lies at an offset from one of the `atoms`, and so can follow it."""

    atoms: HostArray
    offsets: HostArray

    def around(self, positions: HostArray) -> HostArray:
        return positions[self.atoms] + self.offsets


def pair_metric(overlap: Array, atomic_density: Array) -> Array:
    """Return `W`: mostly the free atoms' occupied orbitals, and a little of all others."""
    regular = overlap + 0.01 * identity(overlap.shape[-1], like=overlap)
    return atomic_density / 2 + 0.1 * namespace(overlap).linalg.inv(regular)


def choose_points(
    host: IntegralProvider, quadrature: Quadrature, metric: Array, per_function: float
) -> Points:
    """Return at most so many points per basis function, and fewer if no other is new enough."""
    root, positions = namespace(metric).linalg.cholesky(metric), host.geometry.positions

    def vectors_at(own: HostArray) -> Array:
        return host.ao_values(to_device(quadrature.points[own], root), False)[0, ...].T @ root

    most, distances = int(per_function * metric.shape[0]), distance.cdist(positions, positions)
    order = pivoted_by_atom(host.geometry, quadrature, most, vectors_at, distances)
    atoms = quadrature.atoms[order]
    return Points(atoms, quadrature.points[order] - positions[atoms])


def pivoted_by_atom(
    geometry: Geometry,
    quadrature: Quadrature,
    most: int,
    vectors_at: Callable[[HostArray], Array],
    distances: HostArray,
) -> HostArray:
    """Return the indices of the chosen points. Two are alike by the product of their vectors."""
    functions = np.bincount(geometry.shell_atoms, np.diff(geometry.shell_offsets), len(distances))
    chosen: dict[int, HostArray] = {}
    vectors: dict[int, Array] = {}
    waiting = functions.sum()
    # Heavy atoms come first, as their points also cover much of a hydrogen beside them.
    for atom in np.argsort(-geometry.charges, kind="stable").tolist():
        own = np.flatnonzero((quadrature.atoms == atom) & (quadrature.weights > _SMALLEST_WEIGHT))
        # An atom may take more than its share, but leaves the others half of theirs.
        share = functions[atom] / max(waiting, 1)
        room = round(most * min(1.3 * share, (1 + share) / 2))
        waiting -= functions[atom]
        if not (room and own.size):
            continue
        own = own[_evenly(own.size, max(CANDIDATES, 4 * room))]
        xp = namespace(values := vectors_at(own))
        values /= (norms := xp.sqrt(row_dots(values, values)) + 1e-100)[:, None]
        near = _nearest(vectors, distances[atom])
        pivots = _pivots(values, norms, quadrature.weights[own], near)[:room]
        if pivots.size:
            chosen[atom], most = own[pivots], most - pivots.size
            vectors[atom] = xp.take(values, indices_to_device(pivots, values), axis=0)
    return np.concatenate([chosen[atom] for atom in sorted(chosen)])


def _evenly(size: int, most: int) -> HostArray:
    """Thin `range(size)` out by the golden ratio, which falls in step with no shell of a grid."""
    return np.flatnonzero(np.arange(size) * (5**0.5 - 1) / 2 % 1 < most / size)


def _nearest(vectors: dict[int, Array], distances: HostArray) -> list[Array]:
    near, count = [], 0
    for atom in sorted(vectors, key=lambda atom: round(float(distances[atom]), 6)):
        if count < NEIGHBOURS:
            near.append(vectors[atom])
            count += near[-1].shape[0]
    return near


def _pivots(values: Array, norms: Array, weights: HostArray, near: list[Array]) -> HostArray:
    """Return the rows of the unit `values` that are new beside `near`, the newest first."""
    xp = namespace(values)
    gram = (values @ values.T) ** 2
    if near:
        known = xp.concat(near)
        across, among = (known @ values.T) ** 2, (known @ known.T) ** 2
        gram -= across.T @ xp.linalg.solve(among + _RIDGE * identity(among.shape[0], among), across)
    # One atom's matrix is small, and neither the array API nor CuPy can pivot.
    remaining, norms = to_host(gram), to_host(norms)
    # Leaning towards thin density helps the virtual orbitals.
    scales = np.sqrt(weights / (norms**4 + 1e-14) ** 0.25) * norms**2
    remaining = remaining * scales * scales[:, None]
    if not remaining.diagonal().max() > _THRESHOLD:
        return np.zeros(0, dtype=int)
    with serial_blas():  # SciPy has threads of its own, which would spin against NumPy's
        _, pivots, rank, _ = lapack.dpstrf(remaining, tol=_THRESHOLD, lower=1)
    return pivots[:rank] - 1

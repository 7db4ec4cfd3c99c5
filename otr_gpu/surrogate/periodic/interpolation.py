"""Setting up a cell's exchange: the points, and a least-squares fit for each momentum transfer.

With `A[k] = X[k] W[k] functions[k]^H` between the points and the mesh, the fit of the transfer q
has the right-hand sides `Y[q] = sum over k of A[k] conj(A[k + q])`. Its Gram matrix is the same on
the points. Both are transforms of `|A|^2` between the cells of the supercell.
"""

import itertools

import numpy as np

from otr_gpu.device.arrays import (
    Array,
    HostArray,
    identity,
    namespace,
    spans,
    to_device,
    to_host,
    transposed,
    zeros,
)
from otr_gpu.device.complex import (
    adjoint,
    as_complex,
    conjugate,
    is_complex,
    join_parts,
    overlaps,
    real,
    single,
    split_parts,
)
from otr_gpu.surrogate.periodic.exchange import CellExchangeTerm
from otr_gpu.surrogate.periodic.mesh import CellProvider, Mesh
from otr_gpu.surrogate.points import pivoted_by_atom
from otr_gpu.surrogate.provider import Quadrature

_GRAM_RIDGE = 1e-7
_CANDIDATES_PER_POINT = 5
_NEIGHBOURING_CELLS = np.array(list(itertools.product((-1, 0, 1), repeat=3)))


def supercell(lattice: HostArray, k_points: HostArray) -> HostArray | None:
    """Return the origins of its cells, if the k-points are a whole regular mesh."""
    steps = (k_points - k_points[0]) @ lattice.T / (2 * np.pi)
    shape = [len(np.unique(column.round(6) % 1 * 1e5 // 1)) for column in steps.T + 3e-6]
    cells = np.indices(shape).reshape(3, -1).T @ lattice
    phases = np.exp(1j * cells @ (k_points - k_points[0]).T)
    is_whole = len(cells) == len(k_points)
    is_whole = is_whole and np.allclose(phases @ phases.conj().T / len(cells), np.eye(len(cells)))
    return cells if is_whole else None


def exchange_term(mesh: Mesh, count: int, transfers: int, numbers: int) -> CellExchangeTerm:
    """Fit on at most `count` points, so many `transfers` at once. Temporaries hold `numbers`."""
    host, metric = mesh.host, mesh.host.pair_metric()
    xp, cells = namespace(metric), supercell(host.lattice, host.k_points)
    assert cells is not None
    values = transposed(host.bloch_values(_chosen_points(mesh, metric, count), False)[0, ...])
    values = values / xp.sqrt(xp.sum(overlaps(values @ metric, values), axis=(0, 2)))[:, None]
    count, duals, like = values.shape[1], values @ metric, as_complex(metric)
    phases = to_device(np.exp(1j * cells @ host.k_points.T), like)
    momenta = host.k_points - host.k_points[0]
    by_momentum = np.exp(1j * momenta @ cells.T)
    # The kernel of -q is the conjugate of that of q.
    opposites = np.abs(by_momentum @ by_momentum.T).argmax(axis=1)
    needed = np.flatnonzero(np.arange(len(cells)) <= opposites)

    def products(others: Array, wanted: HostArray) -> Array:
        """Return the right-hand sides of the `wanted` transfers, at the points of `others`."""
        between = duals @ conjugate(others)
        if len(cells) == 1:
            return overlaps(between, between)
        between = phases @ xp.reshape(between, (len(cells), -1))
        squares, rows = overlaps(between, between), by_momentum[wanted] / len(cells)
        parts = (to_device(part, squares) @ squares for part in (rows.real, rows.imag))
        return xp.reshape(next(parts) + 1j * as_complex(next(parts)), (len(wanted), count, -1))

    kernel = zeros((len(cells), count, count), like=single(real(metric)))
    for some in spans(len(needed), transfers):
        wanted = needed[some]
        gram = products(transposed(values), wanted)
        inverses = xp.linalg.inv(gram + _GRAM_RIDGE * identity(count, like=gram))
        del gram
        shapes = zeros((len(wanted), count, len(mesh.points)), like=single(like))
        for span, on_mesh in mesh.values():
            on_mesh = xp.astype(on_mesh[0, ...], real(metric).dtype)
            on_mesh = transposed(join_parts(transposed(on_mesh))) if is_complex(values) else on_mesh
            for part in spans(on_mesh.shape[2], max(numbers // (8 * len(cells) * count), 16)):
                fitted = inverses @ products(on_mesh[..., part], wanted)
                shapes[..., span.start + part.start : span.start + part.stop] = single(fitted, 0)
        for row, number in enumerate(wanted.tolist()):
            repulsion = _repulsion(mesh, shapes[row, ...], momenta[number], numbers)
            weights = by_momentum[number].conj() * (1 + (opposites[number] != number))
            for cell, weight in enumerate(weights.tolist()):
                kernel[cell, ...] += xp.real(weight * repulsion)
    strips = [(s, xp.asarray(kernel[:, s, :], copy=True)) for s in _strips(kernel, numbers)]
    return CellExchangeTerm(single(values), single(phases), strips, host.madelung_shift())


def _strips(kernel: Array, numbers: int) -> list[slice]:
    cells, count, _ = kernel.shape
    return spans(count, max(numbers // (2 * cells * count), 16))


def _repulsion(mesh: Mesh, shapes: Array, transfer: HostArray, numbers: int) -> Array:
    """Return that of the fitted `shapes` of one transfer, which are overwritten."""
    xp, count = namespace(shapes), len(mesh.points)
    periodic = to_device(np.exp(-1j * mesh.points @ transfer), like=shapes)
    kernel = mesh.host.exchange_kernel(mesh.shape, transfer) * (mesh.weight / count)
    kernel, runs = (
        to_device(kernel, real(shapes)),
        spans(shapes.shape[0], max(numbers // count, 16)),
    )
    for run in runs:
        shapes[run, :] = mesh.transformed(shapes[run, :] * periodic)
    return xp.concat([shapes @ adjoint(shapes[run, :] * kernel) for run in runs], axis=1)


def _chosen_points(mesh: Mesh, metric: Array, count: int) -> HostArray:
    """The candidates are thinned out where the functions are small, which spares tight ones."""
    host, xp = mesh.host, namespace(metric)
    sizes, axes = xp.linalg.eigh(metric)
    root = axes * xp.sqrt(xp.abs(sizes))[:, None, :]
    squares = [xp.sum(values[0, ...] ** 2, axis=(0, 1)) for _, values in mesh.values()]
    chances = to_host(xp.concat(squares)).astype(float)
    chances = np.minimum(chances * (_CANDIDATES_PER_POINT * count / chances.sum()), 1)
    drawn = np.arange(len(chances)) * (5**0.5 - 1) / 2 % 1 < chances
    points, positions = mesh.points[drawn], host.geometry.positions
    nearest = np.argmin([_distances(host, points, atom) for atom in positions], axis=0)

    def vectors_at(own: HostArray) -> Array:
        vectors = transposed(host.bloch_values(points[own], False)[0, ...]) @ root
        return split_parts(xp.reshape(xp.permute_dims(vectors, (1, 0, 2)), (len(own), -1)))

    candidates = Quadrature(points, mesh.weight / chances[drawn], nearest)
    distances = np.array([_distances(host, positions, atom) for atom in positions])
    return points[pivoted_by_atom(host.geometry, candidates, count, vectors_at, distances)]


def _distances(host: CellProvider, points: HostArray, centre: HostArray) -> HostArray:
    """Return those to the nearest image of `centre`."""
    steps = (points - centre) @ np.linalg.inv(host.lattice)
    images = ((steps - steps.round())[:, None, :] + _NEIGHBOURING_CELLS) @ host.lattice
    return np.linalg.norm(images, axis=2).min(axis=1)

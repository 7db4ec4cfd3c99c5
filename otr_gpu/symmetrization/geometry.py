"""The symmetry operations of a set of atoms."""

import itertools
from dataclasses import dataclass

import numpy as np

from otr_gpu.device.arrays import HostArray
from otr_gpu.symmetrization.groups import PointGroup

_POLISHING_ROUNDS = 6  # each squares the error of the operations


@dataclass(frozen=True)
class Symmetry:
    """Operation `g`, about `origin`, takes atom `a` to the place of atom `images[g, a]`.

    The operations form a group to round-off. `positions` are the nearest that have it exactly.
    """

    group: PointGroup
    origin: HostArray
    images: HostArray
    positions: HostArray


def find_symmetry(
    positions: HostArray, kinds: HostArray, tolerance: float, landmarks: HostArray | None = None
) -> Symmetry:
    """Find every operation that moves each atom to within `tolerance` of one of its kind.

    The group of a linear molecule or an atom is infinite. D6h, C6v or Oh stands in for it, turned
    so that a mirror plane passes through the farthest of the `landmarks`.
    """
    origin = positions.mean(axis=0)
    centred = positions - origin
    pointers = np.eye(3) * 2 * tolerance
    if landmarks is not None:
        pointers = np.vstack([landmarks - origin, pointers])
    frame, rank = _frame(centred, pointers, tolerance)
    if rank == 2:
        candidates = _candidates(centred, kinds, tolerance)
    else:
        candidates = [frame.T @ matrix @ frame for matrix in (_hexagonal() if rank else _cubic())]
    found = [
        match
        for candidate in candidates
        if (match := _match(candidate, centred, kinds, tolerance, refit=rank == 2))
    ]
    found.sort(key=lambda match: -round(float(np.trace(match[0])), 1))
    operations, images = (np.array(part) for part in zip(*found, strict=True))
    group = _polished(PointGroup(operations), images)
    averaged = (centred[images] @ group.operations).mean(axis=0)
    if rank < 2:
        averaged = np.outer(averaged @ frame[0], frame[0]) * rank
    return Symmetry(group, origin, images, origin + averaged)


def _frame(centred: HostArray, pointers: HostArray, tolerance: float) -> tuple[HostArray, int]:
    """Return three axes as rows, and how many of the first two the atoms have fixed."""
    axes: list[HostArray] = []
    rank = 0
    for _ in range(2):
        across = np.eye(3) - sum(np.outer(axis, axis) for axis in axes)
        fixed = np.linalg.norm(centred @ across, axis=1).max() > tolerance
        rank += int(fixed)
        axes.append(_unit(_longest((centred if fixed else pointers) @ across)))
    return np.array([*axes, np.cross(axes[0], axes[1])]), rank


def _unit(vector: HostArray) -> HostArray:
    return vector / np.linalg.norm(vector)


def _longest(vectors: HostArray) -> HostArray:
    return vectors[np.linalg.norm(vectors, axis=1).argmax()]


def _hexagonal() -> list[HostArray]:
    """D6h about the first axis."""
    turns = [(np.cos(angle), np.sin(angle)) for angle in np.arange(6) * np.pi / 3]
    return [
        np.array([[along, 0, 0], [0, c, -s * across], [0, s, c * across]])
        for (c, s), along, across in itertools.product(turns, (1, -1), (1, -1))
    ]


def _cubic() -> list[HostArray]:
    orders, signs = itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
    return [np.eye(3)[list(order)] * sign for order, sign in itertools.product(orders, signs)]


def _candidates(centred: HostArray, kinds: HostArray, tolerance: float) -> list[HostArray]:
    """An operation is fixed by its handedness and by where two atoms go that span a plane."""
    radii = np.linalg.norm(centred, axis=1)
    first = int(radii.argmax())
    second = int(np.linalg.norm(np.cross(centred, centred[first]), axis=1).argmax())
    partners = [
        np.flatnonzero((kinds == kinds[atom]) & (np.abs(radii - radii[atom]) < tolerance))
        for atom in (first, second)
    ]

    def axes(one: int | np.intp, other: int | np.intp) -> HostArray:
        along, normal = _unit(centred[one]), _unit(np.cross(centred[one], centred[other]))
        return np.array([along, np.cross(normal, along), normal])

    distance = np.linalg.norm(centred[first] - centred[second])
    return [
        axes(one, other).T * (1, 1, handedness) @ axes(first, second)
        for one, other in itertools.product(*partners)
        if abs(np.linalg.norm(centred[one] - centred[other]) - distance) < 2 * tolerance
        and np.cross(centred[one], centred[other]).any()
        for handedness in (1, -1)
    ]


def _match(
    operation: HostArray, centred: HostArray, kinds: HostArray, tolerance: float, refit: bool
) -> tuple[HostArray, HostArray] | None:
    """Return the operation, fitted to all atoms, and the atoms' images; None if it is none."""
    distances = np.linalg.norm((centred @ operation.T)[:, None] - centred, axis=2)
    images = np.where(kinds[:, None] == kinds, distances, np.inf).argmin(axis=1)
    if refit:
        # The small second term keeps the handedness where the atoms lie in a plane.
        fitted = _nearest_orthogonal(centred[images].T @ centred + tolerance * operation)
        if np.linalg.det(fitted @ operation) < 0:
            return None
        operation = fitted
    error = np.linalg.norm(centred @ operation.T - centred[images], axis=1).max()
    return (operation, images) if error < tolerance and len(set(images)) == len(images) else None


def _nearest_orthogonal(matrices: HostArray) -> HostArray:
    left, _, right = np.linalg.svd(matrices)
    return left @ right


def _polished(group: PointGroup, images: HostArray) -> PointGroup:
    """Make the operations multiply exactly, by averaging each over its factorizations."""
    operations, table = group.operations, group.table
    closed = np.abs(operations[:, None] @ operations - operations[table]).max() < 0.1
    if not (closed and (images[:, images] == images[table]).all()):
        raise ValueError(
            "the geometry is so distorted that only part of a point group is found; correct it "
            "with otr_gpu.symmetrize_geometry(mol, tolerance) and a larger tolerance"
        )
    for _ in range(_POLISHING_ROUNDS):
        operations = _nearest_orthogonal((operations[table] @ operations.swapaxes(1, 2)).sum(1))
    return PointGroup(operations)

"""The symmetry operations of a set of atoms."""

import itertools
from dataclasses import dataclass

import numpy as np

from otr_gpu.device.arrays import HostArray
from otr_gpu.symmetrization.groups import PointGroup
from otr_gpu.symmetrization.lines import oriented_frame, stand_in, unit

_POLISHING_ROUNDS = 6  # each squares the error of the operations
_LARGEST_REACH = 0.5  # bohr
_NOTHING = np.zeros((0, 3))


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
    positions: HostArray,
    kinds: HostArray,
    tolerance: float,
    axes: HostArray = _NOTHING,
    landmarks: HostArray = _NOTHING,
) -> Symmetry:
    """Find the largest group that the atoms have once each is moved by up to `tolerance`.

    A finite group stands in for that of a line or an atom; `axes` and `landmarks` orient it.
    """
    if not 1e-10 <= tolerance <= _LARGEST_REACH / 2:
        raise ValueError(f"the tolerance must be between 1e-10 and 0.25 bohr, not {tolerance!r}")
    origin = positions.mean(axis=0)
    centred = positions - origin
    frame, rank = oriented_frame(centred, axes, landmarks - origin, tolerance)
    # An atom and its image can both be off, so the first search is generous. If it admits only a
    # part of some group, a stricter one follows; in the end the identity alone is left.
    reach = min(8 * tolerance, _LARGEST_REACH)
    while True:
        candidates = _candidates(centred, kinds, reach) if rank == 2 else stand_in(frame, rank)
        matches = (_match(c, centred, kinds, reach, refit=rank == 2) for c in candidates)
        found = sorted(filter(None, matches), key=lambda match: -np.trace(match[0]).round(1))
        operations, images = (np.array(part) for part in zip(*found, strict=True))
        if _is_closed(PointGroup(operations), images):
            break
        reach /= 2
    group = _polished(PointGroup(operations))
    if rank < 2:
        centred = np.outer(centred @ frame[0], frame[0]) * rank

    def averaged(members: list[int]) -> Symmetry:
        part = group.restricted_to(tuple(members))
        moved = (centred[images[members]] @ part.operations).mean(axis=0)
        return Symmetry(part, origin, images[members], origin + moved)

    def is_near(symmetry: Symmetry) -> bool:
        return bool(np.linalg.norm(symmetry.positions - positions, axis=1).max() <= tolerance)

    whole = averaged(list(range(len(group))))
    if is_near(whole):
        return whole
    return next(filter(is_near, (averaged(list(m)) for m in group.subgroups)), averaged([0]))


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
        along, normal = unit(centred[one]), unit(np.cross(centred[one], centred[other]))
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


def _is_closed(group: PointGroup, images: HostArray) -> bool:
    operations, table = group.operations, group.table
    is_near = np.abs(operations[:, None] @ operations - operations[table]).max() < 0.1
    is_latin_square = (np.sort(table, axis=1) == np.arange(len(group))).all()
    return bool(is_near and is_latin_square and (images[:, images] == images[table]).all())


def _polished(group: PointGroup) -> PointGroup:
    """Make the operations multiply exactly, by averaging each over its factorizations."""
    operations, table = group.operations, group.table
    for _ in range(_POLISHING_ROUNDS):
        operations = _nearest_orthogonal((operations[table] @ operations.swapaxes(1, 2)).sum(1))
    return PointGroup(operations)

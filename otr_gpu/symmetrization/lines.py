"""Finite stand-ins for the infinite groups of a linear molecule and of an atom."""

import itertools

import numpy as np

from otr_gpu.device.arrays import HostArray

_SAME_PLACE = 0.02  # bohr


def unit(vector: HostArray) -> HostArray:
    return vector / np.linalg.norm(vector)


def oriented_frame(
    atoms: HostArray, axes: HostArray, landmarks: HostArray, tolerance: float
) -> tuple[HostArray, int]:
    """Return three axes as rows, and how many of the first two the centred `atoms` have fixed.

    What they leave open is settled by the `axes` of the electron density, or else by `landmarks`
    such as the centres of orbitals.
    """
    chosen: list[HostArray] = []
    sources: list[int] = []
    for _ in range(2):
        across = np.eye(3) - sum(np.outer(axis, axis) for axis in chosen)
        hints = ((atoms, tolerance), (axes, 0.5), (landmarks, _SAME_PLACE), (np.eye(3), 0.5))
        for source, (vectors, shortest) in enumerate(hints):
            lengths = np.linalg.norm(vectors @ across, axis=1)
            if lengths.max(initial=0.0) > shortest:
                chosen.append(unit(vectors[lengths.argmax()] @ across))
                sources.append(source)
                break
    frame = np.array([*chosen, np.cross(chosen[0], chosen[1])])
    if sources == [2, 2]:
        # Hybrids may point to the corners of the cube rather than to its faces.
        corner = np.array([unit(np.array(row)) for row in ((1, 1, 1), (2, -1, -1), (0, 1, -1))])
        frame = max(frame, corner.T @ frame, key=lambda f: _kept(stand_in(f, 0), landmarks))
    return frame, sources.count(0)


def stand_in(frame: HostArray, rank: int) -> list[HostArray]:
    """Return D6h about the first axis for a line, which has rank one, and Oh for an atom."""
    if rank:
        turns = [(np.cos(angle), np.sin(angle)) for angle in np.arange(6) * np.pi / 3]
        matrices = [
            np.array([[along, 0, 0], [0, c, -s * across], [0, s, c * across]])
            for (c, s), along, across in itertools.product(turns, (1, -1), (1, -1))
        ]
    else:
        orders, signs = itertools.permutations(range(3)), itertools.product((1, -1), repeat=3)
        matrices = [np.eye(3)[list(o)] * sign for o, sign in itertools.product(orders, signs)]
    return [frame.T @ matrix @ frame for matrix in matrices]


def _kept(operations: list[HostArray], landmarks: HostArray) -> int:
    """Count the images of landmarks that fall on one."""
    images = landmarks @ np.array(operations)
    distances = np.linalg.norm(images[:, :, None] - landmarks, axis=3)
    return int((distances.min(axis=2) < _SAME_PLACE).sum())

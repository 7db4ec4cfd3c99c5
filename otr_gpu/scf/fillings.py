"""Choosing how many electrons each irrep gets, when point-group symmetry is enforced.

No allowed rotation moves an electron to another irrep, and the guess often misplaces one in
transition metals. Repeated diagonalization does move them, so a few DIIS steps scout ahead.
"""

from collections.abc import Callable

import numpy as np

from otr_gpu.device.arrays import Array, fetch, namespace, to_device
from otr_gpu.device.complex import adjoint, split_parts
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.field import Field

Filling = tuple[bytes, ...]

_MAX_STEPS = 16
_DIIS_SIZE = 8
_SETTLED_STEPS = 3  # in a row, with one filling and falling energies


def filling_of(determinant: Determinant) -> Filling:
    return tuple(np.append(part.irreps, part.occupations).tobytes() for part in determinant.sets)


def has_irreps(determinant: Determinant) -> bool:
    return any(np.ptp(part.irreps) for part in determinant.sets)


def scout(
    first: Determinant,
    evaluate: Callable[[Determinant], Field],
    occupy: Callable[[Array], Determinant],
    overlap: Array,
) -> list[Determinant]:
    """Return the lowest determinant that DIIS meets and, if its filling differs, `first` too."""
    xp, determinant = namespace(overlap), first
    focks: list[Array] = []
    errors: list[Array] = []
    best, lowest, settled = first, np.inf, 0
    for _ in range(_MAX_STEPS):
        field = evaluate(determinant)
        same = filling_of(determinant) == filling_of(best)
        settled = settled + 1 if same and field.energy < lowest + 1e-4 else 0
        if field.energy < lowest:
            best, lowest = determinant, field.energy
        if settled == _SETTLED_STEPS:
            break
        half = field.fock @ determinant.density @ overlap
        if determinant.reference is Reference.RESTRICTED_OPEN:
            half = xp.sum(half, axis=0)
        focks = [*focks[1 - _DIIS_SIZE :], xp.reshape(field.fock, (-1,))]
        errors = [*errors[1 - _DIIS_SIZE :], split_parts(xp.reshape(half - adjoint(half), (-1,)))]
        (gram,) = fetch(xp.stack(errors) @ xp.stack(errors).T)
        weights = np.linalg.solve(gram + 1e-10 * np.eye(len(gram)), np.ones(len(gram)))
        mixed = to_device(weights / weights.sum(), like=overlap) @ xp.stack(focks)
        determinant = occupy(xp.reshape(mixed, field.fock.shape))
    return [best] if filling_of(best) == filling_of(first) else [best, first]

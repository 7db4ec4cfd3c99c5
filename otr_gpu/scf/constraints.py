"""The constraints on a determinant, and the same determinant with one of them released.

A Release keeps the orbitals as they are, so semicanonical ones stay so. It lists the
rotations that are new. They have another symmetry than the old, so the Hessian keeps them apart.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from otr_gpu.device.arrays import Array, HostArray, indices_to_device, namespace, zeros
from otr_gpu.device.complex import as_complex
from otr_gpu.scf.determinant import Determinant, Reference
from otr_gpu.scf.spin import block_diagonal


class Constraint(Enum):
    """Each is named by what the orbitals become without it, but for the point group."""

    SYMMETRY = "symmetry"
    UNRESTRICTED = "unrestricted"
    GENERALIZED = "generalized"
    COMPLEX = "complex"


@dataclass(frozen=True)
class Release:
    """`embed` maps `count` new parameters to those of `determinant`; `restrict` is its adjoint."""

    determinant: Determinant
    count: int
    embed: Callable[[Array], Array]
    restrict: Callable[[Array], Array]


def constraints_on(determinant: Determinant) -> list[Constraint]:
    """Return those that can be released next, the mildest first.

    Restricted to generalized is not among them: for a closed shell it repeats the other two.
    """
    reference = determinant.reference
    applies = {
        Constraint.SYMMETRY: determinant.has_irreps,
        Constraint.UNRESTRICTED: reference in (Reference.RESTRICTED, Reference.RESTRICTED_OPEN),
        Constraint.GENERALIZED: reference is Reference.UNRESTRICTED,
        Constraint.COMPLEX: not determinant.is_complex,
    }
    return [constraint for constraint in Constraint if applies[constraint]]


def without_irreps(determinant: Determinant) -> Determinant:
    sets = determinant.sets
    return determinant.refilled([s.occupations for s in sets], [0 * s.irreps for s in sets])


def relaxed_orbitals(constraint: Constraint, coefficients: Sequence[Array]) -> list[Array]:
    """Return sets of orbitals in the form that they take without `constraint`."""
    if constraint is Constraint.UNRESTRICTED:
        return [coefficients[0]] * 2
    if constraint is Constraint.GENERALIZED:
        return [block_diagonal(*coefficients)]
    if constraint is Constraint.COMPLEX:
        return [as_complex(orbitals) for orbitals in coefficients]
    return list(coefficients)


def release_constraint(constraint: Constraint, determinant: Determinant) -> Release:
    """Release `constraint`. The irreps stay in force, unless they are what is released."""
    reference, sets = determinant.reference, determinant.sets
    coefficients = relaxed_orbitals(constraint, determinant.coefficients)
    filled, irreps = [s.occupations for s in sets], [s.irreps for s in sets]
    if constraint is Constraint.SYMMETRY:
        return _between_groups(without_irreps(determinant), irreps)
    if constraint is Constraint.GENERALIZED:
        spins = np.repeat([0, 1], [len(part) for part in filled])
        together, labels = np.concatenate(filled), np.concatenate(irreps)
        relaxed = Determinant.from_orbitals(
            Reference.GENERALIZED, coefficients, [together], [labels]
        )
        return _between_groups(relaxed, [spins[np.lexsort((labels, -together))]])
    if constraint is Constraint.COMPLEX:
        relaxed = Determinant.from_orbitals(reference, coefficients, filled, irreps)
        return _selection(relaxed, [np.repeat([False, True], s.rotations.count) for s in sets])
    spins_filled = [1.0 * (filled[0] > 0), 1.0 * (filled[0] > 1)]
    relaxed = Determinant.from_orbitals(
        Reference.UNRESTRICTED, coefficients, spins_filled, irreps * 2
    )
    if reference is Reference.RESTRICTED:
        return _opposite_spins(relaxed)
    # An open shell has no symmetry between the spins that would set new rotations apart.
    return _selection(relaxed, [np.ones(s.rotations.count, bool) for s in relaxed.sets])


def _between_groups(relaxed: Determinant, groups: Sequence[HostArray]) -> Release:
    """Select the rotations between orbitals of different groups."""
    chosen = []
    for part, group in zip(relaxed.sets, groups, strict=True):
        differ = (group[:, None] != group)[np.tril(part.allowed, -1)]
        chosen.append(np.tile(differ, 1 + relaxed.is_complex))
    return _selection(relaxed, chosen)


def _selection(relaxed: Determinant, chosen: Sequence[HostArray]) -> Release:
    mask, like = np.concatenate(chosen), relaxed.coefficients[0]
    xp, count = namespace(like), int(mask.sum())
    positions = indices_to_device(np.flatnonzero(mask), like)
    slots = indices_to_device(np.where(mask, np.cumsum(mask) - 1, count), like)

    def embed(vectors: Array) -> Array:
        padded = xp.concat([vectors, zeros((vectors.shape[0], 1), like=vectors)], axis=1)
        return xp.take(padded, slots, axis=1)

    return Release(relaxed, count, embed, lambda vectors: xp.take(vectors, positions, axis=1))


def _opposite_spins(relaxed: Determinant) -> Release:
    xp, count = namespace(relaxed.coefficients[0]), relaxed.sets[0].rotations.count
    return Release(
        relaxed,
        count,
        lambda vectors: xp.concat([vectors, -vectors], axis=1) * 0.5**0.5,
        lambda vectors: (vectors[:, :count] - vectors[:, count:]) * 0.5**0.5,
    )

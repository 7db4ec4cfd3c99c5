"""The tails of an Ensemble: its orbitals that are nearly or wholly full, or empty.

They hardly count in the free energy, so no gradient moves them. Yet they must follow the Fock
matrix: a level that comes near the chemical potential has to get a first small occupation, which a
step can then enlarge.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import cast

import numpy as np

from otr_gpu.device.arrays import (
    Array,
    HostArray,
    columns_of,
    fetch,
    identity,
    namespace,
    to_device,
    to_host,
)
from otr_gpu.device.complex import adjoint, real
from otr_gpu.scf.determinant import Determinant
from otr_gpu.scf.semicanonical import Metric, Semicanonical, as_semicanonical, semicanonicalize
from otr_gpu.scf.smearing.bath import Bath
from otr_gpu.scf.smearing.ensemble import Ensemble, block_of, eigenvectors_by_irrep

# Per hartree of width. So little charge moves the orbital energies by a small part of the width.
_LARGEST_TAIL = 0.1
_MAX_SEEDINGS = 3  # seeding one side moves the chemical potential, and then the other side follows


def with_seeded_tails(ensemble: Ensemble, fock: Array, metric: Metric) -> Semicanonical:
    """Return the orbitals to expand around: no tail has less than a third of what `fock` asks for.

    That lowers the free energy a little. Near a stationary point it changes nothing.
    """
    semicanonical = semicanonicalize(ensemble, fock, metric)
    for _ in range(_MAX_SEEDINGS):
        seeded = _seeded(semicanonical)
        if seeded is None:
            break
        semicanonical = semicanonicalize(seeded, fock, metric)
    return semicanonical


def wanted_levels(semicanonical: Semicanonical) -> tuple[list[HostArray], list[float]]:
    """Return the levels of the Fock matrices' diagonals, and each set's chemical potential."""
    ensemble, xp = cast(Ensemble, semicanonical.determinant), namespace(semicanonical.focks[0])
    energies = fetch(*(real(xp.linalg.diagonal(fock)) for fock in semicanonical.focks))
    potentials = ensemble.bath.potentials(ensemble.levels, energies)
    pairs = zip(energies, potentials, strict=True)
    return [(own - potential) / ensemble.bath.width for own, potential in pairs], potentials


def with_canonical_tails(determinant: Determinant, fock: Array) -> tuple[Determinant, list[Array]]:
    """Return orbitals for the user, and their energies. The density moves less than its error."""
    ensemble, xp, coefficients, energies = cast(Ensemble, determinant), namespace(fock), [], []
    for number, matrix in enumerate(as_semicanonical(ensemble, fock).focks):
        orbitals, values = ensemble.coefficients[number], real(xp.linalg.diagonal(matrix))
        pieces, places = [orbitals], np.arange(orbitals.shape[1])
        values = to_host(values).copy()
        for _, members in _tails(ensemble, number):
            own, unitary = xp.linalg.eigh(block_of(matrix, members))
            values[members] = to_host(own)
            places[members] = sum(piece.shape[1] for piece in pieces) + np.arange(len(members))
            pieces.append(columns_of(orbitals, members) @ unitary)
        coefficients.append(columns_of(xp.concat(pieces, axis=1), places))
        energies.append(to_device(values, like=real(orbitals)))
    return replace(ensemble, coefficients=tuple(coefficients)), energies


def _start_of_tails(bath: Bath) -> float:
    occupation = np.clip(_LARGEST_TAIL * bath.width, 1e-8, 1e-2)
    return float(bath.distribution.level(occupation))


def _tails(ensemble: Ensemble, number: int) -> Iterator[tuple[int, HostArray]]:
    """Yield the side, 1 for nearly empty and -1 for nearly full, and the orbitals of one irrep."""
    levels, irreps = ensemble.levels[number], ensemble.irreps[number]
    for side in (1, -1):
        in_tail = side * levels > _start_of_tails(ensemble.bath)
        for label in np.unique(irreps[in_tail]):
            yield side, np.flatnonzero(in_tail & (irreps == label))


def _seeded(semicanonical: Semicanonical) -> Ensemble | None:
    """Take from the matrix of a tail's levels the part that exceeds the Fock matrix by `slack`.

    Further out the free energy is concave in the parameters, but only over a tiny range.
    """
    ensemble, xp = cast(Ensemble, semicanonical.determinant), namespace(semicanonical.focks[0])
    bath, edge, start = ensemble.bath, np.array(ensemble.bath.edge), _start_of_tails(ensemble.bath)
    slack = float(bath.distribution.occupation(edge) / bath.distribution.slope(edge))
    _, potentials = wanted_levels(semicanonical)
    coefficients, all_levels, is_changed = [], [], False
    for number, fock in enumerate(semicanonical.focks):
        orbitals, levels = ensemble.coefficients[number], ensemble.levels[number].copy()
        pieces, places = [orbitals], np.arange(len(levels))
        for side, members in _tails(ensemble, number):
            unit = identity(len(members), like=fock)
            held = np.minimum(side * levels[members], bath.edge + slack)
            wanted = side * (block_of(fock, members) - potentials[number] * unit) / bath.width
            excess, vectors = xp.linalg.eigh(unit * to_device(held - slack, like=fock) - wanted)
            excess = np.maximum(to_host(excess), 0.0)
            if excess.max() <= slack / 4:
                continue
            matrix = unit * to_device(held, like=fock)
            matrix -= (vectors * to_device(excess, like=fock)) @ adjoint(vectors)
            one_irrep = np.zeros(len(members), int)
            lowered, new, _ = eigenvectors_by_irrep(
                matrix, columns_of(orbitals, members), one_irrep
            )
            levels[members] = side * np.where(
                lowered < bath.edge, np.maximum(lowered, start - slack / 4), np.inf
            )
            places[members] = sum(piece.shape[1] for piece in pieces) + np.arange(len(members))
            pieces.append(new)
        is_changed |= len(pieces) > 1
        coefficients.append(columns_of(xp.concat(pieces, axis=1), places))
        all_levels.append(levels)
    if not is_changed:
        return None
    return Ensemble.of(
        bath, coefficients, bath.balanced(all_levels), ensemble.irreps, ensemble.sets
    )

"""Canonical orbitals, and reproducible choices among degenerate ones."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from otr_gpu.device.arrays import Array, fetch, identity, namespace
from otr_gpu.device.complex import adjoint, phases, real
from otr_gpu.device.random import uniform
from otr_gpu.scf.determinant import Determinant, OrbitalSet
from otr_gpu.scf.symmetry import Symmetry

# Far above the round-off of a float32 Fock matrix, and below most physical splittings.
_TIE_BREAK = 1e-3
_DEGENERATE = 1e-4  # orbital energies this close have no order, at the usual tolerances


class Metric:
    """The overlap matrix, and a fixed perturbation that picks among degenerate orbitals.

    Threads sum in varying order, so round-off would otherwise choose the orbitals of a degenerate
    shell and their signs. With them it would choose the path, and which minimum is reached.
    A cell's `symmetry` has to keep its degeneracies, and its k-points share one overlap.
    """

    def __init__(self, overlap: Array, seed: int, symmetry: Symmetry | None = None) -> None:
        self.overlap, self.symmetry = overlap, symmetry
        size = overlap.shape[0]
        noise = uniform((size + 1, size), seed, like=overlap)
        half = overlap @ noise[:size, :] @ overlap
        self.tie_break = (half + half.T) * (0.0 if symmetry else _TIE_BREAK / math.sqrt(size))
        self.sign_reference = noise[size, :] @ overlap

    @property
    def faint_tie_break(self) -> Array:
        """For following DIIS, which keeps apart even the orbitals of two distant atoms."""
        return 0.03 * self.tie_break


@dataclass(frozen=True)
class Semicanonical:
    """Semicanonical orbitals, and each channel's Fock matrix in them."""

    determinant: Determinant
    focks: tuple[Array, ...]


def semicanonicalize(determinant: Determinant, fock: Array, metric: Metric) -> Semicanonical:
    """Diagonalize the Fock matrix within each block, so that the Hessian is nearly diagonal."""
    unitaries, focks = [], []
    for orbital_set, orbitals in zip(determinant.sets, determinant.coefficients, strict=True):
        own = _in_orbitals(orbital_set, orbitals, fock)
        perturbed = sum(own) / len(own) + adjoint(orbitals) @ metric.tie_break @ orbitals
        _, unitary = _diagonalize_blocks(perturbed, orbital_set.blocks)
        unitary = unitary * phases((metric.sign_reference @ orbitals) @ unitary)[None, :]
        unitaries.append(unitary)
        focks += [adjoint(unitary) @ matrix @ unitary for matrix in own]
    return Semicanonical(determinant.rotated(unitaries), tuple(focks))


def as_semicanonical(determinant: Determinant, fock: Array) -> Semicanonical:
    """Take orbitals that are to stay as they are."""
    pairs = zip(determinant.sets, determinant.coefficients, strict=True)
    return Semicanonical(
        determinant, tuple(own for pair in pairs for own in _in_orbitals(*pair, fock))
    )


def canonicalize(determinant: Determinant, fock: Array) -> tuple[Determinant, list[Array]]:
    """Return the canonical orbitals and their energies. Open shells use the mean Fock matrix."""
    energies, unitaries = [], []
    for orbital_set, orbitals in zip(determinant.sets, determinant.coefficients, strict=True):
        own = _in_orbitals(orbital_set, orbitals, fock)
        values, unitary = _diagonalize_blocks(sum(own) / len(own), orbital_set.blocks)
        energies.append(values)
        unitaries.append(unitary)
    return determinant.rotated(unitaries), energies


def is_aufbau(semicanonical: Semicanonical) -> bool:
    """Whether no empty orbital lies below an occupied one of its spin, at any k-point."""
    determinant, focks = semicanonical.determinant, semicanonical.focks
    xp, gaps = namespace(focks[0]), []
    for channels in determinant.by_spin(determinant.channels):
        if any(spin.full < spin.count for spin in channels):
            continue
        pairs = [(focks[spin.index], spin.count) for spin in channels]
        filled = [xp.linalg.eigvalsh(fock[:n, :n]) for fock, n in pairs if n]
        empty = [xp.linalg.eigvalsh(fock[n:, n:]) for fock, n in pairs if n < fock.shape[0]]
        if filled and empty:
            gaps.append(xp.min(xp.concat(empty)) - xp.max(xp.concat(filled)))
    return not gaps or all(gap > -_DEGENERATE for gap in fetch(*gaps))


def _in_orbitals(orbital_set: OrbitalSet, orbitals: Array, fock: Array) -> list[Array]:
    duals = adjoint(orbitals)
    return [duals @ fock[channel.index, ...] @ orbitals for channel in orbital_set.channels]


def _diagonalize_blocks(matrix: Array, blocks: Sequence[slice]) -> tuple[Array, Array]:
    xp = namespace(matrix)
    values = xp.asarray(real(xp.linalg.diagonal(matrix)), copy=True)
    unitary = identity(matrix.shape[0], like=matrix)
    for block in blocks:
        if block.stop - block.start > 1:
            values[block], unitary[block, block] = xp.linalg.eigh(matrix[block, block])
    return values, unitary
